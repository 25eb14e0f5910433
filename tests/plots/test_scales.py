"""Colour scales, units and the shape of a map's figure."""

from types import SimpleNamespace

import geopandas
import mapclassify
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geostanpy as gs
from geostanpy._fit import Outline
from geostanpy.families import FAMILIES
from geostanpy.formula import build_design
from geostanpy.plots.maps import Atlas, map_figure
from geostanpy.plots.scales import colour_scale
from geostanpy.rates.units import unit_of


@given(st.floats(-6, 6), st.floats(-4, 0.7), st.booleans())
def test_diverging_scales_are_symmetric_with_ticks_on_both_sides(level, spread, ratio):
    centre = 10**level
    scale = colour_scale(centre * np.exp(10**spread * np.array([-0.1, 1])), centre=centre, ratio=ratio)
    low, high = scale.norm.vmin, scale.norm.vmax
    assert (
        np.sqrt(low * high) == pytest.approx(centre) if ratio else (low + high) / 2 == pytest.approx(centre)
    )
    assert scale.norm(centre) == pytest.approx(0.5) and scale.extend == "neither"
    assert (scale.ticks < centre).sum() == (scale.ticks > centre).sum() > 0
    assert low <= scale.ticks.min() and scale.ticks.max() <= high * (1 + 1e-8)
    written = [float(text.replace(",", "").replace("\u2212", "-")) for text in scale.labels]
    assert_allclose(written, scale.ticks, rtol=0, atol=0.051 * np.diff(scale.ticks).min())


def test_limits_of_ratios_and_labels_per_100000():
    scale = colour_scale(
        np.array([0.001, 0.009]), centre=0.002, ratio=True, limits=(0.001, 0.008), factor=1e5
    )
    assert_allclose(scale.norm(np.array([0.001, 0.002, 0.004, 0.008])), [0, 0.5, 0.75, 1])
    assert scale.extend == "max" and {"100", "200", "800"} <= set(scale.labels)


def test_classes_are_those_of_mapclassify():
    values = np.random.default_rng(0).lognormal(size=101)
    scale = colour_scale(values, scheme="quantiles", k=4)
    assert (scale.norm(values) == mapclassify.Quantiles(values, 4).yb).all()
    scale = colour_scale(np.array([0.5, 0.8, 1, 3]), scheme=[0.6, 0.9, 1.1], centre=1)
    red, _, blue, _ = scale.cmap(np.arange(4)).T
    assert np.sign(np.round(red - blue, 1)).tolist() == [-1, -1, 0, 1]
    for options in ({"scheme": "quartz"}, {"scheme": [2, 1]}, {"scheme": "quantiles", "limits": (0, 1)}):
        with pytest.raises(ValueError, match="`scheme`"):
            colour_scale(values, **options)


@pytest.mark.parametrize(
    ("formula", "per", "label", "factor"),
    [
        ("y ~ offset(log(n))", None, "Rate per 100,000", 1e5),
        ("y ~ offset(logged)", None, "Rate per 100,000", 1e5),
        ("y ~ offset(log(n))", 1000, "Rate per 1,000", 1000),
        ("y ~ offset(log(n / 1000))", None, "Rate per 1,000", 1),
        ("y ~ offset(log(n / 1000))", 1e5, "Rate per 100,000", 100),
        ("y ~ offset(log(n * 0.0011))", None, "Relative risk", 1),
        ("y ~ offset(log(baseline))", None, "Relative risk", 1),
        ("y ~ offset(log(expected))", None, "Relative risk", 1),
        ("y ~ offset(log(km2))", None, "Rate per unit of km2", 1),
        ("y ~ 1", None, "Count", 1),
        ("cbind(y, n - y) ~ 1", None, "Rate per 100,000", 1e5),
        ("cbind(y, y) ~ 1", None, "Proportion", 1),
    ],
)
def test_the_unit_follows_the_offset(formula, per, label, factor):
    data = pd.DataFrame({"y": [5, 20, 10], "n": [6000, 15000, 14000], "km2": [2, 3, 1]})
    data = data.assign(logged=np.log(data.n), baseline=data.n / 950, expected=data.n / 3000)
    family = FAMILIES["binomial" if "cbind" in formula else "poisson"]
    unit = unit_of(SimpleNamespace(family=family), Outline(build_design(formula, data, family)), per=per)
    assert (unit.label, unit.factor) == (label, factor)


@pytest.mark.parametrize("name", ["nc_sids", "columbus"])
def test_a_map_fills_its_figure(name):
    shapes, only = getattr(gs.datasets, name)().geometry, (None, np.zeros(1, int))
    figure = map_figure(Atlas(shapes), np.arange(len(shapes))[None, None] * 1.0, only, only, None, label="x")
    figure.draw_without_rendering()
    box = figure.axes[0].get_position()
    assert box.width > 0.75 and box.height > 0.85


def test_a_map_is_not_split_at_the_date_line():
    shapes = geopandas.GeoSeries([shapely.box(172, 51, 179, 53), shapely.box(-170, 25, -67, 70)], crs=4326)
    west, _, east, _ = Atlas(shapes).bounds
    assert east - west == pytest.approx(121, rel=0.02)


def mainland(columns=12, rows=6):
    return [shapely.box(x - 120, y + 30, x - 119, y + 31) for x in range(columns) for y in range(rows)]


@pytest.mark.parametrize("crs", [4326, None])
@pytest.mark.parametrize("size", [(12, 6), (4, 14)])
def test_far_parts_become_insets_of_their_true_shape(crs, size):
    across_the_line = shapely.MultiPolygon([shapely.box(178, 59, 180, 61), shapely.box(-180, 59, -178, 61)])
    near, island = shapely.box(-120.6, 31, -120.4, 31.2), shapely.box(-157, -0.5, -156, 0.5)
    shapes = geopandas.GeoSeries([*mainland(*size), near, across_the_line, island], crs=crs)
    atlas = Atlas(shapes)
    assert shapely.equals(atlas.shapes[:-2], shapes[:-2].to_numpy()).all() and len(atlas.insets) == 2
    assert shapely.area(atlas.shapes).sum() > 0.5 * shapely.box(*atlas.bounds).area
    boxes = shapely.box(*atlas.insets.T)
    assert shapely.contains(boxes, atlas.shapes[-2:]).all() and not boxes[0].intersects(boxes[1])
    assert not shapely.intersects(boxes[:, None], atlas.shapes[:-2]).any()
    # Four degrees by two at 60 north, and one by one on the equator, are both square.
    west, south, east, north = shapely.bounds(atlas.shapes[-2:]).T
    np.testing.assert_allclose(east - west, atlas.stretch * (north - south))


def test_equal_halves_and_points_stay_in_their_places():
    land = geopandas.GeoSeries(mainland())
    halves = pd.concat([land, land.translate(60)])
    points = geopandas.GeoSeries([*land.centroid, shapely.Point(-157, 20)])
    for shapes in (halves, points):
        assert shapely.equals(Atlas(shapes).shapes, shapes.to_numpy()).all()


@pytest.mark.parametrize(
    ("box", "stretch"),
    [
        ((5.3, 58.1, 11.2, 61.9), 2),
        ((0.2, 0.1, 79.7, 80.3), 1),
        ((20, 40, 80, 80), 1),
        ((3e5, 58.1, 4e5, 62), 1),
    ],
)
def test_degrees_are_told_from_other_coordinates_without_a_crs(box, stretch):
    assert Atlas(geopandas.GeoSeries([shapely.box(*box)])).stretch == pytest.approx(stretch)
