"""Parse the command line, and report every error on one line. Nothing heavy is imported until it is used."""

import argparse
import functools
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__

MODELS = (
    *("stan_glm", "stan_car", "stan_sar", "stan_icar", "stan_esf", "sparse_sglmm"),
    *("splm", "spglm", "spautor", "spgautor", "hglm", "copcar", "autologistic", "spatial_filter"),
)
_FLAG: dict[str, Any] = {"action": "store_true", "default": None}
_MANY: dict[str, Any] = {"action": "append"}
#: The options that say where the data are and how to read them. A job file has the same keys.
FILE_OPTIONS: dict[str, dict[str, Any]] = {
    "data": _MANY
    | {"metavar": "FILE", "help": "a table; repeat it to join more (default: the map's columns)"},
    "map": {"metavar": "FILE", "help": "polygons or points, in any format that GeoPandas reads"},
    "id": _MANY | {"metavar": "COLUMN", "help": "the column of area ids, or A+B; or one for each table"},
    "map_id": {"metavar": "COLUMN", "help": "the map's column of ids, if it has another name"},
    "layer": {"metavar": "NAME", "help": "the map's layer"},
    "crs": {"help": "project the map first, as in EPSG:5070"},
    "state": _MANY | {"help": "keep one state, as in Nebraska, NE or 31 (may be repeated)"},
    "subset": _FLAG | {"help": "leave out areas of the map that the table lacks"},
    "drop_outside": _FLAG | {"help": "leave out rows whose area is not on the map"},
    "drop_empty": _FLAG | {"help": "leave out areas with no shape, and rows with no population"},
    "fill_zeros": _MANY | {"metavar": "COLUMN", "help": "counts that are 0 where their table has no row"},
    "population": {"metavar": "COLUMN", "help": "the column of populations (default: the offset's)"},
    "where": {"metavar": "CONDITION", "help": "keep the rows that meet it, as in 'Year >= 2018'"},
    "recode": _MANY | {"metavar": "OLD=NEW", "help": "change an id (may be repeated), or us_counties"},
    "graph": {"metavar": "FILE", "help": "a file of neighbours (default: queen contiguity)"},
    "graph_columns": _MANY
    | {"metavar": "COLUMN", "help": "an edge list's from, to and weight, one at a time"},
    "distances": {
        "action": argparse.BooleanOptionalAction,
        "help": "the graph holds distances, so weight by their inverses; or it holds weights",
    },
    "graph_id": {"metavar": "COLUMN", "help": "the column whose values the graph uses, if not the ids"},
    "binary": _FLAG | {"help": "ignore the graph's weights"},
    "directed": _FLAG | {"help": "count each pair of an edge list in the listed direction only"},
    "decimal": {"metavar": "MARK", "help": "the table's decimal mark, . or ,"},
    "sep": {"metavar": "CHARACTER", "help": "the table's field separator"},
    "encoding": {"help": "the table's encoding, as in cp1250"},
    "header": {"metavar": "LINE", "type": int, "help": "the line of the column names, from 1"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "text": {"metavar": "COLUMN", "action": "append", "help": "a column to keep as text (may be repeated)"},
    "na_values": {"metavar": "VALUE", "action": "append", "help": "a mark for 'missing' (may be repeated)"},
}
#: The options that say what a report shows.
REPORT_OPTIONS: dict[str, dict[str, Any]] = {
    "names": {"metavar": "COLUMN", "help": "the column of area names, for the report"},
    "title": {"help": "the report's title"},
    "source": {"metavar": "TEXT", "help": "where the data came from, for the report"},
    "threshold": {"type": float, "help": "give the probability that each area is above this"},
    "per": {"type": float, "metavar": "N", "help": "report rates per N, as in 100000"},
    "age": {"metavar": "COLUMN", "help": "the column of age groups, to standardise rates for age"},
    "standard": {"metavar": "NAME", "help": "the standard population: us2000, europe2013 or who2000"},
}

#: The options of `geostanpy surface`. A job file has the same keys under [surface].
SURFACE_OPTIONS: dict[str, dict[str, Any]] = {
    "grid": _MANY
    | {
        "metavar": "FILE",
        "help": "a table of cells, a map to fill with them, or [NAME=]GeoTIFF for each variable",
    },
    "districts": {"metavar": "FILE", "help": "a map of the polygons to give figures for"},
    "id": {"metavar": "COLUMN", "help": "the districts' column of ids or names"},
    "layer": {"metavar": "NAME", "help": "the districts' layer"},
    "population": {"metavar": "NAME", "help": "the grid's variable of people (default: weight by area)"},
    "at": _MANY | {"metavar": "NAME=VALUE", "help": "a value for all cells, or a list, as in year=2020"},
    "cell_size": {"type": float, "metavar": "SIZE", "help": "the side of the cells that fill polygons"},
    "crs": {"help": "the CRS of the fitted coordinates, if they had none"},
    "undo_log": _FLAG | {"help": "a switch that maps y for a model of log(y)"},
    "seed": {"type": int, "help": "the random seed (default: 0)"},
    **{name: REPORT_OPTIONS[name] for name in ("threshold", "per", "title", "source")},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}. See `{self.prog} --help`.")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="geostanpy", description="Spatial regression for data on a map.")
    parser.add_argument("--version", action="version", version=f"geostanpy {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, description: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=description, description=description, allow_abbrev=False)
        added.add_argument("--traceback", action="store_true", help="show an error in full")
        return added

    fit = command("fit", "Fit one model; write the fit, its summary, results by area and a figure.")
    fit.add_argument("model", help=", ".join(MODELS))
    fit.add_argument("formula", help="as in 'deaths ~ offset(log(population)) + income'")
    fit.add_argument("--family", help="the outcome's distribution, as in poisson")
    fit.add_argument("--area", metavar="COLUMN", help="the column of area ids, where rows share areas")
    fit.add_argument("--report", action="store_true", help="also write report.html")
    fit.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    fit.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other argument of the model, as in iter=4000 or 'prior.beta=normal(0, 1)'",
    )
    files = fit.add_argument_group("files")
    for name, settings in FILE_OPTIONS.items():
        files.add_argument(f"--{name.replace('_', '-')}", **settings)

    batch = command("batch", "Run the jobs of a TOML file, skipping those already done.")
    batch.add_argument("jobs", help="the job file")
    batch.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    for each in (fit, batch):
        each.add_argument("-o", "--output", metavar="FOLDER", help="where to write (default: results)")
        each.add_argument("--cores", type=int, help="the cores to use (default: all)")

    report = command("report", "Write one HTML page for a saved fit or a folder of results.")
    report.add_argument("fit", metavar="SOURCE", help="a saved fit, or the output folder of `fit` or `batch`")
    report.add_argument("-o", "--output", metavar="FILE", help="where to write (default: beside the source)")
    report.add_argument("--map", metavar="FILE", help="the areas' shapes, if the fit holds none")
    report.add_argument("--id", metavar="COLUMN", help="the map's column of area ids")
    report.add_argument("--layer", **FILE_OPTIONS["layer"])
    for each in (fit, report):
        for name, settings in REPORT_OPTIONS.items():
            each.add_argument(f"--{name}", **settings)

    surface = command("surface", "Write a raster, figures for districts and a page, from a fit of points.")
    surface.add_argument(
        "fit", metavar="SOURCE", help="a saved fit, or the output folder of `fit` or `batch`"
    )
    surface.add_argument("-o", "--output", metavar="FOLDER", help="where to write (default: beside the fit)")
    for name, settings in SURFACE_OPTIONS.items():
        surface.add_argument(f"--{name.replace('_', '-')}", **settings)
    for each in (fit, batch, report, surface):
        each.add_argument("--overwrite", action="store_true", help="replace existing results")
        each.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")

    command("doctor", "Show the Stan engines found, the cache, and what to install.")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its status: 0, or 1 after an error, or 130 after Ctrl-C."""
    try:
        try:
            return _run(_parser().parse_args(arguments))
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        _say("error", "Interrupted. Finished fits are kept.")
        return 130
    except BrokenPipeError:  # the reader has gone, as `head` does; Python would flush again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _run(options: argparse.Namespace) -> int:
    from .._runtime import orderly_termination

    if isinstance(sys.stdout, io.TextIOWrapper):  # a character the terminal lacks must not fail a fit
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with orderly_termination(), warnings.catch_warnings():
            warn_once = functools.cache(functools.partial(_say, "warning"))
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            importlib.import_module(f".{options.command}", __package__).run(options)
    except Exception as error:
        if options.traceback or isinstance(error, BrokenPipeError):
            raise
        _say("error", _describe(error))
        return 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {str(error.filename)!r}."
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def _say(kind: str, message: str) -> None:
    print(f"geostanpy: {kind}: {' '.join(message.split())}", file=sys.stderr)
