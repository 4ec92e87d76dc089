"""One check's processes, which it may kill or freeze. All are on loopback, and are gone when it ends."""

import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from servers import CheckError

WAIT_SECONDS = 30

Found = TypeVar("Found")


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CheckError(otherwise)


def require_words(text: str, *phrases: str) -> None:
    """Lines may be wrapped anywhere."""
    for phrase in phrases:
        require(phrase in " ".join(text.split()), f"expected {phrase!r} in: {text}")


def wait_for(what: str, find: Callable[[], Found | None]) -> Found:
    deadline = time.monotonic() + WAIT_SECONDS
    while not (found := find()):
        require(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(0.02)
    return found


class Process:
    def __init__(self, command: list[str], directory: Path) -> None:
        self.command, self.directory = command, directory
        # A bare environment keeps the caller's HASHMASK_* settings out.
        environment = {"MEMCACHED_PORT_FILENAME": str(directory / "port"), "RUST_BACKTRACE": "1"}
        with (directory / "stdout").open("wb") as stdout, (directory / "stderr").open("wb") as stderr:
            self.child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, env=environment, cwd=directory
            )

    def read(self, file: str) -> str:
        path = self.directory / file
        return path.read_text(errors="replace") if path.exists() else ""

    def is_running(self) -> bool:
        return self.child.poll() is None

    def await_sign(self, what: str, find: Callable[[], Found | None]) -> Found:
        """Waits for something that the process is to do before it exits."""

        def find_while_running() -> Found | None:
            require(self.is_running(), f"{' '.join(self.command)} exited before {what}:\n{self.read('stderr')}")
            return find()

        return wait_for(what, find_while_running)

    def announced(self, file: str, pattern: str) -> str:
        return self.await_sign(repr(pattern), lambda: re.search(pattern, self.read(file)))[1]

    def wait(self) -> int:
        return self.child.wait(WAIT_SECONDS)

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()


class Processes:
    def __init__(self, stack: ExitStack, hashmask: str, memcached: str) -> None:
        self.stack = stack
        self.hashmask, self.memcached = str(Path(hashmask).resolve()), str(Path(memcached).resolve())
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.started: list[Process] = []

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.directory))

    def file(self, name: str, text: str) -> str:
        path = self.folder() / name
        path.write_text(text)
        return str(path)

    def reserve_port(self) -> int:
        """A port that can be named before it is listened on. This socket keeps others from being given it."""
        holder = self.stack.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return int(holder.getsockname()[1])

    def start(self, *command: str) -> Process:
        process = Process(list(command), self.folder())
        self.stack.callback(process.kill)
        self.started.append(process)
        return process

    def node_logs(self) -> str:
        nodes = [process for process in self.started if process.command[1] == "node"]
        return "\n".join(f"{' '.join(node.command[1:4])}:\n{node.read('stderr')[-1500:]}" for node in nodes)


@contextmanager
def processes(hashmask: str, memcached: str) -> Iterator[Processes]:
    """Adds the ends of the nodes' logs to a failure."""
    with ExitStack() as stack:
        started = Processes(stack, hashmask, memcached)
        try:
            yield started
        except (CheckError, OSError, subprocess.TimeoutExpired) as error:
            raise CheckError(f"{error}\n{started.node_logs()}") from error
        for process in started.started:
            require("panicked at" not in process.read("stderr"), process.read("stderr")[-4000:])
