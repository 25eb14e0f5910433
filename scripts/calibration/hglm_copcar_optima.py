"""hglm and copCAR against dense NumPy fits from many starts, on small maps with faint or extreme dependence.

A fit matches if the dense objective at its estimate is within a tolerance of the best dense value. EQL does
not quite maximise that objective for counts, so they have a wider tolerance.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg, optimize, spatial, special, stats

import geostanpy as gs

HGLM = ["gaussian CAR", "gaussian SAR", "gaussian CAR + IID", "poisson CAR", "poisson CAR + IID"]
COPCAR = [
    "binomial CML",
    "poisson CML",
    "negative_binomial CML",
    "poisson DT",
    "negative_binomial DT",
    "poisson CE",
]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)
Objective = Callable[[np.ndarray], float]


def random_map(rng: np.random.Generator, n: int) -> np.ndarray:
    A, triangles = np.zeros((n, n)), spatial.Delaunay(rng.random((n, 2))).simplices
    A[triangles, np.roll(triangles, 1, axis=1)] = 1
    return np.maximum(A, A.T)


def lowest(objective: Objective, starts: np.ndarray, bounds: list[tuple[float, float]]) -> float:
    return min(optimize.minimize(objective, t, bounds=bounds, options={"ftol": 1e-8}).fun for t in starts)


def hglm_gap(case: str, rng: np.random.Generator, n: int = 50) -> float:
    """Return how far the restricted (Laplace) log likelihood at hglm's estimate is below the best."""
    family, kind, *grouped = case.split()
    A, group, X = random_map(rng, n), rng.permutation(n) % 10, np.c_[np.ones(n), rng.normal(size=n)]
    (values, V), same, normal = np.linalg.eigh(A), group[:, None] == group, family == "gaussian"
    low, high, power = 1 / values[0], 1 / values[-1], 1 if kind == "CAR" else 2

    def covariance(tau: float, rho: float, spread: float) -> np.ndarray:
        return V * (tau / (1 - rho * values) ** power) @ V.T + spread * same

    rho = rng.choice([0.9 * low, 0, 0.7 * high, 0.99**power**2 * high])
    K = covariance(rng.choice([0.02, 0.1, 0.5]) * (1 if normal else 0.15), rho, 0.05 * bool(grouped))
    eta = X @ [2, 0.3] + np.linalg.cholesky(K) @ rng.normal(size=n)
    y = rng.normal(eta) if normal else rng.poisson(np.exp(eta))
    last = np.log(np.abs(y) + 0.5)

    def objective(t: np.ndarray) -> float:
        K = covariance(np.exp(t[0]), low + (high - low) * special.expit(t[1]), np.exp(t[2]) if grouped else 0)
        for _ in range(50):
            w = np.full(n, np.exp(-t[-1])) if normal else np.exp(last)
            z, root = y if normal else last + y / w - 1, linalg.cho_factor(K + np.diag(1 / w))
            solved = linalg.cho_solve(root, np.c_[X, z])
            information = X.T @ solved[:, :2]
            a = solved[:, 2] - solved[:, :2] @ np.linalg.solve(information, X.T @ solved[:, 2])
            move, last[:] = np.abs(z - a / w - last).max(), z - a / w
            if normal or move < 1e-9:
                break
        fit = a @ z if normal else a @ K @ a + np.log(w).sum() + 2 * np.sum(np.exp(last) - y * last)
        return (fit + np.linalg.slogdet(information)[1]) / 2 + np.log(np.diag(root[0])).sum()

    random = [getattr(gs, kind)(A), *["g"] * bool(grouped)]
    data = pd.DataFrame({"y": y, "x": X[:, 1], "g": group})
    p = gs.hglm(
        "y ~ x", data, family=family, random=random, fix_disp=None if normal else 1, quiet=True
    ).params
    others = np.log(p.iloc[2 : 2 + bool(grouped) + normal])
    ours = np.r_[np.log(p["tau"]), special.logit((p["rho"] - low) / (high - low)), others]
    # The best of some random points at each of several strengths of dependence is a start.
    points = rng.uniform(-1, 0, (6, 10, len(ours))) * np.r_[12, 0, [3] * len(others)]
    points[:, :, 1] = np.array([-7, -3, -1, 1, 3, 7])[:, None]
    starts = np.array([min(own, key=objective) for own in points])
    return objective(ours) - lowest(objective, starts, [(-16, 3), (-10, 10), *[(-12, 3)] * len(others)])


def copcar_gap(case: str, rng: np.random.Generator, n: int = 36) -> float:
    """Return how far copCAR's objective at its estimate is above the lowest."""
    (family, method), seed = case.split(), int(rng.integers(2**31))
    A, X = random_map(rng, n), np.c_[np.ones(n), rng.normal(size=n)]
    (i, j), scale = np.nonzero(np.triu(A)), A.sum(axis=1) ** -0.5
    values, V = np.linalg.eigh(scale[:, None] * A * scale)

    def correlation(rho: float) -> np.ndarray:
        S = V / (1 - rho * values) @ V.T
        return S / np.sqrt(np.outer(np.diag(S), np.diag(S)))

    def cdf(z: np.ndarray, t: np.ndarray) -> np.ndarray:
        mu, size, k = np.exp(X @ t[:2]), np.exp(t[-1]), np.maximum(z, 0)
        if family == "binomial":
            return (z >= 0) * np.where(z < 1, 1 / (1 + mu), 1)
        return (z >= 0) * (
            special.pdtr(k, mu) if len(t) == 3 else special.betainc(size, k + 1, size / (size + mu))
        )

    truth = np.array([0 if family == "binomial" else 2, 0.4, 0, 1.5])[: 3 + (family == "negative_binomial")]
    u = stats.norm.cdf(np.linalg.cholesky(correlation(rng.choice([0, 0.6, 0.9, 0.99]))) @ rng.normal(size=n))
    z = (cdf(np.arange(300)[:, None], truth) < u).sum(axis=0)
    if np.ptp(z) == 0:  # copcar refuses a constant outcome
        return copcar_gap(case, rng, n)
    U = np.random.default_rng(seed).uniform(1e-15, 1, (40, n)) if method == "CE" else np.full((1, n), 0.5)

    def objective(t: np.ndarray) -> float:
        F, R = np.clip(cdf(np.array([z - 1, z]), t), 1e-15, 1 - 1e-15), correlation(np.tanh(t[2] / 2))
        if method == "CML":  # Plackett's formula
            h, k, top = special.ndtri(F[:, None, i]), special.ndtri(F[None, :, j]), np.arcsin(R[i, j])
            angle = (NODES[:, None, None, None] + 1) / 2 * top
            kernel = np.exp((h * k * np.sin(angle) - (h**2 + k**2) / 2) / np.cos(angle) ** 2)
            P = F[:, None, i] * F[None, :, j] + np.tensordot(WEIGHTS, kernel, 1) * top / (4 * np.pi)
            return -np.log(np.maximum(P[1, 1] - P[0, 1] - P[1, 0] + P[0, 0], 1e-15)).sum()
        q = special.ndtri(F[1] - U * (F[1] - F[0]))
        copula = -np.sum(q @ (np.linalg.inv(R) - np.eye(n)) * q, axis=1) / 2 - np.linalg.slogdet(R)[1] / 2
        return -special.logsumexp(copula, b=1 / len(U)) - np.log(np.maximum(F[1] - F[0], 1e-15)).sum()

    options = {"family": family, "method": method, "confint": "none", "m": 40, "seed": seed}
    fit = gs.copcar("z ~ x", pd.DataFrame({"z": z, "x": X[:, 1]}), C=A, **options)
    ours = np.r_[fit.coef, 2 * np.arctanh(fit.params["rho"]), np.log(fit.params.iloc[1:])]
    starts = truth + rng.normal(0, 0.2, (5, len(truth)))
    starts[:, 2] = 0.1, 1.5, 3, 5, 7.5
    bounds = [(-5, 5), (-3, 3), (0, 2 * np.arctanh(0.999)), (-3, 11)][: len(truth)]
    return objective(ours) - lowest(objective, starts, bounds)


def optima(datasets: int, seed: int, models: tuple[str, ...] = ("hglm", "copcar")) -> pd.DataFrame:
    """Count, over `datasets` data sets for each model, the fits that miss the best value."""
    records = []
    for model in models:
        cases, study = (HGLM, hglm_gap) if model == "hglm" else (COPCAR, copcar_gap)
        for k in range(datasets):
            case = cases[k % len(cases)]
            with warnings.catch_warnings(record=True, action="always") as caught:
                gap = study(case, np.random.default_rng([seed, k]))
            warned = any(issubclass(w.category, gs.ConvergenceWarning) for w in caught)
            missed = gap > (0.05 if model == "hglm" and "poisson" in case else 0.005)
            records.append((f"{model} {case}", 1, warned, missed, missed and not warned, gap))
    table = pd.DataFrame(records, columns=["model", "datasets", "warned", "missed", "silently", "worst gap"])
    counts = dict.fromkeys(table.columns[1:-1], "sum")
    return table.groupby("model", sort=False, as_index=False).agg(counts | {"worst gap": "max"})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=100, help="data sets for each of the models")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--models", nargs="+", choices=["hglm", "copcar"], default=["hglm", "copcar"])
    print(optima(**vars(parser.parse_args())).round(4).to_string(index=False))
