"""Figures. Each function returns a Matplotlib ``Figure`` and shows nothing."""

from .diagnostics import sp_diag
from .moran import moran_plot

__all__ = ["moran_plot", "sp_diag"]
