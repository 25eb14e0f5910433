"""Find CmdStan where cmdstanpy would, without importing cmdstanpy (which makes a temporary folder)."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

EXECUTABLE_SUFFIX = ".exe" if os.name == "nt" else ""
_OLDEST = (2, 36)  # the first with sum_to_zero_vector
_REMEDY = (
    "Install CmdStan with `python -m cmdstanpy.install_cmdstan` (it needs make and a C++ compiler) or "
    "`conda install -c conda-forge cmdstan`, set CMDSTAN to the folder of an installation, or use "
    "engine='embedded', which needs no compiler."
)


@dataclass(frozen=True)
class CmdStan:
    """A usable installation."""

    home: Path
    version: str

    @property
    def needs_jacobians(self) -> bool:
        """Whether it is of the versions that may come to refuse ``_lp`` functions in the transforms."""
        return _numbers(self.version) >= (2, 40)

    def environment(self) -> dict[str, str]:
        """Return the environment for a compiled program: Windows finds the TBB library through PATH."""
        libraries = os.environ.get("STAN_TBB") or self.home / "stan" / "lib" / "stan_math" / "lib" / "tbb"
        return os.environ | {"PATH": os.pathsep.join([os.path.abspath(libraries), *os.get_exec_path()])}


def find_cmdstan() -> CmdStan:
    """Return the installation in ``CMDSTAN``, or else the newest in ``~/.cmdstan``; or say what is amiss."""
    if os.environ.get("CMDSTAN"):
        home = Path(os.environ["CMDSTAN"]).absolute()
    elif homes := [
        path for path in Path(os.path.expanduser("~/.cmdstan")).glob("cmdstan-*") if path.is_dir()
    ]:
        home = max(homes, key=lambda path: (_numbers(path.name), "-rc" not in path.name, path.name))
    else:
        raise ValueError(f"CmdStan is not installed. {_REMEDY}")
    try:
        makefile = (home / "makefile").read_text(encoding="utf-8", errors="replace")
    except OSError:
        makefile = ""
    found = re.search(r"^CMDSTAN_VERSION := (\S+)", makefile, re.MULTILINE)
    if not found or not (home / "bin" / f"stanc{EXECUTABLE_SUFFIX}").is_file():
        raise ValueError(f"The folder {home} does not hold a built CmdStan. {_REMEDY}")
    if _numbers(found[1]) < _OLDEST:
        oldest = ".".join(map(str, _OLDEST))
        raise ValueError(f"CmdStan {found[1]} in {home} is too old: {oldest} or later is needed. {_REMEDY}")
    return CmdStan(home, found[1])


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))
