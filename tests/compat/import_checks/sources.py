"""An old pool can be given in every way that a proxy takes one."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import guards
from clients import expect
from import_checks.cluster import Cluster, start_proxy
from import_checks.items import expect_items, store
from import_checks.old_pool import OldPool, twemproxy
from import_checks.processes import Processes, processes, require
from pools import KEYS, Member
from servers import CheckError, Server

CASES_AT_ONCE = 3
"""Each mostly waits."""
ITEMS = {key.encode(): key.encode() for key in KEYS}


@dataclass(frozen=True)
class Source:
    writer: Server
    """Places keys as the pool's applications do."""
    flags: list[str]
    """Of `import start`."""


def _toml(started: Processes, settings: dict[str, object], other_pools: str = "") -> str:
    lines = "".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items())
    return started.file(
        "old.toml", f'[[listeners]]\nlisten = "127.0.0.1:1"\npool = "old"\n[pools.old]\n{lines}{other_pools}'
    )


def _by_flags(started: Processes, servers: list[str], settings: dict[str, str]) -> Source:
    flags = ["--servers", ",".join(servers)]
    for name, value in settings.items():
        flags += [f"--server-{name}" if name.startswith("tls") else f"--{name}", value]
    return Source(start_proxy(started, "--config", _toml(started, {"servers": servers, **settings})), flags)


def _listed(forms: list[str], settings: dict[str, str], started: Processes) -> Source:
    ports = [server.port for server in OldPool(started, len(forms)).servers]
    return _by_flags(started, [form.format(port) for form, port in zip(forms, ports, strict=True)], settings)


def _unix_sockets(started: Processes) -> Source:
    members = [Member(f"{started.folder()}/old.sock") for _ in range(2)]
    for member in members:
        process = started.start(started.memcached, "-u", "root", "-t", "1", "-s", member.host)
        process.await_sign("memcached listens", member.accepts)
    return _by_flags(started, [member.host for member in members], {})


def _toml_file(started: Processes) -> Source:
    first, second, third = OldPool(started, 3).addresses
    settings = {"servers": [f"{first}:2 one", second, third], "distribution": "ring", "hash": "sha1"}
    other = f'[pools.other]\nservers = ["127.0.0.1:{started.reserve_port()}"]\n'
    file = _toml(started, {**settings, "virtual-nodes": 30, "hash-tag": "{}"}, other)
    return Source(start_proxy(started, "--config", file), ["--config", file, "--pool", "old"])


def _twemproxy_file(started: Processes) -> Source:
    first, second, third = OldPool(started, 3).addresses
    servers = [f"{first}:3 mc10", f"{second}:1 mc9", f"{third}:2 a"]
    writer, file = twemproxy(started, servers, "distribution: modula", "hash: murmur", 'hash_tag: "{}"')
    return Source(writer, ["--config", file])


def _tls(started: Processes, *, from_file: bool) -> Source:
    """The servers ask for a certificate. Theirs is for 127.0.0.1, which is not the name that they are given by."""
    files = started.stack.enter_context(guards.credentials())
    identity = f"ssl_chain_cert={files}/server.crt,ssl_key={files}/server.key,ssl_ca_cert={files}/ca.crt"
    servers = [
        f"localhost:{each.port}" for each in OldPool(started, 2, "-Z", "-o", f"{identity},ssl_verify_mode=2").servers
    ]
    settings = {"tls-ca": f"{files}/ca.crt", "tls-cert": f"{files}/client.crt", "tls-key": f"{files}/client.key"}
    settings["tls-name"] = "127.0.0.1"
    source = _by_flags(started, servers, settings)
    return (
        Source(source.writer, ["--config", _toml(started, {"servers": servers, **settings})]) if from_file else source
    )


PLAIN = ["127.0.0.1:{}"] * 3
WEIGHTED = ["127.0.0.1:{}:3", "127.0.0.1:{}:1", "127.0.0.1:{}:2"]
NAMED = ["127.0.0.1:{}:2 first", "localhost:{}:1 second", "localhost:{}"]
CASES: dict[str, Callable[[Processes], Source]] = {
    "ketama, with names and a tag": partial(_listed, NAMED, {"hash-tag": "{}"}),
    "libmemcached-weighted": partial(_listed, WEIGHTED, {"distribution": "libmemcached-weighted"}),
    "libmemcached-consistent": partial(_listed, PLAIN, {"distribution": "libmemcached-consistent", "hash": "md5"}),
    "modulo": partial(_listed, PLAIN, {"distribution": "modulo", "hash": "java"}),
    "spymemcached": partial(_listed, PLAIN, {"distribution": "spymemcached"}),
    "arcus": partial(_listed, PLAIN, {"distribution": "arcus"}),
    "dalli": partial(_listed, WEIGHTED, {"distribution": "dalli"}),
    "pymemcache": partial(_listed, PLAIN, {"distribution": "pymemcache"}),
    "jump": partial(_listed, PLAIN, {"distribution": "jump"}),
    "ring, from a TOML file": _toml_file,
    "modula, from twemproxy's file": _twemproxy_file,
    "Unix sockets": _unix_sockets,
    "TLS by flags": partial(_tls, from_file=False),
    "TLS from a file": partial(_tls, from_file=True),
}


def _import(hashmask: str, memcached: str, name: str) -> None:
    try:
        with processes(hashmask, memcached) as started:
            source = CASES[name](started)
            store(source.writer, ITEMS)
            cluster = Cluster(started, 1)
            node = cluster.nodes[0].direct
            expect("the warnings of start", cluster.command("import", "start", *source.flags)["notes"], [])
            expect_items("relayed", node, ITEMS)
            done = cluster.command("import", "copy")["import"]
            require(all(server["copied"] for server in done["servers"]), f"a server had no keys: {done}")
            cluster.command("import", "finish")
            expect_items("copied", node, ITEMS)
    except CheckError as error:
        raise CheckError(f"{name}: {error}") from error


def check(hashmask: str, memcached: str) -> str:
    with ThreadPoolExecutor(CASES_AT_ONCE) as pool:
        list(pool.map(partial(_import, hashmask, memcached), CASES))
    return f"{len(ITEMS)} keys from each of {len(CASES)} pools"
