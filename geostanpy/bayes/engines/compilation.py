"""Compile a program for CmdStan, once, into the per-user cache."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

from filelock import FileLock

from ..._files import replacing
from ..._runtime import cache_directory, progress_bar
from .installation import EXECUTABLE_SUFFIX, CmdStan
from .programs import Program

# cmdstanpy runs in a child process: it changes the working directory, installs a log handler and keeps a
# temporary folder until exit, and it offers no way to stop make and the compiler.
_COMPILE = """
import sys, cmdstanpy
cmdstanpy.disable_logging()
try:
    cmdstanpy.compile_stan_file(sys.argv[1])
except (ValueError, RuntimeError) as error:
    sys.exit(str(error))
"""


def executable(program: Program, cmdstan: CmdStan, quiet: bool) -> Path:
    """Return the compiled program. Beside it lies the source that Stan's line numbers refer to."""
    # An executable loads libraries from the installation that built it, so its place is in the key too.
    name = program.cache_name(cmdstan.version, str(cmdstan.home), sysconfig.get_platform())
    folder = cache_directory() / "cmdstan"
    target = folder / f"{name}{EXECUTABLE_SUFFIX}"
    if target.is_file():
        return target
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / f"{name}.lock").acquire()
    except OSError as error:
        raise RuntimeError(
            f"Cannot write to the cache {folder} ({error.strerror}). Set GEOSTANPY_CACHE to another folder."
        ) from None
    notice = f"Compiling {program.path.name} for CmdStan {cmdstan.version} (first use only)"
    with lock:
        if not target.is_file():  # another process may have held the lock to compile it
            with progress_bar(notice, quiet, delay=0, bar_format="{desc}"):
                _build(program, cmdstan, target)
    return target


def _build(program: Program, cmdstan: CmdStan, target: Path) -> None:
    with tempfile.TemporaryDirectory(prefix="geostanpy-", dir=_folder_for_make(cmdstan)) as scratch:
        source = Path(scratch, f"{target.stem}.stan")
        source.write_text(program.source, encoding="utf-8")
        environment = os.environ | {
            "CMDSTAN": str(cmdstan.home),
            "TMPDIR": scratch,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "PYTHONUTF8": "1",
        }
        with subprocess.Popen(
            [sys.executable, "-c", _COMPILE, source],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            start_new_session=True,
        ) as process:
            try:
                console = process.communicate()[0].decode(errors="replace")
            except BaseException:
                _stop_with_descendants(process)
                raise
        if process.returncode:
            raise RuntimeError(
                f"CmdStan cannot compile {program.path.name} (try engine='embedded'):\n{console}"
            )
        for built in (source, source.with_name(target.name)):
            with replacing(target.with_name(built.name)) as partial:
                shutil.copy(built, partial)


def _folder_for_make(cmdstan: CmdStan) -> Path:
    """Find a writable folder whose path has nothing that make or its shell would misread, such as a space."""
    for folder in (Path(tempfile.gettempdir()), cache_directory(), Path("/tmp"), cmdstan.home):
        plain = re.fullmatch(r"([A-Za-z]:)?[\w./+-]+", folder.resolve().as_posix(), re.ASCII)
        if plain and os.access(folder, os.W_OK):
            return folder.resolve()
    raise RuntimeError("CmdStan can only compile under a path without spaces. Set TMPDIR to such a folder.")


def _stop_with_descendants(process: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)
        return
    with contextlib.suppress(ProcessLookupError, PermissionError):  # raised once the group is gone
        os.killpg(process.pid, signal.SIGTERM)  # lets make delete what it has half built
        process.wait()
        for _ in range(100):
            os.killpg(process.pid, 0)
            time.sleep(0.01)
