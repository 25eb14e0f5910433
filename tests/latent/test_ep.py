"""Expectation propagation and its designs, against quadrature, dense algebra and exact sampling."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse, special, stats

import geostanpy as gs
from geostanpy.families import FAMILIES
from geostanpy.latent import integration, tilting
from geostanpy.latent.densities import Density
from geostanpy.latent.ep import propagate, variables
from geostanpy.latent.hyper import Hyperparameters
from geostanpy.latent.importance import resample
from geostanpy.latent.mode import Outcome
from geostanpy.latent.outcome import Censored
from geostanpy.latent.posterior import draw_posterior
from geostanpy.latent.products import Ar1, Product, Walk
from geostanpy.latent.rotated import RotatedSystem
from geostanpy.latent.search import Peak, find_peak
from geostanpy.latent.structures import Independent, Intrinsic, Leroux
from geostanpy.latent.system import Coefficients, System
from geostanpy.latent.terms import Term, incidence

LEVELS = [0.025, 0.5, 0.975]
POSITIVE, SHARE = Density("gamma", (1, 1.0), 0, np.inf), Density("flat", (), 0, 1)


def term(name, codes, structure):
    return Term(
        name,
        pd.RangeIndex(structure.size),
        structure,
        {f"{name}_scale": -2},
        Z=incidence(codes, structure.size),
    )


def system_of(terms, X, likelihood, offset=0.0, scale=2.0, df=np.inf):
    limits = {name: ends for own in terms for name, ends in own.limits.items()}
    hyper = Hyperparameters(
        {name: POSITIVE if upper == np.inf else SHARE for name, (_, upper) in limits.items()}
    )
    offset, p = offset + np.zeros(len(X)), X.shape[1]
    coefficients = Coefficients(X, np.zeros(p), np.full(p, scale), np.full(p, df))
    return System(terms, coefficients, offset, hyper, lambda _: likelihood, offset)


def draw(system, method="ep", count=40_000, search=True):
    system.settle(system.hyper.start)
    peak = find_peak(system.evaluate, system.hyper.start) if search else None
    return draw_posterior(system, peak, method, count, np.random.default_rng(0), True)


def quantiles(grid, density):
    return np.interp(LEVELS, (np.cumsum(density) - density / 2) / density.sum(), grid)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-2, 2), st.floats(0.3, 8))
def test_a_normal_cut_by_a_probit_has_the_known_moments_and_quantiles(cut, steepness):
    tilted = tilting.Tilted(lambda z, _: special.log_ndtr(steepness * (z - cut)), 1)
    z = np.linspace(-9, 9, 20001)
    density = stats.norm.pdf(z) * special.ndtr(steepness * (z - cut))
    mean = z @ density / density.sum()
    sd = np.sqrt((z - mean) ** 2 @ density / density.sum())
    assert tilted.log_mass[0] == pytest.approx(special.log_ndtr(-cut / np.hypot(1, 1 / steepness)), abs=5e-3)
    assert np.ravel([tilted.mean, tilted.variance]) == pytest.approx([mean, sd**2], abs=0.01 * sd)
    scores = special.ndtri(np.array([LEVELS]))
    moved = mean + scores + tilting.displace(tilted.series, scores)
    assert moved[0] == pytest.approx(quantiles(z, density), abs=0.06 * sd)


@pytest.mark.parametrize("limits", [(0, 9), (1, 9), (4, 4), (3, 400)])
@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial"])
@pytest.mark.parametrize("highest", [4, 100])
def test_a_censored_count_has_the_sum_of_its_probabilities(name, limits, highest):
    eta, trials = np.linspace(-30, highest, 12).reshape(3, 4), np.array([4.0, 5, 30, 1000])
    outcome = Outcome(FAMILIES[name], np.full(4, np.nan), trials if name == "binomial" else None, 2.5)
    counts = np.arange(limits[0], limits[1] + 1.0)[:, None, None]
    terms = {
        "poisson": stats.poisson.logpmf(counts, np.exp(eta)),
        "binomial": stats.binom.logpmf(counts, trials, 0.5)
        + counts * eta
        - trials * np.log(0.5 + np.exp(eta) / 2),
        "negative_binomial": stats.nbinom.logpmf(counts, 2.5, 0.5)
        + counts * np.log(2 / (1 + 2.5 * np.exp(-eta)))
        + 2.5 * np.log(2 / (1 + np.exp(eta) / 2.5)),
    }[name]
    found = Censored(outcome, np.arange(4), limits).log_density(eta)
    assert found == pytest.approx(special.logsumexp(terms, axis=0), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("kind", "df"), [("poisson", np.inf), ("censored", np.inf), ("binary", 3.0)])
def test_coefficients_without_random_terms_are_skewed_as_quadrature_has_them(kind, df):
    x = np.linspace(-1.5, 1.5, 24)
    y, X = np.isin(np.arange(24), [3, 10, 14, 15, 19, 21, 23]).astype(float), np.column_stack([x**0, x])
    likelihood = (
        Outcome(FAMILIES["binomial"], y, x**0) if kind == "binary" else Outcome(FAMILIES["poisson"], y)
    )
    if kind == "censored":
        likelihood = Censored(
            Outcome(FAMILIES["poisson"], np.where(y, 2, np.nan)), np.flatnonzero(y == 0), (0, 1)
        )
    system, axis = system_of([], X, likelihood, df=df), np.linspace(-5, 5, 201)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    prior = stats.t.logpdf(grid / 2, min(df, 1e9)).sum(axis=-1)
    density = special.softmax(likelihood.log_density(grid @ X.T).sum(axis=-1) + prior)
    coef = system.natural(draw(system).coef, {})
    for j in range(2):
        exact = quantiles(axis, density.sum(axis=1 - j))
        assert np.quantile(coef[:, j], LEVELS) == pytest.approx(exact, abs=0.11 * coef[:, j].std())


def test_independent_effects_match_quadrature_with_their_leave_one_out_densities():
    y = np.array([0, 0, 0, 1, 0, 2, 5, 0, 1, 9, 0, 3.0])
    likelihood = Outcome(FAMILIES["poisson"], y)
    system = system_of([term("u", np.arange(12), Independent(12))], np.empty((12, 0)), likelihood)
    scales, u = np.linspace(0.05, 6, 400), np.linspace(-25, 8, 1500)
    prior, each = (
        stats.norm.pdf(u / scales[:, None]) / scales[:, None],
        np.exp(likelihood.log_density(u[:, None])),
    )
    mass = prior @ each * (u[1] - u[0])
    posterior = special.softmax(np.log(mass).sum(axis=1) - scales)
    found = draw(system)
    scale, effects = found.values["u_scale"], found.effects["u"]
    assert np.quantile(scale, LEVELS) == pytest.approx(quantiles(scales, posterior), abs=0.06 * scale.std())
    assert len(np.unique(scale)) > 0.99 * len(scale)
    assert np.corrcoef(scale, effects[:, 0])[0, 1] < -0.1  # the draws are joint
    for i in (0, 3, 9):
        exact = quantiles(u, (posterior / mass[:, i]) @ prior * each[:, i])
        assert np.quantile(effects[:, i], LEVELS) == pytest.approx(exact, abs=0.12 * effects[:, i].std())
    assert found.rows["elpd_loo"] == pytest.approx(-np.log(posterior @ (1 / mass)), abs=0.02)
    assert found.errors.max() < 0.05
    assert draw(system, "laplace", 2000).errors.max() > 0.3


@pytest.mark.parametrize("d", [1, 2, 3, 5, 8])
def test_a_design_recovers_skewed_and_dependent_hyperparameters(d):
    # The logs of gamma variables, each but the first shifted by half of the one before.
    shapes, mix = np.linspace(1.5, 8, d), np.eye(d) + 0.5 * np.eye(d, k=-1)
    rng, hyper = np.random.default_rng(0), Hyperparameters({f"s{j}": POSITIVE for j in range(d)})

    def evaluate(t, _):
        own = np.linalg.solve(mix, t)
        return shapes @ own - np.exp(own).sum(), None

    peak = Peak(mix @ np.log(shapes), mix / np.sqrt(shapes))
    quadrature = integration.integrate(evaluate, hyper, peak, integration.Effort(30 * d, 1000), rng)
    found = np.log(list(quadrature.draws(resample(quadrature.weights, 4000, rng), rng).values()))
    exact = mix @ np.log(rng.gamma(shapes[:, None], size=(d, 200_000)))
    gaps = (np.quantile(found, LEVELS, axis=1) - np.quantile(exact, LEVELS, axis=1)) / exact.std(axis=1)
    assert np.abs(gaps[1]).max() < 0.08
    assert np.abs(gaps).max() < 0.25
    # A dozen points or so must serve an effect whose sd is one of the hyperparameters, as all of them do.
    weights = quadrature.thinned(12, rng)
    assert np.count_nonzero(weights) <= 48
    for scale, own in zip(np.exp(exact[:, :20_000] / 2), np.exp(quadrature.points.T / 2), strict=True):
        limit = np.quantile(np.abs(scale * rng.normal(size=len(scale))), 0.95)
        assert weights @ special.ndtr(-limit / own) == pytest.approx(0.025, abs=0.01)


def panel(kind, order=1, times=6):
    """Return a model on a map in three pieces, with uneven exposures, gaps, repeats and a blank year."""
    rng = np.random.default_rng(1)
    pieces = [gs.adjacency_matrix(5, 5), gs.adjacency_matrix(2, 2), sparse.csr_array((1, 1))]
    A = sparse.block_diag(pieces, "csr").astype(float)
    year, area = np.divmod(np.resize(rng.permutation(30 * times)[10:], 35 * times), 30)
    field = Intrinsic(A, np.ones(30))
    structure = {
        3: Product(Independent(times), field),
        4: Product(Walk(times, order), field),
        "ar1": Product(Ar1("time", times, False), Leroux("space", A)),
    }[kind]
    terms = [
        term("phi", area, field),
        term("walk", year, Walk(times, order)),
        term("st", 30 * year + area, structure),
    ]
    offset = rng.normal(1.5, 1, 30)[area] + 0.1 * year
    y = np.where(year == times - 1, np.nan, rng.poisson(np.exp(offset + 0.3 * rng.normal(size=len(area)))))
    X = np.column_stack([np.ones(len(y)), rng.normal(size=len(y))])
    return system_of(terms, X, Outcome(FAMILIES["poisson"], y), offset)


@pytest.mark.parametrize(("kind", "order"), [(3, 1), (4, 1), (4, 2), ("ar1", 1)])
def test_the_rotated_solver_agrees_with_dense_algebra(kind, order):
    system = panel(kind, order)
    rotated, rng = RotatedSystem(system, system.terms[-1]), np.random.default_rng(0)
    points = [system.hyper.values(system.hyper.start - 1 + step) for step in (0, 0.1)]
    whole, blocks = ([propagate(own, values) for values in points] for own in (system, rotated))
    gaps = [
        a.log_likelihood - b.log_likelihood + b.hessian.remainder / 2
        for a, b in zip(whole, blocks, strict=True)
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=0.1)
    free = linalg.null_space(system.latent.constraints)
    design = np.hstack([system.latent.Z @ free, system.X])
    prior = linalg.block_diag(free.T @ (system.precision(points[0]) @ free), system.coefficient_precision())
    covariance = np.linalg.inv(prior + design.T * whole[0].sites.precision[:-2] @ design)
    sd = np.sqrt(((design @ covariance) * design).sum(axis=1))
    assert whole[0].sd[:-2] == pytest.approx(sd, rel=1e-4)
    assert np.abs((blocks[0].corrected[2] - whole[0].corrected[2]) / whole[0].sd).max() < 0.15
    latent, coef = blocks[0].sample(rng, 1500)
    assert variables(rotated, latent, coef).std(axis=1)[:-2] == pytest.approx(sd, rel=0.1)
    if kind != "ar1":
        effects = latent[-180:].reshape(6, 30, -1)
        assert np.abs(effects[:, :25].sum(axis=1)).max() < 1e-6
        assert kind == 3 or np.abs(effects.sum(axis=0)).max() < 1e-6


def test_the_strategy_for_large_models_agrees_with_the_full_one(monkeypatch):
    monkeypatch.setattr("geostanpy.latent.rotated._COSTLY", 0)
    system = panel(4, times=4)
    for name in ("phi_scale", "walk_scale"):
        system.hyper.densities[name] = Density("flat", (), 0.2, 0.2)
    full, large = draw(system, count=2000), draw(system, count=2000, search=False)
    for own, other in [
        (large.values["st_scale"], full.values["st_scale"]),
        (large.coef, full.coef),
        (large.effects["st"], full.effects["st"]),
    ]:
        assert np.abs((own.mean(axis=0) - other.mean(axis=0)) / other.std(axis=0)).max() < 0.2
        assert own.std(axis=0) == pytest.approx(other.std(axis=0), rel=0.12)


@pytest.mark.parametrize(("kind", "order"), [(3, 1), (4, 2), ("ar1", 1)])
def test_rounding_makes_no_peak_at_extreme_hyperparameters(kind, order):
    system, rng = panel(kind, order), np.random.default_rng(0)
    peak = find_peak(system.evaluate, system.hyper.start)
    top = system.explore(peak.center)[0]
    is_scale = np.array([name.endswith("scale") for name in system.hyper.free])
    for _ in range(25):
        extreme = np.where(is_scale, rng.uniform(-30, -10, len(is_scale)), 6.1)
        assert system.explore(np.where(rng.random(len(extreme)) < 0.6, extreme, peak.center))[0] <= top + 1e-3


@pytest.mark.parametrize("rotated", [False, True])
def test_a_term_with_two_levels_a_row_has_its_dense_posterior_on_the_large_route(rotated, monkeypatch):
    monkeypatch.setattr("geostanpy.latent.rotated._COSTLY", 0 if rotated else np.inf)
    base, rng = panel(3, times=4), np.random.default_rng(0)
    n, share = len(base.offset), rng.random(len(base.offset))
    left = rng.integers(3, size=n)
    smooth = replace(
        term("s", left, Walk(4, 2)), Z=incidence(left, 4, share) + incidence(left + 1, 4, 1 - share)
    )
    y = rng.normal(size=n) + left
    system = system_of([smooth, base.terms[-1]], np.ones((n, 1)), Outcome(FAMILIES["gaussian"], y, None, 1.0))
    system.hyper.densities.update(dict.fromkeys(system.hyper.free, Density("flat", (), 0.5, 0.5)))
    bases = [linalg.null_space(own.structure.constraints) for own in system.terms]
    design = np.hstack(
        [*(own.Z @ free for own, free in zip(system.terms, bases, strict=True)), np.ones((n, 1))]
    )
    priors = [
        4 * free.T @ own.structure.precision({}) @ free for own, free in zip(system.terms, bases, strict=True)
    ]
    covariance = np.linalg.inv(linalg.block_diag(*priors, 0.25) + design.T @ design)
    sd = np.sqrt(np.diag(bases[0] @ covariance[:3, :3] @ bases[0].T))
    found = draw(system, count=4000, search=False).effects["s"]
    assert (found.mean(axis=0) - bases[0] @ (covariance @ design.T @ y)[:3]) / sd == pytest.approx(
        0, abs=0.05
    )
    assert found.std(axis=0) == pytest.approx(sd, rel=4 / 4000**0.5)


def test_the_anchor_follows_a_peak_that_uneven_weights_displace(monkeypatch):
    rng, (year, area) = np.random.default_rng(0), np.divmod(np.arange(6 * 100), 100)
    field = Intrinsic(gs.adjacency_matrix(10, 10).astype(float), np.ones(100))
    offset = rng.normal(size=100)[area] + 0.7 * year - 1
    y = rng.poisson(np.exp(offset + 0.4 * rng.normal(size=(6, 100)).cumsum(axis=0).ravel()))
    terms = [term("phi", area, field), term("st", 100 * year + area, Product(Walk(6, 1), field))]
    system = system_of(terms, np.ones((600, 1)), Outcome(FAMILIES["poisson"], y.astype(float)), offset)
    system.hyper.densities["phi_scale"] = Density("flat", (), 1.3, 1.3)
    full = draw(system, count=500)
    monkeypatch.setattr("geostanpy.latent.rotated._COSTLY", 0)
    large, scale = draw(system, count=500, search=False), full.values["st_scale"]
    wanted = np.quantile(scale, LEVELS)
    assert np.quantile(large.values["st_scale"], LEVELS) == pytest.approx(wanted, abs=0.3 * scale.std())
    assert full.rows
    assert not large.rows  # its cavities are too rough for loo


def test_the_transport_of_draws_is_that_of_dense_algebra():
    system, rng = panel(4), np.random.default_rng(0)
    normal = propagate(system, system.hyper.values(system.hyper.start))
    series = rng.normal(0, 0.05, (6, len(normal.sd)))
    plain, moved = (
        normal.sample(np.random.default_rng(1), 5, transport)
        for transport in (None, tilting.as_powers(series).T)
    )
    z = normal.standardised(
        [part - mean[:, None] for part, mean in zip(plain, normal.corrected[:2], strict=True)]
    )
    moves = np.polynomial.hermite_e.hermeval(z.clip(-4.2, 4.2), series[..., None], tensor=False)
    for before, after, expected in zip(plain, moved, normal.regressed(moves), strict=True):
        assert after - before == pytest.approx(expected, abs=1e-6)  # the ridge costs eight digits


def test_a_function_of_several_hyperparameters_has_finer_draws_than_the_points():
    hyper, rng = Hyperparameters({f"s{j}": POSITIVE for j in range(5)}), np.random.default_rng(0)
    effort, peak = integration.Effort(150, 1000), Peak(np.zeros(5), np.eye(5))
    quadrature = integration.integrate(lambda t, _: (-t @ t / 2, None), hyper, peak, effort, rng)
    owners = rng.permutation(resample(quadrature.thinned(12, rng), 4000, rng))
    found = np.log(list(quadrature.draws(owners, rng, [["s0", "s1"]]).values()))
    for sign in (1, -1):
        assert stats.kstest((found[0] + sign * found[1]) / 2**0.5, "norm").statistic < 2.3 / 4000**0.5
    assert np.corrcoef(found[0], quadrature.points[owners, 0])[0, 1] > 0.8


def test_a_model_too_large_for_memory_is_refused_by_name():
    with pytest.raises(ValueError, match=r"in the term 'st'.*GB"):
        draw(panel(4), count=10**12, search=False)
