"""Unmodified clients: libmemcached's conformance tool, pymemcache, and the programs in sessions/."""

import ssl
import subprocess
import sys

from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheError, MemcacheServerError

import programs
from servers import CheckError, Server

MEMCCAPABLE_TESTS = 27
PROTOCOLS = ("text", "binary")


def memccapable(_reference: Server, subject: Server, _seeds: range) -> str:
    return ", ".join(_memccapable(subject, flag, name) for flag, name in (("-a", "text"), ("-b", "binary")))


def _memccapable(subject: Server, flag: str, protocol: str) -> str:
    command = ["memccapable", flag, "-h", "127.0.0.1", "-p", str(subject.port), "-t", "10"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    passed = run.stdout.count("[pass]")
    summary = f"{passed} of {MEMCCAPABLE_TESTS} in {protocol}"
    if run.returncode != 0 or passed != MEMCCAPABLE_TESTS:
        raise CheckError(f"{summary}\n{run.stdout}{run.stderr}")
    return summary


def _play(subject: Server, command: list[str], *variants: str) -> str:
    """Runs a session, once for each variant. It takes the port, and ends by printing its client's release."""
    for arguments in [[variant] for variant in variants] or [[]]:
        subject.empty()
        if not (release := programs.run([*command, str(subject.port), *arguments]).strip()):
            raise CheckError(f"{' '.join([*command, *arguments])} stopped before its end")
    return f"{release}, {' and '.join(variants)}" if variants else release


def pylibmc(_reference: Server, subject: Server, _seeds: range) -> str:
    return _play(subject, [sys.executable, "-m", "sessions.with_pylibmc"], *PROTOCOLS)


def django(_reference: Server, subject: Server, _seeds: range) -> str:
    return _play(subject, [sys.executable, "-m", "sessions.with_django"], "PyMemcacheCache", "PyLibMCCache")


def php(_reference: Server, subject: Server, _seeds: range) -> str:
    return _play(subject, ["php", "sessions/cache.php"], *PROTOCOLS)


def php_sessions(_reference: Server, subject: Server, _seeds: range) -> str:
    return _play(subject, ["php", "sessions/session_handler.php"], *PROTOCOLS)


def dalli(_reference: Server, subject: Server, _seeds: range) -> str:
    return _play(subject, ["ruby", "sessions/with_dalli.rb"])


def spymemcached(_reference: Server, subject: Server, _seeds: range) -> str:
    return _play(subject, programs.java("sessions/WithSpymemcached.java"), *PROTOCOLS)


def gomemcache(_reference: Server, subject: Server, _seeds: range) -> str:
    return _play(subject, programs.go("sessions/with_gomemcache.go"))


def memjs(_reference: Server, subject: Server, _seeds: range) -> str:
    return _play(subject, ["node", "sessions/with_memjs.js"])


def pymemcache(_reference: Server, subject: Server, _seeds: range) -> str:
    subject.empty()
    session(subject.port)
    return "one session"


def session(port: int, context: ssl.SSLContext | None = None) -> None:
    address = ("127.0.0.1", port)
    client = Client(address, serde=serde.pickle_serde, timeout=10, default_noreply=False, tls_context=context)
    try:
        _session(client)
    except MemcacheError as error:
        raise CheckError(f"pymemcache raised {error!r}") from error
    finally:
        client.close()


def expect(what: str, received: object, expected: object) -> None:
    if received != expected:
        raise CheckError(f"{what}: expected {expected!r:.200}, received {received!r:.200}")


def _session(client: Client) -> None:
    for value in (b"", b"\r\nEND\r\n", "text é", 12, {"pickled": [1, 2]}, bytes(range(256)) * 4000):
        expect("set", client.set("key", value), True)
        expect("get", client.get("key"), value)
    expect("add over an item", client.add("key", b"x"), False)
    expect("replace of nothing", client.replace("absent", b"x"), False)
    expect("replace", client.replace("key", b"b"), True)
    expect("append and prepend", (client.append("key", b"c"), client.prepend("key", b"a")), (True, True))

    value, token = client.gets("key")
    expect("gets", value, b"abc")
    expect("cas", client.cas("key", b"41", token), True)
    expect("cas with a used token", client.cas("key", b"0", token), False)
    expect("cas of nothing", client.cas("absent", b"0", token), None)
    expect("incr and decr", (client.incr("key", 1), client.decr("key", 100)), (42, 0))
    expect("touch", (client.touch("key", -1), client.get("key")), (True, None))

    many = {f"many:{number}": number for number in range(1000)}
    expect("set_many", client.set_many(many, noreply=True), [])
    expect("get_many", list(client.get_many(["absent", *many]).items()), list(many.items()))
    expect("delete", (client.delete("many:0"), client.delete("many:0")), (True, False))

    client.set("key", b"text")
    for refused, error in (
        (lambda: client.incr("key", 1), MemcacheClientError),
        (lambda: client.set("key", bytes(2 << 20)), MemcacheServerError),
    ):
        try:
            refused()  # type: ignore[no-untyped-call]
        except error:
            continue
        raise CheckError(f"expected {error.__name__}")

    expect("version", client.version(), b"1.6.45")
    expect("stats has a pid", b"pid" in client.stats(), True)
    expect("flush_all", (client.flush_all(), client.get_many(list(many))), (True, {}))
