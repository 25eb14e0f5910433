"""The distinct places of a nearest-neighbour fit, the field on them, and the random effects beside it."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.terms import incidence
from ...latent.vecchia import NearestNeighbors
from .correlation import Values, correlation, correlation_slopes, isotropic
from .sites import SampleSites

_BLOCK = 2_000_000  # numbers in a temporary array


def slices(count: int, width: float) -> Iterator[slice]:
    """Cut rows, each of which needs `width` numbers, into blocks of modest size."""
    step = 1 + int(_BLOCK / max(width, 1))
    return (slice(at, min(at + step, count)) for at in range(0, count, step))


class _Pairs:
    """The covariance of the field for the pairs of a nearest-neighbour process."""

    def __init__(self, kind: str, sites: SampleSites) -> None:
        assert sites.coordinates is not None
        self.kind, self.coordinates, self.partition = kind, sites.coordinates, sites.partition
        self.corner = sites.coordinates.min(axis=0)
        self._plain: dict[int, Array] = {}

    def points(self, coordinates: Array, values: Values) -> Array:
        return isotropic(self.kind, coordinates - self.corner, values)

    def _blocks(self, field: NearestNeighbors, values: Values) -> Iterator[tuple[slice, Array, Any, Any]]:
        """Yield blocks of pairs: their distances, whether they share a part, and any differences."""
        axes = np.ascontiguousarray(self.points(self.coordinates[field.first], values).T)
        part, turned = self.partition[field.first], "rotate" in values
        parted = np.ptp(part) > 0
        for at in slices(len(field.pairs[0]), 20):
            later, earlier = (levels[at] for levels in field.pairs)
            distances, differences = None if turned else self._plain.get(at.start), []
            if distances is None:
                differences = [axis[later] - axis[earlier] for axis in axes]
                distances = np.sqrt(sum(axis**2 for axis in differences))
                if not turned:
                    self._plain[at.start] = distances
            yield at, distances, part[later] == part[earlier] if parted else 1.0, differences

    def __call__(self, field: NearestNeighbors, values: Values) -> Array:
        result = np.empty(len(field.pairs[0]))
        for at, distances, together, _ in self._blocks(field, values):
            result[at] = values["de"] * together * correlation(self.kind, distances, values)
        return result

    def slopes(self, field: NearestNeighbors, values: Values, M: Array, names: set[str]) -> dict[str, float]:
        result: dict[str, float] = {}
        for at, distances, together, differences in self._blocks(field, values):
            weights, moments = M[at] * together, partial(_moments, *differences)
            found = correlation_slopes(self.kind, values, distances, values["de"] * weights, names, moments)
            found["de"] = float(weights @ correlation(self.kind, distances, values))
            result = {name: result.get(name, 0.0) + slope for name, slope in found.items()}
        return result


def _moments(du: Array, dv: Array) -> tuple[Array, Array]:
    return du * dv, dv**2


class Places:
    """The places of some sites. Rows with the same coordinates and level of the partition factor share one.

    Attributes
    ----------
    field : NearestNeighbors
    counts : ndarray
        The number of rows at each place.
    own : dict
        The random effects that are independent between places and constant within each, such as a site's,
        with the map from the levels of each to the places.
    shared : dict
        The other random effects, with the positions of their levels among the columns of `Z`.
    Z : csr_array
        The map from the levels of the `shared` effects to the rows.
    """

    def __init__(self, kind: str, sites: SampleSites, neighbors: int) -> None:
        self.kind, self.sites, self.neighbors = kind, sites, neighbors
        self._pairs = pairs = _Pairs(kind, sites)
        self.field = NearestNeighbors(
            pairs.points(pairs.coordinates, {}), neighbors, pairs, parts=sites.partition
        )
        self.codes, self.counts = self.field.codes, np.bincount(self.field.codes)
        self.own: dict[str, sparse.csr_array] = {}
        self.shared: dict[str, slice] = {}
        self.levels = 0
        for name, Z in sites.effects.items():
            first = Z[self.field.first]
            if np.bincount(first.indices, minlength=1).max() <= 1 and not (first[self.codes] != Z).nnz:
                self.own[name] = first
            else:
                self.shared[name] = slice(self.levels, self.levels + Z.shape[1])
                self.levels += Z.shape[1]
        self.Z = self.loadings(sites)

    def loadings(self, sites: SampleSites) -> sparse.csr_array:
        """Return the map to any sites from the fitted levels of the shared effects."""
        parts = [sites.effects[name][:, : at.stop - at.start] for name, at in self.shared.items()]
        return sparse.hstack([sparse.csr_array((len(sites), 0)), *parts], format="csr")

    def points(self, sites: SampleSites, values: Values) -> Array:
        """Return the coordinates of any sites in which correlation depends on distance alone."""
        assert sites.coordinates is not None
        return self._pairs.points(sites.coordinates, values)

    def averages(self, weights: Array) -> tuple[sparse.csr_array, Array]:
        """Return the matrix that takes a weighted mean of the rows at each place, and the total weights."""
        totals = np.bincount(self.codes, weights)
        return sparse.csr_array(incidence(self.codes, len(totals), weights / totals[self.codes]).T), totals

    @cached_property
    def mean(self) -> sparse.csr_array:
        """The matrix that takes the mean of the rows at each place."""
        return self.averages(np.ones(len(self.codes)))[0]

    @cached_property
    def _own_sizes(self) -> dict[str, Array]:
        return {name: Z.power(2).sum(axis=1) for name, Z in self.own.items()}

    def own_variance(self, values: Values) -> Array:
        """Return the variance that the `own` effects add at each place."""
        return sum((values[name] * z for name, z in self._own_sizes.items()), np.zeros(len(self.counts)))

    def level_variances(self, values: Values) -> Array:
        """Return the variance of each level of the shared effects."""
        sizes = [at.stop - at.start for at in self.shared.values()]
        return np.repeat([values[name] for name in self.shared], np.array(sizes, dtype=int))

    def contract(
        self, values: Values, by_pair: Array, by_level: Array, by_own: Array, names: Iterable[str]
    ) -> dict[str, float]:
        """Carry derivatives by the pairs' covariances and the effects' variances over to the parameters."""
        result = self._pairs.slopes(self.field, values, by_pair, set(names))
        result |= {name: float(by_own @ z) for name, z in self._own_sizes.items()}
        return result | {name: by_level[at].sum() for name, at in self.shared.items()}


def jitter(values: Values) -> float:
    """Return the part of the nugget that steadies a field which is otherwise free of noise."""
    return min(5e-5 * values["de"], values["ie"] / 2) or 1e-10 * values["ie"]
