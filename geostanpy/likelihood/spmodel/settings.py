"""The checked options of a model."""

from dataclasses import dataclass
from typing import Any

from ..._errors import check_choice, check_integer
from ..._saveable import saveable
from ...families import as_family
from .correlation import AREAL, INDEPENDENT, KERNELS
from .initial import Initial

GLM_FAMILIES = ["binomial", "poisson", "negative_binomial", "Gamma", "inverse_gaussian", "beta"]


@saveable("spmodel_settings")
@dataclass
class Settings:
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


def make_settings(model: str, **options: Any) -> Settings:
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
    settings = Settings(model, **options)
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
    settings.estmethod = check_choice(str(settings.estmethod).lower(), ["reml", "ml"], "estmethod")
    settings.maxit = check_integer(settings.maxit, "maxit")
    if settings.anisotropy and (kind not in KERNELS or KERNELS[kind].one_dimensional):
        raise ValueError(f"The {kind!r} covariance has no direction. Use anisotropy=False, or another type.")
    return settings
