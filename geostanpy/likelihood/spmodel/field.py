"""The terms of a conditional or simultaneous autoregression on a graph."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import check_memory
from ..._types import GraphLike
from ...graph.areas import Areas, model_areas
from ...graph.core import is_symmetric, require_symmetric, row_standardize
from ...graph.spectrum import eigen_range
from ...latent.structures import Car, Independent, Sar, Structure
from ...latent.terms import Term, incidence
from .sites import SampleSites


def areal_graph(
    C: GraphLike | None, data: pd.DataFrame, kind: str, row_st: bool, area: str | None = None
) -> tuple[Areas, sparse.csr_array]:
    """Return the areas and the checked weights of a CAR or SAR model."""
    areas, graph = model_areas(C, data, area)
    if graph.nnz == 0:
        raise ValueError("No area of the graph has a neighbour. Check `C`, or use spcov_type='ie'.")
    if kind == "car":
        binary = sparse.csr_array((graph > 0).astype(float))
        if row_st and not is_symmetric(graph) and abs(graph - row_standardize(binary)).max() < 1e-10:
            graph = binary  # it was row-standardised already
        require_symmetric(graph, "A CAR model", areas.ids)
    return areas, graph


class ArealField:
    """A CAR or SAR effect for each area of a graph. An island has its own variance, ``extra``.

    Attributes
    ----------
    islands : ndarray of bool
    degree : float
        The ratio of ``de`` to the typical variance of an area when there is no dependence.
    """

    def __init__(self, kind: str, graph: sparse.csr_array, row_st: bool) -> None:
        self._kind, self._row_st, sums = kind, row_st, graph.sum(axis=1)
        self.islands = sums + graph.sum(axis=0) == 0
        self._W = row_standardize(graph) if row_st else graph
        self._diagonal = (sums if kind == "car" and row_st else np.ones(len(sums)))[~self.islands]
        self.degree = float(self._diagonal.mean())

    def _structure(self, copies: int) -> Structure:
        """Return the precision of the linked areas, in several independent copies."""
        what = f"A copy of the graph for each of the {copies:,} levels of `partition_factor`"
        check_memory(200.0 * (copies - 1) * len(self.islands), what, "Use a factor with fewer levels.")
        W = self._W[~self.islands][:, ~self.islands] if self.islands.any() else self._W
        W = sparse.csr_array(sparse.kron(sparse.eye_array(copies), W, "csr")) if copies > 1 else W
        if self._kind == "car":
            return Car("range", W, np.tile(self._diagonal, copies))
        return Sar("range", sparse.csr_array(W.T))  # spmodel's is the transpose of the usual one

    def terms(self, sites: SampleSites, copies: int) -> list[Term]:
        """Return the term of the linked areas, and that of any islands, with a copy for each partition."""
        terms = []
        for name, members in [("de", ~self.islands), ("extra", self.islands)]:
            if count := int(members.sum()):
                structure = self._structure(copies) if name == "de" else Independent(copies * count)
                inside = members[sites.areas]
                codes = inside * (sites.partition * count + np.cumsum(members)[sites.areas] - 1)
                Z = incidence(codes, copies * count, inside)
                terms.append(Term(name, pd.RangeIndex(copies * count), structure, {name: -1}, Z=Z))
        return terms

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
