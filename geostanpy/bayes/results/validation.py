"""Refit a Stan model without some of its outcomes, and see how well it predicts them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..._errors import ConvergenceWarning, listing, warn
from ..._runtime import generator
from ..._types import Array, Seed
from ..options import Options
from ..posterior import Posterior
from ..sampling import draw, named_draws
from .blocks import Quantity
from .criteria import tolerated_error
from .density import averaged_density, informative
from .integration import AllEffects, Spread, own_levels
from .linear import Linear
from .predictor import Predictor, is_auto, shape_of

_WARMUP = 1000  # the longest warm-up of a refit, which keeps as many draws as the fit
_BATCHES = 20  # of draws, whose disagreement measures the Monte Carlo error
_NOISY = 0.03  # the error of a row's score beyond which all effects are integrated out together
_WORK = 2 * 10**11  # the most multiplications to spend on that, in a fold


def held_out(fit: Posterior, rows: Array, seed: Seed) -> Array:
    """Return the log predictive density of the outcomes where `rows` is true, from a fit to the others."""
    model, regression = fit._specification, fit._regression
    if model.prior_only or not model.complete:
        raise ValueError("Cross-validation refits the model. Fit it again first, without `prior_only`.")
    training = replace(
        regression, y=np.where(rows, np.nan, regression.y), censored=regression.censored & ~rows
    )
    chains, draws = shape_of(fit)
    warmup = min(draws, _WARMUP)
    options: dict[str, Any] = {"chains": chains, "iter": warmup + draws, "warmup": warmup}
    options |= {"seed": seed, "quiet": True, "cores": fit._cores}
    options |= {"engine": fit.engine} if fit.engine == "embedded" else {}
    reduced = replace(model, regression=training)
    drawn = draw(reduced, Options.read(options), fit.method)
    for doubt in drawn.doubts:
        warn(f"The draws may be unreliable: {doubt}.", ConvergenceWarning)
    refit = replace(fit, _draws=named_draws(reduced, drawn), _dropped=[], _specification=reduced)
    refit._cores, chosen = fit._cores, np.flatnonzero(rows)
    scores = _batch_scores(Predictor(refit), Predictor(replace(refit, _specification=model)), chosen, seed)
    errors, error = _jackknife_error(scores)
    if error > tolerated_error(len(chosen)):
        noisiest = regression.design.index[chosen[np.argsort(-errors)[:3]]]
        warn(
            f"The score of a fold has a Monte Carlo error of {error:.2g} or more, as few draws come near "
            f"some outcomes, such as those of {listing(noisiest)}. It is probably too low. Check those "
            "outcomes, or fit with a higher `iter`."
        )
    return special.logsumexp(scores, axis=1) - np.log(Predictor(refit).draws)


def _batch_scores(refit: Predictor, parts: Predictor, chosen: Array, seed: Seed) -> Array:
    """Return the log of each chosen row's densities, summed within batches of consecutive draws.

    `parts` has the draws of `refit`, with the outcomes back in place. Effects that the refit did not see are
    integrated out: first level by level, which is quick, and then all together for rows that are still noisy.
    """
    fitted, auto = informative(refit), is_auto(refit.fit)
    moves = own_levels(refit, fitted, most=0)
    predictor = refit.outcome() if auto else refit.eta()
    starts = np.unique(np.arange(_BATCHES) * refit.draws // _BATCHES)

    def score(rows: Array, moves: Sequence[Any]) -> Array:
        def some(at: slice) -> Array:
            spread = sum((move.spread(rows[at]) for move in moves), Spread())
            return averaged_density(parts, predictor.block(rows[at]), rows[at], spread)

        return batched(Quantity(pd.Index(rows), refit.draws, some, refit.fit._cores))

    def batched(densities: Quantity) -> Array:
        return np.vstack(densities.each(lambda block, _: np.logaddexp.reduceat(block, starts, axis=1)))

    scores = batched(_given_the_rest(refit, parts.regression.y, chosen)) if auto else score(chosen, moves)
    errors = _jackknife_error(scores)[0]
    size = sum(term.size * len(term.parts) for term in refit.model.terms) + refit.n
    noisy = np.argsort(-errors)[: min((errors > _NOISY).sum(), _WORK // (size * refit.draws))]
    if len(noisy) and not refit.model.lagged_outcome:  # a lag model's directions would change with rho
        apart = [move for move in moves if move.term.structure.independent]
        try:
            together = AllEffects(refit, fitted, [move.term.name for move in apart], generator(seed))
        except ValueError:
            return scores  # the caller warns of their noise
        scores[noisy] = score(chosen[noisy], [*apart, together])
    return scores


def _jackknife_error(scores: Array) -> tuple[Array, float]:
    """Return the Monte Carlo error of each row's score and of their total, by leaving out each batch."""
    count = scores.shape[1]
    without = np.array([special.logsumexp(np.delete(scores, k, axis=1), axis=1) for k in range(count)])
    return np.sqrt((count - 1) * without.var(axis=0)), float(np.sqrt((count - 1) * without.sum(axis=1).var()))


def _given_the_rest(parts: Predictor, y: Array, chosen: Array) -> Quantity:
    """Score outcomes of a Gaussian CAR or SAR model given all others, those that are missing as drawn."""
    structure, scale, rho = parts.error
    outcome = parts.outcome()
    errors = outcome - parts.location()
    if hasattr(structure, "M_inv"):
        diagonal = Linear(structure.M_inv[:, None], np.ones((1, parts.draws)))
        gradient = errors.lag(sparse.diags_array(structure.M_inv))
    else:
        incoming = structure.W.power(2).sum(axis=0)
        diagonal = parts.constant(np.ones(parts.n)) + Linear(incoming[:, None], rho[None] ** 2)
        gradient = errors - errors.lag(structure.W.T).times(rho)

    def block(at: slice) -> Array:
        rows = chosen[at]
        precision = diagonal.block(rows)
        mean = outcome.block(rows) - gradient.block(rows) / precision
        return parts.regression.family.log_density(y[rows, None], mean, None, scale / np.sqrt(precision))

    return Quantity(pd.Index(chosen), parts.draws, block, parts.fit._cores)
