"""Imports point one way, down the layers, and no module reaches for another's private names."""

import ast
import importlib.util

import pytest
import support

PACKAGE = support.ROOT / "geostanpy"
LAYERS = [
    ["cli", "batch", "__main__"],
    ["io", "plots", "report", "datasets"],
    ["bayes"],
    ["likelihood", "_autologistic"],
    ["glm"],
    ["latent"],
    ["esda", "rates"],
    ["formula", "families", "graph"],
    ["native"],
    ["_errors", "_files", "_fit", "_runtime", "_saveable", "_seam", "_types", "__version__"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
FILES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def imports(node, package, scope=()):
    """Yield each name imported from the package, as a list of its parts, with the definitions around it."""
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        names = [f"{module}.{alias.name}" for alias in node.names]
    else:
        names = []
    yield from ((name.split(".")[1:], scope) for name in names if name.split(".")[0] == "geostanpy")
    inner = (*scope, node.name) if isinstance(node, ast.ClassDef | ast.FunctionDef) else scope
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, inner)


def faults(module, source):
    """List the forbidden imports of a module, whose name is given within the package."""
    found, own = [], DEPTH[module.split(".")[0]]
    for parts, scope in imports(ast.parse(source), f"geostanpy.{module}".rpartition(".")[0]):
        layer = parts[0] if parts else "cli"  # the package as a whole holds every layer
        method = scope[1] if len(scope) == 2 and scope[0].endswith("Fit") else ""
        excused = (layer, method) == ("io", "save") or (layer == "plots" and method.startswith("plot"))
        private = len(parts) > 1 and parts[-1].startswith("_")
        if private or (DEPTH.get(layer, 0) < own and not excused):
            found.append(".".join(["geostanpy", *parts]))
    return found


def test_every_module_is_in_a_layer():
    present = {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in FILES}
    assert present <= DEPTH.keys()


def test_imports_point_down_the_layers():
    modules = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in FILES}
    found = {name: faults(name, path.read_text(encoding="utf-8")) for name, path in modules.items()}
    assert {name: wrong for name, wrong in found.items() if wrong} == {}


@pytest.mark.parametrize(
    ("source", "allowed"),
    [
        ("from ..graph.core import as_graph", True),
        ("from . import glm", True),
        ("class AFit:\n def save(self):\n  from ..io.archive import save", True),
        ("class AFit:\n def plot_map(self):\n  from ..plots import maps", True),
        ("from ..bayes import prep", False),
        ("from .. import stan_car", False),
        ("import geostanpy", False),
        ("import geostanpy.io.archive", False),
        ("from .glm import _Problem", False),
        ("def save():\n from ..io.archive import save", False),
        ("class AFit:\n def summary(self):\n  from ..plots import maps", False),
        ("class AFit:\n def plot(self):\n  from ..bayes import prep", False),
    ],
)
def test_the_check_tells_allowed_imports_from_others(source, allowed):
    assert (faults("likelihood.example", source) == []) == allowed
