"""A small survey in UTM metres, a raster over it, and districts that cut through its cells."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray

import geostanpy as gs

WEST, SOUTH, CRS = 500_000, 4_000_000, 32617


@pytest.fixture(scope="session")
def survey():
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 10_000, (60, 2))
    field = np.linalg.cholesky(np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 4000)) @ rng.normal(size=60)
    data = pd.DataFrame({"east": WEST + xy[:, 0], "north": SOUTH + xy[:, 1], "z": rng.normal(size=60)})
    data = data.assign(village=np.arange(60), team=np.arange(60) % 6, year=2020 + np.arange(60) % 3)
    eta = 0.5 * data.z + 0.7 * field + rng.normal(0, 0.3, 60)
    data = data.assign(zinc=np.exp(eta), people=rng.integers(2000, 9000, 60))
    data["cases"] = rng.poisson(data.people / 1000 * np.exp(eta))
    data["positive"] = rng.binomial(30, 1 / (1 + np.exp(1 - eta)))
    return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.east, data.north), crs=CRS)


@pytest.fixture
def raster():
    """Ten by eight cells of a kilometre, north up, of which one is masked."""
    rng = np.random.default_rng(2)
    z, people = rng.normal(size=(8, 10)), rng.uniform(0, 900, (8, 10))
    z[2, 3], people[2, 3] = np.nan, 0
    axes = {"x": WEST + 500.0 + 1000 * np.arange(10), "y": SOUTH + 8500.0 - 1000 * np.arange(8)}
    return xarray.Dataset(
        {"z": (("y", "x"), z), "under5": (("y", "x"), people)}, axes, {"crs": f"EPSG:{CRS}"}
    )


@pytest.fixture
def cells(raster):
    return raster.to_dataframe(["y", "x"]).reset_index().rename(columns={"x": "east", "y": "north"})


@pytest.fixture(scope="session")
def districts():
    ring = shapely.Point(7000, 5000).buffer(2600) - shapely.Point(7000, 5000).buffer(700)
    shapes = [
        shapely.Polygon([(100, 1200), (4300, 1700), (1700, 8800)]),
        ring,
        shapely.box(200, 1100, 700, 1400),
    ]
    series = geopandas.GeoSeries(shapes, pd.Index(["Ayo", "<b>Ring</b>", "=Tiny"], name="name"), crs=CRS)
    return geopandas.GeoDataFrame(geometry=series.translate(WEST, SOUTH))


@pytest.fixture
def shares(districts, cells):
    """The share of each cell in each district, by Shapely."""
    squares = shapely.box(cells.east - 500, cells.north - 500, cells.east + 500, cells.north + 500)
    return (
        shapely.area(shapely.intersection(districts.geometry.to_numpy()[:, None], np.asarray(squares))) / 1e6
    )


@pytest.fixture(scope="session")
def kriged(survey):
    known = gs.spcov_initial("exponential", de=0.5, ie=0.2, range=3000, known="given")
    return gs.splm("log(zinc) ~ z", survey, spcov_initial=known, quiet=True)


@pytest.fixture(scope="session")
def quick_gp(survey):
    """Fit a model whose field has a known range and scale."""

    def fit(formula, family, field=None, **prior):
        prior |= field or {"gp_range": gs.fixed(9000), "gp_scale": gs.fixed(0.7)}
        options = {"method": "laplace", "chains": 1, "iter": 1000, "seed": 1, "cores": 1, "quiet": True}
        return gs.stan_glm(formula, survey, family=family, prior=prior, **options)

    return fit


@pytest.fixture(scope="session")
def prevalence(quick_gp):
    return quick_gp("cbind(positive, 30 - positive) ~ z + gp(east, north) + (1 | village)", "binomial")
