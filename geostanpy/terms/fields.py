"""Fields over points, ``gp(x, y)``: Matérn fields of smoothness 1, lasting or changing in time.

The field lives on a mesh, which `resolution.py` chooses. See "Fields over points" in docs/methods.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import warn
from .._saveable import saveable
from .._types import Array
from ..formula.rows import ModelRows
from ..formula.syntax import Node
from ..latent.densities import Density
from ..latent.priors import Prior, pc_range
from ..latent.products import Ar1, Product
from ..latent.structures import Independent, Powers, Structure, Values
from ..latent.terms import OutcomeScale, Term
from ..latent.trial import Trial
from .building import Context, formula_term
from .calendar import Calendar
from .mesh import Matern
from .resolution import Resolution, first_resolution, next_resolution, next_window
from .sites import Locations, extent_of, find_sites
from .stations import WINDOW, Stations
from .trends import calendar_of, forecast

_SHORT_RANGE = 1 / 25  # of the data's extent; by default a shorter range has a probability of 5%
_FAR = 1.5  # extents from the middle of the data, beyond which new rows are probably a mistake
#: The variance that coarse triangles lack is drawn as noise on square tiles, which repeat over the plane.
#: There is a tile for each of these shares of the variance. The last serves rows outside the mesh.
_LACKING, _SIDE = np.array([0.15, 0.4, 0.65, 0.85, 1.0]), 16
_NOISE = len(_LACKING) * _SIDE**2
_FALL = 1.6  # the logit of the lacking share falls about so fast with the log of the range
_IN_TIME = {
    "ar1": "that changes over {}, and returns towards zero (an autoregression)",
    "iid": "that is new for each {}",
    "rw1": "that takes a random step for each {}",
}
_USAGE = (
    "gp(x, y), or gp() for the geometry, with any of time=column, type='ar1', 'iid' or 'rw1', and crs=..."
)


@saveable("steps")
@dataclass(eq=False)
class Steps(Structure):
    """A random walk from zero, with steps of variance one."""

    count: int
    in_time = True

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The sum of squared steps."""
        D = sparse.eye_array(self.count) - sparse.eye_array(self.count, k=-1)
        return [(sparse.csr_array(D.T @ D), {})]

    def step(self, values: Values) -> tuple[list[Any], Any]:
        """Return the weight of the latest value in the next one, and the scale of what is new."""
        return [1.0], 1.0


@saveable("point_field")
@dataclass(eq=False)
class PointField(Term):
    """A field whose levels are the vertices of a mesh, or stations, for each period if it has several.

    Attributes
    ----------
    located : Locations
    resolution : Resolution
        What the mesh was made from.
    kind : {"ar1", "iid", "rw1"} or None
    calendar : Calendar or None
    steps : ndarray
        Each fitted row's step of the calendar, or else zero.
    """

    located: Locations
    resolution: Resolution
    kind: str | None
    calendar: Calendar | None
    steps: Array

    is_approximate = True

    @property
    def sites(self) -> Locations:
        """The places of the fitted rows."""
        return self.located

    @property
    def time(self) -> Calendar | None:
        """The calendar."""
        return self.calendar

    @property
    def space(self) -> Any:
        """The structure in space: a `Matern` on a mesh, or `Stations`."""
        return self.structure.factors[1]

    # Rows

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Interpolate the corners of each row's triangle, or the stations.

        Further columns stand for the noise that this lacks, and then for unseen periods.
        """
        if table.data is table.fitted:
            return self._at(self.sites.plane, self.steps)
        points = self.sites.project(self.sites.read(table.data))
        if not (np.linalg.norm(points, axis=1) <= _FAR * self.resolution.extent).all():
            warn(
                f"Some new rows lie far from the data of {self.text}, which says little of the field there. "
                "Check the units and the CRS of their coordinates."
            )
        steps = (
            np.zeros(len(points), dtype=int) if self.calendar is None else self.calendar.locate(table.data)
        )
        return self._at(points, steps)

    def _at(self, points: Array, steps: Array) -> sparse.csr_array:
        levels, weights, lacking = self.space.interpolate(points)
        periods = self._periods(steps)
        columns = levels + self.space.size * periods[:, None]
        columns[columns >= self.size] += _NOISE
        ahead = max(self.space.size * (periods.max(initial=0) + 1) - self.size, 0)

        noise = np.sqrt(lacking * (steps + 1) if self.kind == "rw1" else lacking)
        weights = np.column_stack([weights, noise])
        columns = np.column_stack([columns, self.size + self._noise_cells(points, steps, lacking)])
        starts = weights.shape[1] * np.arange(len(points) + 1)
        shape = len(points), self.size + _NOISE + ahead
        Z = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=shape)
        Z.eliminate_zeros()
        Z.sort_indices()
        return Z if ahead or lacking.any() else Z[:, : self.size]

    def _periods(self, steps: Array) -> Array:
        """Return the period of each step. Independent fields are held only for the steps that have rows."""
        if self.kind != "iid":
            return steps
        is_unseen = np.bincount(self.steps, minlength=steps.max(initial=0) + 1) == 0
        return np.argsort(np.argsort(is_unseen, stable=True))[steps]

    def _noise_cells(self, points: Array, steps: Array, lacking: Array) -> Array:
        """Return each row's cell of the noise. The more of the field is `lacking`, the larger the cells."""
        tiles = np.searchsorted((_LACKING[1:] + _LACKING[:-1]) / 2, lacking)
        i, j = (points // (self.resolution.range * _LACKING[tiles, None]) % _SIDE).astype(int).T
        # Whenever the field has forgotten its past, the tile moves by an odd number of cells.
        moves = steps // self.resolution.memory
        return tiles * _SIDE**2 + (i * _SIDE + j + moves * (6 * _SIDE + 3)) % _SIDE**2

    def unseen(self, count: int, effects: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw the noise, for each draw's own range, and then the fields of further periods."""
        longer = values[self.space.range][:, None] / self.resolution.range
        sds = self.sd(values)[:, None] / np.sqrt(_LACKING + (1 - _LACKING) * longer**_FALL)
        noise = sds.repeat(_SIDE**2, axis=1) * rng.standard_normal((len(effects), _NOISE))
        if count == _NOISE:
            return noise
        return np.hstack([noise, forecast(self, count - _NOISE, effects, values, rng)])

    # Its resolution

    def refined(self, trial: Trial) -> tuple[Term, str | None]:
        """Follow the fitted range, and then refine the mesh wherever a finer one changes the fit."""
        choose = next_window if self.resolution.edge is None else next_resolution
        resolution, doubt = choose(self, trial)
        if resolution is not None:
            return self.at_resolution(resolution), None
        # What follows changes only the noise of new rows, so the term stays the same.
        if self.resolution.edge is not None:
            self.resolution.range = self.space.typical = trial.plausible(self.space.range)[1]
        if self.kind in ("ar1", "rw1"):
            rho = trial.plausible(f"{self.name}_rho")[1] if self.kind == "ar1" else 1.0
            self.resolution.memory = max(round((1 + rho) / max(1 - rho, 1e-6)), 1)
        return self, doubt

    def at_resolution(self, resolution: Resolution) -> "PointField":
        """Return the field at another resolution."""
        in_time = None if self.kind is None else self.structure.factors[0]
        structure = _structure(self.name, self.sites, resolution, in_time)
        levels = pd.RangeIndex(structure.size, name="level")
        field = replace(self, levels=levels, structure=structure, resolution=resolution)
        field.Z = field._at(self.sites.plane, self.steps)
        return field

    # Priors

    def default_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return priors that follow the data's extent and the outcome's unit."""
        if name == self.space.range:
            return pc_range(_SHORT_RANGE * self.resolution.extent, 0.05)
        return super().default_prior(name, outcome)

    def density(self, name: str, priors: Mapping[str, Prior]) -> Density:
        """Return a prior density. At stations, that of the range is cut to their window, if it reaches it."""
        whole = super().density(name, priors)
        if name != self.space.range or self.resolution.edge is not None:
            return whole
        lower = max(whole.lower, self.space.typical / WINDOW)
        upper = min(whole.upper, self.space.typical * WINDOW)
        return replace(whole, lower=lower, upper=upper) if lower < upper else whole

    def guesses(self, typical: float) -> dict[str, float]:
        """Start the range at the one that the mesh was made for."""
        return super().guesses(typical) | {self.space.range: self.resolution.range}

    # Results and words

    def view(self, name: str, at: Any = None) -> tuple[pd.Index, sparse.csr_array]:
        """Return the field at the data's distinct places, at each of its times."""
        rows, steps = np.unique(self.sites.points, axis=0, return_index=True)[1], np.unique(self.steps)
        rows, steps = np.tile(rows, len(steps)), steps.repeat(len(rows))
        names = self.sites.columns or ("x", "y")
        labels = [pd.Index(x, name=name) for x, name in zip(self.sites.points[rows].T, names, strict=True)]
        if self.calendar is not None:
            labels.append(self.calendar.levels[steps])
        index, chosen = self.chosen(pd.MultiIndex.from_arrays(labels), at)
        return index, self._at(self.sites.plane[rows[chosen]], steps[chosen])

    def describe(self) -> str:
        """Name the field, the unit of its range, and how it changes."""
        unit = ", with its range in kilometres" if self.sites.is_geographic else ""
        if self.calendar is None or self.kind is None:
            return f"a smooth surface over the places (a Matérn field{unit})"
        return f"a smooth surface (a Matérn field{unit}) {_IN_TIME[self.kind].format(self.calendar.column)}"


def _structure(name: str, sites: Locations, resolution: Resolution, in_time: Structure | None) -> Structure:
    space: Structure
    if resolution.edge is None:
        space = Stations(f"{name}_range", np.unique(sites.plane, axis=0), resolution.range)
    else:
        space = Matern(f"{name}_range", resolution.mesh(sites.plane), resolution.range)
    return space if in_time is None else Product(in_time, space)


def _arguments(node: Node) -> tuple[Any, Node | None, str | None, Any]:
    """Return the columns of the coordinates, the time, the type and the CRS."""
    time, kind, crs = (node.options.get(name) for name in ("time", "type", "crs"))
    if (
        [operand.kind for operand in node.operands] not in ([], ["name", "name"])
        or not node.options.keys() <= {"time", "type", "crs"}
        or (kind is not None and (time is None or kind.kind != "text" or kind.value not in _IN_TIME))
        or (crs is not None and crs.kind not in ("number", "text"))
    ):
        raise ValueError(f"Cannot read {node.text!r}. Write it as {_USAGE}")
    columns = tuple(operand.value for operand in node.operands) or None
    if time is None:
        return columns, None, None, crs and crs.value
    return columns, time, "ar1" if kind is None else kind.value, crs and crs.value


@formula_term("gp", structured=True)
def _build(node: Node, context: Context) -> PointField:
    columns, time, kind, crs = _arguments(node)
    sites = find_sites(context.table.data, columns, crs, node.text)
    extent = extent_of(sites.plane[context.informative], node.text)
    name, calendar, steps, in_time = "gp", None, np.zeros(len(sites.points), dtype=int), None
    if time is not None:
        name, calendar = f"gp_{time.value}", calendar_of(time, node, context)
        steps = calendar.locate(context.table.data)
        in_time = {
            "ar1": Ar1(f"{name}_rho", len(calendar.levels), True),
            "iid": Independent(len(np.unique(steps))),
            "rw1": Steps(len(calendar.levels)),
        }[str(kind)]
    resolution = first_resolution(sites.plane, extent, 1 if in_time is None else in_time.size)
    structure = _structure(name, sites, resolution, in_time)
    levels = pd.RangeIndex(structure.size, name="level")
    return PointField(
        name, levels, structure, {f"{name}_scale": -2}, sites, resolution, kind, calendar, steps
    )
