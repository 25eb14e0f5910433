"""Hierarchical generalised linear models, fitted by extended quasi-likelihood."""

from .fit import HGLMFit
from .model import hglm
from .terms import CAR, IID, SAR

__all__ = ["CAR", "IID", "SAR", "HGLMFit", "hglm"]
