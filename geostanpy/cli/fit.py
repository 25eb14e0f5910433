"""``geostanpy fit``: one model, from files to files."""

import argparse
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import check_integer, listing, warn
from .._files import replacing
from .._fit import Fit
from ..batch.worker import all_estimates, call
from ..io.archive import SUFFIX
from ..io.writing import write_csv
from .arguments import model_arguments, model_named
from .command import FILE_OPTIONS
from .inputs import Inputs

_RESULTS = _FIT, _SUMMARY, _MAP, _TABLE, _FIGURE = (
    f"fit{SUFFIX}",
    "summary.csv",
    "areas.gpkg",
    "areas.csv",
    "diagnostics.png",
)


def run(options: argparse.Namespace) -> None:
    """Fit the model and write its results."""
    model, folder = model_named(options.model), Path(options.output or "results").expanduser()
    existing = [name for name in _RESULTS if (folder / name).exists()]
    if existing and not options.overwrite:
        raise ValueError(
            f"{str(folder)!r} already holds {listing(existing)}. Choose another --output, or add --overwrite."
        )
    given = _settings(options.set) | ({} if options.family is None else {"family": options.family})
    offered = {"seed": options.seed, "quiet": options.quiet}
    offered |= {} if options.cores is None else {"cores": check_integer(options.cores, "cores")}
    files = {name: value for name in FILE_OPTIONS if (value := getattr(options, name)) is not None}
    inputs = Inputs(files, Path())
    arguments = model_arguments(options.model, options.formula, given, inputs)
    folder.mkdir(parents=True, exist_ok=True)

    fit = call(model, options.formula, inputs.data, arguments, **offered)
    fit.save(folder / _FIT)
    for name in set(existing) - {_FIT}:  # no result of the old fit may outlive it
        (folder / name).unlink()
    write_csv(all_estimates(fit).rename_axis("parameter").reset_index(), folder / _SUMMARY)
    shapes = inputs.data.geometry if "map" in files else None
    _write_areas(fit, shapes, folder)
    if shapes is None and {"xcoord", "ycoord"} <= given.keys():
        shapes = inputs.data[[given["xcoord"], given["ycoord"]]].to_numpy()
    _write_figure(fit, shapes, folder / _FIGURE)
    if not options.quiet:
        written = ", ".join(name for name in _RESULTS if (folder / name).exists())
        print(f"{fit!r}\n\nWrote {written} to {folder}")


def _settings(assignments: list[str]) -> dict[str, Any]:
    """Read each NAME=VALUE as a line of a job file would be, except that text needs no quotes."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not name:
            raise ValueError(f"--set needs NAME=VALUE, as in iter=4000; got {assignment!r}.")
        if name in ("seed", "cores", "quiet"):
            raise ValueError(f"Use --{name} in place of --set {assignment}.")
        text = text.lower() if text.lower() in ("true", "false") else text
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        *parents, key = name.split(".", 2)  # a covariate's own name, in third place, may hold dots
        place = settings
        for parent in parents:
            place = place.setdefault(parent, {})
            if not isinstance(place, dict):
                raise ValueError(f"--set gives {parent!r} both a value and parts. Keep one of them.")
        place[key] = value
    return settings


def _write_areas(fit: Fit, shapes: Any, folder: Path) -> None:
    diagnosis = fit._diagnosis()
    parts = {"fitted": diagnosis.fitted, "residual": diagnosis.residuals}
    if hasattr(fit, "spatial"):
        with suppress(ValueError):  # a model with no spatial term
            trend = fit.spatial()
            parts["spatial"] = trend.to_frame("mean") if isinstance(trend, pd.Series) else trend
    columns = {"observed": diagnosis.observed.to_numpy()}
    for name, table in parts.items():
        for statistic, suffix in {"mean": "", "2.5%": "_lower", "97.5%": "_upper"}.items():
            if statistic in table:
                columns[name + suffix] = table[statistic].to_numpy()
    index = diagnosis.observed.index
    areas = pd.DataFrame({index.name or "row": index.to_numpy(), **columns})
    if shapes is None:
        write_csv(areas, folder / _TABLE)
        return
    import geopandas

    with replacing(folder / _MAP) as partial:
        layer = geopandas.GeoDataFrame(areas, geometry=shapes.array)
        # The default name of the row number, "fid", is also a common name for an id.
        layer.to_file(partial, layer="areas", driver="GPKG", index=False, FID="feature_number")


def _write_figure(fit: Fit, shapes: Any, path: Path) -> None:
    from ..plots import sp_diag

    try:
        figure = sp_diag(fit, shapes)
    except ValueError as error:
        warn(f"There is no {path.name}. {error}")
        return
    with replacing(path) as partial:
        figure.savefig(partial, dpi=200)
