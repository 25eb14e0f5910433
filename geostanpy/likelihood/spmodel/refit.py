"""Fit a model again with some of its arguments changed."""

import inspect
import re
from dataclasses import fields
from typing import Any

import pandas as pd

from ..._errors import check_choice
from ...formula.syntax import NAME
from . import models
from .fit import SpmodelFit

_DOT = re.compile(rf"\"[^\"]*\"|'[^']*'|\d+\.|(?P<dot>\.(?![\w.]))|{NAME}")
#: A change to the argument on the left makes the one on the right stale.
_STALE = {
    "spcov_type": "spcov_initial",
    "spcov_initial": "spcov_type",
    "family": "dispersion_initial",
    "random": "randcov_initial",
}


def updated_formula(old: str, new: str) -> str:
    """Replace each lone dot of `new` by the same side of `old`. A blank left side is kept too."""
    if not isinstance(new, str) or "~" not in new:
        raise ValueError(f"`formula` must be text with a '~', such as '. ~ . + x', not {new!r}.")
    sides = []
    for before, after in zip(old.split("~", 1), new.split("~", 1), strict=True):
        before, after = before.strip(), after.strip() or "."

        def fill(found: re.Match[str], before: str = before, after: str = after) -> str:
            if not found["dot"]:
                return found[0]
            plain = found.start() == 0 and after[1:].lstrip()[:1] in ("", "+", "-")
            return before if plain else f"({before})"

        sides.append(_DOT.sub(fill, after))
    return " ~ ".join(sides)


def update(
    fit: SpmodelFit, formula: str | None, data: pd.DataFrame | None, changes: dict[str, Any]
) -> SpmodelFit:
    """Call the fit's model function again."""
    model = getattr(models, fit._settings.model)
    accepted = list(inspect.signature(model).parameters)
    for name in changes:
        check_choice(name, accepted, f"argument of {fit._settings.model}")
    options = {f.name: getattr(fit._settings, f.name) for f in fields(fit._settings) if f.name in accepted}
    for changed, stale in _STALE.items():
        if changed in changes and changes[changed] not in (None, options[changed]):
            options[stale] = None
    if changes.get("random", "") is None:
        options["randcov_initial"] = None
    data = fit._data if data is None else data
    graph = vars(fit).get("_unused_graph") if fit.C is None else fit.C
    if graph is not None and isinstance(data, pd.DataFrame) and data.index.equals(fit._design.index):
        options["C"] = graph
    elif graph is not None and "C" not in changes:
        raise ValueError(
            "The new data has other areas than the fit's graph. Pass `C` too (None for contiguity)."
        )
    formula = fit._design.formula if formula is None else updated_formula(fit._design.formula, formula)
    return model(formula, data, **(options | changes))
