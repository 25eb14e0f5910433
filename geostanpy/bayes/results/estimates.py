"""What follows the sampling of a model whose outcomes are survey estimates."""

import numpy as np
from scipy import special

from ..._errors import warn
from ..exact import exact_rows, slack_owner
from ..posterior import Posterior
from ..survey import tells_apart
from .predictor import Predictor, spaced

_FALSE_ALARMS = 1e-4


def take_up_slack(fit: Posterior) -> None:
    """Move each exact row's own effect, in every draw, so that the predictor meets the estimate."""
    model = fit._specification
    if fit._dropped or (owner := slack_owner(model)) is None:
        return
    rows = np.flatnonzero(exact_rows(model))
    slack = model.regression.response[rows, None] - Predictor(fit).eta().block(rows)
    effects = fit._draws[owner.name].copy()
    effects[..., owner.codes[rows]] += slack.T.reshape(*effects.shape[:2], -1)
    fit._draws[owner.name] = effects


def warn_of_shared_effects(fit: Posterior) -> None:
    """Warn if rows without effects of their own lie further from the fit than their standard errors allow."""
    regression = fit._regression
    if regression.se is None or fit._dropped:
        return
    rows = np.flatnonzero(regression.observed & (regression.se > 0))
    if tells_apart(fit._specification.terms, np.arange(len(regression.y)), rows):
        return
    parts, family = Predictor(fit, spaced(fit, 50)), regression.family
    eta = parts.eta().block(rows)
    squares = (regression.y[rows, None] - family.mean(eta)) ** 2 / family.variance(
        eta, None, parts.dispersion(rows)
    )
    chi_squared = squares.sum(axis=0).mean()
    if chi_squared > special.chdtri(len(rows), _FALSE_ALARMS):
        warn(
            f"The estimates lie {np.sqrt(chi_squared / len(rows)):.2g} times as far from the fit as `se` "
            "allows, so its intervals are too narrow. Give each row an effect of its own: add st(year) for "
            "a column of years, or (1 | area:group)."
        )
