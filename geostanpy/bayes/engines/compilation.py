"""Compile a program for CmdStan, once, into the per-user cache."""

import contextlib
import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
import unicodedata
from pathlib import Path

from filelock import FileLock

from ..._files import replacing, scratch_folder
from ..._runtime import cache_directory, progress_bar
from .installation import EXECUTABLE_SUFFIX, CmdStan
from .programs import StanFile, with_jacobians

# cmdstanpy runs in a child process: it changes the working directory, installs a log handler and keeps a
# temporary folder until exit, and it offers no way to stop make and the compiler.
_COMPILE = """
import sys, cmdstanpy
cmdstanpy.disable_logging()
try:
    cmdstanpy.compile_stan_file(sys.argv[1], cpp_options={"O": sys.argv[2]})
except (ValueError, RuntimeError) as error:
    sys.exit(str(error))
"""
# With g++, higher levels take longer and give no faster gradient: Stan's derivatives do not vectorise.
_OPTIMISATION = "1"


def source_for(program: StanFile, cmdstan: CmdStan) -> str:
    """Return the text that this CmdStan compiles."""
    return with_jacobians(program.source) if cmdstan.needs_jacobians else program.source


def executable(program: StanFile, cmdstan: CmdStan) -> Path:
    """Return the compiled program. Beside it lies the source that Stan's line numbers refer to."""
    # An executable loads libraries from the installation that built it, so its place is in the key too.
    name = program.cache_name(cmdstan.version, str(cmdstan.home), _OPTIMISATION, sysconfig.get_platform())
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
    with lock:
        if not target.is_file():  # another process may have held the lock to compile it
            # Said even in a quiet fit, which would otherwise seem to hang.
            notice = (
                f"Compiling {program.path.name} for CmdStan {cmdstan.version}. This takes a minute or more, "
                'on first use only; engine="embedded" needs no compilation.'
            )
            print(notice, file=sys.stderr, flush=True)
            _build(program, cmdstan, target)
    return target


def _build(program: StanFile, cmdstan: CmdStan, target: Path) -> None:
    with scratch_folder(_folder_for_make(cmdstan)) as scratch:
        source = Path(scratch, f"{target.stem}.stan")
        source.write_text(source_for(program, cmdstan), encoding="utf-8")
        environment = os.environ | {
            "CMDSTAN": str(cmdstan.home),
            "TMPDIR": str(scratch),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "PYTHONUTF8": "1",
        }
        with subprocess.Popen(
            [sys.executable, "-c", _COMPILE, source, _OPTIMISATION],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            start_new_session=True,
        ) as process:
            try:
                console = _follow(process, source)
            except BaseException:
                _stop_with_descendants(process)
                raise
        failure = f"CmdStan cannot compile {program.path.name} (try engine='embedded')"
        if process.returncode:
            raise RuntimeError(f"{failure}:\n{console}")
        _try_to_start(source.with_name(target.name), cmdstan, failure)
        for built in (source, source.with_name(target.name)):
            with replacing(target.with_name(built.name)) as partial:
                shutil.copy(built, partial)


def _follow(process: subprocess.Popen[bytes], source: Path) -> str:
    """Show the step and the time so far, until the process ends; return what it wrote."""
    with progress_bar("Translating to C++", None, bar_format="{desc}: {elapsed}") as bar:
        while True:
            try:
                return process.communicate(timeout=1)[0].decode(errors="replace")
            except subprocess.TimeoutExpired:
                if source.with_suffix(".hpp").exists():
                    bar.set_description_str("Compiling the C++", refresh=False)
                bar.update()


def _try_to_start(built: Path, cmdstan: CmdStan, failure: str) -> None:
    """Keep out of the cache a program that cannot load its libraries."""
    try:
        trial = subprocess.run(
            [built, "help"], stdin=subprocess.DEVNULL, capture_output=True, env=cmdstan.environment()
        )
    except PermissionError:  # nothing may run in the temporary folder, though it may in the cache
        return
    if trial.returncode:
        raise RuntimeError(
            f"{failure}:\nThe program does not start. If it lacks the TBB library, set STAN_TBB to that "
            f"library's folder.\n{trial.stderr.decode(errors='replace')}"
        )


def _folder_for_make(cmdstan: CmdStan) -> Path:
    """Find a writable folder whose path has nothing that make or its shell would misread, such as a space."""
    folders = (Path(tempfile.gettempdir()), cache_directory(), Path("/tmp"), cmdstan.home)
    usable = [folder.resolve() for folder in folders if os.access(folder, os.W_OK)]
    usable += map(_short_name, list(usable))
    for alphabet in (re.ASCII, re.UNICODE):  # accents are accepted, though some toolchains stumble on them
        for folder in usable:
            if _plain(folder.as_posix(), alphabet):
                return folder
    raise RuntimeError("CmdStan can only compile under a path without spaces. Set TMPDIR to such a folder.")


def _plain(path: str, alphabet: re.RegexFlag) -> bool:
    # A tilde is plain in a short name of Windows. Combining marks are how macOS writes accents.
    pattern = r"[A-Za-z]:[\w./+~-]+|[\w./+-]+"
    return bool(re.fullmatch(pattern, unicodedata.normalize("NFC", path), alphabet))


def _short_name(folder: Path) -> Path:
    """Return the name without spaces that Windows keeps for a folder, where there is one."""
    if sys.platform == "win32":
        name = ctypes.create_unicode_buffer(32768)
        if ctypes.windll.kernel32.GetShortPathNameW(str(folder), name, len(name)):
            return Path(name.value)
    return folder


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
