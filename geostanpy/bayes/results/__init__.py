"""Everything that users do with a fitted Stan model."""

from .fit import StanFit

__all__ = ["StanFit"]
