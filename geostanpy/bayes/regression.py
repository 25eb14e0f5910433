"""The part of a model that all Stan programs share: outcome, covariates, lags, groups and censoring."""

import re as regex
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._errors import listing, refuse_areas, suggestion
from .._saveable import saveable
from .._types import Array
from ..families import FAMILIES, Family
from ..formula import Design, build_design, check_rank, grouping
from ..formula.syntax import NAME
from ..graph.areas import Areas
from ..latent.outcome import range_terms
from .censoring import all_trials, by_row, read_censoring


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
        The estimates of covariates measured with error, by area, neither centred nor lagged. It may have no
        column.
    weights : ndarray or None
        Each row's precision, against that of a row of weight 1.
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

    @property
    def family(self) -> Family:
        """The outcome distribution."""
        return FAMILIES[self.family_name]

    @property
    def observed(self) -> Array:
        """Which outcomes are known exactly."""
        return ~np.isnan(self.y)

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
                values = np.log(np.maximum(self.y, 1)) if self.family.is_count else self.y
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
    lag_weights: sparse.csr_array | None,
    areas: Areas,
    *,
    slx: str | None = None,
    re: str | None = None,
    centerx: bool = False,
    censor_point: Any = None,
    censored: Any = None,
    uncertain: list[str] | None = None,
    weights: Any = None,
) -> Regression:
    """Add lagged covariates, groups, censoring and uncertain covariates to a design, checking each."""
    lagged = None if slx is None else _lagged_design(slx, data, design)
    X, names, head = design.X, design.names, int(design.intercept)
    if lagged is not None:
        if lag_weights is None:
            raise ValueError("`slx` needs a graph: pass `C`, or give `data` as a GeoDataFrame of polygons.")
        skip = int(lagged.intercept)
        by_area(pd.DataFrame(lagged.X, columns=lagged.names), areas, "is lagged")
        X = np.column_stack([X[:, :head], lag_weights @ lagged.X[:, skip:], X[:, head:]])
        names = [*names[:head], *(f"w.{name}" for name in lagged.names[skip:]), *names[head:]]
        if len(set(names)) < len(names):
            raise ValueError("A column has the name of a lagged covariate, 'w.' and its name. Rename it.")
    center = np.r_[np.zeros(head), X[:, head:].mean(axis=0)] if centerx else np.zeros(len(names))
    if lagged is not None or centerx:
        X = X - center
        check_rank(X, names)
    marked, limits = read_censoring(design, data, family, censor_point, censored)
    estimates = _uncertain(uncertain or [], [design] if lagged is None else [design, lagged])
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
        weights=None if weights is None else _weights(weights, design, data, family),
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


def _lagged_design(slx: str, data: pd.DataFrame, design: Design) -> Design | None:
    """Return the covariates to lag. The model's own formula stands for all its covariates."""
    if slx is design.formula:
        return design if len(design.names) > design.intercept else None
    lagged = build_design(slx, data)
    if len(lagged.names) == lagged.intercept or lagged.offset.any():
        raise ValueError(f"`slx` must list covariates to lag, as in '~ x1 + x2'; got {slx!r}.")
    return lagged


def _uncertain(names: list[str], designs: list[Design]) -> pd.DataFrame:
    columns = {name: d.X[:, j] for d in designs for j, name in enumerate(d.names) if name == d.terms[j]}
    columns.pop("intercept", None)
    for name in names:
        if name not in columns:
            raise ValueError(
                f"`ME` has standard errors for {name!r}, which is not a numeric covariate of the model. "
                + suggestion(name, columns)
            )
        sharing = {
            term for d in designs for term in d.terms if term != name and _reads(term, d) & _reads(name, d)
        }
        if sharing:
            raise ValueError(
                f"{name!r} is measured with error, so it cannot also enter {listing(sorted(sharing))}, "
                "which would take it as exact. Remove those terms."
            )
    return pd.DataFrame({name: columns[name] for name in names}, index=designs[0].index)


def _reads(term: str, design: Design) -> set[str]:
    return {*regex.findall(NAME, term), *term.split(":")} & set(design.data.columns)
