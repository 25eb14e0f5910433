"""``geostanpy batch``: the jobs of a TOML file."""

import argparse
import tomllib
import warnings
from pathlib import Path
from typing import Any

from ..batch import fit_many
from ..batch.store import TABLE
from ..io.cells import about, read_text
from ..report import write_report
from .arguments import check_description, inputs_for, model_arguments, model_named
from .command import FILE_OPTIONS, REPORT_OPTIONS
from .inputs import Inputs
from .surface import SurfaceJob

_FOR_THE_BATCH = ("name", "formula", "by", "seed")
_FOR_THE_REPORT = [name for name in REPORT_OPTIONS if name != "threshold"]  # which is stan_esf's too
_REPORT = "report.html"


def run(options: argparse.Namespace) -> None:
    """Run the jobs. Any that fail make the command fail, once the others are done."""
    path = Path(options.jobs).expanduser()
    with about(path):
        defaults = tomllib.loads(read_text(path))
        output, cores = defaults.pop("output", "results"), defaults.pop("cores", None)
        described = {name: defaults.pop(name) for name in _FOR_THE_REPORT if name in defaults}
        report = defaults.pop("report", bool(described))
        jobs = defaults.pop("job", [{}])
        surface = SurfaceJob(defaults.pop("surface"), path.parent) if "surface" in defaults else None
        if not isinstance(output, str):
            raise ValueError(f"`output` must be the name of a folder, in quotes, not {output!r}.")
        if not isinstance(jobs, list) or not jobs or not all(isinstance(job, dict) for job in jobs):
            raise ValueError("each job must start with [[job]], in double brackets.")
    folder = Path(options.output) if options.output else path.parent / Path(output).expanduser()
    read: dict[str, Inputs] = {}
    specs = []
    for number, job in enumerate(jobs, 1):
        try:
            specs.append(_specification(defaults | job, path.parent, read, options.quiet))
            check_description(described, specs[-1]["data"])
        except ValueError as error:
            raise ValueError(f"In job {job.get('name', number)!r} of {str(path)!r}: {error}") from error
    if len(specs) == 1:
        specs[0].setdefault("name", "")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ jobs failed")  # it becomes the error below
        table = fit_many(
            specs[0]["model"],
            specs,
            output=folder,
            cores=cores if options.cores is None and options.scheduler is None else options.cores,
            client=options.scheduler,
            overwrite=options.overwrite,
            quiet=options.quiet,
        ).drop_duplicates("job")
    failed = table[table["status"] == "failed"]
    if report and len(failed) < len(table):
        write_report(folder, folder / _REPORT, data_source=described.pop("source", None), **described)
    if surface is not None and len(failed) < len(table):
        surface.write_batch(folder, folder)
    if not options.quiet:
        print(f"{len(table) - len(failed)} of {len(table)} fits are done. See {folder / TABLE}")
    if len(failed):
        name, cause = failed.iloc[0][["job", "error"]]
        raise ValueError(f"{len(failed)} of {len(table)} jobs failed (see {TABLE}). First, {name!r}: {cause}")


def _specification(job: dict[str, Any], folder: Path, read: dict[str, Inputs], quiet: bool) -> dict[str, Any]:
    """Turn one job into a specification for `fit_many`. Jobs that name the same files share them."""
    for key in ("model", "formula"):
        if not isinstance(job.get(key), str):
            raise ValueError(f"`{key}` is needed, as text in quotes.")
    for key in job.keys() & {*_FOR_THE_REPORT, "report"}:
        raise ValueError(f"`{key}` is for the report of the whole batch. Put it above the first [[job]].")
    files = {name: job.pop(name) for name in FILE_OPTIONS if name in job}
    inputs = inputs_for(job["formula"], files, job, folder, quiet)
    inputs = read.setdefault(repr(inputs), inputs)
    model, spec = job.pop("model"), {key: job.pop(key) for key in _FOR_THE_BATCH if key in job}
    arguments = model_arguments(model, spec["formula"], job, inputs, spec.get("by"))
    return spec | arguments | {"model": model_named(model), "data": inputs.data}
