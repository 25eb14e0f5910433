"""What goes into an engine: the Stan programs, their place in the cache, and data as JSON."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..._errors import check_choice

_NOT_CODE = r'(?s)//[^\n]*|/\*.*?\*/|"[^"\n]*"'  # comments and strings
_INCLUDE = re.compile(_NOT_CODE + r'|#include\s+(?:["<]([^">\n]+)[">]|(\S+))')
_DATA_BLOCK = re.compile(r"(?:^|\})\s*data\s*\{(.*?)\}", re.DOTALL)
_TRANSFORM = re.compile(r"^vector (\w+)_lp\(.*?^\}", re.DOTALL | re.MULTILINE)
# A branch of a Stan program, found by its indentation: that, and the line with its condition.
_BRANCH = r"(?ms)^( *)((?:\}} else )?if \((?:{})\) \{{\n).*?^\1\}}"
_REFUSAL = r'\1\2\1  reject("This copy of the program lacks this branch. Use fit.stan_code().");\n\1}'
_DECLARATION = re.compile(
    r"\s*(?:array\s*\[([^][]*)\])?\s*(?:int|real|vector|row_vector|matrix)\b"
    r"\s*(?:<[^][]*>)?\s*(?:\[([^][]*)\])?\s*(\w+)\s*"
)


def stan_directory() -> Path:
    """Return the folder of Stan programs, which is also the root for their ``#include`` lines."""
    package = Path(__file__).resolve().parents[2]
    return package / "stan" if (package / "stan").is_dir() else package.parent / "stan"


@dataclass(frozen=True)
class StanFile:
    """A Stan file, and its source with every ``#include`` written out."""

    path: Path
    source: str

    def cache_name(self, *compiler: str) -> str:
        """Name what a given compiler makes of this source; the name is safe in a makefile."""
        digest = hashlib.sha256("\0".join([self.source, *compiler]).encode()).hexdigest()
        return f"{re.sub(r'[^A-Za-z0-9]', '_', self.path.stem)}_{digest[:20]}"

    def for_data(self, data: Mapping[str, Any]) -> Self:
        """Return the program to compile: for a plain model, one without the branches that it never takes.

        A C++ compiler then never meets the functions that only those branches call. A plain model is one of
        the package's, with no further term, uncertain covariate or censored row, and with Gaussian, Poisson
        or binomial outcomes. All others share the whole program, so that few are ever compiled.
        """
        family = data.get("family", 1)
        extras = {f"{count} > 0": data.get(count) for count in ("n_term", "n_joint", "n_me", "n_censored")}
        extras |= {"family == 2": family == 2, "family >= 5": family >= 5}
        if self.path.parent != stan_directory() or any(extras.values()):
            return self
        idle = [f"{count} > 0" for count in ("n_scaled", "n_rotation", "n_grouped") if not data.get(count)]
        branches = _BRANCH.format("|".join([*extras, *idle]))
        return replace(self, source=re.sub(branches, _REFUSAL, self.source))

    def data_sizes(self) -> dict[str, list[str]]:
        """Return the size expressions of the data variables, as far as they are plainly declared."""
        block = _DATA_BLOCK.search(re.sub(_NOT_CODE, " ", self.source))
        sizes = {}
        for found in map(_DECLARATION.fullmatch, block[1].split(";") if block else []):
            if found:
                listed = ",".join(filter(None, found.group(1, 2)))
                if "(" not in listed:  # a call's commas do not separate sizes
                    sizes[found[3]] = [size.strip() for size in listed.split(",") if size]
        return sizes


def load_program(program: str | Path) -> StanFile:
    """Read one of the package's programs by name, or any Stan file by path."""
    path = Path(program)
    if isinstance(program, str) and path.suffix != ".stan":
        path = stan_directory() / f"{program}.stan"
        if not path.is_file():
            check_choice(program, sorted(file.stem for file in path.parent.glob("*.stan")), "Stan program")
    path = path.absolute()
    return StanFile(path, _expand(path, path.parent, ()))


def program_source(program: str | Path) -> str:
    """Return the text of a program with its includes written out, so that it compiles on its own."""
    return load_program(program).source


def with_jacobians(source: str) -> str:
    """Rewrite the package's transforms as ``_jacobian`` functions, which Stan prefers and stanli lacks."""
    functions = stan_directory() / "functions"
    own = [
        match for path in functions.glob("*.stan") for match in _TRANSFORM.finditer(path.read_text("utf-8"))
    ]
    own = [match for match in own if match[0] in source]
    for match in own:
        source = source.replace(match[0], match[0].replace("target +=", "jacobian +="))
    for match in own:
        source = re.sub(rf"\b{match[1]}_lp\b", f"{match[1]}_jacobian", source)
    return source


def _expand(path: Path, root: Path, parents: tuple[Path, ...]) -> str:
    if not path.is_file():
        raise ValueError(f"The Stan file {path} does not exist.")
    if path.resolve() in parents:
        raise ValueError(f"The Stan file {path} includes itself.")

    def included(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        return _expand(root / name, root, (*parents, path.resolve())) + "\n" if name else match[0]

    return _INCLUDE.sub(included, path.read_text(encoding="utf-8"))


def to_json(values: Mapping[str, Any]) -> str:
    """Write scalars and arrays as Stan's JSON, with every digit."""
    plain = {}
    for name, value in values.items():
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"The Stan variable `{name}` must be numeric, not of type {array.dtype}.")
        plain[name] = (array.astype(int) if array.dtype.kind == "b" else array).tolist() if array.size else []
    return json.dumps(plain, separators=(",", ":"))
