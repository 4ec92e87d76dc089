"""Listings of keys on both kinds of pool: their formats, the tools that use them, and what can go wrong."""

import mmap
import re
import socket
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import takewhile
from pathlib import Path

import programs
from clients import expect
from differences import VERSION
from import_checks.cluster import Cluster, start_proxy
from import_checks.items import Items, ask, expect_items, fetch, numbered, store
from import_checks.old_pool import OldPool, OldServer
from import_checks.processes import Processes, processes, require, require_words, wait_for
from servers import Server

MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"
METADUMP, MGDUMP, CACHEDUMP = b"lru_crawler metadump all", b"lru_crawler mgdump all", b"stats cachedump 1 0"
FAILURE = "SERVER_ERROR cannot list keys:"

SAMPLE = (
    b"set plain 0 0 1\r\nx\r\nset a:b%\xc3\xa9~ 7 2000000000 2\r\nxy\r\nms YSBi 1 b\r\nx\r\n"
    b"set read 0 0 0\r\n\r\nget read\r\n"
)
"""All are in memcached's first slab class."""
MISTAKES = [
    b"lru_crawler metadump",
    b"lru_crawler metadump 0",
    b"lru_crawler metadump 1,64",
    b"lru_crawler metadump all 1",
    b"stats cachedump 1",
    b"stats cachedump x 0",
    b"stats cachedump 1 x",
    b"stats cachedump 64 0",
]
"""An empty list of classes is not among them, since memcached lists nothing ever again after that."""


def _listing(server: Server, request: bytes) -> list[bytes]:
    """Every line of the reply. memcached gives up a listing if it is sent anything meanwhile."""
    with server.connect() as connection, connection.makefile("rb") as replies:
        connection.sendall(request + b"\r\n")
        lines = [replies.readline()]
        while lines[-1].startswith((b"OK", b"key=", b"mg ", b"ITEM ")):
            lines.append(replies.readline())
    return lines


def _comparable(server: Server, request: bytes, *, as_old_release: bool) -> list[bytes]:
    """Sorted, and without the fields that are each server's own. 1.6.18 has no `OK` and no `flags`."""
    lines = wait_for("the crawler", lambda: None if b"BUSY" in (got := _listing(server, request))[0] else got)
    lines = [re.sub(rb" la=\d+ cas=\d+", b"", line) for line in lines]
    if as_old_release:
        lines = [re.sub(rb" flags=\d+ \n", b"\n", line) for line in lines if line != b"OK\r\n"]
    return sorted(lines)


def _same_as_memcached(reference: Server, subject: Server) -> None:
    is_old = reference.version() != VERSION
    requests = [METADUMP, b"lru_crawler metadump hash", b"lru_crawler metadump 2,1", b"lru_crawler metadump 2"]
    requests += [CACHEDUMP, b"stats cachedump 0 0", b"stats cachedump 63 5", *MISTAKES]
    for request in requests:
        ours, theirs = (_comparable(server, request, as_old_release=is_old) for server in (subject, reference))
        expect(f"{subject.name}: {request!r}", ours, theirs)
    keys = [b"mg plain", b"mg a:b%\xc3\xa9~", b"mg YSBi b", b"mg read", b"OK", b"EN"]
    for server in [subject] if is_old else [subject, reference]:
        expect("mgdump", _comparable(server, MGDUMP, as_old_release=False), sorted(key + b"\r\n" for key in keys))


def _expect_keys(what: str, server: Server, keys: Iterable[bytes]) -> None:
    opening, *lines, ending = _listing(server, MGDUMP)
    expect(f"{what}: the first and last lines", (opening, ending), (b"OK\r\n", b"EN\r\n"))
    expect(what, sorted(lines), sorted(b"mg %b\r\n" % key for key in keys))


def _tools(proxy: Server) -> None:
    proxy.empty()
    items = {b"%d:key" % number: b"v" * (1 + number % 4 * 300) for number in range(400)}
    store(proxy, items)
    # A read takes an item out of the part of its class that memcached's own cachedump shows.
    for _ in range(2):
        fetch(proxy, list(items)[::3])
    address = f"127.0.0.1:{proxy.port}"
    expect("memcdump", sorted(programs.run(["memcdump", f"--servers={address}"]).encode().split()), sorted(items))
    # Reading the output as text has turned its line endings into line feeds.
    dump = programs.run(["perl", MEMCACHED_TOOL, address, "dump"]).replace("\n", "\r\n").encode()
    proxy.empty()
    _expect_keys("after a flush", proxy, [])
    expect("loading the dump", ask(proxy, dump), b"STORED\r\n" * len(items))
    expect("the items that memcached-tool dumped", fetch(proxy, items), items)


def _disabled(started: Processes, *pool: str) -> None:
    reference, proxy = OldServer(started, "-X").direct, start_proxy(started, *pool, "--disable-dump")
    for request in [METADUMP, CACHEDUMP, *MISTAKES]:
        expect(f"with --disable-dump, {request!r}", proxy.ask(request), reference.ask(request))
    # 1.6.18 has neither of these refusals.
    expect("mgdump", proxy.ask(MGDUMP), b"ERROR key dump not allowed")
    expect("stats detail", proxy.ask(b"stats detail dump"), b"CLIENT_ERROR stats detail not allowed")
    require(b"STAT dump_enabled no\r\n" in ask(proxy, b"stats settings\r\n"), "the settings do not show the flag")


def formats_and_tools(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        reference = OldServer(started).direct
        ask(reference, SAMPLE)
        stock = OldPool(started, 3, "-o", "lru_maintainer")
        for proxy in (Cluster(started, 2).proxy(), start_proxy(started, *stock.flags)):
            ask(proxy, SAMPLE)
            _same_as_memcached(reference, proxy)
            require(b"STAT dump_enabled yes\r\n" in ask(proxy, b"stats settings\r\n"), "dump_enabled is not yes")
            _tools(proxy)
        _disabled(started, *stock.flags)
    return "memcached's formats and errors, memcdump and memcached-tool, on a cluster and on stock servers"


def _expect_failure(proxy: Server, request: bytes, *phrases: str) -> None:
    require_words(_listing(proxy, request)[-1].decode(), FAILURE, *phrases)


def _leftovers_and_dead_servers(started: Processes) -> None:
    pool, items = OldPool(started, 2), numbered("key", 200)
    first, second = pool.servers
    listener = "[[listeners]]\nlisten = '127.0.0.1:0'\n"
    file = started.file("rehash.toml", f"{listener}[pools.main]\nservers = {pool.addresses}\nrehash = true\n")
    proxy, rehashing = start_proxy(started, *pool.flags), start_proxy(started, "--config", file)
    store(proxy, items)
    left = list(fetch(first.direct, items))
    require(0 < len(left) < len(items), "the keys are all on one server")
    store(second.direct, dict.fromkeys(left, b"left over"))
    expect("a delete", proxy.ask(b"delete " + left[0]), b"DELETED")
    _expect_keys("with leftovers", proxy, items.keys() - {left[0]})

    first.process.kill()
    _expect_failure(proxy, METADUMP, first.address)
    wait_for("a rehash", lambda: rehashing.ask(b"mg " + left[0]) == b"HD")
    _expect_keys("after a rehash", rehashing, items)


def _turned_off(started: Processes) -> None:
    items = numbered("key", 20)
    for options in (["-X"], ["-o", "no_lru_crawler,lru_maintainer"], ["-o", "no_lru_crawler"]):
        server = OldServer(started, *options)
        proxy = start_proxy(started, "--servers", server.address)
        store(proxy, dict.fromkeys(items, b"x"))
        _expect_failure(proxy, MGDUMP, server.address, "does not list its keys")
        if options[-1] == "no_lru_crawler":
            # With one LRU list for each class, the server's own cachedump is complete.
            expect("cachedump", sorted(_listing(proxy, CACHEDUMP)), sorted(_listing(server.direct, CACHEDUMP)))
        else:
            _expect_failure(proxy, CACHEDUMP, server.address)


def _resident_bytes(proxy: Server) -> int:
    [pid] = re.findall(rb"STAT pid (\d+)", ask(proxy, b"stats\r\n"))
    return int(Path(f"/proc/{int(pid)}/statm").read_text().split()[1]) * mmap.PAGESIZE


def _slow_reader(server: OldServer, proxy: Server, items: Items) -> None:
    before = _resident_bytes(proxy)
    with socket.socket() as reader, reader.makefile("rb") as replies:
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        reader.settimeout(10)
        reader.connect(("127.0.0.1", proxy.port))
        reader.sendall(METADUMP + b"\r\n")
        expect("the first line", replies.readline(), b"OK\r\n")
        wait_for("the server to be read to its end", lambda: not server.statistic("lru_crawler_running"))
        growth = _resident_bytes(proxy) - before
        expect_items("meanwhile", proxy, dict(list(items.items())[::8]))
        _expect_keys("another listing meanwhile", proxy, items)
        lines = list(takewhile(lambda line: line.startswith(b"key="), replies))
    escaped = [b"key=" + key.replace(b"%", b"%25").replace(b":", b"%3A") for key in items]
    expect("the slow reader's keys", sorted(line.partition(b" ")[0] for line in lines), sorted(escaped))
    require(growth < sum(map(len, lines)) / 2, f"the proxy grew by {growth} bytes")


def _busy_crawler(server: OldServer, proxy: Server, items: Items) -> None:
    server.crawler("sleep 200000")
    wait_for("a crawl to begin", lambda: server.direct.ask(b"lru_crawler crawl all") == b"OK")
    with ThreadPoolExecutor(1) as pool:
        listing = pool.submit(_expect_keys, "after a busy crawler", proxy, items)
        require(not wait([listing], timeout=0.3).done, "the listing did not wait")
        server.crawler("sleep 0")
        listing.result()


def _server_lost_midway(server: OldServer, proxy: Server, _items: Items) -> None:
    server.crawler("sleep 200000")
    with proxy.connect() as connection, connection.makefile("rb") as replies:
        connection.sendall(METADUMP + b"\r\nmn\r\n")
        expect("the first line", replies.readline(), b"OK\r\n")
        server.process.kill()
        ending = next(line for line in replies if not line.startswith(b"key="))
        require_words(ending.decode(), FAILURE, server.address)
        expect("the next reply", replies.readline(), b"MN\r\n")


def _long_listings(started: Processes) -> None:
    # A listing spends three bytes on each of these, and so is too long for the sockets' buffers.
    server, items = OldServer(started), numbered("%" * 230, 40_000)
    store(server.direct, items)
    proxy = start_proxy(started, "--servers", server.address)
    for case in (_slow_reader, _busy_crawler, _server_lost_midway):
        case(server, proxy, items)


def _during_an_import(started: Processes) -> None:
    old, cluster, items = OldPool(started, 1), Cluster(started, 1), numbered("key", 100)
    store(old.servers[0].direct, items)
    proxy = cluster.proxy()
    cluster.command("import", "start", *old.flags)
    _expect_failure(proxy, METADUMP, "an import has yet to copy")
    cluster.command("import", "copy")
    _expect_keys("once the copy is done", proxy, items)


def obstacles(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        for case in (_leftovers_and_dead_servers, _turned_off, _long_listings, _during_an_import):
            case(started)
    return "leftover keys, dead servers, listing turned off, a slow reader, a busy crawler, and an import"
