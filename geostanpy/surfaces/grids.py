"""One form for every grid: a table, an xarray Dataset, GeoTIFFs, or polygons to fill with cells."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray

from .._errors import check_between, check_memory, listing
from .._types import Array
from ..formula.tables import as_table
from ..graph.core import has_geometry
from .geotiff import is_files, read_geotiffs
from .layouts import Raster, Scatter, even_axis
from .systems import DEGREES, CoordinateSystem, as_crs, degrees_or_none, named_pair, polygons_in

CELL = "<cell>"  # the dimension of the cells, which no column is likely to be named
_DEFAULT_CELLS = 40_000  # in the box around polygons
_NUMBERS_A_CELL = 40  # held while a surface is made


@dataclass
class Grid:
    """Cells with variables, perhaps in several layers such as years.

    Attributes
    ----------
    layout : Raster or Scatter
    data : Dataset
        The variables that were asked for, over `CELL` and the dimensions of the layers.
    inside : ndarray
        Which cells the grid says anything about.
    """

    layout: Raster | Scatter
    data: xarray.Dataset
    inside: Array

    @property
    def layers(self) -> dict[Any, pd.Index]:
        """The labels along each dimension but that of the cells."""
        return {name: self.data.get_index(name) for name in self.data.dims if name != CELL}

    def at(self, values: Mapping[str, Any]) -> "Grid":
        """Set variables to one value each, or make a layer for each of several. None removes a variable."""
        data = self.data
        for name, value in values.items():
            if name in data.dims and any(name in own.dims for own in data.data_vars.values()):
                if not pd.Index(np.ravel(value)).isin(data.get_index(name)).all():
                    raise ValueError(
                        f"The grid has no {name} {value!r}. Choose from {listing(data.get_index(name))}."
                    )
                data = data.sel({name: list(value) if pd.api.types.is_list_like(value) else value})
                continue
            data = data.drop_vars(name, errors="ignore")
            if pd.api.types.is_list_like(value):
                data = data.assign_coords({name: pd.Index(value).unique().to_numpy()})
            elif value is not None:
                data = data.assign({name: value})
        return replace(self, data=data)

    def table(self) -> pd.DataFrame:
        """Return a row for each cell inside, in each layer. Its label counts all cells, layer by layer."""
        sizes = {name: len(labels) for name, labels in self.layers.items()} | {CELL: len(self.inside)}
        check_memory(_NUMBERS_A_CELL * math.prod(sizes.values()), "This grid", "Use fewer cells or layers.")
        keep = np.broadcast_to(self.inside, tuple(sizes.values()))
        columns = {name: own.set_dims(sizes).to_numpy()[keep] for name, own in self.data.variables.items()}
        return pd.DataFrame(columns, np.flatnonzero(keep)).infer_objects()


def read_grid(
    source: Any, system: CoordinateSystem, names: list[str], cell_size: Any, population: str | None = None
) -> Grid:
    """Return a user's grid with those of some variables that it has. Without a CRS it has the model's."""
    import geopandas
    import shapely

    if is_files(source):
        source = read_geotiffs(source, population)
    elif isinstance(source, xarray.DataArray):
        source = source.to_dataset(name=source.name or "value")
    elif isinstance(source, shapely.Geometry):
        source = geopandas.GeoDataFrame(geometry=[source])
    elif isinstance(source, geopandas.GeoSeries):
        source = geopandas.GeoDataFrame(geometry=source)
    is_region = has_geometry(source) and (shapely.get_dimensions(source.geometry.to_numpy()) == 2).any()
    if is_region and (cell_size is not None or not _are_cells(source)):
        if population is not None:
            raise ValueError(
                "`population` needs a grid that holds each cell's people: a table, a Dataset or a GeoTIFF. "
                "Leave it out to weight the cells of polygons by their area."
            )
        return _from_polygons(source, system, names, cell_size)
    if cell_size is not None:
        raise ValueError(
            "`cell_size` is for filling polygons, and this grid has its own cells. Leave it out."
        )
    if isinstance(source, xarray.Dataset):
        return _from_dataset(source, system, names)
    try:
        table = as_table(source, "grid")
    except ValueError as error:
        raise ValueError(f"{error} A grid may also be an xarray Dataset, GeoTIFFs or polygons.") from None
    return _from_table(table, system, names)


def crs_of(data: xarray.Dataset) -> Any:
    """Return the CRS that a Dataset holds by the CF conventions, as rioxarray writes it, or as ``crs``."""
    for variable in data.variables.values():
        if text := variable.attrs.get("crs_wkt") or variable.attrs.get("spatial_ref"):
            return as_crs(text)
    return as_crs(data.attrs.get("crs"))


def axes_of(data: xarray.Dataset, preferred: tuple[str, str] | None = None) -> tuple[str, str] | None:
    """Return the names of the coordinates x and y of a Dataset."""
    if preferred is not None and all(name in data.dims for name in preferred):
        return preferred
    marked = {own.attrs.get("axis"): str(name) for name, own in data.coords.items()}
    if "X" in marked and "Y" in marked:
        return marked["X"], marked["Y"]
    return named_pair(data.coords, [("x", "y"), *DEGREES, ("easting", "northing"), ("east", "north")])


def _from_dataset(data: xarray.Dataset, system: CoordinateSystem, names: list[str]) -> Grid:
    axes = axes_of(data, system.columns)
    if axes is None or not all(name in data.coords for name in axes):
        expected = listing(system.columns or ("x", "y"))
        raise ValueError(f"The grid needs the coordinates {expected}, but has {listing(data.coords)}.")
    data = data.squeeze([name for name in ("band",) if data.sizes.get(name) == 1], drop=True)
    x, y = (data[name].variable for name in axes)
    across = list(dict.fromkeys([*y.dims, *x.dims]))
    sizes = {name: data.sizes[name] for name in across}

    def flat(variable: xarray.Variable) -> xarray.Variable:
        if not set(across) & set(variable.dims):
            return variable
        layers = {name: size for name, size in variable.sizes.items() if name not in across}
        values = variable.set_dims(layers | sizes).to_numpy().reshape(*layers.values(), -1)
        if (fill := variable.attrs.get("_FillValue", variable.attrs.get("nodata"))) is not None:
            values = np.where(values == fill, np.nan, values)
        return xarray.Variable([*layers, CELL], values)

    xy = np.column_stack([flat(x).to_numpy(), flat(y).to_numpy()]).astype(float)
    degrees = degrees_or_none(axes, xy)
    crs = crs_of(data) or (system.crs if axes == system.columns else degrees or system.crs)
    layout: Raster | Scatter = Scatter(xy, crs)
    if x.dims == axes[:1] and y.dims == axes[1:] and _is_even(x.to_numpy()) and _is_even(y.to_numpy()):
        layout = Raster(x.to_numpy().astype(float), y.to_numpy().astype(float), crs, axes)
    # An axis "x" is no covariate "x", but a latitude is a latitude.
    withheld = () if degrees and axes != system.columns else axes
    kept = xarray.Dataset(
        {name: flat(data[name].variable) for name in names if name in data and name not in withheld}
    )
    kept = kept.assign_coords({name: data[name].variable for name in kept.dims if name in data.coords})
    maps = [flat(own.variable) for own in data.data_vars.values() if set(across) <= set(own.dims)]
    known = [own.notnull().to_numpy().reshape(-1, len(xy)).any(axis=0) for own in maps]
    return Grid(layout, kept, np.any(known, axis=0) if known else np.ones(len(xy), bool))


def _is_even(axis: Array) -> bool:
    found = even_axis(axis.astype(float))
    return found is not None and bool((np.abs(np.diff(found[1])) == 1).all())


def _from_table(table: pd.DataFrame, system: CoordinateSystem, names: list[str]) -> Grid:
    table = table.reset_index([name for name in table.index.names if name is not None and name not in table])
    options = _places(table, system)
    if not options:
        needed = (
            "a geometry, or columns x and y"
            if system.columns is None
            else f"the columns {listing(system.columns)}"
        )
        raise ValueError(f"The grid needs {needed}, to say where its cells are.")
    # A raster of longitudes and latitudes is one no longer in the projected columns beside them.
    rasters = (Raster.through(xy, crs) for xy, crs in options)
    layout: Raster | Scatter
    if found := next(filter(None, rasters), None):
        layout, cells = found
    else:
        xy, crs = next((option for option in options if option[1] is not None), options[0])
        cells, places = pd.factorize(xy[:, 0] + 1j * xy[:, 1])
        layout = Scatter(np.column_stack([places.real, places.imag]), crs)
    # Beside a geometry, the columns of coordinates may be in its CRS rather than the model's.
    is_located = has_geometry(table) and table.crs is not None and system.crs is not None
    withheld = system.columns or () if is_located else ()
    present = [name for name in names if name in table.columns and name not in withheld]
    layer = _layer_column(table[present], cells)
    if layer is None and len(np.unique(cells)) < len(cells):
        raise ValueError(
            "The grid has several rows for one place, and no single column of the model, such as the year, "
            "tells them apart. Give each cell one row, or one for each time."
        )
    codes, labels = (
        (np.zeros(len(table), int), [0]) if layer is None else pd.factorize(table[layer], sort=True)
    )
    row = np.full((len(labels), math.prod(layout.sizes.values())), -1)
    row[codes, cells] = np.arange(len(table))
    data = xarray.Dataset(coords={} if layer is None else {layer: np.asarray(labels)})
    for name in present:
        if name != layer:
            values = _taken(table[name], row)
            data[name] = (CELL, values[0]) if layer is None else ((layer, CELL), values)
    return Grid(layout, data, row.max(axis=0) >= 0)


def _taken(column: pd.Series, rows: Array) -> Array:
    """Return a column's values in some rows, and a missing value for row -1."""
    return np.asarray(column.reset_index(drop=True).reindex(rows.ravel())).reshape(rows.shape)


def _places(table: pd.DataFrame, system: CoordinateSystem) -> list[tuple[Array, Any]]:
    """Return each way in which a table says where its rows are, with its CRS."""
    options = []
    if has_geometry(table):
        options.append((_centres(table), table.crs or system.crs))
    degrees = named_pair(table.columns, DEGREES)
    own = system.columns or (None if options or degrees else named_pair(table.columns, [("x", "y")]))
    for pair in (own, degrees):
        if pair is not None and set(pair) <= set(table.columns):
            xy = table[list(pair)].apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
            options.append((xy, system.crs if pair == own else degrees_or_none(pair, xy)))
    if options and not np.isfinite(options[0][0]).all():
        rows = listing(table.index[~np.isfinite(options[0][0]).all(axis=1)])
        raise ValueError(f"The grid has no coordinates in the rows {rows}. Leave these rows out.")
    return [(xy, crs) for xy, crs in options if np.isfinite(xy).all()]


def _centres(shapes: Any) -> Array:
    import shapely

    centres = shapely.centroid(shapes.geometry.to_numpy())
    centres[shapely.is_empty(centres)] = None
    return np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])


def _layer_column(table: pd.DataFrame, cells: Array) -> Any:
    """Return the column, such as the year, in whose every level most cells have one row; or None."""
    count = len(np.unique(cells))
    if count == len(cells):
        return None
    for name, levels in table.nunique().sort_values(kind="stable").items():
        codes = pd.factorize(table[name])[0]
        is_full = codes.min() >= 0 and levels * count <= 2 * len(cells)
        if is_full and len(np.unique(cells * levels + codes)) == len(cells):
            return name
    return None


def _are_cells(shapes: Any) -> bool:
    """Tell whether polygons are the rectangles of a raster."""
    import shapely

    xy = _centres(shapes)
    found = Raster.through(xy, None) if np.isfinite(xy).all() else None
    areas = shapely.area(shapes.geometry.to_numpy())
    return found is not None and bool(np.allclose(areas, abs(found[0].step.prod()), rtol=0.01, atol=0))


def _from_polygons(shapes: Any, system: CoordinateSystem, names: list[str], cell_size: Any) -> Grid:
    """Return the squares that touch polygons. Each has the columns of the polygon that holds most of it."""
    crs = shapes.crs or system.crs
    polygons = polygons_in(shapes, crs, "grid")
    low, high = np.reshape(shapes.total_bounds, (2, 2))
    size = np.sqrt(np.prod(high - low) / _DEFAULT_CELLS) if cell_size is None else cell_size
    size = check_between(size, "cell_size", 0)
    unit = "their coordinates" if crs is None else f"their CRS, the {crs.axis_info[0].unit_name}"
    remedy = f"`cell_size` is in the unit of {unit}, and the polygons span {max(high - low):.4g}."
    if size >= max(high - low):
        raise ValueError(f"One cell of size {size:g} would hold all the polygons. {remedy}")
    counts = np.maximum(np.ceil((high - low) / size - 1e-9), 2)
    check_memory(_NUMBERS_A_CELL * counts.prod(), f"A grid of {counts.prod():,.0f} cells", remedy)
    x, y = (start + size * (np.arange(count) + 0.5) for start, count in zip(low, counts, strict=True))
    layout = Raster(x, y[::-1], crs)
    shares = layout.shares(polygons).tocoo()
    order = np.argsort(shares.data, kind="stable")
    owner = np.full(shares.shape[1], -1)
    owner[shares.col[order]] = shares.row[order]  # the largest share is written last
    # A polygon's own coordinates, such as those of its centre, are not those of its cells.
    columns = [name for name in names if name in shapes.columns and name not in (system.columns or ())]
    data = xarray.Dataset({name: (CELL, _taken(shapes[name], owner)) for name in columns})
    return Grid(layout, data, owner >= 0)
