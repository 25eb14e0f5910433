"""Fit many models, keep each as it finishes, and tabulate them."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from os import PathLike
from typing import Any

import pandas as pd

from .._errors import ConvergenceWarning, listing, warn
from .._runtime import core_count, orderly_termination, progress_bar
from ..formula.suppressed import warn_of_suppressed_jobs
from ..io.writing import write_csv
from .graphs import Graphs
from .jobs import Job, fingerprints, plan
from .runners import run_locally, run_on_dask
from .store import TABLE, fit_file, open_store
from .worker import ESTIMATES, Task

_COLUMNS = {
    "parameter": "string",
    **dict.fromkeys(ESTIMATES, "float64"),
    "divergences": "Int64",
    "converged": "boolean",
    "status": "string",
    "error": "string",
    "warnings": "string",
    "seed": "int64",
    "file": "string",
    "method": "string",
}


def fit_many(
    model: Callable[..., Any],
    specs: Any,
    data: pd.DataFrame | None = None,
    *,
    by: str | list[str] | None = None,
    output: str | PathLike[str] | None = None,
    seed: int = 0,
    cores: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
    **arguments: Any,
) -> pd.DataFrame:
    """Fit a model for each specification and each group of a table.

    A job that fails is recorded with its error, and the others go on. With `output`, each fit is saved as
    it finishes, and a second call skips the jobs whose data and specification are unchanged.

    Parameters
    ----------
    model : callable
        A model function such as `stan_car`, or your own ``function(formula, data, *, seed, ...)`` that
        returns a fit.
    specs : str, list or dict
        A formula; a list of specifications; or a dict of them by name. A specification is a formula, or a
        dict of the model's arguments that may also set ``name``, ``model``, ``data``, ``by`` and ``seed``.
    data : DataFrame or GeoDataFrame, optional
        The table, of pandas or polars. For a labelled graph, its index holds the area ids, repeated in each
        group, unless the model is given ``area``.
    by : str or list of str, optional
        Columns whose combinations of values each get their own fit.
    output : str or path, optional
        The folder for the saved fits and ``estimates.csv``. Without it only the table is kept.
    seed : int
        Each job's seed derives from this number and the job's name, so results do not depend on the other
        jobs, or on where and in what order they run.
    cores : int, optional
        The local cores to use in all. By default ``GEOSTANPY_CORES``, or else all of them.
    client : distributed.Client or str, optional
        A Dask client, or the address of a scheduler, to use in place of local cores.
    overwrite : bool
        Whether to redo every job and overwrite its fit. Otherwise an outdated fit moves to ``replaced/``.
    quiet : bool
        Whether to hide the progress bar.
    **arguments
        Passed to the model in every job, such as ``C`` and ``family``.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter of each job, and one for a failed job: ``job``, the `by` columns,
        ``parameter``, ``estimate``, ``se``, ``lower`` and ``upper`` (95%), ``r_hat``, ``ess_bulk``,
        ``divergences``, ``converged``, ``status`` (``"done"`` or ``"failed"``), ``error``, ``warnings``,
        ``seed``, ``file`` (within `output`) and ``method`` (the one that ran).

    Examples
    --------
    >>> fit_many(stan_car, "deaths ~ offset(log(population))", table, by=["cause", "sex"],
    ...          C=graph, family="poisson", output="results")  # doctest: +SKIP
    """
    jobs = plan(specs, {"model": model, "data": data, "by": by, "seed": seed} | arguments)
    if client is not None and cores is not None:
        raise ValueError("Give `cores` for a local run or `client` for a Dask cluster, not both.")
    cores = core_count(cores)
    with orderly_termination(), nullcontext() if output is None else open_store(output, overwrite) as store:
        known, graphs = fingerprints(jobs) if store else {}, Graphs()
        found = {name: store.finished(name, known[name]) for name in known if store}
        records = {name: record for name, record in found.items() if record is not None}
        todo = [job for job in jobs if job.name not in records]

        def task(job: Job) -> Task:
            rows, given = job.inputs()
            given = graphs.settle(job.model, rows, given)
            return Task(job.name, job.model, job.formula, rows, given, job.seed, known.get(job.name))

        outcomes = run_locally(todo, task, cores) if client is None else run_on_dask(todo, task, client)
        failures = 0
        bar = progress_bar(
            None, quiet, total=len(jobs), initial=len(records), unit="fit", delay=0, leave=True
        )
        with closing(outcomes), bar:
            for outcome in outcomes:
                if store:
                    store.write(outcome)
                records[outcome.name] = outcome.record
                if outcome.record["status"] == "failed":
                    failures += 1
                    bar.set_postfix(failed=failures, refresh=False)
                bar.update()
        table = _tabulate(jobs, records, saved=store is not None)
        if store:
            write_csv(table, store.folder / TABLE)
    _report(table.drop_duplicates("job"))
    return table


def _tabulate(jobs: list[Job], records: dict[str, dict[str, Any]], saved: bool) -> pd.DataFrame:
    taken = {"job", *_COLUMNS} - {"method"}
    groups = {column: f"by_{column}" if column in taken else column for job in jobs for column in job.group}
    # A grouping column named "method" keeps its name, as programs expect.
    own = {key: f"fit_{key}" if key in groups.values() else key for key in _COLUMNS}
    rows = []
    for job in jobs:
        record = records[job.name]
        estimates = record.get("estimates", {"parameter": [None]})
        about = {"job": job.name, **{groups[column]: value for column, value in job.group.items()}}
        about |= {own[key]: record[key] for key in _COLUMNS if key in record} | {"seed": job.seed}
        about["file"] = fit_file(job.name) if saved and record["status"] == "done" else None
        rows += [about | dict(zip(estimates, x, strict=True)) for x in zip(*estimates.values(), strict=True)]
    table = pd.DataFrame(rows, columns=["job", *groups.values(), *own.values()])
    return table.astype({own[key]: kind for key, kind in _COLUMNS.items()})


def _report(jobs: pd.DataFrame) -> None:
    failed = jobs[jobs["status"] == "failed"]
    if len(failed):
        name, error = failed.iloc[0][["job", "error"]]
        warn(f"{len(failed)} of {len(jobs)} jobs failed; see the column 'error'. First, {name!r}: {error}")
    doubtful = jobs["job"][(jobs["status"] == "done") & ~jobs["converged"].fillna(True)]
    if len(doubtful):
        message = f"{len(doubtful)} of {len(jobs)} fits have not converged: {listing(doubtful, 3)}."
        warn(f"{message} The column 'warnings' says what to try.", ConvergenceWarning)
    warn_of_suppressed_jobs(jobs)
