"""Holds a build to every earlier release. Start it through ./run. See docs/internals/suites.md."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import faults
import importing
import interface
import old_copy
import old_listing
import setting_lease
import snapshot
import status
import upgrade
from bench import Bench, run_checks
from builds import BEFORE_IMPORTS, RELEASES, TARGET, released_binary


def released_interface(commit: str, _bench: Bench) -> str:
    kept = snapshot.read()
    found = interface.discover(released_binary(commit), kept)
    snapshot.expect_within(found, kept, f"{snapshot.FILE.name} lacks these entries of the release:")
    return f"all {len(found)} entries are in the snapshot"


def current_interface(bench: Bench) -> str:
    kept = snapshot.read()
    found = interface.discover(bench.binary, kept)
    snapshot.expect_within(kept, found, "this build lacks these entries of the snapshot:")
    return f"has all {len(kept)} entries of the snapshot, and {len(snapshot.missing(found, kept))} for --record to add"


def config_files(commit: str, bench: Bench) -> str:
    count = interface.check_config_files(bench, commit[:7], [released_binary(commit), bench.binary])
    return f"both builds accept its {count} sample files"


def released_status(commit: str, bench: Bench) -> str:
    return status.check(bench, released_binary(commit))


def restored_node(commit: str, bench: Bench) -> str:
    return old_copy.check(bench, released_binary(commit))


def imported_pool(commit: str, bench: Bench) -> str:
    return importing.check(bench, released_binary(commit))


def listed_keys(commit: str, bench: Bench) -> str:
    return old_listing.check(bench, released_binary(commit))


def changed_lease(commit: str, bench: Bench) -> str:
    return setting_lease.check(bench, released_binary(commit))


def rolling_upgrade(commit: str, bench: Bench, *, with_secret: bool) -> str:
    return upgrade.check(bench, released_binary(commit), with_secret=with_secret)


def checks() -> dict[str, Callable[[Bench], str]]:
    found: dict[str, Callable[[Bench], str]] = {"faults": faults.check, "interface": current_interface}
    for commit in RELEASES:
        found[f"interface-{commit[:7]}"] = partial(released_interface, commit)
        found[f"config-{commit[:7]}"] = partial(config_files, commit)
        found[f"status-{commit[:7]}"] = partial(released_status, commit)
        found[f"old-copy-{commit[:7]}"] = partial(restored_node, commit)
        if commit in BEFORE_IMPORTS:
            found[f"import-{commit[:7]}"] = partial(imported_pool, commit)
            found[f"listing-{commit[:7]}"] = partial(listed_keys, commit)
            found[f"lease-{commit[:7]}"] = partial(changed_lease, commit)
        found[f"upgrade-{commit[:7]}"] = partial(rolling_upgrade, commit, with_secret=False)
        found[f"upgrade-{commit[:7]}-secret"] = partial(rolling_upgrade, commit, with_secret=True)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--hashmask", type=Path, default=TARGET / "debug/hashmask", metavar="PATH", help="default: the debug build")
    add("--only", action="append", choices=checks())
    add("--record", action="store_true", help="add what the build offers to the snapshot, and stop")
    add("--build-only", action="store_true", help="build the releases, and stop")
    arguments = parser.parse_args()
    binary = arguments.hashmask.resolve()
    if arguments.record:
        added = snapshot.add(interface.discover(binary, snapshot.read()))
        print(*added, f"added {len(added)} entries to {snapshot.FILE.name}", sep="\n")
        return 0
    for commit in RELEASES:
        released_binary(commit)
    return 0 if arguments.build_only else run_checks(checks(), arguments.only, binary)


if __name__ == "__main__":
    sys.exit(main())
