"""Judge from shapes and ids whether the rows of a table stand where a graph takes them to be."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import listing
from .._types import Array
from .shapes import polygon_parts, shape_codes
from .symmetry import same_graph_order

#: An area is astray if it has this many links or more, and none reaches as near as its 12th nearest area.
_FEWEST_LINKS, _NEAREST = 3, 12
#: Links are no better than chance above this, on a scale from 0 (the nearest areas) to 1 (random ones).
_SCATTERED = 0.6
_MOST_TESTED, _MOST_DISTANCES, _MOST_VERTICES = 5000, 200_000, 200_000


def valid_links(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a copy of unchecked weights that keeps only the positive, finite ones."""
    links = matrix.copy()
    links.sum_duplicates()
    links.data[~(np.isfinite(links.data) & (links.data > 0))] = 0
    links.eliminate_zeros()
    return links


def misplacement(C: sparse.csr_array, shapes: Any) -> str | None:
    """Say how a graph's neighbours fail to be near each other, or return None if they are.

    Distances are between bounding boxes, so a graph of contiguous areas passes after one look at each link.
    """
    boxes = shapes.bounds.to_numpy()
    row, col = _ends(C)
    if not (_gaps(boxes, row, col) > 0).any():
        return None
    # Copies of a shape, as in a panel, are one place.
    codes = shape_codes(shapes.to_numpy())
    keep = (codes[row] != codes[col]) & (codes[row] >= 0) & (codes[col] >= 0)
    first = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
    places = sparse.csr_array((C.data[keep], (codes[row[keep]], codes[col[keep]])), shape=(len(first),) * 2)
    if _scatter(places, boxes[first]) > _SCATTERED:
        return "its neighbours are not near each other, but about as far apart as areas drawn at random"
    astray = _astray(places, boxes[first])
    if len(astray) > 1:  # a mix-up moves at least two
        return f"the areas {listing(shapes.index[first[astray]])} are not near any of their neighbours"
    moved = _renumbered(places, shapes.to_numpy()[first])
    if len(moved):
        wrong = listing(shapes.index[first[moved]])
        return f"it is the map's contiguity in another order, with wrong neighbours for {wrong}"
    return None


def _renumbered(C: sparse.csr_array, shapes: Array) -> Array:
    """Return the areas with wrong neighbours, if the graph is these polygons' contiguity in another order.

    This finds a slip of a row or two, after which neighbours are wrong but still near.
    """
    import shapely

    from .contiguity import SNAP, contiguity

    polygons, links = polygon_parts(shapes), (C != 0).astype(float)
    quick = C.nnz <= 10 * len(shapes) and shapely.get_num_coordinates(shapes).sum() <= _MOST_VERTICES
    if quick and not shapely.is_missing(polygons).any() and (links != links.T).nnz == 0:
        for rook in (False, True):
            built = contiguity(polygons, rook=rook, snap=SNAP)
            if same_graph_order(links, built) is not None:
                return np.flatnonzero(np.diff((links != built).indptr))
    return np.empty(0, int)


def _ends(C: sparse.csr_array) -> tuple[Array, Array]:
    return np.repeat(np.arange(C.shape[0]), np.diff(C.indptr)), C.indices


def _gaps(boxes: Array, row: Array, col: Array) -> Array:
    """Return the distance between the boxes at the ends of each link."""
    west, south, east, north = np.ascontiguousarray(boxes.T)
    across = np.maximum(west[row] - east[col], west[col] - east[row])
    up = np.maximum(south[row] - north[col], south[col] - north[row])
    return np.hypot(across.clip(0), up.clip(0))


def _centres(boxes: Array) -> Array:
    return (boxes[:, :2] + boxes[:, 2:]) / 2


def _spread(items: Array, most: int) -> Array:
    """Return at most so many of the items, evenly spaced."""
    return items[:: max(1, -(-len(items) // most))]


def _scatter(C: sparse.csr_array, boxes: Array) -> float:
    """Place the links' mean rank by distance between the least that their weights allow, and chance."""
    n, centres = C.shape[0], _centres(boxes) @ [1, 1j]
    found = least = chance = 0.0
    rows = _spread(np.flatnonzero(np.diff(C.indptr)), min(200, max(20, _MOST_DISTANCES // max(n, 1))))
    for i in rows:
        links = slice(C.indptr[i], C.indptr[i + 1])
        weights = C.data[links] / C.data[links].sum()
        distances = np.abs(centres - centres[i])
        distances[i] = np.inf
        ranks = np.searchsorted(np.sort(distances), distances[C.indices[links]] * (1 - 1e-9))
        found += weights @ ranks
        least += np.sort(weights)[::-1] @ np.arange(len(weights))
        chance += (n - 2) / 2
    # Equal weights on nearly all pairs fit any order.
    return (found - least) / (chance - least) if chance - least > 0.02 * chance else 0.0


def _astray(C: sparse.csr_array, boxes: Array) -> Array:
    """Return the areas all of whose links pass over many nearer areas."""
    from scipy.spatial import KDTree

    counts, shortest = np.diff(C.indptr), np.zeros(C.shape[0])
    if C.shape[0] <= _NEAREST or C.nnz == 0:
        return np.empty(0, int)
    shortest[counts > 0] = np.minimum.reduceat(_gaps(boxes, *_ends(C)), C.indptr[:-1][counts > 0])
    tested = _spread(np.flatnonzero((counts >= _FEWEST_LINKS) & (shortest > 0)), _MOST_TESTED)
    centres = _centres(boxes)
    reach = KDTree(centres, balanced_tree=False).query(centres[tested], [_NEAREST + 1])[0][:, 0]
    return tested[shortest[tested] > reach * (1 + 1e-9)]


def length_ratio(one: sparse.csr_array, other: sparse.csr_array, shapes: Any) -> float:
    """Compare the length of two graphs' links where they differ; below 1, those of the first are shorter."""
    change = sparse.csr_array(one - other)
    row, col = _ends(change)
    centres = _centres(shapes.bounds.to_numpy()) @ [1, 1j]
    lengths = np.nan_to_num(change.data * np.abs(centres[row] - centres[col]))
    first, second = lengths[lengths > 0].sum(), -lengths[lengths < 0].sum()
    return first / second if second > 0 else np.inf if first > 0 else 1.0


def links_copies(C: sparse.csr_array, polygons: Array) -> bool:
    """Tell whether a graph is the contiguity of repeated polygons: copies share all their neighbours."""
    codes = shape_codes(polygons)
    repeats = pd.Index(codes).duplicated() & (codes >= 0)
    if not repeats.any():
        return False
    marks = np.random.default_rng(0).integers(2**40, size=len(codes))
    neighbourhood = (C != 0).astype(np.int64) @ marks + marks
    return bool(pd.DataFrame({"shape": codes, "around": neighbourhood}).duplicated()[repeats].mean() > 0.5)


def period_size(C: sparse.csr_array) -> int | None:
    """Return the number of areas in a period, if the graph is laid out as `shape2mat` does space and time."""
    n = C.shape[0]
    for m in map(int, C.indices[: C.indptr[1]] if n else []):
        if m > 2 and n % m == 0 and C.diagonal(m).all():
            pattern = C != 0
            row, col = _ends(sparse.csr_array(pattern[:m, : 2 * m]))
            lattice = (np.abs(row - col % m) <= 1).all()
            if not lattice and (pattern[m:, m:] != pattern[:-m, :-m]).nnz == 0:
                return m
    return None


def panel_disorder(data: pd.DataFrame, size: int) -> str | None:
    """Say how a panel fails to run period by period through `size` areas; None if it does, or is no panel.

    Areas and periods are known by their counts: each of `size` areas has one row in each period.
    """
    periods = len(data) // size
    columns = [*data.items(), *data.index.to_frame(index=False).items()]
    coded = [(name, values, _codes(values)) for name, values in columns]
    areas = [codes for _, _, codes in coded if _balanced(codes, size)]
    times = [
        (name, values, codes)
        for name, values, codes in coded
        if _balanced(codes, periods) and any(len(np.unique(a * periods + codes)) == len(data) for a in areas)
    ]
    if times and not any(_in_sequence(values, codes.reshape(periods, size)) for _, values, codes in times):
        return f"the rows are not sorted by {times[0][0]!r}"
    mapped = any(values.dtype.name == "geometry" and _balanced(codes, size) for _, values, codes in coded)
    if (times or mapped) and not any((a.reshape(periods, size) == a[:size]).all() for a in areas):
        return "the rows do not run through the same areas, in the same order, in each period"
    return None


def _codes(values: pd.Series) -> Array:
    if values.dtype.name == "geometry":
        return shape_codes(values.to_numpy())
    try:
        return pd.factorize(values)[0]
    except (TypeError, NotImplementedError):  # lists and the like
        return np.full(len(values), -1)


def _balanced(codes: Array, levels: int) -> bool:
    return bool(codes.min() >= 0 and (np.bincount(codes) == len(codes) // levels).all())


def _in_sequence(values: pd.Series, blocks: Array) -> bool:
    """Tell whether each block is one period, and the periods, if they are numbers or dates, are in order."""
    ordered = (
        values.dtype.kind not in "iufM" or values.is_monotonic_increasing or values.is_monotonic_decreasing
    )
    return bool(ordered and (blocks == blocks[:, :1]).all())
