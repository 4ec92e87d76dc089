"""Unmodified clients and a real memcached over TLS, and logging in. Each check starts the servers it needs."""

import socket
import ssl
import struct
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import bmemcached
from bmemcached.exceptions import MemcachedException
from pymemcache.client.base import Client

import servers
from clients import expect, session
from servers import CheckError

USER, PASSWORD = "ann", "open-sesame"


def _run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)


@contextmanager
def credentials() -> Iterator[Path]:
    """A directory with a file of logins, an authority "ca", and "server" and "client" that it signed."""
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        (directory / "users").write_text(f"{USER}:{PASSWORD}\n")
        signed = f"-CA {name}/ca.crt -CAkey {name}/ca.key -addext basicConstraints=CA:FALSE"
        for holder, options in {
            "ca": "-newkey rsa:2048 -addext keyUsage=keyCertSign",
            "server": f"-newkey rsa:2048 {signed} -addext subjectAltName=IP:127.0.0.1",
            "client": f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 {signed}",
        }.items():
            outputs = f"-subj /CN={holder} -keyout {name}/{holder}.key -out {name}/{holder}.crt"
            if (made := _run(*f"openssl req -x509 -noenc {options} {outputs}".split())).returncode != 0:
                raise CheckError(f"openssl made no certificate: {made.stderr}")
        yield directory


def _context(files: Path, *, shows_certificate: bool = True) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=files / "ca.crt")
    if shows_certificate:
        context.load_cert_chain(files / "client.crt", files / "client.key")
    return context


def _expect_refusal(what: str, error: type[Exception], attempt: Callable[[], object]) -> None:
    try:
        attempt()
    except error:
        return
    raise CheckError(f"{what} was not refused")


def tls(hashmask: str, memcached: str) -> str:
    """pymemcache to a proxy to memcached, with both hops in TLS and every end showing a certificate."""
    with ExitStack() as stack:
        files = stack.enter_context(credentials())
        settings = f"ssl_chain_cert={files}/server.crt,ssl_key={files}/server.key,ssl_ca_cert={files}/ca.crt"
        stock = stack.enter_context(servers.memcached(memcached, "stock", "-Z", "-o", f"{settings},ssl_verify_mode=2"))
        flags = (
            f"proxy --servers 127.0.0.1:{stock.port} --server-tls-ca {files}/ca.crt"
            f" --server-tls-cert {files}/client.crt --server-tls-key {files}/client.key"
            f" --tls-cert {files}/server.crt --tls-key {files}/server.key --tls-client-ca {files}/ca.crt"
        )
        port = stack.enter_context(servers.proxy(hashmask, flags.split()))
        for version in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3):
            context = _context(files)
            context.minimum_version = context.maximum_version = version
            session(port, context)
        stranger = Client(("127.0.0.1", port), timeout=10, tls_context=_context(files, shows_certificate=False))
        _expect_refusal("a client without a certificate", ssl.SSLError, stranger.version)
    return "pymemcache in TLS 1.2 and 1.3, through a proxy to memcached in TLS"


def sasl(hashmask: str, _memcached: str) -> str:
    with ExitStack() as stack:
        files = stack.enter_context(credentials())
        flags = f"local --node-port 0 --nodes 1 --auth-file {files}/users"
        address = f"127.0.0.1:{stack.enter_context(servers.proxy(hashmask, flags.split()))}"
        (files / "item").write_text("a value")

        def libmemcached(tool: str, password: str, argument: str | Path) -> subprocess.CompletedProcess[str]:
            return _run(tool, "--binary", "--servers", address, "--username", USER, "--password", password, argument)

        expect("memccp", libmemcached("memccp", PASSWORD, files / "item").returncode, 0)
        expect("memccat", libmemcached("memccat", PASSWORD, "item").stdout.strip(), "a value")
        expect("memccat with a wrong password", libmemcached("memccat", "wrong", "item").stdout, "")

        flags += f" --tls-cert {files}/server.crt --tls-key {files}/server.key"
        secured = f"127.0.0.1:{stack.enter_context(servers.proxy(hashmask, flags.split()))}"
        for server, context in ((address, None), (secured, _context(files))):
            client = bmemcached.Client([server], USER, PASSWORD, tls_context=context)
            stack.callback(client.disconnect_all)
            expect("set and get", (client.set("key", "value"), client.get("key")), (True, "value"))
            for user, password in ((USER, "wrong"), (None, None)):
                stranger = bmemcached.Client([server], user, password, tls_context=context)
                _expect_refusal(f"{user} with {password}", MemcachedException, partial(stranger.get, "key"))
    return "libmemcached, and python-binary-memcached with and without TLS"


def _text_replies(port: int, requests: list[bytes]) -> list[bytes]:
    with socket.create_connection(("127.0.0.1", port), timeout=10) as stream, stream.makefile("rb") as replies:
        lines = []
        for request in requests:
            stream.sendall(request + b"\r\n")
            lines.append(replies.readline())
        return lines


def _binary_reply(port: int, opcode: int, key: bytes, value: bytes) -> bytes:
    with socket.create_connection(("127.0.0.1", port), timeout=10) as stream, stream.makefile("rb") as replies:
        stream.sendall(struct.pack(">BBH4xII8x", 0x80, opcode, len(key), len(key + value), 7) + key + value)
        header = replies.read(24)
        return header + replies.read(int.from_bytes(header[8:12]))


def login(hashmask: str, memcached: str) -> str:
    """What is said to a client that has not logged in, against memcached with -Y and with -S."""

    def attempt(token: str) -> bytes:
        return f"set any 0 0 {len(token)}\r\n{token}".encode()

    dialogues = [
        [b"get key", b"version", b"set key", attempt(f"{USER} {PASSWORD}"), b"get key"],
        [attempt(f"{USER} wrong"), attempt(f"other {PASSWORD}"), b"flush_all"],
        [attempt(USER), b"mn"],
    ]
    packets = [(0x00, b"key", b""), (0x08, b"", b""), (0x0A, b"", b""), (0x21, b"PLAIN", b"\0ann\0wrong")]
    with ExitStack() as stack:
        files = stack.enter_context(credentials())
        text = stack.enter_context(servers.memcached(memcached, "text", "-Y", f"{files}/users")).port
        binary = stack.enter_context(servers.memcached(memcached, "binary", "-S")).port
        flags = f"local --node-port 0 --nodes 1 --auth-file {files}/users"
        ours = stack.enter_context(servers.proxy(hashmask, flags.split()))
        for dialogue in dialogues:
            expect(repr(dialogue), _text_replies(ours, dialogue), _text_replies(text, dialogue))
        for packet in packets:
            expect(repr(packet), _binary_reply(ours, *packet), _binary_reply(binary, *packet))
    return f"{sum(map(len, dialogues))} text and {len(packets)} binary requests"
