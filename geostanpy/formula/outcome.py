"""Read a model's outcome, and check its offset against it."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import listing, refuse_areas, warn
from .._types import Array
from ..families import Family
from .expressions import Expression

#: No logged exposures differ by more than this, a factor of 10^13; and exp() overflows beyond the second.
_WIDEST_OFFSET, _LARGEST_OFFSET = 30.0, 700.0


def read_outcome(value: Any, label: str, family: Family, index: pd.Index) -> tuple[Array, Array | None]:
    """Return an outcome as checked numbers, with its trials if it is binomial."""
    if isinstance(value, pd.Categorical):
        if not family.has_trials or len(value.categories) != 2:
            raise ValueError(
                f"The outcome {label!r} holds text or categories ({listing(value.categories, 4)}). "
                "Convert it to numbers, with NaN where it is missing. Counts that were suppressed for being "
                "small are not just missing: set them to NaN too, and fit a Stan model with `censor_point`."
            )
        value = np.where(value.codes < 0, np.nan, value.codes)
    value = np.array(value, dtype=float)
    if family.is_count:
        value = whole_if_near(value)
    trials = np.ones(len(index)) if family.has_trials else None
    if value.ndim == 2:
        if not family.has_trials or value.shape[1] != 2:
            raise ValueError(
                f"The outcome {label!r} must be cbind(successes, failures), with family='binomial'."
            )
        value, trials = value[:, 0].copy(), value.sum(axis=1)
        problem = f"The outcome {label!r} has successes but no number of failures"
        refuse_areas(~np.isnan(value) & np.isnan(trials), index, problem, "Fill in the number of trials.")
    family.check(value, trials, label, index)
    return value, trials


def whole_if_near(values: Array) -> Array:
    """Round the values that miss a whole number only by rounding error, as a rate times a population does."""
    with np.errstate(invalid="ignore"):
        near = np.abs(values - np.round(values)) <= np.clip(2e-7 * np.abs(values), 1e-7, 1e-3)
    return np.where(near, np.round(values) + 0.0, values)


def check_logged(offset: Expression, data: pd.DataFrame, y: Array, family: Family) -> None:
    """Refuse an offset that cannot be on the scale of the link, and warn of one that seems not to be."""
    if family.link == "identity":
        return
    values = offset(data).astype(float)
    y, values = y[np.isfinite(values)], values[np.isfinite(values)]
    if not len(values):
        return
    inner = offset.node.operands[0].text
    raw = values.min() >= 0 and not re.search(r"\b(log\w*|qlogis)\s*\(", inner)
    found = f"{offset.text} runs from {values.min():.6g} to {values.max():.6g}"
    remedy = f"An offset is on the log scale: for an exposure, write offset(log({inner}))."
    if family.link != "log":
        remedy = (
            "An offset is on the logit scale, and is no exposure. Leave it out, and give any trials as "
            "cbind(successes, failures)."
        )
    if np.abs(values).max() > _LARGEST_OFFSET or (raw and np.ptp(values) > _WIDEST_OFFSET):
        raise ValueError(f"{found}, which is too large. {remedy}")
    used = ~np.isnan(y) & (values > 0)
    named_log = re.search(r"log|(\b|_)ln", inner, re.IGNORECASE)
    if raw and not named_log and family.link == "log" and y[used].sum() > 0 and np.ptp(values[used]) > 2:
        as_given, logged = (_deviance(y[used], v) for v in (values[used], np.log(values[used])))
        if family.is_count and as_given > 3 * logged + 50:
            warn(f"{found}, and the outcome follows its logarithm far better. {remedy}")


def _deviance(y: Array, offset: Array) -> float:
    """Return the Poisson deviance of one common rate."""
    return 2 * float(special.rel_entr(y, y.sum() * special.softmax(offset)).sum())
