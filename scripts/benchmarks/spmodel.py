"""spgautor and spglm against the same objective in dense NumPy under Nelder-Mead, and spgautor at scale."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special
from scipy.spatial.distance import cdist

import geostanpy as gs
from geostanpy.likelihood.spmodel import spcov_params, sprpois

CAP = 30.0  # CPU seconds after which a dense search is stopped, which makes its ratio a lower bound


def areas(side: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    where = {"C": sparse.csr_array(sparse.kronsum(path, path))}
    data = pd.DataFrame({"x": np.random.default_rng(1).normal(size=side**2)})
    truth = spcov_params("car", de=0.8, range=0.9)
    return data.assign(y=sprpois(truth, data, mean=1 + 0.5 * data.x, seed=2, **where)), where


def points(n: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    rng, where = np.random.default_rng(1), {"xcoord": "east", "ycoord": "north"}
    data = pd.DataFrame({"x": rng.normal(size=n), "east": rng.uniform(size=n), "north": rng.uniform(size=n)})
    truth = spcov_params("exponential", de=0.5, ie=0.1, range=0.15)
    return data.assign(y=sprpois(truth, data, mean=1 + 0.5 * data.x, seed=2, **where)), where


def ours(model: Callable[..., Any], data: pd.DataFrame, where: dict[str, Any]) -> dict[str, float]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        fit = model("y ~ x", data, family="poisson", quiet=True, **where)
    seconds = time.process_time() - start
    return {"rows": len(data), "seconds": seconds, "-2 log L": -2 * fit.loglik, "finished": fit.converged}


def dense(data: pd.DataFrame, covariance: Callable[[np.ndarray], np.ndarray], start: list[float]) -> dict:
    """Minimise the Laplace REML objective, starting each Newton loop from the last mode."""
    y, X, n = data.y.to_numpy(), np.c_[np.ones(len(data)), data.x], len(data)
    w, began = np.log(y + 0.5), time.process_time()

    def objective(t: np.ndarray) -> float:
        S = covariance(t)
        inverse = np.linalg.inv(S)
        information = X.T @ inverse @ X
        P = inverse - inverse @ X @ np.linalg.solve(information, X.T @ inverse)
        for _ in range(50):
            H = P + np.diag(np.exp(w))
            step = np.linalg.solve(H, y - np.exp(w) - P @ w)
            w[:] += step
            if np.abs(step).max() < 1e-4:
                break
        misfit = 2 * np.sum(np.exp(w) + special.gammaln(y + 1) - y * w) + w @ P @ w
        return (
            misfit + sum(np.linalg.slogdet(M)[1] for M in (H, S, information)) + (n - 2) * np.log(2 * np.pi)
        )

    def stop(_: np.ndarray) -> None:
        if time.process_time() - began > CAP:
            raise StopIteration

    options = {"initial_simplex": np.vstack([start, start + 0.5 * np.eye(len(start))]), "xatol": 1e-2}
    best = optimize.minimize(objective, start, method="Nelder-Mead", callback=stop, options=options)
    return {"rows": n, "seconds": time.process_time() - began, "-2 log L": best.fun, "finished": best.success}


def large(side: int) -> dict[str, float]:
    result = ours(gs.spgautor, *areas(side))
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return result | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit}


def main(quick: bool = False) -> None:
    side, n, sides = (16, 250, (32, 100)) if quick else (32, 1000, (100, 317))
    ours(gs.spgautor, *areas(5))  # so that no timing includes an import
    lattice, scattered = areas(side), points(n)
    A = lattice[1]["C"].toarray()
    distances = cdist(*[scattered[0][["east", "north"]]] * 2)

    def car(t: np.ndarray) -> np.ndarray:
        return np.exp(t[0]) * np.linalg.inv(np.diag(A.sum(axis=1)) - special.expit(t[1]) * A)

    def exponential(t: np.ndarray) -> np.ndarray:
        return np.exp(t[0] - distances / np.exp(t[2])) + np.exp(t[1]) * np.eye(n)

    rows = {"spgautor": ours(gs.spgautor, *lattice), "dense CAR": dense(lattice[0], car, [0, 0])}
    rows |= {
        "spglm": ours(gs.spglm, *scattered),
        "dense exponential": dense(scattered[0], exponential, [-1, -1, -1]),
    }
    for name, size in zip(["spgautor, small", "spgautor, large"], sides, strict=True):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows[name] = fresh.submit(large, size).result()
    print(pd.DataFrame(rows.values(), list(rows)).round(3).to_string(na_rep=""))
    names = list(rows)
    for fast, slow in zip(names[::2], names[1::2], strict=True):
        bound = "" if rows[slow]["finished"] else "at least "
        print(f"{slow} over {fast}: {bound}{rows[slow]['seconds'] / rows[fast]['seconds']:.1f} times")


if __name__ == "__main__":
    main("--quick" in sys.argv)
