"""An ARCUS service's list of servers, in a real ZooKeeper."""

import signal
import socket
import struct
from contextlib import suppress

from bench import PATIENCE, Bench, Program, expect, output, wait_for
from discovery import await_servers, lookups, memcached_at, pool_file, refusal
from traffic import KEYS, held, hits, metric, stored

SERVICE = "/arcus/cache_list/my-service"
_CREATE, _DELETE, _CLOSE = 1, 2, -11
_ALL_PERMISSIONS = 31


def _sized(data: bytes) -> bytes:
    return struct.pack("!i", len(data)) + data


class ZooKeeper:
    """One server, whose sessions expire after a second and a half."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.port = bench, bench.reserve_port()
        self.folder = bench.folder()
        self.program = self._start()

    def _start(self) -> Program:
        folder = self.folder
        settings = ["tickTime=100", "maxSessionTimeout=1500", "4lw.commands.whitelist=*", "admin.enableServer=false"]
        settings += [f"dataDir={folder}", "clientPortAddress=127.0.0.1", f"clientPort={self.port}", "forceSync=no"]
        (folder / "zoo.cfg").write_text("\n".join(settings))
        java = ["java", "-XX:TieredStopAtLevel=1", "-Xmx128m", "-cp", "/usr/share/java/zookeeper.jar"]
        program = self.bench.start(*java, "org.apache.zookeeper.server.ZooKeeperServerMain", folder / "zoo.cfg")
        wait_for("ZooKeeper", lambda: "Mode: standalone" in self.report("srvr"))
        return program

    def restart(self, *, with_data: bool) -> None:
        self.program.kill()
        if not with_data:
            self.folder = self.bench.folder()
        self.program = self._start()

    def report(self, word: str) -> str:
        """Empty if the server does not answer, as it may not while it starts."""
        with suppress(TimeoutError), socket.create_connection(("127.0.0.1", self.port), 1) as connection:
            connection.sendall(word.encode())
            return b"".join(iter(lambda: connection.recv(4096), b"")).decode()
        return ""

    def sessions(self) -> int:
        return self.report("dump").partition("ephemeral")[0].count("\t0x")

    def _run(self, requests: list[tuple[int, bytes]]) -> None:
        with socket.create_connection(("127.0.0.1", self.port), PATIENCE) as stream, stream.makefile("rb") as replies:

            def exchange(packet: bytes) -> bytes:
                stream.sendall(_sized(packet))
                return replies.read(int.from_bytes(replies.read(4)))

            exchange(struct.pack("!iqiq", 0, 0, 1500, 0) + _sized(bytes(16)))
            for number, (operation, body) in enumerate([*requests, (_CLOSE, b"")], 1):
                _, _, error = struct.unpack_from("!iqi", exchange(struct.pack("!ii", number, operation) + body))
                expect(error == 0, f"ZooKeeper answered {body!r} with the error {error}")

    def create(self, *paths: str) -> None:
        anyone = struct.pack("!ii", 1, _ALL_PERMISSIONS) + _sized(b"world") + _sized(b"anyone")
        self._run([(_CREATE, _sized(path.encode()) + _sized(b"") + anyone + bytes(4)) for path in paths])

    def delete(self, *paths: str) -> None:
        self._run([(_DELETE, _sized(path.encode()) + struct.pack("!i", -1)) for path in paths])


def check(bench: Bench) -> str:
    servers = [memcached_at(bench, f"127.0.0.{number}") for number in (31, 32, 33)]
    znodes = [f"{SERVICE}/{server}-cache-{number}.example" for number, server in enumerate(servers)]
    parents = ["/arcus", "/arcus/cache_list", SERVICE]
    zookeeper = ZooKeeper(bench)
    # The other member of the ensemble is down.
    source = f"zookeeper+127.0.0.1:{bench.reserve_port()},127.0.0.1:{zookeeper.port}/my-service"
    said = refusal(bench.binary, "scrub", "--servers", source)
    expect(f"ZooKeeper has no {SERVICE}" in said, said)

    zookeeper.create(*parents, *znodes[:2], f"{SERVICE}/not-a-server")
    proxy = bench.hashmask("proxy", "--config", pool_file(bench, [source], "scrub = true"))
    expect(stored(proxy) == len(KEYS), "writes failed")
    fixed = bench.hashmask("proxy", "--config", pool_file(bench, servers[:2], 'distribution = "arcus"'))
    expect(hits(fixed) == len(KEYS), "the distribution is not arcus")
    said = output(bench.binary, "scrub", "--dry-run", "--servers", source)
    expect(f"total: {len(KEYS)} keys, 0 belong elsewhere" in said, said)

    for command in ["detect", "plan"]:
        said = output(bench.binary, command, "--servers", source, *(["--to-servers", servers[0]] * (command == "plan")))
        expect("arcus" in said, said)

    before = lookups(proxy, "listed")
    zookeeper.create(znodes[2])
    await_servers(proxy, servers)
    expect(lookups(proxy, "listed") == before + 1, "the list is polled, and not watched")
    moved = len(KEYS) - hits(proxy)
    expect(moved, "no key belongs to the new server")
    wait_for("the scrub", lambda: metric(proxy, "proxy_scrubbed_keys_total") == moved)
    expect(sum(len(held(server)) for server in servers) == len(KEYS) - moved, "the scrub left or took too much")

    wait_for("the proxy's session alone", lambda: zookeeper.sessions() == 1)
    proxy.process.send_signal(signal.SIGSTOP)
    wait_for("the session to expire", lambda: zookeeper.sessions() == 0)
    zookeeper.delete(znodes[2])
    proxy.process.send_signal(signal.SIGCONT)
    await_servers(proxy, servers[:2])

    zookeeper.restart(with_data=True)
    zookeeper.create(znodes[2])
    await_servers(proxy, servers)
    zookeeper.delete(znodes[2])
    await_servers(proxy, servers[:2])

    before = lookups(proxy, "failed")
    zookeeper.program.kill()
    wait_for("a failed lookup", lambda: lookups(proxy, "failed") > before)
    expect(stored(proxy) == len(KEYS), "writes failed without ZooKeeper")
    zookeeper.restart(with_data=False)
    zookeeper.create(*parents)
    proxy.process.send_signal(signal.SIGHUP)
    wait_for("an empty list", lambda: lookups(proxy, "empty"))
    expect(hits(proxy) == len(KEYS), "keys were lost to an empty list")
    zookeeper.create(*znodes[1:])
    await_servers(proxy, servers[1:])
    return f"a list was watched through an expiry and two restarts, and {moved} keys were scrubbed"
