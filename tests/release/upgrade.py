"""A loaded cluster goes from a release to the current build and back, one node at a time."""

from contextlib import ExitStack
from pathlib import Path

from bench import PATIENCE, Bench, expect
from checked_load import Load
from members import Cluster, Json, Node

# A slow machine must not pass for an error, nor an error for a miss.
PROXY_OPTIONS = ["--timeout", "20s", "--on-read-error", "error"]


class Upgrade:
    def __init__(self, cluster: Cluster, released: Path, current: Path, *, compacts: bool) -> None:
        self.cluster, self.compacts = cluster, compacts
        self.released, self.current = released, current
        self.binaries = [released, current]

    def replace(self, node: Node, binary: Path) -> None:
        """As the manual says: SIGTERM, the same command line, and a wait until the cluster has settled."""
        node.program.terminate()
        node.start(binary)
        self.cluster.command(self.current, "status", "--wait", f"{PATIENCE}s", through=node)

    def roll_to(self, binary: Path, load: Load) -> None:
        """The leader goes last, so that over both directions each release leads nodes of the other."""
        has_led_the_other = False
        while remaining := [node for node in self.cluster.nodes if node.binary != binary]:
            leader = self.cluster.leader(self.released)
            if len(remaining) == len(self.cluster.nodes) - 1:
                has_led_the_other = leader in remaining
                self.administer()
                if self.compacts:
                    # The other release then reads the snapshots, from disk and from the wire.
                    self.cluster.compact_logs(leader)
                self.join_and_drain(binary)
            self.replace(next((node for node in remaining if node is not leader), leader), binary)
            load.await_full_round()
        expect(has_led_the_other, "the lead changed by itself, so one mix of releases was not tested")

    def administer(self) -> None:
        """Each release's `hashmask cluster` works through a node of the other release."""
        for binary in self.binaries:
            other = next(node for node in self.cluster.nodes if node.binary != binary)
            self.read_through(binary, other)
            self.change_through(binary, other)

    def read_through(self, binary: Path, node: Node) -> None:
        for verb in [["status"], ["map"], ["locate", "key"], ["hot"], ["rebalance", "--dry-run"]]:
            done = self.cluster.attempt(binary, *verb, through=node)
            expect(done.returncode == 0 and done.stdout, f"{binary} cluster {verb}: {done.stderr}")
        hot = self.cluster.command(binary, "hot", through=node)
        expect(hot["keys"] and not hot["unanswered"], f"{binary} did not get every node's hot keys: {hot}")

    def change_through(self, binary: Path, node: Node) -> None:
        def command(*verb: str) -> Json:
            return self.cluster.command(binary, *verb, through=node)

        def primaries() -> dict[str, str]:
            return {view["bucket"]: view["primary"] for view in command("map")["buckets"]}

        # The node holds no copy of the bucket, so its items cross from one release to the other.
        other_release = [other.address for other in self.cluster.nodes if other.binary != node.binary]
        views = command("map")["buckets"]
        movable = [view for view in views if view["primary"] in other_release and node.address not in view["backups"]]
        view = max(movable, key=lambda view: view["items"])
        bucket = view["bucket"]
        expect(view["items"], "the bucket to move is empty")
        command("move", bucket, node.address)
        expect(primaries()[bucket] == node.address, f"{bucket} did not move")
        command("split", bucket)
        expect(len(primaries()) == len(views) + 15, f"{bucket} was not split")
        command("unpin", "--all")

    def join_and_drain(self, binary: Path) -> None:
        """A node with no state joins under a leader of the other release, and leaves again."""
        node = self.cluster.add(binary)
        [joined] = [row for row in self.cluster.settle(self.released)["nodes"] if row["addr"] == node.address]
        expect(joined["primary_items"], "the node that joined was given no items")
        self.cluster.command(binary, "drain", node.address)
        self.cluster.nodes.remove(node)
        self.cluster.settle(self.released)


def check(bench: Bench, released: Path, *, with_secret: bool) -> str:
    cluster = Cluster(bench, ["--secret-file", str(bench.secret_file)] if with_secret else [])
    # So one run has state directories with snapshots, and the other has only logs.
    upgrade = Upgrade(cluster, released, bench.binary, compacts=with_secret)
    try:
        for _ in range(3):
            cluster.add(released, "--buckets", "64")
        before = cluster.settle(released)
        proxies = [cluster.proxy(binary, *PROXY_OPTIONS).address("proxy") for binary in upgrade.binaries]
        with ExitStack() as stack:
            load = Load(stack, proxies)
            upgrade.roll_to(bench.binary, load)
            upgrade.roll_to(released, load)
            requests = load.finish()
        after = cluster.settle(released)
        expect(after["cluster"] == before["cluster"], "the nodes founded another cluster")
        expect(after["totals"]["emptied"] == 0, "a bucket lost its last copy")
    except Exception as error:
        error.add_note(cluster.logs())
        raise
    return f"{requests} requests with no error and no miss, through {after['totals']['handovers']} handovers"
