import ast
from pathlib import Path

import fem_robust as fr

PACKAGE = Path(fr.__file__).parent
MAY_IMPORT = {
    "meshing": set(),
    "fields": set(),
    "estimation": set(),
    "optimization": {"estimation"},
    "output": {"optimization", "estimation", "meshing"},
    "fem": {"fields", "meshing", "estimation"},
}


def imports(path):
    """The modules that a file imports when it is loaded."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            )


def test_imports_go_one_way_and_only_fem_knows_fenics():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for top, second, *_ in (f"{module}.".split(".") for module in imports(path)):
            assert layer == "fem" or top not in ("dolfinx", "ufl", "basix", "ffcx", "petsc4py"), path
            if top == "fem_robust" and layer in MAY_IMPORT and second in MAY_IMPORT:
                assert second in MAY_IMPORT[layer] | {layer}, path


def test_the_examples_use_public_names_only():
    for path in (PACKAGE.parent / "forms").glob("*.py"):
        assert not [module for module in imports(path) if module.startswith("fem_robust.")]
        nodes = [
            node
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.Attribute)
        ]
        assert {node.attr for node in nodes if getattr(node.value, "id", "") == "fr"} <= set(fr.__all__)
