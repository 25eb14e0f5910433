"""Kriging and conditional simulation from a nearest-neighbour fit.

The fitted places are cut into tiles of a few dozen. A new point belongs to the tile of its nearest place, and
is kriged from that tile's window of a few hundred places, so one factorisation serves many points. Tiles and
windows depend on the fitted data alone: a prediction does not change with the other points asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform

from ..._errors import check_memory
from ..._runtime import progress_bar
from ..._types import Array
from ...latent.mode import Hessian
from ...latent.vecchia import joint_root
from .correlation import correlation
from .local_latent import LocalPrecision
from .local_places import jitter, slices
from .sites import SampleSites

_TILE = 64  # the most places in a tile
_MOST_NOISE = 0.01  # relative to `de`, with which the fitted field is interpolated
_MOST_JOINT = 40  # neighbours in the joint process of fitted and new places


class _Tiles:
    """Groups of close places, each with the window of places that predicts around it."""

    def __init__(self, points: Array, parts: Array, reach: int) -> None:
        self._extent = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
        self._tree, self._reach = KDTree(self._lifted(points, parts)), min(reach, len(points))
        self._members = list(self._split(np.arange(len(points))))
        self._tile = np.empty(len(points), dtype=int)
        for tile, members in enumerate(self._members):
            self._tile[members] = tile

    def _lifted(self, points: Array, parts: Array) -> Array:
        """Set the parts far apart on a third axis, and round so that ties do not depend on the unit."""
        flat = np.pad(points, [(0, 0), (0, 2 - points.shape[1])]) / self._extent
        return np.c_[np.round(flat, 8), 1000.0 * parts]

    def _split(self, members: Array) -> Iterator[Array]:
        points = self._tree.data[members]
        if (len(members) <= _TILE and not np.ptp(points[:, 2])) or self._reach == self._tree.n:
            yield members
            return
        along = points[:, np.ptp(points, axis=0).argmax()]
        cut = np.searchsorted(np.sort(along), np.ptp(along) / 2 + along.min()) if np.ptp(points[:, 2]) else 0
        for half in np.split(members[np.argsort(along, kind="stable")], [cut or len(members) // 2]):
            yield from self._split(half)

    def _window(self, members: Array) -> Array:
        if self._reach == self._tree.n:
            return members
        points = self._tree.data[members]
        distances, near = self._tree.query(points, self._reach)
        # Probes that land in a gap find the places across it, however many there are on this side.
        radii = max(distances[:, -1].min(), 1e-4) * 2 ** np.arange(0.5, 14, 0.5)
        rings = np.outer(radii[radii < 1], np.exp(2j * np.pi * np.arange(12) / 12)).ravel()
        gaps, far = self._tree.query(points.mean(axis=0) + np.c_[rings.real, rings.imag, 0 * rings.real], 3)
        return np.union1d(near, far[gaps[:, 0] > 0.15 * np.abs(rings)])

    def groups(self, points: Array, parts: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the new points of each tile, with its window."""
        tiles = self._tile[self._tree.query(self._lifted(points, parts))[1]]
        order = np.argsort(tiles, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1) if len(order) else []
        for rows in progress_bar("Kriging", None, iterable=groups, unit=" tiles"):
            yield rows, self._window(self._members[tiles[rows[0]]])


@dataclass
class _Block:
    """Some new rows, and their kriging from the places of a window as if all else were known."""

    rows: Array
    window: Array
    spatial: Array
    weights: Array
    explained: Array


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
    def _located(self) -> tuple[Array, Array, _Tiles]:
        places = self.places
        sites = places.sites[places.field.first]
        points = places.points(sites, self.values)
        # Noisy data are averaged over more places.
        noisy = np.median(np.abs(self._at_places[0])) > self.values["de"] / 2
        reach = (4 if noisy else 2) * max(places.neighbors, 20)
        return points, sites.partition, _Tiles(points, sites.partition, reach)

    def _blocks(self, sites: SampleSites, weighed: bool = True) -> Iterator[_Block]:
        places, values, (points, parts, tiles) = self.places, self.values, self._located
        new, noise = places.points(sites, values), self._at_places[0] + places.own_variance(values)
        # The field plus any noise times its score gives the same mean; with less, the far places matter less.
        less = np.minimum(np.abs(noise), _MOST_NOISE * (values["de"] or values["ie"]))
        latent, score = self._precision.latent, np.bincount(places.codes, self.weighted)
        target = self._latent[latent.field] + (less - jitter(values) * latent.jitter_share) * score
        for group, window in tiles.groups(new, sites.partition):
            near, part = points[window], parts[window]
            K = squareform(self._covariance(pdist(near))) * (part[:, None] == part)
            np.fill_diagonal(K, values["de"])
            factor = linalg.lu_factor(K + np.diag(less[window]), check_finite=False)
            dual = linalg.lu_solve(factor, target[window], check_finite=False)
            if weighed and (less[window] != noise[window]).any():
                factor = linalg.lu_factor(K + np.diag(noise[window]), check_finite=False)
            for rows in (group[at] for at in slices(len(group), 4 * len(window))):
                cross = self._covariance(cdist(new[rows], near))
                cross *= sites.partition[rows, None] == part
                spatial = cross @ dual
                if not weighed:
                    yield _Block(rows, window, spatial, np.empty(0), np.empty(0))
                    continue
                for name, Z in places.own.items():
                    together = sites.effects[name][rows][:, : Z.shape[1]] @ Z[window].T
                    cross += values[name] * together.toarray()
                weights = linalg.lu_solve(factor, cross.T, check_finite=False).T
                yield _Block(rows, window, spatial, weights, np.einsum("ij,ij->i", weights, cross))

    def _known_part(self, X: Array, sites: SampleSites) -> tuple[Array, Array, sparse.csr_array]:
        """Return the mean but for the field, the covariates net of the effects, and the loadings."""
        Z = self.places.loadings(sites)
        return X @ self.coef + Z @ self._effects + self._own_part(sites), X - Z @ self._shift, Z

    def _unseen(self, sites: SampleSites) -> Iterator[tuple[float, sparse.csr_array]]:
        """Yield the variance and loadings of the levels of shared effects that the fitted data lack."""
        for name, at in self.places.shared.items():
            yield self.values[name], sites.effects[name][:, at.stop - at.start :]

    def _level_spread(self, Z: sparse.csr_array, weights: Array, near: sparse.csr_array) -> Array:
        """Return the variance of each row of ``Z - weights @ near`` times the shared effects."""
        used = np.union1d(near.indices, Z.indices)
        left = Z[:, used].toarray() - weights @ near[:, used]
        return np.sum(left @ self._level_covariance[used][:, used] * left, axis=1)

    def krige(self, X: Array, sites: SampleSites, average: bool, se: bool = True) -> Array:
        """Return the predicted linear predictor of new rows, or of their average, over its variance."""
        if average and se:
            return self._krige_average(X, sites)
        values, (_, X_near, Z_near) = self.values, self._at_places
        mean, rest, Z = self._known_part(X, sites)
        if not se:
            for block in self._blocks(sites, False):
                mean[block.rows] += block.spatial
            mean = mean.mean(keepdims=True) if average else mean
            return np.array([mean, np.nan * mean])
        variance = np.full(len(sites), values["de"] + values["ie"])
        own = [(values[name], sites.effects[name]) for name in self.places.own]
        for size, loadings in [*self._unseen(sites), *own]:
            variance += size * loadings.power(2).sum(axis=1)
        for block in self._blocks(sites):
            mean[block.rows] += block.spatial
            variance[block.rows] -= block.explained
            rest[block.rows] -= block.weights @ X_near[block.window]
            if self.places.levels:
                variance[block.rows] += self._level_spread(Z[block.rows], block.weights, Z_near[block.window])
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
        weights = np.zeros(len(noise))
        for block in self._blocks(sites):
            mean[block.rows] += block.spatial
            weights[block.window] += block.weights.sum(axis=0) / k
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
        for block in self._blocks(sites):
            mean[block.rows] += block.spatial
            draws[block.rows] -= block.weights @ data[block.window]
        draws += mean[:, None]
        return draws.T
