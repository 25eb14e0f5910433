"""``geostanpy surface``: a raster and figures for districts, from a saved fit of points or a batch."""

import argparse
import importlib.util
import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import as_list, check_choice, listing, warn
from .._files import check_writable, replacing
from ..io.archive import SUFFIX, load
from ..io.maps import read_map
from ..io.tables import read_any
from ..io.writing import file_stem, write_csv
from ..plots.canvas import caption
from ..plots.surfaces import plot_surface
from ..report.folder import read_jobs
from ..surfaces.geotiff import require_rioxarray
from .command import SURFACE_OPTIONS

_RASTERS = (".tif", ".tiff")
_MAPS = (".gpkg", ".shp", ".geojson", ".fgb", ".geoparquet", ".zip")
_RESULTS = ("surface.tif", "surface.csv", "surface.png", "surface.html", "districts.csv", "districts.gpkg")


def run(options: argparse.Namespace) -> None:
    """Write the results, by default beside the fit."""
    source = Path(options.fit).expanduser()
    if not source.exists():
        raise ValueError(f"There is no saved fit or folder {str(source)!r}.")
    source = source / f"fit{SUFFIX}" if (source / f"fit{SUFFIX}").is_file() else source
    given = {name: value for name in SURFACE_OPTIONS if (value := getattr(options, name)) is not None}
    if "at" in given:
        given["at"] = dict(map(_assignment, given["at"]))
    job = SurfaceJob(given, Path())
    folder = (
        Path(options.output).expanduser() if options.output else source if source.is_dir() else source.parent
    )
    existing = [name for name in (["surfaces"] if source.is_dir() else _RESULTS) if (folder / name).exists()]
    if existing and not options.overwrite:
        raise ValueError(
            f"{str(folder)!r} already holds {listing(existing)}. Choose another --output, or add --overwrite."
        )
    check_writable(folder, "--output")
    written = job.write_batch(source, folder) if source.is_dir() else job.write(load(source), folder)
    if not options.quiet:
        print(f"Wrote {', '.join(written)} to {folder}")


def _assignment(text: str) -> tuple[str, Any]:
    """Read NAME=VALUE as a line of a job file would be, except that text needs no quotes."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise ValueError(f"--at needs NAME=VALUE, as in year=2020 or 'year=[2020, 2021]'; got {text!r}.")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value


@dataclass
class SurfaceJob:
    """Some `SURFACE_OPTIONS`, whose files are relative to `folder`."""

    options: dict[str, Any]
    folder: Path

    def __post_init__(self) -> None:
        if not isinstance(self.options, dict):
            raise ValueError("`surface` must be a table of options, under the heading [surface].")
        for name, value in self.options.items():
            settings = SURFACE_OPTIONS[check_choice(name, SURFACE_OPTIONS, "key of [surface]")]
            kind = {"at": dict, "undo_log": bool}.get(name, int | float if "type" in settings else str)
            if not all(
                isinstance(x, kind)
                for x in (value if name == "grid" and isinstance(value, list) else [value])
            ):
                raise ValueError(f"`{name}` of [surface] cannot be {value!r}. It is {settings['help']}.")
        if self.districts is None and self.grid is None:
            raise ValueError("A surface needs a `grid`, or `districts` to fill with cells, or both.")

    def _path(self, name: str) -> Path:
        path = self.folder / Path(name).expanduser()
        if not path.exists():
            raise ValueError(f"There is no file {str(path)!r}.")
        return path

    @cached_property
    def districts(self) -> Any:
        """The districts, if any."""
        if "districts" not in self.options:
            return None
        return read_map(
            self._path(self.options["districts"]), id=self.options.get("id"), layer=self.options.get("layer")
        )

    @cached_property
    def grid(self) -> Any:
        """The grid, if any: a table, a map, or the paths of GeoTIFFs."""
        files = as_list(self.options.get("grid"))
        if not files:
            return None
        if all(Path(file).suffix.lower() in _RASTERS for file in files):
            require_rioxarray()
            named = {}
            for file in files:
                is_named = "=" in file and not (self.folder / file).exists()
                name, path = file.split("=", 1) if is_named else (Path(file).stem, file)
                named[name] = self._path(path)
            if len(named) < len(files):
                raise ValueError("Two GeoTIFFs of `grid` have one name. Give each its own, as in NAME=FILE.")
            # Files without names may hold several described bands.
            return list(named.values()) if all(path.stem == name for name, path in named.items()) else named
        if len(files) > 1:
            raise ValueError("`grid` must be one table or map, or else GeoTIFFs.")
        path = self._path(files[0])
        return read_map(path) if path.suffix.lower() in _MAPS else read_any(path)

    def write_batch(self, source: Path, folder: Path) -> list[str]:
        """Write the results of each of a batch's fits in a folder of its own."""
        written, failed = [], {}
        for job in read_jobs(source):
            if job.file is not None:
                name = f"surfaces/{file_stem(job.name)}"
                try:
                    self.write(load(job.file), folder / name)
                    written.append(name)
                except ValueError as error:
                    failed[job.name] = error
        if failed:
            name, cause = next(iter(failed.items()))
            raise ValueError(f"{len(failed)} of the fits have no surface. First, {name!r}: {cause}")
        return written

    def write(self, fit: Any, folder: Path) -> list[str]:
        """Write one fit's results, and return the names of the files."""
        if not hasattr(fit, "surface"):
            raise ValueError("A surface needs a model of points: stan_glm with gp(x, y), splm or spglm.")
        given = self.options
        shared: dict[str, Any] = {
            name: given[name]
            for name in ("threshold", "per", "cell_size", "crs", "undo_log")
            if name in given
        }
        shared["at"] = {name: None if x == "" else x for name, x in given.get("at", {}).items()}
        shared["seed"] = given.get("seed", 0)
        surface, districts = fit.surface(self.districts if self.grid is None else self.grid, **shared), None
        if self.districts is not None:
            districts = fit.aggregate(
                self.districts, newdata=self.grid, population=given.get("population"), **shared
            )
        folder.mkdir(parents=True, exist_ok=True)
        for name in _RESULTS:  # no result of another run may outlive it
            (folder / name).unlink(missing_ok=True)
        _write_cells(surface, folder)
        if districts is not None:
            _write_districts(districts, folder)
        borders = None if self.districts is None else self.districts.geometry
        try:
            figure = plot_surface(surface, None if surface["mean"].ndim < 3 else "mean", borders=borders)
            with replacing(folder / "surface.png") as partial:
                figure.savefig(partial, dpi=200)
        except ValueError as error:
            warn(f"There is no surface.png. {error}")
        described = {name: given.get(name) for name in ("title", "source")}
        fit.report(folder / "surface.html", surface=surface, districts=districts, **described)
        return [name for name in _RESULTS if (folder / name).exists()]


def _write_cells(surface: Any, folder: Path) -> None:
    """Write a GeoTIFF with a band for each result and time; or else a table."""
    is_raster = "cell" not in surface.dims
    if is_raster and importlib.util.find_spec("rioxarray") is None:
        warn("Without rioxarray the surface is a table. For a GeoTIFF, install 'geostanpy[raster]'.")
    elif is_raster:
        require_rioxarray()
        *layers, _, _ = surface["mean"].dims
        bands = surface.drop_dims(layers).drop_vars(list(surface), errors="ignore")
        for name, values in surface.items():
            for at in np.ndindex(values.shape[:-2]):
                labels = [caption(surface.get_index(layer)[k]) for layer, k in zip(layers, at, strict=True)]
                bands[" ".join([name, *labels])] = values[at].drop_vars(layers)
        with replacing(folder / "surface.tif") as partial:
            bands.rio.to_raster(partial, compress="deflate")
        return
    table = surface.drop_vars("spatial_ref", errors="ignore").to_dataframe().dropna(subset="mean")
    write_csv(table.reset_index(), folder / "surface.csv")


def _write_districts(districts: Any, folder: Path) -> None:
    table = districts.assign(measure=f"{districts.attrs['unit']}. {districts.attrs['note']}")
    table = table.rename_axis([name or "row" for name in table.index.names]).reset_index()
    write_csv(table.drop(columns="geometry"), folder / "districts.csv")
    with replacing(folder / "districts.gpkg") as partial:
        table.to_file(partial, layer="districts", driver="GPKG", index=False, FID="feature_number")
