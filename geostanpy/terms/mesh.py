"""A triangle mesh around some places, and the Matérn field on it of Lindgren, Rue and Lindström (2011).

The vertices lie on nested triangular lattices: fine near the places, and twice as coarse at each step away.
See "Fields over points" in docs/methods.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, spatial

from .._saveable import saveable
from .._types import Array
from ..graph.cholesky import Cholesky, Factor, factorize
from ..latent.densities import Parameter
from ..latent.structures import Powers, Structure, Values

#: The two steps, as rows, that span a triangular lattice with edges of one.
_STEPS = np.array([[1.0, 0.0], [0.5, np.sqrt(0.75)]])
#: A lattice's point and its six neighbours, with the counts of the two steps as real and imaginary parts.
_HEXAGON = np.array([0, 1, -1, 1j, -1j, 1 - 1j, -1 + 1j])
_RINGS = 2  # of triangles around each place, and around each of the lattices next to it
_WIDE_LEVELS = 2  # lattices coarser than the basic one that have so many rings; the others have one
_COVERED = 2.5  # how far a lattice and all finer ones reach from the places, in its own edges
_MOST_VARIANCE = 1.1  # to which coarse triangles and the boundary may inflate the prior variance
_FLAT = 1e-9  # the area, in squared edges, below which a triangle on the boundary is a line


def _widened(cells: Array, rings: int) -> Array:
    """Return points of a lattice with some rings of their neighbours."""
    for _ in range(rings):
        cells = np.unique(np.unique(cells)[:, None] + _HEXAGON)
    return cells


def _parents(cells: Array) -> Array:
    """Return the ends of the edges, in the lattice twice as coarse, on which some points lie."""
    i, j = cells.real / 2, cells.imag / 2
    return np.r_[np.floor(i) + 1j * np.ceil(j), np.ceil(i) + 1j * np.floor(j)]


@saveable("mesh")
@dataclass(eq=False)
class Mesh:
    """The Delaunay triangles of some `vertices`, whose sides near the places are at most `edge`."""

    vertices: Array
    edge: float

    @classmethod
    def around(cls, places: Array, edge: float, halvings: Array, reach: float) -> "Mesh":
        """Return the mesh that halves its `edge` so often at each place, and goes `reach` beyond them."""
        steps = places @ np.linalg.inv(_STEPS) @ np.array([1, 1j]) / edge
        coarsest = max(int(np.ceil(np.log2(reach / (_COVERED * edge)))), 1)
        cells, found = np.empty(0, dtype=complex), []
        for level in range(-int(halvings.max()), coarsest + 1):
            own = np.round(steps[halvings == -level] / 2.0**level)
            around_finer = _widened(_parents(cells), _RINGS if 0 < level <= _WIDE_LEVELS else 1)
            cells = np.union1d(_widened(own, _RINGS), around_finer)
            found.append(cells * 2.0**level)
        cells = np.unique(np.concatenate(found))
        return cls(edge * np.c_[cells.real, cells.imag] @ _STEPS, edge)

    def __getstate__(self) -> dict[str, Any]:
        return {"vertices": self.vertices, "edge": self.edge}

    @property
    def size(self) -> int:
        """The number of vertices."""
        return len(self.vertices)

    @cached_property
    def _delaunay(self) -> spatial.Delaunay:
        # Rounding makes the triangles the same in any unit, where four vertices lie on a circle.
        return spatial.Delaunay((self.vertices / self.edge).round(9))

    @property
    def triangles(self) -> Array:
        """The three vertices of each triangle."""
        return self._delaunay.simplices

    @cached_property
    def _sides(self) -> Array:
        """For each corner of each triangle, the side that faces it."""
        corners = self.vertices[self.triangles]
        return np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)

    @cached_property
    def areas(self) -> Array:
        """The area of each triangle."""
        first, second = self._sides[:, 0], self._sides[:, 1]
        return np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2

    @cached_property
    def is_coarse(self) -> Array:
        """Which triangles are larger than any that holds a place."""
        return self.areas > 1.1 * self.edge**2 * np.sqrt(3) / 4

    @cached_property
    def elements(self) -> tuple[Array, sparse.csr_array]:
        """The area C that belongs to each vertex, and the stiffness matrix G of linear elements."""
        kept = self.areas > _FLAT * self.edge**2
        corners, sides, areas = self.triangles[kept], self._sides[kept], self.areas[kept]
        stiffness = sides @ sides.swapaxes(1, 2) / (4 * areas[:, None, None])
        rows, columns = corners.repeat(3), np.tile(corners, 3).ravel()
        G = sparse.csr_array((stiffness.ravel(), (rows, columns)), shape=(self.size, self.size))
        # With Voronoi areas, G / C is exact for quadratics where lattices meet. The boundary needs a floor.
        squared_lengths = ((self.vertices[rows] - self.vertices[columns]) ** 2).sum(axis=1)
        voronoi = np.bincount(rows, -stiffness.ravel() * squared_lengths / 4)
        thirds = np.bincount(corners.ravel(), areas.repeat(3) / 3)
        return np.maximum(voronoi, thirds / 2), G

    @cached_property
    def boundary(self) -> Array:
        """The length of the boundary that belongs to each vertex."""
        corners = self.triangles[self.areas > _FLAT * self.edge**2]
        sides = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
        keys, triangles = np.unique(
            sides[:, 0].astype(np.int64) * self.size + sides[:, 1], return_counts=True
        )
        ends = np.array(np.divmod(keys[triangles == 1], self.size))
        lengths = np.linalg.norm(self.vertices[ends[0]] - self.vertices[ends[1]], axis=1)
        return np.bincount(ends.ravel(), np.tile(lengths / 2, 2), self.size)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Return each point's triangle and barycentric weights; outside the mesh, -1 and zeros."""
        points = points / self.edge
        # The search walks from the last triangle that it found, so it takes the points strip by strip.
        order = np.lexsort((points[:, 0], points[:, 1] // 2))
        triangles = np.empty(len(points), dtype=np.intp)
        triangles[order] = self._delaunay.find_simplex(points[order])
        maps = self._delaunay.transform[triangles]
        two = np.einsum("ijk,ik->ij", maps[:, :2], points - maps[:, 2])
        weights = np.column_stack([two, 1 - two.sum(axis=1)])
        weights[triangles < 0] = 0
        return triangles, weights


@saveable("matern")
@dataclass(eq=False)
class Matern(Structure):
    """A Matérn field of smoothness 1 and variance 1 at the vertices of a `mesh`; `range` names its range.

    With ``k^2 = 8 / range^2`` and ``K = k^2 C + k B + G``, the precision is ``K C^-1 K / (4 pi k^2)``. B is
    a Robin condition at the boundary, without which the variance would grow with the square of a range that
    is longer than the mesh. Points between the vertices get the right variance at a `typical` range.
    """

    range: str
    mesh: Mesh
    typical: float

    def __getstate__(self) -> dict[str, Any]:
        return {"range": self.range, "mesh": self.mesh, "typical": self.typical}

    @property
    def size(self) -> int:
        """The number of vertices."""
        return self.mesh.size

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The range, which is positive."""
        return {self.range: (0.0, np.inf)}

    def parameter(self, name: str) -> Parameter:
        """Return the range as a distance."""
        return Parameter(name, is_range=True)

    @cached_property
    def _robin(self) -> Array:
        """The diagonal of B. An endless range gives a constant of variance ``4 pi sum(C) / sum(B)^2``."""
        C, lengths = self.mesh.elements[0], self.mesh.boundary
        return lengths / lengths.sum() * np.sqrt(4 * np.pi * C.sum())

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The coefficients of the range to the powers -2 to 2."""
        (areas, G), diagonal = self.mesh.elements, sparse.diags_array
        C, B, inverse = diagonal(areas), diagonal(self._robin), diagonal(1 / areas)
        across = B @ inverse @ G
        by_power_of_k = {
            2: C,
            1: 2 * B,
            0: 2 * G + B @ inverse @ B,
            -1: across + across.T,
            -2: G @ inverse @ G,
        }
        return [
            (sparse.csr_array(M * 8 ** (power / 2) / (4 * np.pi)), {self.range: -power})
            for power, M in by_power_of_k.items()
        ]

    @cached_property
    def _analysis(self) -> Cholesky:
        return Cholesky(self.mesh.elements[1])

    def _operator(self, k2: float) -> Factor:
        """Factorise K."""
        entries = self._analysis.pattern.data.copy()
        entries[self._analysis.diagonal_positions] += k2 * self.mesh.elements[0] + np.sqrt(k2) * self._robin
        return self._analysis.factor(entries)

    def log_determinant(self, values: Values) -> float:
        """Return the log-determinant, up to a constant."""
        k2 = 8 / values[self.range] ** 2
        return 2 * self._operator(k2).logdet - self.size * np.log(k2 * self.mesh.edge**2)

    def sample(self, values: Values, draws: int, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` fields for each draw of the range, by solving ``K u = white noise``."""
        fields = rng.standard_normal((draws, self.size, count)) * np.sqrt(self.mesh.elements[0])[:, None]
        for s, k2 in enumerate(8 / values[self.range] ** 2):
            fields[s] = np.sqrt(4 * np.pi * k2) * self._operator(k2).solve(fields[s])
        return fields

    @cached_property
    def _covariances(self) -> Array:
        """The covariance matrix of each triangle's three corners, at the typical range."""
        covariance = factorize(self.precision({self.range: self.typical})).selected_inverse()
        corners = self.mesh.triangles
        return covariance[corners.repeat(3), np.tile(corners, 3).ravel()].reshape(-1, 3, 3)

    def interpolate(self, points: Array) -> tuple[Array, Array, Array]:
        """Return each point's vertices, their weights, and the variance that a coarse triangle lacks."""
        triangles, weights = self.mesh.locate(points)
        coarse, variance = (triangles < 0) | self.mesh.is_coarse[triangles], np.ones(len(points))
        if coarse.any():
            own = weights[coarse]
            variance[coarse] = np.einsum("ij,ijk,ik->i", own, self._covariances[triangles[coarse]], own)
            weights /= np.sqrt(np.maximum(variance / _MOST_VARIANCE, 1))[:, None]
        return self.mesh.triangles[triangles], weights, np.maximum(1 - variance, 0)
