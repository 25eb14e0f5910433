"""Install geostanpy into a new environment, and check that it works there.

``wheel [FILE]`` installs a wheel and its dependencies without building anything, and runs the example and
the tutorial, as printed, with no compiler on the path. Given no file, it builds the wheel from a source
archive, and on Linux repairs it.

``lowest [ARGUMENTS]`` installs the oldest version of each dependency that pyproject.toml allows, and runs the
example and the tests. Use the oldest Python allowed. Further arguments go to pytest.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


class Environment:
    """A new virtual environment, whose commands run away from the checkout."""

    def __init__(self, folder: Path) -> None:
        venv.create(folder, with_pip=True)
        self.folder, self.bin = folder, folder / ("Scripts" if os.name == "nt" else "bin")

    def python(self, *arguments: str | Path, **variables: str) -> None:
        inherited = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        inherited["PATH"] = os.pathsep.join([str(self.bin), *os.get_exec_path()])
        command = [self.bin / "python", *arguments]
        if subprocess.run(command, cwd=self.folder, env=inherited | variables).returncode:
            sys.exit(f"Failed: python {' '.join(map(str, arguments))}")

    def install(self, *arguments: str | Path) -> None:
        self.python(
            "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile", *arguments
        )

    def run_example(self) -> None:
        """Run the example and the tutorial with only this environment on the path, and an empty cache."""
        assert not any(shutil.which(name, path=self.bin) for name in ("cc", "c++", "g++", "cl", "make"))
        bare = {"PATH": str(self.bin), "GEOSTANPY_CACHE": str(self.folder / "cache"), "MPLBACKEND": "Agg"}
        self.python("-m", "geostanpy", "doctor", **bare)
        self.python(ROOT / "scripts" / "example.py", self.folder / "figures", **bare)
        page = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
        snippets = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
        (self.folder / "tutorial.py").write_text("\n".join(snippets), encoding="utf-8")
        self.python("tutorial.py", **bare)
        assert (self.folder / "sids.html").exists(), "The tutorial wrote no report."


def build_wheel(scratch: Path) -> Path:
    tools = Environment(scratch / "tools")
    tools.install("build", *(["auditwheel", "patchelf"] if sys.platform == "linux" else []))
    tools.python("-m", "build", "--quiet", "--outdir", scratch / "built", ROOT)
    (wheel,) = (scratch / "built").glob("*.whl")
    if sys.platform == "linux":
        tools.python("-m", "auditwheel", "repair", "--wheel-dir", scratch / "repaired", wheel)
        (wheel,) = (scratch / "repaired").glob("*.whl")
    (ROOT / "dist").mkdir(exist_ok=True)
    return Path(shutil.copy(wheel, ROOT / "dist"))


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [re.sub(r">=([^,]+).*", r"==\1", requirement) for requirement in project["dependencies"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["wheel", "lowest"])
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="geostanpy-") as scratch:
        user = Environment(Path(scratch, "user"))
        if given.task == "wheel":
            wheel = Path(given.arguments[0]).resolve() if given.arguments else build_wheel(Path(scratch))
            user.install("--only-binary", ":all:", wheel)
            user.run_example()
            print(f"{wheel.name} runs the example and the tutorial with no compiler on the path.")
        else:
            user.install("--prefer-binary", f"{ROOT}[test]", *lowest_versions())
            user.run_example()
            chosen = [str(ROOT / word) if word.startswith("tests") else word for word in given.arguments]
            user.python("-m", "pytest", "-q", *(chosen or ["-n", "auto", str(ROOT / "tests")]))
            print(f"These versions work: {' '.join(lowest_versions())}")


if __name__ == "__main__":
    main()
