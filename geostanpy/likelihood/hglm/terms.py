"""The random terms of a model: as users declare them, and as matched to the rows of the data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import check_choice, listing, refuse_areas
from ..._saveable import saveable
from ..._types import Array, GraphLike
from ...families import FAMILIES, Family, as_family
from ...formula.design import Design, build_design, grouping
from ...graph.core import as_graph, model_graph, require_symmetric, split_labels

#: An independent effect acts as one pseudo-observation, equal to its mean, from the conjugate family.
CONJUGATE: dict[str, tuple[Family, float]] = {
    "gaussian": (FAMILIES["gaussian"], 0.0),
    "Gamma": (FAMILIES["poisson"], 1.0),
    "beta": (FAMILIES["binomial"], 0.5),
}


@saveable("hglm_term")
@dataclass(eq=False)
class Term:
    """A random term matched to the data.

    Attributes
    ----------
    name : str
    kind : {"CAR", "SAR", "gaussian", "Gamma", "beta"}
    group : str or None
        What gives each row's level; None for the data's index.
    levels : Index
        The areas or groups, with or without data.
    codes : ndarray
        The position in `levels` of each row.
    graph : csr_array or None
    disp : Design or None
        The predictor of the log dispersion, evaluated on the rows of the data.
    """

    name: str
    kind: str
    group: str | None
    levels: pd.Index
    codes: Array
    graph: sparse.csr_array | None = None
    disp: Design | None = None

    def locate(self, data: pd.DataFrame) -> Array:
        """Return the position in `levels` of each row of new data."""
        if self.group is None and not self.levels.is_unique:
            raise ValueError(
                f"The fitted data's index repeats ids, so new rows cannot be matched to {self.name!r}."
            )
        values = data.index if self.group is None else grouping(self.group, data, "random")
        return _positions(values, self.levels, f"the fitted term {self.name!r}", "Use the fitted ids.")


@dataclass(frozen=True, eq=False)
class _Spatial:
    C: GraphLike = field(default=None, repr=False)
    group: str | None = None
    _: KW_ONLY
    ids: Any = field(default=None, repr=False)
    name: str | None = None
    _kind: ClassVar[str]

    def _match(self, data: pd.DataFrame) -> Term:
        C = self.C
        if self.group is None:
            if self.ids is not None:
                raise ValueError(f"`ids` of {self._kind} needs `group`, the column that holds each row's id.")
            graph = model_graph(C, data, style="W" if self._kind == "SAR" else "B")
            levels, codes = data.index, np.arange(len(data))
        else:
            graph, levels, codes = self._match_groups(self.group, data)
        if self._kind == "CAR":
            require_symmetric(graph, "CAR", levels)
            graph = sparse.csr_array((graph + graph.T) / 2)
        name = self.name or (self._kind if self.group is None else _label(self.group))
        return Term(name, self._kind, self.group, levels, codes, graph)

    def _match_groups(self, group: str, data: pd.DataFrame) -> tuple[sparse.csr_array, pd.Index, Array]:
        if self.C is None:
            raise ValueError(f"{self._kind} with a `group` needs `C`, the graph of the areas.")
        matrix, levels = split_labels(self.C)
        remedy = "Add them to the graph, or correct the ids."
        if self.ids is not None:
            levels = pd.Index(self.ids)
        elif levels is None:
            levels = pd.RangeIndex(matrix.shape[0])
            remedy = (
                f"`C` has no labels, so its areas are 0 to {len(levels) - 1}. "
                "Pass `ids`, the id of each row of `C`."
            )
        if len(levels) != matrix.shape[0] or not levels.is_unique:
            raise ValueError(f"`ids` must name each of the {matrix.shape[0]} areas of `C` once.")
        codes = _positions(grouping(group, data, "group"), levels, "`C`", remedy)
        return as_graph(self.C, levels), levels, codes


class CAR(_Spatial):
    """A conditional autoregressive term of `hglm`: ``u ~ N(0, tau inv(I - rho C))``.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W, optional
        Symmetric weights, used as given. By default, queen contiguity of the data's polygons.
    group : str, optional
        The column that holds each row's area, if the data does not have exactly one row per area.
        Areas with no rows are predicted.
    ids : sequence, optional
        With `group` and a `C` that has no labels, the id of each of its rows; by default 0, 1, 2, ...
    name : str, optional
        The term's name in results; by default `group`, or else "CAR".
    """

    _kind = "CAR"


class SAR(_Spatial):
    """A simultaneous autoregressive term of `hglm`: ``u = rho C u + e`` with ``e ~ N(0, tau I)``.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W, optional
        Weights, symmetric or not, used as given. By default, row-standardised queen contiguity of the
        data's polygons.
    group, ids, name
        As for `CAR`.
    """

    _kind = "SAR"


@dataclass(frozen=True, eq=False)
class IID:
    """A term of `hglm` with an independent effect u for each group, of dispersion lambda.

    Parameters
    ----------
    group : str, optional
        The grouping column. By default each row has its own effect.
    family : {"gaussian", "gamma", "beta"}
        Gaussian effects have mean 0 and variance lambda. Gamma effects have mean 1 and variance lambda,
        and enter the linear predictor as log(u). Beta effects have both shapes 1 / (2 lambda), and enter
        as logit(u).
    disp : str, optional
        A one-sided formula for log(lambda), in covariates that are constant within each group.
    name : str, optional
        The term's name in results; by default `group`, or else "IID".
    """

    group: str | None = None
    family: Any = "gaussian"
    _: KW_ONLY
    disp: str | None = None
    name: str | None = None

    def _match(self, data: pd.DataFrame) -> Term:
        kind = as_family(self.family, CONJUGATE, "An independent random effect").name
        levels, codes, label = data.index, np.arange(len(data)), "IID"
        if self.group is not None:
            groups, label = grouping(self.group, data, "group"), _label(self.group)
            levels, codes = groups.categories.rename(label), groups.codes.astype(int)
        term = Term(self.name or label, kind, self.group, levels, codes)
        if self.disp is not None:
            term.disp = build_design(self.disp, data)
            values = np.c_[term.disp.X, term.disp.offset]
            gaps = np.abs(values - values[first_rows(term)][codes]) > 1e-10 * np.abs(values).max(axis=0)
            refuse_areas(
                np.bincount(codes, gaps.any(axis=1)) > 0,
                levels,
                f"The covariates of `disp` vary between the rows of one {label!r}",
                "Use covariates of the group, such as its means.",
            )
        return term


def match_terms(random: Any, data: pd.DataFrame, used: Array) -> list[Term]:
    """Match the `random` argument to the data, of which the `used` rows have an outcome."""
    declared = list(random) if isinstance(random, list | tuple) else [random]
    declared = [IID(item) if isinstance(item, str) else item for item in declared]
    if not declared or not all(isinstance(item, _Spatial | IID) for item in declared):
        raise ValueError(
            "`random` must list terms made by CAR, SAR or IID, as in `random=[CAR(C), IID('id')]`."
        )
    terms = [item._match(data) for item in declared]
    counts = Counter(term.name for term in terms)
    terms = [replace(t, name=f"{t.name}.{t.kind}") if counts[t.name] > 1 else t for t in terms]
    names = ["residual"]
    for term in terms:
        if term.name in names:
            raise ValueError(f"The term name {term.name!r} is taken. Drop the term, or give it a `name`.")
        names.append(term.name)
        if np.ptp(term.codes[used]) == 0:
            raise ValueError(f"The random term {term.name!r} needs outcomes in at least two groups.")
    return terms


def find_term(terms: Sequence[Term], name: str | None) -> int:
    """Return the position of the named term; by default the only term, or the only spatial one."""
    names = [term.name for term in terms]
    if name is not None:
        return names.index(check_choice(name, names, "term"))
    spatial = [k for k, term in enumerate(terms) if term.graph is not None]
    if len(terms) > 1 and len(spatial) != 1:
        raise ValueError(f"Name the `term`: one of {listing(names)}.")
    return spatial[0] if spatial else 0


def first_rows(term: Term) -> Array:
    """Return the first row of each level of an independent term."""
    return np.unique(term.codes, return_index=True)[1]


def spans(terms: Sequence[Term]) -> list[slice]:
    """Return the place of each term in the vector of all effects."""
    return consecutive([len(term.levels) for term in terms])


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Return adjoining slices of the given sizes."""
    return [slice(int(end - size), int(end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def incidence(terms: Sequence[Term], codes: Sequence[Array]) -> sparse.csr_array:
    """Return the matrix Z that adds up each row's effects, given its level in each term."""
    places = spans(terms)
    columns = np.column_stack([own + place.start for own, place in zip(codes, places, strict=True)])
    parts = np.ones(columns.size), columns.ravel(), np.arange(len(columns) + 1) * len(terms)
    return sparse.csr_array(parts, shape=(len(columns), places[-1].stop))


def _label(group: str) -> str:
    return group.strip("~ `")


def _positions(values: Any, levels: pd.Index, owner: str, remedy: str) -> Array:
    values = pd.Index(np.asarray(values))
    codes = levels.get_indexer(values)
    if (codes < 0).any():
        raise ValueError(f"The ids {listing(values[codes < 0].unique())} are not in {owner}. {remedy}")
    return codes
