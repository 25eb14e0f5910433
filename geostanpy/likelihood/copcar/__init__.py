"""Regression for discrete areal data with a CAR copula."""

from .fit import CopcarFit
from .model import copcar
from .simulate import rcopcar

__all__ = ["CopcarFit", "copcar", "rcopcar"]
