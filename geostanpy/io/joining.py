"""Join tables to each other and to a map by id. No row or area is left out unless that is asked for."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import as_list, listing, suggestion, warn
from .._types import Array
from ..formula.tables import as_table
from .counties import explain
from .ids import indexed_by, not_found, numbered, positions, spelt
from .recoding import recoded
from .selection import Selection, meeting

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def join_map(
    table: pd.DataFrame | Sequence[pd.DataFrame],
    shapes: "GeoDataFrame",
    *,
    id: str | Sequence[Any] | None = None,
    map_id: str | Sequence[str] | None = None,
    state: str | int | Sequence[str | int] | None = None,
    subset: bool = False,
    drop_outside: bool = False,
    drop_empty: bool = False,
    where: str | None = None,
    recode: Mapping[Any, Any] | str | Sequence[Any] | None = None,
    population: str | None = None,
    fill_zeros: str | Sequence[str] = (),
    quiet: bool = False,
) -> "GeoDataFrame":
    """Join tables to a map by id, even where a spreadsheet has dropped the ids' leading zeros.

    Parameters
    ----------
    table : DataFrame or list of DataFrame
        The data. An area may have several rows in the first table. Any other table adds columns to those
        rows, by id and, if it too has several rows an area, by the columns they share, such as the year.
    shapes : GeoDataFrame
        The map, with one row an area.
    id : str or list of str, optional
        The id column, or one for each table. By default, each table's named index. An id in two columns is
        written ``"state+county"``.
    map_id : str, optional
        The map's id column, if it has another name.
    state : str, int or list, optional
        Keep only this state, in the tables and the map: a US state's name or postal code, or the characters
        that its ids begin with, such as ``"31"``.
    subset : bool
        Whether to leave out areas of the map that a table lacks. By default they are an error.
    drop_outside : bool
        Whether to leave out rows whose area is not on the map. By default they are an error.
    drop_empty : bool
        Whether to leave out areas with no shape, and rows whose population is zero or missing. By default
        they stay, with a warning.
    where : str, optional
        Keep only the rows that meet this condition on the columns of the tables and the map, written as in
        a formula: ``"Year >= 2018 & Sex == 'Female'"``.
    recode : dict, "us_counties" or a list of these, optional
        New ids for old ones, in the tables and the map. Shapes that get one id are merged.
        ``"us_counties"`` does this for the counties that have been renamed or absorbed since 1990.
    population : str, optional
        The column of populations, if it is not named ``Population``.
    fill_zeros : str or list of str
        Columns of counts whose table omits the rows that would hold zero. They are 0 where it has no row.
    quiet : bool
        Whether to keep from printing how many rows and areas each option left out.

    Returns
    -------
    geopandas.GeoDataFrame
        The first table's rows in the order of the map, indexed by the map's ids, with the shapes and those
        columns of the map that the tables lack. A name that the second table repeats ends in ``_2``.
    """
    import geopandas

    if not isinstance(shapes, geopandas.GeoDataFrame):
        raise ValueError(f"`shapes` must be a GeoDataFrame, not {type(shapes).__name__}. See `read_map`.")
    tables = [as_table(x, "table") for x in (table if isinstance(table, list | tuple) else [table])]
    tables = _indexed(tables, id)
    names = [table.index.name for table in tables]
    if map_id is not None or id is not None or shapes.index.name not in names:
        shapes = indexed_by(shapes, map_id or id_among(names, shapes), "the map")
    selection = Selection(state, where, subset, drop_outside, drop_empty, quiet)
    return selection.without_empty(join(tables, shapes, selection, recode, fill_zeros), population)


def _called(k: int, tables: list[Any]) -> str:
    return "the table" if len(tables) == 1 else f"table {k + 1}"


def _indexed(tables: list[pd.DataFrame], id: Any) -> list[pd.DataFrame]:
    """Index each table by its id. Without `id` that is its named index, even if a column has that name."""
    if tables and id is None and all(table.index.name is not None for table in tables):
        return tables
    names = list(id) if isinstance(id, list | tuple) and len(tables) != 1 else [] if id is None else [id]
    if not tables or len(names) not in (0, 1, len(tables)):
        raise ValueError(
            f"There are {len(tables)} tables and {len(names)} ids. Give one `id`, or one a table."
        )
    if len(names) != len(tables):
        names = [id_among(names, table) for table in tables]
    return [indexed_by(table, names[k], _called(k, tables)) for k, table in enumerate(tables)]


def id_among(names: list[Any], table: pd.DataFrame) -> Any:
    """Return the first of some names that a table has; failing that, the name of its index."""
    found = [name for name in names if name in table.columns or name == table.index.name]
    if name := next((x for x in [*found, table.index.name, *names] if x is not None), None):
        return name
    raise ValueError("Name the column of area ids with `id`, so that the files can be matched.")


def join(
    tables: list[pd.DataFrame], shapes: Any, selection: Selection, recode: Any = None, fill_zeros: Any = ()
) -> Any:
    """Do as `join_map` does, for tables and a map that are indexed by id. `shapes` may be None."""
    if recode is not None:
        tables, shapes = recoded(tables, shapes, recode, selection)
    tables = [selection.of_state(table, _called(k, tables)) for k, table in enumerate(tables)]
    shapes = selection.of_state(shapes, "the map", "area")
    known = tables[0].index.unique() if shapes is None else shapes.index
    reference = "the first table" if shapes is None else "the map"
    ids, areas = _areas(tables, known, reference)
    sources = [*tables, pd.DataFrame(index=known) if shapes is None else shapes]
    columns = _columns(sources, getattr(shapes, "active_geometry_name", None))
    zeros = _zero_columns(fill_zeros, columns, tables)
    rows = _pair_rows(tables, areas, len(ids), set(zeros.values()))
    # Each joined row's area, and its position in each source, which is -1 where that has none.
    area, picks = rows[:, 0], np.c_[rows[:, 1:], np.where(rows[:, 0] < len(known), rows[:, 0], -1)]
    needed = [k for k in range(len(sources)) if k not in zeros.values()]

    def gather(chosen: Array) -> pd.DataFrame:
        taken = {
            name: sources[k][x].array.take(chosen[:, k], allow_fill=True) for name, (k, x) in columns.items()
        }
        frame = pd.DataFrame(taken, pd.RangeIndex(len(chosen)))
        for name, k in zeros.items():
            frame[name] = frame[name].mask(chosen[:, k] < 0, 0).astype(sources[k][columns[name][1]].dtype)
        return frame

    for k, table in enumerate(tables[1:], 1):
        unpaired = ~np.isin(np.arange(len(table)), picks[:, k])
        selection.tell("The join", table.index[unpaired], f"of table {k + 1} that match none of table 1")
    if selection.where is not None:
        frame = gather(picks).set_axis(ids[area].rename(tables[0].index.name))
        kept = meeting(selection.where, frame, picks[:, needed].min(axis=1) < 0)
        selection.tell("`where`", ids[area[~kept & (picks[:, 0] >= 0)]], f"of {_called(0, tables)}")
        selection.tell("`where`", ids[area[~kept & (picks[:, 0] < 0)]], "with no row", "area")
        area, picks = area[kept], picks[kept]
    mapped = picks[:, -1] >= 0
    for k, table in enumerate(tables):
        name, present = _called(k, tables), picks[:, k] >= 0
        outside, lacking = area[present & ~mapped], area[~present & mapped & (k in needed)]
        _check_cover(name, table.index, ids[np.unique(outside)], selection.drop_outside, reference, known)
        _check_gaps(name, table.index, ids[np.unique(lacking)], selection.subset, reference)
        selection.tell("`drop_outside`", ids[outside], f"of {name}")
        selection.tell("`subset`", ids[lacking], f"that {name} lacks", "row" if k else "area")
    picks = picks[picks[:, needed].min(axis=1) >= 0]
    picks = picks[np.argsort(picks[:, 0 if shapes is None else -1], kind="stable")]
    if not len(picks):
        raise ValueError("No row is left once the tables are joined and filtered. Check the ids and `where`.")
    index = known[picks[:, -1]].rename(tables[0].index.name)
    if (repeated := pd.DataFrame(picks[:, [0, -1]]).duplicated().to_numpy()).any():
        raise ValueError(
            f"A later table has several rows for {listing(index[repeated].unique())}, and no shared column "
            "tells them apart. Put the longest table first, pick rows with `where`, or combine them."
        )
    joined = gather(picks).set_axis(index)
    if shapes is not None:
        import geopandas

        joined = geopandas.GeoDataFrame(joined, geometry=shapes.active_geometry_name)
    if labels := {name: x for table in tables for name, x in table.attrs.get("labels", {}).items()}:
        joined.attrs["labels"] = labels
    return joined


def _areas(tables: list[pd.DataFrame], known: pd.Index, reference: str) -> tuple[pd.Index, list[Array]]:
    """Return all ids, those of the map first, and the position among them of every row of each table."""
    found = [positions(table.index, known, reference) for table in tables]
    others = pd.Index(
        np.concatenate([x.index[at < 0].to_numpy(object) for x, at in zip(tables, found, strict=True)])
    )
    codes, _ = pd.factorize(numbered(others))
    start = 0
    for k, at in enumerate(found):
        if (at < 0).all():
            raise ValueError(not_found(tables[k].index, known, at, _called(k, tables), reference))
        count = (at < 0).sum()
        at[at < 0], start = len(known) + codes[start : start + count], start + count
    extra = others[np.unique(codes, return_index=True)[1]]
    return (known.astype(object).append(extra) if len(extra) else known), found


def _pair_rows(tables: list[pd.DataFrame], areas: list[Array], count: int, partial: set[int]) -> Array:
    """Return the area of each joined row, and its row in each table, which is -1 where that has none.

    Rows are matched by the shared columns that tell a later table's rows apart. A `partial` table, which
    omits some rows, may not show which those are, so the first table's rows decide.
    """
    unseen = np.setdiff1d(np.arange(count), areas[0])
    rows = pd.DataFrame(
        {"area": np.r_[areas[0], unseen], 0: np.r_[: len(areas[0]), [-1] * len(unseen)]}
    ).astype(int)
    first = tables[0]
    for k, table in enumerate(tables[1:], 1):
        left, right = rows.copy(), pd.DataFrame({"area": areas[k], k: np.arange(len(table))})
        keys = ["area"]
        for name in table.columns.intersection(first.columns, sort=False):
            key = f"by {name}"
            left[key], right[key] = spelt(first[name]).to_numpy()[rows[0]], spelt(table[name]).to_numpy()
            judged = left if k in partial else right
            tells_apart = len(judged.drop_duplicates([*keys, key])) > len(judged.drop_duplicates(keys))
            if tells_apart and table[name].dtype.kind != "b":
                keys.append(key)
        rows = left.merge(right[[*keys, k]], "left", keys)[[*rows.columns, k]].fillna(-1).astype(int)
    return rows.to_numpy()


def _columns(sources: list[Any], geometry: Any) -> dict[Any, tuple[int, Any]]:
    """Return the source and former name of each joined column. The last source is the map."""
    columns: dict[Any, tuple[int, Any]] = {}
    for k, table in enumerate(sources):
        if table.columns.has_duplicates:
            raise ValueError(f"Two columns are named {listing(table.columns[table.columns.duplicated()])}.")
        for name in table.columns:
            taken = name in columns or name == sources[0].index.name
            if k == len(sources) - 1:
                columns |= {} if taken else {name: (k, name)}
            elif name != geometry:
                columns[f"{name}_{k + 1}" if taken and k else name] = k, name
    return columns


def _zero_columns(names: Any, columns: dict[Any, tuple[int, Any]], tables: list[Any]) -> dict[Any, int]:
    """Check `fill_zeros`, and return the number of the table that holds each of its columns."""
    counts = {
        name: k for name, (k, x) in columns.items() if k < len(tables) and tables[k][x].dtype.kind in "iuf"
    }
    chosen = [names] if isinstance(names, bool) else as_list(names)
    for name in chosen:
        if name not in counts:
            raise ValueError(
                f"`fill_zeros` must name columns of counts, not {name!r}. {suggestion(name, counts)}"
            )
        if counts[name] == 0 and tables[0].index.has_duplicates:
            raise ValueError(
                f"`fill_zeros` cannot tell which rows of {name!r} were omitted, as the first table has "
                "several an area. Put a table with every row first, such as that of the populations."
            )
    return {name: counts[name] for name in chosen}


def _check_cover(
    name: str, own: pd.Index, outside: pd.Index, drop: bool, reference: str, known: pd.Index
) -> None:
    changes = explain(numbered(outside), numbered(known))
    if len(outside) and not drop:
        raise ValueError(
            f"The ids {listing(outside)} of {name} are not in {reference}, which has its other "
            f"{own.nunique() - len(outside):,} areas: {name} covers more, or is of another year. "
            f"Leave those rows out with `drop_outside`.{changes}"
        )
    if changes:
        warn(f"`drop_outside` left out counties that are on the map under another id.{changes}")


def _check_gaps(name: str, own: pd.Index, lacking: pd.Index, drop: bool, reference: str) -> None:
    changes = explain(numbered(lacking), numbered(own.unique()))
    if len(lacking) and not drop:
        raise ValueError(
            f"{name.capitalize()} has no row for {reference}'s areas {listing(lacking)}. Add rows for them, "
            "with a blank outcome if it is unknown, or leave them off the map with `subset`. If its source "
            f"omits counts of zero, name their columns in `fill_zeros`.{changes}"
        )
    if changes:
        warn(f"`subset` left out counties that {name} has under another id.{changes}")
