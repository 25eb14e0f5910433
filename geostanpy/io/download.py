"""Download files: checked example data, and zipped maps."""

import hashlib
import os
import tempfile
import zipfile
import zlib
from pathlib import Path, PureWindowsPath

from .._files import replacing
from .._runtime import cache_directory


def cached_file(name: str, url: str, sha256: str) -> Path:
    """Return a data file from the folder ``GEOSTANPY_DATA``, or else from the cache, downloading it once."""
    chosen = os.environ.get("GEOSTANPY_DATA")
    folder = Path(chosen).expanduser() if chosen else cache_directory() / "data"
    path = folder / name
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256:
        return path
    remedy = f"Download {url} and save it as {path}"
    if chosen:
        problem = "does not have the expected SHA-256" if path.is_file() else "does not exist"
        raise ValueError(f"GEOSTANPY_DATA is set, but {path} {problem}. {remedy}.")
    remedy += ", or in a folder named by the environment variable GEOSTANPY_DATA."
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(path) as arrived:
        _download(url, arrived, remedy)
        if hashlib.sha256(arrived.read_bytes()).hexdigest() != sha256:
            raise OSError(f"The download of {name} does not have the expected SHA-256. {remedy}")
    return path


def _download(url: str, target: Path, remedy: str, *, progress: bool = False) -> Path:
    import pooch

    try:
        pooch.HTTPDownloader(progressbar=progress, chunk_size=1 << 16, timeout=30)(url, str(target), None)
    except OSError as error:  # includes every error of requests
        raise ConnectionError(f"The download failed ({error}). {remedy}") from error
    return target


def get_shp(url: str, folder: str | os.PathLike[str] = "shape", *, quiet: bool = False) -> Path:
    """Download a zipped shapefile and unpack it.

    Nothing reaches `folder` until the whole archive has arrived and been checked, and nothing is written
    outside it. Files there with the same names are replaced; others are kept.

    Parameters
    ----------
    url : str
        The http or https address of a .zip file.
    folder : str or path
        Where to put the files. It is created if need be.
    quiet : bool
        Whether to leave out the progress bar and the printed list of files.

    Returns
    -------
    pathlib.Path
        The folder, which ``geopandas.read_file`` opens.
    """
    if not isinstance(url, str) or not url.lower().startswith(("http://", "https://")):
        raise ValueError(f"`url` must start with http:// or https://, but is {url!r}.")
    folder = Path(folder).expanduser()
    # Working on the destination's file system makes the last step a rename.
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"`folder` cannot be created, because {nearest} is a file. Choose another.")
    with tempfile.TemporaryDirectory(dir=nearest, prefix=".download-") as scratch:
        remedy = f"Check your connection and the address {url}"
        unpacked = Path(scratch) / "files"
        files = _unpack(_download(url, Path(scratch, "download"), remedy, progress=not quiet), unpacked, url)
        for name in files:
            _check_destination(folder, name)
        for name in files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (unpacked / name).replace(folder / name)
    if not quiet:
        print(*(folder / name for name in files), sep="\n")
    return folder


def _unpack(archive: Path, folder: Path, url: str) -> list[Path]:
    """Unpack an archive into a new folder, and return the relative paths of its files."""
    try:
        with zipfile.ZipFile(archive) as zipped:
            for name in zipped.namelist():
                if PureWindowsPath(name).anchor or ".." in PureWindowsPath(name).parts:
                    raise ValueError(f"The archive at {url} holds {name!r}, a path outside `folder`.")
            zipped.extractall(folder)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{url} is not a readable .zip file ({error}). Check the address.") from error
    files = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    if not files:
        raise ValueError(f"The archive at {url} is empty. Check the address.")
    return files


def _check_destination(folder: Path, name: Path) -> None:
    target = folder / name
    blocked = target.is_dir() or any((folder / parent).is_file() for parent in name.parents)
    if blocked or not target.parent.resolve().is_relative_to(folder.resolve()):
        raise ValueError(
            f"Cannot write {target}: a file, folder or link is in the way. Choose a new `folder`."
        )
