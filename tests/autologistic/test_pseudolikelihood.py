import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import support
from autologistic_exact import example, kite, neg_log_pl, negpotential, states
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special
from statsmodels.tools import numdiff

import geostanpy as gs
from geostanpy._autologistic.hidden import Hidden
from geostanpy.native import autologistic as native

pytestmark = pytest.mark.filterwarnings("error")


def paper_fit(side, **options):
    data, A = support.table(f"autologistic_{side}"), support.edge_graph(f"lattice_{side}", side**2)
    return gs.autologistic("Z ~ x + y - 1", data, C=A, seed=1, quiet=True, **options)


def case(name):
    return support.reference("ngspatial")["cases"][f"autologistic_{name}"]


def evaluate(A, X, offset, z, theta):
    graph = native.Graph(A.indptr, A.indices)
    value, gradient = native.pseudolikelihood(graph, X, offset, z[None].astype(np.uint8), theta, 1)
    return value[0], gradient[0]


@given(st.integers(0, 10_000))
def test_value_and_gradient_match_numpy(seed):
    rng, A = np.random.default_rng(seed), support.archipelago(seed)
    X, offset, z, theta = (
        rng.normal(size=(21, 2)),
        rng.normal(size=21),
        rng.random(21) < 0.5,
        rng.normal(size=3),
    )
    value, gradient = evaluate(A, X, offset, z, theta)
    arguments = X, A.toarray(), z, offset
    assert value == pytest.approx(neg_log_pl(theta, *arguments))
    assert_allclose(
        gradient, numdiff.approx_fprime(theta, neg_log_pl, args=arguments, centered=True), atol=1e-6
    )


@pytest.mark.parametrize("side", [20, 50])
def test_estimates_match_ngspatial(side):
    fit, expected = paper_fit(side, confint="none"), case(f"{side}_pl")
    assert_allclose(fit._estimate, list(expected["coef_tight"].values()), atol=1e-5)
    assert fit.objective == pytest.approx(expected["neg_log_pl_tight"], abs=1e-8)
    assert_allclose(fit.fitted()[:20], expected["first20"]["fitted"], atol=1e-4)
    for type in ["deviance", "pearson"]:
        assert_allclose(fit.residuals(type)[:20], expected["first20"][type], atol=1e-3)
    fixed, design = expected["at_fixed"], fit._design
    value, gradient = evaluate(fit.C, design.X, design.offset, design.y, [*fixed["theta"].values()])
    assert_allclose([value, *gradient], [fixed["neg_log_pl"], *fixed["gradient"].values()], rtol=1e-10)
    assert fit.converged and fit.summary()[["se", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize(("confint", "tolerance"), [("sandwich", 0.2), ("bootstrap", 0.4)])
def test_intervals_match_the_paper(confint, tolerance):
    # The tolerances, in standard errors, are three times the paper's own Monte Carlo error.
    table, paper = paper_fit(50, confint=confint, bootit=3000).summary(), case(f"50_{confint}")["paper"]
    assert list(table.estimate.round(3)) == [1.846, 1.920, 0.483]
    for end in ["lower", "upper"]:
        assert (abs(table[end] - paper[end]) < tolerance * table.se).all()


def test_spread_matches_ngspatial():
    assert_allclose(paper_fit(20, bootit=5000).vcov(full=True), case("20_sandwich")["vcov"], rtol=0.15)
    sample, expected = paper_fit(20, confint="bootstrap", bootit=2000).sample, case("20_bootstrap")
    assert_allclose(sample.std(), pd.Series(expected["sd"]), rtol=0.1)
    assert (abs(sample.mean() - pd.Series(expected["mean"])) < 4 * pd.Series(expected["mcse"])).all()


def test_sandwich_matches_enumeration():
    A = np.kron(np.eye(2), kite())
    x, z = np.cos(np.arange(14.0)), np.array([1, 1, 1, 0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 0])
    X, offset = x[:, None], np.linspace(-0.3, 0.3, 14)
    data = pd.DataFrame({"x": x, "Z": z, "o": offset})
    fit = gs.autologistic("Z ~ x - 1 + offset(o)", data, C=A, bootit=100_000, seed=1)
    theta, Z = fit._estimate.to_numpy(), states(14)
    assert_allclose(theta, optimize.minimize(neg_log_pl, [0, 0], (X, A, z, offset)).x, atol=1e-4)

    def objectives(at):
        linear = X @ at[:1] + offset
        odds = linear + at[1] * (Z - special.expit(linear)) @ A
        return (np.logaddexp(0, odds) - Z * odds).sum(axis=1)

    scores = numdiff.approx_fprime(theta, objectives, centered=True)
    probability = special.softmax(negpotential(Z, A, X @ theta[:1] + offset, theta[1]))
    bread = np.linalg.inv(numdiff.approx_hess(theta, neg_log_pl, args=(X, A, z, offset)))
    exact = bread @ (scores.T * probability) @ scores @ bread
    assert_allclose(fit.vcov(full=True), exact, atol=0.015 * exact.max())


def test_bootstrap_estimates_are_those_of_the_same_draws():
    data, A = example(10)
    fit = gs.autologistic("Z ~ x", data, C=A, confint="bootstrap", bootit=40, seed=2)
    X = fit._design.X
    for z, ours in zip(
        gs.rautologistic(X, A, fit._estimate, size=40, seed=2), fit.sample.values, strict=True
    ):
        best = optimize.minimize(neg_log_pl, ours, (X, A.toarray(), z))
        assert np.abs((best.x - ours) / fit.sample.std().values).max() < 0.01


@pytest.mark.parametrize("confint", ["sandwich", "bootstrap"])
def test_results_ignore_cores_and_units(confint):
    data, A = example()
    options = {"C": A, "confint": confint, "bootit": 100, "seed": 1}
    first = gs.autologistic("Z ~ x", data, cores=1, **options).summary()
    pd.testing.assert_frame_equal(first, gs.autologistic("Z ~ x", data, cores=3, **options).summary())
    metres = gs.autologistic("Z ~ x", data.assign(x=1e4 * data.x + 5e6), **options).summary()
    assert_allclose(metres.iloc[1:, :4].mul([1e4, 1], axis=0), first.iloc[1:, :4], rtol=1e-4)


def test_a_model_without_covariates():
    data, A = example()
    fit = gs.autologistic("Z ~ 0", data, C=A, confint="bootstrap", bootit=50, seed=1)
    best = optimize.minimize(neg_log_pl, [0.0], (np.empty((196, 0)), A.toarray(), data.Z.values))
    assert fit.coef.empty and fit.params["eta"] == pytest.approx(best.x[0], abs=1e-5)


def test_negative_eta_warns_and_keeps_its_intervals():
    data, A = example(20, (0, 1, -0.6))
    with pytest.warns(gs.GeostanpyWarning, match="eta is negative"):
        eta = gs.autologistic("Z ~ x", data, C=A, seed=1).summary().loc["eta"]
    assert eta.lower < -0.6 < eta.upper < 0


@pytest.mark.parametrize("confint", ["sandwich", "bootstrap"])
def test_a_separated_level_leaves_the_other_intervals(confint):
    data, A = example()
    data["rare"] = (data.Z == 1) & (data.index % 17 == 0)
    with pytest.warns(gs.ConvergenceWarning, match=r"Separation.*of 'rare[^']*'\. "):
        fit = gs.autologistic("Z ~ x + rare", data, C=A, confint=confint, bootit=200, seed=1)
    assert not fit.converged and list(fit.summary().se.isna()) == [False, False, True, False]


def test_complete_separation():
    data, A = example()
    data["x"] += 0.1 * np.sign(data.x)  # the search stops at a finite slope, so leave a gap
    with pytest.warns(gs.ConvergenceWarning, match="Separation.*'x'"):
        fit = gs.autologistic("Z ~ x", data.assign(Z=data.x > 0), C=A, seed=1)
    assert fit.interval_type == "none" and not fit.converged
    assert_allclose(fit.fitted(), data.x > 0, atol=1e-4)


def test_separation_by_the_neighbours():
    data = pd.DataFrame({"Z": np.arange(100) < 50})
    with pytest.warns(gs.ConvergenceWarning, match="Separation.*'eta'"):
        assert gs.autologistic("Z ~ 1", data, C=support.lattice(10)).interval_type == "none"


def test_the_highest_of_several_maxima_is_found_and_a_rival_is_reported():
    A, ones = support.lattice(20), np.ones((400, 1))
    z = gs.rautologistic(ones, A, [0, 1.4], seed=support.fixed_rng(4))
    with pytest.warns(gs.ConvergenceWarning, match="second maximum"):
        fit = gs.autologistic("Z ~ 1", pd.DataFrame({"Z": z}), C=A, confint="none")
    values = [optimize.minimize(neg_log_pl, [b, 1], (ones, A.toarray(), z)).fun for b in range(-4, 5)]
    assert fit.objective == pytest.approx(min(values), abs=1e-6)


def test_estimates_survive_draws_that_do_not_coalesce():
    data, A = example()
    with pytest.warns(gs.ConvergenceWarning, match="estimates but no intervals.*2 sweeps"):
        fit = gs.autologistic("Z ~ x", data, C=A, max_sweeps=2, seed=1)
    assert fit.interval_type == "none" and fit.converged and fit._estimate.notna().all()


def test_the_fit_is_labelled_and_can_be_saved_and_plotted(tmp_path, capsys):
    data, A = example()
    data.index = [f"a{k}" for k in data.index]
    graph = pd.DataFrame(A.toarray(), data.index, data.index).sample(frac=1, random_state=1)
    fit = gs.autologistic("Z ~ x", data, C=graph, confint="bootstrap", bootit=50, seed=1, quiet=True)
    assert capsys.readouterr() == ("", "")
    assert_allclose(fit.coef, gs.autologistic("Z ~ x", data, C=A, confint="none").coef)
    assert list(fit.vcov()) == ["intercept", "x"] and list(fit.params.index) == ["eta"]
    pd.testing.assert_series_equal(fit.residuals("response"), data.Z - fit.fitted(), check_names=False)
    assert (fit.residuals() ** 2).sum() == pytest.approx(2 * fit.objective)
    assert (fit.summary(0.5).upper < fit.summary().upper).all()
    fit.save(tmp_path / "fit")
    assert repr(gs.load(tmp_path / "fit")) == repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    assert gs.sp_diag(fit).axes


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("gap ~ x", {}, "missing in area 3"),
        ("I(2 * Z) ~ x", {}, "more successes than trials"),
        ("cbind(Z, 2 - Z) ~ x", {}, "not one binary trial"),
        ("I(0 * Z) ~ x", {}, "is 0 in every area"),
        ("Z ~ eta", {}, "'eta' has the name of a parameter"),
        ("Z ~ x", {"C": np.zeros((196, 196))}, "joins no two areas"),
        ("Z ~ x", {"C": None}, "needs a graph"),
        ("Z ~ x", {"method": "bayes"}, "Did you mean 'Bayes'"),
        ("Z ~ x", {"confint": "wald"}, "Unknown confint"),
        ("Z ~ x", {"bootit": 1}, "`bootit`"),
        ("Z ~ x", {"method": "Bayes", "maxit": 500, "minit": 1000}, "`maxit`"),
        ("Z ~ x", {"method": "Bayes", "sigma": 0}, "`sigma`"),
    ],
)
def test_bad_input(formula, options, message):
    data, A = example()
    data = data.assign(gap=data.Z.where(data.index != 3), eta=data.x)
    with pytest.raises(ValueError, match=message):
        gs.autologistic(formula, data, **{"C": A} | options)


def test_predictions_have_the_delta_methods_standard_errors():
    data, A = example(8)
    with warnings.catch_warnings(action="ignore", category=gs.GeostanpyWarning):
        fit = gs.autologistic("Z ~ x", data, C=A, bootit=50, seed=1)

    def probability(theta):
        linear = theta[0] + theta[1] * data.x.values
        return special.expit(linear + theta[2] * (A @ (data.Z.values - special.expit(linear))))

    slopes = numdiff.approx_fprime(fit._estimate.values, probability, centered=True)
    assert_allclose(fit.predict().se ** 2, np.diag(slopes @ fit.vcov(full=True) @ slopes.T), rtol=1e-5)


def test_hidden_outcomes_have_their_enumerated_probabilities():
    A, linear, y = kite(), np.linspace(-1, 1, 7), np.array([1, 0, 0, 1, 0, 1, 0])
    rows, Z = np.isin(np.arange(7), [1, 2, 3, 4]), states(7)
    Z = Z[(y == Z)[:, ~rows].all(axis=1)]
    exact = special.softmax(negpotential(Z, A, linear, 0.9)) @ Z
    found = Hidden(sparse.csr_array(A), y, rows, np.random.default_rng(0)).sweep(linear, 0.9, 400)
    assert_allclose(found[1, rows], exact[rows], atol=4 * 0.5 / np.sqrt(400 * 30))
