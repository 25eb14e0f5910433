"""Choose an engine, and hand it a program."""

import importlib
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..._errors import as_list, check_choice, warn
from ..._files import check_writable
from ..._types import Array
from .compilation import executable
from .installation import CmdStan, find_cmdstan
from .programs import StanFile, load_program
from .samples import Samples
from .settings import SamplerSettings

_ENGINES = ("cmdstan", "embedded")
# Why CmdStan failed to build a program, so that one process does not try again for each fit.
_FAILURES: dict[tuple[StanFile, CmdStan], str] = {}


def choose_engine(
    engine: str | None = None,
    *,
    program: str | Path | None = None,
    data: Mapping[str, Any] | None = None,
    output_dir: str | os.PathLike[str] | None = None,
) -> str:
    """Return ``"cmdstan"`` or ``"embedded"``: as asked, by ``GEOSTANPY_ENGINE``, or CmdStan if usable.

    Parameters
    ----------
    engine : {"cmdstan", "embedded"}, optional
    program : str or Path, optional
        If CmdStan was found but not asked for, this is compiled now. Should that fail, the choice is the
        embedded engine, with a warning.
    data : mapping, optional
        What `program` will run on, which decides how much of it is compiled.
    output_dir : path, optional
        Asks for CmdStan, which alone writes files. The folder is checked, but not made.
    """
    if engine is not None:
        check_choice(engine, _ENGINES, "engine")
    elif output_dir is not None:
        engine = "cmdstan"
    elif engine := os.environ.get("GEOSTANPY_ENGINE"):
        check_choice(engine, _ENGINES, "GEOSTANPY_ENGINE")
    else:
        usable = _cmdstan_version() and (
            program is None or _compiles(load_program(program).for_data(data or {}))
        )
        return "cmdstan" if usable else "embedded"
    _destination(output_dir, engine)
    if engine == "cmdstan":
        find_cmdstan()
    return engine


def _compiles(program: StanFile) -> bool:
    key = program, find_cmdstan()
    if key not in _FAILURES:
        try:
            executable(*key)
        except (RuntimeError, OSError) as error:
            lines = [line.strip() for line in str(error).splitlines() if line.strip()]
            telling = [line for line in lines[1:] if re.search(r"(?i)error|not found|no such", line)]
            _FAILURES[key] = (telling or lines[-1:] or [repr(error)])[0][:300]
        else:
            return True
    warn(
        f"The CmdStan in {key[1].home} cannot compile the model, so the embedded engine runs it. To choose "
        f"that engine outright, set engine='embedded'; engine='cmdstan' shows all of this: {_FAILURES[key]}"
    )
    return False


def _destination(output_dir: str | os.PathLike[str] | None, engine: str) -> Path | None:
    if output_dir is None:
        return None
    if engine != "cmdstan":
        raise ValueError(
            "`output_dir` keeps CmdStan's files, and the embedded engine writes none: its draws stay in "
            "memory. Use engine='cmdstan', or leave `output_dir` out and call the fit's save()."
        )
    try:
        find_cmdstan()
    except ValueError as error:
        raise ValueError(
            f"`output_dir` keeps CmdStan's files, and the embedded engine writes none. {error}"
        ) from None
    return check_writable(output_dir, "output_dir")


def engine_versions() -> dict[str, str | None]:
    """Return the versions of CmdStan and of stanli by engine name; None where there is no usable one."""
    try:
        embedded = metadata.version("stanli")
    except metadata.PackageNotFoundError:
        embedded = None
    return {"cmdstan": _cmdstan_version(), "embedded": embedded}


def sample(
    program: str | Path,
    data: Mapping[str, Any],
    inits: Sequence[Mapping[str, Any]],
    settings: SamplerSettings,
    engine: str,
    *,
    inv_metric: Array | None = None,
    keep: Collection[str] | None = None,
    output_dir: str | os.PathLike[str] | None = None,
) -> Samples:
    """Run NUTS.

    Parameters
    ----------
    program : str or Path
        The name of one of the package's programs, or the path of a Stan file.
    data : mapping
        Scalars and arrays by name. Names that the program does not declare are ignored.
    inits : sequence of mappings
        For each chain, a constrained value of every parameter whose size is not zero.
    settings : SamplerSettings
    engine : {"cmdstan", "embedded"}
    inv_metric : ndarray, optional
        The initial inverse metric of every chain, on the unconstrained scale: a vector for
        ``"diag_e"``, a matrix for ``"dense_e"``.
    keep : collection of str, optional
        The variables to store; by default all. Names without columns (of size zero) are ignored.
    output_dir : path, optional
        Where to leave CmdStan's files, with the program and its inputs. An earlier run's files move to
        a subfolder, and no other file is touched.

    Raises
    ------
    RuntimeError
        With Stan's message, if the program, its data or a chain fails.
    """
    if len(inits) != settings.chains:
        raise ValueError(f"There are {len(inits)} sets of initial values for {settings.chains} chains.")
    if inv_metric is not None:
        inv_metric = np.asarray(inv_metric, dtype=float)
    kept = None if keep is None else frozenset(as_list(keep))
    files = {"destination": folder} if (folder := _destination(output_dir, engine)) else {}
    return _module(engine).sample(load_program(program), data, inits, settings, inv_metric, kept, **files)


def log_density(
    program: str | Path, data: Mapping[str, Any], values: Sequence[Mapping[str, Any]], engine: str
) -> tuple[Array, Array]:
    """Evaluate the density that the sampler sees, at constrained `values`.

    Returns
    -------
    lp : ndarray of shape (points,)
        The log density on the unconstrained scale, with the Jacobian, up to a constant.
    gradient : ndarray of shape (points, unconstrained parameters)
        In the order of declaration; matrices column by column, arrays element by element.
    """
    lp, gradient = zip(*_module(engine).log_density(load_program(program), data, values), strict=True)
    return np.array(lp), np.array(gradient)


def evaluator(program: str | Path, data: Mapping[str, Any]) -> Callable[[Any], dict[str, Array]]:
    """Return a function that gives all of a program's variables at some points, on the embedded engine.

    It takes a sequence of mappings of constrained values, or an array with an unconstrained point in each
    row, and returns arrays of shape (points, *declared shape). A point that Stan rejects gives NaN.
    """
    return _module("embedded").evaluator(load_program(program), data)


def _module(engine: str) -> ModuleType:
    return importlib.import_module(f".{check_choice(engine, _ENGINES, 'engine')}", __package__)


def _cmdstan_version() -> str | None:
    try:
        return find_cmdstan().version
    except ValueError:
        return None
