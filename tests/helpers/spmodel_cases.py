"""Rerun the R calls recorded in spmodel.json."""

import ast
import re
import warnings

import support

import geostanpy as gs
from geostanpy.likelihood import spmodel

GRAPHS = {"W": ("seal", 149), "Wscot": ("scotland_lip", 56)}
CONSTRUCTORS = ("spcov_initial", "dispersion_initial", "randcov_initial")


def _value(node):
    if isinstance(node, ast.Call) and node.func.id in CONSTRUCTORS:
        named = {keyword.arg: _value(keyword.value) for keyword in node.keywords}
        return getattr(spmodel, node.func.id)(*map(_value, node.args), **named)
    if isinstance(node, ast.Name):
        return {"TRUE": True, "FALSE": False}.get(node.id, node.id)
    return ast.unparse(node) if isinstance(node, ast.UnaryOp) else ast.literal_eval(node)


def arguments(call):
    """Translate an R call into a model function, a formula, data and options."""
    model, formula, rest = re.fullmatch(r"(\w+)\((.*?), ((?:family|data) = .*)\)", call).groups()
    keywords = ast.parse(f"f({rest})", mode="eval").body.keywords
    options = {keyword.arg: _value(keyword.value) for keyword in keywords if keyword.arg != "control"}
    data = support.table(options.pop("data"))
    if "stock" in data:
        data["stock"] = data["stock"].astype("category")
    if "W" in options:
        options["C"] = support.edge_graph(*GRAPHS[options.pop("W")])
    return getattr(spmodel, model), formula, data, options


def rerun(case, **changes):
    model, formula, data, options = arguments(case["call"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.ConvergenceWarning)
        return model(formula, data, quiet=True, **(options | changes))
