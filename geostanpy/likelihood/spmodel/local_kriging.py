"""Kriging and conditional simulation from a nearest-neighbour fit.

The fitted field, which draws on all the data, is interpolated from a window of nearby places. Standard errors
use the data in that window. See "The nearest-neighbour solver" in docs/methods.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from ..._errors import check_memory
from ..._runtime import core_count, in_threads
from ..._types import Array
from ...latent.mode import Hessian
from ...latent.vecchia import joint_root
from .correlation import correlation
from .local_latent import LocalPrecision
from .local_places import jitter
from .local_windows import Batch, Windows
from .sites import SampleSites

_WINDOW, _NOISY_WINDOW = 2, 4  # the places in a window, for each neighbour of the fit
_FEWEST_NEIGHBORS = 20  # that the size of a window counts on
_MOST_NOISE = 0.01  # relative to `de`, with which the fitted field is interpolated
_MOST_JOINT = 40  # neighbours in the joint process of fitted and new places


@dataclass
class _Kriged:
    """Some new rows, kriged from their windows as if the coefficients and shared effects were known.

    Attributes
    ----------
    rows : ndarray
    field : ndarray
        The prediction of the field.
    weights : csr_array
        Those of the data at each place.
    explained : ndarray
        The variance that the data explain.
    """

    rows: Array
    field: Array
    weights: Any = None
    explained: Any = None


class LocalSolution:
    """A fit at fixed covariance parameters, with the attributes of its dense counterpart.

    Attributes
    ----------
    row_precision : ndarray
        How well each row measures its linear predictor less the nugget. A subclass sets it.
    """

    row_precision: Array

    def __init__(
        self, precision: LocalPrecision, hessian: Hessian, latent: Array, coef: Array, weighted: Array
    ) -> None:
        self._precision, self._hessian, self._latent = precision, hessian, latent
        self.places, self.values, self.weighted = precision.latent.places, precision.values, weighted
        self.coef, self.coef_covariance = coef, hessian.coef_covariance
        self._coef_root = np.linalg.cholesky(self.coef_covariance)
        self._along = hessian.shift @ self._coef_root
        self._effects, self._shift = latent[: self.places.levels], hessian.shift[: self.places.levels]

    @cached_property
    def _level_covariance(self) -> sparse.csr_array:
        """The covariance of the shared effects given the coefficients, for levels that occur together."""
        factor: Any = self._hessian.factor
        return factor.leading_inverse(self.places.levels)

    @property
    def strained(self) -> bool:
        """Whether precise data meet a field so smooth that a few neighbours do not screen off the rest."""
        if self.places.neighbors >= len(self.places.counts) - 1:
            return False
        conditional, de = np.median(self._precision.root.U.diagonal() ** -2.0), self.values["de"]
        return bool(conditional < 2e-4 * de and np.median(self._at_places[0]) < 0.03 * de)

    def _covariance(self, distances: Array) -> Array:
        return self.values["de"] * correlation(self.places.kind, distances, self.values)

    @cached_property
    def _at_places(self) -> tuple[Array, Array, sparse.csr_array]:
        """The noise of the data at each place, and the mean there of the covariates and the loadings."""
        mean, precision = self.places.averages(self.row_precision)
        Z = mean @ self.places.Z
        return 1 / precision, mean @ self._hessian.model.X - Z @ self._shift, Z

    @cached_property
    def _own_effects(self) -> dict[str, Array]:
        effects = self.places.sites.effects
        return {name: self.values[name] * (self.weighted @ effects[name]) for name in self.places.own}

    def _own_part(self, sites: SampleSites) -> Array:
        parts = (sites.effects[name][:, : len(b)] @ b for name, b in self._own_effects.items())
        return sum(parts, np.zeros(len(sites)))

    @cached_property
    def _located(self) -> tuple[Array, Array, Windows]:
        """The coordinates and the part of each place, and their windows."""
        places = self.places
        sites = places.sites[places.field.first]
        points = places.points(sites, self.values)
        # Noisy data are averaged over more places.
        noisy = np.median(np.abs(self._at_places[0])) > self.values["de"] / 2
        size = (_NOISY_WINDOW if noisy else _WINDOW) * max(places.neighbors, _FEWEST_NEIGHBORS)
        return points, sites.partition, Windows(points, sites.partition, size)

    def _between(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
        """Return a stack of covariance matrices, between two stacks of points with their parts."""
        (a, a_parts), (b, b_parts) = first, second
        squares = np.zeros((*a_parts.shape, b_parts.shape[1]))
        for axis in range(a.shape[2]):
            squares += (a[:, :, None, axis] - b[:, None, :, axis]) ** 2
        covariance = self._covariance(np.sqrt(squares, out=squares))
        if a_parts.any() or b_parts.any():
            covariance *= a_parts[:, :, None] == b_parts[:, None, :]
        return covariance

    def _each_batch(
        self, sites: SampleSites, use: Callable[[_Kriged], Any], weighed: bool = True
    ) -> list[Any]:
        """Krige new rows in batches, on several threads, and return what `use` makes of each batch."""
        places, values, (points, parts, windows) = self.places, self.values, self._located
        new, noise = places.points(sites, values), self._at_places[0] + places.own_variance(values)
        # The field plus any noise times its score gives the same mean; with less, the far places matter less.
        less = np.minimum(np.abs(noise), _MOST_NOISE * (values["de"] or values["ie"]))
        latent, score = self._precision.latent, np.bincount(places.codes, self.weighted)
        target = self._latent[latent.field] + (less - jitter(values) * latent.jitter_share) * score
        own = [size * loadings @ fitted.T for size, fitted, loadings in self._own_loadings(sites)]

        def krige(batch: Batch) -> Any:
            rows, window = batch.rows, batch.places
            near, size = (points[window], parts[window]), window.shape[1]
            K, cross = self._between(near, near), self._between((new[rows], sites.partition[rows]), near)
            diagonal = np.einsum("gii->gi", K)  # a view
            diagonal[:] = values["de"] + less[window]
            field = (cross @ np.linalg.solve(K, target[window][:, :, None])).ravel()
            if not weighed:
                return use(_Kriged(rows.ravel(), field))
            columns = np.repeat(window, rows.shape[1], axis=0).ravel()
            for together in own:
                cross += together[np.repeat(rows, size), columns].reshape(cross.shape)
            diagonal[:] = values["de"] + noise[window]
            weights = np.linalg.solve(K, cross.swapaxes(1, 2)).swapaxes(1, 2)
            entries = weights.ravel(), columns, size * np.arange(rows.size + 1)
            by_place = sparse.csr_array(entries, shape=(rows.size, len(points)))
            return use(_Kriged(rows.ravel(), field, by_place, np.sum(weights * cross, axis=2).ravel()))

        return in_threads(krige, windows.batches(new, sites.partition, core_count()), quiet=None)

    def _known_part(self, X: Array, sites: SampleSites) -> tuple[Array, Array, sparse.csr_array]:
        """Return the mean but for the field, the covariates net of the effects, and the loadings."""
        Z = self.places.loadings(sites)
        return X @ self.coef + Z @ self._effects + self._own_part(sites), X - Z @ self._shift, Z

    def _unseen(self, sites: SampleSites) -> Iterator[tuple[float, sparse.csr_array]]:
        """Yield the variance and loadings of the levels of shared effects that the fitted data lack."""
        for name, at in self.places.shared.items():
            yield self.values[name], sites.effects[name][:, at.stop - at.start :]

    def krige(self, X: Array, sites: SampleSites, average: bool, se: bool = True) -> Array:
        """Return the predicted linear predictor of new rows, or of their average, over its variance."""
        if average and se:
            return self._krige_average(X, sites)
        values, (_, X_near, Z_near) = self.values, self._at_places
        mean, rest, Z = self._known_part(X, sites)
        if not se:
            for found in self._each_batch(sites, lambda found: found, weighed=False):
                mean[found.rows] += found.field
            mean = mean.mean(keepdims=True) if average else mean
            return np.array([mean, np.nan * mean])
        variance = np.full(len(sites), values["de"] + values["ie"])
        own = [(values[name], sites.effects[name]) for name in self.places.own]
        for size, loadings in [*self._unseen(sites), *own]:
            variance += size * loadings.power(2).sum(axis=1)
        of_levels = self._level_covariance if self.places.levels else None

        def enter(found: _Kriged) -> None:
            mean[found.rows] += found.field
            variance[found.rows] -= found.explained
            rest[found.rows] -= found.weights @ X_near
            if of_levels is not None:
                left = Z[found.rows] - found.weights @ Z_near
                variance[found.rows] += (left @ of_levels).multiply(left).sum(axis=1)

        self._each_batch(sites, enter)
        return np.array([mean, variance + np.sum(rest @ self.coef_covariance * rest, axis=1)])

    @property
    def _jitter(self) -> float:
        return max(jitter(self.values) / 50, 1e-12 * self.values["de"])

    def _joint(self, sites: SampleSites) -> tuple[sparse.csr_array, Array, Array]:
        """Return U for the field at the fitted and the new places, and the levels of both."""
        points, parts, _ = self._located
        U, codes = joint_root(
            np.r_[points, self.places.points(sites, self.values)],
            np.r_[parts, sites.partition],
            min(self.places.neighbors, _MOST_JOINT),
            self._covariance,
            self._jitter,
        )
        return U, codes[: len(points)], codes[len(points) :]

    def _own_loadings(self, sites: SampleSites) -> Iterator[tuple[float, Any, Any]]:
        """Yield the variance of each `own` effect, and its loadings at the fitted places and the new rows."""
        for name, Z in self.places.own.items():
            new = sites.effects[name]
            fitted = sparse.csr_array((Z.data, Z.indices, Z.indptr), (Z.shape[0], new.shape[1]))
            yield self.values[name], fitted, new

    def _krige_average(self, X: Array, sites: SampleSites) -> Array:
        (noise, X_near, Z_near), k = self._at_places, len(sites)
        mean, rest, Z = self._known_part(X, sites)

        def summed(found: _Kriged) -> sparse.csr_array:
            mean[found.rows] += found.field
            return sparse.csr_array(np.ones((1, len(found.rows)))) @ found.weights

        weights = sparse.vstack(self._each_batch(sites, summed)).sum(axis=0) / k
        U, old, new = self._joint(sites)
        error = (np.bincount(new, minlength=U.shape[0]) / k) - np.bincount(old, weights, U.shape[0])
        variance = np.sum(spsolve_triangular(U.T, error, lower=False) ** 2) - self._jitter * error @ error
        variance += weights**2 @ noise + self.values["ie"] / k
        variance += sum(size * np.sum(B.mean(axis=0) ** 2) for size, B in self._unseen(sites) if B.nnz)
        variance += sum(
            size * np.sum((B.mean(axis=0) - weights @ A) ** 2) for size, A, B in self._own_loadings(sites)
        )
        left, levels = rest.mean(axis=0) - weights @ X_near, Z.sum(axis=0) / k - weights @ Z_near
        variance += left @ self.coef_covariance @ left + levels @ self._level_covariance @ levels
        return np.array([[mean.mean()], [variance]])

    def simulate(self, X: Array, sites: SampleSites, rng: np.random.Generator, size: int) -> Array:
        """Draw the linear predictor of new rows given the data, without their nugget; one row a draw.

        Each draw is the prediction plus the error of kriging a field and data simulated from the model.
        """

        def normal(count: int, variance: Any = 1.0) -> Array:
            return rng.standard_normal((count, size)) * np.sqrt(np.maximum(variance, 0))

        count = len(self.places.counts) + len(sites)
        check_memory(5.0 * count * size, f"{size:,} draws at {count:,} places", "Ask for fewer `samples`.")
        (noise, X_near, Z_near), extra = self._at_places, self._jitter
        mean, rest, Z = self._known_part(X, sites)
        U, old, new = self._joint(sites)
        field = spsolve_triangular(U, normal(U.shape[0]), overwrite_A=True, overwrite_b=True)
        coef = self._coef_root @ normal(len(self.coef))
        levels = self._hessian.factor.sample(normal(self.places.levels))
        data = field[old] + normal(len(old), np.abs(noise)[:, None] - extra) + X_near @ coef + Z_near @ levels
        draws = field[new] + rest @ coef + Z @ levels
        for variance, loadings in self._unseen(sites):
            draws += loadings @ normal(loadings.shape[1], variance)
        for variance, fitted, loadings in self._own_loadings(sites):
            effects = normal(loadings.shape[1], variance)
            data, draws = data + fitted @ effects, draws + loadings @ effects

        def correct(found: _Kriged) -> None:
            mean[found.rows] += found.field
            draws[found.rows] -= found.weights @ data

        self._each_batch(sites, correct)
        draws += mean[:, None]
        return draws.T
