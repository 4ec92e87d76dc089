"""Plays random sequences to the reference and a subject, and shrinks any on which they disagree."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import differences
import releases
from generator import Generator
from replies import Tokens, consume
from servers import CheckError, Server
from steps import Step, show
from wire import CLOSED, exchange

STEPS = 60
SHRINK_SECONDS = 20
CLOCK_SLACK = 3
"""Seconds: memcached's clock starts rounded and ticks once a second, and ours is rounded too."""


@dataclass(frozen=True)
class Disagreement:
    index: int
    expected: bytes
    received: bytes


def check(reference: Server, subject: Server, seeds: range) -> str:
    allowed = releases.comparable(reference.version())
    for seed in seeds:
        steps = Generator(seed, allowed).sequence(STEPS)
        if found := play(reference, subject, steps):
            story = describe(*_shrink(reference, subject, steps, found))
            raise CheckError(
                f"seed {seed} (replay with --only sequences --seeds {seed}:{seed + 1}), shrunk to:\n{story}"
            )
    return f"{len(seeds)} sequences of at least {STEPS} commands"


def play(reference: Server, subject: Server, steps: list[Step]) -> Disagreement | None:
    reference.empty()
    subject.empty()
    return resume(reference, subject, steps, Tokens(), time.monotonic())


def resume(
    reference: Server, subject: Server, steps: list[Step], tokens: Tokens, started: float
) -> Disagreement | None:
    """The reference gets one command at a time, which tells whose reply is whose. The subject gets pipelines."""
    with reference.connect() as theirs, subject.connect() as ours:
        for pipeline in _pipelines(steps, subject):
            last = pipeline[-1] == len(steps) - 1
            requests = [tokens.requests(steps[index]) for index in pipeline]
            expected = [exchange(theirs, [request]).removesuffix(CLOSED) for request, _ in requests]
            pieces = _pieces([steps[index] for index in pipeline], [request for _, request in requests])
            received = exchange(ours, pieces, half_close=last)
            slack = CLOCK_SLACK + time.monotonic() - started
            for index, original in zip(pipeline, expected, strict=True):
                reply = differences.as_hashmask(steps[index], original, subject)
                if (rest := consume(steps[index], reply, received, tokens, slack)) is None:
                    return Disagreement(index, reply, received)
                received = rest
            if received != (ending := CLOSED if last else b""):
                return Disagreement(pipeline[-1], ending, received)
    return None


def _pipelines(steps: list[Step], subject: Server) -> Iterator[range]:
    start, is_memcached = 0, subject.is_memcached or subject.fronts_memcached
    for end in range(1, len(steps)):
        # memcached pads a number differently while a reply to an earlier command holds the item.
        if steps[end - 1].ends_pipeline or (is_memcached and steps[end].verb in ("incr", "decr", "ma")):
            yield range(start, end)
            start = end
    yield range(start, len(steps))


def _pieces(steps: list[Step], requests: list[bytes]) -> list[bytes]:
    cuts, offset = [0], 0
    for step, request in zip(steps, requests, strict=True):
        cuts += [offset + cut for cut in step.cuts if cut < len(request)]
        offset += len(request)
    whole = b"".join(requests)
    return [whole[start:end] for start, end in pairwise([*cuts, offset])]


def _shrink(
    reference: Server, subject: Server, steps: list[Step], found: Disagreement
) -> tuple[list[Step], Disagreement]:
    deadline = time.monotonic() + SHRINK_SECONDS

    def adopt(candidate: list[Step]) -> bool:
        nonlocal steps, found
        if not candidate or time.monotonic() > deadline:
            return False
        try:
            again = play(reference, subject, candidate)
        except (OSError, CheckError):
            # The subject is down, so the sequence that did it is the best there is.
            return False
        if again:
            steps, found = candidate, again
        return again is not None

    adopt(steps[: found.index + 1])
    adopt([replace(step, cuts=()) for step in steps])
    adopt([replace(step, ends_pipeline=True) for step in steps])
    for size in (16, 8, 4, 2, 1, 1):
        start = 0
        while start < len(steps):
            if not adopt(steps[:start] + steps[start + size :]):
                start += size
    return steps, found


def describe(steps: list[Step], found: Disagreement) -> str:
    lines = []
    for index, step in enumerate(steps):
        notes = [step.fault, f"cut at {step.cuts}" if step.cuts else "", "" if step.ends_pipeline else "pipelined"]
        note = ", ".join(filter(None, notes))
        lines.append(f"  {'>' if index == found.index else ' '} {show(step.request)}{note and '  # '}{note}")
    return "\n".join([*lines, f"  expected {show(found.expected)}", f"  received {show(found.received)}"])
