#!/usr/bin/env python3
"""Compares a proxy to either kind of pool, and a node, with memcached. See docs/internals/suites.md."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import auto_discovery
import backends
import cases
import certificates
import clients
import detection
import differences
import figures
import guards
import key_listing
import packets
import placement
import recording
import sequences
import server_logins
import servers
import terminal
from import_checks import contents, listing, lost_servers, protocols, refusals, sources, whole_path
from servers import CheckError, Server, program

Check = Callable[[Server, Server, range], str]
"""Takes the reference, the subject and the seeds. Returns what it covered, or raises CheckError."""

CHECKS: dict[str, Check] = {
    "sequences": sequences.check,
    "cases": cases.check,
    "differences": differences.check,
    "packets": packets.check,
    "stats": figures.check,
    "memccapable": clients.memccapable,
    "pymemcache": clients.pymemcache,
    "pylibmc": clients.pylibmc,
    "django": clients.django,
    "php": clients.php,
    "php-sessions": clients.php_sessions,
    "dalli": clients.dalli,
    "spymemcached": clients.spymemcached,
    "gomemcache": clients.gomemcache,
    "memjs": clients.memjs,
}

STANDALONE_CHECKS: dict[str, Callable[[str, str], str]] = {
    "tls": guards.tls,
    "sasl": guards.sasl,
    "login": guards.login,
    "certificates": certificates.check,
    "terminal": terminal.check,
    "placement": placement.check,
    "detect": detection.check,
    "server-logins": server_logins.check,
    "listing": key_listing.formats_and_tools,
    "listing-obstacles": key_listing.obstacles,
    "auto-discovery": auto_discovery.check,
    "full-server": backends.full_server,
    "twemproxy-behind": backends.twemproxy,
    "import-path": whole_path.check,
    "import-kept": contents.kept,
    "import-pending": contents.pending,
    "import-removed": contents.removed,
    "import-protocols": protocols.check,
    "import-sources": sources.check,
    "import-refusals": refusals.check,
    "import-listing": listing.check,
    "import-lost-servers": lost_servers.check,
}
"""These take the two programs, and start servers of their own."""

NAMES = [*CHECKS, *STANDALONE_CHECKS]


def seed_range(text: str) -> range:
    first, _, end = text.rpartition(":")
    if not (seeds := range(int(first or 0), int(end))):
        raise argparse.ArgumentTypeError(f"{text} names no seeds")
    return seeds


def parse_arguments() -> argparse.Namespace:
    debug_build = Path(__file__).resolve().parents[2] / "target/debug/hashmask"
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", action="append", choices=NAMES, metavar="NAME", help=f"run this check: {', '.join(NAMES)}")
    add("--seeds", type=seed_range, default="200", metavar="[FIRST:]END", help="random sequences (default: 200)")
    add("--memcached", default="memcached", metavar="PATH", help="the reference: release 1.6.18 or 1.6.45")
    add("--hashmask", default=str(debug_build), metavar="PATH", help="the subject (default: the debug build)")
    add("--subject-memcached", metavar="PATH", help="test the suite itself, with this memcached as the subject")
    add("--record", type=Path, metavar="FILE", help="write the reference's replies as test cases, and stop")
    add("--record-placement", type=Path, metavar="FILE", help="write where real peers put keys, and stop")
    return parser.parse_args()


def report(title: str, check: Callable[[], str]) -> bool:
    started = time.monotonic()
    try:
        print(f"ok   {title}: {check()} ({time.monotonic() - started:.1f} s)", flush=True)
    except (CheckError, OSError, subprocess.TimeoutExpired) as error:
        print(f"FAIL {title}: {error}", flush=True)
        return False
    return True


def run_checks(names: list[str], reference: Server, subjects: list[Server], seeds: range) -> bool:
    passed = True
    for name in names:
        for subject in subjects:
            if name == "differences" and subject.fronts_memcached:
                # Most of them are in how a node treats its items.
                continue
            passed &= report(f"{name}, {subject.name}", partial(CHECKS[name], reference, subject, seeds))
    return passed


def main() -> bool:
    arguments = parse_arguments()
    if arguments.record_placement:
        print(f"recorded {placement.record(program(arguments.memcached), arguments.record_placement)} cases")
        return True
    with ExitStack() as stack:
        reference = stack.enter_context(servers.memcached(program(arguments.memcached), "reference"))
        print(f"reference: memcached {reference.version()}", flush=True)
        if arguments.record:
            print(f"recorded {recording.record(reference, arguments.record)} cases")
            return True
        if arguments.subject_memcached:
            starting = [servers.memcached(program(arguments.subject_memcached), "memcached")]
        else:
            starting = [servers.hashmask(program(arguments.hashmask), role) for role in ("proxy", "node")]
            starting.append(servers.stock_proxy(program(arguments.hashmask), program(arguments.memcached)))
        subjects = [stack.enter_context(server) for server in starting]
        names = arguments.only or (list(CHECKS) if arguments.subject_memcached else NAMES)
        passed = run_checks([name for name in names if name in CHECKS], reference, subjects, arguments.seeds)
    for name in filter(STANDALONE_CHECKS.__contains__, names):
        passed &= report(
            name, partial(STANDALONE_CHECKS[name], program(arguments.hashmask), program(arguments.memcached))
        )
    return passed


if __name__ == "__main__":
    try:
        sys.exit(0 if main() else 1)
    except CheckError as failure:
        sys.exit(f"error: {failure}")
