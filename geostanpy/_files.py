"""Write files so that a crash leaves no half of one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

_PARTIAL = ".partial-"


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
