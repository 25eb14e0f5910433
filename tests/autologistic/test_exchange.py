import warnings

import numpy as np
import pandas as pd
import pytest
import support
from autologistic_exact import example, kite, negpotential, states
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import geostanpy as gs
from geostanpy._autologistic.exchange import batch_means_mcse
from geostanpy.glm.intervals import hpd_intervals

SHORT = {"method": "Bayes", "trainit": 1000, "minit": 4000, "tol": 1, "seed": 1, "quiet": True}


def test_posterior_matches_the_enumerated_constant():
    # Three copies of one small graph: the constant is the cube of one that can be enumerated.
    A, x, offset = kite(), np.linspace(-1, 1.5, 7), np.linspace(0.4, -0.2, 7)
    Z = np.array([[0, 0, 0, 1, 0, 1, 1], [1, 1, 1, 0, 1, 1, 0], [0, 0, 1, 1, 1, 1, 1]])
    b0, b1 = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-5, 5, 51)] * 2))
    etas, linear = (np.arange(50) + 0.5) * 1.5 / 50, b0 + np.outer(x, b1) + offset[:, None]
    loglik = [
        negpotential(Z, A, linear, eta).sum(0)
        - 3 * special.logsumexp(negpotential(states(7), A, linear, eta), 0)
        for eta in etas
    ]
    weight = special.softmax(np.array(loglik) - (b0**2 + b1**2) / (2 * 1.2**2)).ravel()
    grid = np.column_stack([np.tile(b0, 50), np.tile(b1, 50), np.repeat(etas, len(b0))])

    data = pd.DataFrame({"Z": Z.ravel(), "x": np.tile(x, 3), "o": np.tile(offset, 3)})
    options = SHORT | {"minit": 300_000, "sigma": 1.2, "eta_max": 1.5}
    with pytest.warns(gs.GeostanpyWarning) as caught:
        fit = gs.autologistic("Z ~ x + offset(o)", data, C=np.kron(np.eye(3), A), **options)
    assert any("cut off by its prior" in str(warning.message) for warning in caught)
    table = fit.summary()
    assert table.mcse.max() < 0.006
    assert (abs(table.estimate - weight @ grid) < 3.5 * table.mcse).all()
    assert_allclose(fit.vcov(full=True), np.cov(grid.T, aweights=weight, ddof=0), atol=0.01)
    assert (fit.sample.eta < 0.6).mean() == pytest.approx(weight[grid[:, 2] < 0.6].sum(), abs=0.01)


def test_posterior_matches_the_paper():
    paper = support.reference("ngspatial")["cases"]["autologistic_20_bayes"]["paper"]
    data, A = support.table("autologistic_20"), support.lattice(20)
    table = gs.autologistic("Z ~ x + y - 1", data, C=A, **SHORT | {"minit": 30_000}).summary()
    assert (abs(table.estimate - paper["coef"]) < 3.5 * np.hypot(table.mcse, paper["mcse"])).all()
    assert_allclose(table.upper - table.lower, np.subtract(paper["upper"], paper["lower"]), rtol=0.1)


def test_sampling_stops_at_the_tolerance_or_warns_at_maxit():
    data, A = example(10)
    fit = gs.autologistic("Z ~ x", data, C=A, **SHORT | {"minit": 500, "tol": 0.025})
    assert fit.converged and 500 < fit.iterations == len(fit.sample)
    assert 0.02 < fit.summary().mcse.max() < 0.025
    assert "Bayesian" in repr(fit)
    with pytest.warns(gs.ConvergenceWarning, match="maxit=700"):
        fit = gs.autologistic("Z ~ x", data, C=A, **SHORT | {"minit": 500, "maxit": 700, "tol": 1e-4})
    assert not fit.converged and fit.iterations == 700
    with pytest.warns(gs.ConvergenceWarning, match="effective sample size"):
        assert not gs.autologistic("Z ~ x", data, C=A, **SHORT | {"minit": 200}).converged


def test_the_seed_fixes_the_chain():
    data, A = example(10)
    first, second = (gs.autologistic("Z ~ x", data, C=A, cores=cores, **SHORT) for cores in (1, 2))
    pd.testing.assert_frame_equal(first.sample, second.sample)


def test_repulsive_and_separated_data_still_have_a_posterior():
    data, A = example(10, (0, 1, -1))
    with pytest.warns(gs.GeostanpyWarning, match="negative.*prior rules this out"):
        assert 0 < gs.autologistic("Z ~ x", data, C=A, **SHORT).params["eta"] < 0.25
    with pytest.warns(gs.GeostanpyWarning, match="Separation.*rests on the prior"):
        fit = gs.autologistic("Z ~ x", data.assign(Z=data.x > 0), C=A, sigma=2, **SHORT)
    assert 3 < fit.coef["x"] < 9


def test_a_proposal_that_cannot_be_drawn_is_an_error():
    data, A = example(10)
    with pytest.raises(ValueError, match=r"did not coalesce.*Lower `eta_max`"):
        gs.autologistic("Z ~ x", data, C=A, max_sweeps=3, **SHORT)


def test_chain_summaries_match_theory():
    rng = np.random.default_rng(1)
    chain = signal.lfilter([1], [1, -0.8], rng.normal(size=(250_000, 1)), axis=0)
    assert batch_means_mcse(chain)[0] == pytest.approx(1 / 0.2 / 500, rel=0.1)
    quantiles = (np.arange(10_000) + 0.5) / 10_000
    draws = np.column_stack([stats.expon.ppf(quantiles), stats.norm.ppf(quantiles)])
    expected = [[0, stats.norm.ppf(0.05)], [np.log(10), stats.norm.ppf(0.95)]]
    assert_allclose(hpd_intervals(rng.permutation(draws), 0.9), expected, atol=2e-3)


def test_the_default_prior_is_flat_in_any_unit_and_a_users_that_is_not_is_named():
    data, A = example(10, (-0.3, 1.5, 0.5))
    options, years = (
        SHORT | {"C": A, "tol": None, "minit": 1000, "trainit": 500},
        data.assign(x=data.x / 1e4 + 2000),
    )
    with warnings.catch_warnings(action="ignore", category=gs.GeostanpyWarning):
        fit, moved = (gs.autologistic("Z ~ x", table, **options) for table in (data, years))
    assert moved.converged and moved.coef["x"] / 1e4 == pytest.approx(
        fit.coef["x"], abs=0.15 * fit.summary().se["x"]
    )
    options["tol"] = 1e9
    with pytest.warns(gs.GeostanpyWarning) as caught:
        gs.autologistic("Z ~ x", years, sigma=1000, **options | {"minit": 100})
    (advice,) = [str(w.message) for w in caught if "sigma=1000 fights the data" in str(w.message)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        wide = gs.autologistic(
            "Z ~ x", years, sigma=float(advice.split()[-1][:-1]), **options | {"minit": 4000}
        )
    assert not any("fights" in str(w.message) for w in caught)
    assert abs(wide.coef["x"] - moved.coef["x"]) < 4 * np.hypot(
        wide.summary().mcse["x"], moved.summary().mcse["x"]
    )
