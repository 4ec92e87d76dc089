"""Real proxies and clients that spread keys over a pool, each with the settings that make hashmask agree with it."""

import json
import socket
import string
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import memcache
import pylibmc
from pymemcache.client.hash import HashClient

import programs
import servers
from clients import expect
from pools import DEAD, KEYS, POOLS, Member

SIZES = ("2", "mixed", "25")
"""Every hash of every distribution is tried on at least three pools, of 2, 5 and 25 servers."""

LIBMEMCACHED_HASHES = {
    "one_at_a_time": 0,
    "md5": 1,
    "crc32": 2,
    "fnv1_64": 3,
    "fnv1a_64": 4,
    "fnv1_32": 5,
    "fnv1a_32": 6,
    "murmur": 8,
    "jenkins": 9,
}
"""By their numbers in `memcached_hash_t`, since neither PHP nor pylibmc has a name for all of them."""
TWEMPROXY_HASHES = [*LIBMEMCACHED_HASHES, "crc16", "crc32a", "hsieh"]
WEIGHTED, CONSISTENT = "libmemcached-weighted", "libmemcached-consistent"
WITH_WEIGHTS = (WEIGHTED, "dalli", "python-memcached")
"""Of the distributions that are configured in TOML. The others refuse the weights that their peers ignore."""
MEMCACHED_PROXY = "memcached's proxy"
RECORDING = programs.HERE.parent / "data/placement/peers.json"


@dataclass(frozen=True)
class Case:
    peer: str
    write: Callable[["Case"], None]
    """Stores every key through the peer."""
    pool: str
    distribution: str
    hash: str = ""
    """Empty for the distribution's default."""
    tag: str = ""
    own_members: tuple[Member, ...] = ()
    """In place of the pool's."""

    @property
    def members(self) -> list[Member]:
        return list(self.own_members) or POOLS[self.pool]

    @property
    def settings(self) -> dict[str, str]:
        named = {name: getattr(self, name) for name in ("peer", "distribution", "hash", "pool", "tag")}
        return {name: value for name, value in named.items() if value}

    def twemproxy_file(self, directory: Path) -> Path:
        pool = [f"listen: {directory}/listen", f"hash: {self.hash}", f"distribution: {self.distribution}"]
        if DEAD in self.members:
            pool += ["auto_eject_hosts: true", "server_failure_limit: 1", "server_retry_timeout: 600000"]
        if self.tag:
            pool.append(f'hash_tag: "{self.tag}"')
        pool += ["servers:", *(f" - {member.address}:{member.weight} {member.name}" for member in self.members)]
        path = directory / "twemproxy.yml"
        path.write_text("pool:\n" + "".join(f"  {line}\n" for line in pool))
        return path


def eject_the_dead(case: Case, connect: Callable[[], socket.socket]) -> None:
    """Has a proxy find out that a server is down, by reads, which leave nothing behind."""
    for key in KEYS[:100] if DEAD in case.members else []:
        with connect() as connection, connection.makefile("rb") as replies:
            connection.settimeout(10)
            connection.sendall(f"get {key}\r\n".encode())
            replies.readline()


def _store(server: Member, keys: list[str]) -> None:
    with server.connect() as connection, connection.makefile("rb") as replies:
        connection.settimeout(10)
        connection.sendall("".join(f"set {key} 0 0 1\r\nx\r\n" for key in keys).encode())
        expect(f"sets through {server.address}", [replies.readline() for _ in keys], [b"STORED\r\n"] * len(keys))


def _through_nutcracker(case: Case) -> None:
    with tempfile.TemporaryDirectory() as name:
        directory, listener = Path(name), Member(f"{name}/listen")
        # Its statistics port cannot be switched off, or left to the system to choose.
        statistics = ["-a", "127.0.77.1", "-s", "21222"]
        command = [servers.program("/usr/sbin/nutcracker"), "-c", str(case.twemproxy_file(directory)), *statistics]
        with servers.running(command, directory, listener.accepts):
            eject_the_dead(case, listener.connect)
            _store(listener, KEYS)


def _through_pylibmc(behaviors: dict[str, object], case: Case) -> None:
    addresses = [f"{member.address}:{member.weight}" if member.port else member.host for member in case.members]
    client = pylibmc.Client(addresses, behaviors=behaviors)
    try:
        expect("sets through pylibmc", {client.set(key, b"x") for key in KEYS}, {True})
    except pylibmc.Error as error:
        raise servers.CheckError(f"pylibmc raised {error!r}") from error
    finally:
        client.disconnect_all()


def _through_php(options: dict[str, int], case: Case) -> None:
    members = [(member.host, member.port, member.weight) for member in case.members]
    programs.run(["php", "writers/write.php"], json.dumps([options, members, KEYS]))


def _through_spymemcached(case: Case) -> None:
    addresses = " ".join(member.address for member in case.members)
    programs.run([*programs.java("writers/Write.java"), case.distribution, addresses], "\n".join(KEYS))


def _through_dalli(case: Case) -> None:
    members = [f"{member.address}:{member.weight}" for member in case.members]
    programs.run(["ruby", "writers/write.rb"], json.dumps([members, KEYS]))


def _through_pymemcache(case: Case) -> None:
    addresses = [member.address for member in case.members]
    failover = {"retry_attempts": 0, "dead_timeout": 600, "ignore_exc": True}
    # Django passes these two settings, and its keys as text.
    client = HashClient(addresses, allow_unicode_keys=True, default_noreply=False, timeout=10, **failover)
    keys = [key.encode() if case.hash == "murmur3_bytes" else key for key in KEYS]
    try:
        for key in keys if DEAD in case.members else []:
            client.get(key)
        expect("sets through pymemcache", {client.set(key, b"x") for key in keys}, {True})
    finally:
        client.close()


def _through_python_memcached(case: Case) -> None:
    members = [(member.address if member.port else f"unix:{member.host}", member.weight) for member in case.members]
    client = memcache.Client(members, dead_retry=600, socket_timeout=10)
    if case.hash == "crc32a":
        memcache.useOldServerHashFunction()
    try:
        expect("sets through python-memcached", {client.set(key, b"x") for key in KEYS}, {True})
    finally:
        memcache.serverHashFunction = memcache.cmemcache_hash
        client.disconnect_all()


def _through_gomemcache(case: Case) -> None:
    addresses = [member.address for member in case.members]
    programs.run([*programs.go("writers/write.go"), case.distribution, *addresses], "\n".join(KEYS))


def _through_memcached_proxy(memcached: str, case: Case) -> None:
    backends = ", ".join(f'"{member.address}"' for member in case.members)
    options = f', options = {{ filter = "tags", filter_conf = "{case.tag}" }}' if case.tag else ""
    routes = 'routes { default = route_direct { child = "main" } }'
    with tempfile.TemporaryDirectory() as directory:
        config = Path(directory) / "routes.lua"
        config.write_text(f"pools {{ main = {{ backends = {{ {backends} }}{options} }} }}\n{routes}\n")
        with servers.memcached(memcached, "proxy", "-o", f"proxy_config=routelib,proxy_arg={config}") as proxy:
            _store(Member("127.0.0.1", proxy.port), KEYS)


def _as_recorded(case: Case) -> None:
    """Stores each key on the server that the peer put it on, when it was recorded."""
    recorded = json.loads(RECORDING.read_text(encoding="utf-8"))["cases"]
    [landed] = [each["landed"] for each in recorded if each == case.settings | {"landed": each["landed"]}]
    for letter, member in zip(string.ascii_lowercase, case.members, strict=False):
        _store(member, [key for key, found in zip(KEYS, landed, strict=True) if found == letter])


@cache
def has_proxy(memcached: str) -> bool:
    """Debian 12's memcached is built without it."""
    return "proxy_config" in programs.run([memcached, "-h"])


def available(case: Case, memcached: str) -> Case:
    """The case, with memcached's own proxy in place of its recording if `memcached` has one."""
    if case.peer == MEMCACHED_PROXY and has_proxy(memcached):
        return replace(case, write=partial(_through_memcached_proxy, memcached))
    return case


def _nutcracker() -> Iterator[Case]:
    settings = [(name, pool, "") for name in TWEMPROXY_HASHES for pool in ("2", "weighted", "25")]
    settings += [("fnv1a_64", pool, "") for pool in ("10", "named", "socket", "ejecting")]
    settings += [("murmur", "10", "{}"), ("md5", "10", "::")]
    for distribution, (name, pool, tag) in product(("ketama", "modula"), settings):
        yield Case("nutcracker", _through_nutcracker, pool, distribution, name, tag)


def _consistent(pool: str) -> tuple[str, str]:
    """Given a weight above 1, libmemcached turns its consistent ring into the weighted one, and keeps its key hash."""
    return (WEIGHTED, "one_at_a_time") if pool == "weighted" else (CONSISTENT, "")


def _pylibmc() -> Iterator[Case]:
    for pool in (*SIZES, "10", "weighted", "socket"):
        yield Case("pylibmc ketama_weighted", partial(_through_pylibmc, {"ketama_weighted": True}), pool, WEIGHTED)
        yield Case("pylibmc ketama", partial(_through_pylibmc, {"ketama": True}), pool, *_consistent(pool))
        yield Case("pylibmc", partial(_through_pylibmc, {}), pool, "modulo")
    for name in LIBMEMCACHED_HASHES:
        if name != "jenkins":
            theirs = {"one_at_a_time": "default", "crc32": "crc"}.get(name, name)
            write = partial(_through_pylibmc, {"distribution": "consistent", "hash": theirs})
            yield Case("pylibmc consistent", write, "mixed", CONSISTENT, name)


def _php() -> Iterator[Case]:
    # 1 is true, and also DISTRIBUTION_CONSISTENT.
    options = {WEIGHTED: {"OPT_LIBKETAMA_COMPATIBLE": 1}, CONSISTENT: {"OPT_DISTRIBUTION": 1}, "modulo": {}}
    for pool in ("25", "weighted"):
        yield Case("php-memcached OPT_LIBKETAMA_COMPATIBLE", partial(_through_php, options[WEIGHTED]), pool, WEIGHTED)
        write = partial(_through_php, options[CONSISTENT])
        yield Case("php-memcached OPT_DISTRIBUTION", write, pool, *_consistent(pool))
    for distribution, (name, number), pool in product(options, LIBMEMCACHED_HASHES.items(), SIZES):
        write = partial(_through_php, options[distribution] | {"OPT_HASH": number})
        yield Case("php-memcached OPT_HASH", write, pool, distribution, name)


def _spymemcached() -> Iterator[Case]:
    for pool in SIZES:
        yield Case("spymemcached", _through_spymemcached, pool, "spymemcached")
        yield Case("spymemcached", _through_spymemcached, pool, "modulo", "java")


def _ruby_and_python() -> Iterator[Case]:
    for pool in (*SIZES, "socket", "ejecting", "weighted"):
        yield Case("dalli", _through_dalli, pool, "dalli")
        for name in ("", "crc32a"):
            yield Case("python-memcached", _through_python_memcached, pool, "python-memcached", name)
        for name in ("", "murmur3_bytes") if pool != "weighted" else ():
            yield Case("pymemcache", _through_pymemcache, pool, "pymemcache", name)


def _go() -> Iterator[Case]:
    for pool in (*SIZES, "socket", "repeated"):
        yield Case("gomemcache", _through_gomemcache, pool, "gomemcache")
        yield Case("gomemcache with natsort and xxhash", _through_gomemcache, pool, "jump")


def _memcached_proxy() -> Iterator[Case]:
    for pool, tag in [*((pool, "") for pool in (*SIZES, "repeated")), ("10", "{}"), ("10", "::")]:
        yield Case(MEMCACHED_PROXY, _as_recorded, pool, "memcached-proxy", tag=tag)


CASES = [*_nutcracker(), *_pylibmc(), *_php(), *_spymemcached(), *_ruby_and_python(), *_go(), *_memcached_proxy()]
