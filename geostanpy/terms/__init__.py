"""The kinds of term that a model can have. Each module holds one kind, and enters itself in `BUILDERS`."""

import importlib
import pkgutil

from .building import BUILDERS, Context, build_terms, formula_term

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["BUILDERS", "Context", "build_terms", "formula_term"]
