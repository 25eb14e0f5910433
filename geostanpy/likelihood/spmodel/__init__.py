"""Spatial linear and generalised linear models fitted by likelihood, for points and for areas."""

from .comparison import glances
from .fit import SpmodelFit
from .hypotheses import anova
from .initial import dispersion_initial, randcov_initial, spcov_initial, spcov_params
from .models import spautor, spgautor, spglm, splm
from .semivariogram import esv
from .simulate import sprbeta, sprbinom, sprgamma, sprinvgauss, sprnbinom, sprnorm, sprpois

__all__ = [
    "SpmodelFit",
    "anova",
    "dispersion_initial",
    "esv",
    "glances",
    "randcov_initial",
    "spautor",
    "spcov_initial",
    "spcov_params",
    "spgautor",
    "spglm",
    "splm",
    "sprbeta",
    "sprbinom",
    "sprgamma",
    "sprinvgauss",
    "sprnbinom",
    "sprnorm",
    "sprpois",
]
