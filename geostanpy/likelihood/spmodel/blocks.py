"""Block kriging: the points that stand for a shape, and the mean of a GLM's response over some rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import refuse_areas
from ..._types import Array
from ...graph.core import has_geometry
from .sites import SampleSites
from .state import State
from .stored import Estimates

_POINTS = 2500  # that stand for the shapes of a block, at least
_PLASTIC = 1.324717957244746  # multiples of its inverse powers spread evenly over the unit square
_MOST_CANDIDATES = 2_000_000  # for the points of a shape that fills little of its bounding box
_DRAWS = 2000  # of the mean response: a 95% limit then has a Monte Carlo error of 0.06 sd
_NUMBERS_AT_ONCE = 2e7
_HERMITE_NODES = 32
_MOST_SKEW = 2.0  # the correction is of first order, and overshoots where the data say next to nothing


def as_points(fit: Estimates, newdata: pd.DataFrame) -> pd.DataFrame:
    """Replace each polygon or line by points in proportion to its area or length, which share its columns.

    A model that was itself fitted to shapes has one value for each, at its centroid, so those stay.
    """
    if fit._coordinates is None or fit._settings.xcoord is not None or not has_geometry(newdata):
        return newdata
    import geopandas
    import shapely

    fitted = None if fit._areas is None else fit._areas.geometry
    if fitted is not None and shapely.get_dimensions(fitted.to_numpy()).max() > 0:
        return newdata
    if fit._crs is not None and newdata.crs is not None:
        newdata = newdata.to_crs(fit._crs)
    shapes = newdata.geometry.to_numpy()
    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    refuse_areas(absent, newdata.index, "The geometry is missing", "Leave these rows out.")
    dimension = np.unique(shapely.get_dimensions(shapes))
    if len(dimension) > 1:
        raise ValueError("A block cannot mix points, lines and polygons. Predict each kind apart.")
    if dimension[0] == 0:
        points, rows = shapely.get_parts(shapes, return_index=True)
    else:
        counts = _shares(shapely.area(shapes) if dimension[0] == 2 else shapely.length(shapes))
        fill = _inside if dimension[0] == 2 else _along
        rows = np.repeat(np.arange(len(shapes)), counts)
        points = np.concatenate([fill(shapes[k], counts[k]) for k in np.flatnonzero(counts)])
    return newdata.iloc[rows].set_geometry(geopandas.array.from_shapely(points, newdata.crs))


def _shares(sizes: Array) -> Array:
    """Share out the points in proportion to `sizes`. Equal shapes, as in a grid, get equally many."""
    if not sizes.sum() > 0:
        raise ValueError("The shapes of the block have no area or length. Mend them with `make_valid()`.")
    total = len(sizes) * np.ceil(_POINTS / len(sizes))
    return np.diff(np.round(total * np.cumsum(sizes) / sizes.sum()), prepend=0).astype(int)


def _along(line: Any, count: int) -> Array:
    import shapely

    return shapely.line_interpolate_point(line, (np.arange(count) + 0.5) / count, normalized=True)


def _inside(polygon: Any, count: int) -> Array:
    """Return evenly spread points of a polygon: the first within it of a sequence that starts mid-box."""
    import shapely

    parts = shapely.get_parts(polygon)
    if len(parts) > 1:  # islands may fill next to nothing of their common box
        sizes = np.cumsum(shapely.area(parts))
        counts = np.diff(np.round(count * sizes / sizes[-1]), prepend=0).astype(int)
        return np.concatenate([_inside(parts[k], counts[k]) for k in np.flatnonzero(counts)])
    low, high = np.reshape(polygon.bounds, (2, 2))
    candidates = min(2 * (count + 10) * np.prod(high - low) / polygon.area, _MOST_CANDIDATES)
    xy = low + (high - low) * ((0.5 + np.outer(np.arange(candidates), _PLASTIC ** np.array([-1, -2]))) % 1)
    within = xy[shapely.contains_xy(polygon, *xy.T)]
    if len(within) < count:  # a sliver, which is as good as its outline
        return _along(polygon.boundary, count)
    return shapely.points(within[:count])


def skew_of(state: State, X: Array, sites: SampleSites | None) -> Array:
    """Return how far the posterior mean of new rows' linear predictor, or of its trend, exceeds the mode.

    It is small in one row, but has the same sign in most, so it does not average out as their errors do. The
    mean of new rows is linear in the fitted rows' predictor, so theirs is kriged like an observation.
    """
    if state.gaussian:
        return np.zeros(len(X))
    objective, skew = state.objective, state.solution.skew
    skew = skew * _MOST_SKEW / max(np.abs(skew).max(), _MOST_SKEW)
    regression, X = objective.regress(state.values, skew + objective.offset), X @ objective.basis
    return X @ regression.coef if sites is None else regression.krige(X, sites, False, False)[0]


def expected_response(fit: Estimates, X: Array, offset: Array, sites: SampleSites | None) -> float:
    """Return the posterior mean of the average response of some rows; without `sites`, that of the trend."""
    mode, se = fit._state.combine(X) if sites is None else fit._state.krige(X, sites)
    eta = offset + mode + skew_of(fit._state, X, sites)
    nodes, weights = special.roots_hermitenorm(_HERMITE_NODES)
    means = [fit.family.inverse_link(eta + se * node).mean() for node in nodes]
    return float(np.average(means, weights=weights))


def response_draws(
    fit: Estimates, X: Array, offset: Array, sites: SampleSites | None, integrated: bool
) -> Array:
    """Draw the mean response over some rows given the data; without `sites`, that of the trend alone.

    The stream of random numbers is fixed, so a prediction is the same at every call.
    """
    rng, state = np.random.default_rng(0), fit._state
    states, shares = iter([state]), np.ones(1)
    if integrated:
        states, shares = (state.at(*node) for node in fit._mixture.nodes), fit._mixture.weights
    batch, means = 1 + int(_NUMBERS_AT_ONCE / (len(X) + fit.nobs)), []
    for state, count in zip(states, np.ceil(_DRAWS * shares).astype(int), strict=True):
        shift = offset + skew_of(state, X, sites)
        for size in np.diff(np.r_[0:count:batch, count]):
            if sites is None:
                coef = rng.multivariate_normal(state.solution.coef, state.solution.coef_covariance, size)
                eta = coef @ (X @ state.objective.basis).T
            else:
                eta = state.simulate(X, sites, rng, size)
            means.append(fit.family.inverse_link(eta + shift).mean(axis=1))
    return np.concatenate(means)
