"""Looks through hashmask for keys that real peers stored, and records where they put them for `cargo test`."""

import json
import string
import tempfile
from pathlib import Path

import pools
import servers
from peers import CASES, WEIGHTED, Case, eject_the_dead
from pools import DEAD, KEYS, POOLS
from servers import CheckError, Server

HOW = (
    "By tests/compat/run.py --record-placement: keys stored through the peers that docs/placement.md lists, on x86-64, "
    "then looked for on each memcached. `landed` has a letter for each key; `a` is the pool's first server."
)


def _config(case: Case, directory: Path) -> Path:
    if case.peer == "nutcracker":
        return case.twemproxy_file(directory)
    # Where the peer ignores weights, hashmask refuses them.
    members = [
        f"{member.address}:{member.weight}" if case.distribution == WEIGHTED else member.address
        for member in case.members
    ]
    pool = {"servers": members, "distribution": case.distribution, "hash": case.hash, "on-read-error": "error"}
    settings = "".join(f"{name} = {json.dumps(value)}\n" for name, value in pool.items() if value)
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


def check(hashmask: str, memcached: str) -> str:
    failures = []
    with pools.started(memcached):
        for case in CASES:
            case.write(case)
            found = _found(hashmask, case)
            # A key that is on one server only cannot have been found on another.
            pools.collect(case.members)
            if found != KEYS:
                failures.append(f"{case.settings}: found {len(found)} of {len(KEYS)} keys")
    if failures:
        raise CheckError("\n".join(failures))
    return f"{len(KEYS)} keys in each of {len(CASES)} cases"


def record(memcached: str, path: Path) -> int:
    """Writes every case to `path`, and returns how many."""
    cases = []
    with pools.started(memcached):
        for case in CASES:
            case.write(case)
            down = {"down": string.ascii_lowercase[case.members.index(DEAD)]} if DEAD in case.members else {}
            cases.append(json.dumps(case.settings | down | {"landed": pools.collect(case.members)}))
    members = {name: [[member.address, member.weight, member.name] for member in pool] for name, pool in POOLS.items()}
    head = f'"how": "{HOW}",\n"keys": {json.dumps(KEYS, ensure_ascii=False)},\n"pools": {json.dumps(members)}'
    path.write_text("{" + head + ',\n"cases": [\n' + ",\n".join(cases) + "\n]}\n", encoding="utf-8")
    return len(cases)
