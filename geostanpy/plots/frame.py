"""Make a map fill its frame: join it up across the date line, and move its far parts into insets."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._types import Array

#: The gap that separates two pieces of land, as a share of the whole map's longer side.
_GAP = 0.02
#: Far pieces within this share of the mainland's longer side of each other share an inset.
_INSET_GAP = 0.15
#: A piece stays in its place if it enlarges the mainland's frame by less than this factor.
_NEAR = 1.2
#: A map gets insets if the mainland holds this share of the areas, in less than this share of the frame.
_MAINLAND_AREAS, _MAINLAND_FRAME = 0.75, 0.6
_MOST_INSETS, _MOST_ENLARGED = 8, 4
#: The depth of the strip of insets and the margin in each, as shares of the mainland's shorter side.
_STRIP, _MARGIN = 0.3, 0.02


def in_degrees(shapes: Any) -> bool:
    """Tell whether a GeoSeries is in longitude and latitude. Without a CRS, its coordinates decide.

    Other coordinates that stay within the range of degrees are those of a grid or a study plot, which start
    near zero or are whole numbers.
    """
    if shapes.crs is not None:
        return bool(shapes.crs.is_geographic)
    west, south, east, north = bounds = shapes.total_bounds
    possible = west >= -180.5 and east <= 360.5 and south >= -90.5 and north <= 90.5
    from_zero = abs(west) <= 0.1 * (east - west) and abs(south) <= 0.1 * (north - south)
    counted = bounds.min() >= 0 and not (2 * bounds % 1).any()
    return bool(possible and not from_zero and not counted)


def unwrapped(shapes: Array) -> Array:
    """Join up a map in degrees that the date line splits, as it does the Aleutians from the rest of the US.

    The map is cut at its widest gap in longitude. The side with more vertices keeps its coordinates.
    """
    import shapely

    x = np.sort(shapely.get_coordinates(shapes)[:, 0])
    last = int(np.diff(x, append=x[-1]).argmax())  # the last vertex before the gap
    span = x[-1] - x[0]
    if span < 180 or 360 - (x[last + 1] - x[last]) > 0.75 * span:
        return shapes
    turn = -360 if last >= len(x) / 2 else 0

    def joined(xy: Array) -> Array:
        return np.c_[np.where(xy[:, 0] <= x[last], xy[:, 0] + 360, xy[:, 0]) + turn, xy[:, 1]]

    return shapely.transform(shapes, joined)


def stretch_of(box: Array, degrees: bool) -> float:
    """Return the length of a unit of y in units of x, at the middle of a box (west, south, east, north)."""
    return float(1 / np.cos(np.radians((box[1] + box[3]) / 2))) if degrees else 1.0


def with_insets(polygons: Array, degrees: bool) -> tuple[Array, Array, float]:
    """Move the parts of a map that lie far from its mainland into a strip along the mainland's longer side.

    Returns
    -------
    polygons : ndarray
        The mainland keeps its coordinates.
    insets : ndarray
        The box of each inset, as a row of west, south, east and north.
    stretch : float
        The mainland's `stretch_of`, with which every inset has its true shape too.
    """
    import shapely

    parts, owner = shapely.get_parts(polygons, return_index=True)
    parts, owner = parts[~shapely.is_empty(parts)], owner[~shapely.is_empty(parts)]
    boxes = shapely.bounds(parts)
    inset = _inset_of(boxes, owner)
    mainland = _frame(boxes[inset < 0])
    stretch = stretch_of(mainland, degrees)
    if inset.max() < 0:
        return polygons, np.empty((0, 4)), stretch

    # Sizes are on the ground, in units of the mainland's y.
    frames = np.array([_frame(boxes[inset == k]) for k in range(inset.max() + 1)])
    squeeze = np.array([[1 / stretch_of(frame, degrees), 1] for frame in frames])
    to_map = np.array([stretch, 1])
    origin, units = np.tile(mainland[:2], 2), np.tile(to_map, 2)
    placed, zooms = _lay_out((frames[:, 2:] - frames[:, :2]) * squeeze, (boxes[inset < 0] - origin) / units)
    placed = origin + placed * units
    for k, scale in enumerate(zooms[:, None] * squeeze * to_map):
        shift = _middle(placed[k]) - scale * _middle(frames[k])
        parts[inset == k] = shapely.transform(parts[inset == k], lambda xy, a=scale, b=shift: a * xy + b)
    moved = np.isin(owner, owner[inset >= 0])
    changed, position = np.unique(owner[moved], return_inverse=True)
    polygons = polygons.copy()
    polygons[changed] = shapely.multipolygons(parts[moved], indices=position)
    return polygons, placed, stretch


def _inset_of(boxes: Array, owner: Array) -> Array:
    """Return the number of each part's inset, or -1 for the mainland and what lies close to it."""
    whole, inset = _frame(boxes), np.full(len(boxes), -1)
    piece = _pieces(boxes, _GAP * _size(whole).max())
    largest = np.bincount(np.unique(np.c_[piece, owner], axis=0)[:, 0]).argmax()
    frames = np.array([_frame(boxes[piece == k]) for k in range(piece.max() + 1)])
    near = np.arange(len(frames)) == largest
    while not near.all():
        frame = _frame(frames[near])
        with_each = np.maximum(frames[:, 2:], frame[2:]) - np.minimum(frames[:, :2], frame[:2])
        joining = ~near & (with_each.prod(axis=1) < _NEAR * _size(frame).prod())
        if not joining.any():
            break
        near |= joining
    far, mainland = ~near[piece], _frame(frames[near])
    most_areas = len(np.unique(owner[~far])) >= _MAINLAND_AREAS * len(np.unique(owner))
    if most_areas and 0 < _size(mainland).prod() < _MAINLAND_FRAME * _size(whole).prod():
        groups = _pieces(boxes[far], _INSET_GAP * _size(mainland).max())
        if groups.max() < _MOST_INSETS:
            inset[far] = groups
    return inset


def _pieces(boxes: Array, gap: float) -> Array:
    """Group the boxes that touch once widened to a grid of step `gap`, numbering groups from the west."""
    import shapely

    steps = np.floor((boxes - np.tile(boxes[:, :2].min(axis=0), 2)) / (gap or 1))
    cells, cell = np.unique(steps, axis=0, return_inverse=True)
    squares = shapely.box(*cells[:, :2].T, *(cells[:, 2:] + 1).T)
    pairs = shapely.STRtree(squares).query(squares)
    touching = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(cells), len(cells)))
    return csgraph.connected_components(touching, directed=False)[1][cell.ravel()]


def _lay_out(sizes: Array, land: Array) -> tuple[Array, Array]:
    """Return the box and the magnification of insets of some sizes, beside the mainland's boxes."""
    mainland = _size(_frame(land))
    along = int(mainland[1] > mainland[0])
    across = 1 - along
    depth, margin = _STRIP * mainland[across], _MARGIN * mainland[across]
    # Large parts shrink to the strip's depth. Small islands grow, towards half of it, so that they are seen.
    filling = np.minimum(depth / sizes[:, across], 2 * depth / sizes[:, along])
    zooms = np.minimum(filling, np.clip(filling / 2, 1, _MOST_ENLARGED))
    room = mainland[along] - 3 * margin * len(sizes)
    zooms *= min(room / (zooms @ sizes[:, along]), 1)
    outer = zooms[:, None] * sizes + 2 * margin
    ends = np.cumsum(outer[:, along] + margin) - margin
    starts = ends - outer[:, along]
    # The strip moves into any empty corner, until an inset meets the coast.
    facing = (land[:, along] < ends[:, None] + margin) & (land[:, along + 2] > starts[:, None] - margin)
    coast = np.where(facing, land[:, across], np.inf).min(axis=1)
    corners = np.empty_like(outer)
    corners[:, along], corners[:, across] = starts, min((coast - outer[:, across] - margin).min(), 0)
    return np.c_[corners, corners + outer], zooms


def _frame(boxes: Array) -> Array:
    return np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)]


def _size(box: Array) -> Array:
    return box[2:] - box[:2]


def _middle(box: Array) -> Array:
    return (box[:2] + box[2:]) / 2
