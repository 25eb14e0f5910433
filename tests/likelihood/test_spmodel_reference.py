"""Agreement with spmodel 0.11.1. Tolerances are those to which its own Newton loop converges."""

import numpy as np
import pandas as pd
import pytest
import spmodel_dense
import support
from numpy.testing import assert_allclose
from scipy import linalg
from spmodel_cases import rerun

import geostanpy as gs
from geostanpy.likelihood import spmodel
from geostanpy.likelihood.spmodel.correlation import KERNELS, correlation

RECORDED = (support.SHARED / "reference/spmodel.json").exists()
CASES = support.reference("spmodel")["cases"] if RECORDED else {}
KNOWN = [name for name in CASES if name.startswith("known")]
FITTED = [
    name
    for name, case in CASES.items()
    if "minus2loglik" in case and name not in KNOWN and f"{name}_tight" not in CASES
]
pytestmark = pytest.mark.skipif(not RECORDED, reason="../shared/reference/spmodel.json is absent")


def numbers(value):
    return list(value.values()) if isinstance(value, dict) else value


def check_inference(fit, case, gaussian):
    """Check what depends on the curvature."""
    close = 1e-9 if gaussian else 3e-5
    assert -2 * fit.loglik == pytest.approx(case["minus2loglik"], abs=1e-9 if gaussian else 3.5e-4)
    assert_allclose(fit.summary().se, numbers(case["se"]), rtol=close)
    if "vcov" in case:
        assert_allclose(fit.vcov(), case["vcov"], rtol=2 * close, atol=1e-12)
    if "wald" in case:
        table = spmodel.anova(fit)
        assert list(table.index[1:]) == list(case["wald"])[1:]
        assert list(table.df) == [test["df"] for test in case["wald"].values()]
        assert_allclose(table.statistic, [test["chi2"] for test in case["wald"].values()], rtol=2 * close)
        row = fit.glance().iloc[0]
        for column in ("AIC", "AICc", "BIC", "logLik"):
            assert row[column] == pytest.approx(case[column], abs=3.5e-4)


def check_diagnostics(fit, case, close):
    """Check what depends only on the mode."""
    assert fit.deviance == pytest.approx(case["deviance"], rel=close)
    assert fit.pseudo_r2 == pytest.approx(case["pseudoR2"], abs=close)
    seen = fit._design.observed
    # spmodel's spatial effect also holds the floor of the nugget, so its parts do not add up to the whole.
    parts = fit.fitted("spcov")
    floor = 1e-4 * fit.params["de"] / (fit.params["ie"] or np.inf)
    ours = {"fitted_link": fit.fitted("link"), "fitted_de": parts.de + floor * parts.ie}
    ours |= {"hatvalues": fit.hatvalues(), "cooks": fit.cooks_distance()}
    ours |= {"loocv_pred": fit.loocv(cv_predict=True).fit}
    for name in ours.keys() & case.keys():
        assert_allclose(ours[name][seen], case[name], rtol=close, atol=close, err_msg=name)
    for kind, expected in case.get("residuals", {}).items():
        assert_allclose(fit.residuals(kind)[seen], expected, rtol=close, atol=close, err_msg=kind)
    if "loocv" in case:
        assert_allclose(fit.loocv()[list(case["loocv"])], numbers(case["loocv"]), rtol=close, atol=close)
    if "loocv_se" in case:
        assert_allclose(fit.loocv(cv_predict=True).se[seen], case["loocv_se"], rtol=3e-5)
    if "se_uncorrected" in case:
        assert_allclose(
            np.diag(fit.vcov(var_correct=False)) ** 0.5, numbers(case["se_uncorrected"]), rtol=1e-9
        )
    for name, expected in case.get("ranef", {}).items():
        assert_allclose(fit.fitted("randcov")[name], numbers(expected), rtol=close)


def new_rows(case):
    files = case["data"].split(", ")
    return support.table(files[1].removesuffix(".csv")) if files[-1].endswith("_preds.csv") else None


def without_mixed_roots(fit, recorded):
    """Reproduce spmodel's areal predictions for Gaussian data, and return the kriging predictor.

    They whiten the residuals by the symmetric root of S but the cross-covariance by its Cholesky factor.
    """
    rows = pd.DataFrame({"g": "a", "half": "a", "x": 0.0}, fit._design.index)
    S, seen = (
        spmodel_dense.covariance(fit.spcov_type, rows, fit.params, fit.C),
        fit._design.observed,
    )
    within, cross, residuals = S[seen][:, seen], S[~seen][:, seen], fit.residuals()[seen]
    whitened = linalg.solve(linalg.sqrtm(within), residuals)
    mixed = cross @ linalg.solve(linalg.cholesky(within), whitened)
    assert_allclose(fit.fitted()[~seen] + mixed, recorded, atol=1e-12)
    return fit.fitted()[~seen] + cross @ linalg.solve(within, residuals)


@pytest.mark.parametrize("name", KNOWN)
def test_known_parameters(name):
    case = CASES[name]
    fit, independent = rerun(case), case.get("independent", {})
    assert (fit.nobs, len(fit.coef), fit.estimated) == (case["n"], case["p"], [])
    assert list(fit.coef.index[1:]) == list(case["coef"])[1:]
    assert_allclose(fit.coef, numbers(independent.get("coef", case["coef"])), rtol=1e-9, atol=1e-10)
    check_inference(fit, independent if "se" in independent else case, fit._settings.gaussian)
    if "offset" in name:
        return
    close = 1e-4 if "beta" in name else 1e-8
    check_diagnostics(fit, case, 10 * close)
    if "pred" in case:
        predicted = fit.predict(new_rows(case), se_fit=True)
        expected = case["pred"]["fit"]
        if fit._settings.model == "spautor":
            expected = without_mixed_roots(fit, expected)
        assert_allclose(predicted.fit, expected, rtol=close, atol=close)
        assert list(predicted.index) == case["pred"].get("rows", list(range(len(predicted))))
        if "beta" not in name:
            assert_allclose(predicted.se, independent.get("pred_se", case["pred"]["se"]), rtol=3e-5)


def test_intervals():
    case = CASES["known_moose_binomial"]
    fit, new, columns = rerun(case), new_rows(case)[:10], ["fit", "lower", "upper"]
    response = fit.predict(new, type="response", interval="prediction")
    assert_allclose(response[columns], case["first10_response_prediction_interval"], rtol=1e-5)
    trend = fit.predict(new, interval="confidence")
    assert_allclose(trend[columns], case["first10_link_confidence_interval"], rtol=1e-5)


@pytest.mark.parametrize("name", FITTED)
def test_fitted_likelihood_is_no_worse(name):
    case = CASES[name]
    fit = rerun(case)
    best = min(case["minus2loglik"], CASES[name.removesuffix("_tight")]["minus2loglik"])
    assert fit.converged
    assert len(fit.estimated) == case["npar"]
    # spmodel gives "none" a nugget of 1e-4; ours is the GLM itself.
    assert -2 * fit.loglik <= best + (1e-4 if "none" in name else 1e-6)


def test_offset_without_a_spatial_term_gives_the_glm():
    case = CASES["scotland_poisson_none_offset"]
    assert_allclose(rerun(case).coef, numbers(case["glm_coef"]), rtol=1e-8)


def test_correlation_functions():
    case = CASES["correlation_functions"]
    rows = [row for row in case["table"] if row["type"] in KERNELS]
    assert {row["type"] for row in rows} == set(KERNELS)
    for row in rows:
        values = {"range": case["range"], "extra": row["extra"]}
        expected = [1.0, *row["values"][1:]]  # spmodel's Matern is undefined at distance zero
        assert_allclose(correlation(row["type"], np.array(case["distances"]), values), expected, atol=1e-13)


def test_moose_results_of_the_paper():
    case = CASES["moose_binomial_exponential"]
    spatial, plain = rerun(case), rerun(CASES["moose_binomial_none"])
    # The paper's search stopped 0.006 short of the peak, so its figures hold to two or three digits.
    assert_allclose(spatial.coef, case["paper"]["coef"], rtol=0.01)
    assert_allclose(spatial.summary().se, case["paper"]["se"], rtol=0.01)
    assert_allclose(spatial.params[["de", "range"]], [5.145, 41990], rtol=0.015)
    assert spatial.glance().iloc[0][["value", "AIC", "BIC"]].round().tolist() == [676, 682, 693]
    assert plain.coef.round(4).tolist() == [-0.4247, -0.0003, 0.8070]
    assert plain.summary().se.round(4).tolist() == [0.4208, 0.0019, 0.2906]
    assert (round(plain.deviance), round(plain.pseudo_r2, 4)) == (294, 0.028)
    test = spmodel.anova(spatial, plain).iloc[0]
    assert (test.df, test.statistic) == (3, pytest.approx(CASES["moose_lrt"]["chi2"], abs=0.01))
    assert (round(spatial.loocv().RMSPE, 3), round(plain.loocv().RMSPE, 3)) == (0.394, 0.49)
    with pytest.warns(gs.ConvergenceWarning, match="boundary"):
        spherical = spatial.update(spcov_type="spherical")
    table = spmodel.glances(exponential=spatial, spherical=spherical)
    assert table.value.round().to_dict() == {"spherical": 675, "exponential": 676}
    assert table.index[0] == "spherical"

    given = {name: case["spcov"][name] for name in ("de", "ie", "range")}
    exact = rerun(case, spcov_initial=spmodel.spcov_params("exponential", **given))
    assert_allclose(exact.coef, numbers(case["coef"]), rtol=1e-8)
    assert_allclose(exact.confint(), case["confint"], rtol=1e-4)
    assert_allclose(exact.varcomp(), numbers(case["varcomp"]), rtol=1e-6)
    check_diagnostics(exact, case, 1e-7)
