"""Starting and known values for the covariance and dispersion parameters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._errors import check_choice, listing, suggestion
from ..._saveable import saveable
from ...families import as_family
from .correlation import AREAL, KERNELS, TYPES

Known = str | Iterable[str] | None


@saveable("spmodel_initial")
@dataclass
class Initial:
    """Values for some parameters of a covariance type, of a family, or of the random effects.

    Attributes
    ----------
    kind : str
        The covariance type, the family, or ``"random"``.
    values : dict
        NaN stands for a parameter to estimate from a starting value of the package's choice.
    known : list of str
        The parameters to hold at their values.
    """

    kind: str
    values: dict[str, float]
    known: list[str]


def _initial(kind: str, given: Mapping[str, Any], known: Known) -> Initial:
    values = {}
    for name, value in given.items():
        if value is not None:
            if isinstance(value, bool) or not isinstance(value, Real) or np.isinf(float(value)):
                raise ValueError(f"`{name}` must be a finite number, not {value!r}.")
            values[name] = float(value)
    numbers = [name for name, value in values.items() if not np.isnan(value)]
    if known is not None and not isinstance(known, Iterable):
        raise ValueError(f"`known` must be 'given' or the names of parameters, not {known!r}.")
    names = [known] if isinstance(known, str) else list(known if known is not None else [])
    names = [effect_name(name) if kind == "random" and name != "given" else name for name in names]
    for name in names:
        if name != "given" and name not in numbers:
            raise ValueError(f"`known` names {name!r}, which has no value. Give it one, or leave it out.")
    return Initial(kind, values, [name for name in numbers if name in names or "given" in names])


def _check(values: Mapping[str, float], name: str, low: float, high: float, closed: bool) -> None:
    value = values.get(name, np.nan)
    if value < low or value > high or (value == low and not closed):
        limits = f"{'at least' if closed else 'above'} {low:g}" + f" and at most {high:g}" * (high < np.inf)
        raise ValueError(f"`{name}` must be {limits}, not {value:g}.")


def spcov_initial(
    spcov_type: str,
    *,
    de: float | None = None,
    ie: float | None = None,
    range: float | None = None,
    extra: float | None = None,
    rotate: float | None = None,
    scale: float | None = None,
    known: Known = None,
) -> Initial:
    """Give starting or known values for the parameters of a spatial covariance.

    Parameters
    ----------
    spcov_type : str
        The covariance type; see `spglm` and `spgautor`.
    de : float, optional
        The variance of the spatial effect (the partial sill).
    ie : float, optional
        The variance of the independent effect (the nugget). For ``"car"`` and ``"sar"`` it is zero unless it
        is given; ``float("nan")`` asks to estimate it without giving a start.
    range : float, optional
        The range, or for ``"car"`` and ``"sar"`` the autocorrelation parameter.
    extra : float, optional
        The shape of ``"matern"``, ``"cauchy"`` and ``"pexponential"``, or the variance of an island.
    rotate, scale : float, optional
        The angle of the major axis, anticlockwise from the x axis in [0, pi], and the ratio of the minor to
        the major range, in (0, 1]. Giving either turns anisotropy on.
    known : str or list of str, optional
        The parameters to hold fixed, or ``"given"`` for all that have a value.

    Returns
    -------
    Initial
        A value for the `spcov_initial` argument of a model.
    """
    kind = check_choice(spcov_type, TYPES, "spcov_type")
    given = {"de": de, "ie": ie, "range": range, "extra": extra, "rotate": rotate, "scale": scale}
    initial, kernel = _initial(kind, given, known), KERNELS.get(kind)
    values, names = initial.values, ["ie"]
    if kind in AREAL:
        names += ["de", "range", "extra"]
        _check(values, "extra", 0, np.inf, True)
    elif kernel is not None:
        names += ["de", "range"] + ["extra"] * bool(kernel.extra)
        names += [] if kernel.one_dimensional else ["rotate", "scale"]
        _check(values, "range", 0, np.inf, False)
        low, high = {"matern": (0.2, 5), "pexponential": (0, 2)}.get(kind, (0, np.inf))
        _check(values, "extra", low, high, low > 0)
    for name in [name for name in values if name not in names]:
        if values.pop(name) != {"de": 0, "rotate": 0, "scale": 1}.get(name):
            raise ValueError(f"The {kind!r} covariance has no `{name}`. It has {listing(names)}.")
    initial.known = [name for name in initial.known if name in values]
    _check(values, "de", 0, np.inf, kind not in AREAL)
    _check(values, "ie", 0, np.inf, True)
    _check(values, "rotate", 0, np.pi, True)
    _check(values, "scale", 0, 1, False)
    return initial


def spcov_params(spcov_type: str, **values: float) -> Initial:
    """Describe a spatial covariance in full, for simulation.

    Parameters
    ----------
    spcov_type : str
        The covariance type.
    **values : float
        ``de``, ``ie``, ``range``, ``extra``, ``rotate`` and ``scale``, as in `spcov_initial`. By default
        there is no nugget and no anisotropy.

    Returns
    -------
    Initial
        A value for `sprnorm` and its relatives, or for `spcov_initial` with every parameter known.
    """
    for name in values:
        check_choice(name, ["de", "ie", "range", "extra", "rotate", "scale"], "covariance parameter")
    turned = {"rotate": 0.0, "scale": 1.0} if {"rotate", "scale"} & set(values) else {}
    initial = spcov_initial(spcov_type, **{"ie": 0.0, **turned, **values}, known="given")
    kernel = KERNELS.get(spcov_type)
    needed = ["de", "range"] * (kernel is not None or spcov_type in AREAL)
    needed += ["extra"] * bool(kernel and kernel.extra)
    if absent := [name for name in [*needed, *initial.values] if name not in initial.known]:
        raise ValueError(f"The {spcov_type!r} covariance needs a value for {listing(dict.fromkeys(absent))}.")
    return initial


def dispersion_initial(family: Any, dispersion: float | None = None, *, known: Known = None) -> Initial:
    """Give a starting or known value for the dispersion of a family.

    Parameters
    ----------
    family : str or Family
        The family of the model.
    dispersion : float, optional
        The parameter f of the variances in `spglm`. For Poisson and binomial data it can only be 1.
    known : str, optional
        ``"dispersion"`` or ``"given"`` holds it fixed.

    Returns
    -------
    Initial
        A value for the `dispersion_initial` argument of a model.
    """
    family = as_family(family)
    initial = _initial(family.name, {"dispersion": dispersion}, known)
    _check(initial.values, "dispersion", 0, np.inf, False)
    if family.has_dispersion:
        return initial
    if dispersion not in (None, 1):
        raise ValueError(f"The dispersion of the {family.name} family is always 1, not {dispersion!r}.")
    return Initial(family.name, {}, [])


def randcov_initial(
    variances: Mapping[str, float] | None = None, /, *, known: Known = None, **groups: float
) -> Initial:
    """Give starting or known values for the variances of random effects.

    Parameters
    ----------
    variances : dict, optional
        Variances by the name of the effect: ``"site"`` or ``"1 | site"`` for an intercept, ``"x | site"``
        for a slope.
    known : str or list of str, optional
        The effects whose variance is held fixed, or ``"given"`` for all.
    **groups : float
        Variances of random intercepts, by grouping column.

    Returns
    -------
    Initial
        A value for the `randcov_initial` argument of a model.
    """
    given = {effect_name(name): value for name, value in {**(variances or {}), **groups}.items()}
    initial = _initial("random", given, known)
    for name in initial.values:
        _check(initial.values, name, 0, np.inf, False)
    return initial


def effect_name(name: str) -> str:
    """Write the name of a random effect in its standard form, such as ``"1 | site"``."""
    slope, _, group = str(name).replace("`", "").rpartition("|")
    return f"{slope.strip() or '1'} | {':'.join(part.strip() for part in group.split(':'))}"


def check_effects(named: Iterable[str], effects: Iterable[str], argument: str) -> None:
    """Refuse a variance for a random effect that the model does not have."""
    effects = list(effects)
    for name in named:
        if name not in effects:
            remedy = suggestion(name, effects) if effects else "Add it with `random`."
            raise ValueError(f"`{argument}` names {name!r}, which is not a random effect. {remedy}")
