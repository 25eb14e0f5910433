"""The model functions. Each checks its own arguments, chooses a program and hands over to the pipeline."""

from .autoregressive import stan_car, stan_sar
from .esf import stan_esf
from .glm import stan_glm
from .icar import stan_icar
from .sglmm import sparse_sglmm

__all__ = ["sparse_sglmm", "stan_car", "stan_esf", "stan_glm", "stan_icar", "stan_sar"]
