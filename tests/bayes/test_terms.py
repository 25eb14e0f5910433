"""Several rows an area, terms in time and space, and several outcomes, against known answers."""

import warnings

import monte_carlo
import numpy as np
import pandas as pd
import pytest
import spacetime_cases
import support
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from stan_engines import ENGINES

import geostanpy as gs
from geostanpy.bayes import engines
from geostanpy.terms.calendar import read_calendar

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

IDS = pd.Index([f"a{k:02}" for k in range(21)], name="zone")
A = support.archipelago().toarray()
GRAPH = pd.DataFrame(A, IDS, IDS)
RUN = {"chains": 2, "iter": 1200, "warmup": 200, "seed": 1, "quiet": True, "cores": 1, "engine": "embedded"}
YEARS = [2001, 2002, 2004, 2005]
AREAL = {"area": "zone", "C": GRAPH}


def panel():
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([IDS, YEARS], names=["zone", "year"]).to_frame(index=False)
    data = data.assign(
        x=rng.normal(size=84), E=rng.uniform(5, 20, 84), w=rng.uniform(0.5, 3, 84), g=list("abc") * 28
    )
    eta = 0.3 * data["x"] + rng.normal(0, 0.4, 21).repeat(4) + (data["year"] - 2003) / 8
    data = data.assign(y=eta + rng.normal(0, 0.4, 84), k=rng.poisson(data["E"] * np.exp(eta)))
    return data.sample(frac=1, random_state=1)


def scaled_inverse(R):
    """The covariance of an intrinsic structure, scaled to a typical variance of one on each component."""
    from scipy.sparse.csgraph import connected_components

    labels, covariance = connected_components(R != 0)[1], np.eye(len(R))
    for label in (label for label in set(labels) if (labels == label).sum() > 1):
        block = np.ix_(labels == label, labels == label)
        covariance[block] = linalg.pinvh(R[block], rtol=1e-10)
        covariance[block] /= stats.gmean(covariance[block].diagonal())
    return covariance


def continued(covariance, order, ahead=2):
    """Extend the covariance of a scaled walk of five steps, by new differences."""
    factor = stats.gmean(linalg.pinvh((D := np.diff(np.eye(5), order, axis=0)).T @ D, rtol=1e-10).diagonal())
    paths = np.eye(5, 5 + ahead)
    for k in range(ahead):
        paths = np.vstack(
            [paths, ([1] if order == 1 else [-1, 2]) @ paths[-order:] + np.eye(5 + ahead)[5 + k]]
        )
    return paths @ linalg.block_diag(covariance, np.eye(ahead) / factor) @ paths.T


R, STEP = np.diag(A.sum(axis=1)) - A, np.diff(np.eye(5), axis=0)
WALK, LAGS = continued(scaled_inverse(STEP.T @ STEP), 1), np.subtract.outer(np.arange(7), np.arange(7))
LEROUX, FROM_ZERO = np.linalg.inv(0.6 * R + 0.4 * np.eye(21)), np.tril(0.7 ** np.abs(LAGS))
#: A term; its covariance at unit scale over 2001 to 2007, and over the areas; its other hyperparameters.
TERMS = {
    "rw1(year)": (WALK, np.ones((21, 21)), {}),
    "ar1(year)": (0.7 ** np.abs(LAGS), np.ones((21, 21)), {"ar1_year_rho": 0.7}),
    "st(year, type=2)": (WALK, np.eye(21), {}),
    "st(year, type=3)": (np.eye(7), scaled_inverse(R), {}),
    "st(year, type=4)": (WALK, scaled_inverse(R), {}),
    "st(year, type='ar1')": (FROM_ZERO @ FROM_ZERO.T, LEROUX, {"st_rho_time": 0.7, "st_rho_space": 0.6}),
    "svc(x)": (np.ones((7, 7)), LEROUX, {"svc_x_rho": 0.6}),
    "(1 | zone)": (np.ones((7, 7)), np.eye(21), {}),
}


@pytest.mark.parametrize("term", TERMS)
def test_fits_and_forecasts_equal_kriging_when_the_hyperparameters_are_known(term):
    in_time, in_space, others = TERMS[term]
    data = panel().iloc[:75]
    later = panel().query("year == 2001").assign(year=np.resize([2003, 2006, 2007], 21), x=0.5)
    name = {"(": "iid_zone", "st": "st", "sv": "svc_x"}.get(
        term[0] if term[0] == "(" else term[:2], f"{term[:3]}_year"
    )
    known = {f"{name}_scale": 0.5, "sigma": 0.6} | others
    prior = {key: gs.fixed(value) for key, value in known.items()} | dict.fromkeys(
        ["intercept", "beta"], gs.normal(0, 2)
    )
    fit = gs.stan_glm(f"y ~ x + {term}", data, weights="w", prior=prior, **AREAL, **RUN)

    rows = pd.concat([data, later])
    year, zone, X = (
        rows["year"].to_numpy() - 2001,
        IDS.get_indexer(rows["zone"]),
        np.c_[np.ones(96), rows["x"]],
    )
    slope = X[:, 1] - data["x"].mean() if name == "svc_x" else X[:, 0]
    K = 4 * X @ X.T + 0.25 * in_time[np.ix_(year, year)] * in_space[np.ix_(zone, zone)] * np.outer(
        slope, slope
    )
    gain = np.linalg.solve(K[:75, :75] + np.diag(0.36 / data["w"]), K[:75]).T
    exact = pd.DataFrame({"mean": gain @ data["y"], "sd": np.sqrt((K - gain @ K[:75]).diagonal())})
    draws = np.hstack([fit.fitted(summary=False), fit.predict(later, summary=False, seed=1)])
    monte_carlo.assert_close(monte_carlo.summarise(draws, 2), exact)
    assert_allclose(fit.predict(data, summary=False), fit.fitted(summary=False), atol=1e-12)
    assert fit.terms == [name] and fit.effect(term).equals(fit.effect(name))
    assert (fit.summary().loc["sigma", ["2.5%", "97.5%"]] == 0.6).all() and not fit.summary()[
        "r_hat"
    ].max() > 1.05


def test_constraints_are_exact_on_each_component():
    formula = "k ~ offset(log(E)) + rw2(year) + st(year, type=4)"
    fit = gs.stan_icar(formula, panel(), type="bym2", **AREAL, **RUN | {"iter": 220})
    table, component = fit.effect("st", summary=False).reshape(-1, 5, 21), gs.prep_icar_data(A).comp_id
    sums = [table.sum(axis=1), fit.effect("rw2_year", summary=False).sum(axis=1)]
    for total in [*sums, *(table[..., component == k].sum(axis=2) for k in (1, 2))]:
        assert_allclose(total, 0, atol=1e-10)
    assert table[..., component > 2].std(axis=0).min() > 0
    assert list(fit.effect("st").index[20:22]) == [("a20", 2001), ("a00", 2002)]
    assert list(fit.effect("rw2_year").index) == list(range(2001, 2006)) and fit.time == "year"


@pytest.mark.parametrize(
    ("model", "options"),
    [(gs.stan_car, {}), (gs.stan_sar, {"C": gs.row_standardize(GRAPH)}), (gs.stan_icar, {"type": "bym2"})],
)
def test_poisson_strata_give_the_posterior_of_their_totals(model, options):
    strata = panel()
    totals = strata.groupby("zone")[["k", "E"]].sum()
    options = {"C": GRAPH, "family": "poisson"} | options | RUN
    whole = model("k ~ offset(log(E))", totals, **options)
    split = model("k ~ offset(log(E))", strata, area="zone", prior=whole.priors, **options)
    assert split.spatial().index.equals(IDS) and split.fitted().index.equals(strata.index)
    monte_carlo.assert_close(monte_carlo.fitted(split), monte_carlo.fitted(whole).loc[strata["zone"]])
    scales = [name for name in whole.summary().index if name.endswith(("scale", "rho"))]
    monte_carlo.assert_close(*(monte_carlo.parameters(fit, scales) for fit in (split, whole)))


def test_an_area_without_rows_keeps_its_effect_and_one_without_people_its_rate():
    data = panel().query("zone != 'a05'")
    data.loc[data["zone"] == "a07", ["k", "E"]] = 0
    with pytest.warns(gs.GeostanpyWarning, match="'a05' have no rows"):
        fit = gs.stan_car(
            "k ~ offset(log(E))", data, family="poisson", censor_point=2, **AREAL, **RUN | {"iter": 300}
        )
    empty = (data["zone"] == "a07").to_numpy()
    assert fit.spatial().loc["a05", "sd"] > 0 and fit.nobs == 76 and "4 unpopulated" in repr(fit)
    assert (fit.fitted()["mean"][empty] > 0).all() and (fit.fitted(rates=False)["mean"][empty] == 0).all()
    assert (fit.posterior_predict(5)[:, empty] == 0).all() and np.isfinite(fit.diagnostic["residual_mc"])


@pytest.mark.parametrize("family", ["zero_inflated_poisson", "zero_inflated_negative_binomial"])
def test_zero_inflation_agrees_with_statsmodels(family):
    from statsmodels.discrete import count_model

    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    y = rng.poisson(np.exp(1.5 + x / 2) * (1 if "poisson" in family else rng.gamma(4, 1 / 4, 600))) * (
        rng.random(600) > 0.3
    )
    kind = (
        count_model.ZeroInflatedPoisson if "poisson" in family else count_model.ZeroInflatedNegativeBinomialP
    )
    with warnings.catch_warnings(action="ignore"):
        theirs = kind(y, np.c_[np.ones(600), x]).fit(disp=0, maxiter=500)
    fit = gs.stan_glm("y ~ x", {"y": y, "x": x}, family=family, **RUN | {"iter": 700})
    draws = np.c_[special.logit(fit.as_matrix("zero_prob")), fit.as_matrix(["intercept", "x"])]
    exact = pd.DataFrame({"mean": theirs.params[:3], "sd": theirs.bse[:3]})
    monte_carlo.assert_close(
        monte_carlo.summarise(draws, 2), exact, 0.1, 0.05
    )  # a mean is not quite the maximum
    assert_allclose(fit.fitted()["mean"], theirs.predict(), rtol=0.03)
    assert np.mean(fit.posterior_predict(100, seed=1) == 0) == pytest.approx(np.mean(y == 0), abs=0.02)
    assert fit.residuals(type="pearson")["mean"].std() == pytest.approx(1, abs=0.15)


def test_several_outcomes_are_labelled_and_predicted():
    data = (
        panel()
        .query("year < 2005")
        .assign(cause=lambda d: d["year"].map({2001: "lung", 2002: "oral", 2004: "skin"}))
    )
    options = {"outcome": "cause", "family": "poisson", **AREAL, **RUN | {"iter": 300}}
    fit = gs.stan_car("k ~ offset(log(E)) + cause", data, **options)
    assert {"car_scale[oral]", "cor[lung,skin]", "car_rho"} < set(
        fit.summary().index
    ) and fit.outcome == "cause"
    assert fit.spatial().index.names == ["zone", "cause"] and np.isfinite(fit.loo()["elpd_loo"])
    assert_allclose(fit.predict(data.assign(E=1), type="response")["mean"], fit.fitted()["mean"])
    with pytest.warns(gs.GeostanpyWarning, match="no intercept of its own"):
        gs.stan_car("k ~ offset(log(E))", data, **options)


@pytest.mark.parametrize(
    ("values", "steps"),
    [
        ([2000, 2010, 2005, 2020], [0, 2, 1, 4]),
        ([0.5, 1.0, 1.75], [0, 2, 5]),
        (pd.to_datetime(["2020-01-01", "2020-02-01", "2020-05-01"]), [0, 1, 4]),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30"]), [0, 1, 3]),
        (pd.to_datetime(["2019-07-01", "2020-07-01", "2023-07-01"]).date, [0, 1, 4]),
        (pd.to_datetime(["2020-03-23", "2020-03-30", "2020-04-13"]).tz_localize("Europe/Rome"), [0, 1, 3]),
        (pd.PeriodIndex(["2020Q1", "2020Q2", "2021Q1"], freq="Q"), [0, 1, 4]),
        (pd.Categorical(["old", "young"], ["baby", "young", "grown", "old"], ordered=True), [2, 0]),
    ],
)
def test_gaps_in_time_count_as_time(values, steps):
    data = pd.DataFrame({"t": values})
    calendar = read_calendar(data, "t")
    assert list(calendar.locate(data)) == steps and len(calendar.levels) == max(steps) + 1
    assert [str(label)[:10] for label in calendar.levels[steps]] == [str(value)[:10] for value in data["t"]]


BAD = [
    ("rw1(one)", {}, "only one time point"),
    ("rw1(g)", {}, "'g' is unordered"),
    ("rw1(x)", {}, "equal steps"),
    ("rw1(year) + rw2(year)", {}, r"rw2\(year\) duplicates rw1\(year\)"),
    ("rw2(year) + year", {}, "duplicates a covariate"),
    ("rw1(year) + factor(year)", {}, "duplicates a covariate"),
    ("(1 | g) + g", {}, "duplicates a covariate"),
    ("(1 | g)", {"re": "~ g"}, "duplicates 'alpha_re'"),
    ("(1 | zone)", {"type": "bym2"}, "duplicates 'theta'"),
    ("st(year, type=2) + st(year, type=3)", {}, "duplicates st"),
    ("st(year)", {"family": "gaussian"}, "the outcome's noise"),
    ("st(year, type=5)", {}, "`type` must be"),
    ("st(year, kind=2)", {}, "Write it as st"),
    ("x:rw1(year)", {}, "Add each by itself"),
    ("svc(g)", {}, "one numeric covariate"),
    ("x", {"slx": "~ x"}, "differs between the rows"),
    ("x", {"weights": "w"}, "precisions of continuous"),
    ("x", {"area": "g"}, "not in the graph"),
    ("x", {"type": "bym2", "prior": {"rho": gs.exponential(1)}}, "does not fit"),
    ("x", {"type": "bym2", "prior": {"rho": gs.normal(0, 1, on="variance")}}, "for scales"),
    ("x", {"type": "bym2", "prior": {"rho": gs.fixed(1)}}, "permissible"),
    ("x", {"prior": {"spatial_scale": gs.beta2(1, 1)}}, "does not fit"),
    ("st(year, type=4)", {"iter": 10**9}, "GB of memory"),
]


@pytest.mark.parametrize(("terms", "options", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_is_refused_by_name(terms, options, message, monkeypatch):
    monkeypatch.delattr(engines, "sample")
    with pytest.raises(ValueError, match=message):
        gs.stan_icar(f"k ~ {terms}", panel().assign(one=1), **AREAL | {"quiet": True} | options)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", [name for name in spacetime_cases.NAMES if name[-1] not in "1234"])
def test_agrees_with_the_written_model(name, engine):
    """scripts/check_spacetime.py runs every case, at default settings."""
    call, data = spacetime_cases.call(name)
    fit = call(**RUN | {"iter": 650, "warmup": 150, "engine": engine})
    assert spacetime_cases.errors(name, fit, data)["excess"].max() < 0.1


def test_scotland_with_penalised_complexity_priors_agrees_with_the_written_model():
    case = support.reference("spacetime")["published_inla"]["scotland_bym2_pc"]
    graph, edges = np.zeros((56, 56)), np.array(case["data"]["edges"])
    graph[edges[:, 0], edges[:, 1]] = 1
    prior = dict.fromkeys(["intercept", "beta"], gs.normal(0, 1000**0.5))
    prior |= {"spatial_scale": gs.pc(1, 0.01), "rho": gs.pc(0.5, 1 / 3)}
    data = {name: case["data"][name] for name in ("y", "x", "expected")}
    fit = gs.stan_icar(
        "y ~ x + offset(log(expected))", data, C=graph + graph.T, type="bym2", prior=prior, **RUN
    )
    draws = np.c_[
        fit.as_matrix(["intercept", "x"]), fit.as_matrix("spatial_scale") ** -2, fit.as_matrix("rho")
    ]
    written = pd.DataFrame(case["written"]["posterior"]).T
    monte_carlo.assert_close(monte_carlo.summarise(draws, 2), written, 0.1, 0.1)


def test_scotland_as_morris_and_others_fit_it():
    """Their priors, in a plain Stan program with a soft constraint, are the independent answer."""
    import stanli

    data, A = support.table("scotland_lip"), support.edge_graph("scotland_lip", 56)
    prior = dict.fromkeys(["intercept", "beta", "spatial_scale"], gs.normal(0, 1)) | {
        "rho": gs.beta2(0.5, 0.5)
    }
    fit = gs.stan_icar("O ~ I(Paff / 10) + offset(log(E))", data, C=A, type="bym2", prior=prior, **RUN)
    values, vectors = np.linalg.eigh(scaled_inverse(np.diag(A.sum(axis=1)) - A.toarray()))
    program = """
    data { array[56] int y; vector[56] x; vector[56] E; matrix[56, 56] root; }
    parameters { real a; real b; real<lower=0> s; real<lower=0, upper=1> rho; vector[56] u; vector[56] v; }
    model {
      [a, b, s] ~ std_normal(); rho ~ beta(0.5, 0.5); u ~ std_normal(); v ~ std_normal();
      y ~ poisson_log(log(E) + a + b * x + s * (sqrt(rho) * (root * u) + sqrt(1 - rho) * v));
    }"""
    inputs = {
        "y": data["O"],
        "x": data["Paff"] / 10,
        "E": data["E"],
        "root": vectors * np.sqrt(values.clip(0)),
    }
    model = stanli.Model(stan_code=program, data={name: np.asarray(value) for name, value in inputs.items()})
    theirs = model.sample(chains=1, seed=1, warmup=500, samples=2000, refresh=0)
    draws = np.column_stack([theirs[name] for name in ("a", "b", "s", "rho")])
    monte_carlo.assert_close(monte_carlo.parameters(fit), monte_carlo.summarise(draws, 1))
