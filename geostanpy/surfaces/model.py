"""What a surface needs of a fit, and the rows that a grid gives it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy import sparse

from .._errors import check_choice, listing, warn
from .._fit import outline
from .._types import Array
from ..formula.design import Design
from ..formula.latent import columns_of
from ..formula.terms import Terms
from ..rates.units import Unit, unit_of
from .response import Response
from .systems import CoordinateSystem

if TYPE_CHECKING:
    from .grids import Grid

_PLACES_A_GROUP = 2  # on average; with more, groups may be parts of the map rather than villages or plots


def columns_read(design: Design) -> tuple[list[str], list[str]]:
    """Return the columns that a formula's covariates read, and those that its offsets read."""
    terms = Terms(design.formula, design.data)

    def read(variables: list[Any]) -> list[str]:
        names = (name for variable in variables for name in columns_of(variable.node))
        return [name for name in dict.fromkeys(names) if name in design.data.columns]

    return read([own for own in terms.variables if own not in terms.offsets]), read(terms.offsets)


@dataclass
class GridRows:
    """A grid as a model reads it.

    Attributes
    ----------
    grid : Grid
    table : DataFrame
        As `Grid.table` gives it.
    known : ndarray
        Which of its rows are not masked.
    averaged : list of str
        The columns of groups that it lacks.
    note : str
        What was set or averaged over, in words.
    """

    grid: "Grid"
    table: pd.DataFrame
    known: Array
    averaged: list[str]
    note: str

    @cached_property
    def cells(self) -> Array:
        """Each row's cell."""
        return self.table.index.to_numpy() % len(self.grid.inside)

    @cached_property
    def layers(self) -> Array:
        """Each row's layer."""
        return self.table.index.to_numpy() // len(self.grid.inside)


class PointModel(ABC):
    """A fit whose outcome varies with place.

    Parameters
    ----------
    fit : Fit
    system : CoordinateSystem
    needed : list of str
        The columns that it reads beside those of its covariates and offsets.
    groups : list of str
        The columns that name groups with independent effects. A grid may lack them.
    undo_log : bool
    """

    def __init__(
        self, fit: Any, system: CoordinateSystem, needed: list[str], groups: list[str], undo_log: bool
    ) -> None:
        about = outline(fit)
        assert about is not None
        self.fit, self.about, self.system, self.undo_log = fit, about, system, undo_log
        self.response = Response.of(fit.family, about.design.formula, undo_log)
        covariates, self.offsets = columns_read(about.design)
        #: Whether the offset is an exposure, which rates leave out.
        self.has_exposure = fit.family.is_count and not fit.family.has_trials
        needed = [*covariates, *needed] if self.has_exposure else [*covariates, *needed, *self.offsets]
        self.needed = list(dict.fromkeys([*needed, *(system.columns or ())]))
        self.groups = [name for name in dict.fromkeys(groups) if name not in self.needed]

    @abstractmethod
    def describe(
        self, rows: pd.DataFrame, averaged: list[str], level: float, threshold: float | None
    ) -> pd.DataFrame:
        """Return the ``mean``, ``sd``, ``lower``, ``upper`` and any ``exceedance`` of each row."""

    @abstractmethod
    def sums(self, rows: pd.DataFrame, averaged: list[str], weights: sparse.csr_array) -> Array:
        """Return `weights` times joint draws of the rows' expected outcomes, with a column for each draw."""

    def read(
        self, source: Any, at: Any, cell_size: Any, crs: Any, extra: list[str], population: str | None = None
    ) -> GridRows:
        """Read a user's grid, with some `extra` columns beside the model's."""
        from .grids import read_grid

        if at is not None and not isinstance(at, Mapping):
            raise ValueError(f"`at` must be a dict, as in {{'year': 2020}}, not {at!r}.")
        at, self.system = dict(at or {}), self.system.declared(crs)
        coordinates = self.system.columns or ()
        settable = [name for name in [*self.needed, *self.groups] if name not in coordinates]
        for name, value in at.items():
            check_choice(name, settable, "column in `at`")
            if pd.api.types.is_list_like(value) and not len(value):
                raise ValueError(f"`at` gives no value of {name!r}. Give one or more.")
        names = list(dict.fromkeys([*self.needed, *self.groups, *extra]))
        grid = read_grid(source, self.system, names, cell_size, population).at(at)
        table = grid.table()
        if lacking := [name for name in self.needed if name not in table and name not in coordinates]:
            raise ValueError(
                f"The model needs {listing(lacking)}, which the grid lacks. Add each to the grid, or give "
                f"all cells one value, as in at={{{lacking[0]!r}: ...}}."
            )
        if lacking := [name for name in extra if name not in table]:
            raise ValueError(f"The grid has no variable {listing(lacking)}. Add it, or check its spelling.")
        known = table[[name for name in [*self.needed, *self.groups] if name in table]].notna().all(axis=1)
        if not known.any():
            raise ValueError("Every cell of the grid is masked, or lacks a value of some covariate.")
        averaged = [name for name in self.groups if name not in table]
        for name in averaged:
            if name not in at:
                self._check_averaging(name)
        fixed = [
            f"{name} is {str(value).removesuffix(' 00:00:00')}."
            for name, value in at.items()
            if name in table and name not in grid.layers
        ]
        over = [f"The effects of {name} are averaged over." for name in averaged]
        return GridRows(grid, table, known.to_numpy(), averaged, " ".join([*fixed, *over]))

    def _check_averaging(self, name: str) -> None:
        places = (
            pd.DataFrame(self.system.xy).assign(group=self.about.table[name].to_numpy()).drop_duplicates()
        )
        if len(places) > _PLACES_A_GROUP * places["group"].nunique():
            warn(
                f"The grid has no {name!r}, so the surface averages over its effects. If its groups are "
                f"parts of the map or times, add it to the grid or to `at`. To confirm the average, pass "
                f"at={{{name!r}: None}}."
            )

    def rows(self, read: GridRows, chosen: Array) -> pd.DataFrame:
        """Return some rows of a grid with every column that the model reads.

        Exposures and groups that play no part take the values of a fitted row, so that the formula has them.
        """
        layout, rows = read.grid.layout, read.table[chosen]
        rows = self.system.placed(rows, layout.centres(read.cells[chosen]), layout.crs)
        idle = [name for name in [*self.offsets, *read.averaged] if name not in self.needed]
        usable = self.about.design.populated.argmax()
        return rows.assign(**{name: self.about.table[name].iloc[usable] for name in idle})

    def unit(self, per: float | None) -> Unit:
        """Return what the surface holds: values on the scale of the fitted rates, or for `per` people."""
        unit = unit_of(self.fit, self.about, per=per)
        if self.undo_log:
            return Unit("value", unit.label.partition("(")[2].removesuffix(")").strip())
        if per is not None or unit.factor == 1:
            return unit
        return Unit(unit.kind, "Proportion" if self.fit.family.has_trials else "Rate per unit of exposure")
