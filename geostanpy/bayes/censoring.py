"""Censored counts: which rows they are, whether their range fits the data, and keeping them secret."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_column, check_integer, listing, refuse_areas, warn
from .._types import Array
from ..families import Family
from ..formula import Design
from ..formula.latent import columns_of
from ..formula.suppressed import suppressed_rows, warn_of_suppressed
from ..formula.syntax import Node, parse
from ..formula.terms import Terms
from ..graph.core import align_rows

#: A column gives the counts away if it reproduces this share of them, each to within this relative error.
_MOST, _CLOSE = 0.9, 0.05
_ROWS_COMPARED, _FEWEST_COUNTS = 2000, 3


def by_row(values: Any, data: pd.DataFrame, argument: str, holds: str) -> Array:
    """Return the value for each row of an argument that names a column, or holds the values itself."""
    if isinstance(values, str):
        values = check_column(data, values, argument)
    elif isinstance(values, pd.Series):
        values = align_rows(values, data.index, argument)
    values = np.asarray(values, dtype=object)
    if values.shape != (len(data),):
        raise ValueError(f"`{argument}` must hold {holds} for each of the {len(data)} areas or rows.")
    return values


def read_censoring(
    design: Design, data: pd.DataFrame, family: Family, point: Any, censored: Any
) -> tuple[Array, tuple[int, int] | None]:
    """Return which rows are censored and their range, from the arguments `censor_point` and `censored`."""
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
    high = check_integer(ends[1], "censor_point", low)
    marked = _blank_rows(design, data) if censored is None else _marked_rows(design, data, censored)
    _check_range(design, marked, low, high)
    return marked, (low, high)


def _outcome(design: Design) -> Node:
    outcome = parse(design.formula)[0]
    assert outcome is not None
    return outcome


def _blank_rows(design: Design, data: pd.DataFrame) -> Array:
    """Take every missing count as censored, with a warning if a reader found that some are merely missing."""
    blank = ~design.observed & design.populated
    suppressed = suppressed_rows(data, columns_of(_outcome(design)))
    if suppressed.any() and (others := blank & ~suppressed).any():
        warn(
            f"Every missing count is taken as censored, but {others.sum():,} of them were not suppressed "
            f"({listing(design.index[others], 3)}). To leave those missing, pass censored='suppressed'."
        )
    return blank


def _marked_rows(design: Design, data: pd.DataFrame, censored: Any) -> Array:
    outcome = columns_of(_outcome(design))
    if isinstance(censored, str) and censored == "suppressed":  # the readers' mark
        found = suppressed_rows(data, outcome)
        if "suppressed" in data.columns:  # which a join may have blanked
            censored = data["suppressed"].astype(object).where(data["suppressed"].notna(), found)
        elif found.any():
            censored = found
    flags = by_row(censored, data, "censored", "True or False")
    bad = ~pd.Series(flags).isin([True, False]).to_numpy()
    refuse_areas(bad, design.index, "`censored` is neither True nor False", "Mark every area.")
    marked = flags.astype(bool) & design.populated
    warn_of_suppressed(data, outcome, marked | ~design.populated)
    return marked


def _check_range(design: Design, marked: Array, low: int, high: int) -> None:
    """Compare the range with the counts that are known. No message gives away a hidden count."""
    problem = "`censored` is True, but the outcome is known and above `censor_point`,"
    refuse_areas(marked & (design.y > high), design.index, problem, "Correct one of the two.")
    if (design.y[marked] < low).any():
        warn(f"Some counts that `censored` marks are known to be below {low}. Use censor_point={high}.")
    seen = design.y[design.informative & ~marked]
    inside = seen[(seen >= low) & (seen <= high)]
    if marked.any() and len(inside):
        remedy = f"If the source shows its zeros, use censor_point=(1, {high})."
        warn(
            f"{len(inside):,} counts are shown though they lie in the censored range, {low} to {high}: they "
            f"run from {inside.min():g} to {inside.max():g}. A wrong range biases small areas' rates. "
            + (remedy if inside.max() == 0 else "Check which counts the source hides.")
        )


def all_trials(design: Design, family: Family, censored: Array, limits: tuple[int, int] | None) -> Array:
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


def without_hidden(design: Design, table: pd.DataFrame, censored: Array) -> tuple[Design, pd.DataFrame]:
    """Blank the censored counts in a design and in the user's table, with any column that gives them away.

    The design keeps its trials, and the columns that the right side of the formula reads.
    """
    needed = columns_of(parse(design.formula)[1])
    secret = [*_count_columns(_outcome(design)), *_revealing_columns(design, table, censored)]

    def blanked(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        for name in frame.columns.intersection(secret).difference(needed, sort=False):
            if (known := censored & frame[name].notna().to_numpy()).any():
                frame[name] = frame[name].mask(known)
        return frame

    y = np.where(censored & design.observed, np.nan, design.y)
    return replace(design, y=y, data=blanked(design.data)), blanked(table)


def _count_columns(outcome: Node) -> list[str]:
    """Name the columns that tell a count: ``y`` in ``cbind(y, n - y)``, both in ``cbind(y, rest)``."""
    if outcome.kind == "call" and outcome.value == "cbind" and len(outcome.operands) == 2:
        successes, failures = map(columns_of, outcome.operands)
        if set(successes) & set(failures):
            return successes
    return columns_of(outcome)


def _revealing_columns(design: Design, table: pd.DataFrame, censored: Array) -> list[Any]:
    """Name the columns that are a multiple of the count or of its rate, or that count the failures."""
    sizes = design.exposure if design.trials is None else design.trials
    rows = np.flatnonzero(design.y > 0)[:_ROWS_COMPARED]
    y, sizes, found = design.y[rows], sizes[rows], []
    limit = min(_CLOSE, _error(sizes, y) / 2)  # it must tell more than the population does
    for name, column in table.select_dtypes("number").items():
        values = column.to_numpy(float, na_value=np.nan)
        if np.isnan(values[censored]).all():
            continue
        values = values[rows]
        if min(_error(guess, y) for guess in (values, values * sizes, sizes - values)) < limit:
            found.append(name)
    return found


def _error(values: Array, counts: Array) -> float:
    """Return the relative error within which one multiple of `values` gives most of the counts."""
    known = np.isfinite(values)
    ratios = values[known] / counts[known]
    if len(np.unique(counts[known])) < _FEWEST_COUNTS or (usual := np.median(ratios)) <= 0:
        return np.inf
    return float(np.quantile(np.abs(ratios / usual - 1), _MOST))
