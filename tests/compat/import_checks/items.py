"""Stores and reads many items at once, in the text protocol, which twemproxy speaks too."""

import zlib
from collections.abc import Iterable, Mapping

from clients import expect
from import_checks.processes import require
from servers import Server
from wire import exchange

BATCH = 500

Items = Mapping[bytes, bytes]


def numbered(prefix: str, count: int, size: int = 0) -> dict[bytes, bytes]:
    """The checksum spreads the keys: twemproxy's default hash puts keys that differ only at the end close together."""
    keys = [f"{prefix}:{n}:{zlib.crc32(n.to_bytes(4)):x}".encode() for n in range(count)]
    return {key: (b"value of " + key).ljust(size, b".") for key in keys}


def ask(server: Server, requests: bytes) -> bytes:
    """All the replies. Not for twemproxy."""
    with server.connect() as connection:
        return exchange(connection, [requests])


def store(server: Server, items: Items) -> None:
    requests = [b"set %b 0 0 %d\r\n%b\r\n" % (key, len(value), value) for key, value in items.items()]
    with server.connect() as connection, connection.makefile("rb") as replies:
        for start in range(0, len(requests), BATCH):
            batch = requests[start : start + BATCH]
            connection.sendall(b"".join(batch))
            expect(f"sets through {server.name}", {replies.readline() for _ in batch}, {b"STORED\r\n"})


def fetch(server: Server, keys: Iterable[bytes]) -> dict[bytes, bytes]:
    wanted, found = list(keys), {}
    with server.connect() as connection, connection.makefile("rb") as replies:
        for start in range(0, len(wanted), BATCH):
            connection.sendall(b"get %b\r\n" % b" ".join(wanted[start : start + BATCH]))
            while (line := replies.readline()) != b"END\r\n":
                require(line.startswith(b"VALUE "), f"{server.name} answered a get with {line!r}")
                _, key, _, length = line.split()
                found[key] = replies.read(int(length) + 2)[:-2]
    return found


def expect_items(what: str, server: Server, items: Items, absent: Iterable[bytes] = ()) -> None:
    keys = [*items, *absent]
    found = fetch(server, keys)
    if wrong := [key for key in keys if found.get(key) != items.get(key)]:
        expect(
            f"{what}: {len(wrong)} of {len(keys)} keys, such as {wrong[0]!r}", found.get(wrong[0]), items.get(wrong[0])
        )
