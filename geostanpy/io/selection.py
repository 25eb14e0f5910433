"""Choose the rows and areas to keep, and count those that are left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import as_list, check_column, listing, warn
from .._types import Array
from ..formula.expressions import Expression
from ..formula.syntax import parse
from .states import in_states


@dataclass(frozen=True)
class Selection:
    """The options of `join_map` that leave rows or areas out."""

    state: Any = None
    where: str | None = None
    subset: bool = False
    drop_outside: bool = False
    drop_empty: bool = False
    quiet: bool = False

    def tell(self, option: str, ids: pd.Index, which: str, unit: str = "row") -> None:
        """Print how many rows, or areas of the map, an option has left out. `ids` has an entry for each."""
        if len(ids) and not self.quiet:
            areas = ids.unique()
            within = f", in {counted(len(areas), 'area')}" if len(areas) < len(ids) else ""
            print(f"{option} left out {counted(len(ids), unit)} {which}{within}: {listing(areas, 3)}.")

    def of_state(self, table: Any, owner: str, unit: str = "row") -> Any:
        """Return the rows of a table or map, indexed by id, that lie in the chosen states."""
        if self.state is None or table is None:
            return table
        kept = in_states(table.index, self.state, owner)
        self.tell("`state`", table.index[~kept], f"of {owner}", unit)
        return table[kept]

    def of_table(self, table: Any) -> Any:
        """Return the chosen rows of a table that is joined to nothing."""
        table = self.of_state(table, "the table")
        if self.where is None:
            return table
        kept = meeting(self.where, table)
        self.tell("`where`", table.index[~kept], "of the table")
        return table[kept]

    def without_empty(self, data: Any, population: Any) -> Any:
        """Leave out, or else list, the areas with no shape and the rows with no population."""
        usual = [name for name in data.columns if str(name).lower() == "population"][:1]
        faults = {}
        if hasattr(data, "active_geometry_name"):
            shapeless = (data.geometry.isna() | data.geometry.is_empty).to_numpy()
            faults["shape"] = shapeless, shapeless
        for name in as_list(population) or usual:
            if pd.api.types.is_numeric_dtype(people := check_column(data, name, "population")):
                none = people.fillna(0) == 0
                whole = none.groupby(level=0, dropna=False).transform("all")  # an empty stratum is no fault
                faults[f"population ({name!r})"] = none.to_numpy(bool), (whole | people.isna()).to_numpy(bool)
        kept = np.ones(len(data), bool)
        for what, (empty, notable) in faults.items():
            if self.drop_empty:
                self.tell("`drop_empty`", data.index[empty & kept], f"with no {what}")
                kept &= ~empty
            elif notable.any():
                warn(
                    f"The areas {listing(data.index[notable].unique())} have no {what}. "
                    "`drop_empty` leaves them out."
                )
        return data[kept] if self.drop_empty else data


def counted(count: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def meeting(where: str, frame: pd.DataFrame, unmatched: Any = False) -> Array:
    """Tell which rows to keep. An `unmatched` row that the condition cannot judge stays, to be reported."""
    try:
        left, node = parse(f"~ {where}")
        condition = Expression(node)
        named = frame.index.name is not None and frame.index.name not in frame.columns
        met = condition(frame.reset_index() if named else frame)
    except ValueError as error:
        raise ValueError(f"Cannot use {where!r} for `where`. {error}") from error
    truth = isinstance(met, np.ndarray) and met.ndim == 1 and np.isin(met[met == met], (0, 1)).all()
    if left is not None or not truth:
        raise ValueError(f"`where` must be true or false for each row, as in 'Year == 2020'; got {where!r}.")
    if not (met == 1).any():
        raise ValueError(f"No row meets `where`, {where!r}. Check its values, and put text in quotes.")
    unknown = np.isnan(met.astype(float))
    if (lost := unknown & ~np.asarray(unmatched)).any():
        warn(f"`where` meets missing values in {listing(frame.index[lost].unique())}, which were left out.")
    kept = (met == 1) | (unknown & unmatched)
    used = frame[frame.columns.intersection(condition.columns)]
    if len(gone := frame.index.difference(frame.index[kept], sort=False)) and frame.index.has_duplicates:
        varies = used.groupby(level=0, sort=False).nunique().max() > 1
        if len(varies) and varies.all():  # it picks years or groups, and was not meant to pick areas
            warn(f"The areas {listing(gone)} have no row that meets `where`, and were left out.")
    return kept
