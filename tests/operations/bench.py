"""One check's processes and files, all on loopback and all gone when it ends."""

import json
import os
import re
import signal
import socket
import subprocess
import tempfile
import time
import traceback
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 60
ANY_PORT = "127.0.0.1:0"
SECRET = "a-secret-for-these-checks-only"

Found = TypeVar("Found")


def expect(holds: object, otherwise: object) -> None:
    if not holds:
        raise AssertionError(otherwise)


def wait_for(what: str, check: Callable[[], Found | None]) -> Found:
    deadline = time.monotonic() + PATIENCE
    while True:
        with suppress(ConnectionError, urllib.error.URLError):
            if found := check():
                return found
        expect(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(0.05)


def http(url: str, body: object = None, method: str | None = None, token: str | None = None) -> tuple[int, str]:
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Authorization": f"Bearer {token}"} if token else {}, method=method)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def api(url: str, body: object = None, method: str | None = None, token: str | None = None) -> Any:  # noqa: ANN401
    status, text = http(url, body, method, token)
    expect(status == 200, f"{url} answered {status}: {text}")
    return json.loads(text)


def output(*command: str | Path, stdin: str = "", environment: dict[str, str] | None = None) -> str:
    """What a command prints, on either stream. It must succeed."""
    run = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=PATIENCE, env=environment)
    expect(run.returncode == 0, f"{command} exited with {run.returncode}:\n{run.stdout}{run.stderr}")
    return run.stdout + run.stderr


@dataclass
class Program:
    process: subprocess.Popen[bytes]
    log: Path

    def announced(self, pattern: str) -> str:
        def find() -> str | None:
            expect(self.process.poll() is None, f"{self.process.args!r} exited:\n{self.log.read_text()}")
            found = re.search(pattern, self.log.read_text())
            return found[1] if found else None

        return wait_for(pattern, find)

    def address(self, role: str) -> str:
        return self.announced(rf"{role} listening on (?:http://)?(\S+)\n").replace("0.0.0.0", "127.0.0.1")

    def url(self, path: str = "") -> str:
        return f"http://{self.address('admin')}/{path}"

    def await_ok(self, path: str) -> None:
        wait_for(f"{path} of {self.process.args!r}", lambda: http(self.url(path.lstrip("/")))[0] == 200)

    def terminate(self) -> None:
        self.process.terminate()
        expect(self.process.wait(PATIENCE) == 0, self.log.read_text())

    def kill(self) -> None:
        """With its children, which are in the process group that it leads."""
        if self.process.returncode is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


class Bench(ExitStack):
    def __init__(self, binary: Path, screenshots: Path | None) -> None:
        super().__init__()
        self.binary, self.screenshots = binary, screenshots
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        self.secret_file = self.directory / "secret"
        self.secret_file.write_text(SECRET + "\n")

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.directory))

    def reserve_port(self) -> int:
        """A port that can be named before it is listened on. This socket keeps others from being given it."""
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return int(holder.getsockname()[1])

    def start(self, *command: str | Path, variables: dict[str, str] | None = None, home: Path | None = None) -> Program:
        home, log = home or self.folder(), self.folder() / "log"
        environment = {"PATH": os.environ["PATH"], "HOME": str(home), **(variables or {})}
        with log.open("wb") as file:
            process = subprocess.Popen(command, stdout=file, stderr=file, env=environment, cwd=home, process_group=0)
        program = Program(process, log)
        self.callback(program.kill)
        return program

    def hashmask(self, *arguments: str | Path) -> Program:
        program = self.start(self.binary, *arguments, "--listen", ANY_PORT, "--admin", ANY_PORT, "--threads", "1")
        program.url()
        return program

    def memcached(self, *options: str) -> tuple[Program, str]:
        """A server that listens, and its address."""
        port = self.reserve_port()
        server = self.start("memcached", "-l", "127.0.0.1", "-p", str(port), "-u", "root", *options)
        wait_for("memcached", partial(socket.create_connection, ("127.0.0.1", port))).close()
        return server, f"127.0.0.1:{port}"

    def stock_pool(self) -> tuple[list[Program], Program]:
        """Two memcached servers, and a proxy for them."""
        (first, first_address), (second, second_address) = self.memcached(), self.memcached()
        return [first, second], self.hashmask("proxy", "--servers", f"{first_address},dns+{second_address}")

    def cluster(self, count: int, *options: str) -> tuple[list[Program], Program]:
        """Nodes and a proxy, all ready."""
        nodes = [self.hashmask("node", *options)]
        nodes += [self.hashmask("node", "--join", nodes[0].address("node"), *options) for _ in range(count - 1)]
        proxy = self.hashmask("proxy", "--cluster", nodes[0].address("node"))
        for program in [*nodes, proxy]:
            program.await_ok("readyz")
        return nodes, proxy


def run_checks(
    checks: dict[str, Callable[[Bench], str]], only: list[str] | None, binary: Path, screenshots: Path | None = None
) -> int:
    """Runs each check on a bench of its own and prints its verdict. Returns the exit status."""
    failures = 0
    for name in only or checks:
        began = time.monotonic()
        try:
            with Bench(binary, screenshots) as bench:
                verdict = f"ok: {checks[name](bench)}"
        except Exception:
            verdict = f"FAILED\n{traceback.format_exc()}"
            failures += 1
        print(f"{name} ({time.monotonic() - began:.0f} s) {verdict}", flush=True)
    return 1 if failures else 0
