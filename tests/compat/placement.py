"""Looks through hashmask for keys that real peers stored, and records where they put them for `cargo test`."""

import json
import string
import tempfile
from pathlib import Path

import pools
import servers
from clients import expect
from peers import CASES, WITH_WEIGHTS, Case, available, eject_the_dead, has_proxy
from pools import DEAD, KEYS, POOLS, SAME
from servers import CheckError, Server
from wire import exchange

HOW = (
    "By tests/compat/run.py --record-placement: keys stored through the peers that docs/placement.md lists, on x86-64, "
    "then looked for on each memcached. `landed` has a letter for each key; `a` is the pool's first server."
)


def _config(case: Case, directory: Path) -> Path:
    if case.peer == "nutcracker":
        return case.twemproxy_file(directory)
    # Where the peer ignores weights, hashmask refuses them.
    members = [
        f"{member.address}:{member.weight}" if case.distribution in WITH_WEIGHTS else member.address
        for member in case.members
    ]
    pool = {"servers": members, "distribution": case.distribution, "hash": case.hash, "on-read-error": "error"}
    failover = {"rehash": True, "failure-limit": 1} if DEAD in case.members else {}
    tag = {"hash-tag": case.tag}
    settings = "".join(f"{name} = {json.dumps(value)}\n" for name, value in (pool | failover | tag).items() if value)
    path = directory / "hashmask.toml"
    path.write_text(f'[[listeners]]\nlisten = "{directory}/listen"\n[pools.pool]\n{settings}')
    return path


def _found(hashmask: str, case: Case) -> list[str]:
    with (
        tempfile.TemporaryDirectory() as directory,
        servers.proxy(hashmask, ["proxy", "--config", str(_config(case, Path(directory)))]) as port,
    ):
        proxy = Server("proxy", port, is_memcached=False)
        eject_the_dead(case, proxy.connect)
        with proxy.connect() as connection:
            return pools.held(connection)


def _ch3(hashmask: str) -> None:
    """No package has mcrouter. Its tests say that of 100 servers, number 97 has the key `sample`."""
    other, holder = SAME[:2]
    members = (*[other] * 97, holder, other, other)
    case = Case("mcrouter", lambda _: None, "", "ch3", own_members=members)
    with (
        tempfile.TemporaryDirectory() as directory,
        servers.proxy(hashmask, ["proxy", "--config", str(_config(case, Path(directory)))]) as port,
    ):
        proxy = Server("proxy", port, is_memcached=False)
        for key in (b"sample", b"sample|#|suffix", b"/region/cluster/sample|#|"):
            expect(f"a set of {key!r}", proxy.ask(b"set %b 0 0 1\r\nx" % key), b"STORED")
            with holder.connect() as connection:
                expect(f"{key!r} on server 97", exchange(connection, [b"delete %b\r\n" % key]), b"DELETED\r\n")


def check(hashmask: str, memcached: str) -> str:
    failures = []
    with pools.started(memcached):
        _ch3(hashmask)
        for case in CASES:
            available(case, memcached).write(case)
            found = _found(hashmask, case)
            # A key that is on one server only cannot have been found on another.
            pools.collect(case.members)
            if found != KEYS:
                failures.append(f"{case.settings}: found {len(found)} of {len(KEYS)} keys")
    if failures:
        raise CheckError("\n".join(failures))
    source = "live" if has_proxy(memcached) else "as recorded"
    return f"{len(KEYS)} keys in each of {len(CASES)} cases, with memcached's proxy {source}"


def record(memcached: str, path: Path) -> int:
    """Writes every case to `path`, and returns how many."""
    if not has_proxy(memcached):
        raise CheckError(f"{memcached} is built without its proxy; give --memcached one that has it")
    cases = []
    with pools.started(memcached):
        for case in CASES:
            available(case, memcached).write(case)
            down = {"down": string.ascii_lowercase[case.members.index(DEAD)]} if DEAD in case.members else {}
            cases.append(json.dumps(case.settings | down | {"landed": pools.collect(case.members)}))
    members = {name: [[member.address, member.weight, member.name] for member in pool] for name, pool in POOLS.items()}
    head = f'"how": "{HOW}",\n"keys": {json.dumps(KEYS, ensure_ascii=False)},\n"pools": {json.dumps(members)}'
    path.write_text("{" + head + ',\n"cases": [\n' + ",\n".join(cases) + "\n]}\n", encoding="utf-8")
    return len(cases)
