"""Every result and plot of every sampled model, family and option; and loo against refitting."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import support
from made_up_fits import nearest, table
from matplotlib.figure import Figure
from monte_carlo import SIGMAS, summarise
from scipy import stats

import geostanpy as gs
from geostanpy import compare
from geostanpy.plots.posterior import me_diag

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning"),
]

N, DRAWS = 21, 30
COUNTS = ["poisson", "binomial", "negative_binomial"]
PLOTS = ["hist", "dens", "trace", "ac", "rhat", "ess"]
MODELS = [
    *(("glm", None, family) for family in ["gaussian", "student_t", *COUNTS]),
    *(("esf", None, family) for family in ["gaussian", "student_t", *COUNTS]),
    *(("car", None, family) for family in ["gaussian", *COUNTS]),
    *(("sar", "SEM", family) for family in ["gaussian", *COUNTS]),
    *(("sar", type, "gaussian") for type in ["SDEM", "SLM", "SDLM"]),
    *(("icar", type, family) for type, family in zip(["icar", "bym", "bym2"], COUNTS, strict=True)),
    *(("sglmm", *pair) for pair in [("RSR", "gaussian"), ("RSR", "poisson"), ("BSF", "binomial")]),
]
#: "all" is missing, censored, measurement error, varying intercepts, lags and centring; "slim" adds to it.
#: Each model gets "all", and every second model one of the other two in turn.
CASES = [(*model, "all") for model in MODELS]
CASES += [(*model, ("plain", "slim")[k % 2]) for k, model in enumerate(MODELS[1::2])]
CASES += [("car", None, "poisson", "laplace"), ("icar", "bym2", "binomial", "laplace")]
CASES += [("car", None, "gaussian", "prior"), ("glm", None, "poisson", "prior")]


def sample(model, type, family, option):
    cells = [shapely.box(i % 7, i // 7, i % 7 + 1, i // 7 + 1) for i in range(N)]
    data = geopandas.GeoDataFrame(table(N), geometry=cells)
    A = support.lattice(3, 7) if model == "sglmm" else support.archipelago()
    options = {"C": gs.row_standardize(A) if model == "sar" else A, "family": family}
    if option in ("all", "slim"):
        data.loc[["a1", "a7"], ["y", "k"]] = np.nan
        if model != "sglmm":
            options |= {"re": "~ g", "centerx": True, "ME": gs.prep_me_data({"x": np.full(N, 0.2)})}
            options |= {} if type in ("SDEM", "SDLM") else {"slx": "~ x"}
            options |= {"censor_point": (1, 3), "censored": data.index == "a7"} if family in COUNTS else {}
    if model == "sglmm":
        options |= {"method": type, "attractive": 3, "heterogeneity": family == "poisson"}
    elif type:
        options["type"] = type
    options |= {"method": "laplace"} if option == "laplace" else {}
    options |= {"slim": option == "slim", "prior_only": option == "prior", "engine": "embedded"}
    outcome = "cbind(k, m - k) ~ x" if family == "binomial" else "k ~ offset(log(E)) + x"
    function = gs.sparse_sglmm if model == "sglmm" else getattr(gs, f"stan_{model}")
    sampling = {
        "chains": 2,
        "iter": DRAWS,
        "cores": 1,
        "control": None if option == "laplace" else {"max_treedepth": 5},
    }
    formula = outcome if family in COUNTS else "y ~ x"
    return data, function(formula, data, seed=1, quiet=True, **sampling, **options)


@pytest.mark.parametrize(("model", "type", "family", "option"), CASES)
def test_every_result_is_given_or_explained(model, type, family, option, tmp_path):
    data, fit = sample(model, type, family, option)
    unknown = data["y"].isna().to_numpy()
    missing = unknown & ~fit._regression.censored

    def check(call, valid, *refusals):
        """Expect the first refusal whose condition holds, or else a valid result."""
        for message in (message for applies, message in refusals if applies):
            with pytest.raises(ValueError, match=message):
                call()
            return
        assert valid(call())

    def by_area(gaps=False):
        return lambda t: t.index.equals(data.index) and (pd.DataFrame(t).isna().any(axis=1) == gaps).all()

    def draws(gaps=False, count=DRAWS):
        return lambda m: m.shape == (count, N) and (np.isfinite(m) != gaps).all()

    def finite(result):
        return np.isfinite(np.asarray(result, float)).all()

    def figure(result):
        return isinstance(result, Figure) and any(ax.has_data() for ax in result.axes)

    slim, prior = (option == "slim", "`slim` or `drop`"), (option == "prior", "prior_only")
    no_trend, no_chains = (model == "glm", "no spatial trend"), (option == "laplace", "approximate|Laplace")
    no_error = (option not in ("all", "slim") or model == "sglmm", "measurement error")
    # The trend of a lag model is made of the outcomes alone.
    slim_trend = (slim[0] and type not in ("SLM", "SDLM"), slim[1])

    summary, frame = fit.summary(), fit.as_data_frame()
    assert summary.index.is_unique and finite(summary.drop(columns="r_hat"))
    assert list(summary.index) == list(frame)[: len(summary)] and frame.columns.is_unique and finite(frame)
    assert list(fit.coef.index) == list(fit.vcov()) == list(summary.index[: len(fit.coef)])
    assert fit.as_matrix().shape == frame.shape and fit.as_array().shape == (DRAWS // 2, 2, frame.shape[1])
    assert np.isnan(fit.diagnostic["residual_mc"]) == slim[0] and fit.formula in repr(fit)
    assert ("log_likelihood" in fit.to_arviz()) == (not slim[0] and not prior[0])
    fit.save(tmp_path / "fit")
    fit = gs.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(fit.summary(), summary)

    check(fit.fitted, by_area(), slim)
    check(lambda: fit.fitted(summary=False, rates=False), draws(), slim)
    check(fit.residuals, by_area(unknown), slim)
    check(lambda: fit.residuals(summary=False, type="pearson"), draws(unknown), slim)
    check(lambda: fit.residuals(type="deviance"), by_area(unknown), slim)
    check(fit.spatial, by_area(), no_trend, slim_trend)
    check(lambda: fit.exceedance(1), by_area(), slim)
    check(lambda: fit.predict(data, add_slx=True, type="response"), by_area(unknown))
    check(lambda: fit.predict(data, summary=False), draws())
    check(lambda: fit.posterior_predict(5, seed=1), draws(count=5), slim)
    check(lambda: fit.posterior_predict(summary=True, seed=1), by_area(), slim)
    check(fit.log_lik, draws(missing), slim)
    check(lambda: fit.waic(pointwise=True), by_area(missing), prior, slim)
    check(fit.dic, finite, prior, slim)
    check(lambda: fit.loo(pointwise=True), by_area(missing), prior, slim)
    blank = ["WAIC", "DIC"] if model == "sar" and family == "gaussian" else []
    check(lambda: compare(fit, fit).drop(columns=blank), finite, prior, slim)
    check(lambda: fit.impacts().summary, finite, (type not in ("SLM", "SDLM"), "spatial lag models"))
    check(fit.adjusted_coef, finite, (type != "RSR", "RSR"))

    # These depend on the draws alone, so the models take them in turn.
    turn = CASES.index((model, type, family, option)) % len(PLOTS)
    for plotfun in PLOTS if option == "laplace" else [PLOTS[turn]]:
        refusals = [] if plotfun in ("hist", "dens") else [no_chains]
        check(lambda plotfun=plotfun: fit.plot(summary.index[-1], plotfun), figure, *refusals)
    check(fit.plot_map, figure, slim)
    check(lambda: fit.plot_map("spatial"), figure, no_trend, slim_trend)
    check(lambda: fit.plot_map("uncertainty", data), figure, slim)
    check(lambda: fit.plot_map("exceedance", threshold=1), figure, slim)
    check(lambda: fit.plot_predictive(3, seed=1), figure, slim)
    check(lambda: gs.sp_diag(fit), figure, slim)
    check(lambda: me_diag(fit, "x"), figure, no_error, slim)


@pytest.mark.parametrize("type", ["SEM", "SLM"])
def test_loo_of_a_gaussian_sar_agrees_with_refitting(type):
    W, data = nearest(N), table(N)
    data["y"] = np.linalg.solve(np.eye(N) - 0.6 * W.toarray(), data["x"] + data["y"])
    options = {"C": W, "type": type, "chains": 2, "cores": 1, "seed": 1, "quiet": True, "engine": "embedded"}
    fit = gs.stan_sar("y ~ x", data, iter=20150, warmup=150, **options)
    found, densities = fit.loo(pointwise=True), fit.log_lik(conditional=True)
    # These are rows where importance sampling has a finite variance.
    for i in np.argsort(found["pareto_k"].to_numpy())[:13:3]:
        refit = gs.stan_sar(
            "y ~ x",
            data.assign(y=data["y"].mask(np.arange(N) == i)),
            iter=4650,
            warmup=150,
            prior=fit.priors,
            **options,
        )
        B = np.eye(N) - refit.as_matrix("sar_rho")[..., None] * W.toarray()
        mean, y = refit.fitted(summary=False, trend=False)[..., None], data["y"].to_numpy()[:, None]
        errors = (B @ y - mean if type == "SLM" else B @ (y - mean))[..., 0]
        root, scale = np.linalg.norm(B[:, :, i], axis=1), refit.as_matrix("sar_scale")[:, 0]
        exact = summarise(stats.norm.pdf(np.vecdot(B[:, :, i], errors) / root**2, 0, scale / root), 2).iloc[0]
        weights = summarise(np.exp(-densities[:, i]), 2).iloc[0]
        error = np.hypot(exact["mcse"] / exact["mean"], weights["mcse"] / weights["mean"])
        assert SIGMAS * error < 0.06, "Too few draws to tell"
        assert found["elpd_loo"].iloc[i] == pytest.approx(np.log(exact["mean"]), abs=SIGMAS * error)
