"""The one way in which a fit's methods reach the layers above it, to save, draw or compare."""

import importlib
from typing import Any

_ABOVE = ("io", "comparison", "plots", "report")


def upward(module: str, name: str) -> Any:
    """Return a function of one of those layers, as in ``upward("plots.posterior", "plot_map")``.

    Those layers import the fits, so the fits cannot import them. Nothing is loaded before the first call.
    """
    if module.partition(".")[0] not in _ABOVE:
        raise ImportError(f"Only {', '.join(_ABOVE)} are reached from below. Import {module!r} plainly.")
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)
