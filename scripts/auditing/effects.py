"""Simulate maps, effects and outcomes, with NumPy alone. Effects have a standard deviation near 1."""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, k1

ZERO_PROB = 0.25


def draw_map(rng: Generator, count: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the graph and the places of square areas. Half of all maps have a second part, or islands."""
    apart = rng.choice([0, 4, 6]) * (rng.random() < 0.3)
    islands = rng.integers(1, 3) * (rng.random() < 0.3)
    main = count - apart - islands
    cells = [divmod(k, round(main**0.5)) for k in range(main)]
    cells += [(-2 - k // 2, k % 2) for k in range(apart)] + [(2 * k, -2) for k in range(islands)]
    places = rng.permutation(cells)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    reach = rng.choice([1, 1.5])  # rook or queen
    ids = [f"a{k:02}" for k in range(count)]
    return pd.DataFrame(1.0 * ((distances > 0) & (distances <= reach)), ids, ids), places


def field(rng: Generator, graph: pd.DataFrame, count: int = 1, rho: float = 0.9) -> np.ndarray:
    """Return `count` Leroux fields, as rows. An island has the variance of a typical area."""
    A = graph.to_numpy()
    covariance = np.linalg.inv(rho * (np.diag(A.sum(axis=1)) - A) + (1 - rho) * np.eye(len(A)))
    sds = np.sqrt(covariance.diagonal())
    sds = np.where(A.any(axis=1), np.median(sds), sds)
    return rng.normal(size=(count, len(A))) @ np.linalg.cholesky(covariance).T / sds


def surface(rng: Generator, places: np.ndarray, reach: float) -> np.ndarray:
    """Return a field with exponential correlation at these places."""
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    root = np.linalg.cholesky(np.exp(-distances / reach) + 1e-9 * np.eye(len(places)))
    return root @ rng.normal(size=len(places))


def matern(rng: Generator, places: np.ndarray, reach: float, count: int = 1) -> np.ndarray:
    """Return rows of independent Matérn fields of smoothness 1 at these places."""
    x = np.maximum(np.sqrt(8) * np.linalg.norm(places[:, None] - places, axis=2) / reach, 1e-12)
    root = np.linalg.cholesky(x * k1(x) + 1e-9 * np.eye(len(places)))
    return rng.normal(size=(count, len(places))) @ root.T


def walk(steps: np.ndarray, order: int = 1) -> np.ndarray:
    """Sum independent steps down the first axis, `order` times, and centre the result."""
    count = len(steps)
    for _ in range(order):
        steps = steps.cumsum(axis=0)
    typical_sd = np.sqrt(count / 6) if order == 1 else np.sqrt(count**3 / 420)
    return (steps - steps.mean(axis=0)) / typical_sd


def autoregression(steps: np.ndarray, rho: float) -> np.ndarray:
    """Turn independent steps down the first axis into a stationary AR(1)."""
    values = steps.copy()
    for t in range(1, len(steps)):
        values[t] = rho * values[t - 1] + np.sqrt(1 - rho**2) * steps[t]
    return values


def outcomes(
    rng: Generator, family: str, eta: np.ndarray, size: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return outcomes and their true fitted values. `size` is the exposure, or the number of trials."""
    if family == "gaussian":
        return eta + noise * rng.normal(size=len(eta)), eta
    if family == "student_t":
        return eta + noise * rng.standard_t(6, len(eta)), eta
    if family == "binomial":
        return rng.binomial(size.astype(int), expit(eta)), expit(eta)
    if family == "beta":
        return rng.beta(30 * expit(eta), 30 * expit(-eta)).clip(1e-4, 1 - 1e-4), expit(eta)
    rate, shape = np.exp(eta), rng.choice([5, 20])
    if family == "Gamma":
        return rng.gamma(shape, rate / shape), rate
    if family == "inverse_gaussian":
        return rng.wald(rate, shape * rate), rate
    frailty = 1
    if family.endswith("negative_binomial"):
        dispersion = rng.choice([2, 3, 5, 20])
        frailty = rng.gamma(dispersion, 1 / dispersion, len(eta))
    counts = rng.poisson(size * rate * frailty)
    if family.startswith("zero_inflated"):
        return counts * (rng.random(len(eta)) > ZERO_PROB), (1 - ZERO_PROB) * rate
    return counts, rate
