"""`to_geodataframe` means the same for every kind of fit."""

import warnings

import geopandas
import numpy as np
import pytest
import support
from numpy.testing import assert_allclose
from panel_cases import QUICK, causes, counties, panel, pooled
from scipy import stats

import geostanpy as gs

COLUMNS = [f"{name}{end}" for name in ("fitted", "residual", "spatial") for end in ("", "_lower", "_upper")]
COLUMNS = ["observed", *COLUMNS, "censored", "geometry"]
RATE = "SID74 ~ offset(log(BIR74))"
MODELS = {
    "stan_car": lambda data: gs.stan_car(RATE, data, **QUICK),
    "spgautor": lambda data: gs.spgautor(RATE, data, family="poisson", spcov_type="car"),
    "spglm": lambda data: gs.spglm(RATE, data.to_crs(32119), family="poisson", spcov_type="exponential"),
    "hglm": lambda data: gs.hglm(RATE, data, family="poisson", random=gs.CAR(gs.shape2mat(data, quiet=True))),
    "spatial_filter": lambda data: gs.spatial_filter(RATE, data, family="poisson"),
    "copcar": lambda data: gs.copcar(RATE, data, family="poisson", confint="none"),
    "binomial": lambda data: gs.spatial_filter("cbind(SID74, BIR74 - SID74) ~ 1", data, family="binomial"),
}


@pytest.mark.parametrize("model", MODELS)
def test_every_model_gives_the_same_columns_on_one_scale(model, tmp_path):
    data = gs.datasets.nc_sids().set_index("FIPS").cx[-79:, :].sample(frac=1, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        MODELS[model](data).save(tmp_path / "fit.gsfit")
    found = gs.load(tmp_path / "fit.gsfit").to_geodataframe()
    assert list(found) == COLUMNS and found.index.equals(data.index)
    assert found.to_crs(data.crs).intersects(data.representative_point()).all()
    assert_allclose(found["observed"], data["SID74"] / data["BIR74"])
    assert found["fitted"] @ data["BIR74"] == pytest.approx(data["SID74"].sum(), rel=0.1)
    assert_allclose(found["residual"], found["observed"] - found["fitted"])
    assert (
        not (found["fitted_lower"] > found["fitted"]).any()
        and not (found["fitted_upper"] < found["fitted"]).any()
    )
    assert found["spatial"].notna().all() == (model != "copcar")


@pytest.mark.parametrize(
    "path", sorted((support.ROOT / "tests/io/saved/v1").glob("*.gsfit")), ids=lambda x: x.stem
)
def test_fits_of_the_first_release_take_their_shapes_as_an_argument(path):
    fit = gs.load(path)
    index = fit.fitted().index
    points = geopandas.GeoSeries.from_xy(np.arange(len(index)), np.zeros(len(index)), index=index)
    found = fit.to_geodataframe(points[::-1])
    assert list(found) == COLUMNS and found["fitted"].notna().all()
    assert_allclose(found.geometry.x, np.arange(len(index)))


def test_exceedance_of_a_likelihood_fit_is_from_its_wald_interval():
    data = counties().assign(k=np.arange(12), n=50.0)
    fit = gs.hglm("k ~ offset(log(n))", data, family="poisson", random="state")
    link = fit.predict(type="link")
    expected = stats.norm.sf(np.log(0.1 * 50), link["estimate"], link["se"])
    assert_allclose(fit.to_geodataframe(threshold=0.1)["exceedance"], expected)


def test_strata_are_pooled_and_suppressed_counts_stay_hidden(tmp_path):
    table, fit = panel()
    found, keys = fit.to_geodataframe(threshold=0.005), ["fips", "year"]
    draws, cells = pooled(table, fit, keys).loc[found.index], table.groupby(keys)
    assert_allclose(found[["fitted_lower", "fitted_upper"]].T, np.quantile(draws, [0.025, 0.975], axis=1))
    assert_allclose(found["exceedance"], (draws > 0.005).mean(axis=1))
    hidden = cells["hidden"].any()[found.index]
    assert hidden.any() and (found["censored"] == hidden).all()
    assert_allclose(
        found["observed"], (cells["deaths"].sum() / cells["population"].sum())[found.index].mask(hidden)
    )
    areas = found.index.get_level_values("fips")
    assert_allclose(found["spatial"], fit.spatial()["mean"][areas])
    assert_allclose(found.bounds, counties().bounds.loc[areas])
    rows = fit.to_geodataframe(by="row", rates=False)
    assert_allclose(rows[["observed", "fitted"]].T, [table["deaths"], fit.fitted(rates=False)["mean"]])
    assert rows[keys].equals(table[keys]) and np.allclose(rows.bounds, table.bounds)
    found.set_crs(3857).to_file(tmp_path / "areas.gpkg")
    assert set(keys) < set(geopandas.read_file(tmp_path / "areas.gpkg"))


def test_each_outcome_has_its_own_spatial_term():
    fit = causes()[1]
    found = fit.to_geodataframe()
    assert_allclose(found["spatial"], fit.spatial()["mean"][found.index])


def test_a_fit_without_shapes_asks_for_them():
    fit = gs.spatial_filter("y ~ 1", {"y": np.arange(12.0) % 5}, C=support.lattice(3, 4))
    with pytest.raises(ValueError, match="Pass the areas as `shape`"):
        fit.to_geodataframe()


@pytest.mark.parametrize("model", ["hglm", "spgautor"])
def test_a_blank_binomial_row_has_its_fitted_rate(model):
    data = gs.datasets.nc_sids().set_index("FIPS").cx[-79:, :]
    data["SID74"] = data["SID74"].mask(np.arange(len(data)) == 3)
    options = {"random": gs.CAR(gs.shape2mat(data, quiet=True))} if model == "hglm" else {"spcov_type": "car"}
    with warnings.catch_warnings(action="ignore"):
        fit = getattr(gs, model)("cbind(SID74, BIR74 - SID74) ~ 1", data, family="binomial", **options)
    assert_allclose(fit.to_geodataframe(by="row")["fitted"], fit.fitted(rates=True), equal_nan=False)
