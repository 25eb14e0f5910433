"""Install geostanpy into ``.venv``, if need be, and run the example, the tests or the manual's build there.

This needs only Python and a C++ compiler. Further arguments go to the example, pytest or build_manual.py.
"""

import argparse
import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the checkout in place, unless its requirements and native code are as they last were."""
    sources = [ROOT / "pyproject.toml", ROOT / "setup.py", *sorted(ROOT.glob("geostanpy/native/*.[ch]pp"))]
    state = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    stamp = HOME / f"installed{extras}"
    built = any(path.suffix in (".so", ".pyd") for path in ROOT.glob("geostanpy/native/*"))
    if built and stamp.exists() and stamp.read_text() == state:
        return
    print(
        "Installing into .venv, once: downloading the dependencies and compiling the C++ modules.\n"
        "This takes some minutes, and longer on a slow network or a busy machine.",
        flush=True,
    )
    if not PYTHON.exists():
        venv.create(HOME, with_pip=True)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.run([*pip, "--editable", f".{extras}"], cwd=ROOT).returncode:
        sys.exit("The installation failed; see above. It needs a C++17 compiler and Python's headers.")
    stamp.write_text(state)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["example", "test", "docs"])
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    given = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"geostanpy needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if given.task == "example":
        install("")
        return subprocess.run([PYTHON, ROOT / "scripts" / "example.py", *given.arguments]).returncode
    if given.task == "docs":
        install("[docs]")
        return subprocess.run([PYTHON, ROOT / "scripts" / "build_manual.py", *given.arguments]).returncode
    install("[test]")
    # Many tests start Python, which would compile the package each time where it may not write bytecode.
    subprocess.run([PYTHON, "-m", "compileall", "-q", ROOT / "geostanpy", ROOT / "tests" / "helpers"])
    return subprocess.run(
        [PYTHON, "-m", "pytest", "-q", "-n", "auto", "--dist", "worksteal", *given.arguments], cwd=ROOT
    ).returncode


if __name__ == "__main__":
    sys.exit(main())
