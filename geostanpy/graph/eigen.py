"""The positive eigenpairs of a graph from which some directions have been projected out."""

import contextlib
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from .._errors import check_memory
from .._types import Array
from .symmetry import area_ranks

Pairs = tuple[Array, Array]
Product = Callable[[Array], Array]

# The dense solver is the faster on small maps, and on medium ones when much of the spectrum is wanted.
_SMALL, _MEDIUM, _MANY = 400, 1500, 0.08
_SLICE = 60
_RESTARTS = 5000


class ProjectedGraph:
    """The matrix ``(I - QQ') A (I - QQ')`` for orthonormal Q, with A made symmetric.

    Methods return (vectors, eigenvalues) by decreasing eigenvalue, for positive eigenvalues only. A group of
    tied eigenvalues is never split, and its basis is arbitrary until `settled` fixes it.
    """

    def __init__(self, A: sparse.csr_array, Q: Array) -> None:
        self.A, self.Q, self.n = sparse.csr_array((A + A.T) / 2), Q, A.shape[0]
        #: Eigenvalues closer than this are tied.
        self.tolerance = _tolerance(A)
        self._rng = np.random.default_rng(0)

    def leading(self, count: int) -> Pairs:
        """Return the first `count` pairs and any tied with them; all the positive ones if there are fewer."""
        if count == 0 or self.A.nnz == 0:
            return np.empty((self.n, 0)), np.empty(0)
        vectors, values = self._solve(count, 0.0, min(count, self.n))
        cuts = _group_edges(values, self.tolerance)
        stop = cuts[np.searchsorted(cuts, min(count, len(values)))]
        return vectors[:, :stop].copy(), values[:stop]

    def above(self, bound: float) -> Pairs:
        """Return the pairs whose eigenvalue exceeds `bound`."""
        nodes, counts = self._density()
        return self._solve(self.n, bound, int(np.interp(bound, nodes, counts)))

    def above_fraction(self, fraction: float) -> Pairs:
        """Return the pairs whose eigenvalue exceeds this fraction of the largest."""
        if self.A.nnz == 0:
            return self.leading(0)
        # The largest Ritz value is a little below the largest eigenvalue, so nothing is missed.
        vectors, values = self.above(fraction * max(self._density()[0][-1], 0))
        keep = values > fraction * values.max(initial=0) + self.tolerance
        return vectors[:, keep], values[keep]

    def _density(self) -> tuple[Array, Array]:
        """Return points of the spectrum and about how many eigenvalues exceed each, by quadrature."""
        v = np.random.default_rng(0).standard_normal(self.n)
        v /= np.linalg.norm(v)
        previous, diagonal, beside = np.zeros(self.n), [], [0.0]
        for _ in range(min(40, self.n)):
            step = _beside(self.Q, self.A.dot, v) - beside[-1] * previous
            diagonal.append(step @ v)
            step -= diagonal[-1] * v
            beside.append(float(np.linalg.norm(step)))
            if beside[-1] <= 1e4 * self.tolerance:
                break
            previous, v = v, step / beside[-1]
        nodes, rotation = linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
        weights = self.n * rotation[0] ** 2
        return nodes, np.cumsum(weights[::-1])[::-1] - weights / 2

    def _solve(self, count: int, bound: float, expected: int) -> Pairs:
        """Return at least the first `count` pairs above `bound`, never splitting a tie."""
        n, bound = self.n, bound + self.tolerance
        cheap_dense = n <= _MEDIUM or self.A.nnz > 0.02 * n * n
        if n > _SMALL and not (cheap_dense and expected > _MANY * n):
            self._check_memory(3.0 * expected + 8 * _SLICE, expected)
            # ARPACK can give up on a spectrum of very few distinct values.
            with contextlib.suppress(ArpackError):
                if expected > 2 * _SLICE:
                    return self._slices(count, bound, expected)
                return self._top(count, bound, expected)
        self._check_memory(2.0 * n + expected, expected)
        return self._dense(bound)

    def _check_memory(self, columns: float, expected: int) -> None:
        check_memory(
            self.n * columns,
            f"Computing about {expected:,} eigenvectors of {self.n:,} areas",
            "Ask for fewer (a higher `threshold`, or a lower `attractive` or `candidates`), or use a "
            "CAR, SAR or ICAR model, which needs no basis.",
        )

    def _dense(self, bound: float) -> Pairs:
        lagged = self.A @ self.Q
        lagged -= self.Q @ (self.Q.T @ lagged) / 2
        matrix = self.A.toarray()
        matrix -= np.hstack([self.Q, lagged]) @ np.hstack([lagged, self.Q]).T
        values, vectors = linalg.eigh(matrix.T, overwrite_a=True, check_finite=False)
        keep = np.flatnonzero(values > bound)[::-1]
        return vectors[:, keep], values[keep]

    def _top(self, count: int, bound: float, expected: int) -> Pairs:
        """Find the leading pairs from products with the matrix alone."""
        return self._exhaust(self.A.dot, "LA", count, bound, expected)

    def _slices(self, count: int, bound: float, expected: int) -> Pairs:
        """Walk down the spectrum a few dozen eigenvalues at a time, so work is linear in their number."""
        pieces = [self._top(_SLICE, bound, _SLICE)]
        found = len(pieces[0][1])
        high = pieces[0][1][-1] - self.tolerance if found >= _SLICE else bound
        width = (high - bound) * _SLICE / expected / np.sqrt(2)  # no cut should land on an eigenvalue
        while high > bound and found < count:
            low = max(high - width, bound)
            pieces.append(self._between(low, high))
            size = len(pieces[-1][1])
            high, found, width = low, found + size, width * np.clip(_SLICE / (size + 1), 0.5, 2)
        return np.hstack([piece[0] for piece in pieces]), np.concatenate([piece[1] for piece in pieces])

    def _between(self, low: float, high: float) -> Pairs:
        """Find the pairs in an interval, as the largest of the inverse shifted to its middle."""
        middle = (low + high) / 2
        shifted = sparse.csc_array(self.A - middle * sparse.eye_array(self.n))
        solve = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}).solve
        # The Schur complement confines the inverse to the space orthogonal to Q.
        solved = solve(self.Q)
        correction = np.linalg.solve(self.Q.T @ solved, solved.T)
        vectors, _ = self._exhaust(
            lambda v: solve(v) - solved @ (correction @ v), "LM", self.n, 1 / (high - middle), _SLICE + 10
        )
        values, rotation = np.linalg.eigh(vectors.T @ (self.A @ vectors))
        return vectors @ rotation[:, ::-1], values[::-1]

    def _exhaust(self, times: Product, which: str, count: int, bound: float, expected: int) -> Pairs:
        """Return an operator's pairs above `bound` (in magnitude, for "LM"), at most `count` but for ties.

        One Lanczos run can miss copies of a tied eigenvalue, so search again beside the vectors found until
        nothing is left.
        """
        vectors, values, batch = np.empty((self.n, 0)), np.empty(0), max(expected, 1)
        while True:
            known = np.asfortranarray(np.hstack([self.Q, vectors]))
            operator = LinearOperator(self.A.shape, partial(_beside, known, times), dtype=float)
            start, basis = self._rng.standard_normal(self.n), max(2 * batch + 1, 40)
            found, more = eigsh(
                operator, batch, which=which, v0=start, ncv=basis, tol=1e-13, maxiter=_RESTARTS
            )
            found = np.abs(found) if which == "LM" else found
            wanted = found > bound
            if not wanted.any():
                return vectors[:, values > bound], values[values > bound]
            first = len(values) == 0
            values = np.r_[values, found[wanted]]
            order = np.argsort(-values, kind="stable")
            vectors, values = np.hstack([vectors, more[:, wanted]])[:, order], values[order]
            if len(values) >= count:
                bound = max(bound, values[count - 1] - self.tolerance)
            batch = 1 if first and (not wanted.all() or len(values) >= count) else min(4 * batch, _SLICE // 2)


def _tolerance(A: sparse.csr_array) -> float:
    return 1e-10 * np.abs(A.data).max(initial=0)


def _group_edges(values: Array, tolerance: float) -> Array:
    """Return where each group of tied eigenvalues starts, and where the last ends."""
    return np.r_[np.flatnonzero(np.diff(values, prepend=np.inf) < -tolerance), len(values)]


def settled(A: sparse.csr_array, pairs: Pairs, keys: Array | None = None) -> Pairs:
    """Return a copy of eigenpairs with their signs, and the basis within each tie, fixed.

    A lone vector is made to skew to the right. Otherwise fixed random vectors are projected on the tied
    space. Their entries go to the areas by the rank of `keys`, so that they move with the rows, or without
    keys by position.
    """
    vectors, values = np.array(pairs[0]), pairs[1].copy()
    skews, probes = np.einsum("ij,ij,ij->j", vectors, vectors, vectors), None
    edges = _group_edges(values, _tolerance(A))
    for start, stop in pairwise(edges):
        if stop == start + 1 and abs(skews[start]) > 1e-7:
            vectors[:, start] *= np.sign(skews[start])
            continue
        if probes is None:
            ranks = np.arange(len(vectors)) if keys is None else area_ranks(A, keys)
            probes = np.random.default_rng(0).random((np.diff(edges).max(), len(vectors)))[:, ranks] - 0.5
        rotation, triangle = np.linalg.qr((probes[: stop - start] @ vectors[:, start:stop]).T)
        vectors[:, start:stop] = vectors[:, start:stop] @ (rotation * np.sign(np.diag(triangle)))
    return vectors, values


def _beside(known: Array, times: Product, v: Array) -> Array:
    """Apply an operator within the space orthogonal to the columns of `known`."""
    product = times(v - known @ (known.T @ v))
    return product - known @ (known.T @ product)
