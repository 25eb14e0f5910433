"""The likelihood-ratio test that some variance components are zero."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import ConvergenceWarning, check_integer, warn
from ..._runtime import generator, progress_bar
from ..._types import Array, Seed
from .estimation import Estimation
from .system import AugmentedModel, EqlState


def likelihood_ratio(
    estimation: Estimation,
    estimate: pd.Series,
    tested: tuple[int, ...],
    simulations: int,
    seed: Seed,
    quiet: bool,
) -> pd.Series:
    """Test the terms at the positions `tested`, of a model whose dispersions have this `estimate`."""
    simulations, rng = check_integer(simulations, "simulations", 0), generator(seed)
    estimation.require_density("The test")
    if estimation.plain.unbounded.any():
        raise ValueError("The covariates separate the outcomes. Remove the one at fault before testing.")
    estimation = replace(estimation, conv=1e-5)
    under_null: dict[str, Any] = {"without": tested, "settled": len(tested) == len(estimation.terms)}
    full, null = estimation.solve(estimate, settled=True), estimation.solve(**under_null)
    if not (full.converged and null.converged):
        warn("A fit behind the test did not converge, so its p-value is unreliable.", ConvergenceWarning)
    statistic = _statistic(full.state, null.state)
    sizes = [len(estimation.model.components[k + 1].start) for k in tested]
    p_value = _mixture(statistic, sizes)
    if simulations:
        y, reached = estimation.design.y.copy(), 1
        for _ in progress_bar("Simulating", quiet, iterable=range(simulations)):
            y[estimation.design.informative] = _simulate(estimation.model, null.state, rng)
            again = replace(estimation, design=replace(estimation.design, y=y))
            reached += _statistic(again.solve().state, again.solve(**under_null).state) >= statistic
        p_value = reached / (simulations + 1)
    return pd.Series({"statistic": statistic, "df": sum(sizes), "p_value": p_value}, name="lrt")


def _statistic(full: EqlState, null: EqlState) -> float:
    gain = 2 * (full.loglik - null.loglik)
    return gain if gain > 1e-4 else 0.0


def _mixture(statistic: float, sizes: list[int]) -> float:
    """Return the tail of a chi-square to which each lone variance adds a degree of freedom half the time.

    That is the limit for one variance on its boundary (Self and Liang, 1987). A term with more parameters
    has some that vanish with its variance, and counts them all.
    """
    lone = sizes.count(1)
    df, weights = sum(sizes) - np.arange(lone + 1), special.binom(lone, np.arange(lone + 1)) / 2**lone
    return float(weights[df > 0] @ special.chdtrc(df[df > 0], statistic)) if statistic else 1.0


def _simulate(model: AugmentedModel, state: EqlState, rng: np.random.Generator) -> Array:
    """Draw new effects and outcomes at the estimates."""
    v = np.zeros(len(state.v))
    for k, at in model.columns.items():
        noise = rng.standard_normal(at.stop - at.start)
        if k in model.fields:
            v[at] = state.precisions[k].factor.sample(noise)
            continue
        rows, shape = model.rows[k], state.scale[model.row_places[k]]
        if rows.family.name == "gaussian":
            v[at] = noise / np.sqrt(shape) / rows.unit
        elif rows.family.name == "poisson":
            v[at] = np.log(np.maximum(rng.gamma(shape, 1 / shape), 1e-300)) / rows.unit
        else:
            v[at] = special.logit(np.clip(rng.beta(shape / 2, shape / 2), 1e-15, 1 - 1e-15))
    data, at = model.rows[0], model.row_places[0]
    eta, precision = (model.latent.offset + model.predictor(state.beta, v))[at], state.scale[at]
    return data.family.sample(
        rng, eta, data.trials, precision if data.family.name == "Gamma" else precision**-0.5
    )
