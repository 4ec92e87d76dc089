"""Builds the released commits from git history, and keeps their binaries in the target directory."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from bench import ROOT, expect

RELEASES = ["d83ce709f2469d2d943b68583dfde01a6c4a0d27"]
"""Every released commit, oldest first."""
BEFORE_IMPORTS = RELEASES[:1]
"""Those that have no imports, no listings of keys and no setting of the lease."""

TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
BUILD_SECONDS = 1800


def released_binary(commit: str) -> Path:
    binary = TARGET / "releases" / commit / "hashmask"
    if not binary.exists():
        # Outside the repository, since cargo would add the repository's .cargo/config.toml to the release's own.
        with tempfile.TemporaryDirectory() as directory:
            built = _build(commit, Path(directory))
            binary.parent.mkdir(parents=True, exist_ok=True)
            # An interrupted copy must not be taken for a cached binary.
            unfinished = shutil.copy(built, binary.with_suffix(".part"))
            os.replace(unfinished, binary)
    return binary


def _build(commit: str, source: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    expect(archive.returncode == 0, f"git has no commit {commit}; in a shallow clone, run `git fetch --unshallow`")
    subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, check=True)
    _copy_dependencies(TARGET / "debug", source / "target/debug")
    # An example brings in the dev-dependencies, so every crate gets the features that `cargo test` compiled it with.
    (source / "examples").mkdir(exist_ok=True)
    (source / "examples/empty.rs").write_text("fn main() {}\n")
    command = ["cargo", "build", "--locked", "--target-dir", "target", "--bin", "hashmask", "--example", "empty"]
    subprocess.run(command, cwd=source, env=os.environ | {"CARGO_INCREMENTAL": "0"}, check=True, timeout=BUILD_SECONDS)
    return source / "target/debug/hashmask"


def _copy_dependencies(origin: Path, copy: Path) -> None:
    """Gives the build a head start. Cargo compiles again whatever is missing or does not fit.

    The two builds cannot share a target directory: cargo would give both trees' artifacts the same names.
    """

    def unwanted(directory: str, names: list[str]) -> list[str]:
        def is_test_program(name: str) -> bool:
            return Path(directory) == origin / "deps" and not name.endswith((".d", ".rlib", ".rmeta", ".so", ".dylib"))

        return [name for name in names if re.match(r"(lib)?hashmask-", name) or is_test_program(name)]

    for part in [".fingerprint", "build", "deps"]:
        if (origin / part).is_dir():
            shutil.copytree(origin / part, copy / part, ignore=unwanted)
