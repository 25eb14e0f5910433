"""Write files so that a crash leaves no half of one, and a failure names the file."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from ._runtime import orderly_termination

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
    with orderly_termination():
        try:
            yield partial
            with partial.open("r+b") as written:
                os.fsync(written.fileno())
            partial.replace(target)
        except Exception as error:
            if restated := _naming(error, partial, target):
                raise restated from None
            raise
        finally:
            with suppress(OSError):
                partial.unlink()


def _naming(error: Exception, partial: Path, target: Path) -> OSError | None:
    """Restate a failure to write `partial` as one to write `target`; give None for any other error."""
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError | TimeoutError):
        if error.filename is None or partial.name in str(error):
            return OSError(error.errno, os.strerror(error.errno), str(target))
    elif partial.name in str(error):  # GDAL has errors of its own
        return OSError(f"Cannot write {str(target)!r}: {str(error).replace(partial.name, target.name)}")
    return None


def check_writable(folder: str | PathLike[str], argument: str) -> Path:
    """Return a folder's absolute path, if it can be made and written in. This leaves nothing on the disk."""
    if not isinstance(folder, str | PathLike) or not os.fspath(folder):
        raise ValueError(f"`{argument}` must be the path of a folder, not {folder!r}.")
    path = Path(folder).expanduser().absolute()
    existing = next((place for place in (path, *path.parents) if os.path.lexists(place)), path)
    try:
        # Permissions alone say nothing of a full disk, a read-only mount or a name that is too long.
        with scratch_folder(existing) as scratch:
            for part in path.relative_to(existing).parts:
                (scratch / part).mkdir(exist_ok=True)
            (scratch / _PARTIAL).write_bytes(bytes(4096))
    except OSError as error:
        reason = error.strerror if os.path.isdir(existing) else f"{str(existing)!r} is not a folder"
        raise ValueError(f"Cannot write in {str(path)!r}: {reason}. Give another `{argument}`.") from None
    return path


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """Give a new folder, hidden in `parent` or in the system's place, and remove it even on SIGTERM."""
    with orderly_termination():
        folder = Path(tempfile.mkdtemp(prefix=_PARTIAL if parent else "geostanpy-", dir=parent))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def remove_partial_files(folder: Path) -> None:
    """Delete what `replacing` and `scratch_folder` left in a folder when their process was killed."""
    for leftover in folder.glob(f"{_PARTIAL}*"):
        if leftover.is_dir():
            shutil.rmtree(leftover, ignore_errors=True)
        else:
            leftover.unlink(missing_ok=True)
