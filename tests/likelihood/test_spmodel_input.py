"""Bad input is refused by name, and a fit that needs care says so."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import spmodel_dense as dense
import support
from scipy import sparse

import geostanpy as gs
from geostanpy.likelihood import spmodel

XY = {"xcoord": "east", "ycoord": "north"}
DATA, GRAPH = dense.table(), dense.graph()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spcov_type": "exponental"}, "Did you mean 'exponential'"),
        ({"spcov_type": "car"}, "spgautor"),
        ({"family": "gaussian"}, "use splm"),
        ({"family": "student_t"}, "does not support"),
        ({"estmethod": "sv-wls"}, "estmethod"),
        ({"spcov_type": []}, "at least one"),
        ({"spcov_type": ["wave", "wave"]}, "none twice"),
        ({"spcov_type": ["wave", "car"]}, "spgautor"),
        ({"spcov_type": ["wave", "ie"], "spcov_initial": [None]}, "same length"),
        ({"xcoord": None, "ycoord": None}, "`xcoord` and `ycoord`"),
        ({"xcoord": "eest"}, "Did you mean 'east'"),
        ({"xcoord": "k"}, "'k' holds text"),
        ({"xcoord": DATA.east}, "must name columns"),
        ({"data": DATA.assign(east=DATA.east.mask(DATA.index == "r7"))}, "coordinates.*'r7'"),
        ({"data": DATA.assign(east=1.0, north=2.0)}, "one place"),
        ({"data": DATA.assign(y=np.nan)}, "only 0 rows"),
        ({"formula": "y ~ k", "data": DATA.assign(y=DATA.y.mask(DATA.k == "b"))}, "'kb'.*with an outcome"),
        ({"spcov_initial": {"de": 1}}, r"spcov_initial\(\)"),
        ({"spcov_initial": gs.spcov_initial("cubic"), "spcov_type": "wave"}, "'cubic'.*'wave'"),
        ({"spcov_initial": gs.spcov_initial("none", ie=1)}, "spcov_type='ie'"),
        ({"dispersion_initial": gs.dispersion_initial("Gamma", 2)}, "'Gamma'.*'poisson'"),
        ({"randcov_initial": spmodel.randcov_initial(k=1), "random": "~ g"}, "not a random effect"),
        ({"random": "~ site"}, "no column 'site'"),
        ({"random": "y ~ g"}, "`random` must be"),
        ({"random": ["g"]}, "`random` must be"),
        ({"partition_factor": "~ g + k"}, "`partition_factor` must name one"),
        ({"spcov_type": "cosine", "anisotropy": True}, "no direction"),
        ({"maxit": 0}, "`maxit`"),
    ],
)
def test_point_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gs.spglm(**({"formula": "y ~ x", "data": DATA, "family": "poisson", **XY} | options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"C": None}, "needs a graph"),
        ({"C": sparse.triu(GRAPH)}, "symmetric"),
        ({"C": 0 * GRAPH}, "No area.*neighbour"),
        ({"spcov_type": "matern"}, "spglm"),
        ({"spcov_initial": gs.spcov_initial("car", range=0.5), "row_st": False}, "must lie between"),
        ({"spcov_initial": gs.spcov_initial("sar", extra=0)}, "islands"),
        ({"formula": "I(2 * x) ~ x"}, "exactly"),
        ({"spcov_initial": spmodel.spcov_params("none")}, "no variance"),
    ],
)
def test_areal_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gs.spautor(**({"formula": "y ~ x", "data": DATA, "C": GRAPH} | options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gs.spcov_initial("exponential", de=-1), "`de` must be at least 0"),
        (lambda: gs.spcov_initial("exponential", range=0), "`range` must be above 0"),
        (lambda: gs.spcov_initial("exponential", extra=1), "has no `extra`"),
        (lambda: gs.spcov_initial("matern", extra=9), "at most 5"),
        (lambda: gs.spcov_initial("matern", rotate=45), "`rotate`"),
        (lambda: gs.spcov_initial("matern", de=1, known="ie"), "no value"),
        (lambda: gs.spcov_initial("matern", de="1"), "finite number"),
        (lambda: gs.dispersion_initial("poisson", 2), "always 1"),
        (lambda: spmodel.spcov_params("matern", de=1, range=1), "needs a value for 'extra'"),
        (lambda: spmodel.sprnorm(spmodel.spcov_params("ie", ie=1), DATA, mean=[1, 2]), "`mean`"),
        (lambda: spmodel.sprbinom(spmodel.spcov_params("ie", ie=1), DATA, size=1.5), "`size`"),
        (lambda: spmodel.sprnorm(spmodel.spcov_params("car", de=1, range=0.5), DATA, C=GRAPH), "islands"),
        (lambda: spmodel.glances("fit"), "not a str"),
    ],
)
def test_parameter_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(), "nothing to predict"),
        (lambda fit: fit.predict(DATA[:2]), "outcome is missing"),
        (lambda fit: fit.predict(interval="both"), "interval"),
        (lambda fit: fit.residuals("working"), "Unknown type"),
        (lambda fit: fit.contrast({"z": 1}), "Unknown coefficient"),
        (lambda fit: fit.contrast([1, 2, 3]), "`L`"),
        (lambda fit: fit.emmeans("k"), "Unknown covariate"),
        (lambda fit: fit.pairs("x"), "only one mean"),
        (lambda fit: fit.update(famly="poisson"), "Did you mean 'family'"),
        (lambda fit: fit.update(data=DATA[:20]), "Pass `C`"),
        (lambda fit: fit.auroc(), "binomial family"),
        (lambda fit: fit.summary(uncertainty="satterthwaite"), "'integrated'"),
        (lambda fit: fit.confint(uncertainty="integrate"), "Did you mean 'integrated'"),
        (lambda fit: fit.anova(bootstrap=99), "two fits"),
        (lambda fit: fit.simulate(samples=0), "`samples`"),
        (lambda fit: fit.varcomp(), "only for points"),
    ],
)
def test_method_arguments(call, message):
    known = spmodel.spcov_params("car", de=1, range=0.5, extra=1)
    with pytest.raises(ValueError, match=message):
        call(gs.spgautor("y ~ x", DATA, family="poisson", C=GRAPH, spcov_initial=known))


def test_a_geographic_crs_is_told_to_project():
    data = geopandas.GeoDataFrame(DATA, geometry=geopandas.points_from_xy(DATA.east, DATA.north, crs=4326))
    with pytest.raises(ValueError, match=r"geographic.*to_crs"):
        gs.splm("y ~ x", data)


def test_too_many_points_are_refused_with_the_memory_they_need():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(500_000, 3)), columns=["y", "east", "north"])
    with pytest.raises(ValueError, match=r"500,000 points would need 16,000\.0 GB"):
        gs.splm("y ~ 1", data, **XY)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(gs.ConvergenceWarning, match="not converged.*maxit"):
        fit = dense.quietly(gs.spglm, "y ~ x", DATA, family="poisson", maxit=1, **XY)
    assert not fit.converged and "NOT CONVERGED" in repr(fit)


def test_a_boundary_says_so():
    data = pd.DataFrame({"y": np.indices((6, 6)).sum(axis=0).ravel() % 2 + np.linspace(0, 0.1, 36)})
    with pytest.warns(gs.ConvergenceWarning, match="`range` is at its lower limit"):
        fit = gs.spautor("y ~ 1", data, C=support.lattice(6))
    assert fit.converged and fit.boundary == {"range": "lower"} and "boundary" in repr(fit)
    assert dense.quietly(fit.update, range_positive=False).params["range"] < -0.9


@pytest.mark.parametrize("options", [XY, XY | {"spcov_type": "none"}])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_separation_names_the_coefficient(family, options):
    data = DATA.assign(y=((DATA.y > 1) & (DATA.k != "c")) * 1.0)
    with pytest.warns(gs.ConvergenceWarning, match="coefficients 'kc' have no finite estimate"):
        assert not dense.quietly(gs.spglm, "y ~ k", data, family=family, **options).converged


def test_islands_without_outcomes_say_that_their_variance_is_a_guess():
    data = DATA.assign(y=DATA.y.mask(GRAPH.sum(axis=1) == 0))
    with pytest.warns(gs.GeostanpyWarning, match="No island has an outcome"):
        fit = dense.quietly(gs.spgautor, "y ~ x", data, family="poisson", C=GRAPH)
    assert fit.estimated == ["de", "range"] and np.isfinite(fit.predict(se_fit=True)).all(axis=None)


@pytest.mark.parametrize("model", [gs.spglm, gs.spgautor])
def test_no_coefficients_and_rows_without_trials(model):
    data, where = dense.table("binomial"), XY if model is gs.spglm else {"C": GRAPH}
    empty = data.index.isin(["r1", "r2"])
    fits = [
        dense.quietly(model, "cbind(y, m - y) ~ 0 + offset(o)", rows, family="binomial", **where)
        for rows in (data.assign(y=data.y * ~empty, m=data.m * ~empty), data.assign(y=data.y.mask(empty)))
    ]
    assert fits[0].coef.empty
    np.testing.assert_allclose(fits[0].fitted("link"), fits[1].fitted("link"), atol=1e-3)
