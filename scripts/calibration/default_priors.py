"""Bias and coverage of the Stan models under their default priors, at fixed values in everyday units.

The bias is the mean error of the posterior mean, in posterior sds. Some is to be expected of any method in
the scales and rho of 100 areas; a prior that decides the answer shows as more, and as low coverage.
"""

import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import geostanpy as gs

from .term_draws import correlated, icar_root

SIDE, PATTERNS = 10, 10
N = SIDE**2
_PATH = np.eye(SIDE, k=1) + np.eye(SIDE, k=-1)
A = np.kron(_PATH, np.eye(SIDE)) + np.kron(np.eye(SIDE), _PATH)
D = np.diag(A.sum(axis=1))
W = A / A.sum(axis=1, keepdims=True)
#: A model's call, lacking only the sampler's options, and its true parameters.
Trial = tuple[Callable[..., Any], dict[str, float]]


def _poverty(rng: np.random.Generator) -> np.ndarray:
    return rng.gamma(8, 2, N)  # per cent


def _income(rng: np.random.Generator) -> np.ndarray:
    return rng.normal(60_000, 14_000, N)


def _gaussian(
    kind: str, rng: np.random.Generator, x: np.ndarray, level: float, slope: float, sd: float
) -> Trial:
    """Simulate an outcome whose mean is near `level`."""
    rho, noise = 0.9 if kind == "car" else 0.5, rng.normal(0, sd, N)
    intercept = level * (1 - rho * (kind == "lag")) - slope * x.mean()
    mean, truth = intercept + slope * x, {"intercept": intercept, "x": slope}
    if kind == "glm":
        y, call, truth["sigma"] = mean + noise, gs.stan_glm, sd
    elif kind == "car":
        y, call = mean + 2 * sd * correlated(rng, D - rho * A), partial(gs.stan_car, C=A)
        truth |= {"car_rho": rho, "car_scale": 2 * sd}
    else:
        spread = np.linalg.inv(np.eye(N) - rho * W)
        y = spread @ (mean + noise) if kind == "lag" else mean + spread @ noise
        call = partial(gs.stan_sar, C=W, type="SLM" if kind == "lag" else "SEM")
        truth |= {"sar_rho": rho, "sar_scale": sd}
    return partial(call, "y ~ x", pd.DataFrame({"y": y, "x": x})), truth


def life_expectancy(kind: str, rng: np.random.Generator) -> Trial:
    return _gaussian(kind, rng, _poverty(rng), 78, -0.2, 1.5)


def income(kind: str, rng: np.random.Generator) -> Trial:
    return _gaussian(kind, rng, _poverty(rng), 60_000, -1500, 7000)


def life_on_income(surveyed: bool, rng: np.random.Generator) -> Trial:
    call, truth = _gaussian("glm", rng, _income(rng), 78, 1.2e-4, 1.5)
    if not surveyed:
        return call, truth
    data, se = call.args[1], rng.uniform(3000, 9000, N)
    data["x"] = rng.normal(data["x"], se)
    return partial(call, ME=gs.prep_me_data({"x": se})), truth | {"mu_x_true": 60_000}


def rare_counts(spatial: bool, rng: np.random.Generator) -> Trial:
    """About 0.6 cases an area."""
    x, people, truth = _poverty(rng), rng.lognormal(10, 0.7, N), {"intercept": -11.5, "x": 0.04}
    eta, call = truth["intercept"] + truth["x"] * x, gs.stan_glm
    if spatial:
        root, call, truth["spatial_scale"] = icar_root(A), partial(gs.stan_icar, C=A, type="bym2"), 0.5
        eta += 0.5 * (0.7**0.5 * root @ rng.normal(size=N - 1) + 0.3**0.5 * rng.normal(size=N))
    data = pd.DataFrame({"y": rng.poisson(people * np.exp(eta)), "x": x, "people": people})
    return partial(call, "y ~ x + offset(log(people))", data, family="poisson"), truth


def rare_binary(rng: np.random.Generator) -> Trial:
    """About 30 events in 600 rows, with the covariate as a proportion."""
    x, truth = rng.beta(8, 42, 600), {"intercept": -5.0, "x": 12.0}
    data = pd.DataFrame({"y": rng.binomial(1, special.expit(truth["intercept"] + truth["x"] * x)), "x": x})
    return partial(gs.stan_glm, "y ~ x", data, family="binomial"), truth


def sparse_income(rng: np.random.Generator) -> Trial:
    x, truth = _poverty(rng), {"intercept": 84_000.0, "x": -1500.0, "sigma": 7000.0}
    X = np.column_stack([np.ones(N), x])
    away = np.eye(N) - X @ np.linalg.pinv(X)
    M = np.linalg.eigh(away @ A @ away)[1][:, -PATTERNS:]
    field = 12_000 * M @ correlated(rng, M.T @ (D - A) @ M)
    data = pd.DataFrame({"y": rng.normal(X @ [truth["intercept"], truth["x"]] + field, 7000), "x": x})
    return partial(gs.sparse_sglmm, "y ~ x", data, C=A, family="gaussian", attractive=PATTERNS), truth


CASES: dict[str, Callable[[np.random.Generator], Trial]] = {
    **{f"life-{kind}": partial(life_expectancy, kind) for kind in ("lag", "error", "car")},
    **{f"income-{kind}": partial(income, kind) for kind in ("lag", "car")},
    "income-sglmm": sparse_income,
    "on-income": partial(life_on_income, False),
    "on-income-me": partial(life_on_income, True),
    "rare-poisson": partial(rare_counts, False),
    "rare-bym2": partial(rare_counts, True),
    "rare-binary": rare_binary,
}


def study(datasets: int, seed: int, case: str) -> pd.DataFrame:
    """Return each parameter's bias, with its standard error, and the coverage of its 95% interval."""
    errors, sds, covered = [], [], []
    for number in range(datasets):
        rng = np.random.default_rng([seed, zlib.crc32(case.encode()), number])
        call, truth = CASES[case](rng)
        with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
            fit = call(chains=1, iter=650, warmup=150, seed=int(rng.integers(2**31)), quiet=True)
        error = fit.as_matrix(list(truth)) - list(truth.values())
        low, high = np.quantile(error, [0.025, 0.975], axis=0, method="weibull")
        errors.append(error.mean(axis=0))
        sds.append(error.std(axis=0))
        covered.append((low < 0) & (high > 0))
    scaled = errors / np.mean(sds, axis=0)
    columns = {"bias": scaled.mean(axis=0), "bias_se": scaled.std(axis=0) / np.sqrt(datasets)}
    table = pd.DataFrame({"case": case, "parameter": list(truth), "datasets": datasets} | columns)
    return table.assign(coverage=np.mean(covered, axis=0))
