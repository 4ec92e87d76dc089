"""From twemproxy to a cluster under checked reads and writes, with every kind of change on the way."""

import signal

from clients import expect
from import_checks.cluster import Cluster
from import_checks.items import Items, expect_items, fetch, numbered, store
from import_checks.load import Load
from import_checks.old_pool import OldPool, twemproxy
from import_checks.processes import WAIT_SECONDS, Process, processes, require, require_words, wait_for
from servers import Server

COLD_ITEMS = 12_000
"""No client asks for these, so only the background copy can move them."""
FAST_RATE, SLOW_RATE = 2000, 50
HEAD_START = 2000
"""A copy that began again from nothing would not get this far, at the slow rate, before a wait gives up."""
assert HEAD_START > SLOW_RATE * WAIT_SECONDS


def _await_copied(cluster: Cluster, count: int) -> None:
    wait_for(f"{count} keys to be copied", lambda: cluster.progress()["copied"] >= count)


def _begin_copy(cluster: Cluster, rate: int) -> Process:
    command = cluster.begin("import", "copy", "--rate", str(rate))
    command.await_sign("the copy takes its rate", lambda: cluster.progress()["rate"] == rate)
    return command


def _relay(cluster: Cluster, old: OldPool, proxy: Server, cold: Items) -> None:
    """What goes through a proxy is on the old servers, and the reverse."""
    moved = numbered("moved", 60)
    store(proxy, moved)
    held = [fetch(server.direct, moved) for server in old.servers]
    expect("the old servers' items", sorted(item for each in held for item in each.items()), sorted(moved.items()))
    for server, items in zip(old.servers, held, strict=True):
        store(server.direct, dict.fromkeys(items, b"written directly"))
    expect_items("direct writes", proxy, dict.fromkeys(moved, b"written directly"))
    expect_items("items from before", proxy, dict(list(cold.items())[:100]))
    expect("the items in the cluster", cluster.status()["items"], 0)


def _copy_and_roll_back(cluster: Cluster, load: Load) -> None:
    load.expect_copy()
    command = _begin_copy(cluster, SLOW_RATE)
    load.await_round()
    require_words(cluster.refusal("import", "finish"), "copy phase", "would be lost", "import copy", "--force")
    with load.rollback():
        cluster.command("import", "rollback")
    expect("the exit status of a copy that was rolled back", command.wait(), 1)
    require_words(command.read("stderr"), "rolled back")
    require("busy" not in command.read("stderr"), f"relayed requests were taken for others': {command.read('stderr')}")
    status = cluster.status()
    expect("the phase and the cluster's items", (status["import"]["phase"], status["items"]), ("relay", 0))


def _interrupt_copy(cluster: Cluster) -> None:
    # A shell's background job ignores SIGINT, and its children inherit that unless the signal has a handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    command = _begin_copy(cluster, FAST_RATE)
    _await_copied(cluster, 1)
    command.child.send_signal(signal.SIGINT)
    require(command.wait() != 0, "the copy command ran to its end in spite of SIGINT")
    _await_copied(cluster, cluster.progress()["copied"] + HEAD_START)


def _reshape(cluster: Cluster) -> None:
    cluster.add()
    cluster.settle()
    cluster.command("split", cluster.command("locate", "load:0:1")["bucket"])
    cluster.command("drain", cluster.nodes[1].address)
    del cluster.nodes[1]


def _crash(cluster: Cluster, load: Load) -> None:
    leader, reached = cluster.leader(), cluster.progress()["copied"]
    follower = next(node for node in cluster.nodes if node is not leader)
    with load.crash():
        follower.process.kill()
        cluster.settle()
    follower.start()
    leader = cluster.leader()
    with load.crash():
        leader.process.kill()
        resumed = cluster.settle()["import"]
    require(resumed["copied"] >= reached and resumed["phase"] == "copy", f"after {reached} keys: {resumed}")
    _await_copied(cluster, resumed["copied"] + SLOW_RATE // 2)


def check(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        old = OldPool(started, 3)
        nutcracker, file = twemproxy(started, [f"{address}:1" for address in old.addresses])
        cold = numbered("cold", COLD_ITEMS)
        store(nutcracker, cold)
        cluster = Cluster(started, 2)
        proxies = [cluster.proxy(), cluster.proxy()]
        load = Load(started.stack, nutcracker)

        expect("the phase", cluster.command("import", "start", "--config", file)["import"]["phase"], "relay")
        load.use(nutcracker, *proxies)
        _relay(cluster, old, proxies[0], cold)
        cluster.add()
        cluster.settle()
        load.use(*proxies)
        _copy_and_roll_back(cluster, load)
        load.use(nutcracker, *proxies)
        load.use(*proxies)

        load.expect_copy()
        _interrupt_copy(cluster)
        waiting = _begin_copy(cluster, SLOW_RATE)
        _reshape(cluster)
        _crash(cluster, load)
        done = cluster.command("import", "copy")["import"]
        require(done["phase"] == "copied" and done["copied"] == done["listed"] >= COLD_ITEMS, f"at the end: {done}")
        require(waiting.wait() == 0, f"the command did not outlast the crashes: {waiting.read('stderr')}")
        load.await_round()

        expect("the import after finish", cluster.command("import", "finish")["import"], None)
        old.kill()
        requests = load.finish()
        expect_items("with the old servers off", proxies[1], cold)
        totals = cluster.status()["totals"]
        require(all(totals[name] for name in ("handovers", "splits", "promotions")), f"too little happened: {totals}")
    return f"{COLD_ITEMS} items and {requests} requests, through a rollback, joins, a split, a drain and two crashes"
