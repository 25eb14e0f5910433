"""Fay-Herriot models, against their posteriors by quadrature and against the R package sae."""

import monte_carlo as mc
import numpy as np
import pandas as pd
import pytest
import support
from scipy import sparse, special, stats

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

A = support.lattice(5, 6)
N = A.shape[0]
RUN = {"chains": 1, "iter": 1600, "seed": 1, "quiet": True, "cores": 1}
RHO = 0.8
PRIOR = {"intercept": gs.normal(0, 3), "beta": gs.normal(0, 3)}
CAR = np.linalg.inv(np.diag(A.sum(axis=1)) - RHO * A.toarray())
EXACT, UNSAMPLED = [3, 17], [5, 7]


def estimates():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=N), "se": rng.uniform(0.2, 0.8, N)})
    data.loc[EXACT, "se"] = 0
    data["y"] = rng.normal(0.5 * data.x + rng.normal(0, 0.7, N) - 1, data.se)
    data.loc[5, "se"] = data.loc[7, "y"] = np.nan
    return data


class Dense:
    """The posterior on a grid of the one scale, whose prior is half-normal. `other` is a known covariance."""

    def __init__(self, data, structure, other=0):
        self.y, self.noise, X = data.y.to_numpy(), data.se.to_numpy() ** 2, np.c_[np.ones(N), data.x]
        self.seen, self.scales = np.isfinite(self.y + self.noise), np.linspace(0.01, 5, 250)
        self.priors = [9 * X @ X.T + scale**2 * structure + other for scale in self.scales]

    def _marginal(self, K, rows):
        return K[np.ix_(rows, rows)] + np.diag(self.noise[rows])

    def evidence(self, rows):
        """Return the log joint density of some outcomes and each scale."""
        V = np.array([self._marginal(K, rows) for K in self.priors])
        form = np.linalg.solve(V, self.y[rows]) @ self.y[rows]
        return -(np.linalg.slogdet(2 * np.pi * V)[1] + form) / 2 + stats.norm.logpdf(self.scales)

    def fitted(self):
        rows, moments = self.seen, []
        for K in self.priors:
            gain = np.linalg.solve(self._marginal(K, rows), K[rows]).T
            mean = gain @ self.y[rows]
            moments.append([mean, np.diag(K - gain @ K[rows]) + mean**2])
        mean, square = np.tensordot(special.softmax(self.evidence(rows)), moments, 1)
        return pd.DataFrame({"mean": mean, "sd": np.sqrt(np.maximum(square - mean**2, 0))})

    def score(self, held):
        """Return the log density of one outcome, given those that are not `held` out."""
        rest = self.seen & ~held
        return [
            special.logsumexp(self.evidence(rest | (np.arange(N) == row)))
            - special.logsumexp(self.evidence(rest))
            for row in np.flatnonzero(held & self.seen)
        ]


def fit_model(name, data, **options):
    """Return a fit and its dense model."""
    options = RUN | options
    if name == "glm":
        prior = PRIOR | {"area_scale": gs.normal(0, 1)}
        return gs.stan_glm("y ~ x", data, se="se", prior=prior, **options), np.eye(N), 0
    prior, other = PRIOR | {"car_scale": gs.normal(0, 1), "car_rho": gs.fixed(RHO)}, 0
    if name == "car_groups":
        groups = np.arange(N) // 6
        data, options["re"], prior["tau"] = data.assign(g=groups), "~ g", gs.fixed(0.5)
        other = 0.25 * (groups[:, None] == groups)
    return gs.stan_car("y ~ x", data, C=A, se="se", prior=prior, **options), CAR, other


@pytest.mark.parametrize("method", ["nuts", "ep"])
@pytest.mark.parametrize("name", ["glm", "car", "car_groups"])
def test_true_values_match_the_dense_posterior(name, method):
    data = estimates()
    fit, structure, other = fit_model(name, data, method=method)
    rest = data.index.difference(EXACT)
    mc.assert_close(mc.fitted(fit).loc[rest], Dense(data, structure, other).fitted().loc[rest], 0.02, 0.02)
    assert np.abs(fit.fitted(summary=False)[:, EXACT] - data.y[EXACT].to_numpy()).max() < 1e-3
    if name == "car_groups":
        np.testing.assert_allclose(
            fit.fitted(summary=False)[:, EXACT] - data.y[EXACT].to_numpy(), 0, atol=1e-9
        )
    assert fit.diagnostic["min_ess_bulk"] > 100  # or else the comparison would tell little
    assert "sigma" not in fit.summary().index and "sigma" not in fit.priors
    assert fit.nobs == N - len(UNSAMPLED)


@pytest.mark.filterwarnings("ignore:loo is unreliable")
@pytest.mark.parametrize("method", ["nuts", "ep"])
def test_scores_and_simulations_are_those_of_the_estimates(method):
    data = estimates()
    fit, dense = fit_model("car", data, method=method)[0], Dense(data, CAR)
    exact = np.concatenate([dense.score(np.arange(N) == row) for row in range(N)])
    assert abs(np.mean(fit.loo(pointwise=True).elpd_loo[dense.seen] - exact)) < 0.05
    held = (np.arange(N) % 3 == 0) & dense.seen
    assert abs(np.mean(fit._held_out(held, 1) - dense.score(held))) < 0.05
    noise = fit.posterior_predict(preserve_order=True, seed=1) - fit.fitted(summary=False)
    z = noise[:, data.se > 0] / data.se[data.se > 0].to_numpy()
    assert abs(z.std() - 1) < mc.SIGMAS / np.sqrt(2 * z.size)


@pytest.mark.filterwarnings("ignore:loo is unreliable")
@pytest.mark.parametrize("method", ["nuts", "ep"])
def test_proportions_are_binomial_samples_of_the_implied_size(method, tmp_path):
    rng, data = np.random.default_rng(2), estimates()
    size = rng.integers(20, 200, N)
    cases = np.r_[0, 1 + rng.binomial(size - 2, special.expit(rng.normal(data.x / 2 - 2, 0.5)))[1:]]
    p = cases / size
    data = data.assign(
        y=p, se=np.where(p == 0, 0.5**0.5 / size, np.sqrt(p * (1 - p) / size)), k=cases, n=size
    )
    fit = fit_model("car", data, family="proportion", method=method)[0]
    options = RUN | {"C": A, "family": "binomial", "prior": fit.priors, "method": "ep"}
    counts = gs.stan_car("cbind(k, n - k) ~ x", data, **options)
    mc.assert_close(mc.fitted(fit), mc.fitted(counts), 0.05, 0.05)
    gaps = fit.loo(pointwise=True).elpd_loo - counts.loo(pointwise=True).elpd_loo - np.log(size)
    assert abs(gaps.mean()) < 0.05

    draws = fit.fitted(summary=False)
    np.testing.assert_allclose(fit.predict(data, terms=True, type="response", summary=False), draws)
    np.testing.assert_allclose(fit.aggregate(summary=False)[:, 0], draws.mean(axis=1))
    z = (fit.posterior_predict(preserve_order=True, seed=1) - draws) / np.sqrt(draws * (1 - draws) / size)
    assert abs(z.std() - 1) < mc.SIGMAS / np.sqrt(z.size)
    fit.save(tmp_path / "fit.gsfit")
    np.testing.assert_array_equal(gs.load(tmp_path / "fit.gsfit").fitted(summary=False), draws)

    exact = fit_model(
        "car", data.assign(se=data.se.mask(data.index == 3, 0)), family="proportion", method=method, iter=400
    )[0]
    np.testing.assert_allclose(exact.fitted(summary=False)[:, 3], p[3], rtol=1e-3)


def test_the_default_priors_follow_the_unit():
    data = estimates()
    for model, scale in ((gs.stan_glm, "area_scale"), (gs.stan_car, "car_scale")):
        one, other = (
            model("y ~ x", data.assign(y=unit * data.y, se=unit * data.se), C=A, se="se", method="ep", **RUN)
            for unit in (1e-3, 1e4)
        )
        assert other.priors[scale].scale == pytest.approx(1e7 * one.priors[scale].scale)
        np.testing.assert_allclose(other.fitted()["mean"] / 1e7, one.fitted()["mean"], atol=2e-4)


def test_so_does_the_horseshoe():
    data, options = estimates(), RUN | {"C": A, "se": "se", "iter": 20}
    one, other = (
        gs.stan_esf("y ~ x", data.assign(y=k * data.y, se=k * data.se), **options) for k in (1, 1e3)
    )
    assert other.priors["beta_ev"].global_scale == pytest.approx(1e3 * one.priors["beta_ev"].global_scale)


def test_rows_that_share_their_effects_must_agree():
    data = estimates().dropna().assign(area=lambda d: np.arange(len(d)) // 4, se=0.05)
    with pytest.warns(gs.GeostanpyWarning, match="times as far from the fit"):
        gs.stan_glm("y ~ x", data, area="area", se="se", method="ep", **RUN)
    with pytest.raises(ValueError, match="share their effects"):
        gs.stan_glm("y ~ x", data.assign(se=0), area="area", se="se", **RUN)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"se": -555555555}, {}, "zero or more"),
        ({"se": "*****"}, {}, "zero or more"),
        ({}, {"family": "poisson"}, 'family="gaussian"'),
        ({}, {"weights": np.ones(N)}, "Leave out `weights`"),
        ({"y": 0.5}, {"family": "proportion", "se": None}, "standard errors as `se`"),
        ({"y": 15.0}, {"family": "proportion"}, "Divide percentages"),
        ({"y": 0.0}, {"family": "proportion"}, "0 or 1 with a standard error of zero"),
    ],
)
def test_bad_input_is_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        gs.stan_glm("y ~ x", estimates().assign(**changes), **{"se": "se"} | options)


@pytest.mark.parametrize("method", ["nuts", "ep"])
@pytest.mark.parametrize("name", ["milk", "grapes"])
def test_agreement_with_sae(name, method):
    data, wanted = support.table(name), support.reference("surfaces")["cases"][name]["computed"]["REML"]
    options = RUN | {"se": np.sqrt(data["var"]), "method": method}
    if name == "milk":
        fit = gs.stan_glm("yi ~ factor(MajorArea)", data, **options)
    else:
        links = support.table("grapes_weights")
        W = sparse.csr_array((links.weight, (links["from"] - 1, links.to - 1)))
        fit = gs.stan_sar("grapehect ~ area + workdays - 1", data, C=W, **options)
    theirs = pd.DataFrame({"mean": wanted["eblup"], "sd": np.sqrt(wanted["mse"])})
    mc.assert_close(mc.fitted(fit), theirs, mean=0.15, sd=0.15)


def test_the_horseshoe_does_not_depend_on_the_unit_of_the_weights():
    data, options = estimates().dropna(subset="y"), RUN | {"iter": 20}
    options["C"] = A[data.index][:, data.index]
    one, other = (gs.stan_esf("y ~ x", data, weights=k * (1 + data.x**2), **options) for k in (1, 1e4))
    # sigma is then a hundred times as large, and multiplies the global scale.
    assert 100 * other.priors["beta_ev"].global_scale == pytest.approx(one.priors["beta_ev"].global_scale)
