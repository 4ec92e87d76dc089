"""Old servers that do not list their keys, are busy, or hold keys that are no longer theirs."""

import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from clients import expect
from import_checks.cluster import Cluster, start_proxy
from import_checks.items import expect_items, fetch, numbered, store
from import_checks.old_pool import OldPool, OldServer
from import_checks.processes import Processes, processes, require, require_words, wait_for
from servers import Server


def _turned_off(started: Processes, cluster: Cluster, node: Server) -> None:
    servers = [OldServer(started), OldServer(started, "-X"), OldServer(started, "-o", "no_lru_crawler")]
    flags = ["--servers", ",".join(server.address for server in servers)]
    items = numbered("key", 300)
    store(start_proxy(started, *flags), items)
    listed, asked = fetch(servers[0].direct, items), dict(list(items.items())[::2])

    said = cluster.said("import", "start", *flags)
    for server in servers[1:]:
        require_words(said, f"{server.address} has key listing turned off", "on demand only")
    require_words(cluster.said("import", "copy"), "on demand", "finish --force")
    expect("the servers", cluster.server_states(), ["copied", "on_demand", "on_demand"])
    expect_items("on demand", node, asked)
    require_words(cluster.refusal("import", "finish"), "copy phase", "--force")
    cluster.command("import", "finish", "--force")
    expect_items("after finish --force", node, listed | asked, absent=items.keys() - listed - asked.keys())


@contextmanager
def _crawling(server: OldServer) -> Iterator[None]:
    """The crawler sleeps after each thousand items."""
    server.crawler("sleep 500000")
    wait_for("a crawl to begin", lambda: server.direct.ask(b"lru_crawler crawl all") == b"OK")
    yield
    server.crawler("sleep 0")


@contextmanager
def _listing_unread(server: OldServer) -> Iterator[None]:
    """Another client asks for a listing, and stops reading it."""
    wait_for("the crawler to rest", lambda: not server.statistic("lru_crawler_running"))
    with socket.socket() as reader:
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.connect(("127.0.0.1", server.port))
        reader.sendall(b"lru_crawler metadump hash\r\n")
        wait_for("the listing to begin", lambda: server.statistic("lru_crawler_running"))
        yield


def _busy_crawler(started: Processes, cluster: Cluster, node: Server) -> None:
    # A listing spends three bytes on each of these, and so is too long for a socket's buffers.
    old, items = OldPool(started, 1), numbered("%" * 230, 8000)
    [server] = old.servers
    store(server.direct, items)
    with _crawling(server):
        command = cluster.begin("import", "start", *old.flags)
        command.await_sign("start says that it waits", lambda: "crawler" in command.read("stderr"))
    expect("the exit status of start", command.wait(), 0)
    with _listing_unread(server):
        command = cluster.begin("import", "copy")
        problem = command.await_sign("the copy waits", lambda: cluster.progress()["servers"][0]["problem"])
        require_words(problem, "crawler is busy")
        expect_items("on demand, meanwhile", node, dict(list(items.items())[:10]))
    expect("the exit status of copy", command.wait(), 0)
    cluster.command("import", "finish")
    expect_items("after a busy crawler", node, items)


@contextmanager
def _reading(server: Server) -> Iterator[None]:
    has_begun, stopping = threading.Event(), threading.Event()

    def read() -> None:
        while not stopping.wait(0.002):
            fetch(server, numbered("absent", 20))
            has_begun.set()

    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(read)
        try:
            wait_for("a read", has_begun.is_set)
            yield
        finally:
            stopping.set()
        reader.result()


def _leftovers_and_other_clients(started: Processes, cluster: Cluster, node: Server) -> None:
    old, items = OldPool(started, 2), numbered("key", 400)
    store(start_proxy(started, *old.flags), items)
    first, second = old.servers
    # The second server has older values of these, and half of them have since been deleted on the first.
    left = list(fetch(first.direct, items))[:20]
    store(second.direct, dict.fromkeys(left, b"left over"))
    for key in left[::2]:
        expect("a delete", first.direct.ask(b"delete " + key), b"DELETED")
        del items[key]

    cluster.command("import", "start", *old.flags)
    with _reading(second.direct), _reading(node):
        done = cluster.command("import", "copy")
    require_words(" ".join(done["notes"]), f"still busy on the old servers ({second.address})", "import rollback")
    expect("the keys listed", done["import"]["listed"], len(items))
    cluster.command("import", "finish")
    expect_items("with leftovers", node, items, absent=left[::2])
    require(len(fetch(second.direct, left)) == len(left) > 0, "there were no leftovers to skip")


def check(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        cluster = Cluster(started, 1)
        for case in (_turned_off, _busy_crawler, _leftovers_and_other_clients):
            case(started, cluster, cluster.nodes[0].direct)
            cluster.nodes[0].direct.empty()
    return "listing turned off, a busy crawler, leftover keys, and other clients"
