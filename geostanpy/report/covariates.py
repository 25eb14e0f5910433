"""What a model says of its covariates: as rate or odds ratios, as changes, or as a lag model's impacts."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..plots.canvas import caption
from .blocks import Section, Table, decimals_for, with_interval
from .subject import Subject

_IMPACTS = (
    "In this model each area's outcome depends on its neighbours', so a coefficient is not the effect of its "
    "covariate. These are the average impacts of one unit more. The direct impact is that on the area where "
    "the covariate changes, the indirect one is the sum of those on all other areas, and the total is both."
)
#: Larger ratios are written with an exponent.
_HUGE = 1e6
_CAUTION = "These are associations in these data, and need not be causes."


def covariates(subject: Subject) -> Section | None:
    """Tabulate the covariates' coefficients on the scale that a reader can use."""
    fit, design = subject.fit, subject.about.design
    names = [name for name in fit.coef.index if name != "intercept"]
    if not names:
        return None
    if is_lag_model(fit):
        return Section("Impacts of the covariates", [_IMPACTS], tables=[_impacts(fit)], note=_CAUTION)
    summary = fit.summary()
    # The exponential of a posterior's median is the median of the ratio, which does not hold for its mean.
    columns = ["50%", "2.5%", "97.5%"] if "50%" in summary else ["estimate", "lower", "upper"]
    table = summary.reindex(index=names, columns=columns).astype(float)
    table[columns[0]] = table[columns[0]].fillna(fit.coef)
    heading, text = _meaning(subject)
    if is_ratio := fit.family.link in ("log", "logit"):
        with np.errstate(over="ignore"):
            table = table.apply(np.exp)
    if any(":" in term for term in design.terms):
        text += " A covariate that is in an interaction has this value where the other covariate is zero."
    labels = _labels(design)
    factors, shown = zip(*(labels.get(name, ("", _lag_in_words(name))) for name in names), strict=True)
    tables = [
        _table(own, str(factor), heading, is_ratio)
        for factor, own in table.set_axis(list(shown)).groupby(np.array(factors), sort=False)
    ]
    return Section("Covariates", [text], tables=tables, note=_CAUTION)


def _table(estimates: pd.DataFrame, factor: str, heading: str, is_ratio: bool) -> Table:
    """Write the levels of one factor, or else the covariates that are no factors."""
    _, lower, upper = estimates.to_numpy().T
    decimals = None
    # The levels of a factor are compared with each other, so their ratios get the same decimal places.
    if factor and is_ratio and ((lower > 0) & (lower < upper) & (upper < _HUGE)).all():
        decimals = max(decimals_for(2 * np.minimum(upper - lower, lower).min()), 2)
    rows = [[str(name), *with_interval(row, decimals)] for name, row in estimates.iterrows()]
    return Table(["Level" if factor else "Covariate", heading, "95% interval"], rows, factor)


def _lag_in_words(name: Any) -> str:
    return re.sub(r"^w\.", "Spatial lag of ", str(name))


def is_lag_model(fit: Any) -> bool:
    """Tell whether the outcome depends on its own spatial lag."""
    return getattr(fit, "sar_type", None) in ("SLM", "SDLM")


def _meaning(subject: Subject) -> tuple[str, str]:
    """Return the heading of the coefficients' column, and a sentence on how to read them."""
    link = subject.fit.family.link
    step = "for one unit more of a covariate, or for one level against another, with the rest held fixed."
    if link == "logit":
        return "Odds ratio", f"An odds ratio is what the odds are multiplied by {step}"
    if link == "log" and subject.unit.kind in ("rate", "risk"):
        return "Rate ratio", f"A rate ratio is what the rate is multiplied by {step}"
    if link == "log":
        return "Ratio of means", f"A ratio of means is what the mean is multiplied by {step}"
    scale = "" if link == "identity" else f", on the {link} scale,"
    return "Change", f"Each value is the change in the outcome{scale} {step}"


def _labels(design: Any) -> dict[Any, tuple[str, str]]:
    """Return, for each coefficient, its factor with the level of reference, if any, and its own label."""
    labels: dict[Any, tuple[str, str]] = {}
    for term in dict.fromkeys(design.terms):
        names = [name for name, own in zip(design.names, design.terms, strict=True) if own == term]
        column = term.removeprefix("factor(").removesuffix(")").strip("`")
        labels |= {name: ("", name) for name in names}
        if column in design.data and names != [term]:
            levels = {term + caption(x): caption(x) for x in pd.unique(design.data[column].dropna())}
            others = [level for name, level in levels.items() if name not in names]
            if len(others) == 1 and set(names) < set(levels):
                labels |= {name: (f"{column}, against {others[0]}", levels[name]) for name in names}
    return labels


def _impacts(fit: Any) -> Table:
    rows = []
    for name, effects in fit.impacts().summary.groupby(level="variable", sort=False):
        texts = [with_interval(row) for row in effects[["mean", "2.5%", "97.5%"]].to_numpy()]
        rows.append([str(name), *(f"{mean} ({interval})" for mean, interval in texts)])
    return Table(["Covariate", "Direct", "Indirect", "Total"], rows, "Impacts, with 95% intervals")
