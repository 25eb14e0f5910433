"""A model that lags by the user's weights says how they are scaled, and warns if they are binary."""

import warnings

import numpy as np
import pandas as pd
import pytest
import support

import geostanpy as gs

QUICK = {"family": "poisson", "method": "laplace", "seed": 1, "quiet": True, "iter": 100, "chains": 1}
MODELS = {
    "stan_sar": lambda data, C: gs.stan_sar("y ~ x", data, C=C, **QUICK),
    "stan_glm": lambda data, C: gs.stan_glm("y ~ x", data, C=C, slx="~ x", **QUICK),
    "stan_esf": lambda data, C: gs.stan_esf(
        "y ~ x", data, C=C, slx="~ x", seed=1, quiet=True, iter=40, chains=1
    ),
    "hglm": lambda data, C: gs.hglm("y ~ x", data, random=gs.SAR(C), family="poisson", fix_disp=1),
}
BINARY = support.lattice(5)


def printed_and_warned(model, C):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=25), "y": rng.poisson(20 * rng.lognormal(0, 0.4, 25))})
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = model(data, C)
    return repr(fit), any("row_standardize" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", MODELS)
def test_binary_weights_are_named_and_warned_of(name):
    printed, warned = printed_and_warned(MODELS[name], BINARY)
    assert warned
    assert "binary, so a lag is the sum" in printed
    printed, warned = printed_and_warned(MODELS[name], gs.row_standardize(BINARY))
    assert not warned
    assert "row-standardised, so a lag is the mean" in printed


def test_other_weights_and_other_models_give_no_warning():
    printed, warned = printed_and_warned(MODELS["stan_glm"], BINARY / 4)
    assert "rows sum to between 0.5 and 1" in printed
    assert not warned
    assert not printed_and_warned(lambda data, C: gs.stan_glm("y ~ x", data, C=C, **QUICK), BINARY)[1]
    assert not printed_and_warned(lambda d, C: gs.stan_icar("y ~ x", d, C=C, slx="~ x", **QUICK), BINARY)[1]
