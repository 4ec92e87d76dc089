"""What an operator sees of an import from real memcached: the command, the API, the metrics and the page."""

import json
import os
import pty
import re
import select
import subprocess
import termios

from pymemcache.client.base import Client

import load
from bench import PATIENCE, Bench, Program, api, expect, http, output, wait_for
from browser import Browser

ITEMS = {f"{{user:{number}}}:name": b"value" for number in range(3000)}


def metric(node: Program, series: str, label: str = "") -> float:
    values = re.findall(rf"^hashmask_{series}\{{.*{label}.*\}} (\S+)$", http(node.url("metrics"))[1], re.MULTILINE)
    expect(len(values) == 1, f"{series} has {len(values)} series with {label!r}")
    return float(values[0])


def step(bench: Bench, node: Program, *arguments: str) -> list[str]:
    return [str(bench.binary), "cluster", "--cluster", node.address("node"), "import", *arguments]


def watch_on_terminal(command: list[str], pattern: str) -> None:
    """Runs the command until it has drawn `pattern` on a terminal, and then interrupts it."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    drawn = bytearray()

    def has_drawn() -> bool:
        if select.select([screen], [], [], 0)[0]:
            drawn.extend(os.read(screen, 1 << 16))
        return bool(re.search(pattern, drawn.decode(errors="replace")))

    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env={"TERM": "xterm"}) as process:
        try:
            wait_for(f"{pattern} on a terminal", has_drawn)
        finally:
            process.terminate()
            os.close(terminal)
            os.close(screen)


def every_step(bench: Bench) -> str:
    addresses = [bench.memcached()[1] for _ in range(2)]
    file = bench.folder() / "nutcracker.yml"
    servers = [f"{address}:{weight} cache{weight}" for weight, address in enumerate(addresses, 1)]
    pool = {"listen": "127.0.0.1:1", "distribution": "modula", "hash": "murmur", "hash_tag": '"{}"'}
    settings = "".join(f"  {name}: {value}\n" for name, value in (pool | {"auto_eject_hosts": "true"}).items())
    file.write_text(f"web:\n{settings}  servers:\n" + "".join(f"    - {server}\n" for server in servers))
    with load.connect(bench.hashmask("proxy", "--config", file).address("proxy")) as client:
        client.set_many(ITEMS)
    [node], proxy = bench.cluster(1)
    client = bench.enter_context(load.connect(proxy.address("proxy")))
    browser = Browser(bench)
    browser.open(node.url())
    browser.await_text("#nodes", "up")
    expect(not browser.each("#import"), "an import is shown before there is one")

    said = output(*step(bench, node, "start", "--config", str(file)))
    for text in ["import: relay phase", "Next: point the", "To go back: ", "warning: The pool has rehash"]:
        expect(text in said, f"start did not say {text!r}:\n{said}")
    expect(client.get(next(iter(ITEMS))) == b"value", "the cluster does not relay")
    expect(metric(node, "node_import_relayed_total") == 1, "the relayed request is not counted")
    expect(metric(node, "cluster_import_phase", '"relay"') == 1, "the metric has another phase")
    browser.await_text("#changes", "import in the relay phase")
    expect("called off" in output(*step(bench, node, "finish", "--force")), "finish took the import for done")

    body = {"servers": servers, "distribution": "modula", "hash": "murmur", "hash_tag": "{}"}
    expect(api(proxy.url("api/import/start"), body)["notes"] == [], "the API's pool is not the file's")
    begun = api(proxy.url("api/import/copy"), {"rate": 10})["import"]
    expect((begun["phase"], begun["rate"]) == ("copy", 10), begun)
    expect(http(proxy.url("api/import/finish"), {})[0] == 409, "an unfinished copy was finished without force")
    logged = bench.start(*step(bench, node, "copy", "--rate", "25"))
    watch_on_terminal(step(bench, node, "copy", "--rate", "25"), r"░ \d+ of 3000 keys \(\d+%\), \d+/s, [\dms ]+ left")
    logged.announced(r"\n(\d+) of 3000 keys \(\d+%\), \d+/s, [\dms ]+ left\n")
    browser.await_text("#import-progress", "left")
    wait_for("both servers' rows", lambda: browser.each("#old-servers .pill") == ["copying", "copying"])
    browser.photograph(bench.screenshots, "import")
    wait_for("progress in the metrics", lambda: 0 < metric(node, "cluster_import_copied_keys") < len(ITEMS))
    expect(metric(node, "cluster_import_servers", '"pending"') == 2, "the servers are not pending")

    expect("Rolled back" in output(*step(bench, node, "rollback")), "rollback did not say so")
    expect(logged.process.wait(PATIENCE) == 1 and "was rolled back" in logged.log.read_text(), logged.log.read_text())
    run = subprocess.run(step(bench, node, "copy", "--json"), capture_output=True, check=True, timeout=PATIENCE)
    copied = json.loads(run.stdout)["import"]
    expect((copied["phase"], copied["copied"], copied["rate"]) == ("copied", len(ITEMS), None), copied)
    wait_for("the count in the metrics", lambda: metric(node, "cluster_import_copied_keys") == len(ITEMS))
    expect(metric(node, "node_import_pulls_total", '"stored"') > len(ITEMS), "the pulls of both copies should count")
    browser.await_text("#import-phase", "copied")

    expect("Next: turn the old servers off" in output(*step(bench, node, "finish")), "finish gave no next step")
    expect(client.get_many(list(ITEMS)) == ITEMS, "items are missing")
    wait_for("the end on the page", lambda: "import ended" in browser.each("#changes li")[0])
    wait_for("the page to drop the import", lambda: not browser.each("#import"))
    expect(not (errors := browser.errors()), errors)
    return "every step works and is shown, from a twemproxy file and through the API"


def occupy_crawler(server: Client) -> None:
    """Starts a crawl that sleeps for 0.5 s after each 1,000 items."""
    server.raw_command("lru_crawler sleep 500000")
    wait_for("the crawler", lambda: server.raw_command("lru_crawler crawl all") == b"OK")


def troubled_servers(bench: Bench) -> str:
    (lost, busy), (_, unlisted) = bench.memcached(), bench.memcached("-X")
    with load.connect(bench.hashmask("proxy", "--servers", f"{busy},{unlisted}").address("proxy")) as client:
        for first in range(0, 40_000, 1000):
            client.set_many({f"{number}:user": b"" for number in range(first, first + 1000)})
    local = bench.hashmask("local", "--nodes", "1", "--node-port", "0")
    local.await_ok("readyz")

    server = bench.enter_context(load.connect(busy))
    occupy_crawler(server)
    start = bench.start(*step(bench, local, "start", "--servers", f"{busy},{unlisted}"))
    start.announced(f"(Waiting for the crawler of {busy})")
    server.raw_command("lru_crawler sleep 0")
    expect(start.process.wait(PATIENCE) == 0, said := start.log.read_text())
    expect(said.count("Waiting") == 1 and f"warning: {unlisted} has key listing turned off" in said, said)

    occupy_crawler(server)
    copy = bench.start(*step(bench, local, "copy"))
    copy.announced(f"(The copy of {busy} is waiting: its crawler is busy)")
    lost.kill()
    expect(copy.process.wait(PATIENCE) == 0, said := copy.log.read_text())
    for pattern in [f"Abandoned, .*: {busy}", f"on demand only, .*: {unlisted}", "Next: .*finish --force"]:
        expect(re.search(pattern, said), f"copy did not say {pattern!r}:\n{said}")
    states = ["pending", "copied", "on_demand", "abandoned"]
    wait_for(
        "the servers' states in the metrics",
        lambda: [metric(local, "cluster_import_servers", f'"{state}"') for state in states] == [0, 0, 1, 1],
    )
    phases = [entry["phase"] for entry in api(local.url("api/changes"))["changes"] if entry["change"] == "import"]
    expect(phases[:1] == ["copy"], f"the history of `local` has the phases {phases}")
    return "a busy crawler is waited for, and servers that are abandoned or list no keys are named"
