"""The results of any fit by area, in the same columns."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import check_choice
from .._fit import Outline, spatial_effect
from .._types import Array
from ..bayes.results import StanFit
from ..bayes.results.aggregate import describe
from ..bayes.results.predictor import spaced
from ..formula.suppressed import is_suppressed
from ..plots.measure import Measure, outline_of
from ..rates.cells import areas_of, shapes_of
from ..rates.groups import Groups
from ..rates.units import warn_if_far

_LIMITS = ["2.5%", "97.5%"]
_SUFFIXES = {"mean": "", "2.5%": "_lower", "97.5%": "_upper"}


def estimates(measure: Measure, groups: Groups, threshold: Any = None) -> pd.DataFrame:
    """Return the fitted ``mean``, ``2.5%`` and ``97.5%`` of groups of rows; NaN where the fit gives none.

    With a threshold, or one for each group, there is also ``exceedance``. For a fit without draws it comes
    from the interval, taken as normal on the scale of the link.
    """
    family = measure.fit.family
    if isinstance(measure.fit, StanFit):
        return describe(measure.draws(groups), [0.025, 0.975], threshold).drop(columns="sd")
    table = measure.intervals(groups)
    if threshold is None:
        return table
    if np.ndim(threshold) == 0:
        warn_if_far(threshold, table.to_numpy().ravel())
    scale = groups.total(measure.exposure) if family.has_trials and not measure.rates else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, lower, upper, limit = (family.apply_link(x / scale) for x in (*table.to_numpy().T, threshold))
        se = (upper - lower) / (2 * special.ndtri(0.975))
        return table.assign(exceedance=special.ndtr((mean - limit) / se))


def overall(measure: Measure, groups: Groups) -> Array:
    """Return the fitted level of some large groups, cheaply."""
    if isinstance(measure.fit, StanFit):
        return measure.draws(groups, spaced(measure.fit, 200)).summary([])["mean"].to_numpy()
    means = measure.rows.fitted["mean"].to_numpy()
    weights = np.where(np.isfinite(means), measure.weights(groups), 0)
    return groups.total(weights * np.nan_to_num(means)) / groups.total(weights)


def censored(about: Outline, groups: Groups) -> Array:
    """Tell which groups hold a suppressed count, whether or not the model took it as censored."""
    rows = is_suppressed(about.design.y)
    return groups.total(rows if about.censored is None else rows | about.censored) > 0


def _observed(measure: Measure, groups: Groups) -> Array:
    """Pool the outcomes as the fitted values are pooled; NaN if one of them is missing or censored."""
    about, sizes = measure.about, measure.exposure
    y = about.design.y if about.censored is None else np.where(about.censored, np.nan, about.design.y)
    y = np.where(sizes == 0, 0, y)
    with np.errstate(divide="ignore", invalid="ignore"):
        if measure.ages is None:
            return groups.total(y) / (
                groups.total(sizes) if measure.rates or not measure.fit.family.is_count else 1
            )
        strata = groups.by_age(measure.ages)
        by_age = (strata.total(y) / strata.total(sizes)).reshape(len(groups.index), -1)
    counted = measure.ages.weights > 0
    return by_age[:, counted] @ measure.ages.weights[counted]


def area_table(
    fit: Any,
    by: str = "area",
    threshold: float | None = None,
    rates: bool = True,
    *,
    per: float | None = None,
    age: str | None = None,
    standard: Any = None,
) -> tuple[pd.DataFrame, Array]:
    """Return what `Fit.to_geodataframe` describes, without shapes, and the area of each of its rows."""
    if check_choice(by, ["area", "row"], "by") == "row" and (age is not None or standard is not None):
        raise ValueError('A row has one age, so it has no standardised rate. Leave out `age`, or by="row".')
    measure = Measure(fit, rates, per, age, standard)
    about, cells, index = measure.about, measure.cells, measure.about.design.index
    by_row = by == "row" or cells.areas.column is None
    groups, area = (
        (Groups(index, np.arange(len(index))), cells.areas.codes) if by_row else (cells, cells.at[2])
    )
    fitted = estimates(measure, groups, measure.threshold(threshold))
    factor = 1 if per is None else measure.unit.factor
    fitted[list(_SUFFIXES)] *= factor
    observed = factor * _observed(measure, groups)
    residual = pd.DataFrame(
        observed[:, None] - fitted[["mean", *_LIMITS[::-1]]].to_numpy(), columns=list(_SUFFIXES)
    )
    effect = spatial_effect(fit)
    if effect is None or len(effect) != len(cells.areas.ids):
        effect = _by_cell(effect, about, cells, groups)
    else:
        effect = effect.iloc[area]

    columns = {"observed": observed}
    for name, part in {"fitted": fitted, "residual": residual, "spatial": effect}.items():
        known = part.reindex(columns=list(_SUFFIXES))
        columns |= {name + suffix: known[key].to_numpy(float) for key, suffix in _SUFFIXES.items()}
    columns["censored"] = censored(about, groups)
    if threshold is not None:
        columns["exceedance"] = fitted["exceedance"].to_numpy()
    table = pd.DataFrame(columns, groups.index)
    if by_row and cells.areas.column is not None:
        keys = [cells.index.get_level_values(k)[cells.codes] for k in range(cells.index.nlevels)]
        keys += [pd.Index(about.table[name]) for name in measure.strata]
        for key in keys[::-1]:
            if key.name not in index.names:
                table.insert(0, key.name, key, allow_duplicates=True)
    unit = measure.plain_unit if by == "row" else measure.unit
    unscaled = "" if unit.factor == factor else f", once multiplied by {unit.factor:,g}"
    table.attrs = {"unit": unit.label + unscaled, "note": "" if by == "row" else measure.note}
    return table, area


def _by_cell(effect: pd.DataFrame | None, about: Outline, cells: Any, groups: Groups) -> pd.DataFrame:
    """Give each group the spatial term of its area and its outcome or period; nothing, if there is none."""
    own = None if effect is None else cells.of_effect(effect.index, about.table)
    if effect is None or own is None or (own.times is not None and cells.times is None):
        return pd.DataFrame(index=groups.index)
    first = cells.codes[np.unique(groups.codes, return_index=True)[1]]
    kind, time, area = (codes[first] for codes in cells.at)
    kind = 0 if own.outcomes is None else own.outcomes.get_indexer(cells.outcomes)[kind]
    time = 0 if own.times is None else own.times.get_indexer(cells.times)[time]
    place = own.grid(np.argsort(own.codes))[kind, time, area]
    return effect.iloc[place.astype(int)]


def to_geodataframe(fit: Any, shape: Any, **options: Any) -> Any:
    """Return what `Fit.to_geodataframe` describes."""
    import geopandas

    about = outline_of(fit)
    shapes = shapes_of(areas_of(about.areas, about.design.index), shape)
    if shapes is None:
        raise ValueError("The fit holds no geometry. Pass the areas as `shape`, with the data's ids.")
    table, area = area_table(fit, **options)
    frame = geopandas.GeoDataFrame(table, geometry=shapes.array[area])
    frame.attrs = table.attrs
    return frame
