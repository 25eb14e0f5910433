"""How often `loo` warns on well-specified NUTS fits, and on fits in which one row decides a parameter.

    python scripts/loo_study.py [first seed] [seeds for each kind]

For each fit it gives the number of rows with a high Pareto k, whether `loo` warned, and the error of those
rows' total: against expectation propagation, which needs no reweighting, or against a refit without the
planted row.
"""

import itertools
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import geostanpy as gs

SIDE = 6
A = gs.adjacency_matrix(SIDE)
SOUND = ["censored", "bym2", "binomial", "groups", "negative_binomial", "panel", "gaussian_field", "gaussian"]
TROUBLED = ["leverage", "outlier", "lone_level"]


def simulate(kind: str, rng: np.random.Generator) -> tuple[Any, str, pd.DataFrame, dict[str, Any]]:
    """Return a model function, with its formula, data and further arguments."""
    times = 4 if kind in ("censored", "panel", "groups") else 1
    data = pd.DataFrame({"zone": np.repeat(range(SIDE**2), times), "t": np.tile(range(times), SIDE**2)})
    n, laplacian = len(data), np.diag(A.sum(axis=1)) - A.toarray()
    field = rng.multivariate_normal(np.zeros(SIDE**2), np.linalg.pinv(laplacian))[data["zone"]]
    data["x"], data["E"] = rng.normal(size=n), rng.lognormal(2.5, 0.8, SIDE**2)[data["zone"]]
    mean, counts = data["E"] * np.exp(0.2 * data["x"]), "y ~ offset(log(E)) + x"
    areal, poisson = {"C": A, "area": "zone"}, {"family": "poisson"}
    if kind == "censored":
        y = rng.poisson(mean * np.exp(1.3 * data["t"] - 3 + 0.4 * field))
        return (
            gs.stan_icar,
            f"{counts} + t",
            data.assign(y=np.where(y > 9, y, np.nan)),
            areal | {"censor_point": 9},
        )
    if kind == "bym2":
        y = rng.poisson(mean * np.exp(0.4 * field + rng.normal(0, 0.2, n)))
        return gs.stan_icar, counts, data.assign(y=y), areal | {"type": "bym2"}
    if kind == "binomial":
        data["m"] = np.ceil(5 * data["E"]).astype(int)
        y = rng.binomial(data["m"], 1 / (1 + np.exp(1 - 0.6 * field)))
        return gs.stan_icar, "cbind(y, m - y) ~ x", data.assign(y=y), areal | {"family": "binomial"}
    if kind == "groups":
        y = rng.poisson(mean * rng.lognormal(0, 0.5, SIDE**2)[data["zone"]])
        return gs.stan_glm, f"{counts} + (1 | zone)", data.assign(y=y), poisson
    if kind == "negative_binomial":
        return gs.stan_glm, counts, data.assign(y=rng.poisson(rng.gamma(5, mean / 5))), {"family": kind}
    if kind == "panel":
        y = rng.poisson(mean * np.exp(0.4 * field + rng.normal(0, 0.1, times).cumsum()[data["t"]]))
        return gs.stan_icar, f"{counts} + rw1(t)", data.assign(y=y), areal
    data["y"] = data["x"] + rng.normal(0, 0.5, n)
    if kind == "gaussian_field":
        return gs.stan_icar, "y ~ x", data.assign(y=data["y"] + field), areal | {"family": "gaussian"}
    if kind == "leverage":  # a covariate typed a hundred times too large
        data.loc[0, ["x", "y"]] = 100.0, 1.0
    if kind == "outlier":
        data.loc[0, "y"] += 10
    if kind == "lone_level":
        return gs.stan_glm, "y ~ x + I(zone == 0)", data, {}
    return gs.stan_glm, "y ~ x", data, {}


def trial(kind: str, seed: int) -> dict[str, Any]:
    """Fit one simulated data set, and judge its `loo`."""
    model, formula, data, options = simulate(kind, np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model(formula, data, chains=2, seed=seed, quiet=True, **options)
        table = fit.loo(pointwise=True)
        warned = any("loo is unreliable" in str(found.message) for found in caught)
        if kind in SOUND:
            exact = model(formula, data, method="ep", seed=seed, quiet=True, **options).loo(pointwise=True)[
                "elpd_loo"
            ]
        else:
            folds = np.where(data.index == 0, 1, np.nan)
            exact = gs.kfold(fit, folds=folds, pointwise=True, seed=seed, quiet=True)["elpd_kfold"]
    high = table["pareto_k"] > 0.7
    doubtful = high if kind in SOUND else data.index == 0
    return {
        "kind": kind,
        "high_k": high.sum(),
        "warned": warned,
        "error": (table["elpd_loo"] - exact)[doubtful].sum(),
    }


def main(first: int = 300, count: int = 5) -> None:
    """Print each trial, and the counts."""
    rows = []
    for seed, kind in itertools.product(range(first, first + count), SOUND + TROUBLED):
        rows.append(trial(kind, seed))
        print(seed, *rows[-1].values(), flush=True)
    table = pd.DataFrame(rows)
    counts = table.assign(fits=1, high_k=table["high_k"] > 0, off_by_1=table["error"].abs() > 1)
    print(
        counts.groupby(table["kind"].isin(SOUND).rename("sound"))[
            ["fits", "high_k", "warned", "off_by_1"]
        ].sum()
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
