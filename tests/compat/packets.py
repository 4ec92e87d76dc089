"""Seeded random requests in the binary protocol get memcached's responses."""

import random
import struct
from dataclasses import dataclass, replace
from io import BufferedRWPair

from servers import CheckError, Server

HEADER = struct.Struct(">BBHBBHIIQ")
NO_OP, STAT = 0x0A, 0x10
END_OPAQUE = 0xFFFF_FFFF
REQUESTS_PER_SEED = 40
MAX_SEEDS = 25

READS = [0x00, 0x09, 0x0C, 0x0D]
TOUCHES = [0x1C, 0x1D, 0x1E, 0x23, 0x24]
STORES = [0x01, 0x02, 0x03, 0x11, 0x12, 0x13]
APPENDS = [0x0E, 0x0F, 0x19, 0x1A]
DELETES = [0x04, 0x14]
ARITHMETIC = [0x05, 0x06, 0x15, 0x16]
UNKNOWN = [0x1B, 0x1F, 0x25, 0x30, 0xFF]

KEYS = [b"a", b"b", b"with space", b"nul\0", b"k" * 250]
VALUES = [b"", b"0", b"7", b"99", b"text", b"END\r\n", b"x" * 20_000]
NEVER_OR_LATE = [0, 0, 1000, 2_000_000_000]
LONG_PAST = 3_000_000


@dataclass(frozen=True)
class Packet:
    opcode: int
    key: bytes = b""
    extras: bytes = b""
    value: bytes = b""
    cas: int = 0
    status: int = 0
    opaque: int = 0

    def encode(self) -> bytes:
        body = self.extras + self.key + self.value
        lengths = (len(self.key), len(self.extras), 0, 0, len(body))
        return HEADER.pack(0x80, self.opcode, *lengths, self.opaque, self.cas) + body


def ask(stream: BufferedRWPair, request: Packet) -> list[Packet]:
    """The responses to one request, which are none if it is quiet."""
    stream.write(request.encode() + Packet(NO_OP, opaque=END_OPAQUE).encode())
    stream.flush()
    responses: list[Packet] = []
    while len(header := stream.read(HEADER.size)) == HEADER.size:
        _, opcode, key_length, extras_length, _, status, length, opaque, cas = HEADER.unpack(header)
        body, value_start = stream.read(length), extras_length + key_length
        if opaque == END_OPAQUE:
            return responses
        parts = body[extras_length:value_start], body[:extras_length], body[value_start:]
        responses.append(Packet(opcode, *parts, cas, status, opaque))
    raise CheckError(f"the connection closed after {responses} for {request}")


def _draw(chance: random.Random) -> Packet:
    opcode = chance.choice(chance.choice([READS, TOUCHES, STORES, STORES, APPENDS, DELETES, ARITHMETIC, UNKNOWN]))
    packet = Packet(opcode, chance.choice(KEYS), opaque=chance.randrange(END_OPAQUE))
    expiry = chance.choice([*NEVER_OR_LATE, LONG_PAST])
    if opcode in TOUCHES:
        return replace(packet, extras=struct.pack(">I", expiry))
    if opcode in STORES:
        flags = chance.choice([0, 1, 0xFFFF_FFFF])
        return replace(packet, extras=struct.pack(">II", flags, expiry), value=chance.choice(VALUES))
    if opcode in UNKNOWN:
        # memcached loses its place after one that has a key.
        return replace(packet, key=b"", value=chance.choice(VALUES))
    if opcode in APPENDS:
        return replace(packet, value=chance.choice(VALUES))
    if opcode in ARITHMETIC:
        delta, initial = chance.choice([0, 1, 95]), chance.choice([0, 5])
        return replace(packet, extras=struct.pack(">QQI", delta, initial, chance.choice([expiry, 0xFFFF_FFFF])))
    return packet


def _token(stream: BufferedRWPair, key: bytes) -> int:
    return ask(stream, Packet(READS[0], key))[0].cas if key else 0


def _play(stream: BufferedRWPair, request: Packet, token: str) -> list[Packet]:
    """The responses, with a CAS token of 1 for the item's present one and 2 for any other."""
    cas = {"none": 0, "right": _token(stream, request.key), "wrong": 1 << 62}[token]
    responses = ask(stream, replace(request, cas=cas))
    present = _token(stream, request.key)
    return [replace(each, cas=each.cas and (1 if each.cas == present else 2)) for each in responses]


def compare(reference: Server, subject: Server, chance: random.Random, count: int) -> None:
    with (
        reference.connect() as their_socket,
        subject.connect() as our_socket,
        their_socket.makefile("rwb") as theirs,
        our_socket.makefile("rwb") as ours,
    ):
        for number in range(count):
            request, token = _draw(chance), chance.choice(["none", "none", "right", "wrong"])
            expected, received = _play(theirs, request, token), _play(ours, request, token)
            if received != expected:
                story = f"{request!r:.400} with {token} token\nexpected {expected!r:.400}\nreceived {received!r:.400}"
                raise CheckError(f"request {number}: {story}")


def check(reference: Server, subject: Server, seeds: range) -> str:
    seeds = seeds[:MAX_SEEDS]
    for seed in seeds:
        reference.empty()
        subject.empty()
        try:
            compare(reference, subject, random.Random(seed), REQUESTS_PER_SEED)
        except CheckError as error:
            raise CheckError(f"seed {seed}, {error}") from error
    return f"{len(seeds) * REQUESTS_PER_SEED} requests"
