"""Each hyperparameter's default prior is of its own kind, and follows the data's units."""

import numpy as np
import pandas as pd
import pytest

import geostanpy as gs
from geostanpy.bayes import pipeline

A = gs.adjacency_matrix(3, 3)


class Stop(Exception):
    pass


@pytest.fixture
def priors_of(monkeypatch):
    def stop(model, *_):
        raise Stop(model.priors)

    def priors(function, *given, **options):
        with pytest.raises(Stop) as stopped:
            function(*given, quiet=True, **options)
        return stopped.value.args[0]

    monkeypatch.setattr(pipeline, "draw", stop)
    return priors


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"area": np.repeat(range(9), 5), "t": np.tile(range(5), 9)})
    return data.assign(y=rng.normal(50, 4, 45), x=rng.normal(size=45), w=rng.lognormal(size=45))


@pytest.mark.parametrize(
    "term", ["ar1(t)", "rw1(t)", "rw2(t)", "st(t, type='ar1')", "st(t, type=4, order=2)", "svc(x)"]
)
def test_scales_follow_the_outcomes_unit_and_correlations_do_not(priors_of, term):
    small, large = (
        priors_of(gs.stan_glm, f"y ~ {term}", table().eval(f"y = y * {unit}"), area="area", C=A)
        for unit in (1, 1000)
    )
    scales = [name for name in small if name.endswith("_scale")]
    assert scales
    for name in scales:
        assert small[name].prob == 0.01 and large[name].upper == pytest.approx(1000 * small[name].upper)
    assert all(repr(small[name]) == repr(large[name]) for name in small if "rho" in name)


@pytest.mark.parametrize("prior", [None, "geostan"])
@pytest.mark.parametrize("unit", [1e-8, 1e6])
def test_the_prior_of_sigma_follows_the_unit_of_the_weights(priors_of, unit, prior):
    plain, scaled = (
        priors_of(gs.stan_glm, "y ~ x", table(), weights=table()["w"] * k, prior=prior) for k in (1, unit)
    )
    assert scaled["sigma"].scale == pytest.approx(np.sqrt(unit) * plain["sigma"].scale)


def test_an_effect_for_each_row_is_allowed_beside_known_noise(priors_of):
    data = table().assign(id=range(45))
    with pytest.raises(ValueError, match=r"duplicates the outcome's noise.*`se`"):
        gs.stan_glm("y ~ (1 | id)", data)
    options = {"weights": "w", "prior": {"sigma": gs.fixed(1)}}
    written, given = (
        priors_of(gs.stan_glm, "y ~ (1 | id)", data, **options),
        priors_of(gs.stan_glm, "y ~ 1", data, re="~ id", **options),
    )
    assert repr(written["iid_id_scale"]) == repr(given["tau"])


@pytest.mark.parametrize("function", [gs.stan_car, gs.stan_sar])
@pytest.mark.parametrize("idle", [{"weights": np.ones(9)}, {"area": "area"}])
def test_an_idle_argument_that_changes_the_model_is_announced(priors_of, function, idle):
    C = A if function is gs.stan_car else gs.row_standardize(A)
    with pytest.warns(gs.GeostanpyWarning, match="latent field plus independent noise"):
        assert "sigma" in priors_of(function, "y ~ x", table().query("t == 0").reset_index(), C=C, **idle)


def test_an_argument_of_other_models_is_not_suggested_for_itself():
    with pytest.raises(ValueError, match=r"Unknown argument 'method'. Other models take it"):
        gs.stan_esf("y ~ x", table(), area="area", C=A, method="ep")
