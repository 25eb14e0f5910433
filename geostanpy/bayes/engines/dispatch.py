"""Choose an engine, and hand it a program."""

import importlib
import os
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..._errors import check_choice
from ..._types import Array
from .installation import find_cmdstan
from .programs import load_program
from .samples import Samples
from .settings import Settings

_ENGINES = ("cmdstan", "embedded")


def choose_engine(engine: str | None = None) -> str:
    """Return ``"cmdstan"`` or ``"embedded"``: as asked, by ``GEOSTANPY_ENGINE``, or CmdStan if usable."""
    if engine is not None:
        check_choice(engine, _ENGINES, "engine")
    elif engine := os.environ.get("GEOSTANPY_ENGINE"):
        check_choice(engine, _ENGINES, "GEOSTANPY_ENGINE")
    else:
        return "cmdstan" if _cmdstan_version() else "embedded"
    if engine == "cmdstan":
        find_cmdstan()
    return engine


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
    settings: Settings,
    engine: str,
    *,
    inv_metric: Array | None = None,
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
    settings : Settings
    engine : {"cmdstan", "embedded"}
    inv_metric : ndarray, optional
        The initial inverse metric of every chain, on the unconstrained scale: a vector for
        ``"diag_e"``, a matrix for ``"dense_e"``.

    Raises
    ------
    RuntimeError
        With Stan's message, if the program, its data or a chain fails.
    """
    if len(inits) != settings.chains:
        raise ValueError(f"There are {len(inits)} sets of initial values for {settings.chains} chains.")
    if inv_metric is not None:
        inv_metric = np.asarray(inv_metric, dtype=float)
    return _module(engine).sample(load_program(program), data, inits, settings, inv_metric)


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


def _module(engine: str) -> ModuleType:
    return importlib.import_module(f".{check_choice(engine, _ENGINES, 'engine')}", __package__)


def _cmdstan_version() -> str | None:
    try:
        return find_cmdstan().version
    except ValueError:
        return None
