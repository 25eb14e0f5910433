"""Warning classes, and the checks that give every error about input the same form."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ._types import Array

_PACKAGE = str(Path(__file__).parent) + os.sep


class GeostanpyWarning(UserWarning):
    """Base class of the package's warnings."""


class ConvergenceWarning(GeostanpyWarning):
    """A fit has not converged or sits on a boundary, so its numbers need care."""


class UnknownArgumentError(TypeError, ValueError):
    """A misspelt keyword: a TypeError as anywhere in Python, and a ValueError like all other bad input."""


def warn(message: str, category: type[Warning] = GeostanpyWarning) -> None:
    """Issue a warning that points at the user's line of code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """List the first few items, and count the rest."""
    values = [item.item() if isinstance(item, np.generic) else item for item in items]
    rest = f" and {len(values) - most} more" if len(values) > most else ""
    return ", ".join(map(repr, values[:most])) + rest


def suggestion(name: Any, options: Iterable[Any]) -> str:
    """Name the nearest option to a misspelt one, or else list the options."""
    known = {str(option).lower(): option for option in options}
    near = difflib.get_close_matches(str(name).lower(), known, n=1)
    return f"Did you mean {known[near[0]]!r}?" if near else f"Choose from {listing(known.values(), 25)}."


def check_choice(value: Any, options: Iterable[str], argument: str) -> str:
    """Return `value` if it is one of `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {argument} {value!r}. {suggestion(value, options)}")
    return value


def check_integer(value: Any, argument: str, minimum: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `minimum`."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"`{argument}` must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_between(value: Any, argument: str, low: float = -np.inf, high: float = np.inf) -> float:
    """Return `value` as a float if it lies strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"`{argument}` must be a number above {low:g} and below {high:g}, not {value!r}.")
    return float(value)


def check_column(data: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    """Return the column of `data` that an argument names."""
    if name not in list(data.columns):
        raise ValueError(f"`{argument}` names no column: {name!r}. {suggestion(name, data.columns)}")
    return data[name]


def as_list(names: Any) -> list[Any]:
    """Return one name, several or none as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def refuse_areas(bad: Array, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise an error that names the areas where `bad` is true, if there are any."""
    if bad.any():
        noun = "area" if bad.sum() == 1 else "areas"
        raise ValueError(f"{problem} in {noun} {listing(index[bad])}. {remedy}")


def available_memory() -> float:
    """Bytes of memory this process may use: the machine's, or less if it or its container has a limit."""
    import psutil

    sizes = [psutil.virtual_memory().total, *_container_limits()]
    if hasattr(psutil, "RLIMIT_AS"):  # Linux and FreeBSD; other systems do not enforce these limits
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                sizes.append(max(limit - taken, 0))
    return float(min(sizes))


def _container_limits(root: Path = Path("/")) -> list[int]:
    """Return the limits on this process's control groups and those above them, as Docker and Slurm set."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2 of cgroups
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((root / "sys/fs/cgroup" / controllers / folder / name).read_text()))
    return limits


def check_memory(doubles: float, what: str, alternative: str) -> None:
    """Refuse a request for more double-precision numbers than fit in memory."""
    needed, available = 8.0 * doubles, available_memory()
    if needed > 0.8 * available:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB. {alternative}"
        )
