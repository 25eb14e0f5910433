"""The approximate methods as users call them: their answers, their warnings, and the fall back on NUTS."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import spacetime_cases
import support

import geostanpy as gs
from geostanpy.bayes.funnel import funnel_doubts
from geostanpy.latent import anchored, integration, methods, pooling, posterior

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
    assert fit.method == "ep"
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
    fit = gs.stan_car("y ~ x", data, method="auto", **options)
    assert fit.method == "ep"
    slope = fit.summary().loc["x"]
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


def competing(seed):
    """Return the arguments of a negative binomial BYM2 whose field and dispersion can replace each other."""
    graph, rng = gs.adjacency_matrix(6, 6), support.fixed_rng(seed)
    covariance = np.linalg.inv(0.9 * (np.diag(graph.sum(1)) - graph.toarray()) + 0.1 * np.eye(36))
    data = pd.DataFrame({"x": rng.normal(size=36), "E": rng.uniform(5, 60, 36)})
    field = np.linalg.cholesky(covariance / covariance.diagonal().mean()) @ rng.normal(size=36)
    data["y"] = rng.poisson(data.E * np.exp(0.3 * data.x + 0.4 * field) * rng.gamma(5, 0.2, 36))
    return {"data": data, "C": graph, "type": "bym2", "family": "negative_binomial", "seed": 1, "quiet": True}


def test_both_arms_of_two_competing_variances_are_integrated():
    fit = gs.stan_icar(COUNTS, method="ep", **competing(0))
    assert fit.converged
    # From a dense grid over the three hyperparameters. The posterior sd is 0.22.
    found = fit.summary().loc["spatial_scale", ["2.5%", "50%", "97.5%"]].to_numpy(float)
    assert found == pytest.approx([0.03, 0.56, 0.85], abs=0.04)


@pytest.mark.parametrize(("formula", "costly"), [("x", np.inf), ("rw1(year) + st(year, type=4)", 0)])
def test_any_number_of_cores_gives_the_same_draws(formula, costly, monkeypatch):
    monkeypatch.setattr("geostanpy.bayes.sampling._WORTH_THREADS", 0)
    monkeypatch.setattr("geostanpy.latent.rotated._COSTLY", costly)
    monkeypatch.setattr("geostanpy.latent.tilting._AT_ONCE", 1000)
    threads, propagate = set(), methods.propagate
    data = pd.concat([counts(30 + 9 * year).assign(year=year, area=range(30)) for year in range(3)])
    data["y"] = data.y.where(data.y > 19)
    for module in (methods, anchored):
        monkeypatch.setattr(
            module, "propagate", lambda *a: threads.add(threading.get_ident()) or propagate(*a)
        )
    options = {
        "C": A,
        "area": "area",
        "censor_point": 19,
        "method": "ep",
        "iter": 100,
        "seed": 1,
        "quiet": True,
    }
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        alone = gs.stan_icar(f"y ~ offset(log(E)) + {formula}", data, cores=1, **options)
        assert len(threads) == 1
        shared = gs.stan_icar(f"y ~ offset(log(E)) + {formula}", data, cores=3, **options)
    assert len(threads) > 1
    assert np.array_equal(alone.fitted(summary=False), shared.fitted(summary=False))
    assert alone.summary().equals(shared.summary())


def test_a_field_that_can_take_up_the_noise_has_the_limits_of_a_dense_grid():
    y, (roughness, axes) = support.fixed_rng(3).normal(size=30), np.linalg.eigh(np.diag(A.sum(1)) - A)
    prior = {"sigma": gs.normal(0, 1), "car_scale": gs.normal(0, 1), "car_rho": gs.uniform(0, 1)}
    options = {"type": "leroux", "method": "ep", "iter": 6000, "seed": 1, "quiet": True}
    fit = gs.stan_car(
        "y ~ 1", pd.DataFrame({"y": y}), C=A, prior=prior | {"intercept": gs.normal(0, 1)}, **options
    )
    ends = np.linspace(0, 3, 91), np.linspace(0, 3, 91), np.linspace(0, 1, 31)
    sigma, scale, rho = (x[..., None] for x in np.ix_(*((x[1:] + x[:-1]) / 2 for x in ends)))
    variances = sigma**2 + scale**2 / (rho * roughness + 1 - rho) + 30 * (roughness < 1e-9)
    log_density = -(np.log(variances) + (y @ axes) ** 2 / variances).sum(axis=-1, keepdims=True) / 2
    density = np.exp(log_density - (sigma**2 + scale**2) / 2)[..., 0]
    assert fit.converged
    for name, others, edges in zip(prior, [(1, 2), (0, 2), (0, 1)], ends, strict=True):
        below = np.r_[0, density.sum(axis=others).cumsum()] / density.sum()
        draws = fit.as_matrix(name)
        exact = np.interp([0.025, 0.5, 0.975], below, edges)
        assert np.quantile(draws, [0.025, 0.5, 0.975]) == pytest.approx(exact, abs=0.15 * draws.std())


def test_chains_that_miss_the_funnel_of_sigma_are_doubted_and_exact_draws_are_not():
    """With an effect for each row, the data tells only the sum of the two variances."""
    data = pd.DataFrame({"y": support.fixed_rng(0).normal(size=30)})
    fit = gs.stan_car("y ~ 1", data, C=A, type="leroux", method="ep", seed=1, quiet=True)
    system, draws = fit._specification.system(), fit.as_data_frame(["car_scale", "car_rho", "sigma"])
    assert draws.sigma.quantile(0.025) < 0.3 * draws.sigma.median()
    for lowest, doubts in ((0, 0), (0.06, 1)):
        reached = draws[draws.sigma >= draws.sigma.quantile(lowest)]
        assert len(funnel_doubts(system, {name: own.to_numpy() for name, own in reached.items()})) == doubts


def test_an_integration_that_may_not_be_refined_warns(monkeypatch):
    monkeypatch.setattr(methods, "Effort", lambda *_: integration.Effort(least=5, most=40))
    with pytest.warns(gs.ConvergenceWarning, match="too far from normal to integrate"):
        assert not gs.stan_icar(COUNTS, method="ep", iter=100, **competing(0)).converged


def test_draws_from_too_few_points_warn(monkeypatch):
    monkeypatch.setattr(methods, "_POINTS_OF_DRAWS", (1, 1))
    monkeypatch.setattr("geostanpy.latent.quadrature._MOST_DOUBLINGS", 0)
    with pytest.warns(gs.ConvergenceWarning, match="the effects"):
        gs.stan_car(COUNTS, counts(), C=A, family="poisson", method="ep", iter=100, seed=1, quiet=True)


@pytest.mark.parametrize(("level", "years"), [(3e3, 25), (1e7, 60)])
def test_a_steady_trend_leaves_the_scale_of_a_second_order_walk_its_exact_posterior(level, years):
    year = np.arange(years)
    y = np.random.default_rng(1).poisson(level * np.exp(0.024 * year))
    options = {"prior": {"rw2_year_scale": gs.exponential(1)}, "method": "ep", "seed": 1, "quiet": True}
    fit = gs.stan_glm("y ~ rw2(year)", pd.DataFrame({"year": year, "y": y}), family="poisson", **options)
    # Such counts are normal on the log scale. Their second differences are free of the level and the trend.
    D = np.diff(np.eye(years), 2, axis=0)
    typical = np.exp(np.log((np.linalg.pinv(D) ** 2).sum(axis=1)).mean())
    noise, axes = np.linalg.eigh(D / y @ D.T)
    scales = np.geomspace(1e-9, 1, 4000)
    variances = noise + scales[:, None] ** 2 / typical
    log_density = -(np.log(variances) + (axes.T @ D @ np.log(y)) ** 2 / variances).sum(axis=1) / 2 - scales
    mass = np.cumsum(scales * np.exp(log_density - log_density.max()))
    found = fit.as_matrix("rw2_year_scale")
    assert fit.converged
    exact = np.interp([0.025, 0.5, 0.975], mass / mass[-1], scales)
    assert np.quantile(found, [0.025, 0.5, 0.975]) == pytest.approx(exact, abs=0.1 * found.std())
    assert np.abs(fit.as_matrix("rw2_year").sum(axis=1)).max() < 1e-8


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_pooled_rows_give_the_posterior_and_the_loo_of_separate_ones(family, monkeypatch):
    rng, group = np.random.default_rng(2), np.arange(160) % 8
    data = pd.DataFrame({"g": group, "x": group % 3 * 1e6, "n": rng.integers(20, 200, 160)})
    data["y"] = rng.binomial(data.n, 0.05 * np.exp(rng.normal(0, 0.4, 8))[group]).astype(float)
    data["hidden"] = data.y < 2
    data.loc[data.hidden | (data.index % 17 == 0), "y"] = np.nan
    outcome = "y ~ offset(log(n)) +" if family == "poisson" else "cbind(y, n - y) ~"
    options = {"family": family, "censor_point": 1, "censored": "hidden", "seed": 1, "quiet": True}
    sizes, draw = [], posterior._method_and_peak
    monkeypatch.setattr(
        posterior, "_method_and_peak", lambda s, *rest: sizes.append(s.size) or draw(s, *rest)
    )
    together = gs.stan_glm(f"{outcome} x + (1 | g)", data, method="ep", **options)
    monkeypatch.setattr(pooling, "_MOST_LEFT", 0)
    apart = gs.stan_glm(f"{outcome} x + (1 | g)", data, method="ep", **options)
    assert sizes[0] <= 16 + data.hidden.sum() < sizes[1] == 160
    for get in (lambda fit: fit.summary(), lambda fit: fit.fitted()):
        found, wanted = get(together), get(apart)
        assert ((found["mean"] - wanted["mean"]) / wanted["sd"]).abs().max() < 4 * (2 / 4000) ** 0.5
        assert found["sd"].to_numpy() == pytest.approx(wanted["sd"], rel=0.12)
    held_out = [fit.loo(pointwise=True)["elpd_loo"].to_numpy() for fit in (together, apart)]
    assert held_out[0] == pytest.approx(held_out[1], abs=0.12, nan_ok=True)


def test_a_model_with_no_normal_approximation_is_declined(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(methods, "propagate", fail)
    with pytest.raises(ValueError, match=r"cannot serve this model.*nuts"):
        gs.stan_car(COUNTS, counts(), C=A, family="poisson", method="ep", quiet=True)
    with pytest.warns(gs.ConvergenceWarning, match="accuracy to be checked"):
        gs.stan_car(COUNTS, counts(), C=A, family="poisson", method="laplace", quiet=True)


def test_the_large_route_does_not_follow_the_site_of_an_outlier_to_infinity(monkeypatch):
    data = pd.DataFrame({"year": range(24), "y": support.fixed_rng(2).normal(size=24)})
    data.loc[[5, 17], "y"] = 6, -5
    options = {"family": "student_t", "method": "ep", "prior": {"nu": gs.fixed(4)}, "seed": 1, "quiet": True}
    usual = gs.stan_glm("y ~ ar1(year)", data, **options).summary()
    monkeypatch.setattr(posterior, "_MOST_WORK", 0)
    large = gs.stan_glm("y ~ ar1(year)", data, **options).summary()
    assert ((large["50%"] - usual["50%"]).abs() <= 0.3 * usual["sd"]).all()


def test_the_large_route_follows_a_dispersion_that_competes_with_the_field(monkeypatch):
    rng = support.fixed_rng(4)
    data = pd.DataFrame({"y": rng.poisson(20 * np.exp(0.4 * rng.normal(size=30) + np.arange(30) / 15))})
    options = {"C": A, "type": "leroux", "family": "negative_binomial", "method": "ep", "seed": 1}
    usual = gs.stan_car("y ~ 1", data, quiet=True, **options).summary().drop("intercept")
    monkeypatch.setattr(posterior, "_MOST_WORK", 0)
    large = gs.stan_car("y ~ 1", data, quiet=True, **options).summary().drop("intercept")
    assert ((large["2.5%"] - usual["2.5%"]).abs() <= 0.1 * usual["sd"]).all()
