"""Join tables to each other and to a map by id. No row or area is left out unless that is asked for."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import as_list, check_column, listing, warn
from .._types import Array
from ..formula.expressions import Expression
from ..formula.syntax import parse
from ..formula.tables import as_table
from .counties import SUCCESSORS, explain
from .ids import indexed_by, not_found, numbered, positions, spelt

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def join_map(
    table: pd.DataFrame | Sequence[pd.DataFrame],
    shapes: "GeoDataFrame",
    *,
    id: str | Sequence[str] | None = None,
    map_id: str | None = None,
    subset: bool = False,
    drop_outside: bool = False,
    drop_empty: bool = False,
    where: str | None = None,
    recode: Mapping[Any, Any] | str | Sequence[Any] | None = None,
    population: str | None = None,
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
        The id column, or one for each table. By default, each table's named index.
    map_id : str, optional
        The map's id column, if it has another name.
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
    tables = [indexed_by(x, name, _called(k, tables)) for k, (x, name) in enumerate(_with_ids(tables, id))]
    shapes = indexed_by(shapes, map_id or id_among([x.index.name for x in tables], shapes), "the map")
    joined = join(tables, shapes, subset=subset, drop_outside=drop_outside, where=where, recode=recode)
    return without_empty(joined, population, drop_empty)


def _called(k: int, tables: list[Any]) -> str:
    return "the table" if len(tables) == 1 else f"table {k + 1}"


def _with_ids(tables: list[pd.DataFrame], id: Any) -> list[tuple[pd.DataFrame, Any]]:
    names = list(id) if isinstance(id, list | tuple) else [] if id is None else [id]
    if not tables or len(names) not in (0, 1, len(tables)):
        raise ValueError(
            f"There are {len(tables)} tables and {len(names)} ids. Give one `id`, or one a table."
        )
    if len(names) == len(tables):
        return list(zip(tables, names, strict=True))
    return [(table, id_among(names, table)) for table in tables]


def id_among(names: list[Any], table: pd.DataFrame) -> Any:
    """Return the first of some names that a table has; failing that, the name of its index."""
    found = [name for name in names if name in table.columns or name == table.index.name]
    if name := next((x for x in [*found, table.index.name, *names] if x is not None), None):
        return name
    raise ValueError("Name the column of area ids with `id`, so that the files can be matched.")


def join(
    tables: list[pd.DataFrame],
    shapes: Any,
    *,
    subset: bool = False,
    drop_outside: bool = False,
    where: str | None = None,
    recode: Any = None,
) -> Any:
    """Do as `join_map` does, for tables and a map that are indexed by id. `shapes` may be None."""
    if recode is not None:
        tables, shapes = _recoded(tables, shapes, recode)
    known = tables[0].index.unique() if shapes is None else shapes.index
    reference = "the first table" if shapes is None else "the map"
    ids, areas = _areas(tables, known, reference)
    rows = _pair_rows(tables, areas, len(ids))
    sources = [*tables, pd.DataFrame(index=known) if shapes is None else shapes]
    columns = _columns(sources, getattr(shapes, "active_geometry_name", None))
    picks = np.c_[rows[:, 1:], np.where(rows[:, 0] < len(known), rows[:, 0], -1)]
    area = rows[:, 0]
    if where is not None:
        frame = {
            name: sources[k][x].array.take(picks[:, k], allow_fill=True) for name, (k, x) in columns.items()
        }
        kept = _meeting(
            where, pd.DataFrame(frame, ids[area].rename(tables[0].index.name)), picks.min(axis=1) < 0
        )
        area, picks = area[kept], picks[kept]
    for k, table in enumerate(tables):
        outside = np.unique(area[(picks[:, k] >= 0) & (picks[:, -1] < 0)])
        lacking = np.unique(area[(picks[:, k] < 0) & (picks[:, -1] >= 0)])
        _check_cover(_called(k, tables), table.index, ids[outside], drop_outside, reference, known)
        _check_gaps(_called(k, tables), table.index, ids[lacking], subset, reference)
    picks = picks[picks.min(axis=1) >= 0]
    picks = picks[np.argsort(picks[:, 0 if shapes is None else -1], kind="stable")]
    if not len(picks):
        raise ValueError("No row is left once the tables are joined and filtered. Check the ids and `where`.")
    index = known[picks[:, -1]].rename(tables[0].index.name)
    if (repeated := pd.Index(picks[:, 0]).duplicated()).any():
        raise ValueError(
            f"A later table has several rows for {listing(index[repeated].unique())}, and no shared column "
            "tells them apart. Put the longest table first, pick rows with `where`, or combine them."
        )
    joined = pd.DataFrame({name: sources[k][x].array.take(picks[:, k]) for name, (k, x) in columns.items()})
    joined = joined.reindex(range(len(index))).set_axis(index)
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


def _pair_rows(tables: list[pd.DataFrame], areas: list[Array], count: int) -> Array:
    """Return the area of each joined row, and its row in each table, which is -1 where that has none."""
    unseen = np.setdiff1d(np.arange(count), areas[0])
    rows = pd.DataFrame(
        {"area": np.r_[areas[0], unseen], 0: np.r_[: len(areas[0]), [-1] * len(unseen)]}
    ).astype(int)
    first = tables[0]
    for k, table in enumerate(tables[1:], 1):
        left, right = rows.copy(), pd.DataFrame({"area": areas[k], k: np.arange(len(table))})
        keys = ["area"]
        for name in table.columns.intersection(first.columns, sort=False):
            distinct = len(right.drop_duplicates(keys))
            right[key := f"by {name}"] = spelt(table[name]).to_numpy()
            if table[name].dtype.kind != "b" and len(right.drop_duplicates([*keys, key])) > distinct:
                left[key] = spelt(first[name]).to_numpy()[rows[0]]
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


def _meeting(where: str, frame: pd.DataFrame, unmatched: Any = False) -> Array:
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


def filtered(table: Any, where: str | None) -> Any:
    """Return the rows of one table that meet a condition, if there is one."""
    return table if where is None else table[_meeting(where, table)]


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
            f"with a blank outcome if it is unknown, or leave them off the map with `subset`.{changes}"
        )
    if changes:
        warn(f"`subset` left out counties that {name} has under another id.{changes}")


def _recoded(tables: list[pd.DataFrame], shapes: Any, recode: Any) -> tuple[list[pd.DataFrame], Any]:
    changes, recode = recode if isinstance(recode, list | tuple) else [recode], {}
    for change in changes:
        if isinstance(change, str) and change == "us_counties":
            files = [set(numbered(x.index.unique())) for x in (*tables, shapes) if x is not None]
            everywhere = set.intersection(*files)
            change = {old: new for old, new in SUCCESSORS.items() if str(int(old)) not in everywhere}
        if not isinstance(change, Mapping | pd.Series):
            raise ValueError(
                f"`recode` must pair old ids with new ones, or be 'us_counties'; got {change!r}."
            )
        recode |= zip(numbered(change.keys()), dict(change).values(), strict=True)
    if shapes is not None:
        positions(shapes.index[:0], shapes.index, "the map")  # only recoding may give two shapes one id
        shapes = shapes.set_axis(_new_ids(shapes.index, recode))
        if (shared := shapes.index.duplicated(keep=False)).any():
            wholes = (
                shapes[shared].geometry.groupby(level=0).agg(lambda parts: parts.make_valid().union_all())
            )
            shapes = shapes[~shapes.index.duplicated()].copy()
            shapes.loc[wholes.index, shapes.active_geometry_name] = wholes
            warn(f"The shapes of {listing(wholes.index)} were merged. The map's columns describe one part.")
    return [_recoded_table(table, recode) for table in tables], shapes


def _new_ids(ids: pd.Index, recode: dict[str, Any]) -> pd.Index:
    """Recode ids. A new id is spelt as these ids already spell it, or else with their type."""
    numbers = numbered(ids)
    if not numbers.isin(recode.keys()).any():
        return ids
    spelling = dict(zip(numbers, ids, strict=True))
    targets = dict(zip(recode, numbered(recode.values()), strict=True))
    whole = ids.dtype.kind in "iuf" and all(x.isdigit() for x in targets.values())
    new = {old: spelling.get(x, int(x) if whole else str(recode[old])) for old, x in targets.items()}
    pairs = zip(numbers, ids, strict=True)
    return pd.Index([new.get(number, id) for number, id in pairs], name=ids.name)


def _recoded_table(table: pd.DataFrame, recode: dict[str, Any]) -> pd.DataFrame:
    """Recode a table. Where two ids become one, rows that only hold an id's place give way to the other's."""
    old, table = pd.Series(table.index), table.set_axis(_new_ids(table.index, recode))

    def merged(rows: Array) -> Array:
        return (old.where(rows).groupby(table.index).transform("nunique") > 1).to_numpy()

    shared = merged(np.ones(len(table), bool))
    measures = table.select_dtypes("floating").notna()
    blank = ~measures.any(axis=1).to_numpy() & (measures.shape[1] > 0)
    blank &= ~table["suppressed"].to_numpy(bool) if "suppressed" in table else True
    blank &= shared & ~pd.Series(blank).groupby(table.index).transform("all").to_numpy()
    if (both := merged(~blank)).any():
        warn(
            f"After `recode`, {listing(table.index[both].unique())} has the rows of several old areas. They "
            "stay apart: give the model `area`, which lets rows share an area, or add them up."
        )
    return table[~blank]


def without_empty(data: Any, population: Any, drop: bool) -> Any:
    """Leave out, or else list, the areas with no shape and the rows with no population."""
    usual = [name for name in data.columns if str(name).lower() == "population"][:1]
    faults = {}
    if hasattr(data, "active_geometry_name"):
        faults["shape"] = ((data.geometry.isna() | data.geometry.is_empty).to_numpy(),) * 2
    for name in as_list(population) or usual:
        if pd.api.types.is_numeric_dtype(people := check_column(data, name, "population")):
            none = people.fillna(0) == 0
            whole = none.groupby(level=0, dropna=False).transform("all")  # an empty stratum is no fault
            faults[f"population ({name!r})"] = none.to_numpy(bool), (whole | people.isna()).to_numpy(bool)
    kept = np.ones(len(data), bool)
    for what, (empty, notable) in faults.items():
        kept &= ~empty
        if notable.any() and not drop:
            warn(
                f"The areas {listing(data.index[notable].unique())} have no {what}. "
                "`drop_empty` leaves them out."
            )
    return data[kept] if drop else data
