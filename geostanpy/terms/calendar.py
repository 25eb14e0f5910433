"""Lay an ordered column out in equal steps, so that a gap in it counts as time."""

from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from math import gcd, lcm
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_column, listing, refuse_areas, warn
from .._saveable import saveable
from .._types import Array
from ..rates.ages import first_ages, read_ages
from .time_codes import refuse_codes

_MOST = 1000  # steps
#: Text that is read as times, with its conversion.
_TEXT: dict[str, Any] = {
    r"\d+": pd.to_numeric,
    r"\d{4}-\d\d": lambda labels: pd.PeriodIndex(labels, freq="M"),
    r"\d{4}-?Q[1-4]": lambda labels: pd.PeriodIndex(labels, freq="Q"),
    r"\d{4}-\d\d-\d\d": pd.to_datetime,
}


@saveable("calendar")
@dataclass(eq=False)
class Calendar:
    """The steps of a column of numbers, dates, periods, age groups or ordered categories.

    Attributes
    ----------
    column : str
    unit : {"number", "month", "second", "period", "category"}
    origin, step : float
        The first time, and the length of a step, in that unit.
    levels : Index
        Every step from the first time to the last.
    categories : Index or None
        All of an ordered column's, also those after the last one used.
    """

    column: str
    unit: str
    origin: float
    step: float
    levels: pd.Index
    categories: pd.Index | None = None

    @property
    def is_age_or_category(self) -> bool:
        """Whether its steps are likely to be ages or other categories, rather than times."""
        return self.unit == "category" or "age" in self.column.lower()

    def locate(self, data: pd.DataFrame) -> Array:
        """Return each row's step, which may lie beyond the last level."""
        values = _column(data, self.column)
        if self.categories is not None:
            known = self.categories
            if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
                known = values.cat.categories if values.cat.categories[: len(known)].equals(known) else known
            numbers = known.get_indexer(np.asarray(values)).astype(float)
        else:
            unit, numbers = _numbers(_plain(values), self.column, self.unit)
            if unit != self.unit:
                raise ValueError(f"The times in {self.column!r} must be like {listing(self.levels[:2])}.")
            if unit == "number" and numbers.max() > (
                last := self.origin + self.step * (len(self.levels) - 1)
            ):
                refuse_codes(np.r_[self.origin, last, numbers], self.column)
        steps = (numbers - self.origin) / self.step
        if (bad := (steps < -1e-6) | (np.abs(steps - steps.round()) > 1e-6)).any():
            raise ValueError(
                f"The times {listing(values[bad].unique())} in {self.column!r} are before the first fitted "
                f"one, or off its steps ({listing(self.levels[:3])}). Use those times, or later ones."
            )
        return steps.round().astype(int)


def _column(data: pd.DataFrame, name: str) -> pd.Series:
    in_index = name not in data.columns and name in data.index.names
    values = pd.Series(data.index.get_level_values(name)) if in_index else check_column(data, name, "formula")
    refuse_areas(
        values.isna().to_numpy(), data.index, f"The time {name!r} is missing", "Give every row a time."
    )
    return values


def _is_ordered(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.cat.ordered)


def _plain(values: pd.Series) -> pd.Series:
    """Return times as numbers, dates or periods, also where they are held as categories or as text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype)
    kind = pd.api.types.infer_dtype(values)
    if kind in ("date", "datetime") or values.dtype.kind == "M":
        return pd.Series(pd.to_datetime(values.astype(object)))
    if kind == "string":
        codes, labels = pd.factorize(values)
        for pattern, convert in _TEXT.items():
            if pd.Series(labels).str.fullmatch(pattern).all():
                with suppress(ValueError):
                    return pd.Series(convert(list(labels))[codes], values.index)
    return values.infer_objects()


def _by_age(values: pd.Series, name: str) -> pd.Series | None:
    """Return age groups as categories in the order of age; None if the labels are something else."""
    labels = list(pd.Categorical(values).categories)
    starts = first_ages(labels)
    if starts is None:
        return None
    ordered = [labels[k] for k in np.argsort(starts)]
    try:
        read_ages(ordered, repr(name))
    except ValueError as gap:
        problem = str(gap).partition(". ")[0]
        warn(f"{problem}. They are taken as one step apart. To count the gap, add categories for it.")
    return pd.Series(pd.Categorical(values, ordered, ordered=True), values.index)


def _numbers(values: pd.Series, name: str, unit: str | None = None) -> tuple[str, Array]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category", values.cat.codes.to_numpy(float)
    if isinstance(values.dtype, pd.PeriodDtype):
        return "period", values.array.asi8.astype(float)
    if values.dtype.kind == "M":
        dates = values.dt.tz_localize(None)
        if unit != "second" and (dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all()):
            months = (12 * dates.dt.year + dates.dt.month).to_numpy(float)
            if unit == "month" or len(set(months)) == dates.nunique():
                return "month", months
        return "second", (dates - pd.Timestamp(0)).dt.total_seconds().to_numpy()
    if values.dtype.kind in "iuf" and np.isfinite(values.to_numpy(float)).all():
        return "number", values.to_numpy(float)
    raise ValueError(
        f"The time column {name!r} is unordered: it holds {listing(values.unique()[:3])}. Give numbers or "
        f"dates, or order it: pd.Categorical(data[{name!r}], categories=[...], ordered=True)."
    )


def read_calendar(data: pd.DataFrame, name: str) -> Calendar:
    """Lay out a column's times. Its categories are the steps only if their labels tell no more."""
    values = _column(data, name)
    plain = _plain(values)
    if not _is_ordered(values):
        is_time = plain.dtype.kind in "iufM" or isinstance(plain.dtype, pd.PeriodDtype)
        ages = None if is_time else _by_age(values, name)
        return _lay_out(plain, values, name) if ages is None else _lay_out(ages, ages, name)
    with suppress(ValueError):
        if plain.iloc[np.argsort(values.cat.codes.to_numpy())].is_monotonic_increasing:
            return _lay_out(plain, values, name)
    ages = _by_age(values, name)
    return _lay_out(values if ages is None else ages, values, name)


def _lay_out(values: pd.Series, as_given: pd.Series, name: str) -> Calendar:
    """Find the longest step on which all times lie."""
    unit, numbers = _numbers(values, name)
    if unit == "number":
        refuse_codes(numbers, name)
    seen, first = np.unique(numbers, return_index=True)
    if len(seen) < 2:
        raise ValueError(f"{name!r} has only one time point, {listing(values[:1])}. Leave its terms out.")
    shortest = np.diff(seen).min()
    ratios = [Fraction(gap / shortest).limit_denominator(100) for gap in np.diff(seen)]
    step = (
        shortest * reduce(gcd, (r.numerator for r in ratios)) / reduce(lcm, (r.denominator for r in ratios))
    )
    step = 1.0 if unit == "category" else float(step)
    places = (seen - seen[0]) / step
    if places[-1] >= min(_MOST, max(200, 20 * len(seen))) or np.abs(places - places.round()).max() > 1e-6:
        raise ValueError(
            f"The times in {name!r} do not lie on at most {_MOST:,} equal steps, or most steps are empty. "
            "Round them to the period that you mean, such as years or months."
        )
    grid = seen[0] + step * np.arange(round(places[-1]) + 1)
    categories = values.cat.categories if unit == "category" else None
    labels: Any = values.iloc[first]
    if categories is not None:
        labels = pd.CategoricalIndex(categories[grid.astype(int)], categories, ordered=True)
    elif len(grid) > len(seen):
        labels = _labels(unit, grid, labels)
    if categories is None and isinstance(as_given.iloc[0], str):
        labels = np.array([str(label).removesuffix(" 00:00:00") for label in labels], dtype=object)
        labels[places.round().astype(int)] = as_given.iloc[first]
    return Calendar(name, unit, float(seen[0]), step, pd.Index(labels, name=name), categories)


def _labels(unit: str, grid: Array, seen: pd.Series) -> Any:
    first, steps = seen.iloc[0], grid - grid[0]
    if unit == "number":
        return grid.round().astype(int) if seen.dtype.kind in "iu" else grid.round(12)
    if unit == "period":
        return [first + round(step) for step in steps]
    if unit == "second":
        return [first + pd.DateOffset(seconds=step) for step in steps.tolist()]
    end = pd.offsets.MonthEnd(0) if seen.dt.is_month_end.all() else pd.DateOffset(0)
    return [first + pd.DateOffset(months=round(step)) + end for step in steps]
