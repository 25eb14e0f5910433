"""The random terms of a model: as users declare them, and as matched to the rows of the data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import check_choice, check_column, check_memory, listing, refuse_areas
from ..._saveable import saveable
from ..._types import Array, GraphLike
from ...esda.inputs import numbers
from ...families import FAMILIES, Family, as_family
from ...formula.design import Design, build_design, grouping
from ...formula.rows import ModelRows
from ...graph.areas import Areas, arrange, model_areas, named_areas
from ...graph.core import align_rows, as_graph, has_geometry, require_symmetric, split_labels
from ...graph.scaling import warn_if_binary
from ...latent.structures import Autoregression, Car, Independent, Sar, Structure
from ...latent.terms import Term, incidence
from ...terms.levels import find_levels

#: An independent effect, times a sign, acts as one pseudo-observation from the conjugate family, equal to
#: its mean. The entries are the family, that mean and the sign.
CONJUGATE: dict[str, tuple[Family, float, float]] = {
    "gaussian": (FAMILIES["gaussian"], 0.0, 1.0),
    "Gamma": (FAMILIES["poisson"], 1.0, 1.0),
    "inverse_gamma": (FAMILIES["poisson"], 1.0, -1.0),
    "beta": (FAMILIES["binomial"], 0.5, 1.0),
}


@saveable("random_term")
@dataclass(eq=False)
class RandomTerm(Term):
    """A term of `hglm`, whose variance is ``tau``, and whose dependence, if it is spatial, is ``rho``.

    Attributes
    ----------
    kind : {"CAR", "SAR", "gaussian", "Gamma", "inverse_gamma", "beta"}
    group : str or None
        What gives each row's level; None for the data's index, or with `from_columns`.
    disp : Design or None
        The predictor of the log dispersion, evaluated on the rows of the data.
    covariate : Design or None
        Its one column multiplies the effects.
    from_columns : bool
        Whether `Z` is the user's own. Its `levels` then name the columns of new data that hold it.
    """

    kind: str
    group: str | None
    disp: Design | None = None
    covariate: Design | None = None
    from_columns: bool = False

    @property
    def graph(self) -> sparse.csr_array | None:
        """The weights between the levels of a spatial term."""
        return self.structure.W if isinstance(self.structure, Autoregression) else None

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Return Z for rows in the fitted areas and groups."""
        if self.from_columns:
            return self._columns(table.data)
        slope = None if self.covariate is None else self.covariate.new_matrix(table.data)[:, 0]
        return incidence(self._locate(table), self.size, slope)

    def describe(self) -> str:
        """Name the term, its kind and its size."""
        return f"{self.name} ({self.kind}, {self.size:,} levels)"

    def _columns(self, data: pd.DataFrame) -> sparse.csr_array:
        if len(absent := self.levels[~self.levels.isin(data.columns)]):
            raise ValueError(
                f"`newdata` needs the columns of `Z` of {self.name!r}, and lacks {listing(absent)}. "
                "Add them, or pass `random=False`."
            )
        return _own_matrix(data[self.levels], data)[0]

    def _locate(self, table: ModelRows) -> Array:
        if self.group is not None:
            ids = table.groups(self.group, "random")
        elif not self.levels.is_unique:
            raise ValueError(
                f"The fitted data's index repeats ids, so new rows cannot be matched to {self.name!r}."
            )
        else:
            ids = named_areas(table.data, table.fitted, "give the term a `group`, or pass `random=False`")
        codes = find_levels(self.levels, ids)
        if (codes < 0).any():
            raise ValueError(
                f"The ids {listing(ids[codes < 0].unique())} are not in the fitted term {self.name!r}. "
                "Use the fitted ids, or pass `random=False`."
            )
        return codes


def random_term(
    name: str,
    kind: str,
    group: str | None,
    levels: pd.Index,
    codes: Array,
    graph: sparse.csr_array | None = None,
    disp: Design | None = None,
    slope: Design | None = None,
    matrix: sparse.csr_array | None = None,
) -> RandomTerm:
    """Make a term from each row's level and any slope, or else from the user's own `matrix`."""
    structure: Structure = Independent(len(levels))
    if graph is not None:
        structure = Car("rho", graph, np.ones(len(levels))) if kind == "CAR" else Sar("rho", graph)
    Z = matrix
    if Z is None:
        Z = incidence(codes, len(levels), None if slope is None else slope.X[:, 0])
    return RandomTerm(name, levels, structure, {"tau": -1}, kind, group, disp, slope, matrix is not None, Z=Z)


@dataclass(frozen=True, eq=False)
class _Spatial:
    C: GraphLike = field(default=None, repr=False)
    group: str | None = None
    _: KW_ONLY
    ids: Any = field(default=None, repr=False)
    slope: str | None = None
    Z: Any = field(default=None, repr=False)
    name: str | None = None
    _kind: ClassVar[str]

    def _match(self, data: pd.DataFrame) -> tuple[RandomTerm, Areas | None]:
        style, areas, matrix = "W" if self._kind == "SAR" else "B", None, None
        if self.ids is not None and (self.group is None or self.C is None):
            raise ValueError(
                f"`ids` of {self._kind} needs `C`, and `group`, the column that holds each row's id."
            )
        if self.Z is not None:
            if self.C is None:
                raise ValueError(f"{self._kind} with a `Z` needs `C`, the graph of its columns.")
            (matrix, levels), codes = _own_matrix(self.Z, data), np.empty(0, int)
            labelled = not isinstance(levels, pd.RangeIndex)
            graph = as_graph(self.C if labelled else split_labels(self.C)[0], levels)
        else:
            areas, graph = self._match_groups(data, style)
            levels, codes = areas.ids, areas.codes
        if self._kind == "CAR":
            require_symmetric(graph, "CAR", levels)
            graph = sparse.csr_array((graph + graph.T) / 2)
        else:
            warn_if_binary(graph, "the SAR term")
        label = self._kind if self.group is None else _label(self.group)
        name, slope = _name_and_slope(self, label, data)
        return random_term(name, self._kind, self.group, levels, codes, graph, None, slope, matrix), areas

    def _match_groups(self, data: pd.DataFrame, style: str) -> tuple[Areas, sparse.csr_array]:
        if self.group is None:
            return model_areas(self.C, data, style=style)
        if self.C is None and not has_geometry(data):
            raise ValueError(f"{self._kind} with a `group` needs `C`, the graph of the areas.")
        label = _label(self.group)
        table = data[[data.geometry.name] if has_geometry(data) else []].copy()
        table[label] = np.asarray(grouping(self.group, data, "group"))
        if self.C is None:
            return model_areas(None, table, label, style=style)
        matrix, own = split_labels(self.C)
        ids = own if self.ids is None else pd.Index(self.ids)
        if ids is not None and (len(ids) != matrix.shape[0] or not ids.is_unique):
            raise ValueError(f"`ids` must name each of the {matrix.shape[0]} areas of `C` once.")
        if self.ids is not None:
            matrix = as_graph(self.C, ids)
        try:
            areas, order = arrange(matrix, ids, table, label)
        except ValueError as error:
            remedy = " Pass `ids`, the id of each row of `C`, if it has no labels." * (ids is None)
            raise ValueError(f"{error}{remedy}") from None
        return areas, as_graph(matrix if order is None else matrix[order][:, order], areas.ids)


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
    slope : str, optional
        A covariate that multiplies the effects, so that its coefficient varies over the map.
    Z : matrix, DataFrame or list of str, optional
        In place of `group`, each row's weight on each area of `C`; see `IID`.
    name : str, optional
        The term's name in results; by default `group`, or else "CAR", followed by any `slope`.
    """

    _kind = "CAR"


class SAR(_Spatial):
    """A simultaneous autoregressive term of `hglm`: ``u = rho C u + e`` with ``e ~ N(0, tau I)``.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W, optional
        Weights, symmetric or not, used as given. By default, row-standardised queen contiguity of the
        data's polygons.
    group, ids, slope, Z, name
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
    family : {"gaussian", "gamma", "inverse_gamma", "beta"}
        Gaussian effects have mean 0 and variance lambda. Gamma effects have mean 1 and variance lambda,
        and enter the linear predictor as log(u); so do inverse gamma ones, for which 1 / u is such a gamma.
        Beta effects have both shapes 1 / (2 lambda), and enter as logit(u).
    disp : str, optional
        A one-sided formula for log(lambda), in covariates that are constant within each group.
    slope : str, optional
        A covariate that multiplies the effects, which makes them random slopes.
    Z : matrix, DataFrame or list of str, optional
        In place of `group`, the effects' own design matrix, dense or sparse, or its columns in the data. It
        has a row for each row of the data and a column for each effect.
    name : str, optional
        The term's name in results; by default `group`, or else "IID", followed by any `slope`.
    """

    group: str | None = None
    family: Any = "gaussian"
    _: KW_ONLY
    disp: str | None = None
    slope: str | None = None
    Z: Any = field(default=None, repr=False)
    name: str | None = None

    def _match(self, data: pd.DataFrame) -> tuple[RandomTerm, None]:
        kind = "inverse_gamma"
        if not (isinstance(self.family, str) and self.family.replace(".", "_") == kind):
            kind = as_family(self.family, CONJUGATE, "An independent random effect").name
        levels, codes, label, matrix = data.index, np.arange(len(data)), "IID", None
        if self.Z is not None:
            if self.disp is not None:
                raise ValueError("`disp` needs groups, which a term with its own `Z` has not. Drop one.")
            (matrix, levels), codes = _own_matrix(self.Z, data), np.empty(0, int)
        elif self.group is not None:
            groups, label = grouping(self.group, data, "group"), _label(self.group)
            levels, codes = groups.categories.rename(label), groups.codes.astype(int)
        disp = None
        if self.disp is not None:
            disp = build_design(self.disp, data)
            values = np.c_[disp.X, disp.offset]
            gaps = np.abs(values - values[first_rows(codes)][codes]) > 1e-10 * np.abs(values).max(axis=0)
            refuse_areas(
                np.bincount(codes, gaps.any(axis=1)) > 0,
                levels,
                f"The covariates of `disp` vary between the rows of one {label!r}",
                "Use covariates of the group, such as its means.",
            )
        name, slope = _name_and_slope(self, label, data)
        return random_term(name, kind, self.group, levels, codes, None, disp, slope, matrix), None


def _name_and_slope(declared: _Spatial | IID, label: str, data: pd.DataFrame) -> tuple[str, Design | None]:
    """Return a term's name, and the design of its slope if it has one."""
    slope = declared.slope
    if declared.Z is not None and (slope is not None or declared.group is not None):
        raise ValueError("`Z` takes the place of `group` and `slope`. Give it alone.")
    if slope is None:
        return declared.name or label, None
    if not isinstance(slope, str):
        raise ValueError("`slope` must be the name of a covariate. For a matrix, use `Z`.")
    design = build_design(f"~ 0 + `{slope}`" if slope in data.columns else f"~ 0 + {slope}", data)
    if len(design.names) != 1:
        raise ValueError(f"`slope` must be one numeric covariate, but {slope!r} is not. Use a term for each.")
    return declared.name or f"{label}.{slope}", design


def _own_matrix(Z: Any, data: pd.DataFrame) -> tuple[sparse.csr_array, pd.Index]:
    """Check a user's `Z`, and return it in the order of the data, with the names of its columns."""
    if isinstance(Z, str) or (isinstance(Z, list | tuple) and Z and all(isinstance(c, str) for c in Z)):
        Z = pd.concat([check_column(data, name, "Z") for name in ([Z] if isinstance(Z, str) else Z)], axis=1)
    columns = None
    if isinstance(Z, pd.DataFrame):
        Z, columns = align_rows(Z, data.index, "Z"), Z.columns
    Z = Z if sparse.issparse(Z) else numbers(Z, "Z")
    if Z.ndim != 2 or Z.shape[0] != len(data) or not Z.shape[1]:
        raise ValueError(f"`Z` must be a matrix with the data's {len(data)} rows, but has shape {Z.shape}.")
    matrix = sparse.csr_array(Z, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    refuse_areas(~np.isfinite(matrix.sum(axis=1)), data.index, "`Z` is missing or infinite", "Fill it in.")
    pairs = np.sum(np.diff(matrix.indptr) ** 2.0)
    check_memory(10 * pairs, "The products of the columns of `Z`", "Use a sparser `Z`, or fewer columns.")
    return matrix, pd.RangeIndex(matrix.shape[1]) if columns is None else columns


def match_terms(random: Any, data: pd.DataFrame) -> tuple[list[RandomTerm], Areas | None]:
    """Match the `random` argument to the data, and return also the areas of the map's term, if any."""
    declared = list(random) if isinstance(random, list | tuple) else [random]
    declared = [IID(item) if isinstance(item, str) else item for item in declared]
    if not declared or not all(isinstance(item, _Spatial | IID) for item in declared):
        raise ValueError(
            "`random` must list terms made by CAR, SAR or IID, as in `random=[CAR(C), IID('id')]`."
        )
    matched = [item._match(data) for item in declared]
    terms = [term for term, _ in matched]
    counts = Counter(term.name for term in terms)
    terms = [replace(t, name=f"{t.name}.{t.kind}") if counts[t.name] > 1 else t for t in terms]
    names = ["residual"]
    for term in terms:
        if term.name in names:
            raise ValueError(f"The term name {term.name!r} is taken. Drop the term, or give it a `name`.")
        names.append(term.name)
    return terms, None if (k := mapped_term(terms)) is None else matched[k][1]


def mapped_term(terms: Sequence[RandomTerm]) -> int | None:
    """Return the position of the spatial term whose areas figures show: an intercept before a slope."""
    spatial = [k for k, term in enumerate(terms) if term.graph is not None and not term.from_columns]
    return min(spatial, key=lambda k: terms[k].covariate is not None, default=None)


def find_term(terms: Sequence[RandomTerm], name: str | None) -> int:
    """Return the position of the named term; by default the only term, or the only spatial one."""
    names = [term.name for term in terms]
    if name is not None:
        return names.index(check_choice(name, names, "term"))
    spatial = [k for k, term in enumerate(terms) if term.graph is not None]
    if len(terms) > 1 and len(spatial) != 1:
        raise ValueError(f"Name the `term`: one of {listing(names)}.")
    return spatial[0] if spatial else 0


def first_rows(codes: Array) -> Array:
    """Return the first row of each level of an independent term."""
    return np.unique(codes, return_index=True)[1]


def _label(group: str) -> str:
    return group.strip("~ `")
