"""Compare fits of any kind."""

from .criteria import compare
from .folds import kfold

__all__ = ["compare", "kfold"]
