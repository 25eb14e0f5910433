"""Rerun the simulation study of Hughes (2017), "Spatial regression and the Bayesian filter", Tables 1 and 2.

Binary outcomes on a 30 x 30 lattice have log odds 0.2 + x1 + x2, with x1 = x and x2 = x + y + 3 s. Every
model sees x1 alone, and is judged on its coefficient, whose true value is 1.

The paper says of s only that it has a smaller scale than x and y, and that it makes cor(x1, x2) = 0.45. Here
s = a (sin(6 pi x) + sin(6 pi y)), where `a` gives that correlation. These waves were chosen to bring ordinary
logistic regression near the paper's row, so that row is no independent check.

The traditional CAR model is BYM, as in the paper. The prior on the scale of its independent effects is
half normal(0, 0.2), which is small like that of CARBayes but not the same.

The RSR basis is orthogonal to the covariates, so its intervals are about as wide as those of logistic
regression. The paper reports twice that width, which this model does not reproduce. Adjusted RSR is scored
by its posterior mean, like the other rows.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, special
from tqdm import tqdm

import geostanpy as gs

Results = Iterator[tuple[pd.Series, pd.Series]]

FORMULA, SIDE, WARMUP = "Z ~ x1", 30, 75
MEASURES = ["estimate", "width", "MSE", "coverage %", "type II %", "error of p"]
PAPER = {
    "Ordinary logistic": (2.11, 0.97, 1.29, 0, 0, 4.93),
    "Centred autologistic": (2.17, 1.17, 1.44, 0, 0, 4.18),
    "copCAR": (2.15, 1.26, 1.36, 0, 0, 4.93),
    "Traditional CAR": (2.35, 5.27, 2.59, 99, 61, 3.21),
    "RSR (q = 100)": (2.01, 2.30, 1.18, 56, 2, 3.01),
    "Adjusted RSR (q = 100)": (2.01, 5.75, 3.51, 100, 91, 3.01),
    "BSF (q = 50)": (1.87, 2.08, 0.94, 63, 2, 3.07),
    "BSF (q = 100)": (1.89, 2.34, 0.96, 74, 2, 3.01),
    "BSF (q = 200)": (1.99, 2.69, 1.25, 81, 2, 2.99),
    "BSF (q = 400)": (2.25, 3.23, 1.88, 67, 20, 3.01),
}


def surface() -> pd.DataFrame:
    """Return the measured covariate and the true probability of each cell."""
    axis = np.linspace(-0.5, 0.5, SIDE)
    x, y = np.tile(axis, SIDE), np.repeat(axis, SIDE)
    waves = np.sin(6 * np.pi * x) + np.sin(6 * np.pi * y)
    height = optimize.brentq(lambda a: np.corrcoef(x, x + y + 3 * a * waves)[0, 1] - 0.45, 0, 1)
    return pd.DataFrame({"x1": x, "p": special.expit(0.2 + x + (x + y + 3 * height * waves))})


def table_1(data: pd.DataFrame, common: dict[str, Any], stan: dict[str, Any]) -> Results:
    """Yield each model's summary of x1 and its fitted probabilities, in the order of `PAPER`."""
    for fit in (
        gs.spatial_filter(FORMULA, data, C=common["C"], family="binomial", selection="none", candidates=0),
        gs.autologistic(FORMULA, data, **common),
        gs.copcar(FORMULA, data, family="binomial", bootit=100, **common),
    ):
        yield fit.summary().loc["x1"], fit.fitted()
    car = gs.stan_icar(FORMULA, data, type="bym", prior={"theta_scale": gs.normal(0, 0.2)}, **common, **stan)
    yield posterior(car, car.summary())
    restricted = gs.sparse_sglmm(FORMULA, data, attractive=100, **common, **stan)
    yield posterior(restricted, restricted.summary())
    yield posterior(restricted, restricted.adjusted_coef(seed=common["seed"]))


def table_2(data: pd.DataFrame, common: dict[str, Any], stan: dict[str, Any]) -> Results:
    for q in (50, 100, 200, 400):
        filtered = gs.sparse_sglmm(FORMULA, data, method="BSF", attractive=q, **common, **stan)
        yield posterior(filtered, filtered.summary())


def posterior(fit: Any, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    names = {"mean": "estimate", "2.5%": "lower", "97.5%": "upper"}
    return table.loc["x1"].rename(names), fit.fitted()["mean"]


def one_dataset(models: Callable[..., Results], names: list[str], seed: int, draws: int) -> pd.DataFrame:
    data = surface()
    data["Z"] = np.random.default_rng([2017, seed]).binomial(1, data["p"])
    common = {"C": gs.adjacency_matrix(SIDE, SIDE), "seed": seed, "cores": 1, "quiet": True}
    stan = {"family": "binomial", "chains": 1, "warmup": WARMUP, "iter": WARMUP + draws}
    stan["control"] = {"max_treedepth": 4}
    with warnings.catch_warnings():
        # Short chains fail the usual checks. The table reports their effective sample sizes instead.
        warnings.simplefilter("ignore", gs.ConvergenceWarning)
        rows = [
            {"model": name, **row, "error": np.linalg.norm(fitted - data["p"])}
            for name, (row, fitted) in zip(names, models(data, common, stan), strict=True)
        ]
    return pd.DataFrame(rows)


def measures(runs: pd.DataFrame) -> pd.Series:
    """Summarise one model over the data sets, as the paper does."""
    estimate, lower, upper = runs["estimate"], runs["lower"], runs["upper"]
    holding = [100 * ((lower <= value) & (value <= upper)).mean() for value in (1, 0)]
    values = [estimate.median(), (upper - lower).median(), ((estimate - 1) ** 2).mean(), *holding]
    return pd.Series([*values, runs["error"].median()], MEASURES)


def report(runs: pd.DataFrame) -> pd.DataFrame:
    by_model = runs.groupby("model", sort=False)
    ours = by_model.apply(measures, include_groups=False).rename_axis(None)
    table = pd.DataFrame(index=ours.index)
    for name, theirs in pd.DataFrame(PAPER, MEASURES).T.loc[ours.index].items():
        digits = 0 if name.endswith("%") else 2
        table[name] = [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours[name], theirs, strict=True)]
    table["ESS"] = ["" if np.isnan(ess) else f"{ess:.0f}" for ess in by_model["ess_bulk"].median()]
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--datasets", type=int, default=100, help="number of simulated data sets")
    parser.add_argument("--draws", type=int, default=200, help="draws after warm-up in each single chain")
    parser.add_argument("--cores", type=int, default=-1, help="data sets to fit at once (default: all cores)")
    chosen = parser.parse_args()
    for title, models, names in ("Table 1", table_1, list(PAPER)[:6]), ("Table 2", table_2, list(PAPER)[6:]):
        jobs = (delayed(one_dataset)(models, names, seed, chosen.draws) for seed in range(chosen.datasets))
        results = Parallel(chosen.cores, return_as="generator")(jobs)
        runs = pd.concat(list(tqdm(results, total=chosen.datasets, desc=title)))
        print(f"{title}, {chosen.datasets} data sets: ours (the paper's)")
        print(report(runs).to_string(), end="\n\n", flush=True)
    print(
        "Estimate, width of the 95% interval, error of p (a Euclidean norm) and ESS of x1 are medians.\n"
        "Type II is the share of intervals that hold 0."
    )


if __name__ == "__main__":
    main()
