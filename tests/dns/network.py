"""A bridge with hosts on it, and a name server that can be made slow or broken. All of it is in this process's own
network and mount namespaces."""

import ctypes
import itertools
import os
import socket
import struct
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

from bench import Bench, Program, output, wait_for

GATEWAY = "10.77.0.1"
_NUMBERS = itertools.count(2)
# A file that has been deleted cannot be mounted over.
_COVERS = tempfile.TemporaryDirectory()
_NEW_MOUNTS, _NEW_NETWORK = 0x20000, 0x40000000
_SERVER_FAILURE, _NO_SUCH_NAME, _TYPE_A = 2, 3, 1


class NameServer:
    """Answers A queries from `records`, after `delay` seconds, unless it is `failing`."""

    def __init__(self) -> None:
        self.records: dict[str, str] = {}
        self.delay, self.failing = 0.0, False
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((GATEWAY, 53))
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while True:
            query, asker = self._socket.recvfrom(512)
            timer = threading.Timer(self.delay, self._socket.sendto, (self._answer(query), asker))
            timer.daemon = True
            timer.start()

    def _answer(self, query: bytes) -> bytes:
        labels, at = [], 12
        while length := query[at]:
            labels.append(query[at + 1 : at + 1 + length].decode())
            at += 1 + length
        (kind,) = struct.unpack_from("!H", query, at + 1)
        address = self.records.get(".".join(labels))
        code = _SERVER_FAILURE if self.failing else 0 if address else _NO_SUCH_NAME
        record = b""
        if address and code == 0 and kind == _TYPE_A:
            record = struct.pack("!HHHIH", 0xC00C, _TYPE_A, 1, 0, 4) + socket.inet_aton(address)
        return query[:2] + struct.pack("!HHHHH", 0x8180 | code, 1, bool(record), 0, 0) + query[12 : at + 5] + record


def set_up() -> NameServer:
    """Enters new namespaces, makes the bridge, and points the system's resolver at a new name server."""
    if ctypes.CDLL(None, use_errno=True).unshare(_NEW_MOUNTS | _NEW_NETWORK) != 0:
        raise OSError(ctypes.get_errno(), "cannot make namespaces")
    output("mount", "--make-rprivate", "/")
    # A bridge with no address of its own takes that of a new port, and hosts then cannot reach it for many seconds.
    bridge = "link add hub address 02:00:00:00:00:01 type bridge"
    commands = f"link set lo up\n{bridge}\naddr add {GATEWAY}/24 dev hub\nlink set hub up\n"
    output("ip", "-batch", "-", stdin=commands)
    _cover("/etc/resolv.conf", f"nameserver {GATEWAY}\noptions timeout:5 attempts:1\n")
    _cover("/etc/nsswitch.conf", "passwd: files\nhosts: files dns\n")
    return NameServer()


def _cover(path: str, text: str) -> None:
    with tempfile.NamedTemporaryFile("w", dir=_COVERS.name, delete=False) as file:
        file.write(text)
    output("mount", "--bind", file.name, path)


def use_resolver(bench: Bench, settings: str) -> None:
    """Stands in for /etc/resolv.conf until the check ends. Call `set_up` first."""
    _cover("/etc/resolv.conf", settings)
    bench.callback(output, "umount", "/etc/resolv.conf")


@dataclass
class Host:
    """A network namespace on the bridge."""

    bench: Bench
    holder: Program
    ip: str

    @classmethod
    def add(cls, bench: Bench) -> "Host":
        holder, number = bench.start("unshare", "--net", "sleep", "600"), next(_NUMBERS)
        pid, own = holder.process.pid, os.readlink("/proc/self/ns/net")
        wait_for("a namespace", lambda: os.readlink(f"/proc/{pid}/ns/net") != own)
        host = cls(bench, holder, f"10.77.0.{number}")
        outer = f"link add port{number} type veth peer name eth0 netns {pid}\nlink set port{number} master hub up\n"
        output("ip", "-batch", "-", stdin=outer)
        inner = f"link set lo up\naddr add {host.ip}/24 dev eth0\nlink set eth0 up\n"
        output(*host._enter(), "ip", "-batch", "-", stdin=inner)
        return host

    def _enter(self) -> list[str]:
        return ["nsenter", "--net", "--target", str(self.holder.process.pid)]

    def start(self, *command: str | Path) -> Program:
        return self.bench.start(*self._enter(), *command)

    def unplug(self) -> None:
        """Its peers are told nothing, as when a machine loses power."""
        output(*self._enter(), "ip", "link", "set", "eth0", "down")
