"""Checks what an operator relies on, with the real programs. Start it through ./run, which installs them."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

import deployments
import imports
import mistakes
import monitoring
import page
import stat_panels
from bench import Bench, run_checks

CHECKS: dict[str, Callable[[Bench], str]] = {
    "alerts": monitoring.alerts,
    "stat-panels": stat_panels.check,
    "prometheus": monitoring.dashboards,
    "page": page.cluster_page,
    "page-stock": page.stock_page,
    "page-guards": page.guards,
    "import": imports.every_step,
    "import-troubles": imports.troubled_servers,
    "clock": mistakes.clock,
    "memcached-as-node": mistakes.memcached_as_node,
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
    return run_checks(CHECKS, arguments.only, arguments.hashmask.resolve(), arguments.screenshots)


if __name__ == "__main__":
    sys.exit(main())
