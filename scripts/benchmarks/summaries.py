"""Time `fitted` and `aggregate` on a panel by age, against plain NumPy on the whole matrix of draws."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import geostanpy as gs

PROBS = [0.025, 0.2, 0.5, 0.8, 0.975]


def seconds(function: Callable[[], Any]) -> float:
    """Return the least CPU time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def main(quick: bool = False) -> None:
    side = 6 if quick else 18
    levels = [range(side**2), range(10), range(6)]
    data = pd.MultiIndex.from_product(levels, names=["zone", "year", "age"]).to_frame(index=False)
    data["y"] = np.random.default_rng(1).poisson(5, len(data))
    formula, C = "y ~ factor(age) + rw1(year) + st(year, type=1)", gs.adjacency_matrix(side)
    options = {"method": "laplace", "chains": 1, "iter": 2000, "cores": 1, "seed": 1, "quiet": True}
    fit = gs.stan_icar(formula, data, area="zone", C=C, **options)

    X = sparse.csr_array(np.c_[np.ones(len(data)), np.eye(6)[data["age"], 1:]])
    Z = sparse.hstack([X, *(term.Z for term in fit._specification.terms)], format="csr")
    draws = np.hstack([fit._draws["coef"][0], *(fit.effect(name, summary=False) for name in fit.terms)])

    def plain(pooled: int) -> Any:
        rates = np.exp(Z @ draws.T)
        rates = rates if pooled == 1 else rates.reshape(-1, pooled, len(draws)).mean(axis=1)
        return rates.mean(axis=1), rates.std(axis=1, ddof=1), np.quantile(rates, PROBS, axis=1)

    assert np.allclose(plain(6)[2].T, fit.aggregate(["zone", "year"]).iloc[:, 2:7])
    table = {
        "fitted": [seconds(fit.fitted), seconds(lambda: plain(1))],
        "aggregate": [seconds(lambda: fit.aggregate(["zone", "year"])), seconds(lambda: plain(6))],
    }
    print(f"CPU seconds for {len(data):,} rows by {len(draws):,} draws, on one core.")
    print(pd.DataFrame(table, ["geostanpy", "NumPy"]).round(3))


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
