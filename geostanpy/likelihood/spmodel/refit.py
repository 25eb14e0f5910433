"""The arguments with which to fit a model again."""

import re
from typing import Any

import pandas as pd

from ..._errors import check_choice
from ...formula.design import as_table
from ...formula.syntax import NAME
from .stored import Estimates

_DOT = re.compile(rf"\"[^\"]*\"|'[^']*'|\d+\.|(?P<dot>\.(?![\w.]))|{NAME}")
#: A change to the argument on the left makes the one on the right stale.
_STALE = {
    "spcov_type": "spcov_initial",
    "spcov_initial": "spcov_type",
    "family": "dispersion_initial",
    "random": "randcov_initial",
    "estmethod": "sv_options",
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


def arguments(fit: Estimates, formula: str | None, data: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """Return all the arguments of the fit's model function."""
    settings = fit._settings
    options = settings.arguments | {"quiet": False} | ({"C": None} if "row_st" in settings.arguments else {})
    for name in changes:
        check_choice(name, options, f"argument of {settings.model}")
    for changed, stale in _STALE.items():
        if changed in changes and changes[changed] not in (None, options[changed]):
            options[stale] = None
    if changes.get("random", "") is None:
        options["randcov_initial"] = None
    data = fit._data if data is None else as_table(data)
    graph = vars(fit).get("_unused_graph") if fit.C is None else fit.C
    if graph is not None and "C" not in changes:
        if settings.area is None and not data.index.equals(fit._design.index):
            raise ValueError(
                "The new data has other areas than the fit's graph. Pass `C` too (None for contiguity)."
            )
        if fit.C is not None and settings.area is not None and fit._areas is not None:
            graph = pd.DataFrame.sparse.from_spmatrix(graph, fit._areas.ids, fit._areas.ids)
        options["C"] = graph
    formula = fit._design.formula if formula is None else updated_formula(fit._design.formula, formula)
    return options | changes | {"formula": formula, "data": data}
