"""Find which polygons touch.

Most contacts on a map are exactly shared vertices and segments, which hashing finds. Geometry is needed only
for the segments left without a twin: coasts, T-junctions, small gaps and overlaps.
"""

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from .._types import Array


def contiguity(polygons: Array, *, rook: bool, snap: float) -> sparse.csr_array:
    """Return the binary graph of polygons whose boundaries share a point, or a line if `rook`."""
    n = len(polygons)
    points, owner, starts = _outlines(polygons)
    vertex = pd.factorize(points)[0]
    starts = starts[vertex[starts] != vertex[starts + 1]]
    tail, head = vertex[starts], vertex[starts + 1]
    segment = pd.factorize(np.minimum(tail, head) * len(points) + np.maximum(tail, head))[0]
    members = (owner[starts], segment if rook else tail)
    incidence = sparse.csr_array((np.ones(len(starts)), members), shape=(n, len(points)))

    single = starts[np.bincount(segment)[segment] == 1]
    ends = np.column_stack([points[single], points[single + 1]])
    first, second = _near_segments(ends, owner[single], snap)
    size = _shared_length(ends[first], ends[second], snap) if rook else np.full(len(first), np.inf)
    near = sparse.csr_array((size, (owner[single[first]], owner[single[second]])), shape=(n, n)) > 2 * snap

    upper = sparse.triu(incidence @ incidence.T + near, k=1)
    return sparse.csr_array((upper + upper.T) > 0, dtype=float)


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
    reach = shapely.box(*(xy.min(axis=1) - snap).T, *(xy.max(axis=1) + snap).T)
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
