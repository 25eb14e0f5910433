"""How fine a field's mesh must be: first by the fitted range, and then by what a finer mesh would change.

See "Fields over points" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._saveable import saveable
from .._types import Array
from ..latent.trial import Movement, Trial
from .mesh import Mesh
from .stations import WINDOW

_FIRST_EDGE, _FIRST_RANGE = 1 / 24, 1 / 4  # as shares of the data's extent
_EDGES_IN_A_RANGE = 6  # at least
_RANGES_BEYOND = 2.0  # from the data to the mesh's boundary
_LONGEST_RANGE = 8  # extents, beyond which the boundary is not moved out
_STEP = 2 ** (1 / 4)  # edges are whole powers of this times the extent, so that rounding cannot change a mesh
_MOST_HALVINGS = 4
#: Changes that a mesh with half the edge makes, in posterior sds. They are about 3/4 of the errors.
_TOLERATED_ROW, _TOLERATED_SHIFT = 0.12, 0.18
_SUSPECT = 0.5  # the share of that change from which a row's triangles are halved
_WIDESPREAD = 0.5  # the share of suspect rows from which the whole mesh is refined
#: The most vertices: so many, and so many more for each row, up to a limit.
_VERTICES, _VERTICES_A_ROW, _MOST_VERTICES = 8000, 0.12, 20_000
_WORK = 1.5e9  # the most multiplications in a factorisation of a field in time
#: From so many periods a field is held at its places alone, if periods times places squared stay few.
_MANY_PERIODS, _MOST_PAIRS = 15, 400_000
_CHECKED = 5  # a check may have so many times the most vertices; in time, the square root of that


@saveable("resolution")
@dataclass(eq=False)
class Resolution:
    """What a mesh is made from.

    Attributes
    ----------
    extent : float
        The greatest distance between places with outcomes.
    range : float
        The field's likeliest range, as far as is known.
    edge, reach, halvings
        As in `Mesh.around`, with `halvings` for each fitted row. The edge is None for `Stations`.
    memory : int
        The sum of its autocorrelations in time: the steps in which it forgets its past.
    """

    extent: float
    range: float
    edge: Any
    reach: float
    halvings: Array
    memory: int = 1

    def mesh(self, places: Array) -> Mesh:
        """Return the mesh around the fitted rows."""
        return Mesh.around(places, self.edge, self.halvings, self.reach)

    def with_edge(self, wanted: float, places: Array, most: int) -> "Resolution":
        """Return the resolution with the longest edge up to `wanted`, or else the finest affordable."""
        power = np.floor(np.log(wanted / self.extent) / np.log(_STEP) + 1e-6)
        found = replace(self, edge=self.extent * _STEP**power)
        while found.mesh(places).size > most and found.edge < self.reach:
            found = replace(found, edge=found.edge * _STEP)
        return found


def most_vertices(rows: int, periods: int) -> int:
    """Return the size of the largest mesh that is affordable.

    A factorisation in space and time cuts across the map or across time, whichever is cheaper.
    """
    across_map, across_time = (_WORK / (50 * periods**3)) ** (2 / 3), (_WORK / (2.5 * periods)) ** (1 / 3)
    return int(min(_VERTICES + _VERTICES_A_ROW * rows, _MOST_VERTICES, max(across_map, across_time)))


def first_resolution(places: Array, extent: float, periods: int) -> Resolution:
    """Return a coarse resolution, on which the range can be found cheaply."""
    start = Resolution(extent, _FIRST_RANGE * extent, None, extent, np.zeros(len(places), dtype=np.int8))
    if periods >= _MANY_PERIODS and periods * len(np.unique(places, axis=0)) ** 2 <= _MOST_PAIRS:
        return replace(start, range=extent / 2)
    return start.with_edge(_FIRST_EDGE * extent, places, most_vertices(len(places), periods) // 2)


def next_window(field: Any, trial: Trial) -> tuple[Resolution | None, str | None]:
    """Return any new resolution for a `PointField` at stations, and a doubt if its window is too narrow."""
    short, likeliest, long = trial.plausible(field.space.range)
    if abs(np.log(likeliest / field.resolution.range)) > np.log(_STEP) and not trial.is_last:
        return replace(field.resolution, range=likeliest), None
    if long / short < WINDOW:
        return None, None
    return None, (
        f"The data hardly tells the range of {field.text}, which is held within a factor of {WINDOW:g} of "
        f"{field.resolution.range:.3g}. State what you know of it, with a prior such as lognormal()."
    )


def next_resolution(field: Any, trial: Trial) -> tuple[Resolution | None, str | None]:
    """Return any new resolution for a `PointField` on a mesh, or else a doubt if it stays too coarse."""
    places, periods = field.sites.plane, field.structure.factors[0].size
    most = most_vertices(len(places), periods)
    short, likeliest, long = trial.plausible(field.space.range)
    now = replace(field.resolution, range=likeliest)

    reach = _RANGES_BEYOND * min(long, _LONGEST_RANGE * now.extent)
    following = replace(now, reach=max(now.reach, reach))
    following = following.with_edge(min(short / _EDGES_IN_A_RANGE, now.edge), places, most)
    if not trial.is_last and (following.edge < now.edge / _STEP**1.5 or following.reach > 2 * now.reach):
        return following, None

    finer = replace(now, edge=now.edge / 2)
    if finer.mesh(places).size > most * (_CHECKED if periods == 1 else np.sqrt(_CHECKED)):
        return None, _unchecked(field, short)
    change = trial.change(field, field.at_resolution(finer))
    excess = max(change.worst_row / _TOLERATED_ROW, change.worst_shift / _TOLERATED_SHIFT)
    if excess <= 1:
        return None, None
    better = None if trial.is_last else _better(now, change, excess, places, most)
    return better, _doubt(field, change) if better is None else None


def _better(now: Resolution, change: Movement, excess: float, places: Array, most: int) -> Resolution | None:
    """Refine the whole mesh, or around the rows that changed most; None if neither is affordable."""
    suspect = change.rows > _SUSPECT * _TOLERATED_ROW
    if change.worst_shift > _TOLERATED_SHIFT or suspect.mean() > _WIDESPREAD:
        whole = now.with_edge(now.edge / np.clip(np.sqrt(excess), _STEP**2, 2), places, most)
        if whole.edge < now.edge / _STEP**1.5:
            return whole
    for least in (_SUSPECT * _TOLERATED_ROW, _TOLERATED_ROW):
        halved = (change.rows > least) & (now.halvings < _MOST_HALVINGS)
        local = replace(now, halvings=now.halvings + halved)
        if (halved & (change.rows > _TOLERATED_ROW)).any() and local.mesh(places).size <= most:
            return local
    return None


def _doubt(field: Any, change: Movement) -> str:
    found = {name: size for name, size in change.shifts.items() if size > _TOLERATED_SHIFT}
    if change.worst_row > _TOLERATED_ROW:
        rows = f"{(change.rows > _TOLERATED_ROW).sum():,} of {len(change.rows):,} fitted values"
        found = {rows: change.worst_row} | found
    moved = ", ".join(f"{what} ({size:.2g})" for what, size in found.items())
    return (
        f"The data shows finer detail than {field.text} can hold. Twice its resolution would move, by up to "
        f"so many posterior sds, {moved}. If that matters, fit smaller regions or fewer times."
    )


def _unchecked(field: Any, short: float) -> str | None:
    if field.resolution.edge <= _STEP**2 * short / _EDGES_IN_A_RANGE:
        return None
    return (
        f"With so many times, {field.text} can hold no detail finer than {field.resolution.edge:.3g}, which "
        f"is coarse for a range of {field.resolution.range:.3g}. Its range and scale may be off, and its "
        "fitted values too smooth. If that matters, fit smaller regions or fewer times."
    )
