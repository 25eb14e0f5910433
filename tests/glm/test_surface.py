"""What hglm, copCAR, the autologistic model and the spatial filter have in common."""

import functools

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import geostanpy as gs
from geostanpy.families import FAMILIES
from geostanpy.glm.predictive import log_predictive

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
SIDE, N = 8, 64
IDS = pd.Index([f"a{k}" for k in range(N)])
GRAPH = pd.DataFrame(support.lattice(SIDE).toarray(), IDS, IDS)
COUNTS, SIMULATED = "count ~ {} + offset(log(E))", {"C": GRAPH, "bootit": 30, "seed": 1}
CASES = {
    "hglm": (gs.hglm, COUNTS, {"family": "poisson", "random": gs.CAR(GRAPH), "fix_disp": 1}),
    "hglm gaussian": (gs.hglm, "real ~ {}", {"random": ["row", gs.IID("column", slope="E")]}),
    "copcar": (gs.copcar, COUNTS, {"family": "poisson", **SIMULATED}),
    "autologistic": (gs.autologistic, "high ~ {}", SIMULATED),
    "filter": (gs.spatial_filter, COUNTS, {"family": "poisson", "C": GRAPH}),
    "filter gaussian": (gs.spatial_filter, "real ~ {}", {"C": GRAPH}),
    "filter binomial": (gs.spatial_filter, "cbind(hits, 9 - hits) ~ {}", {"family": "binomial", "C": GRAPH}),
}
every_case, with_exposure = (
    pytest.mark.parametrize("case", c) for c in (CASES, ["hglm", "copcar", "filter"])
)


@functools.cache
def table():
    rng, (row, column) = np.random.default_rng(5), np.divmod(np.arange(N), SIDE)
    x, E = rng.normal(size=N), rng.uniform(20, 60, N)
    eta = 0.3 * x + np.sin(row / 1.5) / 3 + np.cos(column / 2) / 3
    outcomes = {
        "count": rng.poisson(E * np.exp(eta)),
        "real": eta + rng.normal(0, 0.2, N),
        "high": rng.binomial(1, special.expit(eta)),
        "hits": rng.binomial(9, special.expit(eta)),
    }
    return pd.DataFrame({"x": x, "E": E, "row": row, "column": column, **outcomes}, IDS)


def run(case, data, covariates="x + I(x^2)"):
    model, formula, options = CASES[case]
    return model(formula.format(covariates), data, quiet=True, **options)


@functools.cache
def fitted(case):
    return run(case, table())


@every_case
@settings(max_examples=2)
@given(unit=st.sampled_from([1e5, 1e-5]), origin=st.sampled_from([400, -30]), seed=st.integers(1, 99))
def test_units_origins_and_order_change_nothing_else(case, unit, origin, seed):
    data, fit = table(), fitted(case)
    other = data.assign(x=unit * (data.x + origin), real=unit * (data.real + 1e4))
    again = run(case, other.sample(frac=1, random_state=seed))
    scale, level = (unit, 1e4) if "gaussian" in case else (1, 0)
    assert again.converged == fit.converged
    assert_allclose(again.coef.iloc[2] * unit**2 / scale, fit.coef.iloc[2], atol=1e-4)
    ours, theirs = fit.predict(type="link"), again.predict(type="link").loc[IDS] / scale
    assert_allclose(theirs.estimate - level, ours.estimate, atol=1e-4)
    if "seed" in CASES[case][2]:  # simulated standard errors are the same only in the same order
        theirs = run(case, other).predict(type="link")
    assert_allclose(theirs.upper, ours.upper + level, atol=2e-3)


@every_case
def test_predictions_are_the_fitted_values_with_intervals(case, tmp_path):
    fit, data = fitted(case), table()
    fit.save(tmp_path / "fit")
    whole, part = fit.predict(), gs.load(tmp_path / "fit").predict(data.iloc[:4:-3])
    assert_allclose(whole.estimate, fit.fitted())
    assert ((whole.lower < whole.estimate) & (whole.estimate < whole.upper)).all()
    pd.testing.assert_frame_equal(part, whole.iloc[:4:-3])
    new, X = pd.DataFrame({"x": [0.0, 2.0], "E": 1.0}), np.array([[1, 0, 0], [1, 2, 4]])
    off = {"hglm": {"random": False}, "copcar": {}}.get(case.split()[0], {"spatial": False})
    found = fit.predict(new, type="link", **off)
    assert_allclose([found.estimate, found.se**2], [X @ fit.coef, np.diag(X @ fit.vcov() @ X.T)])
    if "spatial" in off:
        with pytest.raises(ValueError, match="spatial=False"):
            fit.predict(new)


@every_case
def test_rates_are_counts_over_exposure_or_trials(case):
    fit = fitted(case)
    size = {"count": table().E, "cbind": 9}.get(fit.formula[:5], 1)
    assert_allclose(fit.fitted(rates=False), fit.fitted(rates=True) * size)
    assert fit.fitted().equals(fit.fitted(rates=fit.family.has_trials))


@with_exposure
def test_an_unpopulated_area_stays_and_gets_a_rate(case):
    data, empty = table(), IDS == "a20"
    fit = run(case, data.assign(E=data.E * ~empty, count=data["count"] * ~empty))
    missing = run(case, data.assign(count=data["count"].mask(empty)))
    assert_allclose(fit.fitted(rates=True), missing.fitted(rates=True), rtol=1e-6)
    assert fit.nobs == N - 1 and fit.fitted()["a20"] == fit.predict().upper["a20"] == 0
    with pytest.raises(ValueError, match="a20"):
        run(case, data.assign(E=data.E * ~empty))


@with_exposure
def test_an_offset_without_its_log_is_refused(case):
    model, _, options = CASES[case]
    with pytest.raises(ValueError, match=r"log\("):
        model("count ~ offset(E)", table().assign(E=table().E * 100), **options)


@every_case
def test_held_out_densities_survive_saving_and_do_not_see_the_outcome(case, tmp_path):
    fit, rows = fitted(case), np.arange(N) % 7 == 0
    fit.save(tmp_path / "fit")
    densities = gs.load(tmp_path / "fit")._held_out(rows, 1)
    assert densities.shape == (rows.sum(),) and np.isfinite(densities).all()
    other = gs.load(tmp_path / "fit")
    other._design.y[0] = 1 - other._design.y[0] if case == "autologistic" else 0
    changed = other._held_out(rows, 1)
    assert_allclose(changed[1:], densities[1:], rtol=1e-9)
    if case == "autologistic":
        assert np.exp([changed[0], densities[0]]).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("family", "y", "trials"),
    [("poisson", 0, None), ("poisson", 900, None), ("binomial", 1, 1), ("Gamma", 3, None)],
)
def test_the_predictive_density_matches_quadrature(family, y, trials):
    family, sds = FAMILIES[family], np.array([0.05, 0.7, 4.0])
    found = log_predictive(family, np.full(3, float(y)), np.full(3, 1.5), sds, trials, 5.0)
    eta = np.linspace(-30, 30, 120_001)[:, None]
    heights = family.log_density(y, eta, trials, 5.0) + stats.norm.logpdf(eta, 1.5, sds)
    top = heights.max(axis=0)
    assert_allclose(found, top + np.log(integrate.trapezoid(np.exp(heights - top), eta, axis=0)), atol=1e-4)
