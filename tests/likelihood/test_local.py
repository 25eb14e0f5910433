"""Nearest-neighbour fits against the exact ones, which other tests hold to dense algebra."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from spmodel_dense import GLM_FAMILIES, formula, quietly, table

import geostanpy as gs
from geostanpy.families import FAMILIES
from geostanpy.likelihood.spmodel import local_options

XY = {"xcoord": "east", "ycoord": "north", "quiet": True}
PLAIN = {"de": 0.6, "ie": 0.15, "range": 2.0}
TURNED = PLAIN | {"rotate": 0.7, "scale": 0.5}
EFFECTS = {"1 | g": 0.3, "x | g": 0.1, "1 | site": 0.2}


def fitted(data, family="gaussian", values=PLAIN, kind="exponential", effects=None, **options):
    """Fit with every parameter known, or if `values` is None with none."""
    if values is not None:
        options["spcov_initial"] = gs.spcov_initial(kind, **values, known="given")
        if family != "gaussian" and FAMILIES[family].has_dispersion:
            options["dispersion_initial"] = gs.dispersion_initial(family, 6.0, known="dispersion")
    if effects:
        options["random"] = " + ".join(f"({name})" for name in effects).replace("(x", "(0 + x")
        options["randcov_initial"] = gs.randcov_initial(effects, known="given")
    model, extra = (gs.splm, {}) if family == "gaussian" else (gs.spglm, {"family": family})
    return quietly(model, formula(family), data, spcov_type=kind, **XY, **extra, **options)


def revisited(family, n=36, seed=0):
    """A table in which a third of the rows repeat the place of another."""
    data = table(family, n, seed)
    site = np.r_[: n - n // 3, np.random.default_rng(seed).integers(0, n // 4, n // 3)]
    return data.assign(east=data.east.to_numpy()[site], north=data.north.to_numpy()[site], site=site)


def new_rows(data):
    """New places, fitted places, and a new level of each grouping."""
    new = pd.concat([table(n=12, seed=5).assign(site=np.arange(12) * 4), data.iloc[:4]], ignore_index=True)
    return new.assign(g=new.g.mask(new.index == 2, "new"), half=new.half.mask(new.index == 3, "new"))


def survey(family, n, seed=0, points=None, kind="exponential", length=1.5, nugget=0.3):
    """Data from the model itself, on a square of side 10."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 10, (n, 2)) if points is None else points
    t = cdist(xy, xy) / length
    S = np.exp(-t if kind == "exponential" else -(t**2)) + nugget * np.eye(n)
    data = pd.DataFrame({"east": xy[:, 0], "north": xy[:, 1], "x": rng.normal(size=n), "o": 0.0, "m": 1})
    eta = 0.3 + 0.5 * data.x.to_numpy() + np.linalg.cholesky(S) @ rng.normal(size=n)
    data["y"] = eta if family == "gaussian" else FAMILIES[family].sample(rng, eta, data.m, 6.0)
    return data.assign(g=rng.integers(0, 6, n))


def assert_near(local, exact, new, **options):
    assert (abs(local.coef - exact.coef) / exact.summary().se).max() < 0.2
    ours, theirs = (fit.predict(new, se_fit=True, **options) for fit in (local, exact))
    assert (abs(ours.fit - theirs.fit) / theirs.se).max() < 0.1
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.03)


CASES = [(family, {"effects": EFFECTS, "values": TURNED}) for family in ["gaussian", *GLM_FAMILIES]] + [
    ("gaussian", {"estmethod": "ml"}),
    ("poisson", {"estmethod": "ml", "effects": {"1 | g": 0.3}}),
    ("gaussian", {"partition_factor": "half", "kind": "matern", "values": PLAIN | {"extra": 1.7}}),
    ("binomial", {"partition_factor": "half", "kind": "gaussian"}),
    ("gaussian", {"kind": "spherical", "values": PLAIN | {"de": 0.0}}),
    ("poisson", {"values": PLAIN | {"de": 0.0}}),
    ("poisson", {"values": PLAIN | {"ie": 0.0}}),
]


@pytest.mark.parametrize(("family", "options"), CASES)
def test_with_every_earlier_point_as_a_neighbour_it_is_the_exact_fit(family, options):
    data = revisited(family)
    local, exact = (fitted(data, family, local=local, **options) for local in ({"neighbors": 99}, False))
    new = {"newdata": new_rows(data), "se_fit": True, "allow_new_levels": True}
    for result in (
        lambda fit: [fit.loglik, fit.deviance, fit.pseudo_r2],
        lambda fit: fit.summary(),
        lambda fit: fit.vcov(var_correct=False),
        lambda fit: fit.predict(**new),
        lambda fit: fit.predict(**new, block=True),
        lambda fit: fit.predict(new["newdata"], allow_new_levels=True),
        lambda fit: fit.fitted("spcov"),
        lambda fit: fit.loocv(cv_predict=True),
        lambda fit: fit.residuals("standardized"),
        lambda fit: fit.covmatrix(),
    ):
        np.testing.assert_allclose(result(local), result(exact), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_search_finds_the_exact_estimates(family):
    data = survey(family, 50)
    local, exact = (fitted(data, family, None, local=local) for local in ({"neighbors": 49}, False))
    assert local.converged
    assert local.loglik == pytest.approx(exact.loglik, abs=1e-4)
    np.testing.assert_allclose(local.coef, exact.coef, atol=2e-3)


@pytest.mark.parametrize(
    ("family", "restricted"), [("gaussian", True), ("gaussian", False), ("poisson", True), ("Gamma", True)]
)
def test_the_gradient_is_that_of_the_approximate_likelihood(family, restricted, monkeypatch):
    monkeypatch.setattr("geostanpy.likelihood.spmodel.local_places._BLOCK", 6000)
    data = revisited(family, 150).assign(g=np.arange(150) % 25)
    options = {"kind": "matern", "effects": EFFECTS, "partition_factor": "half", "local": {"neighbors": 4}}
    state = fitted(data, family, TURNED | {"extra": 1.2}, **options)._state
    values, evaluate = state.values, state.objective.evaluate
    for name, slope in evaluate(values, list(values), state.eta, restricted).gradient.items():
        moved = ({**values, name: values[name] + step} for step in (1e-4, -1e-4))
        up, down = (evaluate(other, [], state.eta, restricted).value for other in moved)
        assert slope == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-4), name


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_thirty_neighbours_come_near_the_exact_fit(family):
    data = survey(family, 550)
    options = {"values": {"de": 1.0, "ie": 0.3, "range": 1.5}, "effects": {"1 | g": 0.1}}
    local, exact = (fitted(data[:450], family, local=local, **options) for local in (True, False))
    assert_near(local, exact, data[450:])
    assert_near(local, exact, data[450:], block=True)


def test_kriging_is_the_same_on_any_number_of_cores_and_among_any_other_points():
    fit = fitted(survey("gaussian", 300), effects={"1 | g": 0.1}, local=True)
    rng = np.random.default_rng(0)
    new = pd.DataFrame(rng.uniform(-3, 13, (400, 2)), columns=["east", "north"]).assign(x=0.0, o=0.0, g=2)
    for result in (
        lambda cores: fit.predict(new, se_fit=True, cores=cores),
        lambda cores: fit.predict(new, se_fit=True, block=True, cores=cores),
        lambda cores: fit.simulate(new, samples=3, seed=1, cores=cores),
    ):
        np.testing.assert_array_equal(result(1), result(3))
    np.testing.assert_allclose(fit.predict(new[::-9], se_fit=True), fit.predict(new, se_fit=True)[::-9])


def test_predictions_between_clusters_draw_on_both_sides():
    rng = np.random.default_rng(0)
    points = np.repeat([[2, 2], [2, 7], [7, 4]], 250, axis=0) + rng.uniform(-1, 1, (750, 2))
    data = survey("gaussian", 750, points=points, length=4.0)
    local, exact = (
        fitted(data, values={"de": 1, "ie": 0.3, "range": 4}, local=local) for local in (True, False)
    )
    ours, theirs = (fit.predict(survey("gaussian", 200, 1), se_fit=True) for fit in (local, exact))
    assert np.sqrt(np.mean((ours.fit - theirs.fit) ** 2 / theirs.se**2)) < 0.1
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.03)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_simulation_has_the_means_and_covariances_of_kriging(family, monkeypatch):
    monkeypatch.setattr("geostanpy.latent.vecchia._HEAD", 1)
    data = revisited(family, 200)
    local, exact = (fitted(data, family, effects=EFFECTS, local=local) for local in (True, False))
    new, size = new_rows(data), 10_000
    draws, others = (fit.simulate(new, samples=size, allow_new_levels=True, seed=1) for fit in (local, exact))
    kriged = local.predict(new, se_fit=True, allow_new_levels=True)
    assert (abs(draws.mean(axis=0) - kriged.fit) / kriged.se).max() < 4.5 / np.sqrt(size)
    np.testing.assert_allclose(draws.std(axis=0), kriged.se, rtol=4.5 / np.sqrt(2 * size))
    np.testing.assert_allclose(np.corrcoef(draws.T), np.corrcoef(others.T), atol=5 * np.sqrt(2 / size))


def test_draws_from_the_model_have_its_covariance():
    fit = fitted(revisited("gaussian", 30), effects=EFFECTS, local=True)
    draws = fit._state.objective.covariance.sample(fit._state.values, np.random.default_rng(0), 20_000)
    S = fit.covmatrix().to_numpy()
    assert np.abs((np.cov(draws.T) - S) / np.sqrt(np.outer(S.diagonal(), S.diagonal()))).max() < 0.05


@settings(max_examples=4)
@given(st.sampled_from(["gaussian", "poisson"]), st.integers(0, 1000), st.booleans())
def test_results_do_not_depend_on_the_order_of_rows_or_the_unit(family, seed, lattice):
    data = revisited(family, 120, seed)
    if lattice:
        data = data.assign(east=data.site % 11 * 1.0, north=data.site // 11 * 1.0)
    new = table(n=5, seed=seed)

    def moved(rows):
        return rows.assign(east=5e5 + 1000 * rows.east, north=4e6 + 1000 * rows.north)

    first = fitted(data, family, local={"neighbors": 5})
    other = moved(data.sample(frac=1, random_state=seed))
    second = fitted(other, family, PLAIN | {"range": 2000.0}, local={"neighbors": 5})
    assert second.loglik == pytest.approx(first.loglik, abs=1e-6)
    expected = first.predict(new, se_fit=True)[::-2]
    np.testing.assert_allclose(second.predict(moved(new[::-2]), se_fit=True), expected, atol=1e-6)


def test_a_saved_fit_keeps_its_neighbours(tmp_path):
    data = table(n=120, missing=range(5))
    fit = fitted(data, "poisson", local={"neighbors": 6})
    expected = fit.predict(se_fit=True)
    fit.save(tmp_path / "fit.zip")
    for other in (gs.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fit)), fit.update()):
        pd.testing.assert_frame_equal(other.predict(se_fit=True), expected)
        assert "6 nearest neighbours" in repr(other)
    with pytest.warns(UserWarning, match="same `local`"):
        gs.glances(fit, fit.update(local=False))


def test_a_large_exact_fit_suggests_local(monkeypatch):
    monkeypatch.setitem(local_options._MANY_ROWS, True, 40)
    with pytest.warns(UserWarning, match="local=True"):
        fitted(table("gaussian"))
    with warnings.catch_warnings(action="error"):
        fitted(table("gaussian"), local=False).update()
        fitted(table("gaussian"), local=True)
        fitted(table("gaussian", 40))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"local": 30}, "True, False or a dict"),
        ({"local": {"size": 100}}, "only 'neighbors'"),
        ({"local": {"neighbors": 0}}, "at least 1"),
        ({"local": True, "kind": "wave"}, "oscillates"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(table("gaussian"), **options)


def test_a_smooth_field_with_precise_data_is_flagged():
    data = survey("gaussian", 300, kind="gaussian", length=3.0, nugget=1e-3)
    with pytest.warns(gs.ConvergenceWarning, match="serves poorly"):
        fitted(data, values={"de": 1, "ie": 1e-3, "range": 3}, kind="gaussian", local=True)


def test_the_intercept_keeps_its_standard_error_when_noise_swamps_the_local_variation():
    data, values = survey("gaussian", 600, length=8.0, nugget=2.0), {"de": 1, "ie": 2, "range": 8}
    local, exact = (fitted(data, values=values, local=local) for local in ({"neighbors": 10}, False))
    np.testing.assert_allclose(local.summary().se, exact.summary().se, rtol=0.02)


def test_a_tiny_nugget_and_a_high_level_lose_no_accuracy():
    data = survey("gaussian", 60, nugget=1e-8).assign(y=lambda data: data.y + 1e7)
    fits = [fitted(data, values=PLAIN | {"ie": 1e-8}, local=local) for local in ({"neighbors": 59}, False)]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-5)
    np.testing.assert_allclose(*(fit.loocv(cv_predict=True)[["error", "se"]] for fit in fits), atol=1e-5)


@pytest.mark.parametrize("nugget", [0.3, 1e-6])
def test_a_guided_search_ends_where_the_plain_one_does(nugget, monkeypatch):
    data = survey("gaussian", 520, nugget=nugget)
    plain = fitted(data, values=None, local={"neighbors": 15})
    monkeypatch.setattr("geostanpy.likelihood.spmodel.local._MANY_PLACES", 500)
    guided = quietly(plain.update)
    assert guided.converged
    assert guided.loglik == pytest.approx(plain.loglik, abs=1e-3)
