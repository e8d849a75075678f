"""`src/pg/` stays easy to audit."""

import graphlib
import re

from harness.cluster import ROOT

SOURCE = ROOT / "src"


def test_unsafe_is_only_in_the_server_wrappers_and_the_table_layer():
    files = [path for path in SOURCE.rglob("*.rs") if re.search(r"\bunsafe\b(?!_|`)", path.read_text())]
    assert {path.relative_to(SOURCE).parts[:2] for path in files} == {("pg", "server"), ("pg", "table")}


def test_the_imports_have_no_circle():
    def module(path):
        folder, name = path.relative_to(SOURCE / "pg").parts[:2]
        return folder, name.removesuffix(".rs")

    files = [path for path in (SOURCE / "pg").glob("*/**/*.rs") if module(path)[1] != "mod"]
    imports = {module(path): set() for path in files}
    for path in files:
        text, own = re.sub(r"//.*", "", path.read_text()), module(path)
        for prefix, names in re.findall(r"(super|server|table)::(\{[^}]*\}|\w+)", text):
            folder = own[0] if prefix == "super" else prefix
            imports[own] |= {(folder, name) for name in re.findall(r"\w+", names)} & imports.keys() - {own}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 30
    assert [name for name, used in imports.items() if name[0] == "server" and "table" in dict(used)] == []
