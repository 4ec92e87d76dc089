"""Checks that slow, failing or stale DNS does not stop the cache, and runs the checks of discovery. Start it through
./run."""

import argparse
import json
import socket
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import arcus
import discovery
from bench import ANY_PORT, PATIENCE, Bench, Program, expect, run_checks, wait_for
from network import Host, NameServer, set_up
from traffic import KEYS, ask, hits, metric, stored

NAMES = [f"cache{number}.test" for number in range(3)]
NODES = ",".join(f"{name}:11311" for name in NAMES)


class Cluster:
    """Three nodes that go by names, each on a host of its own and listening on every address, and a proxy."""

    def __init__(self, bench: Bench, dns: NameServer) -> None:
        self.bench, self.secret = bench, ("--secret-file", str(bench.secret_file))
        self.version = 0
        self.folders = [bench.folder() for _ in NAMES]
        self.hosts = [Host.add(bench) for _ in NAMES]
        dns.records = {name: host.ip for name, host in zip(NAMES, self.hosts, strict=True)}
        self.nodes = [self._start(index) for index in range(3)]
        self.settle(3)
        self.proxy = bench.hashmask("proxy", "--cluster", NODES, "--timeout", "5s", *self.secret)
        self.proxy.await_ok("readyz")
        expect(stored(self.proxy) == len(KEYS), "the first writes failed")

    def _start(self, index: int) -> Program:
        return self.hosts[index].start(
            *(self.bench.binary, "node", "--listen", "0.0.0.0:11311", "--advertise", f"{NAMES[index]}:11311"),
            *("--join", NODES, "--state-dir", self.folders[index], "--threads", "1", "--buckets", "48"),
            *("--admin", ANY_PORT, *self.secret),
        )

    def lose(self, index: int) -> None:
        self.hosts[index].unplug()
        self.nodes[index].kill()

    def start_elsewhere(self, index: int) -> None:
        self.hosts[index] = Host.add(self.bench)
        self.nodes[index] = self._start(index)

    def settle(self, up: int) -> list[dict[str, Any]]:
        def check() -> list[dict[str, Any]] | None:
            live = [host for host, node in zip(self.hosts, self.nodes, strict=True) if node.process.poll() is None]
            command = [str(self.bench.binary), "cluster", "status", "--json", "--cluster", f"{live[0].ip}:11311"]
            status = json.loads(subprocess.run([*command, *self.secret], capture_output=True, timeout=PATIENCE).stdout)
            nodes: list[dict[str, Any]] = status.get("nodes", [])
            self.version = status.get("version", 0)
            return nodes if status.get("settled") and [node["state"] for node in nodes].count("up") == up else None

        try:
            return wait_for(f"{up} nodes to settle", check)
        except AssertionError as error:
            error.add_note("\n".join(node.log.read_text() for node in self.nodes))
            raise

    def await_proxy(self) -> None:
        """It takes 2.5 s to give up on a silent node that it had its maps from, and sends requests there meanwhile."""
        wait_for("the proxy's map", lambda: metric(self.proxy, "proxy_map_version") >= self.version)

    def leader(self) -> int:
        return [node["leader"] for node in self.settle(3)].index(True)


def leader_crash(bench: Bench, dns: NameServer, delay: float, failing: bool) -> str:
    cluster = Cluster(bench, dns)
    leader = cluster.leader()
    dns.delay, dns.failing = delay, failing
    cluster.lose(leader)
    cluster.settle(2)
    cluster.await_proxy()
    expect(hits(cluster.proxy) == len(KEYS), "keys were lost")
    expect(stored(cluster.proxy) == len(KEYS), "writes failed")
    if failing:
        logs = [node.log for node in cluster.nodes]
        wait_for("a warning", lambda: any("a DNS lookup failed" in log.read_text() for log in logs))
    return f"{len(KEYS)} keys served after the leader's crash"


def new_address(bench: Bench, dns: NameServer) -> str:
    cluster = Cluster(bench, dns)
    leader = cluster.leader()
    # A follower alone, and then a majority together, so that no leader is left to pass the news on.
    for moved in ([(leader + 1) % 3], [leader, (leader + 2) % 3]):
        expect(stored(cluster.proxy) == len(KEYS), "writes failed")
        for index in moved:
            cluster.lose(index)
        for index in moved:
            cluster.start_elsewhere(index)
        for index in moved:
            cluster.nodes[index].announced("(serving under a lease)")
        expect(all(node["primaries"] for node in cluster.settle(3)), "a node was given no bucket")
        cluster.await_proxy()
        expect(stored(cluster.proxy) == len(KEYS), f"writes failed after nodes {moved} moved")
    expect(not {host.ip for host in cluster.hosts} & set(dns.records.values()), "DNS knows a node's address")
    return "every node moved, DNS has none of their addresses, and no write failed"


def memcached(bench: Bench, host: Host) -> Program:
    server = host.start("memcached", "-l", host.ip, "-u", "root")
    wait_for("memcached", partial(socket.create_connection, (host.ip, 11211))).close()
    return server


def stock_proxy(bench: Bench, *options: str) -> Program:
    ports = ("--listen", ANY_PORT, "--admin", ANY_PORT)
    return bench.start(bench.binary, "proxy", "--servers", "stock.test:11211", *ports, *options)


def slow_then_failing(bench: Bench, dns: NameServer) -> str:
    host = Host.add(bench)
    memcached(bench, host)
    dns.records, dns.delay = {"stock.test": host.ip}, 2
    proxy = stock_proxy(bench, "--threads", "8", "--timeout", "10s")
    expect(stored(proxy) == len(KEYS), "writes failed behind a slow lookup")
    proxy.announced("(a DNS lookup was slow)")
    dns.delay, dns.failing = 0, True
    wait_for("a failed lookup", lambda: metric(proxy, "dns_lookup_failures_total"))
    proxy.announced("(a DNS lookup failed)")
    # Each goes to a worker that has yet to connect.
    expect([hits(proxy) for _ in range(8)] == [len(KEYS)] * 8, "a worker could not connect in the outage")
    expect("marked a server down" not in proxy.log.read_text(), proxy.log.read_text())
    return "served through lookups of 2 s and an outage, on eight workers"


def late_name(bench: Bench, dns: NameServer) -> str:
    host = Host.add(bench)
    memcached(bench, host)
    proxy = stock_proxy(bench)
    proxy.announced("(the DNS lookup of stock.test failed)")
    dns.records = {"stock.test": host.ip}
    wait_for("the server to be used", lambda: stored(proxy) == len(KEYS))
    return "a name that did not exist at first was followed"


def two_changes(bench: Bench, dns: NameServer) -> str:
    hosts = [Host.add(bench) for _ in range(2)]
    servers = [memcached(bench, host) for host in hosts]

    def reaches(host: Host) -> bool:
        ask(f"{host.ip}:11211", ["flush_all"])
        return stored(proxy) == len(KEYS) and ask(f"{host.ip}:11211", [f"mg {KEYS[0]}"]) == ["HD"]

    dns.records = {"stock.test": hosts[0].ip}
    proxy = stock_proxy(bench, "--threads", "1")
    expect(reaches(hosts[0]), "the first address was not used")
    # The broken connection makes the proxy look the name up early, and the name then goes straight back.
    dns.records = {"stock.test": hosts[1].ip}
    servers[0].kill()
    wait_for("the second address", partial(reaches, hosts[1]))
    memcached(bench, hosts[0])
    dns.records = {"stock.test": hosts[0].ip}
    wait_for("the first address again", partial(reaches, hosts[0]))
    return "a name was followed away and back"


CHECKS: dict[str, Callable[[Bench, NameServer], str]] = {
    "crash-in-outage": partial(leader_crash, delay=0, failing=True),
    "crash-with-slow-dns": partial(leader_crash, delay=2, failing=False),
    "new-address": new_address,
    "slow-then-failing": slow_then_failing,
    "late-name": late_name,
    "two-changes": two_changes,
}
DISCOVERY_CHECKS: dict[str, Callable[[Bench], str]] = {
    "dns-forms": discovery.forms,
    "dns-changes": discovery.changes,
    "dns-both-families": discovery.both_families,
    "dns-founding": discovery.founding,
    "zookeeper": arcus.check,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hashmask", type=Path, required=True, metavar="PATH")
    parser.add_argument("--only", action="append", choices=[*CHECKS, *DISCOVERY_CHECKS])
    arguments = parser.parse_args()
    dns = set_up()

    def run(name: str, bench: Bench) -> str:
        dns.records, dns.delay, dns.failing = {}, 0, False
        return CHECKS[name](bench, dns)

    checks: dict[str, Callable[[Bench], str]] = {name: partial(run, name) for name in CHECKS}
    return run_checks(checks | DISCOVERY_CHECKS, arguments.only, arguments.hashmask.resolve())


if __name__ == "__main__":
    sys.exit(main())
