"""Checks what an operator relies on, with the real programs. Start it through ./run, which installs them."""

import argparse
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path

import deployments
import monitoring
import page
from bench import Bench

CHECKS: dict[str, Callable[[Bench], str]] = {
    "alerts": monitoring.alerts,
    "prometheus": monitoring.dashboards,
    "page": page.cluster_page,
    "page-stock": page.stock_page,
    "page-guards": page.guards,
    "docker": deployments.docker,
    "compose": deployments.compose,
    "kubernetes": deployments.kubernetes,
    "systemd": deployments.systemd,
    "manual": deployments.manual,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hashmask", type=Path, required=True, metavar="PATH")
    parser.add_argument("--only", action="append", choices=CHECKS)
    parser.add_argument("--screenshots", type=Path, metavar="DIR", help="save the status page here, light and dark")
    arguments = parser.parse_args()
    failures = 0
    for name in arguments.only or CHECKS:
        began = time.monotonic()
        try:
            with Bench(arguments.hashmask.resolve(), arguments.screenshots) as bench:
                verdict = f"ok: {CHECKS[name](bench)}"
        except Exception:
            verdict = f"FAILED\n{traceback.format_exc()}"
            failures += 1
        print(f"{name} ({time.monotonic() - began:.0f} s) {verdict}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
