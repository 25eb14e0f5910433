"""The mark of a suppressed count, which tells it from a missing one after any join, filter or split.

The readers mark it twice. Its NaN has bits of its own, which pandas and NumPy copy with the value whatever
the column is called and whichever columns are kept. And a column named ``suppressed`` flags its row, which
survives what the bits do not: a CSV file, or a nullable dtype.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, warn
from .._types import Array

# A quiet NaN. The payload is in the high bits, which float32 keeps too.
_BITS, _SIGN = np.uint64(0x7FFD_5A5A_0000_0000), np.uint64(1 << 63)
SUPPRESSED = _BITS.view(np.float64)
_LOST = "suppressed counts are treated as missing"
_FLAG = re.compile(r"(?:.*[\W_])?suppressed(?:[\W_].*)?", re.IGNORECASE)  # merges add suffixes


def is_suppressed(values: Any) -> Array:
    """Tell which values are the NaN that stands for a suppressed count."""
    values = np.asarray(values)
    if values.dtype.kind != "f":
        return np.zeros(values.shape, bool)
    return (values.astype(np.float64).view(np.uint64) & ~_SIGN) == _BITS


def suppressed_rows(data: pd.DataFrame, outcome: Iterable[Any]) -> Array:
    """Tell in which rows one of the columns named in `outcome` is suppressed."""
    return _suppressed(data, outcome, _flagged(data))


def _suppressed(data: pd.DataFrame, outcome: Iterable[Any], flagged: Array) -> Array:
    columns = [data[name] for name in outcome if name in data.columns]
    found, blank = np.zeros((2, len(data)), bool)
    for values in columns:
        if values.ndim == 1 and (marked := is_suppressed(values)).any():
            found |= marked
        elif values.ndim == 1:
            blank |= values.isna().to_numpy()
    return found | (blank & flagged)


def _flagged(data: pd.DataFrame) -> Array:
    found = np.zeros(len(data), bool)
    for k, name in enumerate(data.columns):
        if isinstance(name, str) and _FLAG.fullmatch(name):
            found |= data.iloc[:, k].isin([True, "True", "TRUE"]).to_numpy(bool)
    return found


def warn_of_suppressed(data: pd.DataFrame, outcome: Iterable[Any], censored: Any = False) -> None:
    """Warn if the columns of an outcome have suppressed counts in rows other than the `censored` ones."""
    outcome, free, flagged = list(outcome), ~np.asarray(censored, dtype=bool), _flagged(data)
    _warn_of_filling(data, outcome, flagged & free)
    lost = _suppressed(data, outcome, flagged) & free
    if lost.any():
        warn(
            f"{lost.sum():,} {_LOST} ({listing(data.index[lost], 3)}), "
            "which biases rates upwards. Use a Stan model with censored='suppressed' and "
            "the range that your source hides, such as censor_point=9, or (1, 9) if it shows zeros."
        )


def _warn_of_filling(data: pd.DataFrame, outcome: list[Any], flagged: Array) -> None:
    """Warn if all flagged rows hold one count, as they do after ``fillna``."""
    for name in (name for name in outcome if name in data.columns and flagged.sum() > 1):
        values = pd.unique(data[name].to_numpy()[flagged].ravel())
        if len(values) == 1 and not pd.isna(values[0]):
            warn(
                f"All {flagged.sum():,} rows flagged as suppressed have {values[0]} in {name!r}. If that was "
                "filled in, it biases the rates. Use a Stan model with censored='suppressed' instead."
            )


def warn_of_suppressed_jobs(jobs: pd.DataFrame) -> None:
    """Repeat the warning for a batch, whose table has a row for each ``job`` with its ``warnings``."""
    lost = jobs["job"][jobs["warnings"].astype(str).str.contains(_LOST, na=False)]
    if len(lost):
        warn(
            f"In {len(lost)} of {len(jobs)} fits, {_LOST}, which biases rates upwards: {listing(lost, 3)}. "
            "The column 'warnings' says what to do."
        )
