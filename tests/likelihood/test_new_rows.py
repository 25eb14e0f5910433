"""New rows of the likelihood fits: their groups, their areas, their coordinates, and blocks of them."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special, stats

import geostanpy as gs

XY = {"xcoord": "east", "ycoord": "north", "quiet": True}
GRID = gs.adjacency_matrix(6, 6)
pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(1)
    xy, x = rng.uniform(0, 10_000, (72, 2)), rng.normal(size=72)
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 2500))
    field, a, b = root @ rng.normal(size=72), np.arange(72) % 6 + 1, np.arange(72) // 24 + 1
    data = pd.DataFrame({"east": xy[:, 0], "north": xy[:, 1], "x": x, "a": a, "b": b})
    return data.assign(
        code=data.a.map("{:02}".format),
        z=field + rng.normal(0, 0.3, 72),
        y=3 * a + rng.normal(0, 2, (7, 4))[a, b] + rng.normal(0, 0.3, 72),
        count=rng.poisson(np.exp(1 + x + field)),
        case=rng.binomial(1, special.expit(x + field)),
        effort=rng.uniform(1, 3, 72),
    )


def as_points(data):
    return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.east, data.north), crs=32617)


def shapes(*geometry, **columns):
    return geopandas.GeoDataFrame(columns, geometry=list(geometry), crs=32617)


def test_known_groups_are_found_in_any_spelling(survey):
    known = pd.DataFrame({"code": ["06", "01"], "b": [3, 1]})
    respelt = [
        known.assign(code=["6", " 1"]),
        known.assign(code=[6, 1], b=["3", "1"]),
        known.astype({"b": float}),
    ]
    mixed = gs.splm("y ~ 1", survey, spcov_type="none", random="~ code/b", quiet=True)
    hglm = gs.hglm("y ~ 1", survey, random=["code", "b"])
    means = survey.groupby(["code", "b"]).y.mean()[[("06", 3), ("01", 1)]]
    assert mixed.predict(known).to_numpy() == pytest.approx(means, abs=0.1)
    with warnings.catch_warnings(action="error"):
        for new in respelt:
            assert mixed.predict(new, allow_new_levels=True).equals(mixed.predict(known))
            assert mixed.predict(new).equals(mixed.predict(known))
            assert hglm.predict(new).equals(hglm.predict(known))
    with pytest.raises(ValueError, match=r"'07'.* not in the fitted term"):
        hglm.predict(known.assign(code="07"))


def test_new_levels_and_new_combinations_are_announced(survey):
    data = survey.query("not (a == 6 and b == 3)")
    fit = gs.splm("y ~ 1", data, spcov_type="none", random="~ a/b", quiet=True)
    with pytest.warns(UserWarning, match=r"a:b was not fitted to \(6, 3\)"):
        fit.predict(pd.DataFrame({"a": [6], "b": [3]}))
    with pytest.warns(UserWarning, match="was not fitted to"):
        fresh = fit.predict(pd.DataFrame({"a": [9, 6], "b": ["1", "1"]}), allow_new_levels=True)
    assert fresh[0] == pytest.approx(fit.coef["intercept"])
    assert fresh[1] == pytest.approx(data.query("a == 6 and b == 1").y.mean(), abs=0.1)


AREAL = {
    "hglm": lambda data: gs.hglm("z ~ x", data, random=gs.CAR(GRID)),
    "hglm_rows": lambda data: gs.hglm("count ~ x", data, family="poisson", fix_disp=1, random=gs.IID()),
    "spatial_filter": lambda data: gs.spatial_filter("z ~ x", data, C=GRID),
    "autologistic": lambda data: gs.autologistic("case ~ x", data, C=GRID, bootit=100, seed=1),
    "spautor": lambda data: gs.spautor("z ~ x", data.assign(z=data.z.where(data.index > 2)), C=GRID),
}


@pytest.mark.filterwarnings("ignore:The pseudolikelihood estimate")
@pytest.mark.parametrize("model", AREAL)
def test_rows_that_are_merely_numbered_get_no_areas_effect(survey, model):
    data = survey[:36]
    fit = AREAL[model](data)
    with pytest.raises(ValueError, match="name no area"):
        fit.predict(pd.DataFrame({"x": [0.0, 0.0, 0.0]}))
    assert np.asarray(fit.predict(data[:3])) == pytest.approx(np.asarray(fit.predict())[:3])


def test_hglm_gives_its_spatial_effects_like_the_other_models(survey):
    data = survey[:36]
    fit = gs.hglm("z ~ x", data, random=[gs.CAR(GRID), "b"], fix_disp=0.1)
    Z, X = np.c_[np.eye(36), pd.get_dummies(data.b)], np.c_[np.ones(36), data.x]
    prior = np.zeros((40, 40))
    prior[:36, :36] = (np.eye(36) - fit.params["rho"] * GRID.toarray()) / fit.params["tau"]
    prior[36:38, 36:38] = np.eye(2) / fit.params["lambda.b"]
    covariance = np.linalg.inv(prior + np.c_[Z, X].T @ np.c_[Z, X] / 0.1)
    table = fit.spatial()
    assert list(table) == ["mean", "sd", "2.5%", "97.5%"]
    assert table["mean"].to_numpy() == pytest.approx((covariance @ np.c_[Z, X].T @ data.z / 0.1)[:36])
    assert table["sd"].to_numpy() == pytest.approx(np.sqrt(covariance.diagonal()[:36]))
    for model, term in [(fit, "b"), (gs.hglm("y ~ 1", survey, random="a"), None)]:
        with pytest.raises(ValueError, match="ranef"):
            model.spatial(term)


@pytest.mark.parametrize("origin", [(0, 0), (500_000, 4_000_000)])
def test_coordinates_in_another_unit_or_order_are_noticed(survey, origin):
    data = survey.assign(east=survey.east + origin[0], north=survey.north + origin[1])
    fit, xy = gs.splm("z ~ 1", data, **XY), data[["east", "north"]]
    swapped = [xy.set_axis(["north", "east"], axis=1)] if any(origin) else []
    for new in [xy / 1000, xy * 1000, *swapped]:
        for call in (fit.predict, fit.simulate):
            with pytest.warns(UserWarning, match="same unit"):
                call(new)
    with warnings.catch_warnings(action="error"):
        for new in [xy, xy[:1], xy + 9000, xy.mean() + (xy - xy.mean()) / 1000]:
            fit.predict(new)


KNOWN = {"spcov_initial": gs.spcov_params("exponential", de=1, ie=0, range=2500)}
BLOCK = {"block": True, "type": "response"}
COUNTS = "count ~ x + offset(log(effort))"


@pytest.mark.parametrize(
    "options",
    [KNOWN | XY, KNOWN | XY | {"local": True}, {"spcov_type": "none"}, {"spcov_type": "none", "random": "a"}],
)
def test_a_blocks_mean_count_has_its_exact_posterior(survey, options):
    """Under a flat prior on the intercept, the sum of the fitted rows' means is Gamma(sum of counts, 1)."""
    fit = gs.spglm(COUNTS, survey, family="poisson", **options)
    exact = stats.gamma(survey["count"].sum(), scale=1 / len(survey))
    block = fit.predict(survey, interval="prediction", **BLOCK).iloc[0]
    assert block.fit == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    # The limits also have a Monte Carlo error of 0.06 sd.
    assert [block.lower, block.upper] == pytest.approx(exact.interval(0.95), abs=0.3 * exact.std())
    assert block.se_link == pytest.approx(exact.std() / exact.mean(), rel=0.1)
    assert fit.predict(survey, **BLOCK).iloc[0] == block.fit
    if options == {"spcov_type": "none"}:
        trend = fit.predict(survey, interval="confidence", **BLOCK).iloc[0]
        assert list(trend) == pytest.approx(list(block), abs=0.3 * exact.std())


def test_a_blocks_prevalence_and_its_integrated_interval(survey):
    """The score of the intercept has a posterior mean of zero, so the expected prevalence is the observed."""
    fit = gs.spglm("case ~ x", survey, family="binomial", **KNOWN, **XY)
    assert fit.predict(survey, **BLOCK).iloc[0] == pytest.approx(survey.case.mean(), abs=0.005)
    initial = gs.spcov_initial("exponential", ie=0, range=2500, known="given")
    fit = gs.spglm(COUNTS, survey, family="poisson", spcov_initial=initial, **XY)
    exact = stats.gamma(survey["count"].sum(), scale=1 / len(survey))
    block = fit.predict(survey, interval="prediction", uncertainty="integrated", **BLOCK).iloc[0]
    assert [block.lower, block.upper] == pytest.approx(exact.interval(0.95), abs=0.3 * exact.std())


def test_a_block_of_shapes_is_averaged_over_their_whole_extent(survey):
    fit = gs.splm("z ~ x", as_points(survey), quiet=True)

    def block(new):
        return fit.predict(new, block=True, se_fit=True).iloc[0].to_numpy()

    east, north = np.mgrid[50:6000:100, 50:4000:100].reshape(2, -1)
    cells = as_points(pd.DataFrame({"east": east, "north": north, "x": 1.0 * (east > 1000)}))
    narrow, wide = shapely.box(0, 0, 1000, 4000), shapely.box(1000, 0, 6000, 4000)
    both, expected = shapes(narrow, wide, x=[0, 1]), block(cells)
    assert block(both) == pytest.approx(expected, abs=0.03 * expected[1])
    assert block(both.to_crs(4326)) == pytest.approx(expected, abs=0.03 * expected[1])
    pieces = shapely.MultiPolygon([narrow, shapely.Polygon([(3000, 0), (6000, 0), (6000, 4000)])])
    expected = block(cells[cells.within(pieces)].assign(x=0))
    assert block(shapes(pieces, x=[0])) == pytest.approx(expected, abs=0.1 * expected[1])
    line = as_points(pd.DataFrame({"east": np.arange(1, 5000, 2), "north": 3000, "x": 0}))
    assert block(shapes(shapely.LineString([(0, 3000), (5000, 3000)]), x=[0])) == pytest.approx(block(line))
    with pytest.raises(ValueError, match="cannot mix"):
        block(shapes(narrow, shapely.Point(0, 0), x=[0, 0]))


def test_a_fit_to_polygons_keeps_one_value_for_each(survey):
    points = as_points(survey)
    plots = points.set_geometry(points.buffer(200))
    by_polygon, by_point = (gs.splm("z ~ 1", data, quiet=True) for data in (plots, points))
    expected = by_point.predict(points[:5], block=True, se_fit=True).to_numpy()
    assert by_polygon.predict(plots[:5], block=True, se_fit=True).to_numpy() == pytest.approx(
        expected, rel=1e-4
    )
