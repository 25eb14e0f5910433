"""The nearest-neighbour Gaussian process of Vecchia (1988) and Datta, Banerjee, Finley and Gelfand (2016).

Places are put in an order in which each is as far as possible from those before it. Each then depends on
earlier places only through the nearest few, so the precision is ``U'U`` for a sparse lower triangular U.
See "The nearest-neighbour solver" in docs/methods.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._errors import check_memory
from .._types import Array
from ..native.vecchia import Blocks, arrange
from .structures import Structure, Values

_GRID = 2.0**26  # steps across the map, to which places are rounded when neighbours are chosen
_RUN = 0.15  # the log of the factor by which the number of places grows within a run
_STRIPS = 32  # of the map, along which the places of a run are sorted
_BATCH = 200_000  # numbers in the covariance matrices that `joint_root` solves at once
_HEAD = 1500  # places at the start of `joint_root` that depend on all before them


def _search_points(places: Array) -> Array:
    """Put rows of x, y and part on a grid, so that ties do not depend on the origin or the unit."""
    xy = places[:, :2] - places[:, :2].min(axis=0)
    return np.c_[np.round(xy * (_GRID / (xy.max() or 1.0))), 2 * _GRID * places[:, 2]]


def _distinct(points: Array, parts: Array | None) -> tuple[Array, Array]:
    """Return the sorted distinct rows of x, y and part, and the position of each point among them."""
    rows = np.zeros((len(points), 3))
    rows[:, : points.shape[1]], rows[:, 2] = points, 0 if parts is None else parts
    order = np.lexsort(rows.T[::-1])
    new = np.r_[True, (np.diff(rows[order], axis=0) != 0).any(axis=1)]
    return rows[order[new]], (np.cumsum(new) - 1)[np.argsort(order)]


def _arranged(places: Array, neighbors: int) -> tuple[Array, Array]:
    """Return the order of the places, and the columns in each row of U past the first `neighbors`.

    Within short runs of the order, places are sorted along strips of the map. That hardly changes the
    approximation, and keeps neighbours close in memory.
    """
    points = _search_points(places)
    order = arrange(points, 0, 0)[0]
    x, y, part = points[order].T
    run = np.log(np.arange(1, len(order) + 1)) // _RUN
    strip = y // (_GRID / _STRIPS)
    order = order[np.lexsort((x, strip, part, run))]
    return order, arrange(points[order], len(order), neighbors)[1]


def _pattern(blocks: Array, head: int) -> sparse.csr_array:
    """Return the lower triangle whose first `head` rows are full, and whose other rows are `blocks`."""
    indices = np.r_[np.tril_indices(head)[1], blocks.ravel()].astype(np.int32)
    indptr = np.cumsum(np.r_[np.arange(head + 1), np.full(len(blocks), blocks.shape[1])]).astype(np.int32)
    return sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(len(indptr) - 1,) * 2)


class NearestNeighbors(Structure):
    """A Gaussian process whose levels are the distinct places of some points.

    Parameters
    ----------
    points : ndarray, shape (n, 1) or (n, 2)
        Their order does not affect the levels or the precision.
    neighbors : int
    covariance : callable
        Given this structure and the hyperparameters, it returns the covariance of each of the `pairs`.
    limits : dict
        The hyperparameters, with the range of each.
    parts : ndarray, optional
        A code for each point. Neighbours are sought first among points with the same code.

    Attributes
    ----------
    codes : ndarray
        The level of each point.
    first : ndarray
        A point at each level.
    pattern : csr_array
        The pattern of U.
    pairs : tuple of ndarray
        The later and the earlier level of each pair whose covariance is needed. A level pairs with itself.
    diagonal : ndarray
        The position among `pairs` of each level's pair with itself.
    """

    def __init__(
        self,
        points: Array,
        neighbors: int,
        covariance: Callable[["NearestNeighbors", Values], Array],
        limits: dict[str, tuple[float, float]] | None = None,
        parts: Array | None = None,
    ) -> None:
        self._arguments = points, neighbors, covariance, limits, parts
        places, codes = _distinct(points, parts)
        self._covariance, self._limits = covariance, limits or {}
        n = len(places)
        self.neighbors = m = min(neighbors, n - 1)
        what = f"A nearest-neighbour process with {m:,} neighbours of {n:,} places"
        check_memory((n - m) * (m + 1) ** 2 / 4 + 12.0 * n * m, what, "Use fewer neighbours.")
        order, blocks = _arranged(places, m)
        self.codes, self._places = np.argsort(order)[codes], places[order]
        self.first = np.unique(self.codes, return_index=True)[1]
        self._blocks, self.pattern = Blocks(blocks), _pattern(blocks, m)
        self.pairs = later, earlier = self._blocks.pairs()
        self.diagonal = np.flatnonzero(later == earlier)

    def __reduce__(self) -> tuple[Any, ...]:
        return NearestNeighbors, self._arguments

    @property
    def size(self) -> int:
        """The number of distinct places."""
        return len(self._places)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The hyperparameters, with the range of each."""
        return self._limits

    def wider(self, neighbors: int) -> sparse.csr_array:
        """Return the pattern that U would have with more neighbours."""
        m = min(neighbors, self.size - 1)
        return _pattern(arrange(_search_points(self._places), self.size, m)[1], m)

    def root(self, values: Values, noise: Any = 0.0) -> "Root":
        """Return U for the process plus independent noise with the given variance at each level."""
        covariance = self._covariance(self, values)
        covariance[self.diagonal] += noise
        return Root(self, self._blocks, covariance)

    def precision(self, values: Values) -> sparse.csr_array:
        """Return the matrix itself."""
        U = self.root(values).U
        return sparse.csr_array(U.T @ U)

    def log_determinant(self, values: Values) -> float:
        """Return the log-determinant of the precision."""
        return self.root(values).logdet


class Root:
    """The root `U` of a precision whose log-determinant is `logdet`, and the chain rule through it.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the covariance of some place and its neighbours is not positive definite.
    """

    def __init__(self, structure: NearestNeighbors, blocks: Blocks, covariance: Array) -> None:
        self._blocks, self._covariance, pattern = blocks, covariance, structure.pattern
        self.U = sparse.csr_array((blocks.root(covariance), pattern.indices, pattern.indptr), pattern.shape)
        self._last = pattern.indptr[1:] - 1
        self.logdet = float(2 * np.log(self.U.data[self._last]).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The covariance is not positive definite.")

    def gram(self) -> Array:
        """Return the precision of each pair."""
        return self._blocks.gram(self.U.data)

    def logdet_gradient(self) -> Array:
        """Differentiate `logdet` by the entries of U."""
        gradient = np.zeros(self.U.nnz)
        gradient[self._last] = 2 / self.U.data[self._last]
        return gradient

    def form_gradient(self, A: Array, B: Array) -> Array:
        """Differentiate the trace of ``A' U'U B`` by the entries of U."""
        gradient, counts = np.zeros(self.U.nnz), np.diff(self.U.indptr)
        for a, b in zip(np.ascontiguousarray(A.T), np.ascontiguousarray(B.T), strict=True):
            # The derivative of a' U'U b is (U a) b' + (U b) a'.
            products = [(2 * a, a)] if np.array_equal(a, b) else [(a, b), (b, a)]
            for left, right in products:
                gradient += np.repeat(self.U @ left, counts) * right[self.U.indices]
        return gradient

    def trace_gradient(self, M: Array) -> Array:
        """Differentiate the trace of ``U'U M`` by the entries of U, for a symmetric M given by pair."""
        return 2 * self._blocks.times(self.U.data, M)

    def pull_back(self, gradient: Array) -> Array:
        """Turn derivatives by the entries of U into derivatives by the covariance of each pair."""
        return self._blocks.pull_back(self._covariance, self.U.data, gradient)


def joint_root(
    points: Array, parts: Array, neighbors: int, covariance: Callable[[Array], Array], jitter: float
) -> tuple[sparse.csr_array, Array]:
    """Return U for one covariance function, and the level of each point.

    It is slower than `NearestNeighbors`, but holds little more than U, so it serves millions of points.

    Parameters
    ----------
    points, parts, neighbors
        As in `NearestNeighbors`. Points in different parts are independent.
    covariance : callable
        A function of distance.
    jitter : float
        The variance of independent noise at each level.
    """
    places, codes = _distinct(points, parts)
    n, m = len(places), min(neighbors, len(places) - 1)
    check_memory(4.0 * n * m, f"A nearest-neighbour process on {n:,} places", "Use fewer places.")
    order, blocks = _arranged(places, m)
    places, head = places[order], min(max(_HEAD, m), n)

    def matrices(members: Array) -> Array:
        size = members.shape[1]
        x, y, part = places[members].transpose(2, 0, 1)
        i, j = np.tril_indices(size)
        distances = np.sqrt((x[:, i] - x[:, j]) ** 2 + (y[:, i] - y[:, j]) ** 2)
        result = np.empty((len(members), size, size))
        pairs = covariance(distances) * (part[:, i] == part[:, j]) + jitter * (i == j)
        result[:, i, j] = result[:, j, i] = pairs
        return result

    U = _pattern(blocks[head - m :], head)
    factor = np.linalg.cholesky(matrices(np.arange(head)[None])[0])
    U.data[: U.indptr[head]] = linalg.lapack.dtrtri(factor, lower=True)[0][np.tril_indices(head)]
    # With C the covariance of a place's neighbours and itself, its row of U is inv(C) e / sqrt(e' inv(C) e).
    last = np.eye(m + 1)[-1]
    step = 1 + _BATCH // (m + 1) ** 2
    for start in range(head, n, step):
        rows = np.linalg.solve(matrices(blocks[start - m : start - m + step]), last)
        U.data[U.indptr[start] : U.indptr[start + len(rows)]] = (rows / np.sqrt(rows[:, -1:])).ravel()
    return U, np.argsort(order)[codes]
