"""The structure that docs/code.md describes is the one that the code has."""

import ast
import re
from collections import Counter
from pathlib import Path

import fem_robust as fr

PACKAGE = Path(fr.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
MAP = (PACKAGE.parent / "docs" / "code.md").read_text("utf-8")
FOLDERS = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


def imports(path):
    """The dotted names that a file imports anywhere, unless it is only for annotations."""
    pending = [ast.parse(path.read_text(encoding="utf-8"))]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            pending.extend(ast.iter_child_nodes(node))


def place(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def test_the_diagram_has_exactly_the_arrows_of_the_code():
    drawn = {
        (tail, head) for tail, heads in re.findall(r"^(\w+) +-> (.*)$", MAP, re.M) for head in heads.split()
    }
    found = {
        (place(path)[0], name.split(".")[1])
        for path in MODULES
        for name in imports(path)
        if name.startswith("fem_robust.")
    }
    assert {(tail, head) for tail, head in found if tail != head and {tail, head} <= FOLDERS} == drawn


def test_the_folders_of_fem_import_downwards():
    order = ["solvers", "linear", "controls", "spaces", "assembly", "modeling", "partition", "internals"]
    for path in (path for path in MODULES if place(path)[0] == "fem" and place(path)[1] in order):
        used = {name.split(".")[2] for name in imports(path) if name.startswith("fem_robust.fem.")}
        assert used <= set(order[order.index(place(path)[1]) :]), path


def test_only_fem_knows_fenics_and_beside_it_only_parallel_knows_mpi():
    for path in MODULES:
        libraries = {name.split(".")[0] for name in imports(path)}
        assert place(path)[0] == "fem" or not libraries & {"dolfinx", "ufl", "basix", "ffcx", "petsc4py"}, (
            path
        )
        assert place(path)[0] in ("fem", "parallel") or "mpi4py" not in libraries, path


def test_no_two_modules_share_a_name():
    names = Counter(path.stem for path in MODULES if path.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []


def test_the_examples_use_public_names_only():
    for path in (PACKAGE.parent / "forms").glob("*.py"):
        assert not [module for module in imports(path) if module.count(".") > 1 and "fem_robust" in module]
        nodes = [
            node
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.Attribute)
        ]
        assert {node.attr for node in nodes if getattr(node.value, "id", "") == "fr"} <= set(fr.__all__)
