"""Keep the files of a CmdStan run in a folder that may hold other things."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..._files import scratch_folder
from ..._runtime import held_signals, orderly_termination

# Lists the files of the folder's latest run: nothing else there is ever touched.
_MANIFEST = ".geostanpy-run"


def free_stem(folder: Path | None, program: str) -> str:
    """Choose how the names of a run's files begin, so that none is the name of a file of the user's."""
    base = re.sub(r"[^A-Za-z0-9]", "_", program)
    if folder is None or not folder.is_dir():
        return base
    others = [name.lower() for name in set(os.listdir(folder)) - set(_latest_run(folder))]
    stems = itertools.chain([base], (f"{base}-run{number}" for number in itertools.count(2)))
    return next(
        stem
        for stem in stems
        if not any(name.startswith((f"{stem.lower()}_", f"{stem.lower()}.")) for name in others)
    )


@contextlib.contextmanager
def run_folder(destination: Path | None) -> Iterator[Path]:
    """Give a folder to run in. If all goes well its files go to `destination`; otherwise none is left."""
    if destination is None:
        with scratch_folder() as folder:
            yield folder
        return
    new = [place for place in (destination, *destination.parents) if not place.exists()]
    destination.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        stack.enter_context(orderly_termination())
        stack.callback(_remove_if_empty, new)
        folder = stack.enter_context(scratch_folder(destination))
        yield folder
        with held_signals():
            _publish(folder, destination)


def _publish(folder: Path, destination: Path) -> None:
    """Move a run into place, and the run before it into a new subfolder."""
    names = sorted(os.listdir(folder))
    (folder / _MANIFEST).write_text("\n".join(names), encoding="utf-8")
    in_the_way = {name for name in [*_latest_run(destination), *names] if os.path.lexists(destination / name)}
    if in_the_way:
        places = (destination / f"earlier-{number}" for number in itertools.count(1))
        earlier = next(place for place in places if not os.path.lexists(place))
        earlier.mkdir()
        for name in in_the_way:
            (destination / name).rename(earlier / name)
    for name in [_MANIFEST, *names]:
        (folder / name).replace(destination / name)


def _latest_run(folder: Path) -> list[str]:
    try:
        listed = (folder / _MANIFEST).read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return []
    return [name for name in os.listdir(folder) if name in listed]


def _remove_if_empty(folders: list[Path]) -> None:
    with contextlib.suppress(OSError):
        for folder in folders:
            folder.rmdir()
