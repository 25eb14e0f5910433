"""Where the cells of a grid lie, and how much of each is inside a polygon."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array

_OFF_CENTRE = 0.05  # of a step, the most by which a rounded coordinate may miss its cell's centre
_SPARSEST = 50  # cells of a raster for each one that is given
_SLIVER = 1e-9  # a smaller share of a cell is rounding error


def even_axis(values: Array) -> tuple[Array, Array] | None:
    """Return the evenly spaced axis on which some values lie, and the position of each, if there is one."""
    span = np.ptp(values)
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-6 * span]
    if not len(gaps):
        return None
    steps = round(span / gaps[gaps < 1.5 * gaps.min()].mean())
    positions = steps * (values - values.min()) / span
    if np.abs(positions - np.round(positions)).max() > _OFF_CENTRE:
        return None
    return np.linspace(values.min(), values.max(), steps + 1), np.round(positions).astype(int)


@dataclass
class Raster:
    """Equal cells, numbered row by row. `x` and `y` hold the centres of its columns and of its rows."""

    x: Array
    y: Array
    crs: Any
    names: tuple[str, str] = ("x", "y")

    @classmethod
    def through(cls, xy: Array, crs: Any) -> "tuple[Raster, Array] | None":
        """Return the raster, north up, of which some points are centres, and the cell of each; or None."""
        across, up = even_axis(xy[:, 0]), even_axis(xy[:, 1])
        if across is None or up is None or len(across[0]) * len(up[0]) > _SPARSEST * len(xy):
            return None
        (x, column), (y, row) = across, up
        return cls(x, y[::-1], crs), (len(y) - 1 - row) * len(x) + column

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions of a map of it."""
        return {self.names[1]: len(self.y), self.names[0]: len(self.x)}

    @property
    def coordinates(self) -> dict[str, Any]:
        """Its axes for xarray, with the attributes by which rioxarray knows them."""
        x, y = self.names
        return {x: (x, self.x, {"axis": "X"}), y: (y, self.y, {"axis": "Y"})}

    @property
    def step(self) -> Array:
        """The width and the height of a cell; negative where an axis descends."""
        return np.array([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (self.x, self.y)])

    def centres(self, cells: Array) -> Array:
        """Return the coordinates of some cells."""
        row, column = np.divmod(cells, len(self.x))
        return np.column_stack([self.x[column], self.y[row]])

    def areas(self, cells: Array) -> Array:
        """Return numbers in proportion to the areas of some cells."""
        if self.crs is not None and self.crs.is_geographic:
            return np.cos(np.radians(self.centres(cells)[:, 1]))
        return np.ones(len(cells))

    def shares(self, polygons: Array) -> sparse.csr_array:
        """Return the exact share of each cell that lies in each polygon, as polygons by cells."""
        import shapely

        corner = np.array([self.x[0], self.y[0]]) - self.step / 2
        in_cells = shapely.transform(polygons, lambda xy: (xy - corner) / self.step)
        cells, shares = zip(*(_cover(each, len(self.x), len(self.y)) for each in in_cells), strict=True)
        starts = np.cumsum([0, *map(len, cells)])
        shape = len(polygons), len(self.x) * len(self.y)
        return sparse.csr_array((np.concatenate(shares), np.concatenate(cells), starts), shape=shape)

    def covered(self, polygons: Array, shares: sparse.csr_array, cells: Array) -> Array:
        """Return the part of each polygon's area that some cells cover, given its `shares`."""
        import shapely

        return shares[:, cells].sum(axis=1) * abs(self.step.prod()) / shapely.area(polygons)


@dataclass
class Scatter:
    """Points that form no raster. Each stands for an equal area, and lies wholly in a polygon or outside."""

    xy: Array
    crs: Any

    @property
    def sizes(self) -> dict[str, int]:
        """The dimension of a map of it."""
        return {"cell": len(self.xy)}

    @property
    def coordinates(self) -> dict[str, Any]:
        """The points, for xarray."""
        return {"x": ("cell", self.xy[:, 0], {"axis": "X"}), "y": ("cell", self.xy[:, 1], {"axis": "Y"})}

    def centres(self, cells: Array) -> Array:
        """Return the coordinates of some points."""
        return self.xy[cells]

    def areas(self, cells: Array) -> Array:
        """Return the equal weights of some points."""
        return np.ones(len(cells))

    def shares(self, polygons: Array) -> sparse.csr_array:
        """Return which points lie in each polygon. One on a border is split between those that it touches."""
        import shapely

        points = shapely.points(self.xy)
        polygon, point = shapely.STRtree(points).query(polygons, "intersects")
        shapely.prepare(polygons)
        on_border = ~shapely.contains(polygons[polygon], points[point])
        sharing = np.bincount(point[on_border], minlength=len(points))[point]
        shares = 1 / np.where(on_border, sharing, 1)
        return sparse.csr_array((shares, (polygon, point)), shape=(len(polygons), len(points)))

    def covered(self, polygons: Array, shares: sparse.csr_array, cells: Array) -> Array:
        """Return the part of each polygon's area within a typical spacing of some points' convex hull."""
        import shapely

        hull = shapely.convex_hull(shapely.multipoints(self.xy[cells]))
        reach = hull.buffer(np.sqrt(hull.area / max(len(cells), 1)))
        part = shapely.area(shapely.intersection(polygons, reach)) / shapely.area(polygons)
        return np.where(shares[:, cells].sum(axis=1) > 0, part, 0)


def _cover(polygon: Any, width: int, height: int) -> tuple[Array, Array]:
    """Return the unit squares of a raster that a polygon overlaps, and the area that it has in each.

    By Green's theorem, a piece of the outline that rises by dy within one square adds dy times the part of
    that square to its right, and dy to every square further right. Falling pieces take as much away.
    """
    import shapely

    west, south, east, north = polygon.bounds
    low = np.clip(np.floor([west, south]), 0, [width, height]).astype(int)
    high = np.clip(np.ceil([east, north]), 0, [width, height]).astype(int)
    columns, rows = high - low
    if not columns or not rows:
        return np.empty(0, int), np.empty(0)
    # Normalising winds shells clockwise and holes the other way.
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(polygon)))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    is_edge = ring[1:] == ring[:-1]
    start, end = xy[:-1][is_edge] - low, xy[1:][is_edge] - low
    for axis, last in enumerate((columns, rows)):
        start, end = _cut_at_lines(start, end, axis, last)
    rise, (x, y) = end[:, 1] - start[:, 1], ((start + end) / 2).T
    counts = (y > 0) & (y < rows) & (x < columns)
    rise, x, row = rise[counts], np.maximum(x[counts], 0), y[counts].astype(int)
    square, size = row * (columns + 1) + x.astype(int), rows * (columns + 1)
    changes = np.bincount(square, rise * (1 - x % 1), size) + np.bincount(square + 1, rise * (x % 1), size)
    areas = changes.reshape(rows, -1).cumsum(axis=1)[:, :-1]
    row, column = np.nonzero(areas > _SLIVER)
    return (row + low[1]) * width + column + low[0], np.minimum(areas[row, column], 1)


def _cut_at_lines(start: Array, end: Array, axis: int, last: int) -> tuple[Array, Array]:
    """Cut segments wherever one of their coordinates passes a whole number from 0 to `last`."""
    a, b = start[:, axis], end[:, axis]
    lowest = np.maximum(np.floor(np.minimum(a, b)) + 1, 0)
    highest = np.minimum(np.ceil(np.maximum(a, b)) - 1, last)
    cuts = np.maximum(highest - lowest + 1, 0).astype(int)
    segment = np.repeat(np.arange(len(a)), cuts + 1)
    piece = np.arange(len(segment)) - np.searchsorted(segment, segment)
    line = np.where((b > a)[segment], lowest[segment] + piece, highest[segment] - piece)
    is_last = piece == cuts[segment]
    along = np.divide(line - a[segment], (b - a)[segment], out=np.ones(len(line)), where=~is_last)
    ends = start[segment] + along[:, None] * (end - start)[segment]
    return np.where((piece == 0)[:, None], start[segment], np.roll(ends, 1, axis=0)), ends
