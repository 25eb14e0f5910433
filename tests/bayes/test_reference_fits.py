"""Every case of geostan_fits.json, at default settings, on each engine."""

import geostan_cases
import numpy as np
import pytest
import support
from stan_engines import ENGINES

NAMES = [
    *("acar_gaussian", "bym", "bym2", "car_binomial", "car_gaussian", "car_poisson", "car_poisson_censored"),
    *("car_poisson_me", "esf_gaussian", "esf_poisson", "glm_binomial", "glm_gaussian", "glm_gaussian_me"),
    *(
        "glm_poisson_re",
        "glm_student_slx",
        "icar",
        "sar_poisson",
        "sar_sdem",
        "sar_sdlm",
        "sar_sem",
        "sar_slm",
    ),
]


def test_no_case_is_left_out():
    assert sorted(support.reference("geostan_fits")["cases"]) == NAMES


def check_priors(priors, expected):
    assert [priors["intercept"].location, priors["intercept"].scale] == pytest.approx(expected["prior_alpha"])
    if "beta" in priors:
        assert priors["beta"].location == pytest.approx(expected["prior_beta_location"])
        assert priors["beta"].scale == pytest.approx(expected["prior_beta_scale"])
    for name in {"sigma", "car_scale", "sar_scale", "tau"} & set(priors):
        wanted = expected["prior_alpha_tau" if name == "tau" else "prior_sigma"]
        assert list(priors[name].parameters.values()) == pytest.approx(wanted)
    if "beta_ev" in priors:
        assert priors["beta_ev"].parameters == pytest.approx(
            {k: expected[k] for k in priors["beta_ev"].parameters}
        )


@pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", NAMES)
def test_agrees_with_geostan(name, engine):
    expected = support.reference("geostan_fits")["cases"][name]
    fit = geostan_cases.calls()[name](seed=1, quiet=True, engine=engine, cores=1, prior="geostan")
    assert fit.engine == engine
    check_priors(fit.priors, expected["priors"])

    summary = fit.summary()
    assert summary["r_hat"].max() <= 1.01
    if not name.endswith("_me") and name.split("_")[0] in ("glm", "car", "acar", "sar"):
        assert fit.diagnostic["divergences"] == 0
    coefficients = [
        key for key in expected["posterior"] if key.split("[")[0] in ("intercept", "gamma", "beta")
    ]
    rows = {row.split("[")[0]: row for row in summary.index} | dict(
        zip(coefficients, fit.coef.index, strict=True)
    )
    assert len(summary) == len(expected["posterior"])
    for key, theirs in expected["posterior"].items():
        ours = summary.loc[rows[key]]
        allowed = max(4 * np.hypot(ours["mcse"], theirs["mcse"]), 0.1 * theirs["sd"])
        assert ours["mean"] == pytest.approx(theirs["mean"], abs=allowed), key
        # The mean of a CAR model with rho near one has tails too heavy for its sd to settle.
        if not (
            key in ("intercept", "mu_x_true")
            and expected["posterior"].get("car_rho", {"mean": 0})["mean"] > 0.8
        ):
            assert ours["sd"] == pytest.approx(theirs["sd"], rel=0.15), key

    fitted, sd = fit.fitted(rates="binomial" in name, trend=False), np.array(expected["fitted_sd"])
    assert np.abs((fitted["mean"] - expected["fitted_mean"]) / sd).max() < 0.12
    assert np.abs(fitted["sd"] / sd - 1).max() < 0.1
