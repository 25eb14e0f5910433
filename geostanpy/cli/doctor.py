"""``geostanpy doctor``: what this installation has, and what it lacks."""

import argparse
import importlib
import os
import platform
from importlib import metadata, resources

from .. import __version__
from .._runtime import cache_directory, core_count
from ..bayes.engines import choose_engine, engine_versions

_REINSTALL = "Install geostanpy again with pip."


def run(options: argparse.Namespace) -> None:
    """Print the state of the installation. Fail if it cannot fit every model."""
    versions, faults = engine_versions(), []
    report = {"geostanpy": f"{__version__}, on Python {platform.python_version()} ({platform.system()})"}
    report["embedded engine"] = f"stanli {versions['embedded']}" if versions["embedded"] else "not found"
    try:
        report[choose_engine("cmdstan")] = str(versions["cmdstan"])
    except ValueError as error:
        report["cmdstan"] = f"optional. {error}"
    try:
        report["default engine"] = engine = choose_engine()
        if versions[engine] is None:
            faults.append(f"There is no Stan engine. {_REINSTALL}")
    except ValueError as error:
        faults.append(str(error))
    cache = cache_directory()
    size = sum(file.stat().st_size for file in cache.rglob("*") if file.is_file())
    report["cache"] = f"{cache} ({size / 1e6:,.1f} MB)"
    nearest = next(folder for folder in (cache, *cache.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        faults.append("The cache cannot be written. Set GEOSTANPY_CACHE to a folder that can.")
    broken = _broken_native_modules()
    report["compiled code"] = f"missing: {', '.join(broken)}" if broken else "found"
    if broken:
        faults.append(f"Some compiled code is missing. {_REINSTALL} It needs a C++ compiler.")
    try:
        report["cores"] = str(core_count())
    except ValueError as error:
        faults.append(str(error))
    try:
        report["dask"] = metadata.version("distributed")
    except metadata.PackageNotFoundError:
        report["dask"] = 'optional. For batches on a cluster: pip install "dask[distributed]"'
    for name, state in report.items():
        print(f"{name:<17}{state}")
    if faults:
        raise ValueError(" ".join(faults))


def _broken_native_modules() -> list[str]:
    broken = []
    for file in resources.files("geostanpy.native").iterdir():
        if file.name.endswith(".pyi"):
            try:
                importlib.import_module(f"geostanpy.native.{file.name.removesuffix('.pyi')}")
            except ImportError:
                broken.append(file.name.removesuffix(".pyi"))
    return broken
