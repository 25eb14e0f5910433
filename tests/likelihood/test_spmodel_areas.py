"""Several rows an area, unpopulated areas, and results by area."""

import numpy as np
import pandas as pd
import pytest
import spmodel_dense as dense
from numpy.testing import assert_allclose

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore:The estimate is on a boundary", "ignore:.*(island|component)")
IDS = dense.table().index
GRAPH = pd.DataFrame(dense.graph().toarray(), IDS, IDS)
VALUES = {"de": 0.5, "ie": 0.2, "range": 0.7, "extra": 0.4}


@pytest.mark.parametrize(("family", "kind", "ie"), [("gaussian", "sar", 0.2), ("poisson", "car", 0.0)])
def test_rows_that_share_areas_agree_with_dense_algebra(family, kind, ie):
    data, values = dense.table(family, n=90, missing=[3, 50]), VALUES | {"ie": ie}
    codes = np.random.default_rng(1).integers(1, 41, 90)  # the first area has no rows
    data["zone"] = IDS[codes]
    options = {"C": GRAPH, "area": "zone", "spcov_initial": gs.spcov_params(kind, **values)}
    model = gs.spautor if family == "gaussian" else gs.spgautor
    with pytest.warns(gs.GeostanpyWarning, match="no rows"):
        fit = model(dense.formula(family), data, **options | ({} if ie else {"family": family}))
    G = dense.covariance(kind, dense.table(), values | {"ie": 0}, dense.graph())
    new = pd.DataFrame({"zone": IDS, "x": 0.0, "o": 0.0, "y": np.nan, "m": 1})
    both, places = pd.concat([data, new]), np.r_[codes, np.arange(41)]
    expected = dense.solve(family, both, G[places][:, places] + max(ie, 1e-7) * np.eye(131))
    assert -2 * fit.loglik == pytest.approx(expected["value"], abs=1e-3)
    predicted = pd.concat([fit.predict(se_fit=True), fit.predict(new, se_fit=True)])
    assert_allclose(predicted, np.c_[expected["predicted"], expected["errors"].diagonal() ** 0.5], atol=1e-4)
    assert_allclose(fit.spatial()["mean"][IDS], predicted.fit[2:] - fit.coef["intercept"], atol=1e-9)
    assert np.isfinite(fit.loocv()).all() and np.isfinite(fit.vcov(var_correct=False)).all(axis=None)
    assert "in 41 areas" in repr(fit)
    with pytest.warns(gs.GeostanpyWarning, match="no rows"):
        assert fit.update(data=data[::-1]).loglik == pytest.approx(fit.loglik)
    with pytest.raises(ValueError, match="'nowhere'"):
        fit.predict(new.assign(zone="nowhere"))


def test_poisson_strata_give_the_fit_of_their_totals(tmp_path):
    totals, rng = dense.table(), np.random.default_rng(2)
    first = rng.binomial(totals.y.astype(int), 0.3)
    parts = [totals.assign(y=y, o=totals.o + np.log(p)) for y, p in [(first, 0.3), (totals.y - first, 0.7)]]
    strata = pd.concat(parts).rename_axis("zone").reset_index().sample(frac=1, random_state=rng)
    whole = gs.spgautor("y ~ x + offset(o)", totals, family="poisson", C=GRAPH)
    split = gs.spgautor("y ~ x + offset(o)", strata, family="poisson", C=GRAPH, area="zone")
    split.save(tmp_path / "fit")
    split = gs.load(tmp_path / "fit")
    assert_allclose(split.summary(), whole.summary(), atol=2e-3, rtol=2e-3)
    assert_allclose(split.spatial().loc[IDS], whole.spatial(), atol=2e-3)
    assert_allclose(split.fitted(rates=True), whole.fitted(rates=True)[strata.zone], rtol=2e-3)
    assert len(gs.sp_diag(split).axes) == 2


def test_gaussian_rows_in_areas_have_noise():
    data = dense.table("gaussian", n=82).assign(zone=np.tile(IDS, 2))
    assert "ie" in gs.spautor("y ~ x", data, C=GRAPH, area="zone").estimated
    with pytest.raises(ValueError, match="needs noise"):
        gs.spautor(
            "y ~ x", data, C=GRAPH, area="zone", spcov_initial=gs.spcov_initial("car", ie=0, known="ie")
        )


def test_an_unpopulated_area_has_a_rate_and_no_cases():
    data, empty = dense.table(), IDS == "r5"
    options = {"family": "poisson", "C": GRAPH, "spcov_initial": gs.spcov_params("car", **VALUES)}
    fit, missing = (
        gs.spgautor("y ~ x + offset(log(m))", rows, **options)
        for rows in (data.assign(y=data.y * ~empty, m=data.m * ~empty), data.assign(y=data.y.mask(empty)))
    )
    assert fit.loglik == pytest.approx(missing.loglik) and "to predict" not in repr(fit)
    assert_allclose(fit.fitted(rates=True), missing.fitted() / data.m)
    assert_allclose(fit.fitted(), missing.fitted() * ~empty)
    assert_allclose(fit._diagnosis().fitted, missing._diagnosis().fitted)
    assert fit.predict(data[empty].assign(m=0), type="response").item() == 0


def test_the_spatial_effect_of_points_is_their_kriged_field():
    data, values = dense.table("gaussian"), {"de": 0.5, "ie": 0.2, "range": 2.0}
    known = gs.spcov_params("exponential", **values)
    fit = gs.splm("y ~ x + offset(o)", data, spcov_initial=known, xcoord="east", ycoord="north")
    S = dense.covariance("exponential", data, values)
    G, found = S - 0.2 * np.eye(41), dense.solve("gaussian", data, S)
    assert_allclose(fit.spatial()["mean"], G @ found["P"] @ found["w"])
    assert_allclose(fit.spatial()["sd"] ** 2, np.diag(G - G @ found["P"] @ G))
