"""Requests to a proxy or a server, and what a proxy has counted."""

import re
import socket

from bench import PATIENCE, Program, expect, http

KEYS = [f"{number}key" for number in range(300)]


def ask(address: str, requests: list[str]) -> list[str]:
    """The one-line reply to each request, on a new connection."""
    host, port = address.rsplit(":", 1)
    with socket.create_connection((host, int(port)), PATIENCE) as connection, connection.makefile() as replies:
        connection.sendall("".join(f"{request}\r\n" for request in requests).encode())
        return [replies.readline().strip() for _ in requests]


def stored(proxy: Program) -> int:
    return ask(proxy.address("proxy"), [f"set {key} 0 0 1\r\nv" for key in KEYS]).count("STORED")


def hits(proxy: Program) -> int:
    return ask(proxy.address("proxy"), [f"mg {key}" for key in KEYS]).count("HD")


def held(address: str) -> set[str]:
    """The keys that one server has."""
    replies = ask(address, [f"mg {key}" for key in KEYS])
    return {key for key, reply in zip(KEYS, replies, strict=True) if reply == "HD"}


def metric(program: Program, name: str, label: str = "") -> float:
    """The sum of the series, or of those with a label like `outcome="failed"`."""
    labels = rf"{{.*{label}.*}}" if label else r"(?:{.*})?"
    values = re.findall(rf"^hashmask_{name}{labels} (\S+)$", http(program.url("metrics"))[1], re.MULTILINE)
    expect(values, f"there is no metric {name}")
    return sum(map(float, values))
