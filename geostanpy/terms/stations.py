"""The Matérn field at a few stations, without a mesh, for records that run over many times.

A mesh at each time would cost far more than the data. See "Fields over points" in docs/methods.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.spatial.distance import cdist

from .._saveable import saveable
from .._types import Array
from ..latent.densities import Parameter
from ..latent.structures import Powers, Structure, Values

WINDOW = 5.0  # the factor, either way from the typical range, within which the precision is interpolated
_FIRST_POWER, _POWER_STEP, _NODES = -0.5, 1 / 3, 7
_JITTER = 1e-9  # a variance that keeps stations apart, however close they lie


def matern(distances: Array, range_: float) -> Array:
    """Return the Matérn correlation of smoothness 1."""
    x = np.maximum(np.sqrt(8) * distances / range_, 1e-12)
    return x * special.k1(x)


@saveable("stations")
@dataclass(eq=False)
class Stations(Structure):
    """A Matérn field of variance 1 at some `places`, for ranges within a `WINDOW` of a `typical` one.

    Its precision is B'B, where B is the inverse Cholesky factor of the correlations. B is interpolated by
    powers of the range, so that the precision too is a sum of fixed matrices times powers.
    """

    range: str
    places: Array
    typical: float

    def __getstate__(self) -> dict[str, Any]:
        return {"range": self.range, "places": self.places, "typical": self.typical}

    @property
    def size(self) -> int:
        """The number of stations."""
        return len(self.places)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The range, which is positive."""
        return {self.range: (0.0, np.inf)}

    def parameter(self, name: str) -> Parameter:
        """Return the range as a distance."""
        return Parameter(name, is_range=True)

    def _exact_root(self, range_: float) -> Array:
        correlations = matern(cdist(self.places, self.places), range_) + _JITTER * np.eye(self.size)
        return np.tril(np.linalg.inv(np.linalg.cholesky(correlations)))

    @cached_property
    def _series(self) -> tuple[Array, Array]:
        """The powers of the range in B, and the matrix that each multiplies."""
        powers = _FIRST_POWER + _POWER_STEP * np.arange(_NODES)
        nodes = WINDOW ** np.polynomial.chebyshev.chebpts1(_NODES)
        roots = np.array([self._exact_root(self.typical * node).ravel() for node in nodes])
        matrices = np.linalg.solve(nodes[:, None] ** powers, roots) / self.typical ** powers[:, None]
        return powers, matrices.reshape(_NODES, self.size, self.size)

    def _root(self, range_: float) -> Array:
        powers, matrices = self._series
        return np.tensordot(range_**powers, matrices, 1)

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The coefficient of each power of the range."""
        B, sums = self._series[1], np.zeros((2 * _NODES - 1, self.size, self.size))
        for j, k in np.ndindex(_NODES, _NODES):
            sums[j + k] += B[j].T @ B[k]
        powers = 2 * _FIRST_POWER + _POWER_STEP * np.arange(len(sums))
        return [(sparse.csr_array((M + M.T) / 2), {self.range: p}) for M, p in zip(sums, powers, strict=True)]

    def log_determinant(self, values: Values) -> float:
        """Return the log-determinant."""
        return float(np.log(self._root(values[self.range]).diagonal() ** 2).sum())

    def sample(self, values: Values, draws: int, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` fields for each draw of the range."""
        normals = rng.standard_normal((draws, self.size, count))
        return np.array(
            [np.linalg.solve(self._root(r), z) for r, z in zip(values[self.range], normals, strict=True)]
        )

    def interpolate(self, points: Array) -> tuple[Array, Array, Array]:
        """Krige at the typical range. Return each point's stations, their weights, and the variance left."""
        points, repeats = np.unique(points, axis=0, return_inverse=True)
        distances, B = cdist(points, self.places), self._exact_root(self.typical)
        whitened = matern(distances, self.typical) @ B.T
        weights, lacking = whitened @ B, np.maximum(1 - (whitened**2).sum(axis=1), 0)
        at_station = distances.min(axis=1) < 1e-9 * self.typical
        weights[at_station] = np.eye(self.size)[distances[at_station].argmin(axis=1)]
        lacking[at_station] = 0
        repeats = repeats.ravel()
        return np.tile(np.arange(self.size), (len(repeats), 1)), weights[repeats], lacking[repeats]
