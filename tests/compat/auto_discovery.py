"""emcache, a client with ElastiCache's auto discovery, finds a proxy through --discovery-address."""

import asyncio
from importlib.metadata import version

import emcache

import packets
from clients import expect
from import_checks.cluster import start_proxy
from import_checks.old_pool import OldServer
from import_checks.processes import processes
from servers import Server

BINARY_GET = 0x00


async def _store_through(endpoint: Server, key: bytes) -> None:
    address = emcache.MemcachedHostAddress("127.0.0.1", endpoint.port)
    client = await emcache.create_client([address], autodiscovery=True, timeout=10)
    try:
        await client.set(key, b"value")
        item = await client.get(key)
        expect("the value", item and item.value, b"value")
    finally:
        await client.close()


def _binary_config(endpoint: Server) -> bytes:
    with endpoint.connect() as connection, connection.makefile("rwb") as stream:
        [response] = packets.ask(stream, packets.Packet(BINARY_GET, b"AmazonElastiCache:cluster"))
    return response.value


def check(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        # The two proxies have different servers, which shows which of them the client used.
        behind_endpoint, behind_node = OldServer(started), OldServer(started)
        node = start_proxy(started, "--servers", behind_node.address)
        for host in ("127.0.0.1", "localhost"):
            flags = ["--servers", behind_endpoint.address, "--discovery-address", f"{host}:{node.port}"]
            endpoint = start_proxy(started, *flags)
            asyncio.run(_store_through(endpoint, host.encode()))
            expect("the port, by a binary get", _binary_config(endpoint).rpartition(b"|")[2], b"%d\n" % node.port)
            found = [server.direct.ask(f"mg {host}".encode()) for server in (behind_endpoint, behind_node)]
            expect(f"where the item is, with {host}", found, [b"EN", b"HD"])
    return f"emcache {version('emcache')} follows an IP address and a name"
