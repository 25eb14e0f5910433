"""The part of a model that all Stan programs share: outcome, covariates, lags, groups and censoring."""

import re as regex
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._errors import check_column, check_integer, listing, refuse_areas, suggestion
from .._saveable import saveable
from .._types import Array
from ..families import FAMILIES, Family
from ..formula import Design, build_design, check_rank, grouping
from ..formula.syntax import NAME
from ..formula.terms import Terms
from ..graph.core import align_rows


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
        The estimates of covariates measured with error, neither centred nor lagged. It may have no column.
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

    @property
    def family(self) -> Family:
        """The outcome distribution."""
        return FAMILIES[self.family_name]

    @property
    def observed(self) -> Array:
        """Which outcomes are known exactly."""
        return ~np.isnan(self.y)

    @property
    def n_lagged(self) -> int:
        """The number of lagged covariates."""
        return len(self.names) - len(self.design.names)

    def columns_of(self, covariate: str) -> tuple[int | None, int | None]:
        """Return the columns of `X` that hold a covariate and its lag; None where there is none."""
        own = self.names.index(covariate) if covariate in self.design.names else None
        lagged = self.slx is not None and covariate in self.slx.names
        return own, self.names.index(f"w.{covariate}") if lagged else None

    def censored_terms(self, eta: Array, rows: Array, dispersion: Any) -> tuple[Array, Array]:
        """Return each possible count, and its log density along a new first axis, for censored rows.

        The last axis of `eta` runs over `rows`.
        """
        assert self.censor_range is not None
        low, high = self.censor_range
        counts = np.arange(low, high + 1.0).reshape(-1, *[1] * eta.ndim)
        if self.trials is None:
            return counts, self.family.log_density(counts, eta, None, dispersion)
        trials = self.trials[rows]
        terms = self.family.log_density(np.minimum(counts, trials), eta, trials)
        return counts, np.where(counts <= trials, terms, -np.inf)

    def censored_log_probability(self, eta: Array, rows: Array, dispersion: Any) -> Array:
        """Return the log probability of the censored range; the last axis of `eta` runs over `rows`."""
        return special.logsumexp(self.censored_terms(eta, rows, dispersion)[1], axis=0)


def build_regression(
    design: Design,
    data: pd.DataFrame,
    family: Family,
    lag_weights: sparse.csr_array | None,
    *,
    slx: str | None = None,
    re: str | None = None,
    centerx: bool = False,
    censor_point: Any = None,
    censored: Any = None,
    uncertain: list[str] | None = None,
) -> Regression:
    """Add lagged covariates, groups, censoring and uncertain covariates to a design, checking each."""
    lagged = None if slx is None else _lagged_design(slx, data, design)
    X, names, head = design.X, design.names, int(design.intercept)
    if lagged is not None:
        if lag_weights is None:
            raise ValueError("`slx` needs a graph: pass `C`, or give `data` as a GeoDataFrame of polygons.")
        skip = int(lagged.intercept)
        X = np.column_stack([X[:, :head], lag_weights @ lagged.X[:, skip:], X[:, head:]])
        names = [*names[:head], *(f"w.{name}" for name in lagged.names[skip:]), *names[head:]]
        if len(set(names)) < len(names):
            raise ValueError("A column has the name of a lagged covariate, 'w.' and its name. Rename it.")
    center = np.r_[np.zeros(head), X[:, head:].mean(axis=0)] if centerx else np.zeros(len(names))
    if lagged is not None or centerx:
        X = X - center
        check_rank(X, names)
    marked, limits = _censoring(design, data, family, censor_point, censored)
    trials = None if design.trials is None else _all_trials(design, family, marked, limits)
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
        uncertain=_uncertain(uncertain or [], [design] if lagged is None else [design, lagged]),
    )


def _lagged_design(slx: str, data: pd.DataFrame, design: Design) -> Design | None:
    """Return the covariates to lag. The model's own formula stands for all its covariates."""
    if slx is design.formula:
        return design if len(design.names) > design.intercept else None
    lagged = build_design(slx, data)
    if len(lagged.names) == lagged.intercept or lagged.offset.any():
        raise ValueError(f"`slx` must list covariates to lag, as in '~ x1 + x2'; got {slx!r}.")
    return lagged


def _censoring(
    design: Design, data: pd.DataFrame, family: Family, point: Any, censored: Any
) -> tuple[Array, tuple[int, int] | None]:
    if point is None:
        if censored is not None:
            raise ValueError(
                "`censored` needs `censor_point`: the largest censored count, or (lowest, largest)."
            )
        return np.zeros(len(design.y), dtype=bool), None
    if not family.is_count:
        raise ValueError(f"`censor_point` is for counts, not for the {family.name} family.")
    ends = tuple(point) if np.ndim(point) else (0, point)
    if len(ends) != 2:
        raise ValueError(
            f"`censor_point` must be the largest censored count, or (lowest, largest); got {point!r}."
        )
    low = check_integer(ends[0], "censor_point", 0)
    limits = low, check_integer(ends[1], "censor_point", low)
    if censored is None:
        return ~design.observed, limits
    if isinstance(censored, str):
        censored = check_column(data, censored, "censored")
    if isinstance(censored, pd.Series):
        censored = align_rows(censored, design.index, "censored")
    flags = np.asarray(censored, dtype=object)
    if flags.shape != design.y.shape:
        raise ValueError(f"`censored` must hold True or False for each of the {len(design.y)} areas.")
    bad = ~pd.Series(flags).isin([True, False]).to_numpy()
    refuse_areas(bad, design.index, "`censored` is neither True nor False", "Mark every area.")
    marked = flags.astype(bool)
    problem = "`censored` is True, but the outcome is known and above `censor_point`,"
    refuse_areas(marked & (design.y > limits[1]), design.index, problem, "Correct one of the two.")
    return marked, limits


def _all_trials(design: Design, family: Family, censored: Array, limits: tuple[int, int] | None) -> Array:
    """Recover the trials of unknown outcomes: in ``cbind(y, n - y)`` they do not depend on y."""
    assert design.trials is not None
    trials = design.trials
    if np.isnan(trials).any():
        gaps = [name for name in design.data if pd.api.types.is_numeric_dtype(design.data[name])]
        guesses = []
        for value in (0, 1):
            filled = design.data.fillna(dict.fromkeys(gaps, value))
            guesses.append(np.sum(Terms(design.formula, filled).outcome, axis=1))  # type: ignore[arg-type]
        trials = np.where(np.isnan(trials) & (guesses[0] == guesses[1]), guesses[0], trials)
        family.check(
            np.full(len(trials), np.nan), trials, design.formula.partition("~")[0].strip(), design.index
        )
    if limits is not None:
        remedy = "Write the outcome as cbind(y, n - y), with n known and not below the censored range."
        problem = "A censored outcome has an unknown number of trials, or too few,"
        refuse_areas(censored & ~(trials >= limits[0]), design.index, problem, remedy)
    return trials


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
