"""Builds and runs the suite's programs in other languages, with the libraries that .ci/install provides."""

import os
import subprocess
from functools import cache
from pathlib import Path

from servers import CheckError

HERE = Path(__file__).resolve().parent
TARGET = HERE.parents[1] / "target"
BUILT = TARGET / "compat"
SPYMEMCACHED = "/usr/share/java/spymemcached.jar"
LIBRARIES = {"GO111MODULE": "off", "GOPATH": "/usr/share/gocode", "NODE_PATH": str(TARGET / "npm/node_modules")}
RUN_SECONDS = 120


def run(command: list[str], given: str = "") -> str:
    """What `command` prints, when run in this directory with `given` as its input."""
    done = subprocess.run(
        command,
        input=given,
        cwd=HERE,
        env=os.environ | LIBRARIES,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=RUN_SECONDS,
        check=False,
    )
    if done.returncode != 0:
        raise CheckError(f"{' '.join(command)} exited with {done.returncode}:\n{(done.stdout + done.stderr)[-4000:]}")
    return done.stdout


@cache
def java(source: str) -> list[str]:
    """Compiles `source`, and returns the command that runs it."""
    run(["javac", "-encoding", "UTF-8", "-cp", SPYMEMCACHED, "-d", str(BUILT), source])
    # These programs end before the optimising compiler could repay its work.
    return ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{SPYMEMCACHED}:{BUILT}", Path(source).stem]


@cache
def go(source: str) -> list[str]:
    """Compiles `source`, and returns the command that runs it."""
    binary = str(BUILT / Path(source).stem)
    run(["go", "build", "-o", binary, source])
    return [binary]
