"""Rates and counts for any grouping of a fit's rows, from joint draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import as_list, check_between, listing, warn
from ..._fit import Outline, exposure, outline
from ..._runtime import in_threads
from ..._types import Array, Seed
from ...rates.ages import age_weights
from ...rates.groups import Groups, amounts, group_rows, key_of
from ...rates.units import unit_of, warn_if_far
from ...surfaces.districts import DistrictOptions, aggregate_cells, is_districts
from .blocks import PROBS, Quantity, check_probs
from .predictor import Predictor

_BLOCK = 2**17  # numbers computed at once


def aggregate(
    fit: Any,
    by: Any = None,
    *,
    age: str | None = None,
    standard: Any = None,
    population: str | None = None,
    rates: bool = True,
    per: float = 1,
    threshold: float | None = None,
    max_width: float = 1,
    probs: Sequence[float] = PROBS,
    summary: bool = True,
    newdata: Any = None,
    at: Mapping[str, Any] | None = None,
    cell_size: float | None = None,
    crs: Any = None,
    undo_log: bool = False,
    seed: Seed = None,
) -> Any:
    """Return the fitted rate or count of groups of rows, such as states, years or whole counties.

    Rows are pooled within each draw, so intervals allow for their dependence. Rows whose outcome is missing
    or censored count like the others. A group's rate is its expected count over its exposure; for a
    continuous outcome it is the mean of its rows.

    A model of points can pool the cells of its `surface` instead, in districts. Each cell is weighted by its
    population times the share of it that lies inside.

    Parameters
    ----------
    by : str, Series, list of them or GeoDataFrame, optional
        Columns of the data, or Series with its index. By default all rows are one group. For a surface,
        the districts or variables of the grid.
    age : str, optional
        The column of age groups, for `standard`.
    standard : {"us2000", "europe2013", "who2000"} or Series, optional
        The standard population of directly age-standardised rates, as in `direct_rates`.
    population : str, optional
        The column to divide expected counts by, in place of the exposure: it gives rates per person from a
        model of relative risks. For a continuous outcome it weights the rows. For a surface it is the grid's
        variable of each cell's people, or other exposure; without it, cells are weighted by their area.
    rates : bool
        Whether to give rates, rather than expected counts or totals.
    per : float
        What rates are multiplied by, such as 100,000.
    threshold : float, optional
        Adds the probability of being above this value, which is on the scale of the result.
    max_width : float
        An estimate is ``unreliable`` if its 95% interval is wider than this multiple of its median. The
        default is about as strict as asking a raw rate for 16 cases.
    probs : sequence of float
        The quantiles.
    summary : bool
        Whether to summarise the draws.
    newdata : grid, optional
        As in `surface`. By default districts are filled with cells.
    at, cell_size, crs, undo_log, seed
        As in `surface`.

    Returns
    -------
    DataFrame or ndarray
        By group, the mean, sd and quantiles, and ``exceedance`` if there is a `threshold`. Counts also have
        ``unreliable``, and their rates the ``exposure`` and, unless standardised, the expected ``count``. Or
        else draws by groups. Districts keep their shapes, and ``covered`` is the share of each one's area
        that the grid covers.
    """
    # Without a field over points, a GeoSeries groups the rows as any Series does.
    is_map = is_districts(by) and (by.ndim > 1 or fit._specification.sites is not None)
    if newdata is not None or is_map:
        if age is not None or standard is not None:
            raise ValueError("A surface cannot be standardised for age. Choose an age group with `at`.")
        options = DistrictOptions(
            population, rates, per, threshold, max_width, probs, summary, at, cell_size, crs
        )
        return aggregate_cells(fit._point_model(undo_log, seed), by, newdata, options)
    if undo_log or any(option is not None for option in (at, cell_size, crs)):
        raise ValueError("`at`, `cell_size`, `crs` and `undo_log` need districts, or a grid as `newdata`.")
    about = outline(fit)
    assert about is not None
    per, probs = check_between(per, "per", 0), check_probs(probs)
    max_width, counts = check_between(max_width, "max_width", 0), fit.family.is_count
    threshold = None if threshold is None else check_between(threshold, "threshold")
    if (age is None) != (standard is None):
        raise ValueError('Age-standardised rates need both `age` and `standard`, as in standard="us2000".')
    if not rates and (standard is not None or population is not None or per != 1):
        raise ValueError("`standard`, `population` and `per` apply to rates. Leave them out for counts.")
    groups, sizes = group_rows(about.table, by), exposure(fit, about)
    people = sizes if population is None else amounts(about.table, population, "population", complete=True)
    if rates and counts:
        _check_denominator(fit, about, groups, population is not None, standard is not None)

    age_groups = None if age is None else key_of(about.table, age, "age")
    if not rates:
        weights = sizes
    elif age_groups is None:
        weights = groups.shares(people)
    else:
        weights = groups.standardised(people, age_weights(age_groups, standard))
    if counts and population is not None:
        layers = (
            None if age_groups is None else group_rows(about.table, [age_groups, *as_list(about.outcome)])
        )
        weights = _per_person(weights, sizes, people, groups, layers)
    values = combined(Predictor(fit).mean(), groups.matrix(per * weights), groups.index)
    if not summary:
        return values.matrix("Use summary=True, which works through the groups in blocks.")

    table = describe(values, list(dict.fromkeys([*probs, 0.025, 0.5, 0.975])), threshold)
    if counts and rates:
        table["exposure"] = groups.total(people)
        if standard is None:
            table["count"] = table["mean"] * table["exposure"] / per
    if counts:
        table["unreliable"] = unreliable(table, max_width)
    return table.drop(columns=[f"{100 * p:g}%" for p in (0.025, 0.5, 0.975) if p not in probs])


def _per_person(weights: Array, sizes: Array, people: Array, groups: Groups, layers: Groups | None) -> Array:
    """Turn the weights of rates per unit of exposure into those of rates per person.

    An empty row takes the exposure a person of the other rows in its layer: its age group and outcome.
    """
    ratio = sizes / np.where(people > 0, people, np.nan)
    empty, known = (people == 0) & (weights > 0), np.isfinite(ratio)
    if layers is not None and empty.any():
        with np.errstate(invalid="ignore"):
            pooled = (layers.total(np.where(known, sizes, 0)) / layers.total(people * known))[layers.codes]
        is_mixed = layers.total(known & ~np.isclose(ratio, pooled, rtol=1e-3, atol=0)) > 0
        if (rough := groups.total(empty & is_mixed[layers.codes]) > 0).any():
            warn(
                f"The groups {listing(groups.index[rough])} have no people of some age. The expected count a "
                "person differs between the other rows of that age, and their average stands in for it."
            )
        ratio = np.where(empty, pooled, ratio)
    if (blank := groups.total(empty & np.isnan(ratio)) > 0).any():
        warn(
            f"The groups {listing(groups.index[blank])} have no people, or lack an age that all groups lack, "
            "so they have no rate per person. Use larger groups, or wider age groups."
        )
    return np.where(weights == 0, 0, weights * ratio)


def combined(rows: Quantity, matrix: sparse.csr_array, index: pd.Index) -> Quantity:
    """Return ``matrix @ rows``. However large a group is, only a block of its rows is held at a time."""
    step = max(1, _BLOCK // rows.draws)

    def block(groups: slice) -> Array:
        part = matrix[groups].tocoo()

        def partial_sums(start: int) -> tuple[slice, Array]:
            group, row, weight = (x[start : start + step] for x in (part.row, part.col, part.data))
            starts = np.searchsorted(group, np.arange(group[0], group[-1] + 2))
            adding = sparse.csr_array((weight, np.arange(len(row)), starts))
            return slice(group[0], group[-1] + 1), adding @ rows.block(row)

        total = np.zeros((part.shape[0], rows.draws))
        for at, sums in in_threads(partial_sums, range(0, part.nnz, step), rows.cores):
            total[at] += sums
        return total

    return Quantity(index, rows.draws, block, rows.cores)


def describe(values: Quantity, probs: Sequence[float], threshold: Any = None) -> pd.DataFrame:
    """Summarise draws, and in the same pass their chance of exceeding a threshold, or one for each row."""
    if threshold is None:
        return values.summary(probs)
    limits, above = np.broadcast_to(threshold, len(values.index)), np.empty(len(values.index))
    lowest, highest = np.empty((2, len(values.index)))

    def note(block: Array, rows: slice) -> Array:
        above[rows] = np.where(np.isnan(block[:, 0]), np.nan, (block > limits[rows, None]).mean(axis=1))
        lowest[rows], highest[rows] = block.min(axis=1), block.max(axis=1)
        return block

    table = values.map(note).summary(probs)
    if np.ndim(threshold) == 0:
        warn_if_far(threshold, np.r_[lowest, highest])
    return table.assign(exceedance=above)


def unreliable(table: pd.DataFrame, max_width: float = 1) -> pd.Series:
    """Flag the estimates whose 95% interval is too wide for their median, or that are missing."""
    return ~(table["97.5%"] - table["2.5%"] <= max_width * table["50%"])


def _check_denominator(fit: Any, about: Outline, groups: Groups, population: bool, standard: bool) -> None:
    kind = "rate" if population else unit_of(fit, about).kind
    if standard and kind == "count":
        raise ValueError(
            "The model has no offset, so a standardised rate needs `population`. Name its column."
        )
    if standard and kind == "risk":
        warn(
            "The offset seems to hold expected counts, so this is a weighted mean of relative risks. For an "
            "age-standardised rate, name the column of people as `population`."
        )
    if kind in ("rate", "proportion") and about.outcome is not None:
        outcomes = pd.Series(pd.factorize(about.table[about.outcome])[0])
        if outcomes.groupby(groups.codes).nunique().max() > 1:
            warn(
                f"Some groups hold several outcomes, so their rate is the outcomes' average, not their sum. "
                f"Add {about.outcome!r} to `by`, or use rates=False."
            )
