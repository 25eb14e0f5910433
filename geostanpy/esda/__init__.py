"""Measures of spatial autocorrelation, and simulation of autocorrelated data."""

from .local import lg, lisa
from .simulate import sim_sar
from .statistics import aple, expected_mc, gr, mc, moran_rows, n_eff

__all__ = ["aple", "expected_mc", "gr", "lg", "lisa", "mc", "moran_rows", "n_eff", "sim_sar"]
