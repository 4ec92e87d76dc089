"""An import needs every node to know of imports, and keeps older nodes out afterwards. Proxies need not know."""

from contextlib import ExitStack
from pathlib import Path

from bench import ANY_PORT, Bench, expect
from checked_load import Load
from members import Cluster, Node, run
from upgrade import PROXY_OPTIONS


def expect_refusal(cluster: Cluster, current: Path, servers: str, older: Node) -> None:
    for node in cluster.nodes:
        done = cluster.attempt(current, "import", "start", "--servers", servers, through=node)
        is_named = done.returncode == 1 and f"upgrade {older.address} first" in done.stderr
        expect(is_named, f"through {node.binary}, start exited with {done.returncode}: {done.stderr}")


def refused_beside(bench: Bench, released: Path, servers: str) -> Cluster:
    """Under a leader of each build. Returns a cluster whose every node has been upgraded."""
    current = bench.binary
    for binaries in [(released, current), (current, released)]:
        cluster = Cluster(bench)
        founder, _ = (cluster.add(binary, "--buckets", "16") for binary in binaries)
        expect(cluster.leader(current) is founder, "the lead changed by itself")
        older = cluster.nodes[binaries.index(released)]
        expect_refusal(cluster, current, servers, older)
    older.program.terminate()
    older.start(current)
    cluster.settle(current)
    return cluster


def expect_kept_out(bench: Bench, released: Path, cluster: Cluster) -> None:
    arguments = ["--join", cluster.nodes[0].address, "--listen", ANY_PORT, "--admin", ANY_PORT]
    done = run(released, "node", *arguments, directory=bench.folder())
    expect(done.returncode == 1 and "release lacks (import); upgrade the node" in done.stderr, done.stderr)
    cluster.settle(bench.binary)


def expect_only_current_opens(bench: Bench, released: Path, cluster: Cluster) -> None:
    node = cluster.nodes[1]
    node.program.terminate()
    journal = (node.state / "journal").read_bytes()
    done = run(released, "node", *node.options, "--listen", node.address, "--admin", ANY_PORT)
    expect(
        done.returncode == 1 and "run a newer release" in done.stderr, f"the release said: {done.stdout}{done.stderr}"
    )
    expect((node.state / "journal").read_bytes() == journal, "the release changed the journal")
    node.start(bench.binary)
    cluster.settle(bench.binary)
    expect("joining as a new member" not in node.program.log.read_text(), cluster.logs())


def check(bench: Bench, released: Path) -> str:
    current = bench.binary
    old_server, address = bench.memcached("-t", "1")
    cluster = refused_beside(bench, released, address)
    proxy = cluster.proxy(released, *PROXY_OPTIONS).address("proxy")
    with ExitStack() as stack:
        cluster.command(current, "import", "start", "--servers", address)
        load = Load(stack, [proxy])
        load.await_full_round()
        expect(cluster.command(current, "status")["items"] == 0, "the items are not in the old pool")
        for verb in ["copy", "finish"]:
            cluster.command(current, "import", verb)
        old_server.kill()
        requests = load.finish()
    expect_kept_out(bench, released, cluster)
    # The journal holds the import first in its log, and then only in a snapshot.
    expect_only_current_opens(bench, released, cluster)
    cluster.compact_logs(cluster.leader(current))
    expect_only_current_opens(bench, released, cluster)
    return f"its nodes are refused before and after an import, and its proxy serves {requests} requests through one"
