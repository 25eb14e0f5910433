"""A fit's model, priors and checks in plain words, and its estimates as text."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._fit import Outline, heading
from ..formula.syntax import parse
from ..plots.canvas import caption
from ..rates.cells import cells_of
from ..rates.units import unit_of

_FAMILIES = {
    "gaussian": "normally distributed",
    "auto_gaussian": "normally distributed, and correlated between neighbouring areas",
    "student_t": "following Student's t distribution, which allows for outliers",
    "poisson": "Poisson counts",
    "binomial": "binomial counts of successes",
}
_LINKS = {
    "identity": "A coefficient is the change in the outcome for one unit of its covariate.",
    "log": "One unit of a covariate multiplies the mean by the exponential of its coefficient.",
    "logit": "A coefficient is the change in the log odds for one unit of its covariate.",
}
_TERMS = {
    r"rw1_(.+)": "a trend over {} that takes a random step each time (a first-order random walk)",
    r"rw2_(.+)": "a smooth trend over {} (a second-order random walk)",
    r"ar1_(.+)": "a course over {} that returns towards its mean (an autoregression)",
    r"svc_(.+)": "a slope of {} that varies smoothly over the map",
    r"iid_(.+)": "effects that vary independently by {}",
    r"st": "a space-time interaction, which lets each area depart from the common trend",
}
_PRIORS = {
    "normal": "Normal, with mean {location} and standard deviation {scale}",
    "student_t": "Student's t, with {df} degrees of freedom, centre {location} and scale {scale}",
    "cauchy": "Cauchy, with centre {location} and scale {scale}",
    "lognormal": "Log-normal: its logarithm has mean {location} and standard deviation {scale}",
    "uniform": "Equally likely anywhere from {lower} to {upper}",
    "gamma2": "Gamma, with shape {alpha} and rate {beta}",
    "inv_gamma": "Inverse gamma, with shape {shape} and scale {scale}",
    "exponential": "Exponential, with rate {rate}",
    "beta2": "Beta, with shapes {a} and {b}",
    "lkj": "LKJ on the correlations, with shape {eta}",
    "fixed": "Fixed at {value}",
    "pc": "Penalised complexity: above {upper} with probability {prob}",
    "hs": "Regularised horseshoe, which shrinks most effects to zero: global scale {global_scale}, and a "
    "slab with {slab_df} degrees of freedom and scale {slab_scale}",
}
_COLUMNS = {
    "mean": "Estimate",
    "estimate": "Estimate",
    "2.5%": "Lower 95%",
    "lower": "Lower 95%",
    "97.5%": "Upper 95%",
    "upper": "Upper 95%",
    "sd": "SD",
    "se": "SE",
    "p_value": "p",
    "r_hat": "R-hat",
    "ess_bulk": "Effective draws",
}


def number(value: Any) -> str:
    """Write a number with about four digits, or a list of them; nothing for a missing one."""
    if np.ndim(value):
        return ", ".join(map(number, value))
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    size = abs(value)
    return ("\u2212" if value < 0 else "") + (f"{size:,.0f}" if 1000 <= size < 1e12 else f"{size:.4g}")


def model_words(fit: Any, about: Outline) -> list[str]:
    """Describe the outcome, the data and the terms."""
    cells, family, unit = cells_of(about), fit.family, unit_of(fit, about)
    outcome = parse(fit.formula)[0]
    kind = _FAMILIES.get(family.name, f"following the {family.name.replace('_', ' ')} distribution")
    points = cells.areas.geometry is not None and (cells.areas.geometry.geom_type == "Point").all()
    extent = [f"{len(cells.areas.ids):,} {'places' if points else 'areas'}"]
    if cells.times is not None:
        ends = caption(cells.times[0]), caption(cells.times[-1])
        extent.append(f"{len(cells.times)} values of {about.time} ({ends[0]} to {ends[1]})")
    if cells.outcomes is not None:
        extent.append(f"{len(cells.outcomes)} outcomes ({', '.join(map(caption, cells.outcomes))})")
    words = [
        f"The values of {outcome.text if outcome else 'the outcome'} are modelled as {kind}.",
        f"The data have {len(cells.codes):,} rows, for {_and(extent)}.",
    ]
    if about.censored is not None and about.censored.any():
        words.append(
            f"The counts of {about.censored.sum():,} rows were suppressed. The model uses only the "
            "range in which they lie."
        )
    if unit.kind == "risk":
        words.append("Results are relative risks: at 1, an area has as many cases as expected.")
    elif unit.kind == "rate":
        words.append(f"Results are given as the {unit.phrase}.")
    if covariates := [name for name in dict.fromkeys(about.design.terms) if name != "intercept"]:
        words += [f"The model allows for {_and(covariates)}.", _LINKS.get(family.link, "")]
    if getattr(fit, "C", None) is not None and getattr(fit, "model", None) != "glm":
        words.append("Neighbouring areas are allowed to be more alike than distant ones.")
    elif about.coordinates is not None:
        words.append("Places that are close together are allowed to be more alike than distant ones.")
    terms = [
        text.format(*match.groups())
        for name in getattr(fit, "terms", [])
        for pattern, text in _TERMS.items()
        if (match := re.fullmatch(pattern, name))
    ]
    return words + [f"It also has {_and(terms)}."] * bool(terms)


def prior_words(fit: Any) -> list[tuple[str, str]]:
    """Describe each prior; that of the coefficients, for each of them if they differ."""
    rows, slopes = [], [name for name in fit.coef.index if name != "intercept"]
    for name, prior in getattr(fit, "priors", {}).items():
        if name == "beta" and any(np.shape(x) == (len(slopes),) for x in prior.parameters.values()):
            rows += [(slope, _prior(prior, k)) for k, slope in enumerate(slopes)]
        else:
            rows.append((str(name), _prior(prior)))
    return rows


def _prior(prior: Any, k: Any = ...) -> str:
    values = {key: number(x[k] if np.ndim(x) else x) for key, x in prior.parameters.items()}
    text = _PRIORS[prior.dist].format(**values) if prior.dist in _PRIORS else repr(prior)
    return text if getattr(prior, "on", None) is None else f"{text}, on the {prior.on}"


def check_words(fit: Any) -> tuple[bool, list[str]]:
    """Tell whether the fit converged, and describe its checks."""
    good, found = bool(fit.converged), getattr(fit, "diagnostic", {})
    words = ["The fit converged." if good else "The fit has NOT converged. Do not rely on its numbers."]
    if limits := list(getattr(fit, "boundary", {})):
        words[0] += f" Take care: the estimate of {_and(limits)} is at a limit of its range."
    if found.get("approximate"):
        words.append("The posterior is an approximation, so the checks of Markov chains do not apply.")
    elif "max_r_hat" in found:
        fewest = min(found["min_ess_bulk"], found["min_ess_tail"])
        words.append(
            f"The largest R-hat is {found['max_r_hat']:.3f}, and should be at most 1.01. The smallest "
            f"effective sample size is {fewest:,.0f}, and should reach 100 a chain. "
            f"{found['divergences']:,} draws diverged, and none should."
        )
    if np.isfinite(found.get("residual_mc", np.nan)):
        words.append(
            f"The residuals have a Moran coefficient of {found['residual_mc']:.2f}. Near zero, no spatial "
            "pattern is left in them."
        )
    return good, words


def estimate_rows(table: pd.DataFrame) -> dict[str, Any]:
    """Write a table of estimates as text, without the columns that are empty."""
    shown = table[[name for name in _COLUMNS if name in table and table[name].notna().any()]]
    formats: dict[str, Any] = {"r_hat": "{:.3f}".format, "ess_bulk": "{:,.0f}".format}
    formats["p_value"] = lambda p: "< 0.0001" if p < 1e-4 else f"{p:.2g}"
    rows = [
        (str(name), ["" if pd.isna(x) else formats.get(key, number)(x) for key, x in row.items()])
        for name, row in shown.iterrows()
    ]
    return {"columns": [_COLUMNS[name] for name in shown], "rows": rows}


def describe(fit: Any, about: Outline) -> dict[str, Any]:
    """Return all the text about one fit."""
    table, params = fit.summary(), getattr(fit, "params", pd.Series())
    if len(rest := params[~params.index.isin(table.index)]):
        table = pd.concat([table, rest.to_frame("estimate")])
    good, checks = check_words(fit)
    return {
        "heading": heading(fit),
        "model": model_words(fit, about),
        "priors": prior_words(fit),
        "bayesian": "mean" in table or getattr(fit, "method", None) == "Bayes",
        "converged": good,
        "checks": checks,
        "estimates": estimate_rows(table),
    }


def _and(items: list[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)
