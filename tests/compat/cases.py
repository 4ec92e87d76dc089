"""Replays the wire cases, whose replies were captured from memcached."""

import json
from pathlib import Path

from servers import CheckError, Server
from steps import show
from wire import CLOSED, exchange

CASES = Path(__file__).resolve().parents[1] / "data/wire-cases.json"


def _joined(parts: list[str | tuple[str, int]]) -> bytes:
    return "".join(part if isinstance(part, str) else part[0] * part[1] for part in parts).encode("latin-1")


def check(_reference: Server, subject: Server, _seeds: range) -> str:
    cases = json.loads(CASES.read_text())["cases"]
    for case in cases:
        subject.empty()
        with subject.connect() as connection:
            received = exchange(connection, [_joined(case["send"])])
        if received != (expected := _joined(case["reply"]) + (CLOSED if case["closes"] else b"")):
            raise CheckError(f"{case['name']}: expected {show(expected)}, received {show(received)}")
    return f"{len(cases)} cases"
