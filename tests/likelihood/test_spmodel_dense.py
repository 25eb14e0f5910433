"""Likelihoods, gradients and predictions against the dense formulas, statsmodels and each other."""

import numpy as np
import pytest
import spmodel_dense as dense
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse, special
from spmodel_dense import GLM_FAMILIES, quietly

from geostanpy.likelihood import spmodel
from geostanpy.likelihood.spmodel.correlation import KERNELS, correlation

MISSING = [2, 7, 8, 22, 30, 40]
XY = {"xcoord": "east", "ycoord": "north"}
RANDOM = {"1 | g": 0.2, "x | g": 0.05}
STRUCTURES = {
    "points": ("exponential", {"de": 0.5, "ie": 0.1, "range": 2.0}, {}),
    "points in full": (
        "exponential",
        {"de": 0.5, "ie": 0.1, "range": 2.0, "rotate": 0.7, "scale": 0.4} | RANDOM,
        {"partition": True},
    ),
    "nugget": ("ie", {"ie": 0.3} | RANDOM, {}),
    "car": ("car", {"de": 0.8, "ie": 0.0, "range": 0.85, "extra": 0.4}, {}),
    "car in full": ("car", {"de": 0.8, "ie": 0.2, "range": 0.2, "extra": 0.4} | RANDOM, {"row_st": False}),
    "sar": ("sar", {"de": 0.3, "ie": 0.1, "range": -0.5, "extra": 0.4}, {}),
    "sar in full": ("sar", {"de": 0.3, "ie": 0.0, "range": 0.6, "extra": 0.4} | RANDOM, {"partition": True}),
}


def fit_known(family, data, kind, values, estmethod="reml", partition=False, row_st=True, f=5.0):
    options = {"estmethod": estmethod, "partition_factor": "~ half" if partition else None}
    options["spcov_initial"] = spmodel.spcov_params(kind, **{k: v for k, v in values.items() if "|" not in k})
    if "1 | g" in values:
        variances = {name: values[name] for name in RANDOM}
        options |= {
            "random": "~ (x | g)",
            "randcov_initial": spmodel.randcov_initial(variances, known="given"),
        }
    areal = kind in ("car", "sar")
    options |= {"C": dense.graph(), "row_st": row_st} if areal else XY
    if family == "gaussian":
        return (spmodel.spautor if areal else spmodel.splm)(dense.formula(family), data, **options)
    if family not in ("poisson", "binomial"):
        options["dispersion_initial"] = spmodel.dispersion_initial(family, f, known="given")
    return (spmodel.spgautor if areal else spmodel.spglm)(
        dense.formula(family), data, family=family, **options
    )


def check_gradient(fit):
    objective, values = fit._state.objective, fit._state.values
    names = [name for name, value in values.items() if value != 0]
    restricted = fit.estmethod == "reml"
    gradient = objective.evaluate(values, names, fit._eta, restricted).gradient
    for name in names:
        up, down = (
            objective.evaluate(values | {name: values[name] * (1 + h)}, [], fit._eta, restricted).value
            for h in (1e-5, -1e-5)
        )
        assert gradient[name] * values[name] == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=2e-4), name


def check_against_dense(family, structure, estmethod, data, f=5.0):
    kind, values, options = STRUCTURES[structure] if isinstance(structure, str) else structure
    fit = fit_known(family, data, kind, values, estmethod, f=f, **options)
    S = dense.covariance(kind, data, values, dense.graph(), **options)
    expected = dense.solve(family, data, S, f, estmethod == "reml")
    assert fit.converged
    assert -2 * fit.loglik == pytest.approx(expected["value"], abs=1e-7)
    assert_allclose(fit.coef, expected["coef"], rtol=1e-8, atol=1e-10)
    assert_allclose(fit.vcov(), expected["vcov"], rtol=1e-7, atol=1e-11)
    assert_allclose(fit.covmatrix(), expected["S"], atol=1e-12)
    predicted, block = fit.predict(se_fit=True), fit.predict(se_fit=True, block=True)
    assert_allclose(predicted.fit, expected["predicted"], atol=1e-8)
    assert_allclose(predicted.se**2, expected["errors"].diagonal(), rtol=1e-7)
    assert_allclose(
        block.iloc[0], [expected["predicted"].mean(), expected["errors"].mean() ** 0.5], atol=1e-7
    )
    assert_allclose(fit.predict(data[data.y.isna()][::-1], se_fit=True), predicted[::-1], atol=1e-10)
    check_gradient(fit)
    return fit, expected


@pytest.mark.parametrize("estmethod", ["reml", "ml"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_gaussian(structure, estmethod):
    data = dense.table("gaussian", missing=MISSING)
    fit, expected = check_against_dense("gaussian", structure, estmethod, data)
    seen, S, X, w = data.y.notna(), expected["S"], expected["X"], expected["w"]
    root = linalg.inv(linalg.sqrtm(S))
    assert_allclose(fit.residuals("pearson")[seen], root @ (w - X @ expected["coef"]), atol=1e-6)
    assert_allclose(fit.hatvalues()[seen], np.diag(root @ X @ np.linalg.pinv(root @ X)), atol=1e-6)
    parts = fit.fitted("spcov").sum(axis=1) + fit.fitted()
    for name, effects in fit.fitted("randcov").items():
        keys = zip(data.g, data.half, strict=True) if effects.index.nlevels > 1 else data.g
        parts += effects[list(keys)].to_numpy() * (1 if name == "1 | g" else data.x)
    assert_allclose(parts[seen], data.y[seen], atol=1e-9)
    kind, values, options = STRUCTURES[structure]
    without = fit_known("gaussian", data.assign(y=data.y.mask(data.index == "r5")), kind, values, **options)
    assert_allclose(
        fit.loocv(cv_predict=True).loc["r5", ["fit", "se"]], without.predict(se_fit=True).loc["r5"]
    )


@pytest.mark.parametrize("estmethod", ["reml", "ml"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_poisson(structure, estmethod):
    data = dense.table(missing=MISSING)
    fit, expected = check_against_dense("poisson", structure, estmethod, data)
    P, H, w = expected["P"], expected["H"], expected["w"]
    weights = -P[0, 1:] / P[0, 0]
    variance = 1 / P[0, 0] + weights @ np.linalg.solve(H[1:, 1:], weights)
    assert_allclose(fit.loocv(cv_predict=True).iloc[0, :2], [weights @ w[1:] + data.o.iloc[0], variance**0.5])


@pytest.mark.parametrize("structure", ["points", "car in full"])
@pytest.mark.parametrize("family", GLM_FAMILIES[1:])
def test_other_families(family, structure):
    check_against_dense(family, structure, "reml", dense.table(family, missing=MISSING))


@pytest.mark.parametrize("kind", ["exponential", "car"])
def test_beta_with_negative_curvature(kind):
    data = dense.table("beta", missing=MISSING)
    data.loc[["r0", "r1"], "y"], data.loc[["r0", "r1"], "o"] = 1e-6, 2.5
    values = {"de": 0.01, "ie": 0.005, "range": 0.5} | ({"extra": 0.01} if kind == "car" else {})
    _, expected = check_against_dense("beta", (kind, values, {}), "reml", data)
    assert np.diag(expected["H"] - expected["P"]).min() < 0


@given(st.integers(0, 1000), st.floats(0.05, 5), st.floats(-0.9, 0.99), st.sampled_from(["car", "sar"]))
def test_any_areal_parameters(seed, de, rho, kind):
    data, values = dense.table(seed=seed, missing=MISSING), {"de": de, "ie": 0.0, "range": rho, "extra": 0.4}
    expected = dense.solve("poisson", data, dense.covariance(kind, data, values, dense.graph()))
    assert -2 * fit_known("poisson", data, kind, values).loglik == pytest.approx(expected["value"], abs=1e-7)


@pytest.mark.filterwarnings("ignore:The .* covariance is valid only along a line")
@pytest.mark.parametrize("kind", KERNELS)
def test_every_kernel_has_a_gradient_and_reaches_a_peak(kind):
    data, kernel = dense.table("gaussian"), KERNELS[kind]
    values = {"de": 0.5, "ie": 0.2, "range": 2.1} | ({"extra": 1.3} if kernel.extra else {})
    values |= {} if kernel.one_dimensional else {"rotate": 1.0, "scale": 0.6}
    check_gradient(fit_known("gaussian", data, kind, values))
    fit = quietly(spmodel.splm, "y ~ x + offset(o)", data, spcov_type=kind, **XY)
    assert fit.converged
    for name in set(fit.estimated) - set(fit.boundary):
        for factor in (0.99, 1.01):
            near = fit.params.to_dict() | {name: fit.params[name] * factor}
            assert fit_known("gaussian", data, kind, near).loglik <= fit.loglik + 1e-6


@pytest.mark.parametrize("smoothness", [0.2, 0.5, 1.7, 5.0])
def test_matern_spline(smoothness):
    distance = np.geomspace(1e-9, 300, 20_001)
    a = distance * np.sqrt(2 * smoothness)
    exact = 2 ** (1 - smoothness) * a**smoothness * special.kv(smoothness, a) / special.gamma(smoothness)
    ours = correlation("matern", np.r_[0, distance], {"range": 1.0, "extra": smoothness})
    assert_allclose(ours, np.r_[1, exact], atol=1e-11, rtol=0)


@pytest.mark.parametrize(("family", "kind"), [("poisson", "car"), ("gaussian", "sar")])
def test_search_matches_nelder_mead(family, kind):
    data, A = dense.table(family, missing=MISSING), dense.graph()
    options = {"C": A, "spcov_type": kind} | ({} if family == "gaussian" else {"family": family})
    fit = quietly(
        spmodel.spautor if family == "gaussian" else spmodel.spgautor, dense.formula(family), data, **options
    )

    def objective(t):
        values = dict(zip(["de", "range", "extra"], t, strict=True), ie=0)
        return dense.solve(family, data, dense.covariance(kind, data, values, A))["value"]

    bounds = [(1e-3, 10), (1e-5, 0.999), (1e-4, 10)]
    best = optimize.minimize(objective, [0.4, 0.3, 0.2], method="Nelder-Mead", bounds=bounds)
    assert best.fun - 0.01 < -2 * fit.loglik <= best.fun + 1e-6


@pytest.mark.parametrize("model", [spmodel.spglm, spmodel.spgautor])
@pytest.mark.parametrize("family", ["poisson", "binomial", "Gamma", "negative_binomial"])
def test_no_spatial_term_equals_statsmodels(family, model):
    data = dense.table(family)
    if family == "poisson":
        data = data.assign(y=data.y * 1000, o=data.o + 5)  # any nugget would show in such counts
    fit = model(dense.formula(family), data, family=family, spcov_type="none")
    theirs = {
        "poisson": sm.families.Poisson(),
        "binomial": sm.families.Binomial(),
        "Gamma": sm.families.Gamma(sm.families.links.Log()),
        "negative_binomial": sm.families.NegativeBinomial(alpha=1 / fit.params.get("dispersion", 1)),
    }[family]
    y = np.c_[data.y, data.m - data.y] if family == "binomial" else data.y
    scale = 1 / fit.params["dispersion"] if family == "Gamma" else 1.0
    glm = sm.GLM(y, sm.add_constant(data.x), theirs, offset=data.o).fit(
        method="newton", scale=scale, tol=1e-12
    )
    assert_allclose(fit.coef, glm.params, rtol=1e-8)
    assert_allclose(fit.summary().se, glm.bse, rtol=1e-6)
    assert fit.deviance == pytest.approx(glm.deviance, rel=1e-8)
    assert_allclose(fit.residuals(), glm.resid_deviance, atol=1e-6)
    assert_allclose(fit.predict(data[:5], type="response"), glm.fittedvalues[:5], rtol=1e-8)


@pytest.mark.parametrize("estmethod", ["reml", "ml"])
def test_gaussian_without_a_spatial_term_equals_statsmodels(estmethod):
    data = dense.table("gaussian", n=80)
    data["y"] += data.g.map(dict(zip("uvwxy", [-1, 0, 0.4, 1, -0.3], strict=True)))
    mixed = sm.MixedLM.from_formula("y ~ x", data, groups="g").fit(reml=estmethod == "reml", gtol=1e-9)
    fit = spmodel.splm("y ~ x", data, spcov_type="none", random="~ g", estmethod=estmethod)
    assert fit.loglik == pytest.approx(mixed.llf, abs=1e-6)
    assert_allclose(fit.params[["ie", "1 | g"]], [mixed.scale, mixed.cov_re.iloc[0, 0]], rtol=2e-3)
    ols, plain = sm.OLS.from_formula("y ~ x", data).fit(), spmodel.splm("y ~ x", data, spcov_type="none")
    assert_allclose(plain.summary()[["estimate", "se"]], np.c_[ols.params, ols.bse], rtol=1e-4)
    assert_allclose(plain.cooks_distance(), ols.get_influence().cooks_distance[0], rtol=1e-4)
    assert plain.pseudo_r2 == pytest.approx(ols.rsquared)


def test_holdout_is_close_to_refitting_without_the_row():
    data, (kind, values, _) = dense.table(), STRUCTURES["points"]
    fit = fit_known("poisson", data, kind, values)
    refits = [
        fit_known("poisson", data.assign(y=data.y.mask(data.index == row)), kind, values).predict(se_fit=True)
        for row in data.index[:8]
    ]
    assert_allclose(fit.loocv(cv_predict=True, holdout=True).iloc[:8, :2], np.vstack(refits), atol=0.03)
    assert fit.loocv(holdout=True).MSPE > fit.loocv().MSPE


@settings(max_examples=8)
@given(st.integers(0, 50), st.floats(-4, 4))
def test_units_and_row_order_do_not_matter(seed, power):
    data, c = dense.table("gaussian", n=30, seed=seed), 10.0**power
    first = quietly(spmodel.splm, "y ~ x", data, **XY)
    moved = data.assign(y=data.y * c + 100 * c, east=data.east / c + 5e3, north=data.north / c)[::-1]
    second = quietly(spmodel.splm, "y ~ x", moved, **XY)
    assert second.loglik + 28 * np.log(c) == pytest.approx(first.loglik, abs=1e-4)
    assert second.coef["x"] / c == pytest.approx(first.coef["x"], abs=1e-3)


def test_sar_takes_an_asymmetric_graph():
    data = dense.table("gaussian")
    distances = np.hypot(*(np.subtract.outer(v, v) for v in data[["east", "north"]].to_numpy().T))
    A = sparse.csr_array(np.isin(distances.argsort().argsort(), [1, 2, 3]) * 1.0)
    fit = spmodel.spautor("y ~ x + offset(o)", data, C=A, spcov_type="sar", range_positive=False)
    S = dense.covariance("sar", data, fit.params.to_dict() | {"extra": 0}, A)
    assert -2 * fit.loglik == pytest.approx(dense.solve("gaussian", data, S)["value"], abs=1e-8)


def test_a_variance_dwarfed_by_another_is_still_found():
    data = dense.table("gaussian")
    data["y"] += 1e4 * data.g.map(dict(zip("uvwxy", [-1, 0, 0.4, 1, -0.3], strict=True)))
    fit = spmodel.splm("y ~ 1", data, spcov_type="none", random="~ g")
    assert fit.params["ie"] == pytest.approx(sm.OLS.from_formula("y ~ g", data).fit().scale, rel=1e-3)


def test_proportions_at_the_edges_of_their_range():
    data = dense.table().assign(y=np.random.default_rng(1).beta(0.2, 0.2, 41).clip(1e-9, 1 - 1e-9))
    fit = quietly(spmodel.spglm, "y ~ x", data, family="beta", **XY)
    true = quietly(fit.update, dispersion_initial=spmodel.dispersion_initial("beta", 0.4, known="given"))
    assert fit.converged and true.converged and fit.loglik >= true.loglik
    assert true.params["de"] + true.params["ie"] < 1
