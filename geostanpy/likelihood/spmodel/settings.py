"""The checked options of a model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..._errors import check_choice, check_integer
from ..._saveable import saveable
from ...families import as_family
from .correlation import AREAL, INDEPENDENT, KERNELS
from .initial import Initial
from .local_options import check_local

GLM_FAMILIES = ["binomial", "poisson", "negative_binomial", "Gamma", "inverse_gaussian", "beta"]
_FOR_POINTS = ("xcoord", "ycoord", "anisotropy", "sv_options", "local")
_FOR_AREAS = ("row_st", "range_positive", "area")


@saveable("spmodel_settings")
@dataclass
class SpmodelSettings:
    """The arguments of `spglm`, `splm`, `spgautor` or `spautor`, but for the formula, data and graph."""

    model: str
    family: str
    spcov_type: str
    estmethod: str
    random: str | None
    partition_factor: str | None
    spcov_initial: Initial | None
    randcov_initial: Initial | None
    maxit: int
    dispersion_initial: Initial | None = None
    xcoord: str | None = None
    ycoord: str | None = None
    anisotropy: bool = False
    row_st: bool = True
    range_positive: bool = True
    area: str | None = None
    sv_options: dict[str, Any] | None = None
    local: Any = None

    @property
    def neighbors(self) -> int | None:
        """The number of neighbours of a nearest-neighbour fit, or None for an exact one."""
        return self.local["neighbors"] if self.local and self.spcov_type in KERNELS else None

    @property
    def arguments(self) -> dict[str, Any]:
        """Those settings that the model's function takes."""
        absent = {"model", *(_FOR_POINTS if self.model.endswith("autor") else _FOR_AREAS)}
        absent |= {"family", "dispersion_initial"} if self.gaussian else {"sv_options"}
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in absent}

    @property
    def gaussian(self) -> bool:
        """Whether the outcome is observed without a link."""
        return self.family == "gaussian"

    @property
    def initial(self) -> Initial:
        """All the starting and known values."""
        parts = [part for part in (self.spcov_initial, self.randcov_initial, self.dispersion_initial) if part]
        values = {name: value for part in parts for name, value in part.values.items()}
        return Initial(self.spcov_type, values, [name for part in parts for name in part.known])


def make_settings(model: str, **options: Any) -> SpmodelSettings:
    """Check a model's arguments, and fill in the covariance type."""
    areal = model.endswith("autor")
    for name in ("spcov_initial", "dispersion_initial", "randcov_initial"):
        if not isinstance(options.get(name), Initial | None):
            raise ValueError(f"`{name}` must be made by {name}(), not be a {type(options[name]).__name__}.")
    if "family" not in options:
        options["family"] = "gaussian"
    elif as_family(options["family"]).name == "gaussian":
        raise ValueError(f"For Gaussian data use {'spautor' if areal else 'splm'}, not {model}.")
    else:
        options["family"] = as_family(options["family"], GLM_FAMILIES, model).name
    settings = SpmodelSettings(model, **options)
    initial, kind = settings.spcov_initial, settings.spcov_type
    if kind is None:
        kind = initial.kind if initial else "car" if areal else "exponential"
    if isinstance(kind, str) and kind in (KERNELS if areal else AREAL):
        other = "spglm or splm" if areal else "spgautor or spautor"
        raise ValueError(f"{model} does not take spcov_type {kind!r}, which belongs to {other}.")
    settings.spcov_type = check_choice(kind, [*(AREAL if areal else KERNELS), *INDEPENDENT], "spcov_type")
    expected = {"spcov_initial": kind, "dispersion_initial": settings.family, "randcov_initial": "random"}
    for name, wanted in expected.items():
        if (given := getattr(settings, name)) and given.kind != wanted:
            raise ValueError(
                f"`{name}` is for {given.kind!r}, but the model's is {wanted!r}. Make them agree."
            )
    methods = ["reml", "ml"] + ["sv-wls"] * (model == "splm")
    settings.estmethod = check_choice(str(settings.estmethod).lower(), methods, "estmethod")
    _check_semivariogram(settings)
    settings.local = check_local(settings.local, kind)
    settings.maxit = check_integer(settings.maxit, "maxit")
    if settings.anisotropy and (kind not in KERNELS or KERNELS[kind].one_dimensional):
        raise ValueError(f"The {kind!r} covariance has no direction. Use anisotropy=False, or another type.")
    return settings


def _check_semivariogram(settings: SpmodelSettings) -> None:
    options, initial = settings.sv_options, settings.initial
    if settings.estmethod != "sv-wls":
        if options is not None:
            raise ValueError("`sv_options` applies only to estmethod='sv-wls'.")
        return
    turned = settings.anisotropy or {"rotate", "scale"} & set(initial.values)
    if turned or settings.random is not None or settings.spcov_type not in KERNELS:
        raise ValueError(
            "estmethod='sv-wls' needs a spatial covariance, without anisotropy or random effects. "
            "Use estmethod='reml'."
        )
    if not isinstance(options, Mapping | None):
        raise ValueError(f"`sv_options` must be a dict, such as {{'weights': 'pairs'}}, not {options!r}.")
    for name in options or {}:
        check_choice(name, ["weights", "bins", "cutoff", "robust"], "key of `sv_options`")
    settings.sv_options = None if options is None else dict(options)
