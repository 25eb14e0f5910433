"""Build the native modules, and ship the top-level ``stan/`` folder inside the package."""

import os
import sys
import tempfile
from pathlib import Path

from pybind11.setup_helpers import Pybind11Extension
from setuptools import find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

NATIVE = Path("geostanpy/native")
STAN = [
    "geostanpy.stan",
    *(f"geostanpy.stan.{path.name}" for path in Path("stan").iterdir() if path.is_dir()),
]
TO_INSTALL = {
    "win32": (
        'Microsoft C++ Build Tools, with "Desktop development with C++":\n'
        "    https://visualstudio.microsoft.com/visual-cpp-build-tools/"
    ),
    "darwin": "Apple's command line tools:\n    xcode-select --install",
    "linux": (
        "them with your package manager:\n"
        "    Debian, Ubuntu:  sudo apt install g++ python3-dev\n"
        "    Fedora, RHEL:    sudo dnf install gcc-c++ python3-devel\n"
        "    conda:           conda install -c conda-forge cxx-compiler"
    ),
}


class BuildNative(build_ext):
    """Try the compiler on a trivial file first, so that its absence is reported as such."""

    def build_extensions(self) -> None:
        """Compile the native modules side by side, or say what to install."""
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.cpp")
            probe.write_text("#include <Python.h>\n#include <optional>\nstd::optional<int> probe;\n")
            try:
                self.compiler.compile(
                    [str(probe)], output_dir=folder, extra_postargs=self.extensions[0].extra_compile_args
                )
            except (CCompilerError, ExecError, PlatformError, OSError) as error:
                sys.exit(
                    f"{error}\n\nBuilding geostanpy from source needs a C++17 compiler and Python's headers. "
                    f"Install {TO_INSTALL.get(sys.platform, TO_INSTALL['linux'])}\n"
                    "Then try again. A wheel of geostanpy needs neither."
                )
        self.parallel = self.parallel or min(os.cpu_count() or 1, len(self.extensions))
        super().build_extensions()


setup(
    packages=[*find_packages(include=["geostanpy*"]), *STAN],
    package_dir={"geostanpy.stan": "stan"},
    cmdclass={"build_ext": BuildNative},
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
