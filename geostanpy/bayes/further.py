"""The terms that a formula can add to a model: one builder for each, and the checks between them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import refuse_areas
from .._types import Array
from ..formula import grouping
from ..formula.expressions import Expression
from ..formula.latent import is_grouped
from ..formula.syntax import Node, parse
from ..graph.areas import Areas
from ..graph.core import is_symmetric, require_symmetric, row_standardize
from ..graph.spectrum import icar_scale
from ..latent.products import Ar1, Product, Walk
from ..latent.structures import Independent, Intrinsic, Leroux, Structure
from ..latent.terms import Term
from .times import Calendar, read_calendar


@dataclass
class Context:
    """What a term is built from."""

    data: pd.DataFrame
    areas: Areas
    graph: sparse.csr_array | None

    def adjacency(self, node: Node) -> sparse.csr_array:
        """Return the symmetric graph for a term that varies over the map."""
        graph = self.graph
        if graph is None or graph.nnz == 0:
            raise ValueError(f"{node.text} needs a graph with neighbours: pass `C`, or give `data` polygons.")
        binary = sparse.csr_array((graph > 0).astype(float))
        if is_symmetric(binary) and abs(graph - row_standardize(binary)).max() < 1e-10:
            return binary
        require_symmetric(graph, node.text, self.areas.ids)
        return graph


def table_levels(inner: pd.Index, outer: pd.Index) -> pd.MultiIndex:
    """Label the effects of a table of areas by times or outcomes, whose areas vary fastest."""
    return pd.MultiIndex.from_arrays(
        [inner[np.tile(np.arange(len(inner)), len(outer))], outer.repeat(len(inner))]
    )


def groups_of(data: pd.DataFrame, texts: list[str]) -> pd.Index:
    """Return each row's group, from one or more grouping variables."""
    columns = [np.asarray(grouping(f"~ {text}", data, "formula")) for text in texts]
    names = [_label(text) for text in texts]
    return (
        pd.Index(columns[0], name=names[0])
        if len(texts) == 1
        else pd.MultiIndex.from_arrays(columns, names=names)
    )


def slope_of(term: Term, data: pd.DataFrame, fitted: pd.DataFrame) -> Array | None:
    """Return what multiplies a term's effects in new rows; `fitted` is the table that it was built on."""
    if term.slope is None:
        return None
    variable = Expression(parse(f"~ {term.source['slope']}")[1])
    variable(fitted)
    return _numbers(variable, data) - term.source["center"]


def _label(text: str) -> str:
    return text.replace("`", "")


def _numbers(variable: Expression, data: pd.DataFrame) -> Array:
    values = variable(data)
    if isinstance(values, pd.Categorical) or values.ndim > 1:
        raise ValueError(f"A varying slope needs one numeric covariate, which {variable.text!r} is not.")
    problem = f"The covariate {variable.text!r} is missing or infinite"
    refuse_areas(~np.isfinite(values), data.index, problem, "Fill in these values.")
    return values.astype(float)


def _arguments(node: Node, **defaults: Any) -> tuple[Node, dict[str, Any]]:
    """Return the first argument of a call, and the constant values of the rest."""
    given = dict(zip(defaults, node.operands[1:], strict=False)) | node.options
    plain = all(value.kind in ("number", "text") for value in given.values())
    if not 1 <= len(node.operands) <= 1 + len(defaults) or not given.keys() <= defaults.keys() or not plain:
        usage = "".join(f", {name}={value!r}" for name, value in defaults.items())
        raise ValueError(f"Cannot read {node.text!r}. Write it as {node.value}(column{usage}).")
    return node.operands[0], defaults | {name: value.value for name, value in given.items()}


def _calendar(variable: Node, node: Node, context: Context, fewest: int = 2) -> tuple[Calendar, Array]:
    if variable.kind != "name":
        raise ValueError(
            f"{node.text} must name a column of times. Add {variable.text!r} to the data as one."
        )
    calendar = read_calendar(context.data, variable.value)
    steps = calendar.locate(context.data)
    if len(np.unique(steps)) < fewest:
        raise ValueError(f"{node.text} needs at least {fewest} time points. Use a walk of order 1.")
    return calendar, steps


def _grouped(node: Node, context: Context) -> Term:
    left, right, *rest = node.operands[0].operands
    parts = right.operands if right.kind == "chain" and set(right.value) == {":"} else (right,)
    slope = (
        left.operands[1]
        if left.kind == "chain" and left.value == ("+",) and left.operands[0].value == 0
        else None
    )
    if (
        rest
        or not (slope or (left.kind == "number" and left.value == 1))
        or any(p.kind == "chain" for p in parts)
    ):
        raise ValueError(
            f"Cannot fit {node.text!r}. Write (1 | g) for varying intercepts and (0 + x | g) for a varying "
            "slope, which are independent; for nested groups, (1 | a) + (1 | a:b)."
        )
    texts = [part.text for part in parts]
    groups = groups_of(context.data, texts)
    if len(texts) == 1:  # in the order of a categorical column's own levels
        categorical = grouping(f"~ {texts[0]}", context.data, "formula")
        codes, levels = categorical.codes.astype(int), categorical.categories
    else:
        codes, levels = groups.factorize(sort=True)
    if len(levels) < 2:
        raise ValueError(f"{node.text} has only one group. Leave it out.")
    name = "_".join(["iid", ":".join(groups.names), *([_label(slope.text)] if slope else [])])
    term = Term(name, levels.set_names(groups.names), codes, Independent(len(levels)), {f"{name}_scale": -2})
    term.source = {"groups": texts}
    if slope:
        term.slope, term.source = (
            _numbers(Expression(slope), context.data),
            term.source | {"slope": slope.text, "center": 0.0},
        )
    return term


def _in_time(node: Node, context: Context) -> Term:
    calendar, steps = _calendar(_arguments(node)[0], node, context, 3 if node.value == "rw2" else 2)
    name, count = f"{node.value}_{calendar.column}", len(calendar.levels)
    structure = Ar1(f"{name}_rho", count, True) if node.value == "ar1" else Walk(count, int(node.value[-1]))
    return Term(name, calendar.levels, steps, structure, {f"{name}_scale": -2}, source={"calendar": calendar})


def _interaction(node: Node, context: Context) -> Term:
    variable, options = _arguments(node, type=1, order=1)
    kind, order, areas = options["type"], options["order"], context.areas
    if kind not in (1, 2, 3, 4, "ar1") or order not in ((1, 2) if kind in (2, 4) else (1,)):
        raise ValueError(
            f"In {node.text}, `type` must be 1, 2, 3, 4 or 'ar1'; `order` may be 2 for types 2 and 4."
        )
    if areas.column is None:
        raise ValueError(f"{node.text} needs `area`, the column that holds each row's area.")
    calendar, steps = _calendar(variable, node, context, int(order) + 1)
    count, size = len(calendar.levels), len(areas.ids)
    in_time: Structure = Walk(count, int(order)) if kind in (2, 4) else Independent(count)
    in_space: Structure = Independent(size)
    if kind == "ar1":
        in_time, in_space = Ar1("st_rho_time", count, False), Leroux("st_rho_space", context.adjacency(node))
    elif kind > 2:
        in_space = Intrinsic(A := context.adjacency(node), icar_scale(A))
    levels, source = table_levels(areas.ids, calendar.levels), {"calendar": calendar, "areal": True}
    return Term(
        "st", levels, steps * size + areas.codes, Product(in_time, in_space), {"st_scale": -2}, source=source
    )


def _varying_slope(node: Node, context: Context) -> Term:
    variable = _arguments(node)[0]
    name, x = f"svc_{_label(variable.text)}", _numbers(Expression(variable), context.data)
    # Centred, the slope's field neither competes with the spatial intercept nor depends on the origin of x.
    source = {"areal": True, "slope": variable.text, "center": float(x.mean())}
    structure = Leroux(f"{name}_rho", context.adjacency(node))
    return Term(
        name, context.areas.ids, context.areas.codes, structure, {f"{name}_scale": -2}, x - x.mean(), source
    )


#: The functions of a formula that add a term.
BUILDERS: dict[str, Callable[[Node, Context], Term]] = {
    **dict.fromkeys(["rw1", "rw2", "ar1"], _in_time),
    "st": _interaction,
    "svc": _varying_slope,
}


def build_term(node: Node, context: Context) -> Term:
    """Build the term that a piece of a formula stands for."""
    term = (_grouped if is_grouped(node) else BUILDERS[node.value])(node, context)
    term.source["text"] = node.text
    return term


def check_terms(terms: list[Term], X: Array, noisy: bool) -> None:
    """Refuse a term of the formula that duplicates another, the covariates, or the outcome's own noise."""
    for k, term in enumerate(terms):
        text = term.source.get("text")
        for other in terms[:k]:
            if text and (
                _same_role(term, other) or term.name == other.name or term.limits.keys() & other.limits
            ):
                raise ValueError(
                    f"{text} duplicates {other.source.get('text', repr(other.name))}. Leave one out."
                )
        if not text:
            continue
        probe, structure = np.random.default_rng(0).normal(size=term.size), term.structure
        if isinstance(structure, Walk) and structure.order == 2:
            probe = np.arange(term.size, dtype=float)  # it holds a linear trend of its own
        columns = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
        basis = np.linalg.svd(
            columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), full_matrices=False
        )
        rows, span = term.Z @ probe, basis[0][:, basis[1] > 1e-10]
        if np.linalg.norm(rows - span @ (span.T @ rows)) < 1e-8 * np.linalg.norm(rows):
            raise ValueError(f"{text} duplicates a covariate of the formula. Leave one of the two out.")
        if noisy and structure.independent and term.slope is None and np.bincount(term.codes).max() == 1:
            raise ValueError(
                f"{text} has a level for each row, so it duplicates the outcome's noise. Leave it out."
            )


def _same_role(first: Term, second: Term) -> bool:
    alike = all(term.structure.independent for term in (first, second))
    alike |= all(isinstance(term.structure, Walk) for term in (first, second))
    pairs = len(np.unique(first.codes * np.int64(second.size) + second.codes)) if alike else 0
    slopes = [np.ones(len(term.codes)) if term.slope is None else term.slope for term in (first, second)]
    parallel = np.linalg.matrix_rank(np.column_stack([x / np.linalg.norm(x) for x in slopes]), 1e-9) < 2
    return bool(pairs == len(np.unique(first.codes)) == len(np.unique(second.codes)) and parallel)
