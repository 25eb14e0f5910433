"""Every form of a grid gives the same cells, and shares of cells are those of exact geometry."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geostanpy as gs
from geostanpy.surfaces.layouts import Raster

pytestmark = pytest.mark.filterwarnings("error::geostanpy.GeostanpyWarning")


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_shares_are_exact(seed, descending, on_lines):
    rng = np.random.default_rng(seed)
    corners = rng.uniform(-3, 12, (2, 9, 2))
    tangles = shapely.make_valid(shapely.polygons(corners.round() if on_lines else corners))
    polygons = shapely.buffer(tangles, 0) - shapely.box(3.2, 3, 4.9, 4.5)
    polygons = np.r_[
        polygons[shapely.area(polygons) > 0], [shapely.box(-9, -9, 30, 30), shapely.box(40, 0, 41, 1)]
    ]
    layout = Raster(np.arange(9) + 0.5, (2 * np.arange(4) + 1.0)[:: -1 if descending else 1], None)
    x, y = layout.centres(np.arange(36)).T
    exact = (
        shapely.area(shapely.intersection(polygons[:, None], shapely.box(x - 0.5, y - 1, x + 0.5, y + 1))) / 2
    )
    assert_allclose(layout.shares(polygons).toarray(), exact, atol=1e-8)


def test_tables_and_datasets_give_one_map(kriged, raster, cells):
    expected = kriged.surface(raster)
    assert expected["mean"].isnull().equals(raster.z.isnull().assign_coords(spatial_ref=0))
    points = geopandas.GeoDataFrame(
        cells, geometry=geopandas.points_from_xy(cells.east, cells.north), crs=32617
    )
    forms = [
        points.dropna().sample(frac=1, random_state=1),
        points.set_geometry(points.buffer(500, cap_style="square")),
        raster.transpose("x", "y"),
        raster.assign(z=raster.z.fillna(-9999).assign_attrs(_FillValue=-9999)),
        raster.z.assign_coords(spatial_ref=expected.spatial_ref),
    ]
    for form in forms:
        xarray.testing.assert_allclose(kriged.surface(form), expected)
    xarray.testing.assert_allclose(kriged.surface(raster.sortby("y")), expected.sortby("y"))
    scattered = kriged.surface(points.to_crs(5070))
    assert scattered["mean"].dims == ("cell",)
    assert_allclose(scattered["mean"], expected["mean"].to_numpy().ravel(), atol=1e-7)


def test_a_raster_in_degrees_is_converted(kriged, survey, prevalence):
    west, south, east, north = survey.to_crs(4326).total_bounds
    axes = {"lon": np.linspace(west, east, 5), "lat": np.linspace(south, north, 4)}
    grid = xarray.Dataset({"z": (("lat", "lon"), np.zeros((4, 5)))}, axes)
    table = grid.to_dataframe(["lat", "lon"]).reset_index()
    points = geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.lon, table.lat), crs=4326)
    assert_allclose(kriged.surface(grid)["mean"].to_numpy().ravel(), kriged.predict(points))
    projected = points.to_crs(32617).pipe(lambda x: table.assign(east=x.geometry.x, north=x.geometry.y))
    found = prevalence.surface(projected, seed=1)
    assert found["mean"].shape == (4, 5)
    assert_allclose(prevalence.surface(grid, seed=1)["mean"], found["mean"][::-1])


def test_longitudes_may_run_past_180(kriged):
    grid = xarray.Dataset(
        {"z": (("lat", "lon"), [[0, 1], [2, 3]])}, {"lon": [-80.98, -80.92], "lat": [36.16, 36.2]}
    )
    district = geopandas.GeoSeries([shapely.box(-81, 36.15, -80.9, 36.21)], crs=4326)
    west, east = (
        kriged.aggregate(district, newdata=grid.assign(lon=grid.lon + turn), seed=1) for turn in (0, 360)
    )
    assert_allclose(west[["mean", "covered"]], east[["mean", "covered"]], rtol=1e-6)


def test_data_without_a_crs_are_given_one(kriged, survey, raster):
    in_km = (
        pd.DataFrame(survey)
        .assign(east=survey.east / 1000, north=survey.north / 1000)
        .drop(columns="geometry")
    )
    known = gs.spcov_initial("exponential", de=0.5, ie=0.2, range=3, known="given")
    fit = gs.splm("log(zinc) ~ z", in_km, xcoord="east", ycoord="north", spcov_initial=known, quiet=True)
    with pytest.warns(gs.GeostanpyWarning) as caught:
        fit.surface(raster)
    assert ["`crs`" in str(caught[0].message), "far beyond" in str(caught[1].message)] == [True, True]
    found = fit.surface(raster, crs="+proj=utm +zone=17 +datum=WGS84 +units=km")
    xarray.testing.assert_allclose(found, kriged.surface(raster))


def test_polygons_are_filled_with_the_cells_that_touch_them(kriged, districts):
    found = kriged.surface(districts.assign(z=[0, 50, 0]), cell_size=400)["mean"].to_series().reset_index()
    squares = np.asarray(shapely.box(found.x - 200, found.y - 200, found.x + 200, found.y + 200))
    inside = shapely.area(shapely.intersection(districts.geometry.to_numpy()[:, None], squares)) > 1e-3
    assert (found["mean"].notna() == inside.any(axis=0)).all()
    assert ((found["mean"] > 10) == inside[1]).all()
    with pytest.raises(ValueError, match="unit of their CRS, the degree"):
        kriged.surface(districts.to_crs(4326), cell_size=400, at={"z": 0})
    with pytest.raises(ValueError, match="GB of memory"):
        kriged.surface(districts, cell_size=0.01, at={"z": 0})


def test_geotiffs_go_in_and_come_out(kriged, raster, districts, tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    raster = raster.rio.write_crs(32617)
    raster.z.fillna(-99).rio.write_nodata(-99).rio.to_raster(tmp_path / "z.tif")
    raster.rio.to_raster(tmp_path / "both.tif")
    axes = {
        "x": raster.x.values[0] - 250 + 500 * np.arange(20),
        "y": raster.y.values[0] + 250 - 500 * np.arange(16),
    }
    finer = xarray.DataArray(np.kron(raster.under5, np.full((2, 2), 0.25)), axes, ("y", "x"))
    finer.rio.write_crs(32617).rio.to_raster(tmp_path / "finer.tif")
    expected = kriged.surface(raster, threshold=0)
    for files in (tmp_path / "z.tif", [str(tmp_path / "both.tif")]):
        xarray.testing.assert_allclose(kriged.surface(files, threshold=0), expected)
    files = {"z": tmp_path / "z.tif", "under5": tmp_path / "finer.tif"}
    tables = [kriged.aggregate(districts, newdata=x, population="under5", seed=1) for x in (files, raster)]
    assert_allclose(*(table[["mean", "exposure"]] for table in tables), rtol=1e-6)

    kriged.surface(raster.rename(x="east", y="north"), threshold=0).rio.to_raster(tmp_path / "out.tif")
    with rioxarray.open_rasterio(tmp_path / "out.tif", masked=True) as written:
        assert (written.rio.crs, written.rio.transform()) == (32617, raster.rio.transform())
        assert written.long_name == ("mean", "sd", "lower", "upper", "exceedance")
        assert_allclose(written, expected.to_dataarray())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.drop(columns="z"), {}, "needs 'z', which the grid lacks"),
        (lambda x: x.drop(columns="east"), {}, "needs the columns 'east', 'north'"),
        (lambda x: x.assign(z=np.nan), {}, "Every cell"),
        (lambda x: pd.concat([x, x]), {}, "several rows for one place"),
        (lambda x: x.assign(east=x.east.mask(x.index == 4)), {}, "no coordinates in the rows 4"),
        (lambda x: x.to_numpy(), {}, "GeoTIFFs or polygons"),
        (lambda x: x, {"at": {"zz": 1}}, "Did you mean 'z'"),
        (lambda x: x, {"cell_size": 10}, "its own cells"),
        (lambda x: x, {"crs": 4326}, "these have"),
        (lambda x: x, {"undo_log": True}, "takes the log"),
    ],
)
def test_bad_grids_are_refused(prevalence, cells, change, options, message):
    with pytest.raises(ValueError, match=message):
        prevalence.surface(change(cells), **options)


def test_predict_takes_a_raster_with_masked_cells(survey, raster, cells, prevalence):
    known = gs.spcov_initial("exponential", de=1, ie=0.2, range=3000, known="given")
    fit = gs.splm("zinc ~ z", survey, xcoord="east", ycoord="north", spcov_initial=known, quiet=True)
    grid = raster.rename(x="east", y="north").transpose("north", "east")
    expected = fit.predict(cells.dropna(), interval="prediction").reindex(cells.index)
    for form in (grid, grid.to_dataframe(["north", "east"]), cells):
        found = fit.predict(form, interval="prediction")
        found = found if form is cells else found.reindex(pd.MultiIndex.from_frame(cells[["north", "east"]]))
        assert_allclose(found, expected)
    assert fit.predict(cells, type="terms")["z"].isna().equals(cells.z.isna())
    assert (np.isnan(fit.simulate(cells, samples=2)) == cells.z.isna().to_numpy()).all()
    known = prevalence.predict(cells.dropna().assign(village=0), seed=1)["mean"]
    assert_allclose(prevalence.predict(cells.assign(village=0), seed=1)["mean"], known.reindex(cells.index))
    assert prevalence.predict(grid.assign(village=0))["mean"].isna().sum() == 1
