"""hglm against the results of the R package, and those printed in its paper."""

import numpy as np
import pytest
import support
from numpy.testing import assert_allclose

from geostanpy.likelihood.hglm import CAR, IID, SAR, hglm


def scotland():
    return support.edge_graph("scotland_lip", 56)


def lip(term, method="EQL"):
    random = IID() if term is IID else term(scotland())
    return counts("O ~ Paff + offset(log(E))", "scotland_lip", random, method=method)


def counts(formula, table, random, family="poisson", **options):
    return hglm(formula, support.table(table), random=random, family=family, fix_disp=1, **options)


def normal(table, random, **options):
    return hglm("y ~ x", support.table(table), random=random, **options)


CASES = {
    "gaussian_car_replicated": lambda: normal("scotland_gaussian_sim", CAR(scotland(), "district")),
    "gaussian_sar_replicated": lambda: normal("scotland_gaussian_sim", SAR(scotland(), "district")),
    "gaussian_disp": lambda: normal("dispersion_sim", "group", disp="~ z"),
    "gaussian_rand_disp": lambda: normal("dispersion_sim", IID("group", disp="~ w")),
    "gaussian_disp_and_rand_disp": lambda: normal("dispersion_sim", IID("group", disp="~ w"), disp="~ z"),
    "lip_car_eql": lambda: lip(CAR),
    "lip_sar_eql": lambda: lip(SAR),
    "lip_iid_eql": lambda: lip(IID),
    "lip_car_eql1_rotated": lambda: lip(CAR, "EQL1"),
    "lip_sar_eql1_rotated": lambda: lip(SAR, "EQL1"),
    "lip_iid_eql1": lambda: lip(IID, "EQL1"),
    "poisson_gamma_plus_car": lambda: counts(
        "y ~ x", "scotland_counts_sim", [IID("group", "gamma"), CAR(scotland(), "district")]
    ),
    "pump_poisson_gamma": lambda: counts("S ~ Gr + offset(log(t))", "pump", IID(family="gamma")),
    "salamander_crossed": lambda: counts(
        "Mate ~ TypeF * TypeM", "salamander", ["Female", "Male"], "binomial"
    ),
    "seeds_beta_binomial": lambda: counts(
        "cbind(r, n - r) ~ extract * I(seed == 'O73')", "seeds", IID(family="beta"), "binomial"
    ),
    "semiconductor_gamma_disp": lambda: hglm(
        "y ~ x1 + x3 + x5 + x6",
        support.table("semiconductor"),
        random="Device",
        family="Gamma",
        disp="~ x2 + x3",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_matches_r(name):
    expected, fit = support.reference("hglm")["cases"][f"{name}_tight"], CASES[name]()
    # R's inner gamma GLMs stop early: for gaussian_rand_disp the dense REML gradient is 8e-4 at its
    # estimate and 4e-7 at ours. test_hglm.py checks the same equations more tightly.
    close = {"rtol": 1e-4, "atol": 1e-4}
    assert fit.converged and not fit.notes and fit.df == expected["df"]
    assert_allclose(fit.coef, list(expected["fixef"].values()), **close)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), list(expected["se"].values()), **close)
    assert_allclose(fit.fitted(), expected["fitted"], **close)
    effects = [fit.ranef(term.name) for term in fit._terms]
    assert_allclose(np.concatenate([e.get("u", e["estimate"]) for e in effects]), expected["ranef"], **close)
    if "independent" in expected:
        assert_allclose(effects[0]["se"], expected["independent"]["ranef_se_by_district"], **close)
    elif fit._terms[0].graph is None:
        assert_allclose(effects[0]["se"], expected["ranef_se"][: len(effects[0])], **close)
    models = [expected["disp_model"]] if "disp_model" in expected else []
    models += expected["rand_disp_model"]
    assert_allclose(
        fit.dispersion_model["estimate"], np.concatenate([m["estimate"] for m in models]), **close
    )
    assert_allclose(fit.dispersion_model["se"], np.concatenate([m["se"] for m in models]), rtol=3e-4)
    for parameter in {"tau", "rho", "dispersion"} & set(expected):
        assert_allclose(fit.params[parameter], expected[parameter], **close)


@pytest.mark.parametrize("name", ["lip_car_eql", "lip_sar_eql"])
def test_likelihoods_and_leverages_match_r(name):
    # R recorded these only for fits that it stopped at about three digits.
    expected, fit = support.reference("hglm")["cases"][name], CASES[name]()
    assert fit.likelihood.to_dict() == pytest.approx(expected["likelihood"], rel=3e-4)
    assert_allclose(fit.hatvalues(), expected["hatvalues_data_rows"], atol=1e-3)


def test_lip_cancer_results_of_the_paper():
    fit, corrected = lip(CAR), lip(CAR, "EQL1")
    assert_allclose([*fit.coef, *fit.params[["tau", "rho"]]], [0.2674, 0.03771, 0.1542, 0.174], atol=1e-4)
    assert_allclose(
        [*corrected.coef, *corrected.params[["tau", "rho"]]], [0.234, 0.0377, 0.156, 0.174], atol=5e-4
    )
