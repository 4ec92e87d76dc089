"""Records memcached 1.6.45's exact replies to what 1.6.18 cannot vouch for, for `cargo test` to replay."""

import json
from itertools import count
from pathlib import Path

import releases
from differences import VERSION
from generator import Generator
from replies import Reading, parts
from servers import CheckError, Server
from steps import CAS, Step
from wire import CLOSED, exchange

FILE_BYTES = 290_000
STEPS = 24
ABOUT = (
    "Each case is one new connection to an empty cache. send and reply are Latin-1 strings joined in order. "
    f"Replies are those of memcached {VERSION}, given one command at a time; the only CAS tokens in them were "
    "set by the case itself. Written by tests/compat/run.py --record."
)


def record(reference: Server, path: Path) -> int:
    """Writes cases to `path` until it is full, and returns how many."""
    if (version := reference.version()) != VERSION:
        raise CheckError(f"--record needs memcached {VERSION}, not {version}: see --memcached")
    cases: list[str] = []
    size = 0
    for seed in count():
        case = json.dumps(_case(reference, seed))
        size += len(case) + 2
        if size > FILE_BYTES:
            break
        cases.append(case)
    path.write_text(f'{{"about": {json.dumps(ABOUT)},\n"cases": [\n' + ",\n".join(cases) + "\n]}\n")
    return len(cases)


def _probes(step: Step) -> list[Step]:
    """Reads that show what a meta command did to its item."""
    if not step.flags or step.fault or not releases.changed(step):
        return []
    read = b"mg " + step.words[1] + (b" b" if "b" in step.flags else b"")
    # Separate reads, so that a clock reading or a server's token drops only the one that shows it.
    wanted = [b"f h v", *([b"t"] if {"T", "N"} & set(step.flags) else []), *([b"c"] if "E" in step.flags else [])]
    return [Step(b"%b u %b\r\n" % (read, flags)) for flags in wanted]


def _case(reference: Server, seed: int) -> dict[str, object]:
    def wanted(step: Step) -> bool:
        if CAS in step.request or step.verb == "me" or len(step.request) > (340 if "long" in step.fault else 120):
            return False
        # Some ordinary commands stay, to set the scene for the others and to show their effects.
        return releases.changed(step) or generator.chance(0.3)

    generator = Generator(seed, wanted)
    steps = [added for step in generator.sequence(STEPS) for added in (step, *_probes(step))]
    while True:
        reference.empty()
        with reference.connect() as connection:
            replies = [exchange(connection, [step.request]) for step in steps]
        varying = [any(isinstance(part, Reading) for part in parts(*pair)) for pair in zip(steps, replies, strict=True)]
        if not any(varying):
            break
        # Dropping a step changes what follows it, so the rest is played again.
        del steps[varying.index(True)]
    return {
        "name": f"seed {seed}",
        "send": [step.request.decode("latin-1") for step in steps],
        "reply": [reply.removesuffix(CLOSED).decode("latin-1") for reply in replies],
        "closes": replies[-1].endswith(CLOSED),
    }
