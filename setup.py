"""Build the native modules, and ship the top-level ``stan/`` folder inside the package."""

from pathlib import Path

from pybind11.setup_helpers import Pybind11Extension
from setuptools import find_packages, setup

NATIVE = Path("geostanpy/native")

setup(
    packages=[*find_packages(include=["geostanpy*"]), "geostanpy.stan"],
    package_dir={"geostanpy.stan": "stan"},
    ext_modules=[
        Pybind11Extension(
            f"geostanpy.native.{source.stem}",
            [source.as_posix()],
            depends=[header.as_posix() for header in sorted(NATIVE.glob("*.hpp"))],
            cxx_std=17,
        )
        for source in sorted(NATIVE.glob("*.cpp"))
    ],
)
