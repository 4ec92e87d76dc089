"""Takes a cluster through every verb, in states that fill each list and optional field, and notes the JSON's shape."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

from bench import Bench, expect, http, wait_for
from checked_load import Connection
from members import Cluster, Json, run

TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", list: "array", dict: "object"}
UNTYPED = "present"
"""All that is known of a field that was only ever null."""


def entries(subject: str, value: object, path: str = "") -> Iterator[str]:
    if path:
        yield f"json {subject} {path}: {TYPES.get(type(value), UNTYPED)}"
    if isinstance(value, dict):
        for name, child in value.items():
            yield from entries(subject, child, f"{path}.{name}")
    elif isinstance(value, list):
        for child in value:
            yield from entries(subject, child, f"{path}[]")


class Recorder:
    """Gives each verb through the command line or through the first node's admin port."""

    def __init__(self, bench: Bench, *, through_api: bool) -> None:
        self.binary, self.through_api = bench.binary, through_api
        self.cluster = Cluster(bench)
        self.found: set[str] = set()

    def ask(self, words: str, path: str, body: Json | None = None, *, fails: bool = False) -> Json:
        if self.through_api:
            subject = f"/api/{path.partition('?')[0]}"
            code, text = http(self.cluster.nodes[0].program.url(f"api/{path}"), body)
            expect(code == (409 if fails else 200), f"{subject} answered {code}: {text}")
        else:
            subject = f"cluster {path.partition('?')[0].replace('/', ' ')}"
            done = self.cluster.attempt(self.binary, *words.split(), "--json")
            expect(done.returncode == int(fails), f"{subject} exited with {done.returncode}: {done.stderr}")
            text = done.stdout
        answer = dict(json.loads(text))
        self.found.update(entries(subject, answer))
        return answer

    def read(self, verb: str) -> Json:
        return self.ask(verb, verb)


def while_moving(recorder: Recorder) -> None:
    """A copy that is too slow to end keeps a bucket moving, and two nodes earn a warning."""
    cluster = recorder.cluster
    founder = cluster.add(recorder.binary, "--move-rate", "1K", "--buckets", "1")
    cluster.settle(recorder.binary)
    with closing(Connection(founder.address)) as connection:
        for index in range(200):
            connection.ask(f"ms key:{index} 100000", bytes(100_000))
    cluster.add(recorder.binary)
    wait_for("a bucket to move", lambda: any(view["moving_to"] for view in recorder.read("map")["buckets"]))


def has_recorded_move(recorder: Recorder) -> bool:
    """Moves a bucket anew each time, since a move that is soon undone can go unrecorded."""
    view = recorder.read("map")["buckets"][0]
    recorder.ask("move", "move", {"bucket": view["bucket"], "node": view["backups"][0]})
    return any(seen["change"] == "moved" for seen in recorder.read("changes")["changes"])


def every_verb(recorder: Recorder) -> None:
    cluster, binary, ask = recorder.cluster, recorder.binary, recorder.ask
    # With fewer nodes than copies, every status has a warning.
    first = cluster.add(binary, "--buckets", "16", "--backups", "2", "--zone", "a")
    second = cluster.add(binary, "--zone", "b")
    cluster.settle(binary)
    recorder.read("status")
    recorder.read("map")
    place = ask("locate key", "locate?key=key")
    bucket = place["bucket"]
    with closing(Connection(place["primary"])) as connection:

        def has_hot_keys() -> object:
            connection.ask("mg key", code="EN")
            return recorder.read("hot")["keys"]

        wait_for("a hot key", has_hot_keys)
    ask(f"move {bucket} {second.address}", "move", {"bucket": bucket, "node": second.address})
    ask(f"unpin {bucket}", "unpin", {"bucket": bucket})
    ask(f"split {bucket}", "split", {"bucket": bucket})
    # Release d83ce70 has no such route.
    if recorder.through_api and http(first.program.url("api/changes"))[0] == 200:
        wait_for("the split", lambda: any(seen["change"] == "split" for seen in recorder.read("changes")["changes"]))
        wait_for("a move", lambda: has_recorded_move(recorder))
    ask(f"weight {second.address} 1", "weight", {"node": second.address, "weight": 1})
    ask(f"forget {second.address}", "forget", {"node": second.address}, fails=True)
    ask("rebalance", "rebalance", {})
    ask(f"drain {second.address}", "drain", {"node": second.address})
    cluster.nodes.remove(second)

    lost = cluster.add(binary)
    cluster.settle(binary)
    cluster.nodes.pop().program.kill()
    wait_for("the node to be down", lambda: any(node["state"] == "down" for node in recorder.read("status")["nodes"]))
    ask(f"forget {lost.address}", "forget", {"node": lost.address})

    for _ in range(2):
        cluster.add(binary)
    cluster.settle(binary)
    while cluster.nodes != [first]:
        cluster.nodes.pop().program.kill()
    wait_for("the quorum to be lost", lambda: not recorder.read("status")["quorum"])
    ask("recover", "recover", {})


def uneven_load(recorder: Recorder) -> None:
    """With every item in one node's buckets, a rebalance has buckets to place."""
    cluster, binary = recorder.cluster, recorder.binary
    full = cluster.add(binary, "--buckets", "16", "--backups", "1")
    for _ in range(2):
        cluster.add(binary)
    cluster.settle(binary)
    with closing(Connection(full.address)) as connection:
        buckets = [view["bucket"] for view in recorder.read("map")["buckets"] if view["primary"] == full.address]
        for key in [key for index in range(150) if is_in(key := f"key:{index}", buckets)]:
            connection.ask(f"ms {key} 900000", bytes(900_000))
    ask = partial(recorder.ask, "rebalance --dry-run", "rebalance", {"dry_run": True})
    wait_for("steps that even the load", lambda: ask()["steps"])


def while_importing(recorder: Recorder) -> None:
    """A server that does not list its keys earns a note."""
    cluster, binary, ask = recorder.cluster, recorder.binary, recorder.ask
    # Release d83ce70 has no such verb.
    if run(binary, "cluster", "import", "--help").returncode != 0:
        return
    cluster.add(binary, "--buckets", "16", "--backups", "2")
    cluster.settle(binary)
    _, server = cluster.bench.memcached("-t", "1", "-X")
    ask(f"import start --servers {server}", "import/start", {"servers": [server]})
    ask("import copy --rate 1000", "import/copy", {"rate": 1000})
    recorder.read("status")
    ask("import rollback", "import/rollback", {})
    ask("import finish", "import/finish", {}, fails=True)
    ask("import finish --force", "import/finish", {"force": True})


def is_in(key: str, buckets: list[str]) -> bool:
    """For buckets with the mask 000F."""
    return f"000F/000{hashlib.md5(key.encode()).hexdigest()[-1].upper()}" in buckets


def of_verbs(binary: Path, *, through_api: bool) -> set[str]:
    found: set[str] = set()
    for scenario in [while_moving, uneven_load, every_verb, while_importing]:
        with Bench(binary, None) as bench:
            recorder = Recorder(bench, through_api=through_api)
            scenario(recorder)
            found |= recorder.found
    return found
