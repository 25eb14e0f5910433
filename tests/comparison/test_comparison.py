"""Cross-validation by refitting, leave-one-out for latent fields, and the comparison of every kind of fit."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import support
from monte_carlo import SIGMAS
from scipy import stats

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

N, A = 36, support.lattice(6)
RUN = {"chains": 2, "iter": 2150, "warmup": 150, "seed": 1, "quiet": True, "cores": 1, "engine": "embedded"}
WIDE = dict.fromkeys(["intercept", "beta"], gs.normal(0, 2))


def table():
    rng, (north, east) = np.random.default_rng(0), np.divmod(np.arange(N), 6)
    x = rng.normal(size=N)
    y = x + (east + north) / 4 + rng.normal(0, 0.5, N)
    columns = {"x": x, "y": y, "k": rng.poisson(np.exp(1 + y / 2)), "east": east, "north": north}
    return geopandas.GeoDataFrame(columns, geometry=shapely.box(east, north, east + 1, north + 1))


def known_covariance(kind):
    """Return a fit whose hyperparameters are fixed, and the covariance of its outcomes."""
    data, dense = table(), A.toarray()
    D, X = np.diag(dense.sum(axis=1)), np.c_[np.ones(N), data["x"]]
    if kind == "bym":
        known = {"spatial_scale": 0.8, "theta_scale": 0.4, "sigma": 0.2}
        call, own = (
            (gs.stan_icar, {"type": "bym", "family": "gaussian"}),
            0.64 * np.linalg.pinv(D - dense) + 0.2 * np.eye(N),
        )
    elif kind == "car":
        known, call, own = (
            {"car_scale": 1.2, "car_rho": 0.9},
            (gs.stan_car, {}),
            1.44 * np.linalg.inv(D - 0.9 * dense),
        )
    else:
        root = np.linalg.inv(np.eye(N) - 0.7 * np.linalg.solve(D, dense))
        known, call, own = {"sar_scale": 0.7, "sar_rho": 0.7}, (gs.stan_sar, {}), 0.49 * root @ root.T
    C = gs.row_standardize(A) if kind == "sar" else A
    prior = WIDE | {name: gs.fixed(value) for name, value in known.items()}
    return call[0]("y ~ x", data, C=C, prior=prior, **call[1], **RUN), own + 4 * X @ X.T


def exact_scores(K, folds):
    y, scores = table()["y"].to_numpy(), np.empty(N)
    for out in (folds == fold for fold in set(folds)):
        gain = np.linalg.solve(K[~out][:, ~out], K[~out][:, out]).T
        sd = np.sqrt((K[out][:, out] - gain @ K[~out][:, out]).diagonal())
        scores[out] = stats.norm.logpdf(y[out], gain @ y[~out], sd)
    return scores


def noise(exact):
    """The error of a log mean density over draws that explain at most half of the predictive variance.

    The densities then have a relative variance below exp(z^2 / 3) / sqrt(3 / 4) - 1 at a standard score z,
    and half of the 4,000 draws are taken to count.
    """
    return np.sqrt((np.exp(2 * (exact.max() - exact) / 3) / 0.75**0.5 - 1) / 2000)


@pytest.mark.parametrize("kind", ["bym", "car", "sar"])
def test_loo_and_kfold_equal_their_closed_forms(kind):
    fit, K = known_covariance(kind)
    # Where no latent effect is integrated out, chance can make one outcome decide a coefficient.
    with warnings.catch_warnings(action="error" if kind == "bym" else "ignore"):
        found = fit.loo(pointwise=True)["elpd_loo"]
    exact = exact_scores(K, np.arange(N))
    np.testing.assert_array_less(np.abs(found - exact), SIGMAS * noise(exact))
    found = gs.kfold(fit, k=4, pointwise=True, seed=1)
    exact = exact_scores(K, found["fold"].to_numpy())
    np.testing.assert_array_less(np.abs(found["elpd_kfold"] - exact), SIGMAS * noise(exact))


def test_loo_of_counts_agrees_between_nuts_and_the_cavities():
    data = table().assign(k=lambda d: d["k"].where(d["k"] > 2))
    options = {"type": "bym2", "censor_point": 2, **RUN}
    fits = {method: gs.stan_icar("k ~ x", data, method=method, **options) for method in ("nuts", "ep")}
    found = gs.compare(fits)
    assert abs(found["elpd_diff"]).max() < 0.5 and found["approximate"].to_dict() == {
        "nuts": False,
        "ep": True,
    }


@pytest.mark.parametrize("shapes", [True, False])
def test_blocks_are_compact_and_equal(shapes):
    data = table() if shapes else pd.DataFrame(table()).drop(columns="geometry")
    folds = gs.kfold(gs.spautor("y ~ x", data, C=A, quiet=True), k=4, blocks=True, pointwise=True)[
        "fold"
    ].to_numpy()
    rows, columns = A.nonzero()
    assert list(np.bincount(folds)) == [9] * 4 and np.mean(folds[rows] == folds[columns]) > 0.6


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
def test_kfold_compares_across_kinds_and_matches_rows():
    data, counts = table(), {"family": "poisson", "quiet": True}
    fits = {
        "stan": gs.stan_car("k ~ x", data, family="poisson", method="laplace", **RUN),
        "spmodel": gs.spgautor("k ~ x", data.iloc[::-1], **counts),
        "hglm": gs.hglm("k ~ x", data, random=[gs.CAR()], fix_disp=1, **counts),
        "nothing": gs.spglm("k ~ 1", data, spcov_type="none", **counts),
    }
    found = gs.kfold(fits, folds=np.arange(N) * 7 % 4, pointwise=True)
    assert found[["stan", "spmodel", "hglm"]].corr().min(axis=None) > 0.8
    ranking = gs.kfold({name: fits[name] for name in ("nothing", "hglm")}, folds=found["fold"], seed=1)
    assert ranking.index[-1] == "nothing" and ranking["elpd_diff"].iloc[0] == 0
    assert ranking.loc["hglm", "elpd_kfold"] == pytest.approx(found["hglm"].sum())


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
def test_compare_ranks_likelihood_fits_or_says_why_not():
    data = table()
    ml, reml = (
        [gs.spautor(formula, data, estmethod=how, quiet=True) for formula in ("y ~ 1", "y ~ x")]
        for how in ("ml", "reml")
    )
    found = gs.compare(empty=ml[0], full=ml[1])
    assert list(found.index) == ["full", "empty"] and found["AIC_diff"].iloc[1] == ml[0].aic - ml[1].aic
    others = {
        "different fixed effects": reml,
        "by REML and another by ML": [ml[1], reml[1]],
        "loo and likelihood fits by AIC": [ml[1], gs.stan_glm("y ~ x", data, **RUN | {"iter": 160})],
        "differ in their constants": [ml[1], gs.spatial_filter("y ~ x", data, quiet=True)],
    }
    for reason, fits in others.items():
        with pytest.raises(ValueError, match=f"{reason}.*kfold"):
            gs.compare(fits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 1}, "`k`"),
        ({"k": 99}, "only 36 rows"),
        ({"folds": [1, 2]}, "each of the 36"),
        ({"folds": [0] * N}, "two"),
    ],
)
def test_bad_folds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gs.kfold(gs.splm("y ~ x", table(), spcov_type="none", quiet=True), **options)
