"""Moran eigenvectors: the map patterns on which spatial filters and sparse mixed models are built."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._errors import check_between, check_integer
from .._types import Array, GraphLike
from .core import as_graph, graph_ids, per_graph
from .eigen import Pairs, ProjectedGraph, settled
from .symmetry import area_ranks


def make_EV(C: GraphLike, nsa: bool = False, threshold: float = 0.2, values: bool = False) -> Any:
    """Compute the eigenvectors for spatial filtering.

    They are those of ``M C M``, where ``M = I - 11'/n``. Each is a map pattern with mean zero and length one,
    and its Moran coefficient is its eigenvalue times ``n / sum(C)``.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W
        Spatial or space-time weights, usually binary. An asymmetric matrix is averaged with its transpose,
        which changes no Moran coefficient.
    nsa : bool
        Whether to include patterns of negative autocorrelation.
    threshold : float
        Keep the patterns whose Moran coefficient (its absolute value, with `nsa`) is above this fraction of
        the largest. Zero keeps all that have any autocorrelation. The default keeps about n / 4 patterns,
        so raise it on a large map.
    values : bool
        Whether to return the eigenvalues too.

    Returns
    -------
    DataFrame or dict
        The columns ``EV1``, ``EV2``, ... by decreasing eigenvalue. With `values`, a dict of
        ``eigenvectors`` and ``eigenvalues``. Where eigenvalues are tied, as on a lattice, the choice of
        vectors follows the ids of a labelled graph, and the positions of a plain matrix.

    References
    ----------
    Griffith and Chun (2014). Spatial autocorrelation and spatial filtering. Handbook of Regional Science.
    """
    ids = graph_ids(C)
    keys = None if ids is None else pd.factorize(ids, sort=True)[0]
    vectors, eigenvalues = filter_basis(as_graph(C), nsa, threshold, keys)
    table = pd.DataFrame(vectors, ids, [f"EV{j + 1}" for j in range(len(eigenvalues))], copy=False)
    return {"eigenvectors": table, "eigenvalues": eigenvalues} if values else table


def filter_basis(C: sparse.csr_array, nsa: bool, threshold: float, keys: Array | None = None) -> Pairs:
    """Return the vectors and eigenvalues of `make_EV`, with ties settled by `keys` as in `moran_basis`."""
    threshold = 0.0 if threshold == 0 else check_between(threshold, "threshold", 0, 1)
    return settled(C, _above_threshold(C, bool(nsa), threshold), keys)


def leading_patterns(C: sparse.csr_array, count: int, keys: Array | None = None) -> Array:
    """Return the first `count` vectors of `filter_basis`, or all the positive ones if there are fewer."""
    return _first(C, np.full((C.shape[0], 1), C.shape[0] ** -0.5), count, keys)[0]


@per_graph
def _above_threshold(C: sparse.csr_array, nsa: bool, threshold: float) -> tuple[Array, Array]:
    n = C.shape[0]
    constant = np.full((n, 1), n**-0.5)
    vectors, values = ProjectedGraph(C, constant).above_fraction(threshold)
    if len(values) == 0:
        raise ValueError("`C` allows no pattern of positive autocorrelation. Check that it has links.")
    if not nsa:
        return vectors, values
    return _both_ends((vectors, values), ProjectedGraph(-C, constant).above(threshold * values[0]))


def _both_ends(top: tuple[Array, Array], negated: tuple[Array, Array]) -> tuple[Array, Array]:
    """Join the leading eigenpairs of a matrix and of its negative, by decreasing eigenvalue."""
    return np.hstack([top[0], negated[0][:, ::-1]]), np.r_[top[1], -negated[1][::-1]]


def moran_basis(
    A: GraphLike, X: Array, attractive: int, repulsive: int = 0, keys: Array | None = None
) -> Pairs:
    """Return the extreme eigenvectors and eigenvalues of ``(I - P) A (I - P)``, where P projects on `X`.

    Parameters
    ----------
    A : matrix
        The adjacency matrix.
    X : ndarray
        The columns to which the basis is orthogonal.
    attractive, repulsive : int
        How many of the largest positive, and of the most negative, eigenvalues to take.
    keys : ndarray, optional
        Values that belong to the areas, one row an area, such as `Design.row_keys`. Their ranks settle the
        choice among tied vectors, which then does not depend on the order of rows.

    Returns
    -------
    vectors, eigenvalues : ndarray
        Orthonormal columns, by decreasing eigenvalue. Signs, and the choice among tied vectors, are fixed.
    """
    A = as_graph(A)
    Q, ends = column_space(X, A.shape[0]), []
    for sign, count, name, kind in (
        (1, attractive, "attractive", "positive"),
        (-1, repulsive, "repulsive", "negative"),
    ):
        vectors, values = _first(sign * A, Q, check_integer(count, name, 0), keys)
        if len(values) < count:
            raise ValueError(
                f"`{name}` is {count}, but the Moran operator has only {len(values)} {kind} eigenvalues. "
                f"Use at most {len(values)}."
            )
        ends.append((vectors, values))
    return _both_ends(*ends)


def column_space(X: Array, n: int) -> Array:
    """Return an orthonormal basis of the columns of a model matrix with `n` rows, whatever their units."""
    X = np.asarray(X, dtype=float)
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2 or len(X) != n or not np.isfinite(X).all():
        raise ValueError(f"`X` must have one row of finite numbers for each of the {n} areas.")
    lengths = np.linalg.norm(X, axis=0)
    return linalg.orth(X[:, lengths > 0] / lengths[lengths > 0])


def _first(A: sparse.csr_array, Q: Array, count: int, keys: Array | None) -> Pairs:
    vectors, values = settled(A, _leading(A, Q.tobytes(), count), keys)
    return vectors[:, :count], values[:count]


@per_graph
def _leading(A: sparse.csr_array, span: bytes, count: int) -> Pairs:
    Q = np.frombuffer(span).reshape(A.shape[0], len(span) // (8 * A.shape[0]))
    return ProjectedGraph(A, Q).leading(count)


def chun_count(z: float, n_positive: int) -> float:
    """Return the number of candidate eigenvectors of Chun and others (2016), unrounded.

    Parameters
    ----------
    z : float
        The z score of Moran's I. The formula is undefined from -0.6 down, so lower values count as -0.59.
    n_positive : int
        The number of eigenvectors with positive autocorrelation.
    """
    if n_positive == 0:
        return 0.0
    strength = (max(z, -0.59) + 0.6) ** 0.1742
    return float(
        n_positive * special.expit(6.1808 * strength / n_positive**0.1298 - 2.148 - 3.3534 / strength)
    )


@per_graph
def positive_count(C: sparse.csr_array) -> int:
    """Count the map patterns of positive autocorrelation.

    Above 2,000 areas, the share of them is taken from a contiguous part of the map of that size.
    """
    order = np.argsort(area_ranks(C))  # so that the part does not depend on the order of rows
    C = C[order][:, order]
    part = reverse_cuthill_mckee(sparse.csr_array(C + C.T), symmetric_mode=True)[:2000]
    B = (C + C.T)[part][:, part].toarray()
    B -= B.mean(axis=0)
    values = np.linalg.eigvalsh(B - B.mean(axis=1, keepdims=True))
    return max(1, round(np.mean(values > 1e-9 * np.abs(values).max()) * C.shape[0]))
