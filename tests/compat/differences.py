"""Every way in which hashmask means to differ from memcached 1.6.45, as docs/compatibility.md lists them.

Each has an example that hashmask must answer as stated. Random sequences either leave the input out, or
have memcached's reply rewritten by `as_hashmask`.
"""

import re
import time
from dataclasses import dataclass

from servers import CheckError, Server
from steps import Step, show
from wire import exchange

VERSION = "1.6.45"
BAD_FORMAT = rb"CLIENT_ERROR bad command line format\r\n"
REFUSAL = rb"CLIENT_ERROR [^\r\n]+\r\n"
SET = b"set a 0 0 2\r\n10\r\n"
LONG_OPAQUE = b"O" + b"o" * 32


@dataclass(frozen=True)
class Difference:
    name: str
    send: bytes
    """Sent after SET."""
    reply: bytes
    """A regular expression."""
    pause_after: bytes = b""
    """Sent first, and followed by a pause of more than a second."""


DIFFERENCES = [
    Difference(
        "malformed delete",
        b"delete a 5\r\nmg a\r\n",
        rb"CLIENT_ERROR bad command line format\.  Usage: delete <key> \[noreply\]\r\nHD\r\n",
    ),
    Difference(
        "long key in a get",
        b"mg a\r\ngat 100 a " + b"k" * 251 + b"\r\nmg a t\r\n",
        rb"HD\r\n" + BAD_FORMAT + rb"HD t-1\r\n",
    ),
    Difference(
        "long opaque",
        b"ma a %b\r\nmg a T100 %b\r\nmg a t v\r\n" % (LONG_OPAQUE, LONG_OPAQUE),
        rb"(CLIENT_ERROR opaque token too long\r\n){2}VA 2 t-1\r\n10\r\n",
    ),
    Difference("padding", b"mg a v\r\ndecr a 1\r\nmg a v\r\n", rb"VA 2\r\n10\r\n9\r\nVA 2\r\n9 \r\n"),
    Difference(
        "arithmetic on white space",
        b"ms a 2\r\n  \r\nincr a 1\r\n",
        rb"HD\r\nCLIENT_ERROR cannot increment or decrement non-numeric value\r\n",
    ),
    Difference("ma on a growing number", b"ma a D90 T1000 E77\r\nmg a t c\r\n", rb"HD\r\nHD t(1000|99\d) c77\r\n"),
    Difference("me with b", b"me YQ== b\r\n", rb"ME a exp=-1 [^\r\n]+\r\n"),
    Difference("me's class", b"ms a 500\r\n" + b"x" * 500 + b"\r\nme a\r\n", rb"HD\r\nME a .* cls=1 size=\d+\r\n"),
    Difference("a lifetime in the past", b"mg a T-1 t\r\n", rb"HD t0\r\n"),
    Difference(
        "server administration",
        b"shutdown\r\nwatch\r\nslabs automove 0\r\nlru mode flat\r\nlru_crawler disable\r\ncache_memlimit 64\r\n",
        rb"(%b){6}" % REFUSAL,
    ),
    Difference("stats", b"stats\r\n", rb"(STAT \S+ [^\r\n]+\r\n)+END\r\n"),
    Difference(
        "a listing after other requests, through a proxy and on a node",
        b"mn\r\nlru_crawler mgdump all\r\n",
        rb"MN\r\n(OK\r\nmg a\r\nEN|CLIENT_ERROR keys are listed by a proxy, not by a node)\r\n",
    ),
    Difference("stats of absent features", b"stats extstore\r\nstats proxy\r\n", rb"(ERROR\r\n){2}"),
    Difference("verbosity", b"verbosity 2\r\nstats settings\r\n", rb"(?s)OK\r\n.*STAT verbosity 0\r\n.*"),
    Difference("delete without a key", b"delete\r\n", rb"ERROR\r\n"),
    Difference("flush_all at a past time", b"flush_all 3000000\r\nmg a\r\n", rb"OK\r\nEN\r\n"),
    Difference("long gat line", b"gat 0 " + b"key " * 9000 + b"\r\n", rb"END\r\n"),
    Difference("long line", b"touch " + b"k" * (17 << 10), rb"\w*ERROR[^\r\n]*\r\n<closed>"),
    Difference("long get line", b"get " + b"key " * (1 << 20) + b"key", rb"\w*ERROR[^\r\n]*\r\n<closed>"),
    Difference("delayed flush_all", b"flush_all 1\r\nmg a\r\n", rb"OK\r\nHD\r\n"),
    Difference("delayed flush_all", b"mg a\r\n", rb"EN\r\n", pause_after=b"flush_all 1\r\n"),
    Difference("malformed base64", b"mg Y!Q== b\r\n", rb"CLIENT_ERROR error decoding key\r\n"),
]


def as_hashmask(step: Step, reply: bytes, subject: Server) -> bytes:
    """What `subject` is to answer where the reference gave `reply`."""
    if reply.startswith(b"VERSION "):
        return b"VERSION %b\r\n" % (subject.version() if subject.is_memcached else VERSION).encode()
    if subject.is_memcached or subject.fronts_memcached:
        return reply
    line, separator, rest = reply.partition(b"\r\n")
    if step.verb == "me":
        line = re.sub(rb" cls=\d+", b" cls=1", line)
    if step.verb in ("mg", "ma"):
        line = re.sub(rb" t4\d{9}\b", b" t0", line)
    return line + separator + rest


def check(_reference: Server, subject: Server, _seeds: range) -> str:
    failures = []
    for difference in DIFFERENCES:
        subject.empty()
        with subject.connect() as connection:
            exchange(connection, [SET + difference.pause_after])
            if difference.pause_after:
                time.sleep(1.2)
            reply = exchange(connection, [difference.send])
        if not re.fullmatch(difference.reply, reply):
            failures.append(f"{difference.name}: expected {difference.reply!r}, received {show(reply)}")
    if failures:
        raise CheckError("\n".join(failures))
    return f"{len(DIFFERENCES)} examples"
