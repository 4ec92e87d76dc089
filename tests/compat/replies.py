"""Decides whether two replies agree, given that CAS tokens and clock readings need not be equal."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from steps import CAS, CHOSEN_TOKENS, Step

NUMBER = re.compile(rb"\d+")
FIELD = re.compile(rb" (c|t|l|cas=|exp=|la=)(\d+)(?= |\r\n)")


@dataclass(frozen=True)
class Reading:
    """A number in a reply that each server picks for itself."""

    kind: Literal["token", "clock"]
    value: int
    key: bytes


def parts(step: Step, reply: bytes) -> Iterator[bytes | Reading]:
    """Splits a well-formed reply into fixed bytes and readings."""
    while reply:
        end = reply.find(b"\n") + 1 or len(reply)
        line, words = reply[:end], reply[:end].rstrip(b"\r\n").split(b" ")
        done = 0
        if words[0] == b"VALUE":
            end += int(words[3]) + 2
            fields = [(b"c", len(line) - 2 - len(words[4]), words[4], words[1])] if len(words) == 5 else []
        else:
            end += int(words[1]) + 2 if words[0] == b"VA" else 0
            fields = [(found[1], found.start(2), found[2], step.key) for found in FIELD.finditer(line)]
        for name, start, digits, key in fields:
            is_token = name in (b"c", b"cas=")
            if is_token and not 0 < int(digits) < CHOSEN_TOKENS:
                continue
            yield reply[done:start]
            yield Reading("token" if is_token else "clock", int(digits), key)
            done = start + len(digits)
        yield reply[done:end]
        reply = reply[end:]


class Tokens:
    """For each key, the CAS tokens seen so far, as pairs of the reference's and the subject's."""

    def __init__(self) -> None:
        self.pairs: defaultdict[bytes, list[tuple[int, int]]] = defaultdict(list)

    def requests(self, step: Step) -> tuple[bytes, bytes]:
        """The step as the reference and the subject are to receive it."""
        seen = self.pairs[step.key] or [(CHOSEN_TOKENS, CHOSEN_TOKENS)]
        theirs, ours = seen[max(0, len(seen) - 1 - step.token_age)]
        return step.request.replace(CAS, b"%d" % theirs), step.request.replace(CAS, b"%d" % ours)

    def pair(self, key: bytes, theirs: int, ours: int) -> bool:
        """Records a pair, unless one server's token changed where the other's did not."""
        seen = self.pairs[key]
        if (theirs, ours) in seen:
            return True
        if ours == 0 or any(theirs == pair[0] or ours == pair[1] for pair in seen):
            return False
        seen.append((theirs, ours))
        return True


def consume(step: Step, expected: bytes, received: bytes, tokens: Tokens, slack: float) -> bytes | None:
    """What follows the step's reply in `received`, or None if it does not begin with that reply."""
    at = 0
    for part in parts(step, expected):
        if isinstance(part, bytes):
            if not received.startswith(part, at):
                return None
            at += len(part)
            continue
        if not (digits := NUMBER.match(received, at)):
            return None
        at, ours = digits.end(), int(digits[0])
        if not (tokens.pair(part.key, part.value, ours) if part.kind == "token" else abs(ours - part.value) <= slack):
            return None
    return received[at:]
