"""The folder of a batch: what is done, what failed, and what has been replaced."""

import itertools
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import filelock

from .._files import check_writable, remove_partial_files, replacing
from .._runtime import held_signals
from ..io import archive
from ..io.writing import file_stem
from .worker import JobOutcome, method_of

TABLE = "estimates.csv"
_SUBFOLDERS = ("fits", "failed", "replaced")


def fit_file(name: str) -> str:
    """Return the path of a job's saved fit within the folder."""
    return f"fits/{file_stem(name)}{archive.SUFFIX}"


@dataclass
class Store:
    """A job's record lives inside its saved fit, so one atomic write both stores it and marks it done."""

    folder: Path
    overwrite: bool

    def finished(self, name: str, fingerprint: str) -> dict[str, Any] | None:
        """Return the record of a job if an intact fit of the same data and specification is here."""
        try:
            note = None if self.overwrite else archive.read_note(self.folder / fit_file(name))
        except (FileNotFoundError, ValueError):
            return None
        if not note or note.get("fingerprint") != fingerprint:
            return None
        if "method" not in note:  # the first records did not have it
            with suppress(ValueError):
                note["method"] = method_of(archive.load(self.folder / fit_file(name)))
        return note

    def write(self, outcome: JobOutcome) -> None:
        """Write a job's fit, or its error. An outdated fit stays in its place until that is safely done."""
        fit = self.folder / fit_file(outcome.name)
        error = self.folder / "failed" / f"{fit.stem}.txt"
        failed = outcome.record["status"] == "failed"
        target = error if failed else fit
        target.parent.mkdir(exist_ok=True)
        with held_signals(), replacing(target) as partial:
            partial.write_bytes(outcome.content)
            if fit.exists() and (failed or not self.overwrite):
                self._keep_copy(fit)
        (fit if failed else error).unlink(missing_ok=True)

    def _keep_copy(self, fit: Path) -> None:
        (self.folder / "replaced").mkdir(exist_ok=True)
        names = (self.folder / "replaced" / f"{fit.stem}.{k}{fit.suffix}" for k in itertools.count(1))
        copy = next(name for name in names if not name.exists())
        try:
            copy.hardlink_to(fit)
        except OSError:  # not every file system has links
            with replacing(copy) as partial:
                shutil.copyfile(fit, partial)


@contextmanager
def open_store(output: str | PathLike[str], overwrite: bool) -> Iterator[Store]:
    """Take a folder for one batch at a time."""
    folder = Path(output).expanduser().absolute()
    if folder.is_file():
        raise ValueError(f"`output` must be a folder, but {str(output)!r} is a file.")
    if (folder / TABLE).exists() and not (folder / "fits").is_dir() and not overwrite:
        raise ValueError(
            f"{str(output)!r} holds an {TABLE} but no fits, so a batch would overwrite it. "
            "Choose another `output`, or pass `overwrite`."
        )
    if (folder / TABLE).is_dir():
        raise ValueError(f"Cannot write {str(folder / TABLE)!r}: it is a folder. Choose another `output`.")
    for place in (folder, *(folder / name for name in _SUBFOLDERS)):
        check_writable(place, "output")
    (folder / "fits").mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout as error:
        raise ValueError(f"Another batch is writing to {str(output)!r}. Wait for it to end.") from error
    with lock:
        for place in (folder, *(folder / name for name in _SUBFOLDERS)):
            remove_partial_files(place)
        yield Store(folder, overwrite)
