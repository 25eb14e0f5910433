"""Outcomes that are survey estimates with known standard errors (Fay and Herriot, 1979).

An estimate is normal around its area's true value, ``y = eta + e`` with ``sd(e) = se``. That is a weighted
Gaussian model whose sigma is 1. Proportions may be taken to the logit scale, by the delta method.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, refuse_areas, warn
from .._types import Array
from ..families import Family
from ..formula import Design
from ..latent.terms import Term
from .censoring import by_row

#: The standard error that stands for zero, as a share of the outcomes' standard deviation.
EXACT = 1e-4
_FAMILIES = ("gaussian", "auto_gaussian", "logit_normal")


def read_se(se: Any, design: Design, data: pd.DataFrame, family: Family, weights: Any) -> Array | None:
    """Return each row's standard error, or NaN. An estimate that has none becomes missing in the `design`."""
    if se is None:
        if family.name == "logit_normal":
            raise ValueError(
                "The logit_normal family is for estimated proportions. Give their standard errors as `se`."
            )
        return None
    if family.name not in _FAMILIES:
        raise ValueError(
            f"`se` is for estimates with normal errors, not for the {family.name} family. Pass "
            'family="gaussian", or for proportions family="logit_normal".'
        )
    if weights is not None:
        raise ValueError("`se` already gives each row's precision. Leave out `weights`.")
    given = pd.Series(by_row(se, data, "se", "a standard error"))
    values = pd.to_numeric(given, errors="coerce").to_numpy(float)
    invalid = given.notna().to_numpy() & ~(np.isfinite(values) & (values >= 0))
    remedy = "Replace codes such as the ACS's -555555555 by 0 if the estimate is exact, or else by NaN."
    refuse_areas(invalid & design.observed, design.index, "`se` is not a number of zero or more", remedy)
    values = np.where(invalid, np.nan, values)
    design.y = np.where(np.isnan(values), np.nan, design.y)
    if family.link == "logit":
        design.y = _off_the_ends(design.y, values, design.index)
    return values


def _off_the_ends(y: Array, se: Array, index: pd.Index) -> Array:
    """Move proportions of 0 and 1, which have no logit, inwards by half a case.

    Half a case in a sample of n is p = 1 / (2 n), whose standard error is about sqrt(p / n) = sqrt(2) p.
    """
    refuse_areas(se > 1, index, "`se` is above 1", "Give it for a proportion, not for a percentage.")
    at_end = (y == 0) | (y == 1)
    remedy = (
        "A sample with no cases does not make the proportion certain. Give these a standard error above "
        "zero, such as 0.7 over the effective sample size."
    )
    refuse_areas(at_end & (se == 0), index, "The estimate is 0 or 1 with a standard error of zero", remedy)
    if at_end.any():
        warn(
            f"The estimates of {listing(index[at_end])} are 0 or 1, which have no logit. Each is moved "
            'inwards by 0.7 of its standard error. If there are many, compare with family="gaussian".'
        )
    step = np.minimum(se / np.sqrt(2), 0.5)
    return np.where(at_end, np.abs(y - step), y)


def precisions(se: Array, y: Array, family: Family) -> Array:
    """Return each row's precision on the link scale. A row without one gets the median, for simulations."""
    errors = se / (y * (1 - y)) if family.link == "logit" else se
    known = family.apply_link(y[~np.isnan(y)])
    spread = known.std() if len(known) > 1 else 0.0
    errors = np.maximum(errors, EXACT * (spread or 1.0))
    typical = np.nanmedian(errors) if np.isfinite(errors).any() else 1.0
    return np.where(np.isnan(errors), typical, errors) ** -2.0


def tells_apart(terms: list[Term], groups: Array, rows: Any = slice(None)) -> bool:
    """Tell whether, among some `rows`, one of the terms has no effect that two of the `groups` share."""

    def separates(codes: Array) -> bool:
        pairs = np.unique(np.column_stack([codes[rows], groups[rows]]), axis=0)
        return len(pairs) == len(np.unique(codes[rows]))

    return any(term.codes is not None and term.slope is None and separates(term.codes) for term in terms)


def check_exact(se: Array, design: Design, terms: list[Term]) -> None:
    """Refuse exact estimates that share all their effects, as the model could not reproduce them."""
    exact = (se == 0) & design.observed
    if not tells_apart(terms, np.arange(len(se)), exact):
        remedy = "Give each row an effect of its own, as st(year) does, or keep one exact row for each area."
        refuse_areas(exact, design.index, "`se` is zero for rows that share their effects,", remedy)
