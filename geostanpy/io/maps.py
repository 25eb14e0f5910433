"""Read maps."""

import zipfile
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from .._errors import listing, suggestion
from .cells import about
from .ids import indexed_by

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_MAP_FILES = (".shp", ".gpkg", ".geojson", ".fgb", ".gdb", ".tab", ".gml", ".kml")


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
                layers = _layers(source)
                name = _choose(layers, layer)
                shapes = geopandas.read_file(layers[name][0], layer=layers[name][1])
        except (RuntimeError, zipfile.BadZipFile) as error:
            raise ValueError(f"GeoPandas cannot open it as a map. {error}") from error
    return shapes if id is None else indexed_by(shapes, id, "the map")


def _layers(source: Path) -> dict[str, tuple[str, str]]:
    """Return the file and the name within it of each layer, looking in every folder of a ZIP file."""
    import geopandas

    files = {"": str(source)}
    if source.suffix.lower() == ".zip":
        with zipfile.ZipFile(source) as zipped:
            paths = [PurePosixPath(name) for name in zipped.namelist() if "__MACOSX" not in name]
        maps = [x for path in paths for x in (path, path.parent) if x.suffix.lower() in _MAP_FILES]
        files = {str(x): f"/vsizip/{source.as_posix()}/{x}" for x in maps} or files
    found = []
    for member, file in files.items():
        layers = geopandas.list_layers(file)
        found += [(member, file, name) for name in layers["name"][layers["geometry_type"].notna()]]
    names = [name for *_, name in found]
    return {name if names.count(name) == 1 else f"{x}:{name}": (file, name) for x, file, name in found}


def _choose(layers: dict[str, tuple[str, str]], layer: str | None) -> str:
    names = list(layers)
    if not names:
        raise ValueError("it holds no shapes.")
    if layer is None and len(names) > 1:
        raise ValueError(f"it has the layers {listing(names)}. Choose one with `layer`.")
    if layer is not None and layer not in names:
        raise ValueError(f"it has no layer {layer!r}. {suggestion(layer, names)}")
    return layer or names[0]
