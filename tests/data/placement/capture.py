"""Writes peers.json: where real clients and proxies put keys among real memcached servers.

Run with Debian's python3, given memcached, nutcracker, python3-pylibmc, php-memcached, libspymemcached-java and a JDK.
"""

import json
import socket
import string
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pylibmc

HERE = Path(__file__).parent
SPY = "/usr/share/java/spymemcached.jar"
SHAPES = ["k{n}", "user:{n}:profile:settings", "clé-{n}-é", "{n}日本語", "a{{t{n}}}b}}", "{{}}{n}", "}}{n}{{ü", "😀{n}"]
KEYS = [SHAPES[n % 8].format(n="x" * (n % 13) + str(n)) for n in range(320)]
Server = tuple[str, int, int, str]  # host, port, weight, name
SAME: list[Server] = [(f"127.0.77.{n}", 11211, 1, "") for n in range(1, 26)]
MIXED: list[Server] = [
    ("127.0.77.10", 11211, 1, ""),
    ("127.0.77.2", 21212, 1, ""),
    ("127.0.77.9", 11211, 1, ""),
    ("127.0.77.1", 21211, 1, ""),
    ("127.0.77.3", 11211, 1, ""),
]
DEAD: Server = ("127.0.77.1", 21299, 3, "")  # bound here, never listening
POOLS: dict[str, list[Server]] = {
    "2": SAME[:2],
    "10": SAME[:10],
    "25": SAME,
    "mixed": MIXED,
    "weighted": [(h, p, w, "") for (h, p, _, _), w in zip(MIXED, [3, 1, 7, 2, 10], strict=False)],
    "named": [(h, p, len(n), n) for (h, p, _, _), n in zip(MIXED, ["mc10", "mc9", "b", "alpha", "a"], strict=False)],
    "ejecting": [*SAME[:2], DEAD, *SAME[2:5]],
    # Fixed paths, since a path is part of the server's name on the ring.
    "socket": [(f"/tmp/hashmask-capture-{n}.sock", 0, 1, "") for n in (2, 1, 3)],
}
TWEMPROXY = [
    "one_at_a_time",
    "md5",
    "crc16",
    "crc32",
    "crc32a",
    "fnv1_64",
    "fnv1a_64",
    "fnv1_32",
    "fnv1a_32",
    "hsieh",
    "murmur",
    "jenkins",
]
PYLIBMC = {"one_at_a_time": "default", "crc32": "crc"} | {
    name: name for name in ["md5", "fnv1_64", "fnv1a_64", "fnv1_32", "fnv1a_32", "murmur"]
}
# Given a weight above 1, libmemcached turns its consistent ring into the weighted one, and keeps its key hash.
TURNED_WEIGHTED = {"distribution": "libmemcached-weighted", "hash": "one_at_a_time"}
Case = tuple[dict[str, str], Callable[[], object]]


def address(server: Server) -> str:
    return f"{server[0]}:{server[1]}" if server[1] else server[0]


def connect(addr: str) -> socket.socket:
    deadline = time.monotonic() + 10
    while True:
        host, _, port = addr.partition(":")
        sock = socket.socket(socket.AF_INET if port else socket.AF_UNIX)
        try:
            sock.connect((host, int(port)) if port else host)
            sock.settimeout(10)
            return sock
        except OSError:
            sock.close()
            if time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def ask(addr: str, request: str, done: Callable[[bytes], bool]) -> bytes:
    with connect(addr) as sock:
        sock.sendall(request.encode())
        reply = b""
        while not done(reply):
            if not (more := sock.recv(65536)):
                raise EOFError(addr)
            reply += more
        return reply


def start(stack: ExitStack, *command: str) -> int:
    process = stack.enter_context(subprocess.Popen(command))
    stack.callback(process.kill)
    return process.pid


def landed(pool: list[Server]) -> str:
    """One letter a key, `a` for the first server. Empties the servers."""
    found: dict[str, str] = {}
    for letter, server in zip(string.ascii_lowercase, pool, strict=False):
        if server == DEAD:
            continue
        request = f"get {' '.join(KEYS)}\r\nflush_all\r\n"
        for line in ask(address(server), request, lambda r: r.endswith(b"OK\r\n")).split(b"\r\n"):
            if line.startswith(b"VALUE "):
                key = line.split(b" ")[1].decode()
                assert key not in found, key
                found[key] = letter
    return "".join(found[key] for key in KEYS)


def through_twemproxy(listen: str, pool: list[Server]) -> None:
    if DEAD in pool:
        # Reads fail on the dead server and get it ejected, and leave nothing behind.
        for key in KEYS[:100]:
            ask(listen, f"get {key}\r\n", lambda r: r.endswith(b"\n"))
    sets = "".join(f"set {key} 0 0 1\r\nx\r\n" for key in KEYS)
    ask(listen, sets, lambda r: r.count(b"\n") == len(KEYS))


def twemproxy(stack: ExitStack, folder: str) -> Iterator[Case]:
    settings = [(h, p, "") for h in TWEMPROXY for p in ("25", "weighted")]
    settings += [("fnv1a_64", p, "") for p in ("2", "10", "named", "socket", "ejecting")]
    settings += [("murmur", "10", "{}"), ("md5", "10", "::")]
    config = ""
    cases: list[Case] = []
    for distribution in ("ketama", "modula"):
        for hash_name, pool, tag in settings:
            listen = f"{folder}/{len(cases)}.sock"
            config += f"p{len(cases)}:\n  listen: {listen}\n  hash: {hash_name}\n  distribution: {distribution}\n"
            if pool == "ejecting":
                config += "  auto_eject_hosts: true\n  server_failure_limit: 1\n  server_retry_timeout: 600000\n"
            config += (f'  hash_tag: "{tag}"\n' if tag else "") + "  servers:\n"
            config += "".join(f"   - {address(s)}:{s[2]} {s[3]}\n" for s in POOLS[pool])
            case = {"peer": "nutcracker", "distribution": distribution, "hash": hash_name, "pool": pool, "tag": tag}
            case |= {"down": "c"} if pool == "ejecting" else {}
            cases.append((case, partial(through_twemproxy, listen, POOLS[pool])))
    Path(folder, "pools.yml").write_text(config)
    start(stack, "nutcracker", "-c", f"{folder}/pools.yml", "-o", f"{folder}/log", "-a", "127.0.77.1", "-s", "21222")
    yield from cases


def through_pylibmc(pool: str, behaviors: dict[str, object]) -> None:
    client = pylibmc.Client([f"{address(s)}:{s[2]}" if s[1] else s[0] for s in POOLS[pool]], behaviors=behaviors)
    for key in KEYS:
        assert client.set(key, b"x")


def through_php(pool: str, option: str, value: str) -> None:
    program = f"""
        [$servers, $keys] = json_decode(stream_get_contents(STDIN));
        $client = new Memcached();
        $client->setOption(Memcached::OPT_BINARY_PROTOCOL, true); // In text it takes only ASCII keys.
        $client->setOption(Memcached::{option}, {value}) && $client->addServers($servers) or exit(1);
        foreach ($keys as $key) $client->set($key, "x") or exit(1);
    """
    given = json.dumps([[server[:3] for server in POOLS[pool]], KEYS])
    subprocess.run(["php", "-r", program], input=given.encode(), check=True)


def clients(folder: str) -> Iterator[Case]:
    for pool in ("2", "10", "25", "mixed", "weighted", "socket"):
        case = {"peer": "pylibmc ketama_weighted", "distribution": "libmemcached-weighted", "pool": pool}
        yield case, partial(through_pylibmc, pool, {"ketama_weighted": True})
        case = {"peer": "pylibmc ketama", "distribution": "libmemcached-consistent", "pool": pool}
        case |= TURNED_WEIGHTED if pool == "weighted" else {}
        yield case, partial(through_pylibmc, pool, {"ketama": True})
        yield {"peer": "pylibmc", "distribution": "modulo", "pool": pool}, partial(through_pylibmc, pool, {})
    for ours, theirs in PYLIBMC.items():
        case = {"peer": "pylibmc consistent", "distribution": "libmemcached-consistent", "hash": ours, "pool": "mixed"}
        yield case, partial(through_pylibmc, "mixed", {"distribution": "consistent", "hash": theirs})
    for pool, option, value, settings in [
        ("25", "OPT_LIBKETAMA_COMPATIBLE", "true", {"distribution": "libmemcached-weighted"}),
        ("weighted", "OPT_LIBKETAMA_COMPATIBLE", "true", {"distribution": "libmemcached-weighted"}),
        ("25", "OPT_DISTRIBUTION", "Memcached::DISTRIBUTION_CONSISTENT", {"distribution": "libmemcached-consistent"}),
        ("weighted", "OPT_DISTRIBUTION", "Memcached::DISTRIBUTION_CONSISTENT", TURNED_WEIGHTED),
        ("25", "OPT_HASH", "9", {"distribution": "modulo", "hash": "jenkins"}),  # PHP has no name for this hash
    ]:
        yield {"peer": f"php-memcached {option}", "pool": pool} | settings, partial(through_php, pool, option, value)
    subprocess.run(["javac", "-cp", SPY, "-d", folder, str(HERE / "Write.java")], check=True)
    spy = [{"distribution": "spymemcached", "pool": pool} for pool in ("2", "25", "mixed")]
    for case in [*spy, {"distribution": "modulo", "hash": "java", "pool": "mixed"}]:
        servers = " ".join(map(address, POOLS[case["pool"]]))
        command = ["java", "-cp", f"{SPY}:{folder}", "Write", case["distribution"], servers]
        write = partial(subprocess.run, command, input="\n".join(KEYS).encode(), check=True, capture_output=True)
        yield {"peer": "spymemcached"} | case, write


def main() -> None:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(socket.socket()).bind(DEAD[:2])
        for host, port in {server[:2] for pool in POOLS.values() for server in pool if server != DEAD}:
            where = ["-l", host, "-p", str(port)] if port else ["-s", host]
            pid = start(stack, "memcached", "-u", "nobody", "-t", "1", "-m", "8", *where)
            if not port:
                stack.callback(Path(host).unlink, missing_ok=True)
            stats = ask(address((host, port, 1, "")), "stats\r\n", lambda r: r.endswith(b"END\r\n"))
            assert f"STAT pid {pid}\r".encode() in stats, f"{host} is someone else's server"
        cases = []
        for case, write in [*twemproxy(stack, folder), *clients(folder)]:
            write()
            cases.append(json.dumps(case | {"landed": landed(POOLS[case["pool"]])}))
    how = (
        "By capture.py: keys stored through nutcracker 0.5.0, spymemcached 2.12.3, and pylibmc 1.6.3 and "
        "php-memcached over libmemcached 1.1.4, on x86-64, then looked for on each memcached. "
        "`landed` has a letter for each key; `a` is the pool's first server."
    )
    pools = {name: [[address(s), s[2], s[3]] for s in pool] for name, pool in POOLS.items()}
    head = f'"how": "{how}",\n"keys": {json.dumps(KEYS, ensure_ascii=False)},\n"pools": {json.dumps(pools)}'
    (HERE / "peers.json").write_text("{" + head + ',\n"cases": [\n' + ",\n".join(cases) + "\n]}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
