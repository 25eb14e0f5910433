"""The results of any fit by area, in the same columns."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import check_between, check_choice
from .._fit import Outline, diagnose, exposure, outline, spatial_effect
from .._types import Array
from ..bayes.results import StanFit
from ..bayes.results.aggregate import combined, describe
from ..bayes.results.predictor import Predictor, spaced
from ..formula.suppressed import is_suppressed
from ..rates.cells import areas_of, cells_of, pool, shapes_of
from ..rates.groups import Groups
from ..rates.units import unit_of

_LIMITS = ["2.5%", "97.5%"]
_SUFFIXES = {"mean": "", "2.5%": "_lower", "97.5%": "_upper"}


def outline_of(fit: Any) -> Outline:
    """Return a fit's data and areas."""
    if (about := outline(fit)) is None:
        raise ValueError(f"A {type(fit).__name__} does not hold its data, so it has no results by area.")
    return about


def estimates(fit: Any, groups: Groups, threshold: Any = None, rates: bool = True) -> pd.DataFrame:
    """Return the fitted ``mean``, ``2.5%`` and ``97.5%`` of groups of rows; NaN where the fit gives none.

    With a threshold, or one for each group, there is also ``exceedance``. For a fit without draws it comes
    from the interval, taken as normal on the scale of the link.
    """
    weights = _weights(fit, groups, rates)
    if isinstance(fit, StanFit):
        draws = combined(Predictor(fit).mean(rates), groups.matrix(weights), groups.index)
        return describe(draws, [0.025, 0.975], threshold).drop(columns="sd")
    table = pool(diagnose(fit, rates), groups, weights).fitted.reindex(columns=list(_SUFFIXES))
    if threshold is None:
        return table
    scale = groups.total(exposure(fit, outline_of(fit))) if fit.family.has_trials and not rates else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, lower, upper, limit = (
            fit.family.apply_link(x / scale) for x in (*table.to_numpy().T, threshold)
        )
        return table.assign(
            exceedance=special.ndtr((mean - limit) / (upper - lower) * 2 * special.ndtri(0.975))
        )


def overall(fit: Any, groups: Groups) -> Array:
    """Return the fitted level of some large groups, cheaply."""
    if not isinstance(fit, StanFit):
        means = diagnose(fit).fitted["mean"].to_numpy()
        sizes = np.where(np.isfinite(means), exposure(fit, outline_of(fit)), 0)
        return groups.total(groups.shares(sizes) * np.nan_to_num(means))
    some = Predictor(fit, spaced(fit, 200)).mean()
    matrix = groups.matrix(_weights(fit, groups, True))
    return combined(some, matrix, groups.index).summary([])["mean"].to_numpy()


def censored(about: Outline, groups: Groups) -> Array:
    """Tell which groups hold a suppressed count, whether or not the model took it as censored."""
    rows = is_suppressed(about.design.y)
    return groups.total(rows if about.censored is None else rows | about.censored) > 0


def _weights(fit: Any, groups: Groups, rates: bool) -> Array:
    if fit.family.is_count and not rates:
        return np.ones(len(groups.codes))
    return groups.shares(exposure(fit, outline_of(fit)))


def area_table(
    fit: Any, by: str = "area", threshold: float | None = None, rates: bool = True
) -> tuple[pd.DataFrame, Array]:
    """Return what `Fit.to_geodataframe` describes, without shapes, and the area of each of its rows."""
    about = outline_of(fit)
    cells, index = cells_of(about), about.design.index
    threshold = None if threshold is None else check_between(threshold, "threshold")
    by_row = check_choice(by, ["area", "row"], "by") == "row" or cells.areas.column is None
    groups, area = (
        (Groups(index, np.arange(len(index))), cells.areas.codes) if by_row else (cells, cells.at[2])
    )
    fitted = estimates(fit, groups, threshold, rates)

    y = about.design.y if about.censored is None else np.where(about.censored, np.nan, about.design.y)
    sizes = exposure(fit, about)
    observed = groups.total(np.where(sizes == 0, 0, y))
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = observed / (groups.total(sizes) if rates or not fit.family.is_count else 1)
    residual = pd.DataFrame(
        observed[:, None] - fitted[["mean", *_LIMITS[::-1]]].to_numpy(), columns=list(_SUFFIXES)
    )
    effect = spatial_effect(fit)
    if effect is None or len(effect) != len(cells.areas.ids):
        effect = _by_outcome(effect, about, cells, groups)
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
        for key in keys[::-1]:
            if key.name not in index.names:
                table.insert(0, key.name, key, allow_duplicates=True)
    return table, area


def _by_outcome(effect: pd.DataFrame | None, about: Outline, cells: Any, groups: Groups) -> pd.DataFrame:
    """Give each group the spatial term of its area and outcome; nothing, if there is no such term."""
    own = None if effect is None else cells.of_effect(effect.index, about.table)
    if effect is None or own is None or own.outcomes is None:
        return pd.DataFrame(index=groups.index)
    first = cells.codes[np.unique(groups.codes, return_index=True)[1]]
    kind = own.outcomes.get_indexer(cells.outcomes)[cells.at[0][first]]
    place = own.grid(np.argsort(own.codes))[kind, 0, cells.at[2][first]]
    return effect.iloc[place.astype(int)]


def to_geodataframe(fit: Any, shape: Any, by: str, threshold: float | None, rates: bool) -> Any:
    """Return what `Fit.to_geodataframe` describes."""
    import geopandas

    about = outline_of(fit)
    shapes = shapes_of(areas_of(about.areas, about.design.index), shape)
    if shapes is None:
        raise ValueError("The fit holds no geometry. Pass the areas as `shape`, with the data's ids.")
    table, area = area_table(fit, by, threshold, rates)
    frame = geopandas.GeoDataFrame(table, geometry=shapes.array[area])
    unit = unit_of(fit, about, rates)
    frame.attrs["unit"] = (
        unit.label if unit.factor == 1 else f"{unit.label}, once multiplied by {unit.factor:,g}"
    )
    return frame
