"""Checks src/ against the rules of layout, after checking that each rule can tell a breach."""

import sys
from pathlib import Path

from modules import Crate
from rules import MAX_FILES_IN_FOLDER, RULES

SOUND = {
    "node/mod.rs": "mod a;\nmod b;\npub use a::A;\n",
    "node/a.rs": "use super::b::{self, B};\npub struct A;\nimpl A {\n}\n",
    "node/b.rs": "use crate::store::Item;\npub struct B;\n#[cfg(test)]\nmod tests {\n    use crate::node::A;\n}\n",
    "store/mod.rs": "// Not for tokio.\npub struct Item;\n",
}
BREACHES = {
    "imports_point_down": {"store/c.rs": "fn f() {\n    crate::node::A::new();\n}\n"},
    "no_circles": {"node/b.rs": "use super::A;\n"},
    "one_type_for_each_name": {"node/c.rs": "enum Item {}\n"},
    "methods_stay_with_their_type": {"node/c.rs": "impl<T: Copy> A<T> {\n}\n"},
    "errors_are_types": {"node/c.rs": "fn f() -> Result<Vec<(u8, u8)>, String> {}\n"},
    "pure_layers_do_no_io": {"store/c.rs": "use tokio::time;\n"},
    "folders_are_small": {f"node/c{index}.rs": "" for index in range(MAX_FILES_IN_FOLDER)},
}


def check_the_rules() -> None:
    for planted in RULES:
        crate = Crate(SOUND | BREACHES[planted.__name__])
        broken = [rule for rule in RULES if any(rule(crate))]
        assert broken == [planted], f"a breach of {planted.__name__} was taken for {broken}"


def main() -> int:
    check_the_rules()
    source = Path(__file__).parents[2] / "src"
    crate = Crate({str(file.relative_to(source)): file.read_text() for file in source.rglob("*.rs")})
    breaches = [breach for rule in RULES for breach in rule(crate)]
    print("\n".join(breaches) or f"{len(crate.code)} modules keep all {len(RULES)} rules")
    return 1 if breaches else 0


if __name__ == "__main__":
    sys.exit(main())
