"""A listing of keys needs every node to know of listings."""

import socket
from pathlib import Path

from bench import Bench, expect
from members import Cluster
from upgrade import PROXY_OPTIONS


def first_line(proxy: str) -> str:
    host, _, port = proxy.rpartition(":")
    with socket.create_connection((host, int(port)), timeout=30) as connection, connection.makefile("r") as replies:
        connection.sendall(b"lru_crawler metadump all\r\n")
        return replies.readline().strip()


def check(bench: Bench, released: Path) -> str:
    current = bench.binary
    cluster = Cluster(bench)
    _, older = (cluster.add(binary, "--buckets", "16") for binary in (current, released))
    cluster.settle(current)
    proxy = cluster.proxy(current, *PROXY_OPTIONS).address("proxy")
    refusal = first_line(proxy)
    expect(refusal.startswith("SERVER_ERROR") and refusal.endswith(f"need an upgrade: {older.address}"), refusal)
    older.program.terminate()
    older.start(current)
    cluster.settle(current)
    reply = first_line(proxy)
    expect(reply == "OK", reply)
    return "a listing names the node to upgrade, and works afterwards"
