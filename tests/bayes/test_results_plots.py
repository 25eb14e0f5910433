"""What the figures of a Stan fit draw."""

import geopandas
import numpy as np
import pytest
import shapely
from made_up_fits import made_up, table
from numpy.testing import assert_allclose

from geostanpy.plots.canvas import panel
from geostanpy.plots.posterior import me_diag


@pytest.fixture
def shapes():
    cells = [shapely.box(i % 7, i // 7, i % 7 + 1, i // 7 + 1) for i in range(21)]
    return geopandas.GeoSeries(cells, table(21).index)


def test_maps_colour_each_area_by_its_result(shapes):
    fit = made_up("car", "poisson", "WCAR")
    expected = {
        "fitted": fit.fitted()["mean"],
        "spatial": fit.spatial()["mean"],
        "residuals": fit.residuals()["mean"],
        "uncertainty": fit.fitted()["sd"],
        "exceedance": fit.exceedance(1.5),
    }
    for what, values in expected.items():
        threshold = 1.5 if what == "exceedance" else None
        drawn = fit.plot_map(what, shapes[::-1], threshold=threshold).axes[0].collections[0]
        assert_allclose(drawn.get_array(), values)
        assert_allclose([path.vertices.min(axis=0) for path in drawn.get_paths()], shapes.bounds.iloc[:, :2])
    assert_allclose(fit.plot_map(shapes).axes[0].collections[0].get_array(), expected["fitted"])
    with pytest.raises(ValueError, match="no geometry"):
        fit.plot_map()
    with pytest.raises(ValueError, match="needs a `threshold`"):
        fit.plot_map("exceedance", shapes)


def test_parameter_panels():
    fit = made_up("esf", "gaussian")
    assert [ax.get_title() for ax in fit.plot().axes] == list(fit.summary().index)
    assert len(fit.plot("beta_ev", "dens").axes) == 4
    assert_allclose(
        [line.get_ydata() for line in fit.plot("sigma", "trace").axes[0].lines], fit._draws["sigma"]
    )
    figure, ax = panel()
    assert fit.plot(plotfun="rhat", ax=ax) is figure
    assert_allclose(ax.lines[0].get_xdata(), fit.summary()["r_hat"])
    for options, message in [
        ({"ax": ax}, "4 panels"),
        ({"fill": "mud"}, "`fill`"),
        ({"plotfun": "x"}, "plotfun"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.plot(**options)


def test_predictive_plot_censors_the_simulations_too():
    fit = made_up("glm", "poisson", missing=True, censor_point=3)
    *simulated, observed = fit.plot_predictive(5, rates=False, seed=1).axes[0].lines
    assert_allclose(observed.get_xdata()[1:], np.sort(np.fmax(fit.data["k"], 3)))
    expected = np.sort(np.maximum(fit.posterior_predict(5, seed=1), 3))
    assert_allclose([line.get_xdata()[1:] for line in simulated], expected)


def test_me_diag_compares_estimates_with_true_values(shapes, capsys):
    fit = made_up(uncertain=["x", "z"])
    found = me_diag(fit, "z", shapes, probs=(0.1, 0.9), plot=False, mc_style="hist", index=1)
    true = fit._draws["x_true"][:, :, 1].reshape(40, 21)
    delta = fit.data["z"] - true.mean(axis=0)
    assert list(found) == ["intervals", "moran", "map", "data", "mc"] and len(found["mc"]) == 40
    assert_allclose(found["data"]["delta"], delta)
    assert_allclose(found["data"]["90%"], np.quantile(true, 0.9, axis=0))
    assert capsys.readouterr().out.splitlines()[1].split()[0] == delta.abs().idxmax()
    assert len(me_diag(fit, "x").axes) == 2
    with pytest.raises(ValueError, match="Choose from 'x', 'z'"):
        me_diag(fit, "income")
