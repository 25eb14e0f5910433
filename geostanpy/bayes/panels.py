"""Panels, in which a spatial lag acts within each period: the weights between rows are ``kron(I, W)``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import listing
from .._saveable import saveable
from .._types import Array
from ..formula import grouping
from ..graph.areas import Areas
from ..graph.logdet import LogDeterminant, log_determinant, rho_limits
from ..latent.structures import Sar


@saveable("periods")
@dataclass(eq=False)
class Periods:
    """The periods of some rows: the `column` that holds them, their `levels`, and each row's position."""

    column: str
    levels: pd.Index
    codes: Array

    @classmethod
    def read(cls, data: pd.DataFrame, column: str) -> "Periods":
        """Find the periods that have rows."""
        if not isinstance(column, str) or "~" in column:
            raise ValueError(f"`time` must be the name of the column of periods, not {column!r}.")
        groups = grouping(column, data, "time")
        return cls(column, groups.categories, groups.codes.astype(int))


@dataclass
class LagCells:
    """Rows by area and period. A lag acts between the cells of one period; without periods, of the map."""

    ids: pd.Index
    areas: Array
    periods: Periods | None = None

    @property
    def n_periods(self) -> int:
        """The number of periods."""
        return 1 if self.periods is None else len(self.periods.levels)

    @property
    def size(self) -> int:
        """The number of cells, with or without rows."""
        return self.n_periods * len(self.ids)

    @cached_property
    def codes(self) -> Array:
        """The cell of each row. Areas vary fastest."""
        return self.areas if self.periods is None else self.periods.codes * len(self.ids) + self.areas

    @cached_property
    def counts(self) -> Array:
        """The number of rows in each cell."""
        return np.bincount(self.codes, minlength=self.size)

    @property
    def first_rows(self) -> sparse.csr_array:
        """The matrix that picks each cell's first row."""
        found, first = np.unique(self.codes, return_index=True)
        return sparse.csr_array((np.ones(len(found)), (found, first)), shape=(self.size, len(self.codes)))

    def lag_of_cells(self, graph: sparse.csr_array) -> sparse.csr_array:
        """Return the weights that give each row the lag of a value of the cells."""
        return sparse.csr_array(sparse.kron(sparse.eye_array(self.n_periods), graph, "csr"))[self.codes]

    def lag(self, graph: sparse.csr_array) -> sparse.csr_array:
        """Return the weights between the rows."""
        if self.periods is None and np.array_equal(self.areas, np.arange(len(self.ids))):
            return graph
        return sparse.csr_array(self.lag_of_cells(graph) @ self.first_rows).sorted_indices()

    def differing(self, columns: Array) -> Array:
        """Tell, by cell and column, where the rows hold more than one value."""
        first = (self.first_rows @ columns)[self.codes]
        found = np.zeros((self.size, columns.shape[1]), dtype=bool)
        np.logical_or.at(found, self.codes, ~np.isclose(columns, first, rtol=1e-12, atol=0))
        return found

    def refuse(self, bad: Array, problem: str, remedy: str) -> None:
        """Raise an error that names the cells where `bad` is true, if there are any."""
        if not bad.any():
            return
        period, area = np.divmod(np.flatnonzero(bad), len(self.ids))
        where = listing(self.ids[area])
        if self.periods is not None:
            first = period == period[0]
            where = f"{listing(self.ids[area[first]])} in {self.periods.levels[period[0]]}"
            if not first.all():
                where += f", and {np.sum(~first):,} more in other periods"
        raise ValueError(f"{problem} {'area' if len(area) == 1 else 'areas'} {where}. {remedy}")

    def require_rows(self) -> None:
        """Refuse an unbalanced panel, in which some lag would lack a neighbour."""
        self.refuse(
            self.counts == 0,
            "The panel is unbalanced, and a lag needs every area in every period. There is no row for",
            "Add these rows, with their covariates and an outcome of NaN, or leave out those periods.",
        )


def ask_for_time(data: pd.DataFrame, areas: Areas, lagged: Array | None = None) -> str:
    """Return the advice to give `time`, naming a column that would serve if there is one.

    It must give each cell one value of the `lagged` covariates, or else one row.
    """
    for name in (
        name for name in data.columns[~data.columns.duplicated(keep=False)] if isinstance(name, str)
    ):
        if data[name].dtype.name == "geometry" or data[name].isna().any():
            continue
        codes, levels = pd.factorize(data[name].astype(str))
        if len(levels) * len(areas.ids) > len(data):
            continue
        cells = LagCells(areas.ids, areas.codes, Periods(name, levels, codes))
        single = (cells.counts == 1).all() if lagged is None else not cells.differing(lagged).any()
        if single and cells.counts.all():
            return f"If the rows are periods, pass time={name!r}, and the lag acts within each."
    return "If the rows are periods, name their column as `time`, and the lag acts within each."


class _Repeated(LogDeterminant):
    """The log-determinant of so many copies of one map."""

    def __init__(self, one: LogDeterminant, copies: int) -> None:
        self._one, self._copies = one, copies

    def __call__(self, rho: float) -> float:
        return self._copies * self._one(rho)


@saveable("panel_sar")
@dataclass(eq=False)
class PanelSar(Sar):
    """A simultaneous autoregression within each period. `W` links the rows, and `graph` the areas."""

    graph: sparse.csr_array

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """Those of one map."""
        return {self.rho: rho_limits(self.graph)}

    @cached_property
    def determinant(self) -> LogDeterminant:
        """The periods times ``log|I - rho W|`` of one map."""
        return _Repeated(log_determinant(self.graph), self.size // self.graph.shape[0])
