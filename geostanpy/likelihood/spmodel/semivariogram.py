"""The empirical semivariogram, and covariance parameters fitted to it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ..._errors import check_between, check_choice, check_integer, check_memory
from ..._types import Array
from ...families import FAMILIES
from ...formula.design import as_table, build_design
from ...latent.differences import jacobian
from ...latent.newton import Bfgs, Iterate, maximise
from ...latent.search import best_starts, multistart
from .correlation import correlation
from .objective import Objective
from .optimum import Optimum, optimum_at
from .sites import RandomGroups, SampleSites, locate
from .space import Space

_DIFFERENCE = 1e-7  # the step for the gradient of the misfit

#: The weight of a bin is its number of pairs, its distance and its fitted semivariance, to these powers.
_WEIGHTS = {
    "cressie": (1, 0, -2),
    "cressie-dr": (1, 0, -1),
    "cressie-nopairs": (0, 0, -2),
    "cressie-dr-nopairs": (0, 0, -1),
    "pairs": (1, 0, 0),
    "pairs-invd": (1, -2, 0),
    "pairs-invrd": (1, -1, 0),
    "ols": (0, 0, 0),
}


def esv(
    formula: str,
    data: pd.DataFrame,
    *,
    xcoord: str | None = None,
    ycoord: str | None = None,
    bins: int = 15,
    cutoff: float | None = None,
    robust: bool = False,
    partition_factor: str | None = None,
    cloud: bool = False,
) -> pd.DataFrame:
    """Compute the empirical semivariogram of the residuals of a least-squares regression.

    The semivariance of a bin is half the mean squared difference between the residuals of its pairs.

    Parameters
    ----------
    formula : str
        An R formula; ``"y ~ 1"`` uses the outcome itself. Rows without an outcome are in no pair.
    data : DataFrame or GeoDataFrame
    xcoord, ycoord : str, optional
        Columns of projected coordinates, in place of the geometry.
    bins : int
        The number of distance bins, of equal width. Pairs at the same place count in the first.
    cutoff : float, optional
        The greatest distance. By default, half the diagonal of the points' bounding box.
    robust : bool
        Whether to use the estimator of Cressie and Hawkins, which resists outliers.
    partition_factor : str, optional
        A column, as in ``"~ year"``; only pairs within one of its levels count.
    cloud : bool
        Whether to return every pair within the cutoff, in place of bins.

    Returns
    -------
    DataFrame
        For each interval ``bins``: the mean distance ``dist``, the semivariance ``gamma``, and the number of
        pairs ``np``. The cloud has the labels of each pair's rows, ``first`` and ``second``, in place of
        ``bins``. `plot_esv` draws either.
    """
    data = as_table(data)
    design = build_design(formula, data, FAMILIES["gaussian"])
    rows = design.observed
    sites = RandomGroups(data, None, partition_factor).sites(data, locate(data, xcoord, ycoord)[0])[rows]
    residuals = _residuals(design.X[rows], (design.y - design.offset)[rows])
    if not cloud:
        return _binned(sites, residuals, bins, cutoff, robust)
    if robust:
        raise ValueError("The robust estimator needs bins. Use only one of `robust` and `cloud`.")
    parts, labels = [], design.index[rows].to_flat_index()
    for part in _pairs(sites, _reach(sites, cutoff)):
        parts.append(part)
        check_memory(12.0 * sum(len(i) for i, *_ in parts), "The cloud", "Use a smaller `cutoff`, or bins.")
    i, j, distance = map(np.concatenate, zip(*parts, strict=True))
    gamma = (residuals[i] - residuals[j]) ** 2 / 2
    return pd.DataFrame({"first": labels[i], "second": labels[j], "dist": distance, "gamma": gamma, "np": 1})


def _residuals(X: Array, y: Array) -> Array:
    basis = np.linalg.qr(X)[0]
    return y - basis @ (y @ basis)


def _reach(sites: SampleSites, cutoff: float | None) -> float:
    points = sites.coordinates
    if points is None or len(points) < 2 or not np.ptp(points, axis=0).any():
        raise ValueError("A semivariogram needs outcomes at two or more different places.")
    half = float(np.linalg.norm(np.ptp(points, axis=0))) / 2
    return half if cutoff is None else check_between(cutoff, "cutoff", 0)


def _pairs(sites: SampleSites, reach: float) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the two rows and the distance of each pair within reach, some at a time."""
    points, part, step = sites.coordinates, sites.partition, max(1, 2_000_000 // len(sites))
    assert points is not None
    for start in range(0, len(points), step):
        distances = cdist(points[start : start + step], points[start:])
        together = part[start : start + step, None] == part[start:]
        i, j = np.nonzero(np.triu((distances <= reach) & together, 1))
        yield start + i, start + j, distances[i, j]


def _binned(
    sites: SampleSites, residuals: Array, bins: int = 15, cutoff: float | None = None, robust: bool = False
) -> pd.DataFrame:
    bins, reach = check_integer(bins, "bins"), _reach(sites, cutoff)
    check_memory(20.0 * bins, f"{bins:,} bins", "Lower `bins`.")
    edges, totals = np.linspace(0, reach, bins + 1), np.zeros((3, bins))
    for i, j, distance in _pairs(sites, reach):
        gaps = np.abs(residuals[i] - residuals[j]) ** (0.5 if robust else 2)
        place = np.searchsorted(edges[1:], distance)
        totals += [np.bincount(place, weights, bins) for weights in (None, distance, gaps)]
    pairs = np.where(totals[0] > 0, totals[0], np.nan)
    gamma = (totals[2] / pairs) ** 4 / (0.457 + 0.494 / pairs) if robust else totals[2] / pairs
    columns = {"dist": totals[1] / pairs, "gamma": gamma / 2, "np": totals[0].astype(int)}
    return pd.DataFrame({"bins": pd.IntervalIndex.from_breaks(edges)} | columns)


def fit_semivariogram(objective: Objective, fixed: dict[str, float], free: list[str]) -> Optimum:
    """Fit the free parameters to the semivariogram of least-squares residuals, by weighted least squares."""
    settings, options = objective.settings, dict(objective.settings.sv_options or {})
    powers = _WEIGHTS[check_choice(options.pop("weights", "cressie"), _WEIGHTS, "weights")]
    table = _binned(objective.sites, _residuals(objective.X, objective.y - objective.offset), **options)
    if not free:
        return Optimum(objective.floored(fixed))
    pairs, distance, gamma = table[["np", "dist", "gamma"]].dropna().to_numpy().T
    if len(pairs) <= len(free) or (powers[1] and not distance.all()):
        raise ValueError(
            f"The semivariogram needs more than {len(free)} bins with pairs, and weights by distance need "
            "distances above 0. Change `bins`, `cutoff` or `weights` in `sv_options`."
        )
    space, weights = Space(objective, fixed, free), pairs ** powers[0] * distance ** powers[1]

    def misfit(t: Array) -> Array:
        values = space.values(t)
        model = values["ie"] + values["de"] * (1 - correlation(settings.spcov_type, distance, values))
        return (
            np.sqrt(weights / weights.mean() * (model / space.spread) ** powers[2])
            * (gamma - model)
            / space.spread
        )

    def log_density(t: Array) -> float:
        """Return the log likelihood of normal misfits of unknown variance, which has no unit."""
        return -len(pairs) / 2 * np.log(np.sum(misfit(t) ** 2) + 1e-300)

    def evaluate(t: Array, _: None) -> Iterate:
        value = log_density(t)
        return Iterate(t, value, jacobian(log_density, t, np.full(len(t), _DIFFERENCE), value))

    def solve(start: Array) -> Iterate:
        bounds = [axis.bounds for axis in space.axes.values()]
        return maximise(evaluate, start, Bfgs(), bounds=bounds, tolerance=1e-8, max_steps=settings.maxit)

    return optimum_at(space, multistart(solve, best_starts(log_density, space.starts(), 3), within=0)[0])
