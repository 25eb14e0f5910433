"""Run one job, wherever that is, and send back its estimates and its file."""

import io
import os
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that its threads can be limited)

from .._fit import Fit
from .._runtime import one_blas_thread
from ..io import archive
from .jobs import accepts

#: The columns of a Bayesian summary, under the names that a likelihood fit gives them.
_RENAMED = {"mean": "estimate", "sd": "se", "2.5%": "lower", "97.5%": "upper"}
ESTIMATES = ["estimate", "se", "lower", "upper", "r_hat", "ess_bulk"]
# Warning filters, thread limits and the environment belong to the process, so it runs one job at a time.
_TURN = threading.RLock()


@dataclass
class FromData:
    """An argument that depends on a job's rows, such as their standard errors."""

    build: Callable[[pd.DataFrame], Any]


@dataclass(repr=False)
class Task:
    """All that a worker needs for a job. Its result carries the saved fit if there is a `fingerprint`."""

    name: str
    model: Callable[..., Any]
    formula: str
    data: pd.DataFrame
    arguments: dict[str, Any]
    seed: int
    fingerprint: str | None


@dataclass(repr=False)
class JobOutcome:
    """A job's `record` for the table, and the `content` of its file: the saved fit, or the traceback."""

    name: str
    record: dict[str, Any]
    content: bytes

    @classmethod
    def failure(cls, name: str, error: BaseException, message: str | None = None) -> "JobOutcome":
        """Describe a job that raised `error`."""
        record = {"status": "failed", "error": message or one_line(error), "converged": False}
        text = "".join([f"{name}\n{record['error']}\n\n", *traceback.format_exception(error)])
        return cls(name, record, text.encode(errors="replace"))


def one_line(error: BaseException) -> str:
    """Word an error on one line. Our own errors about input need no type in front."""
    message = " ".join(str(error).split())
    return message if type(error) is ValueError else f"{type(error).__name__}: {message}"


def call(model: Callable[..., Any], formula: str, data: pd.DataFrame, arguments: Any, **offered: Any) -> Fit:
    """Fit a model, adding those of the `offered` arguments that it takes."""
    given = {key: x.build(data) if isinstance(x, FromData) else x for key, x in arguments.items()}
    taken = {key: x for key, x in offered.items() if accepts(model, key, by_name=key == "cores")}
    fit = model(formula, data, **given, **taken)
    if not isinstance(fit, Fit):
        raise ValueError(f"The model function must return a fit, but returned {type(fit).__name__}.")
    return fit


def run(task: Task, cores: int) -> JobOutcome:
    """Run a job on at most `cores` cores. Its failure is a result, not an exception."""
    with _TURN, _limited(cores), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            options = {"seed": task.seed, "cores": cores, "quiet": True}
            fit = call(task.model, task.formula, task.data, task.arguments, **options)
            record, stream = _record(fit), io.BytesIO()
            messages = (str(x.message) for x in caught if issubclass(x.category, UserWarning))
            record["warnings"] = " ".join(dict.fromkeys(messages)) or None
            if task.fingerprint is not None:
                archive.write(fit, stream, {"job": task.name, "fingerprint": task.fingerprint, **record})
        except Exception as error:  # noqa: BLE001  (whatever one job raises, the others go on)
            return JobOutcome.failure(task.name, error)
    return JobOutcome(task.name, record, stream.getvalue())


def all_estimates(fit: Fit) -> pd.DataFrame:
    """Return a fit's summary, with a row for any dependence or dispersion parameter that it leaves out."""
    table, params = fit.summary(), getattr(fit, "params", pd.Series())
    rest = params[~params.index.isin(table.index)]
    return pd.concat([table, rest.to_frame("estimate")]) if len(rest) else table


def method_of(fit: Fit) -> str | None:
    """Name the method that made a fit, if its model has a choice of them."""
    names = (getattr(fit, attribute, None) for attribute in ("method", "estmethod"))
    return next((name for name in names if isinstance(name, str)), None)


def _record(fit: Fit) -> dict[str, Any]:
    table = all_estimates(fit).rename(columns=_RENAMED).reindex(columns=ESTIMATES).astype(float)
    converged, divergences = (
        getattr(fit, "converged", None),
        getattr(fit, "diagnostic", {}).get("divergences"),
    )
    return {
        "status": "done",
        "method": method_of(fit),
        "converged": None if converged is None else bool(converged),
        "divergences": None if divergences is None else int(divergences),
        "estimates": {"parameter": [str(name) for name in table.index], **table.to_dict("list")},
    }


@contextmanager
def _limited(cores: int) -> Iterator[None]:
    """Cap the package's own workers, and keep BLAS to one thread so that it rounds alike everywhere."""
    with environment(GEOSTANPY_CORES=str(cores), LOKY_MAX_CPU_COUNT=str(cores)), one_blas_thread():
        yield


@contextmanager
def environment(**variables: str) -> Iterator[None]:
    """Set environment variables for a while."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
