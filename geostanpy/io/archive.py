"""Saved fits: one ZIP file that holds ``fit.json`` and NumPy arrays, and no pickle."""

import functools
import importlib
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from .. import __version__
from .._files import replacing
from .._fit import Fit
from .._saveable import REGISTER
from .._types import Array
from . import format1, format2
from .codec import Decoder, Encoder

FORMAT = "geostanpy fit"
SUFFIX = ".gsfit"
VERSION = 3
#: ``MIGRATIONS[v]`` rewrites the JSON of a version ``v`` fit as version ``v + 1``. Renaming a key or
#: changing its meaning takes a new version and an entry here; a new key with a default takes neither.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: format1.migrate, 2: format2.migrate}
#: Importing these registers every saveable class. Nothing named by a file is ever imported.
MODULES = (
    "formula.design",
    "terms",
    "bayes.results",
    "likelihood.spmodel",
    "likelihood.hglm",
    "likelihood.copcar",
    "likelihood.filtering",
    "_autologistic",
)
_MANIFEST, _NOTE = "fit.json", "note.json"
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, OverflowError),
    *(ValueError, TypeError, LookupError, AttributeError, RuntimeError, ArithmeticError),
)
_UPGRADE = "Upgrade with `pip install --upgrade geostanpy`."


class _UnreadableError(ValueError):
    """The file is intact, but not for this version to read."""


def save(fit: Fit, path: str | PathLike[str]) -> None:
    """Write a fit to a file, which is replaced only once the new one is complete."""
    with replacing(path) as partial, partial.open("wb") as stream:
        write(fit, stream)


def write(fit: Fit, stream: IO[bytes], note: Any = None) -> None:
    """Write a fit to a binary stream, with an optional `note` that can be read without the fit."""
    encode = Encoder()
    try:
        manifest = {"format": FORMAT, "version": VERSION, "geostanpy": __version__, "fit": encode(fit)}
    except TypeError as error:
        raise ValueError(f"This fit cannot be saved: {error}. Use numbers or text in its place.") from error
    documents = {_MANIFEST: manifest} | ({} if note is None else {_NOTE: note})
    with zipfile.ZipFile(stream, "w") as archive:
        for name, document in documents.items():
            archive.writestr(zipfile.ZipInfo(name), json.dumps(document), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(encode.arrays):
            # Draws hardly compress, so arrays are stored as they are.
            with archive.open(zipfile.ZipInfo(f"arrays/{number}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | PathLike[str]) -> Any:
    """Open a fit that its ``save`` method, ``fit_many`` or the command line wrote.

    The file holds only numbers and text, so opening it runs none of its author's code. The fit summarises,
    predicts and plots without a Stan engine.

    Parameters
    ----------
    path : str or path
        The saved fit.

    Returns
    -------
    Fit
        A fit of the class that was saved.

    Raises
    ------
    ValueError
        If the file is not a saved fit, is damaged, or comes from a newer version of geostanpy.
    """
    with _opened(path) as (archive, manifest):
        tree = manifest["fit"]
        for version in range(manifest["version"], VERSION):
            tree = MIGRATIONS[version](tree)
        fit = Decoder(functools.cache(functools.partial(_array, archive)), _saveable)(tree)
        if not isinstance(fit, Fit):
            raise TypeError("it holds no fit")
        return fit


def read_note(path: str | PathLike[str]) -> Any:
    """Return the note written with a fit, or None, after checking that the whole file is intact."""
    with _opened(path) as (archive, _):
        if (member := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"bad checksum for {member}")
        return json.loads(archive.read(_NOTE)) if _NOTE in archive.namelist() else None


@contextmanager
def _opened(path: str | PathLike[str]) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    """Open an archive, and turn whatever goes wrong in reading it into one kind of error."""
    name, writer = repr(str(path)), __version__
    with Path(path).expanduser().open("rb") as stream:
        try:
            if stream.read(2) != b"PK":
                raise _UnreadableError("is not a saved fit. Open a file that `fit.save` wrote.")
            with zipfile.ZipFile(stream) as archive:
                manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else {}
                if manifest.get("format") != FORMAT:
                    raise _UnreadableError("is not a saved fit, but some other ZIP file.")
                writer = manifest["geostanpy"]
                if manifest["version"] > VERSION:
                    raise _UnreadableError(
                        f"was saved by a newer geostanpy ({writer}, format {manifest['version']}); "
                        f"this one reads up to format {VERSION}. {_UPGRADE}"
                    )
                yield archive, manifest
        except _UnreadableError as error:
            raise ValueError(f"{name} {error}") from None
        except _DAMAGE as error:
            remedy = "Copy it again, or refit the model."
            if writer != __version__:
                remedy += f" It was saved by geostanpy {writer}; if that is newer than this one, upgrade."
            raise ValueError(f"The saved fit {name} is damaged or incomplete ({error}). {remedy}") from error


def _array(archive: zipfile.ZipFile, number: int) -> Array:
    with archive.open(f"arrays/{number:d}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is verified only at the end of a member
            raise ValueError(f"array {number} is longer than its header says")
        return array


def _saveable(tag: str) -> Any:
    for module in MODULES:
        if tag not in REGISTER:
            importlib.import_module(f"geostanpy.{module}")
    if tag not in REGISTER:
        raise _UnreadableError(f"holds a {tag!r}, which only a newer geostanpy knows. {_UPGRADE}")
    return REGISTER[tag]
