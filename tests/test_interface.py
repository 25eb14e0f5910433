"""The same thing has the same name, order of arguments and kind of error in every model.

After adding a public name or argument, run these tests with ``RECORD_NAMES=1`` to record it.
"""

import dataclasses
import functools
import inspect
import json
import os
import pickle
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import support
from pandas.testing import assert_frame_equal

import geostanpy as gs
from geostanpy.cli.command import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")

SNAPSHOT = Path(__file__).with_name("public_names.json")
SIDE = 6
AREAS = pd.Index([f"area {k}" for k in range(SIDE**2)], name="id")
GRAPH = pd.DataFrame(support.lattice(SIDE).toarray(), AREAS, AREAS)
MARKUP = "x<b>"

STAN = {"iter": 60, "chains": 1, "engine": "embedded"}
POINTS = {"xcoord": "east", "ycoord": "north"}
#: Each model's outcome, and what else it needs for a quick fit.
CASES = {
    "stan_glm": ("count", {"family": "poisson", **STAN}),
    "stan_car": ("count", {"family": "poisson", **STAN}),
    "stan_sar": ("score", {"family": "gaussian", **STAN}),
    "stan_icar": ("count", {"family": "poisson", "method": "laplace", **STAN}),
    "stan_esf": ("score", {"family": "gaussian", **STAN}),
    "sparse_sglmm": ("count", {"family": "poisson", "attractive": 3, **STAN}),
    "splm": ("score", POINTS),
    "spglm": ("count", {"family": "poisson", **POINTS}),
    "spautor": ("score", {}),
    "spgautor": ("count", {"family": "poisson"}),
    "hglm": ("count", {"family": "poisson", "fix_disp": 1}),
    "copcar": ("count", {"family": "poisson", "bootit": 20}),
    "autologistic": ("high", {"bootit": 20}),
    "spatial_filter": ("count", {"family": "poisson"}),
}
AT_POINTS = {"splm", "spglm"}
RANDOM = {name for name in CASES if name.startswith("stan_")} | {"sparse_sglmm", "copcar", "autologistic"}
FIT_CLASSES = {"StanFit", "SpmodelFit", "HGLMFit", "CopcarFit", "AutologisticFit", "FilterFit"}

every_model = pytest.mark.parametrize("model", CASES)
every_areal_model = pytest.mark.parametrize("model", [name for name in CASES if name not in AT_POINTS])


def table():
    rng, (north, east) = np.random.default_rng(4), np.divmod(np.arange(SIDE**2), SIDE)
    x, trend = rng.normal(size=SIDE**2), (east + north - 5) / 5
    score = x / 2 + trend + rng.normal(size=SIDE**2) / 2
    outcomes = {"score": score, "count": rng.poisson(np.exp(1.5 + score / 2)), "high": 1 * (score > 0)}
    return pd.DataFrame({MARKUP: x, "east": east, "north": north, **outcomes}, AREAS)


def formula(model):
    return f"{CASES[model][0]} ~ `{MARKUP}`"


def run(model, data=None, C=GRAPH, offset="", **changes):
    options = CASES[model][1] | {"quiet": True} | ({"seed": 1, "cores": 1} if model in RANDOM else {})
    if model not in AT_POINTS:
        options |= {"random": [gs.CAR(C)]} if model == "hglm" else {"C": C}
    return getattr(gs, model)(formula(model) + offset, table() if data is None else data, **options | changes)


@functools.cache
def fitted(model):
    return run(model)


def by_area(result):
    return result["mean"] if isinstance(result, pd.DataFrame) else result


def test_the_cases_cover_every_model():
    takes_formula = {
        name
        for name in gs.__all__
        if inspect.isfunction(item := getattr(gs, name)) and "formula" in inspect.signature(item).parameters
    }
    assert set(CASES) == set(MODELS) == takes_formula - {"esv"}
    assert {type(fitted(model)) for model in CASES} == {getattr(gs, name) for name in FIT_CLASSES}


@every_model
def test_arguments_are_formula_data_and_keywords(model):
    function = getattr(gs, model)
    first, second, *rest = inspect.signature(function).parameters.values()
    assert (first.name, second.name) == ("formula", "data")
    assert all(option.kind in (option.KEYWORD_ONLY, option.VAR_KEYWORD) for option in rest)
    names = set(parameters(function))
    assert "quiet" in names and not names & {"A", "W", "w", "graph", "n_jobs", "random_state", "verbose"}
    assert ("seed" in names) == ("cores" in names) == (model in RANDOM)
    assert ("C" in names) == (model not in {*AT_POINTS, "hglm"})
    assert ("family" in names) == ("family" in CASES[model][1])
    assert [name for name in names - {"*"} if name not in function.__doc__] == []


@every_model
def test_every_fit_has_the_same_results(model):
    fit, names = fitted(model), ["intercept", MARKUP]
    assert isinstance(fit, gs.Fit) and isinstance(fit.converged, bool)
    assert fit.formula == formula(model) and fit.nobs == len(AREAS)
    outcome = {"count": "poisson", "score": "gaussian", "high": "binomial"}[CASES[model][0]]
    assert fit.family.name.removeprefix("auto_") == outcome
    assert list(fit.coef.index) == names and fit.coef.name == "coef"
    summary, vcov = fit.summary(), fit.vcov()
    assert list(summary.index[:2]) == list(vcov.index) == list(vcov.columns) == names
    bayesian = isinstance(fit, gs.StanFit)
    np.testing.assert_allclose(summary.iloc[:2, :2], np.c_[fit.coef, np.sqrt(np.diag(vcov))])
    assert list(summary.columns[:2]) == (["mean", "sd"] if bayesian else ["estimate", "se"])
    for result in (fit.fitted(), fit.residuals(), gs.fitted(fit), gs.residuals(fit)):
        pd.testing.assert_index_equal(result.index, AREAS)
    gaps = by_area(fit.residuals(type="response"))
    np.testing.assert_allclose(by_area(fit.fitted()) + gaps, table()[CASES[model][0]], atol=1e-9)
    for kind in ("pearson", "deviance"):
        assert np.isfinite(by_area(fit.residuals(type=kind))).all()
    with pytest.raises(ValueError, match=r"Unknown type 'pearsons'\. Did you mean 'pearson'"):
        fit.residuals(type="pearsons")
    if not bayesian:
        assert isinstance(fit.params, pd.Series)
        assert_frame_equal(fit.confint(0.8), fit.summary(level=0.8)[["lower", "upper"]])
        with pytest.raises(ValueError, match="`level`"):
            fit.summary(level=95)
    if hasattr(fit, "loglik"):
        count = fit.aic / 2 + fit.loglik
        assert fit.bic == pytest.approx(round(count) * np.log(len(AREAS)) - 2 * fit.loglik)


@every_model
def test_every_fit_predicts_maps_and_is_cross_validated(model, tmp_path):
    fit, data = fitted(model), table()
    if model in ("spautor", "spgautor"):  # these predict the areas with no outcome
        hidden = data.assign(**{CASES[model][0]: data[CASES[model][0]].where(AREAS != "area 7")})
        assert list(run(model, hidden).predict().index) == ["area 7"]
    else:
        assert list(fit.predict(data.iloc[::-1]).index) == list(AREAS[::-1])
    counts, rates = (by_area(fit.fitted(rates=rates)) for rates in (False, True))
    np.testing.assert_allclose(counts, rates)  # there is no offset
    shapes = geopandas.GeoSeries(shapely.box(data.east, data.north, data.east + 1, data.north + 1), AREAS)
    found = fit.to_geodataframe(shapes)
    pd.testing.assert_index_equal(found.index, AREAS)
    np.testing.assert_allclose(found["fitted"] + found["residual"], data[CASES[model][0]], atol=1e-9)
    if model not in ("splm", "spautor"):  # whose `fitted()` is the trend alone, as in spmodel
        np.testing.assert_allclose(found["fitted"], counts)
    fit.report(tmp_path / "fit.html", shapes)
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "x&lt;b&gt;" in page and MARKUP not in page
    scores = gs.kfold(fit, k=2, pointwise=True, seed=1, quiet=True)["elpd_kfold"]
    assert scores.index.equals(AREAS) and np.isfinite(scores).all() and -4 < scores.median() < 0


@pytest.mark.parametrize("model", [name for name, (outcome, _) in CASES.items() if outcome == "count"])
def test_rates_are_counts_over_their_exposure(model):
    exposure = 1000.0 * (1 + np.arange(len(AREAS)) % 3)
    fit = run(model, table().assign(E=exposure), offset=" + offset(log(E))")
    counts, rates = (by_area(fit.fitted(rates=rates)) for rates in (False, True))
    np.testing.assert_allclose(counts, rates * exposure)
    np.testing.assert_allclose(by_area(fit.fitted()), rates if isinstance(fit, gs.StanFit) else counts)
    assert counts.sum() == pytest.approx(table()["count"].sum(), rel=0.25)


@every_model
def test_every_fit_prints_and_plots(model):
    fit = fitted(model)
    assert formula(model) in repr(fit) and ("NOT CONVERGED" in repr(fit)) != fit.converged
    assert "x&lt;b&gt;" in fit._repr_html_() and "<b>" not in fit._repr_html_()
    if not isinstance(fit, gs.StanFit):
        assert "NOT CONVERGED" in repr(dataclasses.replace(fit, converged=False))
    assert len(gs.sp_diag(fit, w=GRAPH).axes) == 2


@every_model
def test_every_fit_saves_and_pickles(model, tmp_path):
    fit = fitted(model)
    fit.save(tmp_path / "fit")
    for copy in (gs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert type(copy) is type(fit) and repr(copy) == repr(fit)
        assert copy.summary().equals(fit.summary()) and copy.fitted().equals(fit.fitted())


@every_model
def test_changing_a_result_leaves_the_fit_alone(model):
    fit = pickle.loads(pickle.dumps(fitted(model)))
    for get in (lambda: fit.coef, fit.summary, fit.vcov, fit.fitted, fit.residuals):
        before, result = get().copy(), get()
        result.iloc[0] = 123.0
        assert get().equals(before)


@every_model
def test_equivalent_input_gives_the_same_fit_quietly_and_is_not_changed(model, capfd):
    data, order = table(), np.random.default_rng(0).permutation(len(AREAS))
    shuffled, changes = GRAPH.iloc[order, order], {}
    if "family" in CASES[model][1]:
        changes["family"] = getattr(gs, CASES[model][1]["family"])()
    if model in RANDOM:
        changes["cores"] = 2
    assert_frame_equal(run(model, data, shuffled, **changes).summary(), fitted(model).summary())
    assert_frame_equal(data, table())
    assert_frame_equal(shuffled, GRAPH.iloc[order, order])
    assert capfd.readouterr() == ("", "")


@every_model
def test_plain_columns_and_a_plain_matrix_will_do(model):
    C = support.lattice(SIDE)
    fit = run(model, table().to_dict("list"), C)
    assert_frame_equal(fit.summary(), fitted(model).summary())
    assert (C.toarray() == GRAPH.to_numpy()).all()


@every_model
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_unknown_covariate_is_refused_by_area(model, value):
    data = table()
    data.loc["area 7", MARKUP] = value
    with pytest.raises(ValueError, match="The covariate 'x<b>' is missing or infinite in area 'area 7'"):
        run(model, data)


@every_model
def test_other_bad_input_gets_the_same_error(model):
    data, outcome = table(), CASES[model][0]
    with pytest.raises(ValueError, match=f"no column '{outcome}'. Did you mean '{outcome}s'"):
        run(model, data.rename(columns={outcome: f"{outcome}s"}))
    with pytest.raises(ValueError, match=f"The outcome '{outcome}' is infinite in area 'area 7'"):
        run(model, data.assign(**{outcome: data[outcome].where(AREAS != "area 7", np.inf)}))
    with pytest.raises(ValueError, match="`data` must be a DataFrame"):
        run(model, data.to_numpy())
    with pytest.raises(TypeError, match="'famly'"):
        run(model, famly="poisson")
    if "family" in CASES[model][1]:
        with pytest.raises(ValueError, match=r"Unknown family 'poison'\. Did you mean 'poisson'"):
            run(model, family="poison")
    for name, value in [("seed", -1), ("seed", "one"), ("seed", 1.5), ("cores", 0)] * (model in RANDOM):
        with pytest.raises(ValueError, match=f"`{name}` must be a whole number"):
            run(model, **{name: value})


@every_areal_model
def test_a_graph_of_other_areas_is_refused(model):
    with pytest.raises(ValueError, match="`C` has 25 areas but the data has 36"):
        run(model, C=support.lattice(5))
    with pytest.raises(ValueError, match=r"Only in the data: 'area 7'\. Only in `C`: 'elsewhere'"):
        run(model, C=GRAPH.rename(index={"area 7": "elsewhere"}, columns={"area 7": "elsewhere"}))
    if model != "stan_glm":
        with pytest.raises(ValueError, match="needs a graph: pass `C`"):
            run(model, C=None)


@pytest.mark.parametrize("model", sorted(RANDOM - {"stan_icar"}))
def test_every_parallel_model_reads_the_limit_on_cores(model, monkeypatch):
    monkeypatch.setenv("GEOSTANPY_CORES", "none")
    with pytest.raises(ValueError, match="GEOSTANPY_CORES"):
        run(model, cores=None)


def parameters(function):
    """Name the parameters in order, with ``*`` before those that take only a keyword."""
    names = []
    for option in inspect.signature(function).parameters.values():
        if option.kind >= option.KEYWORD_ONLY and "*" not in names:
            names.append("*")
        listed = getattr(option.annotation, "__args__", ()) if option.kind is option.VAR_KEYWORD else ()
        names += listed[0].__annotations__ if listed else [option.name]
    return [name for name in names if name not in ("self", "fit")]


def public_objects():
    """Return everything that users may call or read, by its dotted name."""
    found = {name: getattr(gs, name) for name in dir(gs) if not name.startswith("_")}
    found |= {f"datasets.{name}": getattr(gs.datasets, name) for name in dir(gs.datasets)}
    for owner in ["Fit", *FIT_CLASSES]:
        cls = found[owner]
        names = {*dir(cls), *getattr(cls, "__dataclass_fields__", ())}
        found |= {f"{owner}.{name}": getattr(cls, name, None) for name in names if not name.startswith("_")}
    return found


def public_names():
    def callable_by_users(item):
        return inspect.isfunction(item) or item in (gs.CAR, gs.SAR, gs.IID)

    found = sorted(public_objects().items())
    return {name: " ".join(parameters(item)) if callable_by_users(item) else "" for name, item in found}


def test_every_public_name_is_documented():
    assert dir(gs) == sorted(gs.__all__)
    for name, item in public_objects().items():
        owner, _, attribute = name.rpartition(".")
        if item is None:  # a field, which its class describes
            assert any(attribute in (cls.__doc__ or "") for cls in getattr(gs, owner).__mro__), name
        else:
            assert (item.__doc__ or "").strip(), name


def test_no_public_name_or_argument_is_lost_moved_or_added_unrecorded():
    recorded, present = json.loads(SNAPSHOT.read_text(encoding="utf-8")), public_names()
    assert recorded.keys() - present.keys() == set(), "Public names are kept for good."
    for name, text in recorded.items():
        positional, _, keywords = (part.split() for part in text.partition("*"))
        now = present[name].split()
        assert now[: len(positional)] == positional and set(keywords) <= set(now), f"{name} has changed."
    if os.environ.get("RECORD_NAMES"):
        SNAPSHOT.write_text(json.dumps(present, indent=0) + "\n", encoding="utf-8")
    else:
        assert present == recorded, "If these are meant to be public, run this test with RECORD_NAMES=1."
