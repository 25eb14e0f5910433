import gc
import io
import weakref

import geopandas
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from shapely import box

import geostanpy as gs
from geostanpy._fit import Diagnosis, Fit
from geostanpy.plots.canvas import panel
from geostanpy.plots.maps import draw_map

MAP = gs.datasets.columbus().set_index("POLYID")
A = gs.shape2mat(MAP, quiet=True)
W = gs.row_standardize(A)


class Trend(Fit):
    """A fit whose fitted values are a line in income, with one outcome missing."""

    coef = summary = vcov = fitted = _heading = None

    def __init__(self, graph=W, draws=True):
        self.graph, self.observed = graph, MAP.CRIME.mask(MAP.index == 7)
        self.mean = 65 - 2 * MAP.INC
        self.noise = np.random.default_rng(0).normal(size=(30, 49)) if draws else None

    def residuals(self, summary=True, detrend=True):
        mean = self.observed - (self.mean if detrend else 35)
        return mean.to_frame("mean") if summary else mean.to_numpy() + self.noise

    def _diagnosis(self, rates=True):
        fitted = pd.DataFrame({"mean": self.mean, "2.5%": self.mean - 3, "97.5%": self.mean + 4})
        if self.noise is None:
            return Diagnosis(self.observed, fitted[["mean"]], self.residuals(), self.graph)
        return Diagnosis(self.observed, fitted, self.residuals(), self.graph, self.residuals(False))


def title(x, w):
    return f"MC = {gs.mc(x, w, na_rm=True, warn=False):.3f}"


def test_moran_plot_draws_the_lag_and_its_slope():
    ax = gs.moran_plot(MAP.CRIME, W, pch=1, col="navy").axes[0]
    z = MAP.CRIME - MAP.CRIME.mean()
    assert_allclose(ax.collections[0].get_offsets(), np.column_stack([z, W @ z]))
    x, y = ax.lines[-1].get_data()
    assert np.diff(y)[0] / np.diff(x)[0] == pytest.approx(gs.mc(z, W))
    assert ax.get_title() == title(z, W)


def test_moran_plot_uses_given_axes_and_drops_missing_values():
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    with pytest.warns(gs.GeostanpyWarning, match="no value"):
        assert gs.moran_plot(Trend().observed, W, na_rm=True, ax=ax) is figure
    assert len(ax.collections[0].get_offsets()) == 48


def test_a_variable_gets_a_histogram_a_scatter_and_a_map():
    histogram, scatter, map_ = gs.sp_diag(MAP.CRIME.to_numpy(), MAP, binwidth=lambda x: 10).axes[:3]
    assert sum(bar.get_height() for bar in histogram.patches) == 49
    assert histogram.patches[0].get_width() == pytest.approx(10)
    assert scatter.get_title() == title(MAP.CRIME, W)
    assert_allclose(map_.collections[0].get_array(), MAP.CRIME)
    assert not map_.axison
    assert gs.sp_diag(MAP.CRIME, MAP, style="B").axes[1].get_title() == title(MAP.CRIME, A)


def test_a_fit_is_matched_to_shuffled_shapes():
    fit = Trend()
    residuals = fit.residuals()["mean"]
    fitted, scatter, map_ = gs.sp_diag(fit, MAP.sample(frac=1, random_state=0)).axes[:3]
    assert_allclose(fitted.collections[0].get_segments()[0][:, 1], fit.mean[1] + np.array([-3, 4]))
    assert scatter.get_title() == title(residuals, W)
    coloured, missing = map_.collections
    assert_allclose(coloured.get_array(), residuals.dropna())
    assert_allclose(coloured.get_paths()[0].get_extents().extents, MAP.geometry[1].bounds)
    assert_allclose(missing.get_paths()[0].get_extents().extents, MAP.geometry[7].bounds)
    assert missing.get_hatch()
    assert coloured.norm(0) == 0.5


def test_the_map_may_be_larger_and_hold_the_ids_in_a_column():
    crime = MAP.CRIME[:30]
    map_ = gs.sp_diag(crime, MAP.reset_index()[::-1]).axes[2]
    assert_allclose([path.get_extents().extents for path in map_.collections[0].get_paths()], MAP.bounds[:30])


def test_separate_panels_and_the_coefficients_of_draws():
    fit = Trend()
    for options in ({}, {"detrend": False}):
        parts = gs.sp_diag(fit, MAP, plot=False, mc_style="hist", **options)
        assert list(parts) == ["fitted", "moran", "map", "mc"]
        expected = [gs.mc(draw, W, na_rm=True, warn=False) for draw in fit.residuals(False, **options)]
        assert_allclose(parts["mc"], expected)
        assert sum(bar.get_height() for bar in parts["moran"].axes[0].patches) == 30


def test_where_the_weights_come_from():
    residuals, points = Trend().residuals()["mean"], MAP.centroid
    nearest = gs.shape2mat(points, "W", method="knn", k=6, quiet=True)
    assert len(gs.sp_diag(Trend(draws=False)).axes) == 2
    for figure, w in [
        (gs.sp_diag(Trend(), MAP, A), A),
        (gs.sp_diag(Trend(A), style="W"), W),
        (gs.sp_diag(Trend(None), MAP), W),
        (gs.sp_diag(Trend(None), points), nearest),
        (gs.sp_diag(Trend(None), points.get_coordinates().to_numpy()), nearest),
    ]:
        assert figure.axes[1].get_title() == title(residuals, w)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gs.sp_diag(Trend(None)), "pass `shape` or `w`"),
        (lambda: gs.sp_diag(Trend(), MAP.iloc[1:]), "Only in the data: 1"),
        (lambda: gs.sp_diag(Trend(draws=False), mc_style="hist"), "needs posterior draws"),
        (lambda: gs.sp_diag(Trend(), detrnd=False), "no argument 'detrnd'"),
        (lambda: gs.sp_diag([1, 2], MAP), "each of the 49 areas"),
        (lambda: gs.sp_diag(MAP.CRIME, MAP, binwidth=0), "binwidth"),
        (lambda: gs.moran_plot(MAP.CRIME, W, col="grey50"), "`col`"),
        (lambda: gs.moran_plot(MAP.CRIME, W, pch=99), "`pch`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_figures_display_keep_text_literal_and_are_freed():
    before = pyplot.get_fignums()
    figure = gs.sp_diag(MAP.CRIME, MAP, name=r"$\nonsense_{$")
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.savefig(io.BytesIO(), format="pdf")
    assert pyplot.get_fignums() == before
    reference = weakref.ref(figure)
    del figure
    gc.collect()
    assert reference() is None


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_show_hands_the_figure_to_pyplot():
    figure = gs.moran_plot(MAP.CRIME, W)
    figure.show()
    assert pyplot.gcf() is figure
    pyplot.close(figure)
    assert not pyplot.get_fignums()


def test_a_hole_is_not_painted_and_limits_are_kept():
    shapes = geopandas.GeoSeries([box(1, 1, 2, 2), box(0, 0, 3, 3).difference(box(1, 1, 2, 2))])
    figure, ax = panel()
    drawn = draw_map(ax, shapes, [5, 0], centre=1, limits=(0, 4))
    assert_allclose(drawn.norm([0, 1, 4]), [0, 0.5, 1])
    assert drawn.colorbar.extend == "max"
    figure.canvas.draw()
    x, y = ax.transData.transform((1.5, 1.5)).astype(int)
    assert_allclose(np.asarray(figure.canvas.buffer_rgba())[-y, x], drawn.to_rgba(5, bytes=True), atol=1)
