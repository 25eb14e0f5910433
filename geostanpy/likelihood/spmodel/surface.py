"""Surfaces and district totals by kriging."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import spsolve_triangular

from ..._errors import check_choice, check_integer
from ..._runtime import generator, progress_bar
from ..._types import Array, Seed
from ...latent.vecchia import joint_root
from ...surfaces.districts import DistrictOptions, aggregate_cells
from ...surfaces.model import PointModel
from ...surfaces.systems import CoordinateSystem, as_crs
from .blocks import skew_of
from .correlation import correlation, isotropic
from .dense import DenseGLS, DenseLaplace
from .sites import SampleSites, check_overlap, locate
from .state import State
from .stored import Estimates

_BLOCK = 20_000  # cells kriged for one step of the progress bar
_MOST_EXACT = 3000  # cells whose joint covariance is factorised
_NEIGHBOURS = 30  # of each cell, in the field that is simulated at more
_JITTER = 1e-8  # of the field's variance, which keeps the covariance of close cells positive definite
_NUMBERS_AT_ONCE = 3e7  # cells times draws
_COVARIANCES_AT_ONCE = 2_000_000


class KrigedSurface(PointModel):
    """A fit of `splm` or `spglm`, as a model of points that gives `samples` joint draws.

    If `integrated`, the draws allow for the uncertainty of the covariance parameters.
    """

    def __init__(
        self, fit: Estimates, undo_log: bool, seed: Seed, samples: int = 1000, integrated: bool = False
    ) -> None:
        settings, xy = fit._settings, fit._coordinates
        if xy is None or (settings.xcoord is not None and settings.ycoord is None):
            raise ValueError(
                "A surface needs a spatial covariance between points on a map. Fit `splm` or `spglm` with "
                "two coordinates or a geometry; for areas, use predict() or plot_map()."
            )
        if settings.xcoord is None or settings.ycoord is None:
            system = CoordinateSystem(None, as_crs(fit._crs), xy)
        else:
            system = CoordinateSystem.of_columns((settings.xcoord, settings.ycoord), xy, fit._areas)
        self.state, self.rng, self.samples = fit._state, generator(seed), samples
        self.integrated, groups = integrated, self.state.groups
        grouping = [column for name in groups.levels for column in groups.grouping_columns(name)]
        super().__init__(fit, system, groups.other_columns, grouping, undo_log)

    def _design(
        self, rows: pd.DataFrame, averaged: list[str]
    ) -> tuple[Array, Array, SampleSites, dict[str, Array]]:
        """Return the rows' covariates, offset and sites, and the slopes of the effects averaged over."""
        state, design = self.state, self.about.design
        xy = locate(rows, self.fit._settings.xcoord, self.fit._settings.ycoord, new=True)[0]
        check_overlap(xy, self.system.xy)
        absent = [
            name for name in state.groups.levels if set(state.groups.grouping_columns(name)) & {*averaged}
        ]
        sites = state.groups.sites(rows, xy, allow_new_levels=True, without=absent)
        loadings = {name: state.groups.slope(name, rows) for name in absent}
        offset = np.zeros(len(rows)) if self.has_exposure else design.new_offset(rows)
        return design.new_matrix(rows), offset, sites, loadings

    def describe(
        self, rows: pd.DataFrame, averaged: list[str], level: float, threshold: float | None
    ) -> pd.DataFrame:
        """Transform each cell's normal linear predictor, which needs no draws."""
        X, offset, sites, loadings = self._design(rows, averaged)
        variance = _averaged_variance(self.state, loadings, len(X))
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(X), _BLOCK)]
        kriged = [self.state.krige(X[at], sites[at]) for at in progress_bar("Kriging", None, iterable=blocks)]
        eta, with_nugget = np.hstack(kriged)
        eta += offset + skew_of(self.state, X, sites)
        se = np.sqrt(np.maximum(with_nugget**2 - self.fit.params["ie"], 0))
        response, reach = self.response, special.ndtri((1 + level) / 2) * se
        table = {
            "mean": response.mean(eta, variance + se**2),
            "sd": response.sd(eta, se, variance),
            "lower": response.mean(eta - reach, variance),
            "upper": response.mean(eta + reach, variance),
        }
        if threshold is not None:
            gap = eta - response.predictor(threshold, variance)
            table["exceedance"] = special.ndtr(
                np.divide(gap, se, np.where(gap > 0, np.inf, -np.inf), where=se > 0)
            )
        return pd.DataFrame(table)

    def sums(self, rows: pd.DataFrame, averaged: list[str], weights: sparse.csr_array) -> Array:
        """Simulate the cells given the data, some draws at a time."""
        X, offset, sites, loadings = self._design(rows, averaged)
        coded, batch = X @ self.state.objective.basis, 1 + int(_NUMBERS_AT_ONCE / (len(X) + self.fit.nobs))
        totals = []
        with progress_bar("Simulating", None, total=self.samples) as bar:
            for state, count in self._states():
                solution, sizes = state.solution, np.diff(np.r_[0:count:batch, count])
                if isinstance(solution, DenseGLS | DenseLaplace) and len(X) > _MOST_EXACT:
                    draws = _simulate_many(solution, coded, sites, self.rng, sizes)
                else:
                    draws = (solution.simulate(coded, sites, self.rng, size).T for size in sizes)
                variance = _averaged_variance(state, loadings, len(X))[:, None]
                shift = (offset + skew_of(state, X, sites))[:, None]
                for eta in draws:
                    totals.append(weights @ self.response.mean(eta + shift, variance))
                    bar.update(eta.shape[1])
        return np.hstack(totals)

    def _states(self) -> Iterator[tuple[State, int]]:
        """Yield the model at its estimates, or at points of their posterior, with a number of draws."""
        if not self.integrated:
            yield self.state, self.samples
            return
        mixture = self.fit._mixture
        counts = np.diff(np.round(self.samples * np.cumsum(mixture.weights)), prepend=0).astype(int)
        for node, count in zip(mixture.nodes, counts, strict=True):
            if count:
                yield self.state.at(*node), count


def _averaged_variance(state: State, loadings: dict[str, Array], count: int) -> Array:
    """Return each row's variance from the nugget, and from the random effects that have `loadings`."""
    nugget = np.full(count, state.values["ie"] - state.nugget_excess)
    return sum((state.values[name] * slope**2 for name, slope in loadings.items()), nugget)


def aggregate(
    fit: Estimates,
    by: Any = None,
    *,
    newdata: Any = None,
    population: str | None = None,
    rates: bool = True,
    per: float = 1,
    threshold: float | None = None,
    max_width: float = 1,
    probs: Sequence[float] = (0.025, 0.2, 0.5, 0.8, 0.975),
    summary: bool = True,
    at: Mapping[str, Any] | None = None,
    cell_size: float | None = None,
    crs: Any = None,
    undo_log: bool = False,
    samples: int = 1000,
    uncertainty: str = "plugin",
    seed: Seed = None,
) -> Any:
    """Return the rate or total of each district, from joint draws of a point model's `surface`.

    Parameters
    ----------
    by : GeoDataFrame, str or list of str, optional
        The districts, or else variables of the grid to group its cells by. By default the whole grid.
    newdata : grid, optional
        As in `surface`. By default the districts are filled with cells.
    population, rates, per, threshold, max_width, probs, summary
        As in `StanFit.aggregate`.
    at, cell_size, crs, undo_log
        As in `surface`.
    samples : int
        The number of draws.
    uncertainty : {"plugin", "integrated"}
        Whether to take the covariance parameters as known, or to average over their posterior, which is
        slower and gives wider intervals.
    seed : int or Generator, optional

    Returns
    -------
    GeoDataFrame, DataFrame or ndarray
        As from `StanFit.aggregate`.
    """
    options = DistrictOptions(
        population, rates, per, threshold, max_width, probs, summary, at, cell_size, crs
    )
    integrated = check_choice(uncertainty, ["plugin", "integrated"], "uncertainty") == "integrated"
    model = KrigedSurface(fit, undo_log, seed, check_integer(samples, "samples", 2), integrated)
    return aggregate_cells(model, by, newdata, options)


def _simulate_many(
    solution: Any, X: Array, sites: SampleSites, rng: np.random.Generator, sizes: Array
) -> Iterator[Array]:
    """Yield batches of draws of a dense fit's predictor at many cells, without the nugget; a column a draw.

    A draw is the prediction plus the error of kriging a field from data, both simulated from the model
    (Journel and Huijbregts, 1978). Only that field is approximate: it has a nearest-neighbour covariance.
    """
    covariance, values, working = solution.covariance, solution.values, solution.working
    fitted, n = covariance.sites, len(covariance.sites)
    xy = np.r_[fitted.coordinates, sites.coordinates] - fitted.coordinates.mean(axis=0)
    U, codes = joint_root(
        isotropic(covariance.kind, xy, values),
        np.r_[fitted.partition, sites.partition],
        _NEIGHBOURS,
        lambda distance: correlation(covariance.kind, distance, values),
        _JITTER,
    )
    noise = values["ie"] + (
        1 / np.abs(working.weights) if isinstance(solution, DenseLaplace) else np.zeros(n)
    )
    step = 1 + _COVARIANCES_AT_ONCE // n
    for size in sizes:
        field = spsolve_triangular(U, np.sqrt(values["de"]) * rng.standard_normal((U.shape[0], size)))
        data, draws = (
            field[codes[:n]] + np.sqrt(noise)[:, None] * rng.standard_normal((n, size)),
            field[codes[n:]],
        )
        del field
        for name, Z in fitted.effects.items():
            effects = rng.normal(0, np.sqrt(values[name]), (sites.effects[name].shape[1], size))
            data += Z @ effects[: Z.shape[1]]
            draws += sites.effects[name] @ effects
        coef = working.coef_covariance @ (working.solved.T @ data)
        weighted = solution.weighted[:, None] - working.solve(data - covariance.X @ coef)
        for at in (slice(start, start + step) for start in range(0, len(X), step)):
            cross = covariance.between(values, sites[at], fitted)
            draws[at] += X[at] @ (solution.coef[:, None] - coef) + cross @ weighted
        yield draws
