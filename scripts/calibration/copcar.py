"""Coverage of copCAR's 95% intervals, on data from a dense Cholesky factor and SciPy's quantiles."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import geostanpy as gs

SIDE = 15
RHO, DISPERSION = 0.8, 4.0
COEFFICIENTS = {
    "binomial": {"intercept": 0.2, "x": 1.5, "w": 0.6},
    "poisson": {"intercept": 1.8, "x": 0.8, "w": 0.3},
    "negative_binomial": {"intercept": 1.8, "x": 0.8, "w": 0.3},
}
FITS = [
    ("binomial", "CML", "sandwich"),
    ("poisson", "CML", "sandwich"),
    ("negative_binomial", "CML", "sandwich"),
    ("negative_binomial", "CML", "adjusted"),
    ("poisson", "DT", "sandwich"),
    ("negative_binomial", "DT", "sandwich"),
    ("poisson", "CE", "asymptotic"),
    ("poisson", "DT", "bootstrap"),
]


def simulate(family: str, linear: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    u, mu = special.ndtr(root @ rng.normal(size=len(root))), np.exp(linear)
    if family == "binomial":
        return stats.bernoulli.ppf(u, special.expit(linear))
    if family == "poisson":
        return stats.poisson.ppf(u, mu)
    return stats.nbinom.ppf(u, DISPERSION, DISPERSION / (DISPERSION + mu))


def coverage(datasets: int, seed: int, only: str = "") -> pd.DataFrame:
    rng, A = np.random.default_rng(seed), gs.adjacency_matrix(SIDE, SIDE)
    root = np.linalg.cholesky(np.linalg.inv(np.diag(A.sum(axis=1)) - RHO * A.toarray()))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    x = np.repeat(np.linspace(-0.5, 0.5, SIDE), SIDE)
    data = pd.DataFrame({"intercept": 1.0, "x": x, "w": rng.normal(size=len(x))})
    results = []
    for family, method, confint in FITS:
        if only not in (model := f"copcar {family} {method} {confint}"):
            continue
        linear = (data @ pd.Series(COEFFICIENTS[family])).to_numpy()
        truth = pd.Series({**COEFFICIENTS[family], "rho": RHO, "dispersion": DISPERSION})
        options = {"family": family, "method": method, "confint": confint, "bootit": 119, "m": 200}
        for _ in range(datasets):
            data_set = data.assign(z=simulate(family, linear, root, rng))
            with warnings.catch_warnings(action="ignore", category=gs.GeostanpyWarning):
                table = gs.copcar("z ~ x + w", data_set, C=A, seed=rng, quiet=True, **options).summary()
            covered = truth[table.index].between(table["lower"], table["upper"])
            results += [(model, *item) for item in covered.items()]
    groups = pd.DataFrame(results, columns=["model", "parameter", "covered"]).groupby(
        ["model", "parameter"], sort=False, as_index=False
    )
    return groups["covered"].agg(datasets="size", coverage="mean")


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--datasets", type=int, default=200, help="data sets for each model")
    cli.add_argument("--seed", type=int, default=1)
    cli.add_argument("--only", default="", help="run the models whose names hold this text")
    arguments = cli.parse_args()
    print(coverage(arguments.datasets, arguments.seed, arguments.only).to_string(index=False))
