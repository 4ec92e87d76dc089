"""Starts the servers under comparison on loopback, and stops them again."""

import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

START_SECONDS = 30
ANY_PORT = "127.0.0.1:0"

Sign = TypeVar("Sign")


class CheckError(Exception):
    """A check failed; the message says how."""


def program(name: str) -> str:
    if not (path := shutil.which(name)):
        raise CheckError(f"no program at {name}")
    return path


@dataclass(frozen=True)
class Server:
    name: str
    port: int
    is_memcached: bool
    fronts_memcached: bool = False
    """A hashmask proxy whose items are kept by memcached."""

    def connect(self) -> socket.socket:
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=10)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def ask(self, line: bytes) -> bytes:
        """The one-line reply to `line`, on a connection of its own."""
        with self.connect() as connection, connection.makefile("rb") as replies:
            connection.sendall(line + b"\r\n")
            return replies.readline().rstrip()

    def version(self) -> str:
        return self.ask(b"version").decode().removeprefix("VERSION ")

    def empty(self) -> None:
        if (reply := self.ask(b"flush_all")) != b"OK":
            raise CheckError(f"{self.name} answered flush_all with {reply!r}")


@contextmanager
def running(command: list[str], directory: Path, ready: Callable[[], Sign | None]) -> Iterator[Sign]:
    """Runs `command`, with its output in `directory`, and yields the first sign of life that `ready` finds."""
    log = directory / "stderr"
    with (directory / "stdout").open("wb") as stdout, log.open("wb") as stderr:
        # A bare environment keeps the caller's HASHMASK_* settings out of the comparison.
        environment = {"MEMCACHED_PORT_FILENAME": str(directory / "port"), "RUST_BACKTRACE": "1"}
        # memcached -S does not start without a place to look for its SASL settings.
        environment["SASL_CONF_PATH"] = str(directory)
        process = subprocess.Popen(command, stdout=stdout, stderr=stderr, env=environment)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not (sign := ready()):
            if process.poll() is not None or time.monotonic() > deadline:
                raise CheckError(f"{' '.join(command)} did not start:\n{log.read_text()}")
            time.sleep(0.01)
        yield sign
        if process.poll() is not None:
            tail = log.read_text(errors="replace")[-4000:]
            raise CheckError(f"{' '.join(command)} exited with {process.returncode}:\n{tail}")
    finally:
        process.kill()
        process.wait()


@contextmanager
def listening(command: list[str], directory: Path, announces_in: str, announcement: str) -> Iterator[int]:
    """Runs `command` and yields the port that it announces, in the file "port" or "stdout"."""
    announced = directory / announces_in

    def search() -> re.Match[str] | None:
        return re.search(announcement, announced.read_text()) if announced.exists() else None

    with running(command, directory, search) as found:
        yield int(found[1])


@contextmanager
def memcached(binary: str, name: str, *options: str) -> Iterator[Server]:
    # Background threads hold items for a moment, which changes how incr and decr pad a number.
    quiet = "no_lru_maintainer,no_lru_crawler"
    command = [binary, "-l", "127.0.0.1", "-p", "-1", "-U", "0", "-t", "1", "-m", "256", "-o", quiet]
    # Only root needs -u, and it stays root so as to write the port file.
    with (
        tempfile.TemporaryDirectory() as directory,
        listening([*command, *options, "-u", "root"], Path(directory), "port", r"TCP INET: (\d+)\n") as port,
    ):
        yield Server(name, port, is_memcached=True)


@contextmanager
def hashmask(binary: str, role: str) -> Iterator[Server]:
    """A "proxy" over three nodes, or a lone "node"."""
    with tempfile.TemporaryDirectory() as directory:
        arguments = {"proxy": ["local", "--node-port", "0"], "node": ["node", "--state-dir", f"{directory}/state"]}
        command = [binary, *arguments[role], "--listen", ANY_PORT, "--admin", ANY_PORT]
        with listening(command, Path(directory), "stdout", rf"{role} listening on 127\.0\.0\.1:(\d+)\n") as port:
            yield Server(role, port, is_memcached=False)


@contextmanager
def stock_proxy(binary: str, memcached_binary: str) -> Iterator[Server]:
    """A proxy over three stock memcached servers."""
    with ExitStack() as stack:
        pool = ",".join(f"127.0.0.1:{stack.enter_context(memcached(memcached_binary, 'stock')).port}" for _ in range(3))
        port = stack.enter_context(proxy(binary, ["proxy", "--servers", pool]))
        yield Server("stock proxy", port, is_memcached=False, fronts_memcached=True)


@contextmanager
def proxy(binary: str, arguments: list[str]) -> Iterator[int]:
    """Runs `hashmask proxy` or `hashmask local`, and yields its port."""
    command = [binary, *arguments, "--timeout", "10s", "--listen", ANY_PORT, "--admin", ANY_PORT]
    with (
        tempfile.TemporaryDirectory() as directory,
        listening(command, Path(directory), "stdout", r"proxy listening on 127\.0\.0\.1:(\d+)\n") as port,
    ):
        yield port
