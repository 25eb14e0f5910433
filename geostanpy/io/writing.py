"""Write file names and tables in which users' text stays text."""

import csv
import hashlib
import re
from os import PathLike
from typing import Any

import pandas as pd

from .._files import replacing

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]")


def file_stem(name: str) -> str:
    """Turn any text into a file name that is safe, and distinct, on every system.

    The digest tells apart names that differ only in case or punctuation, and keeps clear of the names
    that Windows reserves.
    """
    readable = re.sub(r"[\W_]+", "_", name).strip("_").encode()[:100].decode(errors="ignore")
    return f"{readable or 'fit'}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:10]}"


def write_csv(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table's columns as a CSV file in which a spreadsheet finds no formula."""
    inert = table.astype(object).map(_inert).rename(columns=_inert)
    with replacing(path) as partial:
        # All text is quoted, or a spreadsheet that splits at semicolons could find a formula inside it.
        inert.to_csv(partial, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8-sig")


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
