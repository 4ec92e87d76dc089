"""The rules that keep the source easy to find one's way in. Each rule yields a sentence for every breach."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from graphlib import CycleError, TopologicalSorter

from modules import Crate, Path

# Imports point down this list only.
LAYERS = [
    "cli",
    "admin",
    "proxy",
    "node",
    "cluster",
    "stock",
    "config",
    "net",
    "metrics",
    "runtime",
    "hot",
    "store",
    "placement",
    "protocol",
]
# These know of no socket and no clock.
PURE = {"hot", "store", "placement", "protocol"}
# Each means "this module's own", and is used with its module's name.
SHARED_NAMES = {"Args", "Settings"}
MAX_FILES_IN_FOLDER = 14

DEFINITION = re.compile(r"^(?:pub(?:\([\w: ]+\))? )?(?:struct|enum|trait|type) (\w+)", re.MULTILINE)
INHERENT_IMPL = re.compile(r"^impl(?:<[^{]*?>)? (\w+)(?:<[^{ ]*(?:, [^{ ]*)*>)?(?: \{|\nwhere)", re.MULTILINE)
STRING_ERROR = re.compile(r"Result<(?:[^<>;]|<(?:[^<>;]|<[^<>;]*>)*>)*,\s*(?:String|&(?:'static )?str),?\s*>")
IO = re.compile(r"\b(?:tokio|turmoil|std::fs|Instant|SystemTime|TcpStream|TcpListener)\b")


def name(path: Path) -> str:
    return "::".join(path)


def imports_point_down(crate: Crate) -> Iterator[str]:
    for module in crate.code:
        for layer in sorted({target[0] for target in crate.imports(module)} & set(LAYERS)):
            if module and module[0] in LAYERS and LAYERS.index(layer) < LAYERS.index(module[0]):
                yield f"{name(module)} imports from {layer}, which is above it"
    for layer in sorted({module[0] for module in crate.code if module} - set(LAYERS)):
        yield f"{layer} has no place in the list of layers"


def no_circles(crate: Crate) -> Iterator[str]:
    """Within each folder, its files, its subfolders and its own mod.rs must import each other one way."""
    graphs: dict[Path, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for module in crate.code:
        for target in crate.imports(module):
            depth = 0
            while depth < min(len(module), len(target)) and module[depth] == target[depth]:
                depth += 1
            if depth > 0 and module != target:
                source, sink = (path[depth] if depth < len(path) else "mod" for path in (module, target))
                graphs[module[:depth]][sink].add(source)
    for folder, graph in sorted(graphs.items()):
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            yield f"{name(folder)} has an import circle: {' -> '.join(error.args[1])}"


def one_type_for_each_name(crate: Crate) -> Iterator[str]:
    homes: dict[str, set[str]] = defaultdict(set)
    for module, code in crate.code.items():
        for defined in DEFINITION.findall(code):
            homes[defined].add(name(module))
    for defined, modules in sorted(homes.items()):
        if len(modules) > 1 and defined not in SHARED_NAMES:
            yield f"{defined} names a type in each of {', '.join(sorted(modules))}"


def methods_stay_with_their_type(crate: Crate) -> Iterator[str]:
    """Methods in other files would make circles that no import shows."""
    for module, code in crate.code.items():
        for foreign in sorted(set(INHERENT_IMPL.findall(code)) - set(DEFINITION.findall(code))):
            yield f"{name(module)} adds methods to {foreign}, which is defined elsewhere"


def errors_are_types(crate: Crate) -> Iterator[str]:
    for module, code in crate.code.items():
        if found := STRING_ERROR.findall(code):
            yield f"{name(module)} has text as an error type ({len(found)}), as in {' '.join(found[0].split())}"


def pure_layers_do_no_io(crate: Crate) -> Iterator[str]:
    for module, code in crate.code.items():
        if module and module[0] in PURE and (found := IO.search(code)):
            yield f"{name(module)} uses {found[0]}, but must know of no socket, file or clock"


def folders_are_small(crate: Crate) -> Iterator[str]:
    for folder in sorted(crate.folders):
        files = [module for module in crate.code if module[:-1] == folder and module not in crate.folders]
        if len(files) > MAX_FILES_IN_FOLDER:
            yield f"{name(folder)} has {len(files)} files side by side, and wants subfolders"


RULES: list[Callable[[Crate], Iterator[str]]] = [
    imports_point_down,
    no_circles,
    one_type_for_each_name,
    methods_stay_with_their_type,
    errors_are_types,
    pure_layers_do_no_io,
    folders_are_small,
]
