"""The part of a model that all Stan programs share: outcome, covariates, lags, groups and censoring."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._errors import listing, refuse_areas, suggestion
from .._saveable import saveable
from .._types import Array
from ..families import FAMILIES, Family
from ..formula import Design, build_design, check_rank, grouping
from ..graph.areas import Areas
from ..latent.outcome import range_terms
from .censoring import all_trials, by_row, read_censoring
from .panels import LagCells, Periods, ask_for_time
from .survey import precisions


@saveable("regression")
@dataclass(eq=False)
class Regression:
    """The data of a Stan model.

    Attributes
    ----------
    design : Design
        The formula on the data.
    slx : Design or None
        The covariates to lag, before lagging; its intercept is not used.
    family_name : str
    y : ndarray
        The outcome; NaN where missing or censored.
    trials : ndarray or None
        Binomial trials, also of missing and censored outcomes where the formula gives them.
    X : ndarray
        Intercept (if any), lagged covariates, then covariates, less `center`.
    names : list of str
        The columns of `X`.
    center : ndarray
        What was subtracted from each column; all zero without `centerx`.
    centered : bool
        Whether `centerx` was set. True values of uncertain covariates are then centred in every draw.
    groups : Categorical or None
        The groups of the varying intercepts.
    censored : ndarray
        Which outcomes are known only to lie within `censor_range`, ends included.
    censor_range : tuple of int or None
    uncertain : DataFrame
        The estimates of covariates measured with error, by area, neither centred nor lagged; for those with
        gaps, the known values and a guess in each gap. It may have no column.
    weights : ndarray or None
        Each row's precision, against that of a row of weight 1.
    se : ndarray or None
        The outcomes' standard errors, if they are survey estimates. Sigma is then 1, and `weights` holds
        their precisions, or the effective sample sizes of proportions.
    periods : Periods or None
        Those within which lags act.
    """

    design: Design
    slx: Design | None
    family_name: str
    y: Array
    trials: Array | None
    X: Array
    names: list[str]
    center: Array
    centered: bool
    groups: pd.Categorical | None
    censored: Array
    censor_range: tuple[int, int] | None
    uncertain: pd.DataFrame
    weights: Array | None = None
    se: Array | None = None
    periods: Periods | None = None

    @property
    def family(self) -> Family:
        """The outcome distribution."""
        return FAMILIES[self.family_name]

    @property
    def observed(self) -> Array:
        """Which outcomes are known exactly."""
        return ~np.isnan(self.y)

    @property
    def response(self) -> Array:
        """The outcomes on the link scale, unless they are counts. A proportion gains half a case each way."""
        if self.family.name == "proportion" and self.weights is not None:
            return special.logit((self.y * self.weights + 0.5) / (self.weights + 1))
        return self.y

    @property
    def informative(self) -> Array:
        """Which rows enter the likelihood."""
        return self.observed | self.censored

    @property
    def used(self) -> Array:
        """The rows from which centres and units are taken: the informative ones, or all if there are none."""
        return self.informative if self.informative.any() else ~self.informative

    @property
    def spread(self) -> float:
        """A typical size of the outcomes' variation, on the link scale."""
        return max(self.link_scale()[1], 0.1 * self.family.is_count)

    @property
    def noise_unit(self) -> float:
        """The value of sigma at which a row of mean weight has noise of scale 1."""
        if self.weights is None or not self.observed.any():
            return 1.0
        return float(np.sqrt(self.weights[self.observed].mean()))

    def link_scale(self) -> tuple[float, float]:
        """Return the mean and sd of the observed outcomes on the link scale, less the offset."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.trials is not None:
                values = self.family.apply_link(self.y / self.trials)
            else:
                values = np.log(np.maximum(self.y, 1)) if self.family.is_count else self.response
        values = (values - self.design.offset)[np.isfinite(values)]
        sd = float(values.std(ddof=1)) if len(values) > 1 else 0.0
        return float(values.mean()) if len(values) else 0.0, sd or 0.1

    def filled(self) -> Array:
        """Return the outcomes, with the middle of the range for a censored one."""
        y = np.where(self.censored, np.mean(self.censor_range or 0), self.y)
        return y if self.trials is None else np.minimum(y, self.trials)

    def rough_link(self) -> Array:
        """Return a first guess at the linear predictor."""
        return np.nan_to_num(self.family.rough_link(self.filled(), self.trials))

    @property
    def n_lagged(self) -> int:
        """The number of lagged covariates."""
        return len(self.names) - len(self.design.names)

    def columns_of(self, covariate: str) -> tuple[int | None, int | None]:
        """Return the columns of `X` that hold a covariate and its lag; None where there is none."""
        own = self.names.index(covariate) if covariate in self.design.names else None
        lagged = self.slx is not None and covariate in self.slx.names
        return own, self.names.index(f"w.{covariate}") if lagged else None

    def censored_log_probability(self, eta: Array, rows: Array, dispersion: Any) -> Array:
        """Return the log probability of the censored range; `eta` has a row for each of `rows`."""
        trials = None if self.trials is None else self.trials[rows].reshape(-1, *[1] * (eta.ndim - 1))
        terms = range_terms(self.family, self.censor_range or (0, 0), eta, trials, dispersion)[1]
        return special.logsumexp(terms, axis=0)


def build_regression(
    design: Design,
    data: pd.DataFrame,
    family: Family,
    graph: sparse.csr_array | None,
    areas: Areas,
    *,
    lagged: Design | None = None,
    re: str | None = None,
    centerx: bool = False,
    censor_point: Any = None,
    censored: Any = None,
    uncertain: list[str] | None = None,
    weights: Any = None,
    se: Array | None = None,
    periods: Periods | None = None,
) -> Regression:
    """Add lagged covariates, groups, censoring and uncertain covariates to a design, checking each."""
    if lagged is design and graph is not None and periods is not None:
        lagged = _without_idle_lags(design, LagCells(areas.ids, areas.codes, periods), graph)
    X, names, head = design.X, design.names, int(design.intercept)
    if lagged is not None:
        if graph is None:
            raise ValueError("`slx` needs a graph: pass `C`, or give `data` as a GeoDataFrame of polygons.")
        skip = int(lagged.intercept)
        X = np.column_stack([X[:, :head], _lags(lagged, data, graph, areas, periods), X[:, head:]])
        names = [*names[:head], *(f"w.{name}" for name in lagged.names[skip:]), *names[head:]]
        if len(set(names)) < len(names):
            raise ValueError("A column has the name of a lagged covariate, 'w.' and its name. Rename it.")
    center = np.r_[np.zeros(head), X[:, head:].mean(axis=0)] if centerx else np.zeros(len(names))
    if lagged is not None or centerx:
        X = X - center
        check_rank(X, names)
    marked, limits = read_censoring(design, data, family, censor_point, censored)
    designs = [design] if lagged is None else [design, lagged]
    estimates = plain_covariates(
        uncertain or [], designs, "`ME` has standard errors for", "is measured with error"
    )
    if weights is not None:
        weights = _weights(weights, design, data, family)
    trials = None if design.trials is None else all_trials(design, family, marked, limits)
    return Regression(
        design=design,
        slx=lagged,
        family_name=family.name,
        y=np.where(marked, np.nan, design.y),
        trials=trials,
        X=X,
        names=names,
        center=center,
        centered=bool(centerx),
        groups=None if re is None else grouping(re, data, "re"),
        censored=marked,
        censor_range=limits,
        uncertain=by_area(estimates, areas, "is measured with error"),
        weights=weights if se is None else precisions(se, design.y, family),
        se=se,
        periods=periods,
    )


def by_area(table: pd.DataFrame, areas: Areas, role: str) -> pd.DataFrame:
    """Reduce columns by row to one row an area, if they are the same in all its rows."""
    if areas.column is None:
        return table
    if table.columns.empty:
        return pd.DataFrame(index=areas.ids)
    rows = np.zeros(len(areas.ids), dtype=int)
    rows[areas.codes] = np.arange(len(table))
    remedy = f"It {role}, so every area needs one value of it."
    for name, column in table.items():
        values = column.to_numpy()
        varies = (
            np.bincount(areas.codes, ~np.isclose(values, values[rows][areas.codes], 1e-12, 0), len(rows)) > 0
        )
        refuse_areas(varies, areas.ids, f"{name!r} differs between the rows", remedy)
    refuse_areas(
        np.bincount(areas.codes, minlength=len(rows)) == 0, areas.ids, f"{name!r} has no row", remedy
    )
    return table.iloc[rows].set_axis(areas.ids)


def _weights(weights: Any, design: Design, data: pd.DataFrame, family: Family) -> Array:
    if family.is_count:
        raise ValueError("`weights` are the precisions of continuous outcomes. For counts, use an offset.")
    values = pd.to_numeric(pd.Series(by_row(weights, data, "weights", "a number")), errors="coerce").to_numpy(
        float
    )
    remedy = "To leave a row out, make its outcome NaN."
    valid = np.isfinite(values) & (values > 0)
    refuse_areas(~valid & design.observed, design.index, "`weights` is not a positive number", remedy)
    return np.where(valid, values, np.median(values[valid]) if valid.any() else 1.0)


def lagged_design(slx: str, data: pd.DataFrame, design: Design) -> Design | None:
    """Return the covariates to lag. The model's own formula stands for all its covariates."""
    if slx is design.formula:
        return design if len(design.names) > design.intercept else None
    lagged = build_design(slx, data, incomplete=design.incomplete)
    if len(lagged.names) == lagged.intercept or lagged.offset.any():
        raise ValueError(f"`slx` must list covariates to lag, as in '~ x1 + x2'; got {slx!r}.")
    return lagged


def _without_idle_lags(design: Design, cells: LagCells, graph: sparse.csr_array) -> Design | None:
    """Leave out of a Durbin panel the lags that add nothing: those of periods' and of areas' indicators."""
    assert cells.periods is not None
    X, lags = design.X / np.linalg.norm(design.X, axis=0), cells.lag(graph) @ design.X
    left = lags - X @ np.linalg.lstsq(X, lags)[0]
    is_new = np.linalg.norm(left, axis=0) > 1e-9 * np.linalg.norm(lags, axis=0)
    keep = is_new & LagCells(cells.periods.levels, cells.periods.codes).differing(design.X).any(axis=0)
    if not keep.any():
        return None
    keep[: int(design.intercept)] = True
    names, terms = (np.array(labels)[keep].tolist() for labels in (design.names, design.terms))
    return replace(design, X=design.X[:, keep], names=names, terms=terms)


def _lags(
    lagged: Design, data: pd.DataFrame, graph: sparse.csr_array, areas: Areas, periods: Periods | None
) -> Array:
    """Return the lagged covariates. Those that change over time are lagged within each period."""
    skip, cells = int(lagged.intercept), LagCells(areas.ids, areas.codes)
    X, names = lagged.X[:, skip:], lagged.names[skip:]
    if periods is not None and cells.differing(X).any():
        cells = LagCells(areas.ids, areas.codes, periods)
        cells.require_rows()
    remedy = "It is lagged, so every area needs one value of it"
    for name, differs in zip(names, cells.differing(X).T, strict=True):
        if differs.any():
            within = "" if cells.periods is None else f" in each {cells.periods.column}"
            more = f"{within}. {ask_for_time(data, areas, X)}"
            cells.refuse(differs, f"{name!r} differs between the rows in", remedy + more)
    cells.refuse(cells.counts == 0, f"{names[-1]!r} has no row in", f"{remedy}.")
    return cells.lag(graph) @ X


def plain_covariates(names: list[str], designs: list[Design], subject: str, role: str) -> pd.DataFrame:
    """Return numeric covariates by row, refusing any that another term would take as exact."""
    columns = {name: d.X[:, j] for d in designs for j, name in enumerate(d.names) if name == d.terms[j]}
    columns.pop("intercept", None)
    for name in names:
        if name not in columns:
            raise ValueError(
                f"{subject} {name!r}, which is not a numeric covariate of the model. "
                + suggestion(name, columns)
            )
        read = {column for d in designs for column in d.data if name in d.terms_reading(column)}
        sharing = {term for d in designs for column in read for term in d.terms_reading(column)} - {name}
        if sharing:
            raise ValueError(
                f"{name!r} {role}, so it cannot also enter {listing(sorted(sharing))}, "
                "which would take it as exact. Remove those terms."
            )
    return pd.DataFrame({name: columns[name] for name in names}, index=designs[0].index)
