"""The sections that put a fit's data, model, priors and checks in plain words."""

from typing import Any

import numpy as np
import pandas as pd

from .._fit import heading
from ..bayes.model import Model
from ..bayes.results.predictor import Predictor
from ..formula.suppressed import is_suppressed
from ..formula.syntax import parse
from ..plots.canvas import caption, in_words
from .blocks import Section, Table, number
from .covariates import is_lag_model
from .subject import Subject

_FAMILIES = {
    "gaussian": "normally distributed",
    "auto_gaussian": "normally distributed, and correlated between neighbouring areas",
    "student_t": "following Student's t distribution, which allows for outliers",
    "proportion": "proportions, on the logit scale",
    "poisson": "Poisson counts",
    "binomial": "binomial counts of successes",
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
    "pc_range": "Penalised complexity: below {lower} with probability {prob}",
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


def outcome_name(fit: Any) -> str:
    """Return the outcome as the formula writes it; for binomial data, the successes."""
    outcome = parse(fit.formula)[0]
    if outcome is not None and (outcome.kind, outcome.value) == ("call", "cbind"):
        outcome = outcome.operands[0]
    return "the outcome" if outcome is None else outcome.text.replace("`", "")


def data(subject: Subject) -> Section:
    """Say where the data came from, how much there is, and what is suppressed or missing."""
    cells, about = subject.cells, subject.about
    noun = "places" if subject.points else "areas" if subject.has_places else "units"
    extent = [f"{len(cells.areas.ids):,} {noun}"]
    if cells.times is not None:
        ends = caption(cells.times[0]), caption(cells.times[-1])
        extent.append(f"{len(cells.times)} values of {about.time} ({ends[0]} to {ends[1]})")
    if cells.outcomes is not None:
        extent.append(f"{len(cells.outcomes)} outcomes ({', '.join(map(caption, cells.outcomes))})")
    words = [
        f"The data have {len(cells.codes):,} rows, for {in_words(extent)}. Overall figures cover only these."
    ]
    censored = np.zeros(len(cells.codes), bool) if about.censored is None else about.censored
    if censored.any():
        lowest, highest = subject.fit.censor_range
        words.append(
            f"The counts of {censored.sum():,} rows ({censored.mean():.0%}) were suppressed. The model takes "
            f"each to lie from {lowest:,} to {highest:,}, and none of them is in this file."
        )
    absent = np.isnan(about.design.y) & ~censored & about.design.populated
    if (ignored := absent & is_suppressed(about.design.y)).any():
        words.append(
            f"The counts of {ignored.sum():,} rows were suppressed, and the model takes them as missing. If "
            "they were suppressed for being small, its estimates are too high."
        )
    if missing := (absent & ~ignored).sum():
        words.append(f"The outcome is missing in {missing:,} rows, whose values come from the model.")
    if subject.unit.kind == "risk":
        words.append("Results are relative risks: at 1, an area has as many cases as expected.")
    source = [] if subject.source is None else [f"Source: {subject.source}"]
    return Section("Data", [*source, " ".join(words)])


def model(subject: Subject) -> Section:
    """Describe the outcome's distribution and the terms."""
    fit, about, family = subject.fit, subject.about, subject.fit.family
    kind = _FAMILIES.get(family.name, f"following the {family.name.replace('_', ' ')} distribution")
    words = [f"The values of {outcome_name(fit)} are modelled as {kind}."]
    if names := [name.replace("`", "") for name in dict.fromkeys(about.design.terms) if name != "intercept"]:
        words.append(
            f"Its covariates are {in_words(names)}." if names[1:] else f"Its covariate is {names[0]}."
        )
    terms = Predictor(fit).model.terms if subject.has_draws else []
    has_graph = getattr(fit, "C", None) is not None and getattr(fit, "model", None) != "glm"
    if is_lag_model(fit):
        words.append("Each area's outcome depends on the spatial lag of the outcomes around it.")
    elif has_graph and not any(term.is_areal for term in terms):
        words.append("Neighbouring areas are allowed to be more alike than distant ones.")
    elif about.coordinates is not None:
        words.append("Places that are close together are allowed to be more alike than distant ones.")
    words += [f"It {'also ' if k else ''}has {term.describe()}." for k, term in enumerate(terms)]
    if subject.has_draws and fit.lag_scaling is not None:
        words.append(f"The weights are {fit.lag_scaling}.")
    if subject.has_draws:
        words += _options(Predictor(fit).model)
    return Section("Model", [" ".join(words)], printout=heading(fit))


def _options(model: Model) -> list[str]:
    """Describe known standard errors, imputed covariates and lags within periods."""
    regression, uncertainty, words = model.regression, model.uncertainty, []
    if regression.se is not None:
        words.append(
            "The outcomes are survey estimates with known standard errors, and the results are estimates of "
            "the true values behind them (a Fay-Herriot model)."
        )
    for name in () if uncertainty is None else uncertainty.imputed:
        assert uncertainty is not None
        sources = "the other covariates and its neighbours" if uncertainty.spatial else "the other covariates"
        words.append(
            f"{name} is missing in {np.isinf(uncertainty.se[name]).sum():,} areas, where the model estimates "
            f"it from {sources}. The intervals allow for that."
        )
    if regression.periods is not None:
        words.append(f"Spatial lags act within each {regression.periods.column}.")
    return words


def parameters(subject: Subject) -> Section:
    """Tabulate every estimate, on the scale of the model."""
    table, params = subject.fit.summary(), getattr(subject.fit, "params", pd.Series())
    if len(rest := params[~params.index.isin(table.index)]):
        table = pd.concat([table, rest.to_frame("estimate")])
    link = subject.fit.family.link
    note = "" if link == "identity" else f"Coefficients are on the {link} scale."
    return Section("Parameters", tables=[estimate_table(table)], note=note)


def priors(subject: Subject) -> Section:
    """Describe each prior; that of the coefficients, for each of them if they differ."""
    fit = subject.fit
    rows: list[tuple[str, str]] = []
    slopes = [name for name in fit.coef.index if name != "intercept"]
    for name, prior in getattr(fit, "priors", {}).items():
        if name == "beta" and any(np.shape(x) == (len(slopes),) for x in prior.parameters.values()):
            texts = [_prior(prior, k) for k in range(len(slopes))]
            alike = len(slopes) > 1 and len(set(texts)) == 1
            rows += [("Each coefficient", texts[0])] if alike else zip(slopes, texts, strict=True)
        else:
            rows.append((str(name), _prior(prior)))
    if rows:
        text = "What the model assumed before it saw the data. Each is cut to the range of its parameter."
    elif subject.is_bayesian:
        text = "The fit does not record its priors."
    else:
        text = "None: the model was fitted by a likelihood method."
    return Section("Priors", [text], definitions=rows)


def _prior(prior: Any, k: Any = ...) -> str:
    values = {key: number(x[k] if np.ndim(x) else x) for key, x in prior.parameters.items()}
    text = _PRIORS[prior.dist].format(**values) if prior.dist in _PRIORS else repr(prior)
    return text if getattr(prior, "on", None) is None else f"{text}, on the {prior.on}"


def cautions(fit: Any) -> list[str]:
    """Return what a reader must know before any of a fit's numbers."""
    words = [] if fit.converged else ["The fit has NOT converged. Do not rely on its numbers."]
    if getattr(fit, "prior_only", False):
        words.append("The outcome was not used, so these numbers show only the priors.")
    if limits := list(getattr(fit, "boundary", {})):
        words.append(f"Take care: the estimate of {in_words(limits)} is at a limit of its range.")
    return words


def convergence(subject: Subject) -> Section:
    """Describe the fit's checks."""
    fit, found = subject.fit, getattr(subject.fit, "diagnostic", {})
    words = ["The fit converged.", *cautions(fit)] if fit.converged else cautions(fit)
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
            f"The residuals have a Moran coefficient of {found['residual_mc']:.2f}. A value near zero means "
            "that no spatial pattern is left in them."
        )
    return Section("Convergence", [" ".join(words)])


def estimate_table(table: pd.DataFrame) -> Table:
    """Write a table of estimates as text, without the columns that are empty."""
    shown = table[[name for name in _COLUMNS if name in table and table[name].notna().any()]]
    formats: dict[str, Any] = {"r_hat": "{:.3f}".format, "ess_bulk": "{:,.0f}".format}
    formats["p_value"] = lambda p: "< 0.0001" if p < 1e-4 else f"{p:.2g}"
    rows = [
        [str(name), *("" if pd.isna(x) else formats.get(key, number)(x) for key, x in row.items())]
        for name, row in shown.iterrows()
    ]
    return Table(["Parameter", *(_COLUMNS[name] for name in shown)], rows)
