"""Setting the lease needs every node to know of that setting, and keeps older nodes out afterwards."""

from pathlib import Path

from bench import ANY_PORT, Bench, expect
from members import Cluster, run


def check(bench: Bench, released: Path) -> str:
    current = bench.binary
    for binaries in [(released, current), (current, released)]:
        cluster = Cluster(bench)
        for binary in binaries:
            cluster.add(binary, "--buckets", "16")
        cluster.settle(current)
        older = cluster.nodes[binaries.index(released)]
        for node in cluster.nodes:
            done = cluster.attempt(current, "set", "lease", "2s", through=node)
            is_named = done.returncode == 1 and f"upgrade {older.address} first" in done.stderr
            expect(is_named, f"through {node.binary}, set lease exited with {done.returncode}: {done.stderr}")
    older.program.terminate()
    older.start(current)
    cluster.settle(current)
    cluster.command(current, "set", "lease", "2s")
    expect(cluster.settle(current)["lease_ms"] == 2000, "the lease was not set")
    arguments = ["--join", cluster.nodes[0].address, "--listen", ANY_PORT, "--admin", ANY_PORT]
    done = run(released, "node", *arguments, directory=bench.folder())
    expect(done.returncode == 1 and "release lacks (lease); upgrade the node" in done.stderr, done.stderr)
    return "its nodes are named before the lease is set, and refused after"
