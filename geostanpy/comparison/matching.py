"""Name several fits, and match their rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import refuse_areas
from .._fit import Fit, Outline, outline
from .._types import Array
from ..bayes.results.criteria import error_of_sum
from ..graph.core import match_ids

_REMEDY = "Compare models of the same data, on the same scale and with the same censoring."


def labelled(function: str, fits: tuple[Any, ...], named: dict[str, Any]) -> dict[Any, Any]:
    """Return fits that were given as arguments, a list, a dict or keywords, each under its own name."""
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    pairs = list(named.items())
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        pairs, fits = [*fits[0].items(), *pairs], ()
    for fit in [*fits, *(fit for _, fit in pairs)]:
        if not isinstance(fit, Fit):
            raise ValueError(f"{function}() takes fitted models, not {type(fit).__name__}.")
    pairs = [(f"{k}: {_kind(fit)}", fit) for k, fit in enumerate(fits)] + pairs
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{function}() needs each fit to have its own name.")
    return dict(pairs)


def _kind(fit: Fit) -> str:
    names = (getattr(fit, name, None) for name in ("type", "spcov_type", "model"))
    return next(
        (name for name in names if isinstance(name, str)), type(fit).__name__.removesuffix("Fit").lower()
    )


def data_of(fit: Fit) -> Outline:
    """Return what a fit was fitted to."""
    about = outline(fit)
    assert about is not None
    return about


def censored_of(about: Outline) -> Array:
    """Tell which rows are censored."""
    return np.zeros(len(about.design.y), bool) if about.censored is None else about.censored


def scored(fit: Fit) -> Array:
    """Tell which rows have an outcome, exact or censored."""
    about = data_of(fit)
    return about.design.informative | censored_of(about)


def row_orders(models: dict[Any, Any]) -> dict[Any, Array]:
    """Return each fit's row for every row of the first, if all have the same outcomes."""
    first, orders = next(iter(models)), {}
    other = data_of(models[first])
    for name, fit in models.items():
        own, index, problem = (
            data_of(fit),
            other.design.index,
            f"The fits {name!r} and {first!r} have different outcomes",
        )
        order = np.arange(len(own.design.y))
        if not own.design.index.equals(index):
            if len(order) != len(index) or not own.design.index.isin(index).all():
                raise ValueError(f"{problem}: their areas differ. {_REMEDY}")
            order = match_ids(own.design.index, index, "compare")
        censored = censored_of(other)
        differs = (
            ~np.isclose(own.design.y[order], other.design.y, rtol=1e-12, atol=0, equal_nan=True) & ~censored
        )
        differs |= censored_of(own)[order] != censored
        differs |= censored & (
            getattr(fit, "censor_range", None) != getattr(models[first], "censor_range", None)
        )
        refuse_areas(differs, index, problem, _REMEDY)
        if fit.family.is_count != models[first].family.is_count:
            raise ValueError(
                f"{problem}: one gives probabilities of counts, and the other densities. {_REMEDY}"
            )
        orders[name] = order
    return orders


def ranked(table: pd.DataFrame, column: str, pointwise: dict[Any, Array]) -> pd.DataFrame:
    """Sort by a sum of `pointwise` log densities, and add the differences from the best, with errors."""
    table = table.sort_values(column, ascending=False, kind="stable")
    gaps = [pointwise[name] - pointwise[table.index[0]] for name in table.index]
    errors = [error_of_sum(gap) for gap in gaps]
    return table.assign(elpd_diff=table[column] - table[column].iloc[0], se_diff=errors)


def by_model(rows: dict[Any, Any]) -> pd.DataFrame:
    """Tabulate a row of figures for each model."""
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="model", tupleize_cols=False))
