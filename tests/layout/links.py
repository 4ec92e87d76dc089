"""Checks that the docs' links lead somewhere, and that the source files and pages that they name exist."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FENCED = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)")
NAMED_PATH = re.compile(r"(?<![\w/.-])((?:src|tests|benches|docs|\.ci)/[\w/.-]*\w)")


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page: Path) -> Iterator[str]:
    text = page.read_text()
    for file, anchor in LINK.findall(FENCED.sub("", text)):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"links to {file}#{anchor}"
    for named in NAMED_PATH.findall(LINK.sub("", text)):
        if not (ROOT / named).exists():
            yield f"names {named}"


def main() -> int:
    listed = subprocess.run(["git", "ls-files", "*.md"], cwd=ROOT, check=True, capture_output=True, text=True)
    pages = listed.stdout.split()
    broken = [f"{page} {fault}, which does not exist" for page in pages for fault in broken_links(ROOT / page)]
    index = (ROOT / "docs/README.md").read_text()
    others = [page.removeprefix("docs/") for page in pages if page.startswith("docs/") and page != "docs/README.md"]
    broken += [f"docs/README.md does not list {page}" for page in others if f"({page})" not in index]
    print("\n".join(broken) or f"every link of {len(pages)} pages leads somewhere")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
