"""``geostanpy fit``: one model, from files to files."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

from .._errors import check_integer, listing, refuse_areas, warn
from .._files import check_writable, replacing
from .._fit import Fit
from ..batch.worker import all_estimates, call
from ..io.archive import SUFFIX
from ..io.writing import write_csv
from ..plots.measure import Measure
from ..report.table import area_table, outline_of
from .arguments import check_description, inputs_for, model_arguments, model_named
from .command import FILE_OPTIONS, REPORT_OPTIONS

_FIT, _SUMMARY, _FIGURE, _REPORT = f"fit{SUFFIX}", "summary.csv", "diagnostics.png", "report.html"
_MAP, _TABLE, _ROWS = "areas.gpkg", "areas.csv", "rows.csv"
_RESULTS = (_FIT, _SUMMARY, _MAP, _TABLE, _ROWS, _FIGURE, _REPORT)


def run(options: argparse.Namespace) -> None:
    """Fit the model and write its results."""
    model, folder = model_named(options.model), Path(options.output or "results").expanduser()
    existing = [name for name in _RESULTS if (folder / name).exists()]
    if existing and not options.overwrite:
        raise ValueError(
            f"{str(folder)!r} already holds {listing(existing)}. Choose another --output, or add --overwrite."
        )
    check_writable(folder, "--output")
    given = _settings(options.set) | {name: x for name in ("family", "area") if (x := getattr(options, name))}
    offered = {"seed": options.seed, "quiet": options.quiet}
    offered |= {} if options.cores is None else {"cores": check_integer(options.cores, "cores")}
    files = {name: value for name in FILE_OPTIONS if (value := getattr(options, name)) is not None}
    inputs = inputs_for(options.formula, files, given, Path(), options.quiet)
    arguments = model_arguments(options.model, options.formula, given, inputs)
    described = {name: getattr(options, name) for name in REPORT_OPTIONS}
    check_description(described, inputs.data)
    if options.names is not None:
        described["names"] = _area_names(inputs.data, options.names, given.get("area"))

    fit = call(model, options.formula, inputs.data, arguments, **offered)
    folder.mkdir(parents=True, exist_ok=True)
    fit.save(folder / _FIT)
    for name in set(existing) - {_FIT}:  # no result of the old fit may outlive it
        (folder / name).unlink()
    write_csv(all_estimates(fit).rename_axis("parameter").reset_index(), folder / _SUMMARY)
    shared = getattr(outline_of(fit).areas, "column", None) is not None  # rows share areas
    rows = inputs.areas if shared else inputs.data
    shapes = rows.geometry if "map" in files else None
    standardising = {"age": options.age, "standard": options.standard}
    threshold = Measure(fit, per=options.per, **standardising).threshold(options.threshold)
    if shared:
        write_csv(_flat(area_table(fit, "row", threshold)[0]), folder / _ROWS)
    _write_areas(fit, shapes, folder, threshold=threshold, **standardising)
    if options.report:
        # A model of points holds its own places, and decides whether its page may show them.
        fit.report(folder / _REPORT, shapes if outline_of(fit).coordinates is None else None, **described)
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
        *parents, key = name.split(
            ".", 1 if name.startswith(("prior.", "init.")) else 2
        )  # the last part may hold dots
        place = settings
        for parent in parents:
            place = place.setdefault(parent, {})
            if not isinstance(place, dict):
                raise ValueError(f"--set gives {parent!r} both a value and parts. Keep one of them.")
        place[key] = value
    return settings


def _area_names(data: Any, column: str, area: str | None) -> Any:
    """Return each area's name. A column that varies within an area may hold the names of patients."""
    by_area = data[column].groupby(data[area] if area in data.columns else data.index, observed=True)
    counts = by_area.nunique()
    remedy = "It cannot be the areas' names: choose a column with one value in each."
    refuse_areas((counts > 1).to_numpy(), counts.index, f"--names {column!r} has several values", remedy)
    return by_area.first()


def _write_areas(fit: Fit, shapes: Any, folder: Path, **options: Any) -> None:
    if shapes is None:
        write_csv(_flat(area_table(fit, "area", **options)[0]), folder / _TABLE)
        return
    layer = _flat(fit.to_geodataframe(shapes, **options))
    with replacing(folder / _MAP) as partial:
        # The default name of the row number, "fid", is also a common name for an id.
        layer.to_file(partial, layer="areas", driver="GPKG", index=False, FID="feature_number")


def _flat(table: Any) -> Any:
    """Make the index and the label columns, and drop the results that a model does not give."""
    table = table.assign(measure=f"{table.attrs['unit']}. {table.attrs['note']}".strip())
    named = table.rename_axis([name or "row" for name in table.index.names])
    return named.drop(columns=[x for x in table if x != "observed" and table[x].isna().all()]).reset_index()


def _write_figure(fit: Fit, shapes: Any, path: Path) -> None:
    from ..plots import sp_diag

    try:
        figure = sp_diag(fit, shapes)
    except ValueError as error:
        warn(f"There is no {path.name}. {error}")
        return
    with replacing(path) as partial:
        figure.savefig(partial, dpi=200)
