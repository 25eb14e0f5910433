"""What every long task shares: its cores, random numbers, progress bar and cache."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ._errors import check_integer
from ._types import Seed


def core_count(cores: int | None = None) -> int:
    """Return `cores`, checked; by default ``GEOSTANPY_CORES``, or else the cores this process may use."""
    if cores is not None:
        return check_integer(cores, "cores")
    if limit := os.environ.get("GEOSTANPY_CORES", "").strip():
        return check_integer(int(limit) if limit.isdecimal() else limit, "GEOSTANPY_CORES")
    import joblib

    return joblib.cpu_count()


def generator(seed: Seed) -> np.random.Generator:
    """Return the source of random numbers for a user's `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        return np.random.default_rng(check_integer(seed, "seed", 0))


def progress_bar(label: str | None, quiet: bool | None, **options: Any) -> Any:
    """Return a tqdm bar that appears only once the work has taken two seconds, and then leaves no trace.

    With ``quiet=None`` it shows only on a terminal or in a notebook. `options` override these defaults.
    """
    from tqdm.auto import tqdm

    return tqdm(**{"desc": label, "disable": quiet, "delay": 2, "leave": False} | options)


def cache_directory() -> Path:
    """Return the per-user cache: ``GEOSTANPY_CACHE``, or else the platform's usual place."""
    import platformdirs

    folder = os.environ.get("GEOSTANPY_CACHE") or platformdirs.user_cache_dir("geostanpy", appauthor=False)
    return Path(folder).expanduser().absolute()
