"""The positive eigenpairs of a graph from which some directions have been projected out."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .._errors import check_memory
from .._types import Array

Pairs = tuple[Array, Array]

_SMALL = 400  # up to this many areas, the dense solver is the faster
_MANY = 0.08  # and likewise for more than this share of the spectrum


class ProjectedGraph:
    """The matrix ``(I - QQ') A (I - QQ')`` for orthonormal Q, with A made symmetric.

    Methods return (vectors, eigenvalues) by decreasing eigenvalue, for positive eigenvalues only. The result
    does not depend on which solver found it.
    """

    def __init__(self, A: sparse.csr_array, Q: Array) -> None:
        self.A, self.Q, self.n = sparse.csr_array((A + A.T) / 2), Q, A.shape[0]
        #: Eigenvalues closer than this are tied.
        self.tolerance = 1e-10 * np.abs(self.A.data).max(initial=0)
        self._rng = np.random.default_rng(0)

    def leading(self, count: int) -> Pairs:
        """Return the first `count` pairs, or all the positive ones if there are fewer."""
        if count == 0 or self.A.nnz == 0:
            return np.empty((self.n, 0)), np.empty(0)
        vectors, values = self._solve(count, 0.0, min(count, self.n))
        return self._canonical(vectors, values, min(count, len(values)))

    def above(self, bound: float) -> Pairs:
        """Return the pairs whose eigenvalue exceeds `bound`."""
        nodes, counts = self._density()
        vectors, values = self._solve(self.n, bound, int(np.interp(bound, nodes, counts)))
        return self._canonical(vectors, values, len(values))

    def above_fraction(self, fraction: float) -> Pairs:
        """Return the pairs whose eigenvalue exceeds this fraction of the largest."""
        if self.A.nnz == 0:
            return self.leading(0)
        # The largest Ritz value is a little below the largest eigenvalue, so nothing is missed.
        vectors, values = self.above(fraction * max(self._density()[0][-1], 0))
        keep = values > fraction * values.max(initial=0) + self.tolerance
        return vectors[:, keep], values[keep]

    def _times(self, v: Array, Q: Array) -> Array:
        product = self.A @ (v - Q @ (Q.T @ v))
        return product - Q @ (Q.T @ product)

    def _density(self) -> tuple[Array, Array]:
        """Return points of the spectrum and about how many eigenvalues exceed each, by quadrature."""
        v = np.random.default_rng(0).standard_normal(self.n)
        v /= np.linalg.norm(v)
        previous, diagonal, beside = np.zeros(self.n), [], [0.0]
        for _ in range(min(40, self.n)):
            step = self._times(v, self.Q) - beside[-1] * previous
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
        dense = self.n <= _SMALL or expected > _MANY * self.n
        check_memory(
            self.n * (2.0 * self.n + expected if dense else 6.0 * expected + 60),
            f"Computing about {expected:,} eigenvectors of {self.n:,} areas",
            "Ask for fewer (a higher `threshold`, or a lower `attractive`), or use a CAR, SAR or ICAR model, "
            "which needs no basis.",
        )
        bound += self.tolerance
        return self._dense(bound) if dense else self._lanczos(count, bound, expected)

    def _dense(self, bound: float) -> Pairs:
        lagged = self.A @ self.Q
        lagged -= self.Q @ (self.Q.T @ lagged) / 2
        matrix = self.A.toarray()
        matrix -= np.hstack([self.Q, lagged]) @ np.hstack([lagged, self.Q]).T
        values, vectors = linalg.eigh(matrix.T, overwrite_a=True, check_finite=False)
        keep = np.flatnonzero(values > bound)[::-1]
        return vectors[:, keep], values[keep]

    def _lanczos(self, count: int, bound: float, expected: int) -> Pairs:
        """Search again beside the vectors found until nothing is left: one run can miss tied eigenvalues."""
        vectors, values, batch = np.empty((self.n, 0)), np.empty(0), max(expected, 1)
        while len(values) <= 3 * _MANY * self.n:
            more, found = self._search(np.asfortranarray(np.hstack([self.Q, vectors])), batch)
            wanted = found > bound
            if not wanted.any():
                return vectors, values
            values = np.r_[values, found[wanted]]
            order = np.argsort(-values, kind="stable")
            vectors, values = np.hstack([vectors, more[:, wanted]])[:, order], values[order]
            if len(values) >= count:
                bound = max(bound, values[count - 1] - self.tolerance)
            finished = not wanted.all() or count <= len(values) == batch
            batch = 1 if finished else max(2, min(2 * batch, len(values) // 4))
        return self._solve(count, bound - self.tolerance, self.n)

    def _search(self, known: Array, count: int) -> Pairs:
        operator = LinearOperator(self.A.shape, lambda v: self._times(v, known), dtype=float)
        start = self._rng.standard_normal(self.n)
        values, vectors = eigsh(operator, count, which="LA", v0=start, ncv=max(2 * count + 1, 40), tol=1e-13)
        return vectors, values

    def _canonical(self, vectors: Array, values: Array, count: int) -> Pairs:
        """Fix signs, and the basis of each tied eigenspace, by projecting fixed vectors on it."""
        starts = np.flatnonzero(np.diff(values, prepend=np.inf) < -self.tolerance)
        for start, stop in zip(starts[starts < count], [*starts[1:], len(values)], strict=False):
            probes = np.random.default_rng(0).random((stop - start, self.n)) - 0.5
            rotation, triangle = np.linalg.qr((probes @ vectors[:, start:stop]).T)
            vectors[:, start:stop] = vectors[:, start:stop] @ (rotation * np.sign(np.diag(triangle)))
        return vectors[:, :count], values[:count]
