"""From the pieces of a formula to terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array
from ..formula.latent import is_grouped
from ..formula.rows import ModelRows
from ..formula.syntax import Node
from ..graph.core import is_symmetric, require_symmetric, row_standardize
from ..latent.terms import Term

_TRUTH = {"True": True, "TRUE": True, "T": True, "False": False, "FALSE": False, "F": False}


@dataclass
class Context:
    """What a term is built from: the fitted rows, any graph of their areas, and all the formula's terms.

    A term takes any centre or scale from the rows that are `informative`, so that blank ones change nothing.
    """

    table: ModelRows
    graph: sparse.csr_array | None
    nodes: list[Node]
    informative: Array
    X: Array

    def spans(self, columns: Array) -> Array:
        """Tell which of some columns the model's covariates `X` reproduce."""
        X = self.X / np.maximum(np.linalg.norm(self.X, axis=0), 1e-300)
        return np.abs(columns - X @ np.linalg.lstsq(X, columns)[0]).max(axis=0) < 1e-6

    def adjacency(self, node: Node) -> sparse.csr_array:
        """Return the symmetric graph for a term that varies over the map."""
        graph = self.graph
        if graph is None or graph.nnz == 0:
            raise ValueError(f"{node.text} needs a graph with neighbours: pass `C`, or give `data` polygons.")
        binary = sparse.csr_array((graph > 0).astype(float))
        if is_symmetric(binary) and abs(graph - row_standardize(binary)).max() < 1e-10:
            return binary
        require_symmetric(graph, node.text, self.table.areas.ids)
        return graph


def _no_covariates(node: Node, nodes: list[Node]) -> list[str]:
    return []


@dataclass(frozen=True)
class Builder:
    """How a function of a formula becomes terms.

    Attributes
    ----------
    build : callable
        From the piece of the formula and a `Context` to a term, or a list of them. Their Z is filled in.
    needs_graph : bool
        Whether polygons should be turned into a graph for it, if the user gives none.
    structured : bool
        Whether it is a term in time or space. A Gaussian CAR or SAR model then has a field plus noise.
    covariates : callable
        From the piece, and all the formula's terms, to the covariates that it adds to the regression.
    """

    build: Callable[[Node, Context], Any]
    needs_graph: bool = False
    structured: bool = False
    covariates: Callable[[Node, list[Node]], list[str]] = _no_covariates


#: By their names in formulas. "|" stands for ``(... | g)``.
BUILDERS: dict[str, Builder] = {}

F = TypeVar("F", bound=Callable[[Node, Context], Any])


def formula_term(*names: str, **options: Any) -> Callable[[F], F]:
    """Enter a function as the `Builder` of these names in formulas."""

    def register(build: F) -> F:
        BUILDERS.update(dict.fromkeys(names, Builder(build, **options)))
        return build

    return register


def builder_of(node: Node) -> Builder:
    """Return the builder of a piece of a formula."""
    return BUILDERS["|" if is_grouped(node) else node.value]


def build_terms(context: Context) -> list[Term]:
    """Build the terms of a formula, on the fitted rows."""
    terms = []
    for node in context.nodes:
        built = builder_of(node).build(node, context)
        for term in built if isinstance(built, list) else [built]:
            term.text = node.text
            terms.append(term.on(context.table))
    return terms


def arguments(node: Node, **defaults: Any) -> tuple[Node, dict[str, Any]]:
    """Return the first argument of a call, and the constant values of the rest.

    One whose default is None may also name a column.
    """
    given = dict(zip(defaults, node.operands[1:], strict=False)) | node.options
    values = {name: _constant(value, defaults.get(name, 0)) for name, value in given.items()}
    extra = not 1 <= len(node.operands) <= 1 + len(defaults) or not given.keys() <= defaults.keys()
    if extra or None in values.values():
        usage = "".join(
            f", {name}={'...' if value is None else repr(value)}" for name, value in defaults.items()
        )
        raise ValueError(f"Cannot read {node.text!r}. Write it as {node.value}(column{usage}).")
    return node.operands[0], defaults | values


def _constant(node: Node, default: Any) -> Any:
    if isinstance(default, bool):
        return _TRUTH.get(node.text)
    is_plain = node.kind in ("number", "text") or (node.kind == "name" and default is None)
    return node.value if is_plain else None


def has_term(nodes: list[Node], function: str, variable: Node) -> bool:
    """Tell whether a formula has the term ``function(variable)``."""
    return any(
        node.value == function and node.operands[0].key == variable.key for node in nodes if node.operands
    )


def table_levels(inner: pd.Index, outer: pd.Index) -> pd.MultiIndex:
    """Label the effects of a table of areas by times or outcomes, whose areas vary fastest."""
    places = np.tile(np.arange(len(inner)), len(outer))
    return pd.MultiIndex.from_arrays([inner[places], outer.repeat(len(inner))])
