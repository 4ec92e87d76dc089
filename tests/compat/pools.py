"""Pools of real memcached servers, and the keys that are spread over them.

Addresses are fixed, since they are what a ring hashes: the recording depends on them, and port 11211 is a special case.
"""

import socket
import string
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import servers
from servers import CheckError
from wire import exchange

SHAPES = ["k{n}", "user:{n}:profile:settings", "clé-{n}-é", "{n}日本語", "a{{t{n}}}b}}", "{{}}{n}", "}}{n}{{ü", "😀{n}"]
KEYS = [SHAPES[n % 8].format(n="x" * (n % 13) + str(n)) for n in range(320)]


@dataclass(frozen=True)
class Member:
    host: str
    """An IP address, or the path of a Unix socket."""
    port: int = 0
    weight: int = 1
    name: str = ""

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}" if self.port else self.host

    def connect(self) -> socket.socket:
        if self.port:
            return socket.create_connection((self.host, self.port), timeout=10)
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.connect(self.host)
        except OSError:
            connection.close()
            raise
        return connection

    def accepts(self) -> bool:
        try:
            self.connect().close()
        except OSError:
            return False
        return True


SAME = [Member(f"127.0.77.{n}", 11211) for n in range(1, 26)]
MIXED = [Member(f"127.0.77.{n}", port) for n, port in [(10, 11211), (2, 21212), (9, 11211), (1, 21211), (3, 11211)]]
DEAD = Member("127.0.77.1", 21299, weight=3)
"""Bound, so that nothing else can answer there, but never listening."""
NAMES = ["mc10", "mc9", "b", "alpha", "a"]
POOLS = {
    "2": SAME[:2],
    "10": SAME[:10],
    "25": SAME,
    "mixed": MIXED,
    "weighted": [replace(member, weight=weight) for member, weight in zip(MIXED, [3, 1, 7, 2, 10], strict=True)],
    "named": [replace(member, weight=len(name), name=name) for member, name in zip(MIXED, NAMES, strict=True)],
    "ejecting": [*SAME[:2], DEAD, *SAME[2:5]],
    "repeated": [*MIXED[:3], MIXED[0], MIXED[3], MIXED[3]],
    "socket": [Member(f"/tmp/hashmask-capture-{n}.sock") for n in (2, 1, 3)],
}


@contextmanager
def started(memcached: str) -> Iterator[None]:
    """Runs the servers of every pool."""
    with ExitStack() as stack:
        # This comes first, so that a second run on one machine stops here, before it can take over a socket's path.
        stack.enter_context(socket.socket()).bind((DEAD.host, DEAD.port))
        for member in {Member(each.host, each.port) for pool in POOLS.values() for each in pool if each != DEAD}:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            command = [memcached, "-u", "root", "-t", "1", "-m", "8"]
            if member.port:
                command += ["-l", member.host, "-p", str(member.port)]
                stack.enter_context(servers.listening(command, directory, "port", r"TCP INET: (\d+)\n"))
            else:
                stack.callback(partial(Path(member.host).unlink, missing_ok=True))
                stack.enter_context(servers.running([*command, "-s", member.host], directory, member.accepts))
        yield


def held(connection: socket.socket, then: str = "") -> list[str]:
    """The keys that one multi-get finds. The request `then` follows it."""
    lines = exchange(connection, [f"get {' '.join(KEYS)}\r\n{then}".encode()]).decode().split("\r\n")
    if "END" not in lines:
        raise CheckError(f"a get of every key ended in {lines[-2:]}")
    return [line.split(" ")[1] for line in lines if line.startswith("VALUE ")]


def collect(pool: list[Member]) -> str:
    """Empties the servers, and returns a letter for where each key was: `a` for the first server."""
    letters = dict.fromkeys(KEYS, "")
    for letter, member in zip(string.ascii_lowercase, pool, strict=False):
        if member != DEAD:
            with member.connect() as connection:
                for key in held(connection, then="flush_all\r\n"):
                    letters[key] += letter
    if astray := [key for key, found in letters.items() if len(found) != 1]:
        raise CheckError(f"{len(astray)} keys were not on exactly one server, such as {astray[0]!r}")
    return "".join(letters.values())
