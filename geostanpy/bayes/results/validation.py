"""Refit a Stan model without some of its outcomes, and see how well it predicts them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..._errors import ConvergenceWarning, warn
from ..._types import Array, Seed
from ..options import Options
from ..posterior import Posterior
from ..sampling import draw, named_draws
from .density import loo_densities
from .predictor import Predictor, shape_of


def held_out(fit: Posterior, rows: Array, seed: Seed) -> Array:
    """Return the log predictive density of the outcomes where `rows` is true, from a fit to the others."""
    model, regression = fit._specification, fit._regression
    if model.prior_only or not model.complete:
        raise ValueError("Cross-validation refits the model. Fit it again first, without `prior_only`.")
    training = replace(
        regression, y=np.where(rows, np.nan, regression.y), censored=regression.censored & ~rows
    )
    chains, draws = shape_of(fit)
    options: dict[str, Any] = {"chains": chains, "seed": seed, "quiet": True} | (
        {} if draws >= 1000 else {"iter": 2 * draws}
    )
    options |= {"engine": fit.engine} if fit.engine == "embedded" else {}
    drawn = draw(replace(model, regression=training), Options.read(options), fit.method)
    for doubt in drawn.doubts:
        warn(f"The draws may be unreliable: {doubt}.", ConvergenceWarning)
    refit = replace(
        fit, _draws=named_draws(model, drawn), _dropped=[], _specification=replace(model, regression=training)
    )
    chosen = np.flatnonzero(rows)
    if model.error is None:
        # With the outcomes back in place, each is scored against draws that did not see it.
        densities = loo_densities(Predictor(replace(refit, _specification=model)))
        blocks: Iterable[Array] = map(densities.block, np.array_split(chosen, -(-len(chosen) // 50)))
    else:
        blocks = _given_the_rest(Predictor(refit), regression.y, chosen)
    return np.concatenate([special.logsumexp(block, axis=1) for block in blocks]) - np.log(
        Predictor(refit).draws
    )


def _given_the_rest(parts: Predictor, y: Array, chosen: Array) -> list[Array]:
    """Score outcomes of a Gaussian CAR or SAR model given all others, those that are missing as drawn."""
    structure, scale, rho = parts.error
    errors, outcome = parts.outcome() - parts.location(), parts.outcome().block(chosen)
    if hasattr(structure, "M_inv"):
        diagonal, gap = structure.M_inv[chosen, None], errors.block(chosen)
    else:
        diagonal = 1 + structure.W.power(2).sum(axis=0)[chosen, None] * rho**2
        gap = (errors - errors.lag(structure.W.T).times(rho)).block(chosen) / diagonal
    return [
        parts.regression.family.log_density(y[chosen, None], outcome - gap, None, scale / np.sqrt(diagonal))
    ]
