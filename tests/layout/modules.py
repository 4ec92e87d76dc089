"""The crate's modules and what each imports, read from source that rustfmt has formatted."""

import re
from collections.abc import Iterator

Path = tuple[str, ...]

# Code that only tests compile is held to no rule.
TEST_ONLY = re.compile(r"^(main|fuzz|simulation)\b|(^|[/_])tests\b|/properties\.rs$")
COMMENT_OR_LITERAL = re.compile(r"""//[^\n]*|r#".*?"\#|'(?:\\.|[^'\\])'|"(?:\\.|[^"\\])*\"""", re.DOTALL)
TEST_MODULE = re.compile(r"^#\[cfg\((?:all\()?test\b[^\n]*\n(?:pub )?mod \w+ \{\n.*?^\}", re.MULTILINE | re.DOTALL)
USE = re.compile(r"^ *(pub(?:\([\w: ]+\))? )?use ([^;]+);", re.MULTILINE)
INLINE_PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


def flatten(tree: str, prefix: Path = ()) -> Iterator[Path]:
    """Each path of a `use` tree, such as `a::{self, b::{C, D}}`."""
    head, brace, body = tree.partition("{")
    parts = (part.strip() for part in head.split(" as ")[0].split("::"))
    path = prefix + tuple(part for part in parts if part not in ("", "self", "*"))
    if not brace:
        yield path
        return
    branch, depth = "", 0
    for character in body.rstrip().removesuffix("}") + ",":
        depth += (character == "{") - (character == "}")
        if character != "," or depth > 0:
            branch += character
        elif branch.strip():
            yield from flatten(branch, path)
            branch = ""


class Crate:
    def __init__(self, files: dict[str, str]) -> None:
        """`files` has the text of each file, by its path under src/."""
        self.code: dict[Path, str] = {}
        self.folders: set[Path] = set()
        for file, text in sorted(files.items()):
            if TEST_ONLY.search(file) or file == "lib.rs":
                continue
            module = tuple(file.removesuffix(".rs").removesuffix("/mod").split("/"))
            self.code[module] = TEST_MODULE.sub("", COMMENT_OR_LITERAL.sub("", text))
            if file.endswith("/mod.rs"):
                self.folders.add(module)

    def imports(self, module: Path) -> set[Path]:
        """The modules that define what `module` uses. To pass a name on with `pub use` is not to use it."""
        code = self.code[module]
        body = USE.sub("", code)
        words = set(re.findall(r"\w+", re.sub(r"\bmod \w+;", "", body)))
        paths = [
            path for public, tree in USE.findall(code) for path in flatten(tree) if not public or path[-1] in words
        ]
        paths += [tuple(path.split("::")) for path in INLINE_PATH.findall(body)]
        homes = (self._home(self._absolute(module, path)) for path in paths)
        return {home for home in homes if home}

    def _absolute(self, module: Path, path: Path) -> Path:
        """Empty for a path that leads out of the crate."""
        if path[0] == "crate":
            return path[1:]
        if path[0] != "super":
            return module + path if (*module, path[0]) in self.code else ()
        while path and path[0] == "super":
            module, path = module[:-1], path[1:]
        return module + path

    def _home(self, path: Path) -> Path:
        """The module that defines an item, past any that only pass it on."""
        module = path
        while module and module not in self.code:
            module = module[:-1]
        if module and module != path:
            for _, tree in USE.findall(self.code[module]):
                for source in flatten(tree):
                    if source[-1] == path[len(module)]:
                        return self._home(self._absolute(module, source))
        return module
