"""Each check of `start` and `finish` says its cause, and what to do."""

import socketserver
import threading

from clients import expect
from import_checks.cluster import Cluster, start_proxy
from import_checks.items import numbered, store
from import_checks.old_pool import OldPool, twemproxy
from import_checks.processes import Processes, processes, require, require_words


class Memcached15(socketserver.StreamRequestHandler):
    """As much of a release without meta commands as `start` asks for."""

    def handle(self) -> None:
        replies = {b"version": b"VERSION 1.5.22\r\n", b"stats": b"STAT pid 1\r\nEND\r\n"}
        for line in self.rfile:
            self.wfile.write(replies.get(line.split()[0], b"ERROR\r\n"))


def _too_old(started: Processes) -> str:
    server = started.stack.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Memcached15))
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=[0.02]).start()
    started.stack.callback(server.shutdown)
    return f"127.0.0.1:{server.server_address[1]}"


def _refuse(cluster: Cluster, flags: list[str], *phrases: str) -> None:
    require_words(cluster.refusal("import", "start", *flags), *phrases)
    expect("the import after a refusal", cluster.status()["import"], None)


def _wrong_servers(started: Processes, cluster: Cluster, good: str) -> None:
    nutcracker, _ = twemproxy(started, [f"{good}:1"])
    stock = start_proxy(started, "--servers", good)
    for server, phrases in {
        f"127.0.0.1:{started.reserve_port()}": ["cannot reach the old server", "refused", "check that address"],
        _too_old(started): ["too old", "1.5.22", "1.6.10 or later", "Upgrade it"],
        f"127.0.0.1:{nutcracker.port}": ["gives no statistics", "twemproxy", "name the servers behind it"],
        f"127.0.0.1:{stock.port}": ["is a hashmask node or proxy", "name the stock memcached servers"],
        cluster.nodes[0].address: ["is a hashmask node or proxy", "name the stock memcached servers"],
    }.items():
        _refuse(cluster, ["--servers", f"{good},{server}"], server, *phrases)


def _wrong_placement(started: Processes, cluster: Cluster) -> None:
    old = OldPool(started, 3)
    nutcracker, _ = twemproxy(started, [f"{address}:1" for address in old.addresses], "hash: md5")
    store(nutcracker, numbered("key", 600))
    named = ["--distribution", "ketama"]
    _refuse(
        cluster,
        [*old.flags, *named],
        "the placement is wrong",
        "of 600 sampled keys",
        "--distribution ketama --hash md5",
    )
    renamed = ",".join(f"{address}:1 name{index}" for index, address in enumerate(old.addresses))
    # No placement fits the names, which put most keys on the first server, where few of them are.
    weighted = renamed.replace(":1 ", ":100 ", 1)
    _refuse(cluster, ["--servers", weighted, *named, "--hash", "md5"], "the placement is wrong", "names and weights")


def _too_much(started: Processes, cluster: Cluster) -> None:
    old = OldPool(started, 1)
    store(old.servers[0].direct, numbered("key", 400, 50_000))
    _refuse(cluster, old.flags, "too little memory", "take 20 MiB", "can hold 16 MiB", "more --memory")

    old = OldPool(started, 1)
    store(old.servers[0].direct, numbered("key", 4000) | {b"too-large": bytes(100_000)})
    _refuse(cluster, old.flags, old.addresses[0], '"too-large"', "--max-item-size of 64", "delete the item")


def check(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        cluster = Cluster(started, 2, "--memory", "16M", "--max-item-size", "64K")
        proxy, old = cluster.proxy(), OldPool(started, 1)
        for verb in ("copy", "rollback", "finish"):
            require_words(cluster.refusal("import", verb), "there is no import", "import start")
        _wrong_servers(started, cluster, old.addresses[0])
        _wrong_placement(started, cluster)
        _too_much(started, cluster)
        store(proxy, numbered("key", 3))
        _refuse(cluster, old.flags, "not empty", "3 items", "flush_all")

        proxy.empty()
        cluster.command("import", "start", *old.flags)
        require_words(cluster.refusal("import", "start", *old.flags), "already under way", "relay phase")
        require_words(cluster.refusal("import", "finish"), "relay phase", "would be lost", "--force")
        expect("the import after finish --force", cluster.command("import", "finish", "--force")["import"], None)
        store(proxy, {b"key": b"value"})
        require(not old.servers[0].statistic("total_items"), "a write was relayed after the import was called off")
    return "servers, placement, memory, item size, a cluster with items, and steps out of turn"
