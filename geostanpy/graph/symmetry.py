"""Tell areas apart by the graph around them, so that nothing need depend on the order of rows."""

import numpy as np
from scipy import sparse

from .._types import Array


def refine(C: sparse.csr_array, colours: Array) -> Array:
    """Split classes of areas by their neighbours' classes until none splits; the classes keep their order."""
    n, links = len(colours), (C != 0).astype(np.int64)
    marks = np.random.default_rng(0).integers(2**40, size=n)
    colours, count = _dense_ranks(colours), -1
    while count < (count := colours.max()) < n - 1:
        colours = _dense_ranks(colours * n + _dense_ranks(links @ marks[colours]))
    return colours


def _dense_ranks(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def area_ranks(C: sparse.csr_array, keys: Array | None = None) -> Array:
    """Rank the areas by the columns of `keys`, whatever their units, and then by their place in the graph."""
    n = C.shape[0]
    columns = np.empty((0, n)) if keys is None else np.nan_to_num(np.reshape(keys, (n, -1)).T, nan=np.inf)
    ranks = [sum(np.searchsorted(np.sort(x), x, side) for side in ("left", "right")) - n for x in columns]
    colours = np.zeros(n, np.int64)
    for rank in [*map(np.abs, ranks), *ranks]:  # first by distance from the median, which ignores a sign
        colours = _dense_ranks(colours * (2 * n + 1) + rank)
    return np.argsort(np.argsort(refine(sparse.csr_array(C + C.T), colours), kind="stable"))


def same_graph_order(C: sparse.csr_array, target: sparse.csr_array) -> Array | None:
    """Return an order of the areas of `C` that gives it exactly the links of `target`, if one is found.

    Where the map is symmetric any choice gives the same graph, provided its weights follow from its links.
    """
    n, counts = C.shape[0], np.diff(C.indptr)
    if C.shape != target.shape or C.nnz != target.nnz:
        return None
    both = sparse.csr_array(sparse.block_diag([C, target]))
    islands = np.diff(both.indptr).reshape(2, n) == 0
    colours = (islands * islands.cumsum(axis=1)).ravel()
    while True:
        colours = refine(both, colours)
        if not np.array_equal(np.sort(colours[:n]), np.sort(colours[n:])):
            return None
        alike = np.flatnonzero(np.bincount(colours) > 2)
        if not len(alike):
            break
        if np.ptp(C.data) > 0 and not np.allclose(C.data * np.repeat(counts, counts), 1):
            return None
        colours[np.argmax(colours.reshape(2, n) == alike[0], axis=1) + np.array([0, n])] = -1
    order = np.argsort(colours[:n])[colours[n:]]
    return order if ((C[order][:, order] != 0) != (target != 0)).nnz == 0 else None
