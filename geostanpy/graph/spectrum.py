"""What models need of a graph's spectrum, without a dense decomposition of large graphs."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from .._types import Array
from .cholesky import Cholesky, Factor, factorize
from .core import is_symmetric, per_graph

_DENSE = 300  # areas, up to which a dense decomposition is the quickest
_TOLERANCE = 1e-11


def symmetric_form(W: sparse.csr_array) -> tuple[sparse.csr_array, Array] | None:
    """Return a symmetric S and a positive d with ``W = diag(1/d) S diag(d)``, or None if there are none.

    They exist for a symmetric matrix with its rows rescaled, as by row-standardising.
    """
    W = _canonical(W)
    flipped = sparse.csr_array(W.T)
    if not np.array_equal(W.indices, flipped.indices) or not np.array_equal(W.indptr, flipped.indptr):
        return None
    # Each edge fixes log d[j] - log d[i], and the steps must agree around every cycle.
    steps = 0.5 * np.log(W.data / flipped.data)
    log_d = np.zeros(W.shape[0])
    if np.abs(steps).max(initial=0) > _TOLERANCE:
        counts = np.diff(W.indptr)
        log_d = _sum_along_forest(sparse.csr_array((steps, W.indices, W.indptr), shape=W.shape))
        if np.abs(log_d[W.indices] - np.repeat(log_d, counts) - steps).max() > 1e-10:
            return None
    W.data = np.sqrt(W.data) * np.sqrt(flipped.data)
    with np.errstate(over="ignore"):
        d = np.exp(log_d)
    return (W, d) if np.all((d > 1e-150) & (d < 1e150)) else None


@per_graph
def eigen_range(W: sparse.csr_array) -> tuple[float, float]:
    """Return the smallest and largest real eigenvalues of a non-negative matrix.

    ``det(I - rho W)`` is positive for rho between their reciprocals. If `W` has no symmetric form and
    no negative real eigenvalue is found, the first is a negative bound that keeps this true. Both are
    zero for a graph with no cycles of directed edges, such as one of islands alone.
    """
    W = _within_strong_components(_canonical(W))
    if W.nnz == 0:
        return 0.0, 0.0
    form = symmetric_form(W)
    sums = W.sum(axis=1)
    bound = float(min(sums.max(), W.sum(axis=0).max()))
    stochastic = np.ptp(sums[sums > 0]) <= 1e-13 * bound
    if stochastic:
        bound = float(np.median(sums[sums > 0]))
        bound = 1.0 if abs(bound - 1) < 1e-14 else bound
    if form is None:
        largest = bound if stochastic else _perron_root(W, bound)
        return _smallest_real(W, largest), largest
    S = form[0]
    bipartite = _bipartite_areas(S)[sums > 0]
    if stochastic and bipartite.any():
        return -bound, bound
    if S.shape[0] <= _DENSE:
        values = np.linalg.eigvalsh(S.toarray())
        return float(values[0]), bound if stochastic else float(values[-1])
    analysis = Cholesky(S)
    largest = bound if stochastic else _largest_symmetric(analysis, S, bound)
    return -largest if bipartite.all() else -_largest_symmetric(analysis, -S, largest), largest


@per_graph
def icar_scale(A: sparse.csr_array) -> Array:
    """Return each area's BYM2 scale factor, for a symmetric weighted graph.

    It is the geometric mean, over the area's connected component, of the diagonal of the
    pseudo-inverse of ``D - A``: the typical variance of an ICAR field. It is 1 for an island.
    """
    A = _canonical(A)
    if not is_symmetric(A):
        raise ValueError("The scale of an ICAR field needs a symmetric graph.")
    labels, roots = _components(A)
    size, degree = np.bincount(labels)[labels], A.sum(axis=1)
    # Tying down one area of each component gives a generalised inverse G, which is then centred.
    diagonal = degree.copy()
    diagonal[roots] += np.where(degree[roots] > 0, degree[roots], 1)
    factor = factorize(sparse.diags_array(diagonal) - A)
    row_means = factor.solve(1 / size)
    variance = factor.inverse_diagonal() - 2 * row_means + np.bincount(labels, row_means)[labels] / size
    scale = np.exp(np.bincount(labels, np.log(np.where(size > 1, variance, 1)))[labels] / size)
    scale.flags.writeable = False
    return scale


def components(C: sparse.csr_array) -> Array:
    """Label connected components from 0, in order of decreasing size and then of first appearance."""
    labels = csgraph.connected_components(C, directed=False)[1]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _canonical(W: sparse.csr_array) -> sparse.csr_array:
    W = sparse.csr_array(W, dtype=float, copy=True)
    W.sum_duplicates()
    W.eliminate_zeros()
    if W.shape[0] != W.shape[1] or not np.all((W.data > 0) & np.isfinite(W.data)):
        raise ValueError("The weights must be a square matrix of finite numbers, none of them negative.")
    return W


def _components(A: sparse.csr_array) -> tuple[Array, Array]:
    """Return each area's strongly connected component, and one area of each component."""
    count, labels = csgraph.connected_components(A, connection="strong")
    roots = np.empty(count, int)
    roots[labels] = np.arange(len(labels))
    return labels, roots


def _within_strong_components(W: sparse.csr_array) -> sparse.csr_array:
    """Drop, in place, the edges that are on no cycle. They do not affect the eigenvalues."""
    labels, _ = _components(W)
    W.data[np.repeat(labels, np.diff(W.indptr)) != labels[W.indices]] = 0
    W.eliminate_zeros()
    return W


def _sum_along_forest(steps: sparse.csr_array) -> Array:
    """Sum the stored entries on the path to each area from its component's root, in a spanning forest."""
    n, (_, roots) = steps.shape[0], _components(steps)
    indices, indptr = np.append(steps.indices, roots), np.append(steps.indptr, steps.nnz + len(roots))
    joined = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(n + 1, n + 1))
    parent = csgraph.breadth_first_order(joined, n)[1][:n]
    parent[roots] = roots
    total = steps[parent, np.arange(n)]
    total[roots] = 0
    while not np.array_equal(grandparent := parent[parent], parent):  # each pass doubles the reach
        total, parent = total + total[parent], grandparent
    return total


def _bipartite_areas(S: sparse.csr_array) -> Array:
    """Tell for each area whether its component has no cycle of odd length."""
    edges = sparse.csr_array((np.ones(S.nnz), S.indices, S.indptr), shape=S.shape)
    side, (labels, _) = _sum_along_forest(edges) % 2 == 1, _components(S)
    clashes = S.indices[np.repeat(side, np.diff(S.indptr)) == side[S.indices]]
    return np.bincount(labels[clashes], minlength=len(labels))[labels] == 0


def _largest_symmetric(analysis: Cholesky, S: sparse.csr_array, bound: float) -> float:
    """Find the largest eigenvalue, at most `bound`, by Lanczos iteration on ``inv(shift I - S)``.

    Ritz values bound it from below, and a shift whose factorisation succeeds bounds it from above.
    Moving the shift closer separates eigenvalues that cluster, as they do on large maps.
    """
    data, vector = -analysis.values(S), np.random.default_rng(0).normal(size=S.shape[0])
    diagonal = data[analysis.diagonal_positions]
    lower, upper = 0.0, bound * (1 + 1e-9)
    shift = upper
    while upper - lower > _TOLERANCE * bound:
        data[analysis.diagonal_positions] = diagonal + shift
        try:
            value, residual, vector = _lanczos(analysis.factor(data), vector)
        except np.linalg.LinAlgError:
            lower, shift = shift, (shift + upper) / 2
            continue
        lower, upper = max(lower, shift - 1 / value), shift
        error = 1 / value - 1 / (value + residual)
        if error < _TOLERANCE * bound:
            break
        shift = min(lower + error, (lower + upper) / 2)
    return float(min(lower, bound))


def _lanczos(factor: Factor, start: Array, most: int = 20) -> tuple[float, float, Array]:
    """Return the largest Ritz value of an inverse, the norm of its residual, and its vector."""
    basis = np.empty((most + 1, len(start)))
    basis[0] = start / np.linalg.norm(start)
    alpha, beta = np.empty(most), np.empty(most)
    for step in range(most):
        known, w = basis[: step + 1], factor.solve(basis[step])
        alpha[step] = w @ basis[step]
        w -= alpha[step] * basis[step] + (beta[step - 1] * basis[step - 1] if step else 0)
        w -= (known @ w) @ known
        beta[step] = np.linalg.norm(w)
        values, vectors = linalg.eigh_tridiagonal(alpha[: step + 1], beta[:step])
        residual = beta[step] * abs(vectors[-1, -1])
        if residual < _TOLERANCE * values[-1]:
            break
        basis[step + 1] = w / beta[step]
    return values[-1], residual, vectors[:, -1] @ known


def _shifted_lu(W: sparse.csr_array, shift: float) -> sparse_linalg.SuperLU:
    """Factor ``W - shift I`` for a shift beyond the spectral radius, which needs no pivoting."""
    shifted = sparse.csc_array(W - shift * sparse.eye_array(W.shape[0]))
    return sparse_linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _perron_root(W: sparse.csr_array, bound: float) -> float:
    """Find the largest eigenvalue by Noda's iteration, whose every step is an upper bound."""
    x = np.ones(W.shape[0])
    for _ in range(100):
        shift = bound * (1 + _TOLERANCE)
        y = -_shifted_lu(W, shift).solve(x)
        previous, bound = bound, min(bound, shift - float(np.min(x / y)))
        x = np.maximum(y / y.max(), 1e-200)
        if previous - bound < _TOLERANCE * bound / 100:
            break
    return bound


def _smallest_real(W: sparse.csr_array, radius: float) -> float:
    """Find the smallest real eigenvalue if it is negative, or else a negative bound below all real ones."""
    n = W.shape[0]
    if n <= _DENSE:
        values, fallback = np.linalg.eigvals(W.toarray()), -radius
    else:
        shift = -radius * (1 + 1e-3)
        inverse = sparse_linalg.LinearOperator(W.shape, _shifted_lu(W, shift).solve, dtype=float)
        start = np.random.default_rng(0).normal(size=n)
        try:
            found = sparse_linalg.eigs(
                inverse, 6, v0=start, ncv=40, maxiter=100, tol=_TOLERANCE, return_eigenvectors=False
            )
        except sparse_linalg.ArpackError:
            return -radius
        # These are the eigenvalues nearest the shift, so any real one not among them is further away.
        values, reach = shift + 1 / found, shift + 1 / np.abs(found).min()
        fallback = reach if reach < -1e-6 * radius else -radius
    # Rounding can split a repeated real eigenvalue into a complex pair.
    real = values.real[(np.abs(values.imag) < 1e-5 * radius) & (values.real < -1e-6 * radius)]
    return float(max(real.min() if len(real) else fallback, -radius))
