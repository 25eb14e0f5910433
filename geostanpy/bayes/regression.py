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
from ..formula.latent import columns_of
from ..formula.suppressed import suppressed_rows, warn_of_suppressed
from ..formula.syntax import NAME, parse
from ..formula.terms import Terms
from ..graph.areas import Areas
from ..graph.core import align_rows
from ..latent.outcome import range_terms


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
    marked, limits = _censoring(design, data, family, censor_point, censored)
    estimates = _uncertain(uncertain or [], [design] if lagged is None else [design, lagged])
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


def _by_row(values: Any, data: pd.DataFrame, argument: str, holds: str) -> Array:
    if isinstance(values, str):
        values = check_column(data, values, argument)
    elif isinstance(values, pd.Series):
        values = align_rows(values, data.index, argument)
    values = np.asarray(values, dtype=object)
    if values.shape != (len(data),):
        raise ValueError(f"`{argument}` must hold {holds} for each of the {len(data)} areas or rows.")
    return values


def _weights(weights: Any, design: Design, data: pd.DataFrame, family: Family) -> Array:
    if family.is_count:
        raise ValueError("`weights` are the precisions of continuous outcomes. For counts, use an offset.")
    values = pd.to_numeric(
        pd.Series(_by_row(weights, data, "weights", "a number")), errors="coerce"
    ).to_numpy(float)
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
        return ~design.observed & design.populated, limits
    outcome = columns_of(parse(design.formula)[0])  # type: ignore[arg-type]
    if (
        isinstance(censored, str) and censored == "suppressed"
    ):  # the readers' mark, which a join may have blanked
        found = suppressed_rows(data, outcome)
        if "suppressed" in data.columns:
            censored = data["suppressed"].astype(object).where(data["suppressed"].notna(), found)
        elif found.any():
            censored = found
    flags = _by_row(censored, data, "censored", "True or False")
    bad = ~pd.Series(flags).isin([True, False]).to_numpy()
    refuse_areas(bad, design.index, "`censored` is neither True nor False", "Mark every area.")
    marked = flags.astype(bool) & design.populated
    warn_of_suppressed(data, outcome, marked | ~design.populated)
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
