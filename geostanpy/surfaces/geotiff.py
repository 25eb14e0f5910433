"""Read GeoTIFFs onto one raster, with rioxarray."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import xarray


def is_files(grid: Any) -> bool:
    """Tell whether a grid is given as a file, a list of files, or a dict of files by name."""
    items = grid.values() if isinstance(grid, dict) else grid if isinstance(grid, list | tuple) else [grid]
    return len(items) > 0 and all(isinstance(item, str | PathLike) for item in items)


def require_rioxarray() -> Any:
    """Return the optional package that reads and writes GeoTIFFs."""
    try:
        import rioxarray
    except ImportError:
        raise ValueError("GeoTIFFs need the package rioxarray: pip install 'geostanpy[raster]'.") from None
    return rioxarray


def read_geotiffs(files: Any, counts: str | None) -> xarray.Dataset:
    """Return every band as a variable, on the cells of the first file.

    Other cells are resampled: `counts` by their sum, whole numbers (which may be classes) by the nearest
    cell, and the rest by their average.
    """
    require_rioxarray()
    from rasterio.enums import Resampling

    listed = files if isinstance(files, list | tuple) else [files]
    named = files.items() if isinstance(files, Mapping) else [(None, file) for file in listed]
    bands: dict[str, xarray.DataArray] = {}
    for given, file in named:
        for name, band, is_whole in _bands(file, given):
            if name in bands:
                raise ValueError(
                    f"Two bands of the grid are named {name!r}. Give a dict of the files by their variables."
                )
            first = next(iter(bands.values()), band)
            if not _on_same_cells(band, first):
                if band.rio.crs is None or first.rio.crs is None:
                    raise ValueError(
                        f"{str(file)!r} has other cells than the first file, and one of them has no CRS. "
                        "Give each file a CRS, or put them on the same cells."
                    )
                how = "sum" if name == counts else "nearest" if is_whole else "average"
                band = band.rio.reproject_match(first, resampling=Resampling[how], nodata=float("nan"))
            bands[name] = first.copy(data=band.to_numpy())
    return xarray.Dataset(bands)


def _on_same_cells(band: xarray.DataArray, other: xarray.DataArray) -> bool:
    alike = band.shape == other.shape and band.rio.crs == other.rio.crs
    return alike and band.rio.transform() == other.rio.transform()


def _bands(file: Any, name: str | None) -> list[tuple[str, xarray.DataArray, bool]]:
    """Return each band of a file with its name, and whether it is stored as whole numbers."""
    from rasterio.errors import RasterioIOError

    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise ValueError(f"There is no file {str(file)!r} for the grid.")
    try:
        with require_rioxarray().open_rasterio(path, mask_and_scale=True, driver="GTiff") as opened:
            raster = opened.load()
    except RasterioIOError:
        raise ValueError(
            f"{str(file)!r} is not a GeoTIFF. Read other grids first, as a table or an xarray Dataset."
        ) from None
    if not {"x", "y"} <= set(raster.coords):
        raise ValueError(f"{str(file)!r} is rotated. Put it north up with `rio.reproject`.")
    if raster.sizes["band"] == 1:
        names = [name or path.stem]
    else:
        names = raster.attrs.get("long_name")
        if name is not None or not isinstance(names, tuple) or not all(names):
            raise ValueError(
                f"{str(file)!r} has {raster.sizes['band']} bands. Describe each by its variable's name and "
                "give the file without a name, or give a file for each variable."
            )
    is_whole = "int" in str(raster.encoding["rasterio_dtype"])
    raster.attrs = {}
    return [(own, raster.isel(band=k, drop=True), is_whole) for k, own in enumerate(names)]
