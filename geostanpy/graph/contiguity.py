"""Find which polygons touch.

Most contacts on a map are exactly shared vertices and segments, which hashing finds. Geometry is needed only
for the segments left without a twin: coasts, T-junctions, small gaps and overlaps. An overlap can cross
segments that do have twins, but it shows at a polygon with a loose segment; only then are all searched.
"""

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from .._types import Array

#: Boundaries this near, in the map's units, touch.
SNAP = 2.0**-26


def contiguity(polygons: Array, *, rook: bool, snap: float) -> sparse.csr_array:
    """Return the binary graph of polygons whose boundaries share a point, or a line if `rook`."""
    n = len(polygons)
    points, owner, starts = _outlines(polygons)
    vertex = _codes(points)
    tail, head = vertex[starts], vertex[starts + 1]
    if not (long := tail != head).all():
        starts, tail, head = starts[long], tail[long], head[long]
    owner = owner[starts]
    segment = _codes(np.minimum(tail, head) * len(points) + np.maximum(tail, head))
    members = (owner, segment if rook else tail)
    incidence = sparse.csr_array((np.ones(len(starts), bool), members), shape=(n, len(points)))
    shared, loose = incidence @ incidence.T, np.bincount(segment)[segment] != 2

    def links(chosen: Array) -> sparse.csr_array:
        ends = np.column_stack([points[starts[chosen]], points[starts[chosen] + 1]])
        near = _contacts(polygons, ends, owner[chosen], rook, snap)
        return sparse.csr_array(near + near.T)

    graph = shared + links(loose)
    twinned, edge = (np.bincount(owner[kind], minlength=n) > 0 for kind in (~loose, loose))
    # A wide `snap` can reach across twins anywhere.
    for searched in [np.ones(n, bool)] if snap > SNAP or not edge.any() else [edge, np.ones(n, bool)]:
        unexplained = _touching_unlinked(polygons, graph, searched, twinned, rook, snap)
        known = graph.nnz
        if unexplained.any():
            graph = graph + links(unexplained[owner])
        if graph.nnz == known:
            break
    graph = graph.astype(float)
    graph.data[graph.indices == np.repeat(np.arange(n), np.diff(graph.indptr))] = 0
    graph.eliminate_zeros()
    graph.sum_duplicates()
    return graph


def _codes(values: Array) -> Array:
    return pd.factorize(values, size_hint=len(values) // 2)[0]


def _touching_unlinked(
    polygons: Array, graph: sparse.csr_array, searched: Array, twinned: Array, rook: bool, snap: float
) -> Array:
    """Mark both polygons of each unlinked pair that touches, if one is `searched` and one `twinned`."""
    marked, among = np.zeros(len(polygons), bool), np.flatnonzero(searched)
    if not twinned.any():
        return marked
    first, second = shapely.STRtree(_reach(shapely.bounds(polygons[among]), snap)).query(polygons)
    second = among[second]
    open_pair = ((first < second) | ~searched[first]) & (twinned[first] | twinned[second])
    if open_pair.any():
        pairs = np.array([first[open_pair], second[open_pair]])
        pairs = pairs[:, ~graph[pairs[0], pairs[1]]]
        if rook:  # not those that meet only at the corners of their boxes
            pairs = pairs[:, _common_extent(*polygons[pairs]).any(axis=1)]
        involved, ends = np.unique(pairs.ravel(), return_inverse=True)
        outlines = shapely.boundary(polygons[involved])
        shapely.prepare(outlines)
        marked[pairs[:, shapely.dwithin(*outlines[ends.reshape(2, -1)], snap)]] = True
    return marked


def _reach(boxes: Array, snap: float) -> Array:
    """Return the diagonals of boxes widened by `snap`, which a tree searches as it does the boxes."""
    return np.asarray(shapely.linestrings(boxes.reshape(-1, 2, 2) + np.array([[-snap], [snap]])))


def _common_extent(a: Array, b: Array) -> Array:
    """Return the width and height that the boxes of each pair have in common."""
    a, b = shapely.bounds(a), shapely.bounds(b)
    return np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])


def _contacts(polygons: Array, ends: Array, owner: Array, rook: bool, snap: float) -> sparse.csr_array:
    """Return the upper triangle of the links that these segments make."""
    first, second = _near_segments(ends, owner, snap)
    size = _shared_length(ends[first], ends[second], snap) if rook else np.full(len(first), np.inf)
    pairs = sparse.coo_array((size, (owner[first], owner[second])), shape=(len(polygons),) * 2)
    pairs.sum_duplicates()
    linked = pairs.data > 2 * snap
    linked[~linked] = _overlap(polygons[pairs.row[~linked]], polygons[pairs.col[~linked]], snap)
    return sparse.csr_array((linked[linked], (pairs.row[linked], pairs.col[linked])), shape=pairs.shape)


def _overlap(a: Array, b: Array, snap: float) -> Array:
    """Tell which pairs overlap by more than `snap`, as they do if their boundaries cross just at vertices."""
    found = _common_extent(a, b).min(axis=1) > 2 * snap
    found[found] = shapely.is_valid(a[found]) & shapely.is_valid(b[found])
    found[found] = shapely.overlaps(a[found], b[found])
    common = shapely.intersection(a[found], b[found])
    found[found] = shapely.area(common) > max(snap, SNAP) * shapely.length(common)
    return found


def _outlines(polygons: Array) -> tuple[Array, Array, Array]:
    """Return every vertex as a complex number, its polygon, and the vertices at which segments start."""
    simple = (shapely.get_type_id(polygons) == 3) & (shapely.get_num_interior_rings(polygons) == 0)
    parts, part_owner = shapely.get_parts(polygons[~simple], return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    owner = np.r_[np.flatnonzero(simple), np.flatnonzero(~simple)[part_owner[ring_part]]]
    xy, ring = shapely.get_coordinates(np.concatenate([polygons[simple], rings]), return_index=True)
    return xy[:, 0] + 1j * xy[:, 1], owner[ring], np.flatnonzero(ring[:-1] == ring[1:])


def _near_segments(ends: Array, owner: Array, snap: float) -> tuple[Array, Array]:
    """Return the pairs of segments, of different polygons, that come within `snap` of each other."""
    xy = np.stack([ends.real, ends.imag], axis=-1)
    lines = np.asarray(shapely.linestrings(xy))
    reach = _reach(np.hstack([xy.min(axis=1), xy.max(axis=1)]), snap)
    first, second = shapely.STRtree(lines).query(reach)
    apart = owner[first] < owner[second]
    first, second = first[apart], second[apart]
    close = shapely.distance(lines[first], lines[second]) <= snap
    return first[close], second[close]


def _shared_length(a: Array, b: Array, snap: float) -> Array:
    """Return the length along which each pair of near segments runs together; infinite if they cross."""
    along, b_gap = _project(b, a)
    a_gap = _project(a, b)[1]
    position = np.column_stack([along, np.zeros(len(a)), np.ones(len(a))])
    # Rounding in the projection must not hide a contact when `snap` is zero.
    slack = snap + 4 * np.finfo(float).eps * np.abs(a).max(axis=1, keepdims=True)
    contact = np.column_stack([b_gap, a_gap]) <= slack
    span = np.max(position, axis=1, where=contact, initial=0) - np.min(
        position, axis=1, where=contact, initial=1
    )
    return np.where(contact.any(axis=1), span * np.abs(a[:, 1] - a[:, 0]), np.inf)


def _project(points: Array, segments: Array) -> tuple[Array, Array]:
    """Return how far along its segment (0 to 1) each point's nearest point lies, and the distance to it."""
    relative, direction = points - segments[:, :1], segments[:, 1:] - segments[:, :1]
    along = np.clip((relative / direction).real, 0, 1)
    return along, np.abs(relative - along * direction)
