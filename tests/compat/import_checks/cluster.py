"""A cluster of real nodes, run as an operator runs it."""

import json
from typing import Any

from import_checks.processes import Process, Processes, require, wait_for
from servers import ANY_PORT, Server

Json = dict[str, Any]


def start_proxy(processes: Processes, *flags: str, timeout: str = "10s") -> Server:
    """A slow machine must not pass for an error, nor an error for a miss."""
    usual = ["--listen", ANY_PORT, "--admin", ANY_PORT, "--threads", "1", "--busy-poll", "0"]
    process = processes.start(
        processes.hashmask, "proxy", *flags, *usual, "--timeout", timeout, "--on-read-error", "error"
    )
    port = int(process.announced("stdout", r"proxy listening on 127\.0\.0\.1:(\d+)\n"))
    return Server("proxy", port, is_memcached=False, fronts_memcached="--cluster" not in flags)


class Node:
    def __init__(self, processes: Processes, *options: str) -> None:
        self.processes = processes
        self.direct = Server("node", processes.reserve_port(), is_memcached=False)
        self.address = f"127.0.0.1:{self.direct.port}"
        self.options = ["--admin", ANY_PORT, "--threads", "2", "--state-dir", f"{processes.folder()}/state", *options]
        self.start()

    def start(self) -> None:
        self.process = self.processes.start(self.processes.hashmask, "node", "--listen", self.address, *self.options)
        self.process.announced("stdout", r"node listening on (\S+)\n")


class Cluster:
    def __init__(self, processes: Processes, size: int, *options: str) -> None:
        self.processes, self.options = processes, ["--buckets", "16", *options]
        self.nodes: list[Node] = []
        for _ in range(size):
            self.add()
        self.settle()

    def add(self) -> None:
        join = ["--join", self._addresses()] if self.nodes else []
        self.nodes.append(Node(self.processes, *join, *self.options))

    def proxy(self, timeout: str = "10s") -> Server:
        return start_proxy(self.processes, "--cluster", self._addresses(), timeout=timeout)

    def _addresses(self) -> str:
        return ",".join(node.address for node in self.nodes)

    def begin(self, *verb: str) -> Process:
        """Starts `hashmask cluster VERB`, and does not wait for it."""
        return self.processes.start(self.processes.hashmask, "cluster", "--cluster", self._addresses(), *verb)

    def _run(self, verb: tuple[str, ...], code: int) -> tuple[str, str]:
        process = self.begin(*verb)
        exited, stdout, stderr = process.wait(), process.read("stdout"), process.read("stderr")
        require(exited == code, f"cluster {' '.join(verb)} exited with {exited}:\n{stdout}{stderr}")
        return stdout, stderr

    def command(self, *verb: str) -> Json:
        """What the verb prints with --json. It must succeed."""
        return dict(json.loads(self._run((*verb, "--json"), 0)[0]))

    def said(self, *verb: str) -> str:
        """What the verb prints for a person. It must succeed."""
        return "".join(self._run(verb, 0))

    def refusal(self, *verb: str) -> str:
        return self._run(verb, 1)[1]

    def status(self) -> Json:
        return self.command("status")

    def progress(self) -> Json:
        return dict(self.status()["import"])

    def server_states(self) -> list[str]:
        return [server["state"] for server in self.progress()["servers"]]

    def leader(self) -> Node:
        [address] = [node["addr"] for node in self.settle()["nodes"] if node["leader"]]
        return next(node for node in self.nodes if node.address == address)

    def settle(self) -> Json:
        """Waits until the nodes that run are those that are up, with every bucket in its place."""

        def settled() -> Json | None:
            process = self.begin("status", "--json")
            process.wait()
            status = json.loads(process.read("stdout"))
            up = {node["addr"] for node in status.get("nodes", []) if node["state"] == "up"}
            running = {node.address for node in self.nodes if node.process.is_running()}
            return status if up == running and status["settled"] else None

        return wait_for("the cluster to settle", settled)
