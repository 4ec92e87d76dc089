"""The stock servers that are imported, and twemproxy in front of them."""

from collections.abc import Sequence
from itertools import takewhile

from clients import expect
from import_checks.items import ask
from import_checks.processes import Processes, wait_for
from pools import Member
from servers import Server, program


class OldServer:
    def __init__(self, processes: Processes, *options: str) -> None:
        # The maintainer would start crawls of its own, and holds items for a moment, which changes how incr pads.
        usual = ["-l", "127.0.0.1", "-p", "-1", "-U", "0", "-t", "1", "-u", "root", "-o", "no_lru_maintainer"]
        self.process = processes.start(processes.memcached, *usual, *options)
        self.port = int(self.process.announced("port", r"TCP INET: (\d+)\n"))
        self.address = f"127.0.0.1:{self.port}"
        self.direct = Server("old server", self.port, is_memcached=True)

    def statistic(self, name: str) -> int:
        lines = [line.split() for line in ask(self.direct, b"stats\r\n").decode().splitlines()]
        return next(int(line[2]) for line in lines if line[:2] == ["STAT", name])

    def listing(self) -> list[bytes]:
        """The sorted lines of `lru_crawler metadump`."""
        wait_for("the crawler to rest", lambda: not self.statistic("lru_crawler_running"))
        with self.direct.connect() as connection, connection.makefile("rb") as replies:
            connection.sendall(b"lru_crawler metadump hash\r\n")
            return sorted(takewhile(lambda line: line.startswith((b"key=", b"OK")), replies))

    def crawler(self, order: str) -> None:
        expect(f"lru_crawler {order}", self.direct.ask(f"lru_crawler {order}".encode()), b"OK")


class OldPool:
    def __init__(self, processes: Processes, size: int, *options: str) -> None:
        self.servers = [OldServer(processes, *options) for _ in range(size)]
        self.addresses = [server.address for server in self.servers]
        self.flags = ["--servers", ",".join(self.addresses)]

    def set_listing(self, *, is_on: bool) -> None:
        """With listing off, an import stays in the copy phase, and pulls only what is asked for."""
        for server in self.servers:
            server.crawler("enable" if is_on else "disable")

    def kill(self) -> None:
        for server in self.servers:
            server.process.kill()


def twemproxy(processes: Processes, servers: Sequence[str], *settings: str) -> tuple[Server, str]:
    """Also returns its file. Each server is written `ADDRESS:WEIGHT [NAME]`."""
    listener = Member("127.0.0.1", processes.reserve_port())
    lines = [f"listen: {listener.address}", *settings, "servers:", *(f" - {server}" for server in servers)]
    file = processes.file("twemproxy.yml", "pool:\n" + "".join(f"  {line}\n" for line in lines))
    statistics = ["-a", "127.0.0.1", "-s", str(processes.reserve_port())]
    process = processes.start(program("/usr/sbin/nutcracker"), "-c", file, *statistics)
    process.await_sign("twemproxy listens", listener.accepts)
    return Server("twemproxy", listener.port, is_memcached=False, fronts_memcached=True), file
