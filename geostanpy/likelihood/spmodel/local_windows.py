"""The window of fitted places from which each new point is kriged.

A point among the data takes the places nearest to its own nearest place, which screen off the rest. A point
in a gap takes the larger window of a tile, which also reaches across the gap. Windows depend on the fitted
places alone, so a prediction does not change with the other points asked for, and points that share a window
share its factorisation. See "The nearest-neighbour solver" in docs/methods.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..._types import Array

_AMONG = 1 / 3  # a point is among the data within this share of its window's radius from the centre
_TILE = 64  # the most places in a tile
_BATCH = 150_000  # numbers in the covariances of a batch, which then stay in the processor's cache
_MOST_ROWS = 4000  # that share one factorisation
_BETWEEN_PARTS = 1000.0  # the distance between levels of the partition factor, in extents of the map
_DIRECTIONS = np.exp(2j * np.pi * np.arange(12) / 12)  # of the probes around a tile
_IN_A_GAP = 0.15  # a probe is in a gap if its nearest place is this share of its radius away


@dataclass
class Batch:
    """Windows of equal size with equally many new points. Both arrays have a row for each window."""

    rows: Array
    places: Array


class Windows:
    """The windows of some places, each of which holds at least `size` of them."""

    def __init__(self, points: Array, parts: Array, size: int) -> None:
        self._extent = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
        self._tree, self._size = KDTree(self._lifted(points, parts)), size

    def _lifted(self, points: Array, parts: Array) -> Array:
        """Set the parts far apart on a third axis, and round so that ties do not depend on the unit."""
        flat = np.pad(points, [(0, 0), (0, 2 - points.shape[1])]) / self._extent
        return np.c_[np.round(flat, 8), _BETWEEN_PARTS * parts]

    def batches(self, points: Array, parts: Array, threads: int) -> list[Batch]:
        """Give each new point its window."""
        tree, rows = self._tree, np.arange(len(points))
        if tree.n <= self._size:
            return list(_batches(rows, np.zeros(len(rows), int), np.arange(tree.n)[None]))
        distance, nearest = tree.query(self._lifted(points, parts), workers=threads)
        centres, window = np.unique(nearest, return_inverse=True)
        distances, windows = tree.query(tree.data[centres], self._size, workers=threads)
        among = distance <= _AMONG * distances[window, -1]
        found = list(_batches(rows[among], window[among], windows))
        wanted = np.isin(np.arange(tree.n), nearest[~among])
        tiles, tile_of = list(self._tiles(np.arange(tree.n), wanted)), np.empty(tree.n, int)
        for tile, members in enumerate(tiles):
            tile_of[members] = tile
        in_gaps = _grouped(rows[~among], tile_of[nearest[~among]])
        for own, members in zip(in_gaps, tiles, strict=True):
            found += _batches(own, np.zeros(len(own), int), self._around(members)[None])
        return found

    def _tiles(self, members: Array, wanted: Array) -> Iterator[Array]:
        """Halve some places along their longest side into tiles, and yield those with a `wanted` place."""
        if not wanted[members].any():
            return
        axes = self._tree.data[members].T.copy()
        sides = np.ptp(axes, axis=1)
        if len(members) <= _TILE and not sides[2]:
            yield members
            return
        along = axes[sides.argmax()]
        order = np.argsort(along, kind="stable")
        # A cut between parts leaves each of them whole.
        cut = np.count_nonzero(along < along.mean()) if sides[2] else len(members) // 2
        yield from self._tiles(members[order[:cut]], wanted)
        yield from self._tiles(members[order[cut:]], wanted)

    def _around(self, members: Array) -> Array:
        """Return a tile's window: its members' nearest places, and those that face it across any gap."""
        points = self._tree.data[members]
        distances, near = self._tree.query(points, self._size)
        radii = max(distances[:, -1].min(), 1e-4) * 2 ** np.arange(0.5, 14, 0.5)
        rings = np.outer(radii[radii < 1], _DIRECTIONS).ravel()
        gaps, far = self._tree.query(points.mean(axis=0) + np.c_[rings.real, rings.imag, 0 * rings.real], 3)
        return np.union1d(near, far[gaps[:, 0] > _IN_A_GAP * np.abs(rings)])


def _grouped(items: Array, keys: Array) -> list[Array]:
    """Split some items by their keys, keeping their order within each group."""
    order = np.argsort(keys, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(items) else []


def _batches(rows: Array, window: Array, windows: Array) -> Iterator[Batch]:
    """Gather into batches some rows, each of which has the position of its `window` among `windows`."""
    size, counts = windows.shape[1], np.bincount(window)
    by_window = np.argsort(window, kind="stable")
    for alike in _grouped(by_window, counts[window[by_window]]):
        count = counts[window[alike[0]]]
        table, step = alike.reshape(-1, count), 1 + _BATCH // (size * (size + count))
        for first in range(0, len(table), step):
            some = table[first : first + step]
            for start in range(0, count, _MOST_ROWS):
                yield Batch(rows[some[:, start : start + _MOST_ROWS]], windows[window[some[:, 0]]])
