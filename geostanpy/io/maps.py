"""Read maps, and match their areas to a table's by id."""

import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import listing, refuse_areas, suggestion
from .._types import Array
from .cells import about

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_WHOLE = re.compile(r"(\d+|[1-9]\d{0,2}(?:[,. \u00a0\u202f']\d{3})+)(?:[.,]00?)?")


def read_map(path: str | PathLike[str], *, id: str | None = None, layer: str | None = None) -> "GeoDataFrame":
    """Read a map in any format that GeoPandas reads.

    Parameters
    ----------
    path : str or path
        A GeoPackage, shapefile (zipped or not), GeoJSON, GeoParquet or other file.
    id : str, optional
        The column of area ids, which becomes the index.
    layer : str, optional
        The layer, for a file with several.

    Returns
    -------
    geopandas.GeoDataFrame
    """
    import geopandas

    source = Path(path).expanduser().resolve(strict=True)
    arrow = {"parquet": geopandas.read_parquet, "feather": geopandas.read_feather}
    with about(path):
        try:
            if reader := arrow.get(source.suffix.lower().lstrip(".").removeprefix("geo")):
                shapes = reader(source)
            else:
                shapes = geopandas.read_file(source, layer=_layer(geopandas.list_layers(source), layer))
        except (RuntimeError, ImportError) as error:
            raise ValueError(f"GeoPandas cannot open it as a map. {error}") from error
    return shapes if id is None else indexed_by(shapes, id, "The map")


def _layer(layers: pd.DataFrame, layer: str | None) -> str:
    names = list(layers["name"][layers["geometry_type"].notna()])
    if not names:
        raise ValueError("it holds no shapes.")
    if layer is None and len(names) > 1:
        raise ValueError(f"it has the layers {listing(names)}. Choose one with `layer`.")
    if layer is not None and layer not in names:
        raise ValueError(f"it has no layer {layer!r}. {suggestion(layer, names)}")
    return layer or names[0]


def indexed_by(table: Any, id: str, owner: str) -> Any:
    """Return a table with the column `id` as its index, unless it is that already."""
    if id not in table.columns:
        if table.index.name == id:
            return table
        raise ValueError(f"{owner} has no id column {id!r}. {suggestion(id, table.columns)}")
    missing = table[id].isna().to_numpy()
    refuse_areas(missing, table.index, f"{owner} has no {id!r}", "Give every row an id.")
    return table.set_index(id)


def join_map(
    table: pd.DataFrame, shapes: "GeoDataFrame", *, id: str, map_id: str | None = None, subset: bool = False
) -> "GeoDataFrame":
    """Join a table to a map by id, even where a spreadsheet has dropped the ids' leading zeros.

    Parameters
    ----------
    table : DataFrame
        The data. An area may have several rows.
    shapes : GeoDataFrame
        The map, with one row an area.
    id : str
        The table's id column, or the name of its index.
    map_id : str, optional
        The map's id column, if it has another name.
    subset : bool
        Whether to leave out areas of the map that have no row in the table. By default they are an error.

    Returns
    -------
    geopandas.GeoDataFrame
        The table's rows in the order of the map, indexed by the map's ids, with the shapes and those
        columns of the map that the table lacks.
    """
    import geopandas

    table, shapes = indexed_by(table, id, "The table"), indexed_by(shapes, map_id or id, "The map")
    at = locate(table.index, shapes.index, "the table", "the map")
    absent = np.setdiff1d(np.arange(len(shapes)), at)
    if len(absent) and not subset:
        raise ValueError(
            f"The table has no row for the map's areas {listing(shapes.index[absent])}. Add rows for them, "
            "with a blank outcome if it is unknown, or leave them off the map with `subset`."
        )
    order, geometry = np.argsort(at, kind="stable"), shapes.active_geometry_name
    areas = shapes.iloc[at[order]]
    rows = pd.DataFrame(table).iloc[order].drop(columns=geometry, errors="ignore")
    extra = [name for name in areas.columns if name not in rows.columns and name != id]
    joined = pd.concat([rows.reset_index(drop=True), areas[extra].reset_index(drop=True)], axis=1)
    return geopandas.GeoDataFrame(joined.set_axis(areas.index.rename(id)), geometry=geometry)


def locate(ids: pd.Index, known: pd.Index, owner: str, reference: str) -> Array:
    """Return the position in `known` of each id.

    Ids match as text; failing that, as whole numbers, so that 1001, "01001" and "1001.0" are one area.
    """
    spelt = _spelt(known)
    if not spelt.is_unique:
        raise ValueError(
            f"The ids {listing(known[spelt.duplicated()].unique())} occur more than once in {reference}. "
            "Choose a column that tells areas apart, or merge the parts of each area."
        )
    at = spelt.get_indexer(_spelt(ids))
    if (at < 0).any():
        numbers = spelt.map(_as_number)
        if numbers.is_unique:  # otherwise the zeros tell areas apart
            at = numbers.get_indexer(_spelt(ids).map(_as_number))
    if (at < 0).any():
        unused = known.delete(at[at >= 0])
        others = f" Unmatched in {reference}: {listing(unused)}." if len(unused) else ""
        raise ValueError(
            f"The ids {listing(ids[at < 0].unique())} of {owner} are not in {reference}.{others} "
            "Check that both use the same kind of id, from the same year."
        )
    return at


def _spelt(ids: Iterable[Any]) -> pd.Index:
    return pd.Index([str(int(x)) if isinstance(x, float) and x.is_integer() else str(x).strip() for x in ids])


def _as_number(id: str) -> str:
    whole = _WHOLE.fullmatch(re.sub(r"^\d{7}US", "", id))  # the Census Bureau's long form
    return str(int(re.sub(r"\D", "", whole[1]))) if whole else id
