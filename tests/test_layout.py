"""Each subpackage imports only from those above it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "qiskit_mbo"
ORDER = "problems translators converters sampling algorithms settlement visualization cli".split()  # noqa: SIM905


def imported_subpackages(path):
    home = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), home)
            for name in (f"{module}.{alias.name}".split(".") for alias in node.names):
                if name[0] == "qiskit_mbo" and name[1] in ORDER:
                    yield name[1]


@pytest.mark.parametrize("name", ORDER)
def test_imports_follow_the_order(name):
    allowed = {name} if name == "sampling" else set(ORDER[: ORDER.index(name) + 1])
    used = {
        other for path in (PACKAGE / name).rglob("*.py") for other in imported_subpackages(path)
    }
    assert name in used
    assert used <= allowed
