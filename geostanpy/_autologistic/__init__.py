"""The centred autologistic model for binary areal data."""

from .fit import AutologisticFit
from .model import autologistic
from .sampler import rautologistic

__all__ = ["AutologisticFit", "autologistic", "rautologistic"]
