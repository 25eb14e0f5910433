"""Warn of priors that fight the data."""

from collections.abc import Collection

import numpy as np
from scipy import special

from .._errors import warn
from .._types import Array
from ..latent.densities import Density, Parameter
from ..latent.system import Approximation
from .model import PRIOR_KEYS, Model


def _remedy(key: str, given: Collection[str], geostan: bool) -> str:
    if key in given:
        return f"Widen it, or leave {key!r}{' and the defaults of geostan' * geostan} out of `prior`."
    if geostan:
        return "Leave out prior='geostan', for defaults that are weak."
    return f"Give a wider prior, as in prior={{{key!r}: ...}}."


def warn_of_coefficients(
    model: Model, approximation: Approximation, t: Array, given: Collection[str], geostan: bool
) -> None:
    """Warn where a normal prior and the data are far apart, and the prior moves the answer."""
    own, found = approximation.coefficients, approximation.explore(t)[1]
    if found is None or not len(own.center):
        return
    unit = np.eye(len(found.coef))[:, : len(own.center)] @ own.back.T
    variance = (unit * found.solve(np.zeros((len(found.effects), unit.shape[1])), unit)[1]).sum(axis=0)
    mean = approximation.natural(found.coef, approximation.hyper.values(t))
    # The data alone would give these shares of the precision, and lie this many predictive sds from the prior.
    share = np.clip(1 - variance / own.scale**2, 1e-9, 1)
    surprise = np.abs(mean - own.location) / own.scale / np.sqrt(share)
    pull = surprise * np.sqrt((1 - share) / share)
    for j, name in enumerate(model.regression.names):
        key = "intercept" if name == "intercept" else "beta"
        decides = geostan and key not in given and share[j] < 0.75
        if np.isinf(own.df[j]) and share[j] > 1e-6 and (decides or (surprise[j] > 3 and pull[j] > 0.2)):
            alone = own.location[j] + (mean[j] - own.location[j]) / share[j]
            warn(
                f"The prior {key!r} fights the data: it holds {name!r} near {own.location[j]:.4g} (scale "
                f"{own.scale[j]:.4g}), while the data points to about {alone:.4g}. {_remedy(key, given, geostan)}"
            )


def warn_of_hyperparameters(
    model: Model, values: dict[str, Array], given: Collection[str], geostan: bool
) -> None:
    """Warn where the draws of a hyperparameter are pressed against its prior."""
    for name in model.hyper.free:
        key = PRIOR_KEYS.get(name, name if name in model.priors else name.partition("[")[0])
        draws = values[name].ravel()
        if len(draws) >= 100 and _is_pressed(model.hyper.densities[name], model.parameters[name], draws):
            warn(
                f"The prior {key!r}, {model.priors[key]!r}, fights the data: it holds {name!r} back at "
                f"{np.median(draws):.4g}. {_remedy(key, given, geostan)}"
            )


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
            np.mean(log_prior(t + 1e-4, flat) - log_prior(t - 1e-4, flat)) / 2e-4 * t.std() for flat in (0, 1)
        ]
        grid = np.median(t) + np.linspace(-15, 15, 601)
        drop = np.nanmax(np.nan_to_num(log_prior(grid, False), posinf=-np.inf)) - log_prior(
            np.median(t), False
        )
    pull = np.abs(pulls).min() * (pulls[0] * pulls[1] > 0)
    return bool(pull > 1.5 or (pull > 0.3 and drop > 5))
