"""Servers and nodes that are listed in DNS, with dnsmasq as the name server."""

import json
import re
import signal
import socket
import subprocess
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from bench import ANY_PORT, PATIENCE, Bench, Program, expect, http, output, wait_for
from network import GATEWAY, Host, use_resolver
from traffic import KEYS, ask, held, hits, metric, stored

SERVICE = "_mc._tcp.cache.test"
# Another address of the bridge, since the suite's own name server has the first.
DNSMASQ = GATEWAY.removesuffix("1") + "254"


class Dnsmasq:
    """It rotates its answers, and refuses questions about what it has no record of unless it is told otherwise."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.program: Program | None = None
        output("ip", "addr", "replace", f"{DNSMASQ}/24", "dev", "hub")
        use_resolver(bench, f"nameserver {DNSMASQ}\nsearch test\noptions timeout:1 attempts:1\n")

    def serve(self, *settings: str) -> None:
        self.stop()
        usual = ["no-resolv", "no-hosts", "bind-interfaces", f"listen-address={DNSMASQ}", "log-queries"]
        file = self.bench.folder() / "dnsmasq.conf"
        file.write_text("\n".join([*usual, *settings]))
        self.program = self.bench.start("dnsmasq", "--no-daemon", "--log-facility=-", f"--conf-file={file}")
        self.program.announced("(started, version)")

    def stop(self) -> None:
        if self.program:
            self.program.kill()

    def questions(self, name: str) -> int:
        return self.program.log.read_text().count(f"query[A] {name} ") if self.program else 0


def addresses(name: str, ips: Iterable[str]) -> list[str]:
    return [f"host-record={name},{ip}" for ip in ips]


def pool_file(bench: Bench, servers: list[str], *settings: str) -> Path:
    lines = ["[[listeners]]", f'listen = "{ANY_PORT}"', "[pools.main]", f"servers = {json.dumps(servers)}"]
    file = bench.folder() / "hashmask.toml"
    file.write_text("\n".join([*lines, 'timeout = "10s"', *settings]))
    return file


def refusal(*command: str | Path) -> str:
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    expect(run.returncode == 1, f"{command} exited with {run.returncode}:\n{run.stdout}{run.stderr}")
    return run.stderr


def memcached_at(bench: Bench, ip: str) -> str:
    bench.start("memcached", "-l", ip, "-u", "root", "-t", "1")
    wait_for("memcached", partial(socket.create_connection, (ip, 11211))).close()
    return f"{ip}:11211"


def lookups(proxy: Program, outcome: str) -> float:
    return metric(proxy, "proxy_discovery_lookups_total", f'outcome="{outcome}"')


def await_servers(proxy: Program, servers: list[str]) -> None:
    def in_use() -> list[str]:
        return re.findall(r'^hashmask_proxy_server_up\{.*server="(.*?)"', http(proxy.url("metrics"))[1], re.MULTILINE)

    wait_for(f"the proxy to use {servers}", lambda: sorted(in_use()) == sorted(servers))


def forms(bench: Bench) -> str:
    many = [f"127.0.1.{number}" for number in range(1, 201)]
    Dnsmasq(bench).serve(
        "local=/test/",
        *addresses("many.test", reversed(many)),
        "host-record=mc-10.test,127.0.0.10",
        "host-record=mc-9.test,127.0.0.9,::1",
        "cname=alias.test,mc-10.test",
        *(f"srv-host={SERVICE},{target}" for target in ("mc-10.test,1", "gone.test,3", "mc-9.test,2,5,100")),
        "srv-host=_none._tcp.test",
    )
    cases = {
        # Too long an answer for UDP.
        "dns+many.test:1": [f"{ip}:1" for ip in many],
        "dns+mc-9:1": ["127.0.0.9:1", "[::1]:1"],
        "dns+alias.test.:1": ["127.0.0.10:1"],
        f"dnssrv+{SERVICE}": ["127.0.0.9:2", "127.0.0.10:1", "[::1]:2"],
        f"dnssrv+{SERVICE}:7": ["127.0.0.9:7", "127.0.0.10:7", "[::1]:7"],
        f"dnssrvnoa+{SERVICE}": ["gone.test:3", "mc-9.test:2", "mc-10.test:1"],
    }
    for source, expected in cases.items():
        said = output(bench.binary, "check", "--resolve", pool_file(bench, [source]))
        expect(re.findall(r"server (\S+), weight", said) == expected, f"{source}:\n{said}")
    failures = {
        "dns+gone.test:1": "lists nothing",
        "dnssrv+_none._tcp.test": "lists nothing",
        "dns+refused.example.:1": "Refused",
    }
    for source, reason in failures.items():
        said = refusal(bench.binary, "scrub", "--servers", f"127.0.0.1:1,{source}")
        expect(f"cannot look up {source}" in said and reason in said, said)
    return f"{len(cases)} lists and {len(failures)} refusals"


def changes(bench: Bench) -> str:
    dns, ips = Dnsmasq(bench), ["127.0.0.9", "127.0.0.10", "127.0.0.11"]
    fixed, *servers = (memcached_at(bench, ip) for ip in ["127.0.0.20", *ips])

    def start(pool: list[str]) -> Program:
        # With this distribution, the order of the list decides where keys go.
        return bench.hashmask("proxy", "--config", pool_file(bench, pool, 'distribution = "modulo"'))

    dns.serve()
    proxy = start([fixed, "dns+cache.test:11211"])
    expect(
        lookups(proxy, "failed") and http(proxy.url("readyz"))[0] == 503, "it is ready although its lookup was refused"
    )
    dns.serve(*addresses("cache.test", ips[:2]))
    proxy.await_ok("readyz")
    expect(stored(proxy) == len(KEYS) and all(map(held, [fixed, *servers[:2]])), "a server got no keys")

    # Nothing tells the proxy of this change.
    dns.serve(*addresses("cache.test", ips))
    await_servers(proxy, [fixed, *servers])
    expect(ask(proxy.address("proxy"), ["flush_all"]) == ["OK"] and stored(proxy) == len(KEYS), "writes failed")
    others = [start([fixed, *servers]), *(start([fixed, "dns+cache.test:11211"]) for _ in range(2))]
    expect([hits(other) for other in others] == [len(KEYS)] * 3, "another proxy places keys elsewhere")

    def goes_on_after(outcome: str) -> None:
        before = lookups(proxy, outcome)
        proxy.process.send_signal(signal.SIGHUP)
        wait_for(f"a lookup to be {outcome}", lambda: lookups(proxy, outcome) > before)
        expect(hits(proxy) == len(KEYS), f"keys were lost after a lookup that was {outcome}")

    dns.serve("local=/test/", "local=//")
    goes_on_after("empty")
    proxy.announced("(keeping the last.*lists nothing)")
    # The list would lose its IPv4 addresses, since the question for those is refused.
    dns.serve("host-record=cache.test,::1")
    goes_on_after("failed")
    return "a list was followed, placed alike by four proxies, and kept through an empty and a failed lookup"


def both_families(bench: Bench) -> str:
    ips = {"127.0.0.41": "fd00::41", "127.0.0.42": "fd00::42"}
    for ipv4, ipv6 in ips.items():
        output("ip", "addr", "replace", ipv6, "dev", "lo")
        bench.start("memcached", "-l", f"{ipv4},[{ipv6}]:11211", "-u", "root", "-t", "1")
        for ip in ipv4, ipv6:
            wait_for("memcached", partial(socket.create_connection, (ip, 11211))).close()
    Dnsmasq(bench).serve("local=/test/", *addresses("cache.test", map(",".join, ips.items())))
    source = "dns+cache.test:11211"
    proxy = bench.hashmask("proxy", "--config", pool_file(bench, [source]))
    expect(stored(proxy) == len(KEYS), "writes failed")
    said = output(bench.binary, "scrub", "--servers", source)
    expect(said.count(" 0 belong elsewhere") == 2 and hits(proxy) == len(KEYS), said)
    return "two servers that DNS lists twice each were scrubbed as two, and lost no key"


def founding(bench: Bench) -> str:
    dns, secret = Dnsmasq(bench), ("--secret-file", str(bench.secret_file))
    # The lowest address as text comes first.
    hosts = sorted((Host.add(bench) for _ in range(4)), key=lambda host: f"{host.ip}:")

    def show(*views: str) -> None:
        """Each node asks for a name of its own, which stands for what its name server happens to know."""
        records = [addresses(f"view{n}.test", (hosts[int(it)].ip for it in view)) for n, view in enumerate(views)]
        services = [f"srv-host={SERVICE},view0.test,11311"]
        dns.serve("local=/test/", *(line for lines in records for line in lines), *services)

    def founders_after(*views: str) -> int:
        show(*views)
        wait_for("every node to ask again", lambda: all(dns.questions(f"view{n}.test") >= 3 for n in range(4)))
        return founders()

    def founders() -> int:
        return sum("founding a cluster" in node.log.read_text() for node in nodes)

    def start(number: int, join: str) -> Program:
        return hosts[number].start(
            *(bench.binary, "node", "--listen", "0.0.0.0:11311", "--join", join, "--state-dir", folders[number]),
            *("--threads", "1", "--buckets", "16", "--admin", ANY_PORT, *secret),
        )

    def live_voters() -> set[str]:
        said = output(bench.binary, "cluster", "status", "--json", "--cluster", f"{hosts[0].ip}:11311", *secret)
        return {node["addr"] for node in json.loads(said)["nodes"] if node["voter"] and node["state"] == "up"}

    show()
    folders = [bench.folder() for _ in hosts]
    nodes = [start(number, f"dns+view{number}.test:11311") for number in range(4)]
    proxy = bench.hashmask("proxy", "--cluster", f"dnssrv+{SERVICE}", "--timeout", "10s", *secret)
    expect(founders_after("0", "1", "23", "23") == 0, "too few nodes founded a cluster")
    nodes[0].announced(r"(lists 1 of the 3 nodes .*--min-founders)")
    # The first two nodes are each the lowest of three that answer.
    expect(founders_after("012", "123", "0123", "123") == 0, "a cluster was founded without the votes")
    show(*["0123"] * 4)
    for node in nodes:
        node.announced("(serving under a lease)")
    expect(founders() == 1, f"{founders()} clusters were founded")
    status = json.loads(output(bench.binary, "cluster", "status", "--json", "--cluster", "dns+view1:11311", *secret))
    expect({node["addr"] for node in status["nodes"]} == {f"{host.ip}:11311" for host in hosts}, status)
    proxy.await_ok("readyz")
    expect(stored(proxy) == len(KEYS), "writes failed")

    # While the last node is down, the others move. Then only DNS leads it to them, and not at once.
    nodes[3].kill()
    for number in range(3):
        wait_for("three voters", lambda: live_voters() == {f"{host.ip}:11311" for host in hosts[:3]})
        nodes[number].kill()
        hosts[number] = Host.add(bench)
        nodes[number] = start(number, "dns+view1.test:11311")
        nodes[number].announced("(serving under a lease)")
    show()
    late = start(3, f"dnssrv+{SERVICE}")
    late.announced("(lists nothing)")
    show("012")
    late.announced("(serving under a lease)")
    return "four nodes with empty, disjoint and overlapping answers founded one cluster, which then moved"
