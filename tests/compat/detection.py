"""`detect`, and the commands that use it, on real servers that real clients have filled."""

import json
import random
import socketserver
import threading
import tomllib
import urllib.request
from dataclasses import replace
from typing import Any

import guards
import pools
import servers
from clients import expect
from import_checks.cluster import Cluster, start_proxy
from import_checks.items import expect_items, numbered, store
from import_checks.old_pool import OldPool, OldServer
from import_checks.processes import Processes, processes, require, require_words
from peers import CASES, WEIGHTED, available
from pools import KEYS, Member

ITEMS = {key.encode(): b"x" for key in KEYS}
"""As every peer stores them."""
DETECTED = [
    ("nutcracker", "ketama", "murmur", "10", "{}"),
    ("nutcracker", "modula", "fnv1a_64", "named", ""),
    ("pylibmc ketama_weighted", WEIGHTED, "", "weighted", ""),
    ("spymemcached", "modulo", "java", "mixed", ""),
    ("dalli", "dalli", "", "weighted", ""),
    ("pymemcache", "pymemcache", "", "socket", ""),
    ("python-memcached", "python-memcached", "", "weighted", ""),
    ("gomemcache", "gomemcache", "", "repeated", ""),
    ("gomemcache with natsort and xxhash", "jump", "", "mixed", ""),
    ("memcached's proxy", "memcached-proxy", "", "mixed", ""),
]
"""The peer, distribution, hash, pool and tag of each case that is tried."""


def _run(started: Processes, code: int, *arguments: str) -> tuple[str, str]:
    process = started.start(started.hashmask, *arguments)
    exited, stdout, stderr = process.wait(), process.read("stdout"), process.read("stderr")
    require(exited == code, f"{' '.join(arguments)} exited with {exited}:\n{stdout}{stderr}")
    return stdout, stderr


def _detect(started: Processes, *flags: str) -> tuple[str, dict[str, Any]]:
    """Requires that a proxy with the config finds every key, even after a scrub. Returns the config, and its pool."""
    config, warnings = _run(started, 0, "detect", *flags)
    expect("the warnings of detect", warnings, "")
    require_words(config.splitlines()[0], "# ", f"100% of the sampled keys ({len(KEYS)} of {len(KEYS)})")
    file = started.file("found.toml", config)
    require_words(_run(started, 0, "scrub", "--config", file)[0], "0 belong elsewhere, 0 deleted")
    with servers.proxy(started.hashmask, ["proxy", "--config", file]) as port:
        expect_items(config, servers.Server("proxy", port, is_memcached=False), ITEMS)
    return config, tomllib.loads(config)["pools"]["main"]


def _each_peer(started: Processes) -> None:
    """The list is given backwards, and without its names."""
    cases = {(each.peer, each.distribution, each.hash, each.pool, each.tag): each for each in CASES}
    with pools.started(started.memcached):
        for case in (available(cases[settings], started.memcached) for settings in DETECTED):
            case.write(case)
            listed = ",".join(f"{member.address}:{member.weight}" for member in reversed(case.members))
            _, pool = _detect(started, "--servers", listed)
            found = pool["distribution"], pool["hash"] if case.hash else "", pool.get("hash-tag", "")
            expect(f"the settings of {case.peer}", found, (case.distribution, case.hash, case.tag))
            pools.collect(case.members)


def _fill(old: OldPool, peer: str, host: str = "127.0.0.1") -> None:
    """Through a client that lists the servers backwards."""
    for server in old.servers:
        server.direct.empty()
    members = tuple(Member(host, server.port) for server in reversed(old.servers))
    case = replace(next(each for each in CASES if each.peer == peer), own_members=members)
    case.write(case)


def _names_and_addresses(started: Processes, old: OldPool) -> None:
    for peer, theirs, given, name in [
        ("dalli", "localhost", "127.0.0.1", "localhost"),
        ("pymemcache", "127.0.0.1", "localhost", "127.0.0.1"),
        ("spymemcached", "localhost", "127.0.0.1", "localhost/127.0.0.1"),
    ]:
        _fill(old, peer, theirs)
        _, pool = _detect(started, "--servers", ",".join(f"{given}:{server.port}" for server in old.servers))
        expected = [{"address": f"{given}:{each.port}", "name": f"{name}:{each.port}"} for each in old.servers]
        expect(f"the pool of {peer}", (pool["distribution"], pool["servers"]), (peer, expected))


def _changes_nothing(started: Processes, old: OldPool) -> None:
    def state() -> list[object]:
        """A listing says of each item whether it was ever fetched, when it was last used, and its CAS token."""
        counters = ("get_hits", "cmd_meta", "cmd_set", "cmd_touch", "cmd_flush", "delete_hits", "curr_items")
        listings = [server.listing() for server in old.servers]
        unfetched = [line for listing in listings for line in listing if b"fetch=no" in line]
        expect("the keys that were never fetched", len(unfetched), len(KEYS))
        return [listings, [server.statistic(name) for server in old.servers for name in counters]]

    _fill(old, "python-memcached")
    before = state()
    _run(started, 0, "detect", *old.flags)
    expect("the servers after detect", state(), before)


def _cannot_tell(started: Processes, old: OldPool) -> None:
    def refused(flags: list[str], *phrases: str) -> None:
        config, said = _run(started, 1, "detect", *flags)
        expect("the output of a failure", config, "")
        require_words(said, *phrases)

    for server in old.servers:
        server.direct.empty()
    refused(old.flags, "cannot be told", "the pool is empty")
    config, said = _run(started, 0, "detect", "--servers", old.addresses[0])
    require_words(said, "only one server")
    _run(started, 0, "check", started.file("one.toml", config))

    for index, server in enumerate(old.servers):
        store(server.direct, numbered(f"few{index}", 2))
    refused(old.flags, "so few keys (6)")
    scattered = list(numbered("key", 600))
    random.Random(1).shuffle(scattered)
    for index, server in enumerate(old.servers):
        store(server.direct, dict.fromkeys(scattered[index::3], b"x"))
    refused(old.flags, "no placement fits", "606 sampled keys")
    nobody = f"127.0.0.1:{started.reserve_port()}"
    refused(["--servers", f"{old.addresses[0]},{nobody}"], f"{nobody} could not be reached")
    old.set_listing(is_on=False)
    refused(old.flags, "key listing is turned off")
    old.set_listing(is_on=True)


def _import(started: Processes, cluster: Cluster, old: OldPool) -> None:
    node = cluster.nodes[0]
    require_words(cluster.refusal("import", "start", *old.flags), "no placement fits", "give --distribution")
    for server in old.servers:
        server.direct.empty()
    [note] = cluster.command("import", "start", *old.flags)["notes"]
    require_words(note, "the pool is empty", "ketama with the hash fnv1a_64 is assumed")
    cluster.command("import", "finish", "--force")

    _fill(old, "dalli", "localhost")
    require_words(cluster.refusal("import", "start", *old.flags, "--hash", "md5"), "no placement fits")
    said = cluster.said("import", "start", *old.flags)
    require_words(said, "dalli with the hash crc32a explains 100%", f"{old.addresses[0]} localhost:")
    expect_items("relayed", node.direct, ITEMS)
    cluster.command("import", "finish", "--force")

    _fill(old, "gomemcache")
    admin = node.process.announced("stdout", r"admin listening on (\S+)\n")
    body = json.dumps({"servers": [_endpoint(started, old)]}).encode()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{admin}/api/import/start", body) as reply:
        detected = json.load(reply)["detected"]
    expected = {"distribution": "gomemcache", "hash": "crc32a", "hash_tag": None, "servers": old.addresses[::-1]}
    expect("what the API found", detected, expected | {"sampled": len(KEYS), "explained": len(KEYS)})
    cluster.command("import", "copy")
    cluster.command("import", "finish")
    expect_items("copied", node.direct, ITEMS)
    node.direct.empty()


def _endpoint(started: Processes, old: OldPool) -> str:
    """A source that lists the pool, as ElastiCache's configuration endpoint would."""
    nodes = "1\n" + " ".join(f"127.0.0.1|127.0.0.1|{server.port}" for server in old.servers) + "\n"

    class Endpoint(socketserver.StreamRequestHandler):
        def handle(self) -> None:
            listing = f"CONFIG cluster 0 {len(nodes)}\r\n{nodes}\r\nEND\r\n".encode()
            replies = {b"version": b"VERSION 1.6.22\r\n", b"config get cluster": listing}
            for line in self.rfile:
                self.wfile.write(replies.get(line.strip(), b"ERROR\r\n"))

    server = started.stack.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Endpoint))
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=[0.02]).start()
    started.stack.callback(server.shutdown)
    return f"elasticache+127.0.0.1:{server.server_address[1]}"


def _sources(started: Processes, old: OldPool) -> None:
    source = _endpoint(started, old)
    _fill(old, "dalli")
    expect("a source that fits", _detect(started, "--servers", source)[1]["servers"], [source])
    _fill(old, "gomemcache")
    expect("a source in another order", _detect(started, "--servers", source)[1]["servers"], old.addresses[::-1])

    def moved(*flags: str) -> float:
        plan = _run(started, 0, "plan", "--count", "3000", "--distribution", "ch3", *flags)[0]
        return float(next(line for line in plan.splitlines() if "ch3" in line).split()[2].rstrip("%"))

    require(22 < moved("--servers", source, "--to", "4") < 28, "a fourth server should take a quarter of the keys")
    expect("the keys that stay", moved(*old.flags, "--to-servers", source), 0)
    require(60 < moved("--servers", ",".join(old.addresses[::-1]), "--to-servers", source) < 73, "two servers swap")


def _guarded(started: Processes, cluster: Cluster) -> None:
    """Servers that want TLS and a login, which mcrouter's placement has filled."""
    files = started.stack.enter_context(guards.credentials())
    identity = f"ssl_chain_cert={files}/server.crt,ssl_key={files}/server.key"
    addresses = [OldServer(started, "-Z", "-o", identity, "-Y", f"{files}/users").address for _ in range(3)]
    access = ["--server-tls-ca", f"{files}/ca.crt", "--server-user", guards.USER]
    access += ["--server-password-file", started.file("password", guards.PASSWORD)]
    pool = f'servers = {json.dumps(addresses[::-1])}\ndistribution = "ch3"'
    file = started.file("old.toml", f'[[listeners]]\nlisten = "127.0.0.1:1"\n[pools.old]\n{pool}\n')
    store(start_proxy(started, "--config", file, *access), ITEMS)

    flags = ["--servers", ",".join(f"dns+{address}" for address in addresses), *access]
    config, found = _detect(started, *flags)
    expect("the guarded pool", (found["distribution"], found["servers"]), ("ch3", addresses[::-1]))
    require(guards.PASSWORD not in config, "the config has the password")
    expect("the import's", cluster.command("import", "start", *flags)["detected"]["distribution"], "ch3")
    expect_items("relayed with a login", cluster.nodes[0].direct, ITEMS)


def check(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        _each_peer(started)
        old, cluster = OldPool(started, 3), Cluster(started, 1)
        for step in (_names_and_addresses, _changes_nothing, _sources, _cannot_tell):
            step(started, old)
        _import(started, cluster, old)
        _guarded(started, cluster)
    return f"{len(DETECTED)} peers, names and addresses, samples that cannot tell, sources, logins and imports"
