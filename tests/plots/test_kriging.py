"""Maps of predictions and their uncertainty."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from spmodel_dense import table

import geostanpy as gs

KNOWN = gs.spcov_initial("exponential", de=0.6, ie=0.1, range=2, known="given")


def located(data, crs=32610):
    return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.east, data.north), crs=crs)


@pytest.fixture(scope="module")
def fit():
    return gs.spglm(
        "y ~ x", located(table(missing=range(4))), family="poisson", spcov_initial=KNOWN, local=True
    )


@pytest.fixture
def cells():
    north, east = np.mgrid[0:9:4j, 0:10:6j].reshape(2, -1)
    return located(pd.DataFrame({"east": east, "north": north, "x": 0.0}))


def test_a_grid_in_any_order_and_system_is_an_image_with_its_holes(fit, cells):
    figure = fit.plot_predictions(cells[1:].sample(frac=1, random_state=0).to_crs(3857))
    expected = fit.predict(cells, type="response", se_fit=True).mask(lambda table: table.eq(table.iloc[0]))
    for ax, name in zip(figure.axes, ["fit", "se_link"], strict=False):
        np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan).ravel(), expected[name], rtol=1e-6)
        np.testing.assert_allclose(ax.images[0].get_extent(), [-1, 11, -1.5, 10.5], atol=1e-6)


def test_scattered_points_and_polygons_carry_the_width_of_the_interval(fit, cells):
    for rows in (None, cells.set_geometry(cells.buffer(1))):
        figure = fit.plot_predictions(rows, type="link", spread="interval", level=0.5)
        limits = fit.predict(rows, interval="prediction", level=0.5)
        np.testing.assert_allclose(figure.axes[1].collections[0].get_array(), limits.upper - limits.lower)


def test_bad_requests_are_refused(fit, cells):
    with pytest.raises(ValueError, match="spread"):
        fit.plot_predictions(cells, spread="sd")
    with pytest.raises(ValueError, match="model of points"):
        gs.splm("y ~ x", table(), spcov_type="none").plot_predictions(cells)
