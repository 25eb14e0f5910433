"""Write files so that a crash leaves no half of one, and so that users' text stays text."""

import csv
import hashlib
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

_PARTIAL = ".partial-"
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]")


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """Give a temporary path to write to, which takes the place of `path` only once it is complete."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {str(target)!r}: its folder does not exist. Create it first.")
    if target.is_dir():
        raise ValueError(f"Cannot write {str(target)!r}: it is a folder. Give the name of a file.")
    partial = target.with_name(f"{_PARTIAL}{secrets.token_hex(8)}{target.suffix}")
    try:
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Delete what `replacing` left in a folder when its process was killed."""
    for leftover in folder.glob(f"{_PARTIAL}*"):
        leftover.unlink()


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
