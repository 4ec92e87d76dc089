"""An item keeps all that a client can see of it, and what was removed or replaced never comes back."""

import base64
import random
import re

from clients import expect
from import_checks.cluster import Cluster, start_proxy
from import_checks.items import ask, expect_items, fetch, numbered, store
from import_checks.old_pool import OldPool, OldServer
from import_checks.processes import processes, require, wait_for
from servers import Server

CLOCK_SLACK = 2
"""Seconds: memcached's clock ticks once a second, and a node's is rounded."""
NODE_MEMORY = 16 << 20
ON_DEMAND, BACKGROUND = b"on-demand:", b"background:"

ITEMS: dict[bytes, tuple[bytes, bytes, list[bytes]]] = {
    b"plain": (b"value", b"", []),
    b"empty": (b"", b"F1", []),
    b"framing": (b"\r\nEND\r\nEN\r\n\x00\xff", b"F4294967295", []),
    b"large": (random.Random(1).randbytes(1_000_000), b"T5000", []),
    b"soon": (b"value", b"T600", []),
    b"unix-time": (b"value", b"T2147483000", []),
    b"with space\x00\r\n\xfe": (b"binary key", b"", []),
    "%41ключ+".encode(): (b"escaped in a listing", b"", []),
    b"stored-in-base64": (b"plain key", b"b", []),
    b"k" * 170: (b"long key", b"", []),
    b"fetched": (b"value", b"", [b"mg"]),
    b"stale": (b"value", b"T600", [b"md I"]),
    b"stale-and-won": (b"value", b"T600", [b"md I", b"mg"]),
}
"""For each key: its value, the flags that it is stored with, and the commands that follow."""


def _meta(command: bytes, key: bytes) -> bytes:
    verb, *flags = command.split()
    if b"b" not in flags and re.search(rb"[\0\s]", key):
        flags.append(b"b")
    return b" ".join([verb, base64.b64encode(key) if b"b" in flags else key, *flags]) + b"\r\n"


def _fill(server: Server, prefix: bytes) -> None:
    for name, (value, flags, commands) in ITEMS.items():
        requests = [_meta(b"ms %d %b" % (len(value), flags), prefix + name) + value + b"\r\n"]
        requests += [_meta(command, prefix + name) for command in commands]
        expect(repr(name), re.findall(rb"(?m)^\w+", ask(server, b"".join(requests))), [b"HD"] * len(requests))


def _inspect(server: Server, key: bytes) -> tuple[dict[str, bytes], bytes]:
    line, _, value = ask(server, _meta(b"mg v f t l h k u", key)).partition(b"\r\n")
    require(line.startswith(b"VA "), f"{key!r} got {line!r}")
    return {chr(word[0]): word[1:] for word in line.split()[2:]}, value


def _compare(reference: Server, subject: Server, prefix: bytes) -> None:
    for key in [prefix + name for name in ITEMS]:
        (expected, value), (flags, received) = _inspect(reference, key), _inspect(subject, key)
        expect(f"the value of {key!r}", received, value)
        for clock in "tl":
            ours, theirs = int(flags.pop(clock)), int(expected.pop(clock))
            is_close = abs(ours - theirs) <= CLOCK_SLACK and (ours < 0) == (theirs < 0)
            require(is_close, f"{key!r} has {clock}{ours}, and not {clock}{theirs}")
        expect(f"the flags of {key!r}", flags, expected)


def _use_token(server: Server, key: bytes, token: bytes) -> None:
    """It works once, however often the key is written afterwards."""
    cas = b"cas %b 0 0 3 %b\r\nnew" % (key, token)
    expect("a cas with a token from before the copy", server.ask(cas), b"STORED")
    # As many writes as the old pool has had, in case the cluster counts as memcached does.
    for _ in range(int(token)):
        expect("that cas again", server.ask(cas), b"EXISTS")
        store(server, {key: b"later"})


def kept(hashmask: str, memcached: str) -> str:
    """Reading an item can change it, so each is compared with its like on a memcached that is not imported."""
    with processes(hashmask, memcached) as started:
        old, reference = OldPool(started, 2), OldServer(started).direct
        stock = start_proxy(started, *old.flags)
        for server in (stock, reference):
            for prefix in (ON_DEMAND, BACKGROUND):
                _fill(server, prefix)
        counted = numbered("token", 2)
        store(stock, counted)
        cluster = Cluster(started, 2)
        proxy = cluster.proxy()
        cluster.command("import", "start", *old.flags)
        tokens = [(key, proxy.ask(b"gets " + key).split()[4]) for key in counted]
        wait_for("the items to age", lambda: int(_inspect(reference, ON_DEMAND + b"plain")[0]["l"]) > CLOCK_SLACK)

        old.set_listing(is_on=False)
        expect("the items that are copied unasked", cluster.command("import", "copy")["items"], 0)
        _compare(reference, proxy, ON_DEMAND)
        _use_token(proxy, *tokens[0])

        cluster.command("import", "rollback")
        old.set_listing(is_on=True)
        cluster.command("import", "copy")
        cluster.command("import", "finish")
        old.kill()
        _compare(reference, proxy, BACKGROUND)
        _use_token(proxy, *tokens[1])
    return f"{len(ITEMS)} kinds of item and a CAS token, pulled on demand and in the background"


def pending(hashmask: str, memcached: str) -> str:
    """What an old server has yet to do for an item is not lost when the item is pulled."""
    with processes(hashmask, memcached) as started:
        old, cluster = OldPool(started, 1), Cluster(started, 1)
        server, node = old.servers[0].direct, cluster.nodes[0].direct
        replies = ask(server, b"ms lasting 0\r\n\r\nms brief 0 T100\r\n\r\nms stale 0\r\n\r\nmd stale I\r\n")
        expect("the replies", replies, b"HD\r\n" * 4)
        expect("a delayed flush_all that the cluster does not see", server.ask(b"flush_all 600"), b"OK")
        cluster.command("import", "start", *old.flags)
        expect("the items that are copied", cluster.command("import", "copy")["items"], 3)
        for key, most in [(b"lasting", 600), (b"brief", 100)]:
            lifetime = int(_inspect(node, key)[0]["t"])
            require(most / 2 < lifetime <= most, f"{key!r} has {lifetime} s left")
        cluster.command("import", "rollback")
        expect("the first read of a stale item, after a rollback", node.ask(b"mg stale"), b"HD X W")
    return "a delayed flush that only the old server knows of, and the right to recache a stale item"


def _evict(proxy: Server) -> None:
    """Items that are never read would evict only each other."""
    for batch in range(4 * NODE_MEMORY // 1_000_000):
        filler = numbered(f"filler:{batch}", 10, 100_000)
        store(proxy, filler)
        ask(proxy, b"".join(b"mg %b\r\n" % key for key in filler) * 2)


def removed(hashmask: str, memcached: str) -> str:
    """The old pool starts with an item for each key. Listing is off, so that only requests decide what is pulled."""
    with processes(hashmask, memcached) as started:
        old = OldPool(started, 2)
        stock = start_proxy(started, *old.flags)
        groups = [numbered(name, 20, 20_000) for name in ("read", "replaced", "deleted", "expired", "untouched")]
        read, replaced, deleted, expired, untouched = groups
        for group in groups:
            store(stock, group)
        cluster = Cluster(started, 2, "--memory", str(NODE_MEMORY))
        proxy = cluster.proxy()
        old.set_listing(is_on=False)
        cluster.command("import", "start", *old.flags)
        cluster.command("import", "copy")

        expect_items("items on demand", proxy, read)
        # Half of the writes find their item in the cluster, and half do not.
        fetch(proxy, [*replaced, *deleted, *expired][::2])
        store(proxy, dict.fromkeys(replaced, b"new".ljust(20_000)))
        expect("deletes", {proxy.ask(b"delete " + key) for key in deleted}, {b"DELETED"})
        expect("touches", {proxy.ask(b"touch %b -1" % key) for key in expired}, {b"TOUCHED"})
        expect_items("before eviction", proxy, {}, absent=[*deleted, *expired])

        _evict(proxy)
        survivors = fetch(proxy, replaced)
        require(len(survivors) < len(replaced), "no replaced item was evicted")
        require(all(value.startswith(b"new") for value in survivors.values()), "a replaced value came back")
        hits = sum(server.statistic("get_hits") for server in old.servers)
        expect_items("after eviction", proxy, read, absent=[*deleted, *expired])
        require(sum(server.statistic("get_hits") for server in old.servers) > hits, "no pulled item was evicted")

        cluster.command("import", "rollback")
        expect_items("after a rollback", proxy, read | untouched, absent=[*replaced, *deleted, *expired])
        cluster.command("import", "copy")
        fetch(proxy, read)
        proxy.empty()
        for server in (proxy, stock):
            expect_items("after flush_all", server, {}, absent=[*read, *untouched])

        store(stock, untouched)
        expect("a delayed flush_all", proxy.ask(b"flush_all 2"), b"OK")
        fetch(proxy, list(untouched)[::2])
        wait_for("the delayed flush", lambda: not fetch(proxy, list(untouched)[::2]))
        expect_items("after a delayed flush_all", proxy, {}, absent=untouched)
    return "deleted, expired, replaced and flushed values stay away, through eviction and a rollback"
