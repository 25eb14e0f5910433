"""The approximate methods as users call them: their answers, their warnings, and the fall back on NUTS."""

import warnings

import numpy as np
import pandas as pd
import pytest
import spacetime_cases
import support

import geostanpy as gs
from geostanpy.latent import methods

A = gs.adjacency_matrix(5, 6)
COUNTS = "y ~ offset(log(E)) + x"


def counts(mean=20):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=30), "E": float(mean)})
    return data.assign(y=rng.poisson(mean * np.exp(0.3 * data.x + 0.3 * rng.normal(size=30))))


# scripts/calibration/approximate.py has the other cases, which take longer.
@pytest.mark.parametrize("name", ["glasgow_leroux_2010", "pennsylvania_multilevel", "nc_sids_mcar"])
def test_ep_agrees_with_the_written_space_time_models(name):
    call, data = spacetime_cases.call(name)
    fit = call(method="ep", seed=1)
    errors = spacetime_cases.errors(name, fit, data)
    assert fit.converged
    assert errors["mean"].abs().max() < 0.1 + 3 / 4000**0.5
    assert (errors["sd"] - 1).abs().max() < 0.1 + 3 / 8000**0.5


def test_on_binary_data_laplace_warns_and_ep_gives_the_interval_of_nuts():
    graph, rng = gs.adjacency_matrix(20, 20).toarray(), support.fixed_rng(1)
    x = rng.normal(size=400)
    root = np.linalg.cholesky(np.diag(graph.sum(axis=1)) - 0.99 * graph)
    eta = x + 3 * np.linalg.solve(root.T, rng.normal(size=400))
    data = pd.DataFrame({"x": x, "y": rng.binomial(1, 1 / (1 + np.exp(-eta)))})
    options = {"C": graph, "family": "binomial", "prior": "geostan", "seed": 1, "quiet": True}
    with pytest.warns(gs.ConvergenceWarning, match="may be off.*coefficients"):
        assert not gs.stan_car("y ~ x", data, method="laplace", iter=200, **options).converged
    slope = gs.stan_car("y ~ x", data, method="auto", **options).summary().loc["x"]
    assert slope["2.5%"] == pytest.approx(0.59, abs=0.1)
    assert slope["97.5%"] == pytest.approx(2.36, abs=0.35)


@pytest.mark.parametrize("method", ["laplace", "ep"])
def test_a_gaussian_regression_has_its_exact_posterior_in_any_unit(method):
    from scipy import stats

    data = counts().assign(z=lambda d: 1e9 + 1e6 * np.log(d.y))
    wide = dict.fromkeys(["intercept", "beta"], gs.normal(0, 1e14)) | {"sigma": gs.lognormal(0, 1e3)}
    fit = gs.stan_glm("z ~ x", data, prior=wide, method=method, iter=8000, seed=1, quiet=True)
    line, table = stats.linregress(data.x, data.z), fit.summary()
    limits = line.slope + line.stderr * stats.t.ppf([0.025, 0.975], 28)
    squares = line.stderr**2 * 28 * 30 * data.x.var(ddof=0)
    assert fit.converged
    assert table.loc["x", ["2.5%", "97.5%"]].to_numpy(float) == pytest.approx(limits, abs=0.1 * line.stderr)
    exact = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 28))
    assert table.loc["sigma", ["2.5%", "97.5%"]].to_numpy(float) == pytest.approx(exact, rel=0.005)


def test_separated_data_fails_the_check_and_auto_then_samples():
    data = pd.DataFrame({"x": np.linspace(-1, 1, 20), "y": np.arange(20) // 10})
    options = {
        "family": "binomial",
        "prior": {"beta": gs.normal(0, 50)},
        "iter": 600,
        "seed": 1,
        "quiet": True,
    }
    with pytest.warns(gs.ConvergenceWarning, match="nuts"):
        assert not gs.stan_glm("y ~ x", data, method="ep", **options).converged
    with warnings.catch_warnings(action="ignore"):
        assert gs.stan_glm("y ~ x", data, method="auto", **options).method == "nuts"


def test_laplace_gives_the_same_draws_when_its_factors_are_not_kept(monkeypatch):
    def draws():
        fit = gs.stan_car(
            COUNTS, counts(), C=A, family="poisson", method="laplace", iter=100, seed=1, quiet=True
        )
        return fit.fitted(summary=False)

    kept = draws()
    monkeypatch.setattr(methods, "_KEPT", 0)
    assert draws() == pytest.approx(kept, rel=1e-3)


def test_a_model_with_no_normal_approximation_is_declined(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(methods, "propagate", fail)
    with pytest.raises(ValueError, match=r"cannot serve this model.*nuts"):
        gs.stan_car(COUNTS, counts(), C=A, family="poisson", method="ep", quiet=True)
    with pytest.warns(gs.ConvergenceWarning, match="accuracy to be checked"):
        gs.stan_car(COUNTS, counts(), C=A, family="poisson", method="laplace", quiet=True)
