"""An old server that is killed or frozen fails only its own keys, until it is abandoned for good."""

import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from clients import expect
from import_checks.cluster import Cluster, start_proxy
from import_checks.items import expect_items, fetch, numbered, store
from import_checks.old_pool import OldPool
from import_checks.processes import processes, require, require_words, wait_for

LOST = ["abandoned", "abandoned"]


def _lose(hashmask: str, memcached: str, phase: str) -> None:
    with processes(hashmask, memcached) as started:
        old, items = OldPool(started, 3), numbered("key", 300)
        killed, frozen, _ = old.servers
        store(start_proxy(started, *old.flags), items)
        of_killed, of_frozen, healthy = (fetch(server.direct, items) for server in old.servers)
        cluster = Cluster(started, 2)
        proxy, impatient = cluster.proxy(), cluster.proxy(timeout="200ms")
        cluster.command("import", "start", *old.flags)
        pulled = {}
        if phase == "copy":
            old.set_listing(is_on=False)
            cluster.command("import", "copy")
            pulled = fetch(proxy, [*list(of_killed)[5:10], *list(of_frozen)[5:10]])

        killed.process.kill()
        frozen.process.child.send_signal(signal.SIGSTOP)
        failing = [next(iter(of_killed)), next(iter(of_frozen))]
        for key in failing:
            require_words(impatient.ask(b"get " + key).decode(), "SERVER_ERROR")
        expect_items("the other keys, meanwhile", proxy, healthy | pulled)
        require("abandoned" not in cluster.server_states(), "the other keys waited for the lost servers")
        # A patient client sees no failure.
        expect_items("the lost keys", proxy, {}, absent=failing)
        expect("the servers", cluster.server_states()[:2], LOST)
        for server in (killed, frozen):
            [warning] = [each for each in cluster.status()["warnings"] if server.address in each]
            require_words(warning, "abandoned", "flush it before any rollback")

        frozen.process.child.send_signal(signal.SIGCONT)
        wait_for("the nodes to have left the server", lambda: frozen.statistic("curr_connections") <= 2)
        reads, lost = frozen.statistic("get_hits"), of_killed.keys() | of_frozen.keys()
        written = dict.fromkeys(failing, b"new")
        store(proxy, written)
        expect_items("once it is back", proxy, healthy | pulled | written, lost - pulled.keys() - written.keys())
        cluster.command("import", "rollback")
        expect_items("after a rollback", proxy, healthy, absent=lost)
        store(proxy, written)
        if phase == "copy":
            old.servers[2].crawler("enable")
        cluster.command("import", "copy")
        expect("the servers", cluster.server_states(), [*LOST, "copied"])
        cluster.command("import", "finish")
        expect_items("at the end", proxy, healthy | written, absent=lost - written.keys())
        expect("the reads of an abandoned server", frozen.statistic("get_hits"), reads)


def check(hashmask: str, memcached: str) -> str:
    with ThreadPoolExecutor() as pool:
        list(pool.map(partial(_lose, hashmask, memcached), ["relay", "copy"]))
    return "a killed and a frozen server, in the relay phase and in the copy phase"
