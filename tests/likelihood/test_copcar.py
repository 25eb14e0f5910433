import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from numpy.testing import assert_allclose
from scipy import special, stats

import geostanpy as gs
from geostanpy.families import FAMILIES
from geostanpy.likelihood.copcar.conditional import log_conditional
from geostanpy.likelihood.copcar.copula import copula_curve
from geostanpy.likelihood.copcar.objectives import Pairwise

pytestmark = pytest.mark.filterwarnings("error")
FORMULA = "z ~ x + offset(log(E))"


def example(family="poisson", side=12, rho=0.85, intercept=1.5, seed=1):
    rng, A = np.random.default_rng(seed), support.lattice(side)
    data = pd.DataFrame({"x": rng.normal(size=side**2), "E": rng.uniform(0.7, 1.5, side**2)})
    X, dispersion = np.c_[np.ones(side**2), data.x], 3.0 if family == "negative_binomial" else None
    z = gs.rcopcar(
        rho, [intercept, 0.4], X, A, family, dispersion=dispersion, offset=np.log(data.E), seed=rng
    )
    return data.assign(z=z), A


def reference_fit(name, **options):
    case, (outcome, *_, method) = support.reference("copcar")["cases"][name], name.split("_")
    if outcome == "lip":
        model = "O ~ Paff + offset(log(E))", support.table("scotland_lip")
        options |= {"C": support.edge_graph("scotland_lip", 56), "family": "negbinomial"}
    else:
        model = f"{outcome} ~ x + y", support.table("copcar_sim")
        options |= {"C": support.edge_graph("lattice_20", 400), "family": outcome}
    return gs.copcar(*model, method=method.upper(), seed=1, quiet=True, **options), case


def ours(values):
    return pd.Series(values).rename({"(Intercept)": "intercept", "theta": "dispersion", "probit_rho": "rho"})


@pytest.mark.parametrize(
    "name", ["bernoulli_cml", "poisson_cml", "poisson_dt", "lip_negbinomial_cml", "lip_negbinomial_dt"]
)
def test_estimates_match_copcar(name):
    fit, case = reference_fit(name, confint="none")
    assert_allclose(fit._estimate, ours(case["coef"])[fit._estimate.index], atol=3e-4)
    assert fit.converged and fit.objective == pytest.approx(case["objective"], abs=1e-6)


@pytest.mark.parametrize(("name", "tolerance"), [("poisson_ce", 0.06), ("lip_negbinomial_dt", 0.2)])
def test_standard_errors_match_copcar(name, tolerance):
    # R's figures rest on 300 uniform vectors and on 200 simulated data sets.
    fit, case = reference_fit(name, confint="asymptotic", bootit=2000)
    table = fit.summary()
    assert (abs(table.estimate - ours(case["coef"])[table.index]) < 0.25 * table.se).all()
    probit = special.ndtri(table.loc["rho", ["estimate", "upper"]].to_numpy(float))
    table.loc["rho", "se"] = (probit[1] - probit[0]) / stats.norm.ppf(0.975)
    assert_allclose(table.se, ours(case["se"])[table.index], rtol=tolerance)


@pytest.mark.parametrize(
    ("family", "method"),
    [("binomial", "CML"), ("poisson", "CML"), ("poisson", "CE"), ("negative_binomial", "DT")],
)
def test_known_parameters_are_recovered(family, method):
    intercept = 0.2 if family == "binomial" else 2.5
    options = {"family": family, "method": method, "confint": "none", "m": 100, "seed": 1}
    examples = [example(family, 20, intercept=intercept, seed=seed) for seed in range(12)]
    estimates = pd.DataFrame([gs.copcar(FORMULA, data, C=A, **options)._estimate for data, A in examples])
    truth = [intercept, 0.4, 0.85, 3.0][: estimates.shape[1]]
    assert (abs(estimates.mean() - truth) < 3.5 * estimates.sem()).all()
    assert estimates["rho"].std() < 0.12


def test_bootstrap_refits_the_draws_and_agrees_with_the_sandwich():
    data, A = example()
    options = {"C": A, "family": "poisson", "method": "DT", "seed": 1}
    fit = gs.copcar(FORMULA, data, confint="bootstrap", bootit=150, **options)
    assert_allclose(fit.summary().se, gs.copcar(FORMULA, data, **options).summary().se, rtol=0.3)
    z = gs.rcopcar(fit.params["rho"], fit.coef, fit._design.X, A, "poisson", offset=np.log(data.E), seed=1)
    refit = gs.copcar(FORMULA, data.assign(z=z), confint="none", **options)
    assert_allclose(fit.sample.iloc[0], refit._estimate, atol=1e-3)


def test_intervals_allow_for_the_error_in_rho():
    data, A = example()
    fit = gs.copcar(FORMULA, data, C=A, family="poisson", method="DT", bootit=50, seed=1)
    table, root = fit.summary(), np.sqrt(fit.fitted().values)[:, None] * fit._design.X
    influence = root @ np.linalg.inv(root.T @ root)

    def log_variance(rho):
        S = np.linalg.inv(np.diag(A.sum(axis=1)) - rho * A.toarray())
        return np.log(np.diag(influence.T @ (S / np.sqrt(np.outer(np.diag(S), np.diag(S)))) @ influence))

    slope = (log_variance(fit.params["rho"] + 1e-6) - log_variance(fit.params["rho"])) / 1e-6
    assert_allclose(fit.df, 2 / (slope * table.se["rho"]) ** 2, rtol=0.02)
    assert fit.df["intercept"] < 30 < fit.df["x"]
    assert_allclose(table.upper[:2], fit.coef + stats.t.ppf(0.975, fit.df) * table.se[:2])


def test_results_ignore_cores_and_units():
    data, A = example("binomial", 33, intercept=0)
    options = {"C": A, "family": "binomial", "confint": "bootstrap", "bootit": 10, "seed": 1}
    table = gs.copcar(FORMULA, data, cores=1, **options).summary()
    pd.testing.assert_frame_equal(gs.copcar(FORMULA, data, cores=3, **options).summary(), table)
    rescaled = gs.copcar(FORMULA, data.assign(x=data.x * 1e5 + 1e7), **options).summary()
    assert_allclose(rescaled.values[1:, :4] * [[1e5], [1]], table.iloc[1:, :4], rtol=1e-3)


def test_repulsive_data_give_the_ordinary_glm():
    data, A = example(rho=0)
    u = np.random.default_rng(1).uniform(0, 0.5, 144) + np.indices((12, 12)).sum(axis=0).ravel() % 2 / 2
    data["z"] = stats.poisson.ppf(u, data.E * np.exp(2 + 0.4 * data.x))
    with pytest.warns(gs.ConvergenceWarning, match="rho is on its bound of 0:"):
        fit = gs.copcar(FORMULA, data, C=A, family="poisson", method="DT", seed=1)
    glm = sm.GLM(data.z, fit._design.X, sm.families.Poisson(), exposure=data.E).fit()
    assert_allclose(fit.coef, glm.params, atol=1e-6)
    assert_allclose([fit.loglik, fit.aic - 2, fit.bic - np.log(144)], [glm.llf, glm.aic, glm.bic_llf])
    assert_allclose(fit.fitted(), glm.fittedvalues, rtol=1e-5)
    for type in ["deviance", "pearson", "response"]:
        assert_allclose(fit.residuals(type), getattr(glm, f"resid_{type}"), atol=1e-4)
    assert_allclose(fit.summary().se[:2], glm.bse, rtol=0.3)


def test_counts_without_overdispersion_fix_the_dispersion():
    data, A = example()
    data["z"] = np.round((data.z + data.E * np.exp(1.5 + 0.4 * data.x)) / 2)
    with pytest.warns(gs.ConvergenceWarning, match='use family="poisson"'):
        fit = gs.copcar(FORMULA, data, C=A, family="negative_binomial", bootit=30, seed=1)
    poisson = gs.copcar(FORMULA, data, C=A, family="poisson", confint="none")
    assert_allclose(fit._estimate[:3], poisson._estimate, atol=1e-3)
    assert list(fit.summary().se.isna()) == [False, False, False, True]


def test_a_gross_outlier_counts_and_is_reported_as_overdispersion():
    data, A = example()
    clean = gs.copcar(FORMULA, data, C=A, family="poisson", confint="none")
    data.loc[50, "z"] = 120
    with pytest.warns(gs.GeostanpyWarning) as caught:  # the outlier may also put rho on its bound
        fit = gs.copcar(FORMULA, data, C=A, family="poisson", confint="none")
    assert any("as much as Poisson margins allow" in str(found.message) for found in caught)
    assert fit.converged and fit.objective > clean.objective + 500


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_leaves_the_other_intervals(family):
    data, A = example(family, intercept=0)
    data["empty"] = ((data.z == 0) & (data.index % 9 == 0)).astype(float)
    with pytest.warns(gs.ConvergenceWarning, match=r"Separation.*of 'empty'\."):
        fit = gs.copcar("z ~ x + empty", data, C=A, family=family, confint="bootstrap", bootit=30, seed=1)
    assert not fit.converged and list(fit.summary().se.isna()) == [False, False, True, False]


def test_poor_approximations_warn():
    data, A = example(side=20, intercept=-0.5)
    with pytest.warns(gs.GeostanpyWarning, match="biased for counts as small"):
        gs.copcar(FORMULA, data, C=A, family="poisson", method="DT", confint="none")
    with pytest.warns(gs.GeostanpyWarning, match="Raise `m`"):
        gs.copcar(FORMULA, data, C=A, family="poisson", method="CE", m=5, seed=1)


def test_the_fit_is_labelled_and_can_be_saved_and_plotted(tmp_path, capsys):
    data, A = example("negative_binomial")
    data.loc[[4, 70], "z"] = np.nan
    data.index = ids = "area " + data.index.astype(str)
    options = {"family": gs.negative_binomial(), "bootit": 20, "seed": 1, "quiet": True}
    fit = gs.copcar(FORMULA, data, C=pd.DataFrame(A.toarray(), ids, ids).iloc[::-1], **options)
    assert capsys.readouterr() == ("", "")
    assert repr(fit) == repr(gs.copcar(FORMULA, data, C=A, **options))
    assert list(fit.params.index) == ["rho", "dispersion"] and not hasattr(fit, "aic")
    assert fit.fitted().notna().all() and fit.residuals().isna().equals(data.z.isna())
    fit.save(tmp_path / "fit")
    for copy in [gs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))]:
        pd.testing.assert_frame_equal(copy.summary(), fit.summary())
    assert gs.sp_diag(fit).axes


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(z > 4) ~ x", {"family": "binomial", "method": "DT"}, "is for counts"),
        ("cbind(z, 50 - z) ~ x", {"family": "binomial"}, "not one binary trial"),
        ("gap ~ x", {"method": "CE"}, "missing in area 7"),
        ("z ~ rho", {}, "name of a parameter"),
        ("E ~ x", {}, "not a whole number"),
        ("z ~ x", {"method": "ML"}, "Unknown method"),
        ("z ~ x", {"method": "CE", "m": 10**12}, "Lower `m`"),
        ("z ~ x", {"C": gs.row_standardize(support.lattice(12))}, "needs a symmetric `C`"),
    ],
)
def test_bad_input(formula, options, message):
    data, A = example()
    data["gap"], data["rho"] = data.z.mask(data.index == 7), data.x
    with pytest.raises(ValueError, match=message):
        gs.copcar(formula, data, **{"C": A, "family": "poisson"} | options)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_conditional_probabilities_match_rejection_sampling(family):
    A, known, X = support.lattice(2, 3), np.array([1, 0, 1, 1, 0, 1], bool), np.ones((6, 1))
    z, y = gs.rcopcar(0.9, [0.0], X, A, family, size=200_000, seed=1), np.array([1.0, 1, 0, 1, 0, 0])
    matching = z[(z == y)[:, known].all(axis=1)]
    share = (matching == y).mean(axis=0)[~known]
    objective = Pairwise(X, np.zeros(6), FAMILIES[family], copula_curve(A), known)
    found = np.exp(log_conditional(objective, np.array([0, 2 * np.arctanh(0.9)]), y, known)[~known])
    assert_allclose(found, share, atol=4 * 0.5 / np.sqrt(len(matching)))


def test_adjusted_intervals_undo_the_downward_bias_of_rho():
    options = {"family": "negative_binomial", "bootit": 40, "seed": 1}
    data, A = example("negative_binomial", side=10, rho=0.8, seed=support.fixed_rng(1))
    plain, adjusted = (gs.copcar(FORMULA, data, C=A, confint=c, **options) for c in ("sandwich", "adjusted"))
    assert adjusted._estimate.equals(plain._estimate) and adjusted.interval_type == "adjusted"
    ratio = adjusted.summary().se / plain.summary().se
    assert np.tanh(adjusted._centre[0] / 2) > plain.params["rho"] and 1 < ratio["intercept"] < 1.5
    assert ratio["x"] == pytest.approx(1, abs=0.1) and (adjusted.df < plain.df + 1)["x"]
