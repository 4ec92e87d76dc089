"""Logging in to real memcached servers that run with -Y, and refusing those that run with -S."""

import json
from pathlib import Path

from clients import expect
from import_checks.cluster import Cluster, start_proxy
from import_checks.items import ask, expect_items, numbered, store
from import_checks.old_pool import OldPool, OldServer
from import_checks.processes import Process, Processes, processes, require, require_words, wait_for
from servers import memcached as stock

USER, PASSWORD, NEXT_PASSWORD = "ann", "open-sesame", "new-sesame"
ITEMS = numbered("item", 200)


def _login(file: str) -> list[str]:
    return ["--server-user", USER, "--server-password-file", file]


def _scrub(started: Processes, *flags: str) -> Process:
    scrub = started.start(started.hashmask, "scrub", "--dry-run", *flags)
    scrub.wait()
    return scrub


def _serves(started: Processes, pool: OldPool, users: str) -> None:
    """A server that asks for no login is not sent one."""
    unguarded = OldServer(started)
    servers = json.dumps([*pool.addresses, unguarded.address])
    settings = f'[[listeners]]\nlisten = "127.0.0.1:0"\n[pools.main]\nservers = {servers}\nhash = "md5"\n'
    config = started.file("hashmask.toml", f'{settings}user = "{USER}"\npassword-file = "{users}"\n')
    proxy = start_proxy(started, "--config", config)
    expect_items("an empty pool", proxy, {}, ITEMS)
    expect("sets on the server without -Y", unguarded.statistic("cmd_set"), 0)
    store(proxy, ITEMS)
    expect_items("the pool", proxy, ITEMS)
    require_words(ask(proxy, b"stats\r\n").decode(), f"STAT curr_items {len(ITEMS)} ")
    expect("listed keys", ask(proxy, b"lru_crawler metadump all\r\n").count(b"key="), len(ITEMS))
    require_words(_scrub(started, "--config", config).read("stdout"), f"total: {len(ITEMS)} keys, 0 belong elsewhere")
    proxy.empty()
    expect_items("a flushed pool", proxy, {}, ITEMS)


def _refuses(started: Processes, pool: OldPool, cluster: Cluster, password: str) -> None:
    wrong = started.file("wrong", "not-the-sesame\n")
    sasl = ["--servers", f"127.0.0.1:{started.stack.enter_context(stock(started.memcached, 'sasl', '-S')).port}"]
    for flags, reason in [
        (pool.flags, "it wants a login: give --server-user"),
        ([*sasl, *_login(password)], "it wants SASL (memcached's -S), and so speaks only the binary protocol"),
        ([*pool.flags, *_login(wrong)], f'it refused the login of "{USER}" with the password in {wrong}'),
    ]:
        require_words(_scrub(started, *flags).read("stderr"), reason)
        require_words(cluster.refusal("import", "start", *flags), reason)
        require_words(cluster.refusal("import", "start", "--distribution", "ketama", *flags), reason)
        proxy = start_proxy(started, *flags)
        log = started.started[-1]
        wait_for(reason, lambda: reason in log.read("stderr").replace('\\"', '"'))  # noqa: B023
        require(proxy.ask(b"get key").startswith(b"SERVER_ERROR"), f"a proxy serves although {reason}")
    Path(wrong).write_text(f"{NEXT_PASSWORD}\n")
    keys = b" ".join(ITEMS)
    wait_for("the new password to be used", lambda: proxy.ask(b"get " + keys) == b"END")


def _imports(started: Processes, pool: OldPool, cluster: Cluster, password: str) -> None:
    # A pool that is looked up keeps its login. An IP address needs no name server.
    flags = ["--servers", ",".join(f"dns+{address}" for address in pool.addresses), *_login(password)]
    store(start_proxy(started, *flags), ITEMS)
    cluster.command("import", "start", *flags)
    proxy = cluster.proxy()
    expect_items("passed through", proxy, ITEMS)
    cluster.command("import", "copy")
    cluster.command("import", "finish")
    pool.kill()
    expect_items("copied", proxy, ITEMS)


def check(hashmask: str, memcached: str) -> str:
    with processes(hashmask, memcached) as started:
        users = started.file("users", f"bo:other\n{USER}:{PASSWORD}\n{USER}:{NEXT_PASSWORD}\n")
        password = started.file("password", f"{PASSWORD}\r\n")
        pool, cluster = OldPool(started, 2, "-Y", users), Cluster(started, 1)
        _serves(started, pool, users)
        _refuses(started, pool, cluster, password)
        _imports(started, pool, cluster, password)
        # These are all the output, the logs and the node's Raft state.
        written = [file for file in started.directory.rglob("*") if file.is_file()]
        written = [file for file in written if file.name not in {"users", "password", "wrong"}]
        journals = [file for file in written if "state" in file.parts and password.encode() in file.read_bytes()]
        require(journals, "no state directory names the password's file")
        expect("files with a password", [file for file in written if b"sesame" in file.read_bytes()], [])
    return "a proxy, a scrub and an import log in, and each names a missing login, a wrong password and SASL"
