"""A default prior never decides the answer, and a prior that fights the data says so."""

import itertools
import warnings

import monte_carlo
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from scipy import special

import geostanpy as gs
from geostanpy.latent.peaks import survey_peaks

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

N = 36
IDS = pd.Index([f"a{k:02}" for k in range(N)])
A = pd.DataFrame(support.lattice(6).toarray(), IDS, IDS)
RUN = {"chains": 2, "iter": 1150, "warmup": 150, "seed": 1, "quiet": True, "cores": 1, "engine": "embedded"}
W = gs.row_standardize(A)
#: The function, the outcome, and further arguments.
MODELS = {
    "glm": (gs.stan_glm, "score", {"re": "~ g"}),
    "student": (gs.stan_glm, "score", {"family": "student_t"}),
    "binary": (gs.stan_glm, "high", {"family": "binomial"}),
    "rare": (gs.stan_glm, "rare", {"family": "poisson"}),
    "car": (gs.stan_car, "score", {"C": A}),
    "leroux": (gs.stan_car, "count", {"C": A, "type": "leroux", "family": "negative_binomial"}),
    "error": (gs.stan_sar, "score", {"C": W, "type": "SDEM"}),
    "lag": (gs.stan_sar, "score", {"C": W, "type": "SLM"}),
    "icar": (gs.stan_icar, "score", {"C": A, "family": "gaussian"}),
    "bym2": (gs.stan_icar, "count", {"C": A, "type": "bym2"}),
    "esf": (gs.stan_esf, "score", {"C": A}),
    "sglmm": (gs.sparse_sglmm, "score", {"C": A, "attractive": 5}),
    "me": (gs.stan_glm, "score", {"ME": None}),
    "terms": (gs.stan_glm, "score", {"C": A, "terms": " + rw1(t) + svc(x)"}),
}


def table():
    rng, (north, east) = np.random.default_rng(2), np.divmod(np.arange(N), 6)
    x, trend = rng.normal(size=N), (east + north - 5) / 4
    columns = {
        "x": x,
        "g": np.arange(N) % 4,
        "t": np.arange(N) * 5 % 6,
        "score": x + trend + rng.normal(size=N),
    }
    columns |= {
        "count": rng.poisson(np.exp(2 + x / 3 + trend / 3)),
        "rare": 1 * (np.argsort(np.argsort(x)) % 9 == 7),
    }
    return pd.DataFrame(columns | {"high": 1 * (x + rng.logistic(size=N) > 0)}, IDS)


def answers(name, x=(1, 0), y=(1, 0), order=None):
    """Return the slope and the fitted values, in the original units and order, from data in other ones."""
    (function, outcome, options), data = MODELS[name], table()
    y = y if outcome == "score" else (1, 0)
    data = data.assign(x=(data["x"] + x[1]) * x[0], score=(data["score"] + y[1]) * y[0])
    data, options = data if order is None else data.sample(frac=1, random_state=order), dict(options)
    if "ME" in options:
        options["ME"] = gs.prep_me_data({"x": np.full(N, 0.3 * x[0])})
    fit = function(f"{outcome} ~ x{options.pop('terms', '')}", data, **options, **RUN)
    slope, fitted = fit.as_matrix("x") * x[0] / y[0], fit.fitted(summary=False) / y[0] - y[1]
    fitted = fitted[:, data.index.get_indexer(IDS)]
    shares = [fit.as_matrix(row) for row in fit.summary().index if row.endswith("rho")]
    fitted = fitted if outcome == "score" else fit.family.apply_link(fitted)
    return monte_carlo.summarise(np.hstack([slope, fitted, *shares]), 2)


#: Units and origins of x and y, which the models take in turn. The audit crosses them with all else.
UNITS = [((1e-4, 2000), (1e4, -78)), ((1e4, -78), (1e-4, 2000)), ((0.01, 0), (0.01, 2000))]


@pytest.mark.parametrize(("name", "units"), list(zip(MODELS, itertools.cycle(UNITS))), ids=list(MODELS))
def test_units_origins_and_order_change_nothing_else(name, units):
    monte_carlo.assert_close(answers(name, *units, order=1), answers(name), mean=0.05, sd=0.05)


def test_a_lag_models_rho_does_not_depend_on_the_level():
    import spreg
    from libpysal.weights import lat2W

    w, x = lat2W(12, 12), np.random.default_rng(0).normal(size=144)
    w.transform = "r"
    y = gs.sim_sar(mu=0.8 * x, rho=0.6, w=w.sparse, type="SLM", seed=1) + 78
    with warnings.catch_warnings(action="ignore"):
        theirs = spreg.ML_Lag(y[:, None], x[:, None], w)
    with warnings.catch_warnings(action="error"):
        fit = gs.stan_sar("y ~ x", {"x": x, "y": y}, C=w, type="SLM", **RUN)
    exact = pd.DataFrame({"mean": theirs.betas.ravel(), "sd": theirs.std_err})
    # The posterior of rho is skewed away from its limit, so its mean is a little below the maximum.
    monte_carlo.assert_close(monte_carlo.parameters(fit, ["intercept", "x", "sar_rho"]), exact, 0.2, 0.1)
    with pytest.warns(gs.GeostanpyWarning, match="'intercept' fights the data.*Leave out prior='geostan'"):
        gs.stan_sar("y ~ x", {"x": x, "y": y}, C=w, type="SLM", prior="geostan", **RUN)


@pytest.mark.parametrize("centerx", [False, True])
@pytest.mark.parametrize("origin", [35, 2000])
def test_a_polynomial_far_from_zero_is_least_squares(origin, centerx):
    rng = np.random.default_rng(1)
    lat = origin + rng.uniform(-2, 2, 100)
    y = 100 * (rng.normal(size=100) / 2 - (lat - origin) ** 2)
    exact = sm.OLS(y, np.vander(lat - origin, 3)).fit()
    fit = gs.stan_glm("y ~ lat + I(lat^2)", {"y": y, "lat": lat}, centerx=centerx, **RUN)
    wanted = pd.DataFrame({"mean": exact.params[:1], "sd": exact.bse[:1] * np.sqrt(97 / 94)})
    monte_carlo.assert_close(monte_carlo.parameters(fit, ["I(lat^2)"]), wanted, 0.02, 0.02)


def test_a_logit_slope_in_proportions_is_that_of_the_plain_glm():
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    y = rng.binomial(1, special.expit(x))
    exact = sm.GLM(y, np.c_[np.ones(400), x / 100], sm.families.Binomial()).fit()
    fit = gs.stan_glm("y ~ x", {"y": y, "x": x / 100}, family="binomial", **RUN)
    wanted = pd.DataFrame({"mean": exact.params, "sd": exact.bse})
    monte_carlo.assert_close(monte_carlo.parameters(fit), wanted, 0.15, 0.05)  # a logit's posterior is skewed


def test_separation_warns_and_follows_the_unit():
    data, found = table().assign(y=lambda d: 1 * (d["x"] > 0)), []
    for unit, origin in ((1, 0), (1000, 5)):
        with pytest.warns(gs.GeostanpyWarning, match="hardly bounds the coefficient of 'x'"):
            fit = gs.stan_glm("y ~ x", data.assign(x=unit * (data["x"] + origin)), family="binomial", **RUN)
        found.append(monte_carlo.summarise(unit * fit.as_matrix("x"), 2))
    monte_carlo.assert_close(*found, 0.05, 0.05)


def test_weak_defaults_are_geostans_own():
    fits = [
        gs.stan_car("count ~ x", table(), C=A, family="poisson", prior=prior, **RUN | {"iter": 160})
        for prior in (None, "geostan", {"defaults": "geostan", "beta": gs.normal(0, 5)})
    ]
    assert repr(fits[0].priors) == repr(fits[1].priors) == repr(fits[2].priors)


@pytest.mark.parametrize(
    ("prior", "name"),
    [
        ({"beta": gs.normal(0, 0.02)}, "beta"),
        ({"intercept": gs.normal(5, 0.2)}, "intercept"),
        ({"car_scale": gs.normal(0, 0.2)}, "car_scale"),
        ({"car_scale": gs.uniform(0, 1)}, "car_scale"),
        ({"car_rho": gs.beta2(2, 200)}, "car_rho"),
    ],
)
def test_a_prior_that_fights_the_data_is_named_and_its_remedy_works(prior, name):
    rng, lattice = np.random.default_rng(0), support.lattice(15)
    x = rng.normal(size=225)
    data = {"x": x, "y": x + gs.sim_sar(rho=0.6, w=gs.row_standardize(lattice), seed=1)}
    with pytest.warns(gs.GeostanpyWarning, match=f"The prior '{name}'.* fights the data.*leave '{name}' out"):
        gs.stan_car("y ~ x", data, C=lattice, prior=prior, **RUN)
    agreeing = {"beta": gs.normal(1, 0.3), "car_scale": gs.inv_gamma(1, 0.01, on="variance")}
    for left in (None, agreeing):
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", gs.ConvergenceWarning)
            gs.stan_car("y ~ x", data, C=lattice, prior=left, **RUN)


def test_the_major_mode_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    y = 30 * x + rng.normal(size=100)
    with pytest.warns(gs.GeostanpyWarning, match="'beta' fights the data"):
        fit = gs.stan_glm("y ~ 0 + x", {"x": x, "y": y}, prior={"beta": gs.normal(0, 1)}, **RUN)
    slope, sigma = np.meshgrid(np.linspace(-3, 33, 3000), np.exp(np.linspace(-1, 4.5, 300)))
    prior, squares = fit.priors["sigma"], y @ y - 2 * slope * (x @ y) + slope**2 * (x @ x)
    height = (
        -99 * np.log(sigma)
        - squares / 2 / sigma**2
        - slope**2 / 2
        - 5.5 * np.log1p((sigma / prior.scale) ** 2 / 10)
    )
    weights = special.softmax(height)
    mean = np.array([(weights * value).sum() for value in (slope, sigma)])
    sd = np.sqrt([(weights * value**2).sum() for value in (slope, sigma)] - mean**2)
    monte_carlo.assert_close(monte_carlo.parameters(fit), pd.DataFrame({"mean": mean, "sd": sd}), 0.01, 0.01)


@pytest.mark.parametrize(("weight", "rival"), [(0.3, True), (1e-4, False)])
def test_a_second_peak_is_a_rival_if_it_has_mass(weight, rival):
    def mixture(t):
        return np.logaddexp(np.log(weight) - 8 * t @ t, -8 * (t - [4, 0]) @ (t - [4, 0]))

    found = survey_peaks(lambda t, _: (mixture(t), None), np.full(2, 0.3), [0, 1], [])
    np.testing.assert_allclose(found.peak.center, [4, 0], atol=0.01)
    assert (found.rival is not None) == rival


def test_a_fit_with_a_rival_peak_is_not_converged():
    """The prior's width is set where the two explanations of the outcome are equally likely."""
    rng = support.fixed_rng(0)
    x = rng.normal(size=100)
    data = {"x": x, "y": 30 * x + rng.normal(size=100)}
    sigma, spread = np.exp(np.linspace(-1, 4.5, 500))[:, None], np.linspace(1, 2, 2001)
    variance, fitted = sigma**2 + spread**2 * (x @ x), (x @ data["y"]) ** 2 / (x @ x)
    height = (
        -98 * np.log(sigma)
        - (data["y"] @ data["y"] - fitted) / 2 / sigma**2
        - (np.log(variance) + fitted / variance) / 2
    )
    narrow = special.softmax(height, axis=0)[sigma[:, 0] < 5].sum(axis=0)
    prior = {"beta": gs.normal(0, spread[np.abs(narrow - 0.5).argmin()])}
    with pytest.warns(gs.GeostanpyWarning) as caught:
        fit = gs.stan_glm("y ~ 0 + x", data, prior=prior, **RUN)
    assert not fit.converged and any("second peak, with sigma near" in str(found.message) for found in caught)


def test_the_horseshoe_is_the_same_for_cells_and_for_their_trials():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"area": IDS, "n": 10, "y": rng.binomial(10, np.linspace(0.1, 0.9, N))})
    trials = cells.loc[cells.index.repeat(10)].reset_index(drop=True)
    trials = trials.assign(n=1, y=1 * (trials.groupby("area").cumcount() < trials.y))
    options = RUN | {"C": A, "area": "area", "family": "binomial", "chains": 1, "iter": 20, "warmup": 10}
    slabs = [
        gs.stan_esf("cbind(y, n - y) ~ 1", d, **options).priors["beta_ev"].slab_scale for d in (cells, trials)
    ]
    logits = np.log((cells.y + 0.5) / (10.5 - cells.y))
    assert slabs == pytest.approx([0.5 * logits.std() * np.sqrt(N - 1)] * 2)


def test_a_field_and_overdispersion_can_each_have_a_peak():
    """Large counts tell each area's rate exactly, so a log-normal or a gamma law may explain them."""
    rng = support.fixed_rng(3)
    data = pd.DataFrame({"y": rng.poisson(2000 * rng.gamma(2, 0.5, 36))})
    options = {"type": "bym2", "family": "negative_binomial", "chains": 1, "iter": 40, "quiet": True}
    with pytest.warns(gs.ConvergenceWarning, match="second peak, with dispersion near"):
        gs.stan_icar("y ~ 1", data, C=gs.adjacency_matrix(6, 6), seed=1, **options)


def test_priors_whose_rates_overflow_warn_and_the_remedy_gives_finite_ones():
    data = pd.DataFrame({"year": np.arange(2000, 2020), "y": np.arange(20)})
    options = {"family": "poisson", "prior_only": True, "chains": 1, "seed": 1, "quiet": True}
    with pytest.warns(gs.GeostanpyWarning, match="overflow.*centerx=True"):
        gs.stan_glm("y ~ year", data, prior={"beta": gs.normal(0, 1)}, **options)
    fit = gs.stan_glm("y ~ year", data, prior={"beta": gs.normal(0, 1)}, centerx=True, **options)
    assert np.isfinite(fit.fitted()).all(axis=None)
