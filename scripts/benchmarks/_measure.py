"""What the benchmarks of the Stan models share: the cases, and how a fit is measured."""

import functools
import inspect
import json
import multiprocessing
import os
import pkgutil
import resource
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from subprocess import PIPE
from types import ModuleType
from typing import Any

import pandas as pd

import geostanpy as gs

BASELINES = Path(__file__).resolve().parents[3] / "shared" / "baselines"


def baselines() -> ModuleType:
    """Return the module with the baseline programs and the data sets they are timed on."""
    if not BASELINES.exists():
        sys.exit("This benchmark needs the baselines and data in ../shared, beside the checkout.")
    sys.path.insert(0, str(BASELINES))
    import baselines

    return baselines


def cpu_seconds() -> float:
    """Return the CPU time of this process and of its finished children."""
    return sum(
        resource.getrusage(who)[k] for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN) for k in (0, 1)
    )


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def version(folder: Path | None = None) -> Iterator[Callable[..., Any]]:
    """Start a process that imports the package from any `folder`; yield a caller of "script.function".

    Arguments and results travel as JSON. The result is None if a signal ended the process.
    """
    path = [*([str(folder.resolve())] if folder else []), str(Path(__file__).resolve().parent)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([*path, os.environ.get("PYTHONPATH", "")])}
    command = [sys.executable, "-P", "-c", "import _measure; _measure.serve()"]
    with subprocess.Popen(command, env=environment, stdin=PIPE, stdout=PIPE, text=True) as process:

        def call(*request: Any) -> Any:
            print(json.dumps(request), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()) and process.wait() >= 0:
                raise RuntimeError(f"{request[0]} failed.")
            return json.loads(answer or "null")

        yield call


def serve() -> None:
    """Answer the calls of `version`."""
    for function, *arguments in map(json.loads, sys.stdin):
        with redirect_stdout(sys.stderr):
            result = pkgutil.resolve_name(function)(*arguments)
        print(json.dumps(result), flush=True)


def apart(function: str, *arguments: Any, folder: Path | None = None) -> Any:
    """Make one call in a new `version`."""
    with version(folder) as call:
        return call(function, *arguments)


def take_turns(
    label: str, versions: list[Callable[..., Any]], *request: Any, turns: int, seconds: float
) -> None:
    """Show the medians of two versions' figures, and of their ratios turn by turn.

    A shared host changes speed within a minute, so only neighbouring times can be compared. The turn's number
    is the last argument. There are at least so many `turns`, over at least so many `seconds`.
    """
    runs: list[list[dict[str, float]]] = []
    while len(runs) < turns or sum(own["seconds"] for pair in runs for own in pair) < seconds:
        order = (-1) ** len(runs)
        runs.append([call(*request, len(runs) + 1) for call in versions[::order]][::order])
    now, then = (pd.DataFrame(own) for own in zip(*runs, strict=True))
    show(f"{label}: now", now.median().to_dict())
    show(f"{label}: release", then.median().to_dict())
    show(
        f"{label}: ratio", (now / then).filter(["seconds", "ess/s"]).median().to_dict() | {"turns": len(runs)}
    )


def model_call(model: str, case: Any) -> Callable[..., Any]:
    """Return our counterpart of a baseline model, or another Gaussian model, on a baseline case."""
    covariates, table, A = " + ".join(case.covariates), case.table, case.adjacency
    counts, continuous = f"y ~ offset(log(exposure)) + {covariates}", f"z ~ {covariates}"
    if model == "car":
        return functools.partial(gs.stan_car, counts, table, C=A, family="poisson")
    if model == "bym2":
        return functools.partial(gs.stan_icar, counts, table, C=A, type="bym2")
    if model == "gaussian_car":
        return functools.partial(gs.stan_car, continuous, table, C=A)
    return functools.partial(gs.stan_sar, continuous, table, C=gs.row_standardize(A), type=model.upper())


def forget_graphs() -> None:
    """Clear what the package remembers of each graph, so that the next call prepares it again."""
    for name, module in list(sys.modules.items()):
        for cached in vars(module).values() if name.startswith("geostanpy.") else ():
            if inspect.isfunction(cached) and hasattr(cached, "cache_clear"):
                cached.cache_clear()


def measure(call: Callable[..., Any], **options: Any) -> tuple[dict[str, float], Any]:
    """Time a whole call, with nothing about its graph prepared; return the figures and the fit."""
    forget_graphs()
    start = cpu_seconds()
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        fit = call(**{"quiet": True, "engine": os.environ.get("GEOSTANPY_ENGINE", "embedded"), **options})
    seconds, summary = cpu_seconds() - start, fit.summary()
    ess = summary["ess_bulk"].min()
    figures = {"seconds": seconds, "ess": ess, "ess/s": ess / seconds, "r_hat": summary["r_hat"].max()}
    return figures | {"divergences": fit.diagnostic["divergences"]}, fit


def show(label: str, figures: dict[str, float]) -> None:
    """Print one result as soon as it is known."""
    print(f"{label:35} " + "  ".join(f"{name} {value:.5g}" for name, value in figures.items()), flush=True)
