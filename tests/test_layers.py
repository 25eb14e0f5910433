"""Imports point down the layers with no circle, and no layer reaches for another's private names."""

import ast
import graphlib
import importlib.util

import pytest
import support

PACKAGE = support.ROOT / "geostanpy"
LAYERS = [
    ["cli", "batch", "__main__"],
    ["io", "plots", "report", "datasets"],
    ["comparison"],
    ["bayes", "likelihood", "_autologistic"],
    ["glm", "surfaces"],
    ["terms"],
    ["latent"],
    ["esda", "rates"],
    ["formula", "families", "graph"],
    ["native"],
    ["_errors", "_files", "_fit", "_runtime", "_saveable", "_seam", "_types", "__version__"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
MODELS = DEPTH["bayes"]
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def imports(module, tree):
    """Yield the parts of each name that a module imports from the package, also inside functions."""
    package = f"geostanpy.{module}".rpartition(".")[0]
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{source}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1:] for name in names if name.split(".")[0] == "geostanpy")


def faults(module, tree):
    """List the forbidden imports of a module, whose name is given within the package."""
    found, own = [], module.split(".")[0]
    for parts in imports(module, tree):
        layer = parts[0] if parts else "cli"  # the package as a whole holds every layer
        sideways = layer != own and DEPTH.get(layer) == DEPTH[own] == MODELS
        if (len(parts) > 1 and parts[-1].startswith("_")) or DEPTH.get(layer, 0) < DEPTH[own] or sideways:
            found.append(".".join(["geostanpy", *parts]))
    return found


def test_every_module_is_in_a_layer():
    assert {name.split(".")[0] for name in TREES} == DEPTH.keys() - {"__version__"}


def test_imports_point_down_the_layers():
    found = {name: faults(name, tree) for name, tree in TREES.items()}
    assert {name: wrong for name, wrong in found.items() if wrong} == {}


def test_no_import_runs_in_a_circle():
    def owner(parts):
        candidates = [
            ".".join(parts[:k]) + end for k in (len(parts), len(parts) - 1) for end in ("", ".__init__")
        ]
        return next((name for name in candidates if name in TREES), None)

    needs = {
        name: {owner(parts) for parts in imports(name, tree)} - {None, name} for name, tree in TREES.items()
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) == set(TREES)


def test_no_class_name_is_used_for_two_things():
    still_shared = {"Job", "Outcome", "Table", "_Parser"}  # this may only shrink
    modules = {}
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef) and node.name not in still_shared:
                modules.setdefault(node.name, []).append(module)
    assert {name: owners for name, owners in modules.items() if len(owners) > 1} == {}


def test_no_layer_reads_the_private_attributes_of_another():
    def private(name):
        return name.startswith("_") and not name.startswith("__")

    defined, read = {}, {}
    for module, tree in TREES.items():
        layer = module.split(".")[0]
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                names = [
                    getattr(getattr(item, "target", item), "id", getattr(item, "name", ""))
                    for item in node.body
                ]
                defined.setdefault(layer, set()).update(names)
            elif isinstance(node, ast.Attribute) and private(node.attr):
                if getattr(node.value, "id", "") == "self":
                    defined.setdefault(layer, set()).add(node.attr)
                else:
                    read.setdefault(layer, set()).add(node.attr)
    ours = set().union(*defined.values())
    found = {layer: names & ours - defined.get(layer, set()) for layer, names in read.items()}
    assert {layer: names for layer, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "allowed"),
    [
        ("from ..graph.core import as_graph", True),
        ("from . import filtering", True),
        ("from ..bayes import prep", False),
        ("from .. import stan_car", False),
        ("import geostanpy", False),
        ("import geostanpy.io.archive", False),
        ("from .filtering import _Problem", False),
        ("class AFit:\n def save(self):\n  from ..io.archive import save", False),
    ],
)
def test_the_check_tells_allowed_imports_from_others(source, allowed):
    assert (faults("likelihood.example", ast.parse(source)) == []) == allowed
