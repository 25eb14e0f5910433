"""The precision of a conditional or simultaneous autoregression on a graph."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..._types import GraphLike
from ...graph.core import is_symmetric, model_graph, require_symmetric, row_standardize
from ...graph.spectrum import eigen_range

#: A part of a precision: the name of the variance that divides it, the power of ``range``, and a matrix.
Term = tuple[str, int, sparse.sparray]


def areal_graph(C: GraphLike | None, data: pd.DataFrame, kind: str, row_st: bool) -> sparse.csr_array:
    """Return the checked weights of a CAR or SAR model."""
    graph = model_graph(C, data)
    if graph.nnz == 0:
        raise ValueError("No area of the graph has a neighbour. Check `C`, or use spcov_type='ie'.")
    if kind == "car":
        binary = sparse.csr_array((graph > 0).astype(float))
        if row_st and not is_symmetric(graph) and abs(graph - row_standardize(binary)).max() < 1e-10:
            graph = binary  # it was row-standardised already
        require_symmetric(graph, "A CAR model", data.index)
    return graph


class Field:
    """A CAR or SAR effect for each area of a graph. An island has its own variance, ``extra``.

    Attributes
    ----------
    terms : list of Term
    islands : ndarray of bool
    degree : float
        The ratio of ``de`` to the typical variance of an area when there is no dependence.
    """

    def __init__(self, kind: str, graph: sparse.csr_array, row_st: bool) -> None:
        self.size, self._row_st = graph.shape[0], row_st
        sums = graph.sum(axis=1)
        self.islands = sums + graph.sum(axis=0) == 0
        self._W = W = row_standardize(graph) if row_st else graph
        diagonal = sums if kind == "car" and row_st else 1.0 - self.islands
        self.degree = float(diagonal[~self.islands].mean())
        self.terms: list[Term] = [("de", 0, sparse.diags_array(diagonal))]
        self.terms += [("de", 1, -graph)] if kind == "car" else [("de", 1, -W - W.T), ("de", 2, W @ W.T)]
        if self.islands.any():
            self.terms.append(("extra", 0, sparse.diags_array(self.islands.astype(float))))

    @cached_property
    def highest(self) -> float:
        """The upper limit of ``range``."""
        return 1.0 if self._row_st else 1 / (eigen_range(self._W)[1] or self._W.sum(axis=1).max())

    @cached_property
    def lowest(self) -> float:
        """The lower limit of ``range``."""
        smallest = eigen_range(self._W)[0]
        return 1 / smallest if smallest < 0 else -self.highest

    def check(self, values: dict[str, float]) -> None:
        """Refuse values that do not give a valid covariance on this graph."""
        rho = values.get("range", np.nan)
        if rho >= self.highest or (rho < 0 and rho <= self.lowest):
            raise ValueError(
                f"On this graph `range` must lie between {self.lowest:.6g} and {self.highest:.6g}, "
                f"not at {rho:g}."
            )
        if self.islands.any() and values.get("extra") == 0:
            raise ValueError("The graph has islands, so their variance `extra` must be above 0.")
