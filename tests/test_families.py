import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import geostanpy as gs
from geostanpy.families import FAMILIES, as_family

TRIALS = 17.0


def inflated(peer, zero):
    counts = np.arange(800)
    return stats.rv_discrete(values=(counts, (1 - zero) * peer.pmf(counts) + zero * (counts == 0)))


class Share:
    """A binomial count over its trials, with each probability spread over one step."""

    def __init__(self, count, trials):
        self.mean, self.var = (lambda: count.mean() / trials), (lambda: count.var() / trials**2)
        self.ppf, self.cdf = (lambda q: count.ppf(q) / trials), (lambda y: count.cdf(np.round(y * trials)))
        self.logpdf = lambda y: count.logpmf(np.round(y * trials)) + np.log(trials)


PEERS = {
    "gaussian": lambda eta, f: stats.norm(eta, f),
    "auto_gaussian": lambda eta, f: stats.norm(eta, f),
    "student_t": lambda eta, f: stats.t(f[1], eta, f[0]),
    "poisson": lambda eta, f: stats.poisson(np.exp(eta)),
    "binomial": lambda eta, f: stats.binom(int(TRIALS), expit(eta)),
    "negative_binomial": lambda eta, f: stats.nbinom(f, f / (f + np.exp(eta))),
    "zero_inflated_poisson": lambda eta, f: inflated(PEERS["poisson"](eta, None), f),
    "zero_inflated_negative_binomial": lambda eta, f: inflated(PEERS["negative_binomial"](eta, f[0]), f[1]),
    "Gamma": lambda eta, f: stats.gamma(f, scale=np.exp(eta) / f),
    "inverse_gaussian": lambda eta, f: stats.invgauss(1 / f, scale=f * np.exp(eta)),
    "proportion": lambda eta, f: Share(stats.binom(f, expit(eta)), f),
    "beta": lambda eta, f: stats.beta(f * expit(eta), f * expit(-eta)),
}


def setting(name, eta, f):
    f = {
        "student_t": (f, 4.5),
        "zero_inflated_poisson": 1 / f,
        "zero_inflated_negative_binomial": (f, 0.3),
    }.get(name, f)
    f = round(f) if name == "proportion" else f
    return FAMILIES[name], PEERS[name](eta, f), f


@pytest.mark.parametrize("name", FAMILIES)
@given(eta=st.floats(-1.5, 1.5), f=st.floats(2, 40))
def test_density_variance_and_derivatives(name, eta, f):
    family, peer, f = setting(name, eta, f)
    y, eta = peer.ppf([0.05, 0.5, 0.95]), np.full(3, eta)
    expected = peer.logpmf(y) if family.is_count else peer.logpdf(y)
    assert_allclose(family.log_density(y, eta, TRIALS, f), expected, rtol=1e-9, atol=1e-11)
    assert_allclose(family.mean(eta, f) * (TRIALS if family.has_trials else 1), peer.mean(), atol=1e-12)
    assert_allclose(family.apply_link(family.inverse_link(eta)), eta, atol=1e-12)
    assert_allclose(family.variance(eta, TRIALS, f), peer.var())

    def orders(at):
        return np.array([family.log_density(y, at, TRIALS, f), *family.derivatives(y, at, TRIALS, f)])

    assert_allclose(
        orders(eta)[1:], (orders(eta + 1e-5) - orders(eta - 1e-5))[:3] / 2e-5, rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_samples_follow_the_distribution(name):
    family, peer, f = setting(name, 0.8, 2.5)
    draws = family.sample(np.random.default_rng(1), np.full((200, 200), 0.8), TRIALS, f).ravel()
    points = peer.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    assert_allclose((draws[:, None] <= points).mean(axis=0), peer.cdf(points), atol=0.01)


def test_extreme_predictors_stay_finite():
    eta = np.array([-800.0, 800.0])
    assert_allclose(FAMILIES["binomial"].log_density(np.array([0, 5]), eta, 5), 0, atol=1e-9)
    assert np.isfinite(FAMILIES["negative_binomial"].log_density(3, eta, None, 2.0)).all()
    assert FAMILIES["negative_binomial"].log_density(3, 1.0, None, 1e9) == pytest.approx(
        stats.poisson.logpmf(3, np.e), abs=1e-6
    )


@pytest.mark.parametrize(
    ("name", "y", "trials", "message"),
    [
        ("gaussian", np.inf, None, "is infinite"),
        ("poisson", -1, None, "is negative"),
        ("negative_binomial", 1.5, None, "not a whole number"),
        ("binomial", 4, 3, "more successes than trials"),
        ("binomial", 1, 2.5, "fractional number of trials"),
        ("Gamma", 0, None, "not above zero"),
        ("inverse_gaussian", -1, None, "not above zero"),
        ("beta", 1, None, "between 0 and 1"),
    ],
)
def test_impossible_outcomes_are_refused_by_area(name, y, trials, message):
    trials = None if trials is None else np.array([np.nan, trials])
    with pytest.raises(ValueError, match=f"'deaths' .*{message} in area 'b'"):
        FAMILIES[name].check(np.array([np.nan, y]), trials, "deaths", pd.Index(["a", "b"]))


def test_families_by_name_object_or_function():
    for family in ("negative_binomial", "nbinomial", gs.negative_binomial, gs.negative_binomial()):
        assert as_family(family) is FAMILIES["negative_binomial"]
    for call, message in [
        (lambda: as_family("poison"), "Did you mean 'poisson'"),
        (lambda: as_family(None), "Unknown family"),
        (lambda: as_family("beta", ["poisson"], "stan_car"), "stan_car does not support"),
        (lambda: gs.binomial("probit"), "only the 'logit' link"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_family_called_like_a_prior_names_the_prior():
    with pytest.raises(ValueError, match=r"beta2\(a, b\)"):
        gs.beta(1, 1)
    with pytest.raises(ValueError, match="gamma2"):
        gs.Gamma(alpha=2, beta=1)
    assert gs.beta("logit") is gs.beta(link="logit") is gs.beta()
