"""The Stan models from the user's side: answers known by other means, options, and bad input."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
import pytest
import support
from monte_carlo import SIGMAS, assert_close, fitted, parameters
from scipy import stats

import geostanpy as gs
from geostanpy.bayes import engines
from geostanpy.bayes.programs.series import Window

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

A = support.archipelago()
IDS = [f"area{k:02}" for k in range(21)]
SHORT = {"chains": 2, "iter": 1000, "seed": 1, "quiet": True, "cores": 1, "engine": "embedded"}
LONG = {"iter": 2200, "warmup": 200}
COUNTS = "y ~ x + offset(log(E))"


def areas(**changes):
    rng = np.random.default_rng(3)
    x, E = rng.normal(size=21), rng.uniform(10, 40, 21)
    columns = {
        "y": rng.poisson(E * np.exp(0.3 * x + rng.normal(0, 0.3, 21))) * 1.0,
        "z": x + rng.normal(size=21),
    }
    table = pd.DataFrame({**columns, "x": x, "E": E, "n": 200, "g": list("abc") * 7}, IDS)
    for name, value in changes.items():
        table.loc["area04", name] = value
    return table


@pytest.mark.parametrize(("kind", "peer"), [("SEM", "ML_Error"), ("SLM", "ML_Lag")])
def test_sar_agrees_with_spreg_on_a_large_sample(kind, peer):
    import spreg
    from libpysal.weights import lat2W

    w, rng = lat2W(25, 25), np.random.default_rng(0)
    w.transform = "r"
    x = rng.normal(size=625)
    y = gs.sim_sar(w=w.sparse, rho=0.6, mu=2 + x, type=kind, seed=1)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        theirs = getattr(spreg, peer)(y[:, None], x[:, None], w)
    ours = gs.stan_sar("y ~ x", {"x": x, "y": y}, C=w, type=kind, **SHORT | LONG)
    exact = pd.DataFrame({"mean": theirs.betas.ravel(), "sd": theirs.std_err})
    assert_close(parameters(ours).iloc[:3], exact, 0.1, 0.06)  # a mean is not quite the maximum


@pytest.mark.parametrize("model", [gs.stan_car, gs.stan_sar])
def test_missing_gaussian_outcomes_are_integrated_out(model):
    """The posterior of rho and the scale equals dense quadrature on the observed areas alone."""
    data, degree = areas(z=np.nan), np.maximum(A.sum(axis=1), 1)
    data.loc[["area09", "area17"], "z"] = np.nan
    W, seen, kind = gs.row_standardize(A), data.z.notna().to_numpy(), model.__name__[5:]
    prior = {"intercept": gs.normal(0, 2), "beta": gs.normal(0, 2), f"{kind}_rho": gs.uniform(-0.5, 0.9)}
    fit = model("z ~ x", data, C=A if kind == "car" else W, prior=prior, **SHORT | LONG)
    X, grid = np.c_[np.ones(21), data.x], []
    for rho in np.linspace(-0.5, 0.9, 41)[1::2]:
        B = np.eye(21) - rho * W.toarray()
        spatial = np.linalg.inv(degree[:, None] * B if kind == "car" else B.T @ B)
        for scale in np.arange(0.3, 4, 0.08):
            covariance = (scale**2 * spatial + 4 * X @ X.T)[np.ix_(seen, seen)]
            density = stats.multivariate_normal(cov=covariance).pdf(data.z[seen])
            grid.append([rho, scale, density * stats.t(10, 0, fit.priors[f"{kind}_scale"].scale).pdf(scale)])
    values, weights = np.array(grid)[:, :2], np.array(grid)[:, 2]
    exact = {
        "mean": np.average(values, 0, weights),
        "sd": np.cov(values.T, aweights=weights, ddof=0).diagonal() ** 0.5,
    }
    rows = [f"{kind}_rho", f"{kind}_scale"]
    assert_close(parameters(fit, rows), pd.DataFrame(exact, rows), 0.01, 0.01)  # the grid is coarse


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (gs.stan_esf, COUNTS, {"family": "poisson", "re": "~ g"}),
        (
            gs.stan_glm,
            "z ~ x",
            {"slx": "~ x", "ME": gs.prep_me_data(areas()[["E"]].set_axis(["x"], axis=1) / 80)},
        ),
    ],
)
def test_row_order_does_not_matter_under_a_labelled_graph(model, formula, options):
    graph, data = pd.DataFrame(A.toarray(), IDS, IDS), areas()
    shuffled = data.sample(frac=1, random_state=1)
    first, second = (
        fitted(model(formula, rows, C=graph, **options, **SHORT | LONG)) for rows in (data, shuffled)
    )
    assert list(second.index) == list(shuffled.index)
    assert_close(second.loc[IDS], first)


def test_zmp_does_not_change_the_posterior():
    fits = [
        gs.stan_car(COUNTS, areas(), C=A, family="poisson", zmp=zmp, **SHORT | LONG)
        for zmp in (None, True, False)
    ]
    for other in fits[1:]:
        assert_close(fitted(other), fitted(fits[0]))


def test_the_icar_field_sums_to_zero_on_each_component():
    fit, component = gs.stan_icar(COUNTS, areas(), C=A, type="bym", **SHORT), gs.prep_icar_data(A).comp_id
    phi = fit.as_matrix("phi")
    assert fit.diagnostic["max_treedepth_hits"] == 0 and fit.diagnostic["min_ess_bulk"] > 100
    np.testing.assert_allclose(phi[:, component == 1].sum(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(
        phi[:, component == 2].mean(axis=1), fit.as_matrix("alpha_phi")[:, 0], atol=1e-12
    )


def test_prior_only_draws_from_the_priors():
    prior = {"intercept": gs.normal(1, 2), "beta": gs.normal(-3, 0.5), "car_rho": gs.uniform(0, 0.6)}
    fit = gs.stan_car("z ~ x", areas(), C=A, prior=prior, prior_only=True, **SHORT | LONG)
    exact = pd.DataFrame({"mean": [1, -3, 0.3], "sd": [2, 0.5, 0.6 / 12**0.5]}, ["intercept", "x", "car_rho"])
    assert_close(parameters(fit, exact.index), exact)


def test_a_sar_field_mixes_on_small_counts():
    W = gs.row_standardize(support.lattice(18))
    y = np.random.default_rng(1).poisson(5 * np.exp(gs.sim_sar(w=W, rho=0.8, sigma=0.22, seed=1)))
    fit = gs.stan_sar("y ~ 1", {"y": y}, C=W, family="poisson", chains=1, seed=1, quiet=True)
    assert fit.summary().loc[["sar_rho", "sar_scale"], "ess_bulk"].min() > 500


@pytest.mark.parametrize(
    ("model", "family"),
    [(gs.stan_car, "binomial"), (gs.stan_sar, "poisson"), (gs.stan_icar, "negative_binomial")],
)
def test_laplace_is_close_to_nuts(model, family):
    data = areas(y=np.nan)
    formula = "cbind(y, n - y) ~ x" if family == "binomial" else COUNTS
    options = {"C": A, "family": family, **SHORT, **LONG}
    options |= {"type": "bym2"} if model is gs.stan_icar else {}
    exact, approximate = model(formula, data, **options), model(formula, data, method="laplace", **options)
    assert (approximate.method, approximate.diagnostic["approximate"]) == ("laplace", True)
    seen = data.y.notna()  # a rate with no data has tails too heavy to compare by its sd
    assert_close(fitted(approximate)[seen], fitted(exact)[seen], 0.1, 0.07)
    assert_close(parameters(approximate, ["x"]), parameters(exact, ["x"]), 0.1, 0.07)


def test_a_window_that_cuts_off_the_posterior_is_widened(monkeypatch):
    exact = parameters(gs.stan_sar("z ~ x", areas(), C=gs.row_standardize(A), **SHORT | LONG))
    focus = Window.focus
    monkeypatch.setattr(Window, "focus", lambda self, center, sd: focus(self, center, sd / 3.5))
    fit = gs.stan_sar("z ~ x", areas(), C=gs.row_standardize(A), **SHORT | LONG)
    assert_close(parameters(fit).iloc[1:], exact.iloc[1:])


def test_units_do_not_matter():
    data = areas().assign(year=lambda d: 2000 + d.x / 100, big=lambda d: 1e7 + 1e5 * d.z)
    wide = {"intercept": gs.normal(0, 1e14), "beta": gs.normal(0, 1e11)}
    fit = gs.stan_sar("big ~ year", data, C=gs.row_standardize(A), type="SLM", prior=wide, **SHORT)
    assert fit.diagnostic["divergences"] == 0 and fit.diagnostic["min_ess_bulk"] > 300


def test_a_gaussian_offset_equals_subtracting_it():
    data = areas().assign(o=lambda d: 1000 + 50 * d.E, total=lambda d: d.z + d.o)
    plain, offset = (
        parameters(gs.stan_glm(formula, data, **SHORT | LONG))
        for formula in ("z ~ x", "total ~ x + offset(o)")
    )
    assert_close(offset, plain)


def test_a_covariate_far_from_zero_warns_only_under_geostans_priors():
    data = areas().assign(year=lambda d: 2000 + d.x)
    with pytest.warns(gs.GeostanpyWarning, match="'intercept' fights the data"):
        gs.stan_glm("z ~ year", data, prior="geostan", **SHORT)
    with warnings.catch_warnings(action="error"):
        slope = gs.stan_glm("z ~ year", data, **SHORT | LONG).summary().loc["year"]
    assert slope["mean"] == pytest.approx(np.polyfit(data.x, data.z, 1)[0], abs=SIGMAS * slope["mcse"])


def test_warm_up_is_short_unless_iter_is_given(monkeypatch):
    seen, sample = [], engines.sample
    monkeypatch.setattr(
        engines, "sample", lambda *given, **more: seen.append(given[3]) or sample(*given, **more)
    )
    for options in ({}, {"iter": 2000}, {"warmup": 1500}):
        gs.stan_glm("z ~ x", areas(), chains=1, quiet=True, **options)
    assert [(settings.warmup, settings.draws) for settings in seen] == [
        (150, 1000),
        (1000, 1000),
        (1500, 500),
    ]


def test_intercepts_by_area_follow_their_rows_or_are_refused():
    data = areas()
    fit = gs.stan_car(COUNTS, data, C=A, family="poisson", **SHORT | {"iter": 200})
    alpha, moved = fit.as_matrix("intercept") + fit.spatial(summary=False), data.sort_values("x")
    right = fit.predict(data, alpha=alpha, summary=False)[:, data.index.get_indexer(moved.index)]
    labelled = pd.DataFrame(alpha, columns=data.index)
    for new, given in [
        (moved, alpha),
        (moved.reset_index(), alpha),
        (moved, labelled),
        (moved, labelled[moved.index].to_numpy()),
    ]:
        np.testing.assert_allclose(fit.predict(new, alpha=given, summary=False), right)
    with pytest.raises(ValueError, match="could be in either"):
        fit.predict(moved, alpha=np.random.default_rng(0).normal(size=alpha.shape))


def test_seed_decides_the_draws_and_quiet_the_output(capsys):
    def draws(**options):
        return gs.stan_glm(
            COUNTS, areas(), family="poisson", prior={"beta": gs.normal(0, 1)}, **SHORT | options
        ).as_matrix()

    first = draws()
    assert capsys.readouterr() == ("", "")
    np.testing.assert_array_equal(first, draws(cores=2, quiet=False))
    printed = capsys.readouterr().out
    assert "Default prior for intercept: normal(" in printed
    assert "beta" not in printed
    assert not np.array_equal(first, draws(seed=2))
    assert len(draws(warmup=200, thin=4)) == 400


def test_what_is_kept():
    def kept(**options):
        return set(
            gs.stan_car(
                COUNTS, areas(), C=A, re="~ g", family="poisson", **SHORT | {"iter": 40}, **options
            )._draws
        )

    everything = kept()
    assert everything - kept(slim=True) == {"phi", "alpha_re"}
    assert (
        everything - kept(slim=True, pars="phi")
        == everything - kept(drop=["alpha_re", "fitted"])
        == {"alpha_re"}
    )
    assert kept(keep_all=True) - everything == {"hyper_raw", "coef_raw", "group_raw", "field_raw"}


def test_short_chains_warn():
    with pytest.warns(gs.ConvergenceWarning, match="raise `iter`"):
        gs.stan_glm("z ~ x", areas(), **SHORT | {"iter": 40})


@pytest.mark.parametrize("kind", ["SEM", "SDEM", "SLM", "SDLM"])
def test_a_small_map_converges_at_default_settings(kind):
    assert gs.stan_sar("CRIME ~ INC + HOVAL", gs.datasets.columbus(), type=kind, seed=1, quiet=True).converged


def test_polygons_need_no_graph():
    columbus = gs.datasets.columbus()
    fit = gs.stan_sar("CRIME ~ INC", columbus, **SHORT)
    np.testing.assert_allclose(fit.C.toarray(), gs.shape2mat(columbus, "W", quiet=True).toarray())


BAD = [
    ({"data": areas(x=np.nan)}, "'x' is missing or infinite in area 'area04'"),
    ({"data": areas(x=np.inf)}, "'x' is missing or infinite in area 'area04'"),
    ({"data": areas(y=-1)}, "negative in area 'area04'"),
    ({"data": areas(y=1.5)}, "not a whole number in area 'area04'"),
    ({"data": areas(E=0)}, "exposure is zero, in area 'area04'"),
    ({"data": areas().assign(y=np.nan)}, "Every outcome is missing"),
    (
        {"formula": "cbind(y, n - y) ~ x", "family": "binomial", "data": areas(n=1)},
        "than trials in area 'area04'",
    ),
    ({"formula": "y ~ x + I(2 * x)"}, "collinear with 'x'"),
    ({"formula": "y ~ n"}, "'n' is constant"),
    ({"formula": "y ~ xx"}, "Did you mean 'x'"),
    ({"formula": "n ~ x", "family": "gaussian"}, "outcome is constant"),
    ({"C": support.lattice(3)}, "has 9 areas but the data has 21"),
    ({"C": pd.DataFrame(A.toarray(), *[[*IDS[:-1], "elsewhere"]] * 2)}, "area20.*elsewhere"),
    ({"C": gs.row_standardize(A)}, "symmetric.*'area"),
    ({"C": None}, "needs a graph"),
    ({"car_parts": gs.prep_sar_data(A, quiet=True)}, "prep_car_data"),
    ({"family": "poison"}, "Did you mean 'poisson'"),
    ({"family": "student_t"}, "does not support"),
    ({"prior": {"intercep": gs.normal(0, 1)}}, "Did you mean 'intercept'"),
    ({"prior": {"beta": gs.normal([0, 0], 1)}}, r"length 2, but needs 1: \['x'\]"),
    ({"prior": {"beta": gs.gamma2(1, 1)}}, "must be like normal"),
    ({"prior": {"car_rho": gs.uniform(0, 2)}}, "permissible"),
    ({"slx": "~ 1"}, "must list covariates"),
    ({"re": "~ g + x"}, "one grouping column"),
    ({"censored": "y"}, "needs `censor_point`"),
    ({"censor_point": (9, 1)}, "censor_point"),
    ({"censor_point": 9, "censored": np.ones(21, bool)}, "known and above"),
    ({"censor_point": 9, "family": "gaussian"}, "for counts"),
    ({"ME": gs.prep_me_data({"xx": np.ones(21)})}, "Did you mean 'x'"),
    ({"ME": gs.prep_me_data({"x": np.ones(20)})}, "20 rows"),
    ({"ME": gs.prep_me_data({"x": np.ones(21)}), "formula": "y ~ x + I(x^2)"}, "take it as exact"),
    ({"ME": gs.prep_me_data({"E": np.ones(21)}, logit=True), "formula": "y ~ E"}, "not percentages"),
    ({"method": "laplace", "ME": gs.prep_me_data({"x": np.ones(21)})}, "cannot serve `ME`"),
    ({"method": "laplace", "zmp": False}, "cannot serve `zmp`"),
    ({"method": "laplace", "family": "gaussian"}, "for counts"),
    ({"chain": 2}, "Did you mean 'chains'"),
    ({"control": {"adapt_delt": 0.9}}, "Did you mean 'adapt_delta'"),
    ({"drop": "ph"}, "Did you mean 'phi'"),
    ({"pars": "nothing"}, "`pars`"),
    ({"iter": 100, "warmup": 100}, "counts the warm-up"),
    ({"iter": 10**9}, r"would need .* GB.*`thin`"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_refused_before_sampling(arguments, message, monkeypatch):
    monkeypatch.delattr(engines, "sample")
    with pytest.raises(ValueError, match=message):
        gs.stan_car(
            **{"formula": COUNTS, "data": areas(), "C": A, "family": "poisson", "quiet": True} | arguments
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "SLM", "family": "poisson"}, "for Gaussian data"),
        ({"type": "SDEM", "slx": "~ x"}, "use 'SEM'"),
    ],
)
def test_sar_types_refuse_what_they_cannot_do(options, message):
    with pytest.raises(ValueError, match=message):
        gs.stan_sar("y ~ x", areas(), C=A, **options)


def test_unlabelled_rows_are_not_matched_to_the_numbers_of_a_sorted_table():
    data = areas().reset_index(drop=True).sort_values("x")
    se, EV, quick = data["E"] / 100, gs.make_EV(A), SHORT | {"iter": 20}
    by_position, by_id = (
        gs.stan_glm("z ~ x", data, ME=gs.prep_me_data({"x": given}), **quick).summary()
        for given in (se.to_numpy(), se.sort_index())
    )
    pd.testing.assert_frame_equal(by_position, by_id)
    with pytest.raises(ValueError, match="can be matched in two ways"):
        gs.stan_esf("z ~ x", data, C=A, EV=EV, **quick)
    for given in (EV.to_numpy(), EV.set_axis(data.index).iloc[::-1]):
        np.testing.assert_array_equal(gs.stan_esf("z ~ x", data, C=A, EV=given, **quick).EV, EV)
