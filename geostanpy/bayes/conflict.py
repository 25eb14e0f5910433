"""Warn of priors that fight the data.

A conflict can hide in the posterior: a field with rho near 1 takes up a wrong intercept, and then nothing
looks amiss. So a prior is judged against the same model under weak priors, which a normal approximation finds
quickly.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._errors import warn
from .._types import Array
from ..latent.densities import Density, Parameter
from ..latent.search import Peak, find_peak
from ..latent.system import Approximation
from ..latent.terms import PRIOR_KEYS
from .model import Model
from .request import Request
from .sampling import Drawn, approximation_of


def warn_of_conflicts(request: Request, model: Model, drawn: Drawn) -> None:
    """Name each prior that is far from what the data says, and that moves the answer."""
    middle = {name: np.median(values) for name, values in drawn.values.items()}
    free, held = model.hyper.free, {}
    fixed = {model.prior_key(name) for name in model.parameters if name not in free}
    weak = {key: prior for key, prior in request.weak.items() if key not in fixed}
    if weak and not drawn.is_large:
        relaxed = replace(model, priors=model.priors | weak)
        approximation = approximation_of(relaxed)
        start = replace(relaxed.hyper, guesses=middle).start
        peak = find_peak(approximation.evaluate, start)
        _warn_of_coefficients(request, model, drawn, approximation, peak)
        held = _held_back(model, approximation, peak, start, [n for n in free if model.prior_key(n) in weak])
    for name in free:
        key, draws = model.prior_key(name), drawn.values[name].ravel()
        if name in held or (
            len(draws) >= 100 and _is_pressed(model.hyper.densities[name], model.parameters[name], draws)
        ):
            alone = f", while the data points to about {held[name]:.4g}" if name in held else ""
            warn(
                f"The prior {key!r}, {model.priors[key]!r}, fights the data: it holds {name!r} back at "
                f"{middle[name]:.4g}{alone}. {_remedy(request, key)}"
            )


def _remedy(request: Request, key: str) -> str:
    if key in {PRIOR_KEYS.get(name, name) for name in request.given}:
        return f"Widen it, or leave {key!r}{' and the defaults of geostan' * request.geostan} out of `prior`."
    if request.geostan:
        return "Leave out prior='geostan', for defaults that are weak."
    return f"Give a wider prior, as in prior={{{key!r}: ...}}."


def _warn_of_coefficients(
    request: Request, model: Model, drawn: Drawn, relaxed: Approximation, peak: Peak
) -> None:
    own = model.coefficients()
    points = peak.center + np.vstack([0 * peak.center, peak.root.T])
    found = [(t, at) for t in points if (at := relaxed.explore(t)[1]) is not None]
    if len(found) < len(points) or not len(own.center):
        return
    means = np.array([relaxed.natural(at.coef, relaxed.hyper.values(t)) for t, at in found])
    within = relaxed.variances(found[0][1])
    alone, variance = means[0], within + ((means - means[0]) ** 2).sum(axis=0)
    surprise = np.abs(alone - own.location) / np.sqrt(own.scale**2 + variance)
    pull = surprise * np.sqrt(variance / (own.scale**2 + variance))  # in sds, if the prior is normal
    for j, name in enumerate(model.regression.names):
        key = "intercept" if name == "intercept" else "beta"
        decides = request.geostan and key not in request.given and 3 * within[j] > own.scale[j] ** 2
        # A prior with heavy tails may have given way.
        yields = np.isfinite(own.df[j]) and (drawn.draws["coef"][..., j].mean() - alone[j]) ** 2 < variance[j]
        if key in request.weak and (decides or (surprise[j] > 3 and pull[j] > 0.2 and not yields)):
            warn(
                f"The prior {key!r} fights the data: it holds {name!r} near {own.location[j]:.4g} (scale "
                f"{own.scale[j]:.4g}), while the data points to about {alone[j]:.4g}. {_remedy(request, key)}"
            )


def _held_back(
    model: Model, relaxed: Approximation, peak: Peak, fitted: Array, names: list[str]
) -> dict[str, float]:
    """Return the data's own values of hyperparameters that their priors keep where the likelihood is low."""
    if not names:
        return {}
    best, own = (relaxed.explore(t)[0] - relaxed.hyper.log_prior(t) for t in (peak.center, fitted))
    if not best - own > special.chdtri(len(names), 0.003) / 2:
        return {}
    alone, held = (relaxed.hyper.values(t) for t in (peak.center, fitted))
    with np.errstate(all="ignore"):
        gains = {
            name: model.hyper.densities[name](held[name]) - model.hyper.densities[name](alone[name])
            for name in names
        }
    return {name: float(alone[name]) for name, gain in gains.items() if gain > (best - own) / 4}


def _is_pressed(density: Density, parameter: Parameter, draws: Array) -> bool:
    lower, reach = density.lower, density.upper - density.lower
    if density.kernel == "flat" and reach < np.inf:  # only a limit that the user set can bind
        middle, high, low = np.quantile(draws, [0.5, 0.975, 0.025])
        near_top = density.upper < parameter.upper and density.upper - middle < min(
            0.05 * reach, (high - low) / 4
        )
        return bool(
            near_top or (lower > parameter.lower and middle - lower < min(0.05 * reach, (high - low) / 4))
        )

    def log_prior(t: Array, flat: bool) -> Array:
        x = lower + (np.exp(t) if reach == np.inf else reach * special.ndtr(t))
        return density(x) + (0 if flat else t if reach == np.inf else -(t**2) / 2)

    with np.errstate(all="ignore"):
        t = np.log(draws - lower) if reach == np.inf else special.ndtri((draws - lower) / reach)
        # The mean slope of the log prior, times the sd, is how far it moves the mean against a flat prior.
        pulls = [
            np.mean(log_prior(t + 1e-4, flat) - log_prior(t - 1e-4, flat)) / 2e-4 * t.std()
            for flat in (False, True)
        ]
        grid = np.median(t) + np.linspace(-15, 15, 601)
        drop = np.nanmax(np.nan_to_num(log_prior(grid, False), posinf=-np.inf)) - log_prior(
            np.median(t), False
        )
    pull = np.abs(pulls).min() * (pulls[0] * pulls[1] > 0)
    return bool(pull > 1.5 or (pull > 0.3 and drop > 5))
