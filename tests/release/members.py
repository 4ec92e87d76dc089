"""Nodes that keep their address and state directory when their binary is replaced, and the commands that run them."""

import json
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from bench import ANY_PORT, PATIENCE, SECRET, Bench, Program, api, expect, wait_for

ORDERS_AT_ONCE = 16
MAX_ORDERS = 1024

Json = dict[str, Any]


def run(binary: Path, *arguments: str | Path, directory: Path | None = None) -> subprocess.CompletedProcess[str]:
    """Runs a command that may fail, without the caller's HASHMASK_* variables."""
    command = [binary, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE, env={}, cwd=directory)


def serve(bench: Bench, binary: Path, *arguments: str | Path, listen: str = ANY_PORT) -> Program:
    program = bench.start(binary, *arguments, "--listen", listen, "--admin", ANY_PORT, "--threads", "2")
    program.url()
    return program


class Node:
    def __init__(self, bench: Bench, binary: Path, options: Sequence[str]) -> None:
        self.bench = bench
        self.address = f"127.0.0.1:{bench.reserve_port()}"
        self.state = bench.folder() / "state"
        self.options = ["--state-dir", str(self.state), *options]
        self.start(binary)

    def start(self, binary: Path) -> None:
        self.binary = binary
        self.program = serve(self.bench, binary, "node", *self.options, listen=self.address)

    def snapshots(self) -> list[str]:
        """The lines of its journal that hold a snapshot of the cluster's state."""
        return [line for line in (self.state / "journal").read_text().splitlines() if '{"snapshot":' in line]


class Cluster:
    def __init__(self, bench: Bench, credentials: Sequence[str] = ()) -> None:
        self.bench, self.credentials = bench, credentials
        self.nodes: list[Node] = []

    def add(self, binary: Path, *options: str) -> Node:
        join = ["--join", self.nodes[0].address] if self.nodes else []
        self.nodes.append(Node(self.bench, binary, [*join, *self.credentials, *options]))
        return self.nodes[-1]

    def proxy(self, binary: Path, *options: str) -> Program:
        proxy = serve(self.bench, binary, "proxy", "--cluster", self.nodes[0].address, *self.credentials, *options)
        proxy.await_ok("readyz")
        return proxy

    def attempt(self, binary: Path, *verb: str, through: Node | None = None) -> subprocess.CompletedProcess[str]:
        return run(binary, "cluster", "--cluster", (through or self.nodes[0]).address, *self.credentials, *verb)

    def command(self, binary: Path, *verb: str, through: Node | None = None) -> Json:
        """What `hashmask cluster VERB --json` prints. It must succeed."""
        done = self.attempt(binary, *verb, "--json", through=through)
        expect(done.returncode == 0, f"{binary} cluster {' '.join(verb)}: {done.stderr}")
        return dict(json.loads(done.stdout))

    def settle(self, binary: Path) -> Json:
        """Waits until the members are exactly these nodes, all up, with every bucket in its place."""

        def settled() -> Json | None:
            status = json.loads(self.attempt(binary, "status", "--json").stdout)
            states = {node["addr"]: node["state"] for node in status.get("nodes", [])}
            return status if states == {node.address: "up" for node in self.nodes} and status["settled"] else None

        return wait_for("the cluster to settle with every node up", settled)

    def leader(self, binary: Path) -> Node:
        [address] = [node["addr"] for node in self.settle(binary)["nodes"] if node["leader"]]
        return next(node for node in self.nodes if node.address == address)

    def compact_logs(self, leader: Node) -> None:
        """Has every node write a snapshot."""
        before = {node: node.snapshots() for node in self.nodes}
        order = partial(api, leader.program.url("api/weight"), {"node": leader.address, "weight": 1}, token=SECRET)
        with ThreadPoolExecutor(ORDERS_AT_ONCE) as pool:
            for _ in range(MAX_ORDERS // ORDERS_AT_ONCE):
                for answer in [pool.submit(order) for _ in range(ORDERS_AT_ONCE)]:
                    answer.result()
                if all(node.snapshots() != snapshots for node, snapshots in before.items()):
                    return
        raise AssertionError(f"{MAX_ORDERS} orders did not make every node compact its log")

    def logs(self) -> str:
        ends = [f"{node.address} ({node.binary}):\n{node.program.log.read_text()[-3000:]}" for node in self.nodes]
        return "\n".join(ends)
