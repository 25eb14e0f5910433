"""Outcomes that are survey estimates with known standard errors (Fay and Herriot, 1979).

An estimate is normal around its area's true value, ``y = eta + e`` with ``sd(e) = se``. That is a weighted
Gaussian model whose sigma is 1. A proportion may instead be binomial, with the sample size that its error
implies: the normal error of its logit would depend on the estimate, and bias rare outcomes upwards.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import refuse_areas
from .._types import Array
from ..families import Family
from ..formula import Design
from ..latent.terms import Term
from .censoring import by_row

#: The standard error that stands for zero, as a share of the outcomes' standard deviation, or in logits.
EXACT = 1e-4
_FAMILIES = ("gaussian", "auto_gaussian", "proportion")


def check_arguments(se: Any, family: Family, weights: Any) -> None:
    """Refuse a family or weights that do not go with `se`, or with its absence."""
    if se is None and family.name == "proportion":
        raise ValueError("The proportion family is for survey estimates. Give their standard errors as `se`.")
    if se is not None and family.name not in _FAMILIES:
        raise ValueError(
            f"`se` is for survey estimates, not for the {family.name} family. Pass "
            'family="gaussian", or for the logit scale family="proportion".'
        )
    if se is not None and weights is not None:
        raise ValueError("`se` already gives each row's precision. Leave out `weights`.")


def read_se(se: Any, design: Design, data: pd.DataFrame, family: Family) -> Array:
    """Return each row's standard error, or NaN. An estimate that has none becomes missing in the `design`."""
    given = pd.Series(by_row(se, data, "se", "a standard error"))
    values = pd.to_numeric(given, errors="coerce").to_numpy(float)
    invalid = given.notna().to_numpy() & ~(np.isfinite(values) & (values >= 0))
    remedy = "Replace codes such as the ACS's -555555555 by 0 if the estimate is exact, or else by NaN."
    refuse_areas(invalid & design.observed, design.index, "`se` is not a number of zero or more", remedy)
    values = np.where(invalid, np.nan, values)
    design.y = np.where(np.isnan(values), np.nan, design.y)
    if family.link == "logit":
        _check_proportions(design, values)
    return values


def _check_proportions(design: Design, se: Array) -> None:
    refuse_areas(
        (se > 1) & design.observed,
        design.index,
        "`se` is above 1",
        "Give it for a proportion, not for a percentage.",
    )
    remedy = (
        "A sample with no cases does not make the proportion certain. Give these a standard error above "
        "zero: 0.7 over the effective sample size."
    )
    certain = np.isin(design.y, (0, 1)) & (se == 0)
    refuse_areas(certain, design.index, "The estimate is 0 or 1 with a standard error of zero", remedy)


def precisions(se: Array, y: Array, family: Family) -> Array:
    """Return each row's precision, or a proportion's effective sample size.

    A row that has none gets the median, for simulations.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if family.link == "logit":
            variance = y * (1 - y)  # of one trial
            found = np.minimum(variance / se**2, 1 / (variance * EXACT**2))
            # At 0 or 1, take the sample in which half a case has this standard error, sqrt(1 / 2) / n.
            found = np.where(variance == 0, np.sqrt(0.5) / se, found)
        else:
            known = y[~np.isnan(y)]
            spread = known.std() if len(known) > 1 else 0.0
            found = np.maximum(se, EXACT * (spread or 1.0)) ** -2.0
    return np.where(np.isnan(found), np.nanmedian(found) if np.isfinite(found).any() else 1.0, found)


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
