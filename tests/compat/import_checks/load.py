"""Clients that know what each of their keys may hold, and fail on any other reply."""

import random
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from enum import Enum
from io import BufferedRWPair

from import_checks.processes import require, wait_for
from servers import CheckError, Server

CLIENTS = 3
KEYS = 40
"""Of each client. Half are stored once, and then only read."""
UNKNOWN = b"SERVER_ERROR no answer, outcome unknown"

Value = bytes | None
Effect = Callable[[Value], tuple[bytes, Value]]
"""From what a key holds, to a request's reply and what the key holds afterwards."""


class Phase(Enum):
    RELAY = 1
    COPY = 2
    ROLLBACK = 3


@dataclass
class Conditions:
    """What the check is doing just now, as far as that changes what a client may see."""

    routes: Sequence[Server]
    phase: Phase = Phase.RELAY
    is_crashing: bool = False


@dataclass
class Key:
    name: bytes
    possible: set[Value] = field(default_factory=lambda: {None})
    token: bytes = b""
    """From the last read, unless the value may have changed since."""
    tokens: set[bytes] = field(default_factory=set)
    is_written_since_copy: bool = False


class Client:
    """The only writer of its keys. Each request takes a route chosen at random."""

    def __init__(self, stack: ExitStack, number: int, conditions: Conditions) -> None:
        self.stack, self.conditions, self.random = stack, conditions, random.Random(number)
        self.streams: dict[Server, BufferedRWPair] = {}
        self.keys = [Key(b"load:%d:%d" % (number, index)) for index in range(KEYS)]
        self.requests = self.rounds = self.rolled_back = 0
        for key in self.keys:
            self.set(key)

    def _exchange(self, request: bytes) -> tuple[bytes, bytes]:
        """The reply, which for a hit is the value, and the hit's token."""
        route = self.random.choice(self.conditions.routes)
        if route not in self.streams:
            self.streams[route] = self.stack.enter_context(self.stack.enter_context(route.connect()).makefile("rwb"))
        stream = self.streams[route]
        stream.write(request + b"\r\n")
        stream.flush()
        self.requests += 1
        line = stream.readline().rstrip()
        if not line.startswith(b"VALUE "):
            return line, b""
        _, _, _, length, token = line.split()
        return stream.read(int(length) + len(b"\r\nEND\r\n")).removesuffix(b"\r\nEND\r\n"), token

    def _ask(self, key: Key, request: bytes, effect: Effect, *, is_write: bool = True) -> bytes:
        """Narrows what the key may hold to what explains the reply. Returns a hit's token."""
        before = self.conditions.phase
        reply, token = self._exchange(request)
        after = self.conditions.phase
        may_be_rolled_back = key.is_written_since_copy and after != Phase.COPY
        held = key.possible | {None} if may_be_rolled_back else key.possible
        outcomes = {value: effect(value) for value in held}
        if is_write and reply == UNKNOWN and self.conditions.is_crashing:
            key.possible = held | {result for _, result in outcomes.values()}
        elif explaining := {value for value, (expected, _) in outcomes.items() if expected == reply}:
            self.rolled_back += not explaining & key.possible
            key.possible = {outcomes[value][1] for value in explaining}
        else:
            raise CheckError(f"{request!r:.100} got {reply!r:.100} in {after}, with the key holding {held!r:.200}")
        if before == Phase.RELAY:
            key.is_written_since_copy = False
        if is_write and not before == after == Phase.RELAY:
            key.is_written_since_copy = True
        return token

    def read(self, key: Key) -> None:
        token = self._ask(key, b"gets " + key.name, lambda held: (held or b"END", held), is_write=False)
        if token and key.token:
            require(token == key.token, f"the CAS token of {key.name!r} went from {key.token!r} to {token!r}")
        elif token:
            key.tokens.add(token)
        key.token = token

    def _write(self, key: Key, request: bytes, effect: Effect) -> None:
        previous, used = set(key.possible), set(key.tokens)
        key.token = b""
        self._ask(key, request, effect)
        self.read(key)
        is_repeated = key.token in used and key.possible != previous
        require(not is_repeated, f"{key.name!r} was given the CAS token {key.token!r} twice")

    def _store(self, key: Key, verb: bytes, effect: Callable[[Value, bytes], tuple[bytes, Value]]) -> None:
        # Values of 8 KiB and more take another path through proxies and streams.
        new = b"<%d>" % self.requests + b"." * (20_000 if self.random.random() < 0.05 else 20)
        token = b" " + (key.token or b"1") if verb == b"cas" else b""
        request = b"%b %b 0 0 %d%b\r\n%b" % (verb, key.name, len(new), token, new)
        self._write(key, request, lambda held: effect(held, new))

    def set(self, key: Key) -> None:
        self._store(key, b"set", lambda _, new: (b"STORED", new))

    def add(self, key: Key) -> None:
        self._store(key, b"add", lambda held, new: (b"NOT_STORED", held) if held else (b"STORED", new))

    def append(self, key: Key) -> None:
        self._store(key, b"append", lambda held, new: (b"STORED", held + new) if held else (b"NOT_STORED", None))

    def cas(self, key: Key) -> None:
        self._store(key, b"cas", lambda held, new: (b"STORED", new) if held else (b"NOT_FOUND", None))

    def touch(self, key: Key) -> None:
        self._ask(key, b"touch %b 3600" % key.name, lambda held: (b"TOUCHED" if held else b"NOT_FOUND", held))

    def delete(self, key: Key) -> None:
        self._write(key, b"delete " + key.name, lambda held: (b"DELETED" if held else b"NOT_FOUND", None))

    def run_round(self) -> None:
        """Comes to every key. A write is often a key's first request, so that it has to pull the item."""
        for index, key in enumerate(self.keys):
            steps = [self.read, self.set, self.add, self.append, self.cas, self.touch, self.delete]
            self.random.choice(steps if index % 2 else [self.read])(key)
        self.rounds += 1


class Load:
    def __init__(self, stack: ExitStack, route: Server) -> None:
        """Runs until `stack` is closed."""
        self.conditions = Conditions([route])
        connections = stack.enter_context(ExitStack())
        self.clients = [Client(connections, number, self.conditions) for number in range(CLIENTS)]
        self.stopping = threading.Event()
        pool = stack.enter_context(ThreadPoolExecutor(CLIENTS))
        stack.callback(self.stopping.set)
        self.runs = [pool.submit(self._run, client) for client in self.clients]

    def _run(self, client: Client) -> None:
        while not self.stopping.is_set():
            client.run_round()

    def await_round(self) -> None:
        """Returns once every key has had a request that began after the call. Raises any client's failure."""
        goals = [client.rounds + 2 for client in self.clients]

        def is_reached() -> bool:
            for run in self.runs:
                if run.done():
                    run.result()
            return all(client.rounds >= goal for client, goal in zip(self.clients, goals, strict=True))

        wait_for("a request for every key", is_reached)

    def use(self, *routes: Server) -> None:
        self.conditions.routes = routes
        self.await_round()

    def expect_copy(self) -> None:
        self.conditions.phase = Phase.COPY

    @contextmanager
    def rollback(self) -> Iterator[None]:
        """A key that was written since `copy` may become a miss. No other may, and none may become older."""
        self.conditions.phase = Phase.ROLLBACK
        yield
        self.conditions.phase = Phase.RELAY
        self.await_round()
        require(any(client.rolled_back for client in self.clients), "the rollback undid no write")

    @contextmanager
    def crash(self) -> Iterator[None]:
        """A write may have an unknown outcome. Nothing else may fail."""
        self.conditions.is_crashing = True
        yield
        self.await_round()
        self.conditions.is_crashing = False

    def finish(self) -> int:
        """Stops, and returns the number of requests."""
        self.await_round()
        self.stopping.set()
        for run in self.runs:
            run.result()
        return sum(client.requests for client in self.clients)
