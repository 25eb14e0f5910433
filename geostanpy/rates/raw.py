"""Indirect and direct standardisation of raw counts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import check_between, listing, warn
from .._types import Array
from ..formula import as_table
from .ages import age_weights
from .groups import amounts, group_rows, key_of

_FEWEST_CASES = 20  # the NCHS's long-standing limit for a reliable rate


def expected_counts(
    data: pd.DataFrame,
    cases: str | None = "cases",
    population: str = "population",
    strata: Any = None,
    *,
    by: Any = None,
    rates: pd.Series | None = None,
) -> pd.Series:
    """Return the cases expected if each stratum had the same rate everywhere (indirect standardisation).

    Use the result in ``offset(log(expected))``, so that a model's rates are relative risks.

    Parameters
    ----------
    data : DataFrame
        One row for each area and stratum, and for each time if there are several.
    cases, population : str
        The columns of counts and of people. `cases` is not read if `rates` is given.
    strata : str or list of str, optional
        The columns, such as age and sex, whose combinations each have a rate. Without them there is one rate.
        Leave time out, to keep a trend visible in the relative risks.
    by : str or list of str, optional
        The columns by which to add up the result, such as the area and the year.
    rates : Series, optional
        Cases per person, indexed by stratum. By default they are pooled from `data`.

    Returns
    -------
    Series
        With the data's index, or else one value for each group of `by`.
    """
    data = as_table(data)
    layers = group_rows(data, strata, "strata")
    if rates is None:
        counts, people = _counts_and_people(data, cases, population)
        known = ~np.isnan(counts)
        exposed = layers.total(people * known)
        if (blank := (exposed == 0) & (layers.total(people) > 0)).any():
            raise ValueError(f"The strata {listing(layers.index[blank])} have no known count. Give `rates`.")
        if not known.all():
            warn(
                f"{(~known).sum():,} counts are missing or suppressed, and the rates are pooled from the "
                "other rows. If small counts were suppressed, this biases the expected counts: give `rates` "
                "from a table for the whole region."
            )
        reference = layers.total(np.nan_to_num(counts)) / np.where(exposed > 0, exposed, 1)
    else:
        people, reference = (
            amounts(data, population, "population", complete=True),
            _given(rates, layers.index),
        )
    expected = people * reference[layers.codes]
    if by is None:
        return pd.Series(expected, data.index, name="expected")
    groups = group_rows(data, by)
    return pd.Series(groups.total(expected), groups.index, name="expected")


def direct_rates(
    data: pd.DataFrame,
    cases: str = "cases",
    population: str = "population",
    age: str = "age",
    *,
    by: Any = None,
    standard: Any = "us2000",
    per: float = 100_000,
    level: float = 0.95,
) -> pd.DataFrame:
    """Return directly age-standardised rates, with the gamma limits of Fay and Feuer (1997).

    A group with a suppressed count, or with no people of some age, has no rate. Fit a model for those, and
    use `StanFit.aggregate`.

    Parameters
    ----------
    data : DataFrame
        Counts by age group. Rows of the same group and age are pooled.
    cases, population, age : str
        The columns of counts, people and age groups. Labels such as ``"< 1 year"``, ``"5-14 years"``,
        ``"85+"``, ``"Y_LT5"`` and ``"Y_GE85"`` are understood.
    by : str or list of str, optional
        The columns whose combinations each get a rate. By default there is one rate.
    standard : {"us2000", "europe2013", "who2000"} or Series
        The standard population, or its people by age group. Each of the data's groups must be made of whole
        groups of the standard, or lie within one.
    per : float
        The number of people that rates refer to.
    level : float
        The confidence level.

    Returns
    -------
    DataFrame
        By group: ``cases``, ``population``, the ``crude`` rate, the standardised ``rate`` with its ``se``,
        ``lower`` and ``upper``, and ``unreliable``, which is true with fewer than 20 cases or no rate.
    """
    data = as_table(data)
    per, tail = check_between(per, "per", 0), (1 - check_between(level, "level", 0, 1)) / 2
    counts, people = _counts_and_people(data, cases, population)
    groups, ages = group_rows(data, by), age_weights(key_of(data, age, "age"), standard)
    strata = groups.by_age(ages)
    events, exposed = (strata.total(x).reshape(len(groups.index), -1) for x in (counts, people))
    total, size = events.sum(axis=1), exposed.sum(axis=1)
    if (hidden := np.isnan(total)).any():
        warn(
            f"The groups {listing(groups.index[hidden])} have a missing or suppressed count, so they have no "
            "rate. Fit a model with `censor_point`, and use its `aggregate`."
        )
    weights = per * ages.weights / np.where(exposed > 0, exposed, np.inf)
    weights[groups.lacking(exposed, ages, "people")] = np.nan
    rate, variance = (weights * events).sum(axis=1), (weights**2 * events).sum(axis=1)
    largest = weights.max(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.where(rate == 0, 0, _gamma_quantile(rate, variance, tail))
        upper = _gamma_quantile(rate + largest, variance + largest**2, 1 - tail)
        crude = per * total / size
    columns = {"cases": total, "population": size, "crude": crude, "rate": rate, "se": np.sqrt(variance)}
    flag = np.isnan(rate) | (total < _FEWEST_CASES)
    return pd.DataFrame(columns | {"lower": lower, "upper": upper, "unreliable": flag}, groups.index)


def _gamma_quantile(mean: Array, variance: Array, probability: float) -> Array:
    return variance / mean * special.gammaincinv(mean**2 / variance, probability)


def _counts_and_people(data: pd.DataFrame, cases: Any, population: Any) -> tuple[Array, Array]:
    counts = amounts(data, cases, "cases", complete=False)
    people = amounts(data, population, "population", complete=True)
    if (bad := (counts > 0) & (people == 0)).any():
        raise ValueError(
            f"The rows {listing(data.index[bad])} have cases but no population. Correct one of the two."
        )
    return counts, people


def _given(rates: Any, strata: pd.Index) -> Array:
    """Return reference rates in the order of the strata."""
    if not isinstance(rates, pd.Series) or not rates.index.is_unique or rates.index.nlevels != strata.nlevels:
        raise ValueError("`rates` must be a Series with one rate for each stratum, indexed as `strata` are.")
    if strata.nlevels > 1 and set(rates.index.names) == set(strata.names):
        rates = rates.reorder_levels(strata.names)
    values = rates.reindex(strata).to_numpy(float, na_value=np.nan)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(f"`rates` has no rate, or a negative one, for {listing(strata[bad])}. Add them.")
    if values.max() > 2:
        warn(f"`rates` reach {values.max():g} cases a person. Divide rates per 100,000 by 100,000.")
    return values
