"""The random sequences of all three protocols get memcached's replies, in every phase of an import.

A sequence has two halves. The first is stored in the old pool, so that the second has items to pull.
"""

import itertools
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import packets
import releases
import sequences
from clients import expect
from generator import Generator
from import_checks.cluster import Cluster, start_proxy
from import_checks.old_pool import OldPool, OldServer
from import_checks.processes import Processes, processes
from replies import Tokens
from servers import CheckError, Server

SEEDS = 5
"""For each phase, route and kind of sequence."""


@dataclass(frozen=True)
class Halves:
    first: Server
    second: Server
    between: Callable[[], object] = lambda: None


def _play_text(reference: Server, halves: Halves, seed: int) -> None:
    steps = Generator(seed, releases.comparable(reference.version())).sequence(sequences.STEPS)
    tokens, started, middle = Tokens(), time.monotonic(), len(steps) // 2
    for subject, start, end in [(halves.first, 0, middle), (halves.second, middle, len(steps))]:
        if start:
            halves.between()
        if found := sequences.resume(reference, subject, steps[start:end], tokens, started):
            story = sequences.describe(steps[: start + found.index + 1], replace(found, index=start + found.index))
            raise CheckError(f"with the second half from step {middle}:\n{story}")


def _play_binary(reference: Server, halves: Halves, seed: int) -> None:
    chance = random.Random(seed)
    packets.compare(reference, halves.first, chance, packets.REQUESTS_PER_SEED // 2)
    halves.between()
    packets.compare(reference, halves.second, chance, packets.REQUESTS_PER_SEED // 2)


def _through(started: Processes, cluster: Cluster, subject: Server, first_seed: int) -> int:
    """Returns the number of sequences."""
    old, reference = OldPool(started, 3), OldServer(started).direct
    stock, relaying = start_proxy(started, *old.flags), replace(subject, fronts_memcached=True)
    seeds = itertools.count(first_seed)

    def play(title: str, halves: Halves, count: int, kinds: tuple[Callable[[Server, Halves, int], None], ...]) -> None:
        for kind, seed in zip(kinds * count, seeds, strict=False):
            reference.empty()
            subject.empty()
            try:
                kind(reference, halves, seed)
            except CheckError as error:
                raise CheckError(f"{title}, through a {subject.name}, seed {seed}: {error}") from error

    def begin_copy(phase: str) -> None:
        old.set_listing(is_on=phase == "copied")
        expect("the phase", cluster.command("import", "copy")["import"]["phase"], phase)

    both = (_play_text, _play_binary)
    cluster.command("import", "start", *old.flags)
    play("relay", Halves(relaying, relaying), SEEDS, both)
    for phase, switching in [("copy", _play_binary), ("copied", _play_text)]:
        cluster.command("import", "rollback")
        play(f"from relay to {phase}", Halves(relaying, subject, partial(begin_copy, phase)), 1, (switching,))
        play(phase, Halves(stock, subject), SEEDS, both)
    play("over finish", Halves(subject, subject, partial(cluster.command, "import", "finish")), 1, (_play_text,))
    return next(seeds) - first_seed


def check(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        cluster = Cluster(started, 2)
        count = _through(started, cluster, cluster.proxy(), 0)
    with processes(hashmask, memcached) as started:
        cluster = Cluster(started, 1)
        count += _through(started, cluster, cluster.nodes[0].direct, count)
    return f"{count} sequences in text, meta and binary, through a proxy and straight to a node"
