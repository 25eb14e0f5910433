"""Coverage of hglm's 95% intervals, on data simulated with dense NumPy from known parameters."""

import argparse
import warnings

import numpy as np
import pandas as pd

import geostanpy as gs
from geostanpy.likelihood.hglm import IID

SIDE, GROUPS = 15, 40
AREAS = SIDE**2
TRUTH = {"intercept": 1.0, "x": 0.5, "tau": 0.3, "rho": 0.18}
#: Each model's family, spatial term, method, rows per area, and parameters beyond TRUTH.
MODELS = {
    "hglm gaussian CAR": ("gaussian", "CAR", "EQL", 3, {"dispersion": 0.5}),
    "hglm poisson CAR EQL": ("poisson", "CAR", "EQL", 1, {}),
    "hglm poisson CAR EQL1": ("poisson", "CAR", "EQL1", 1, {}),
    "hglm poisson SAR EQL1": ("poisson", "SAR", "EQL1", 1, {}),
    "hglm binomial CAR EQL1": ("binomial", "CAR", "EQL1", 1, {}),
    "hglm poisson CAR + gamma EQL1": ("poisson", "CAR", "EQL1", 3, {"lambda.group": 0.25}),
}


def simulate(
    rng: np.random.Generator, root: np.ndarray, family: str, rows: int, truth: dict[str, float]
) -> tuple[pd.DataFrame, np.ndarray]:
    field, n = root @ rng.normal(size=AREAS), AREAS * rows
    area, group, x = np.arange(n) % AREAS, rng.permutation(n) % GROUPS, rng.normal(size=n)
    eta = truth["intercept"] + truth["x"] * x + field[area]
    if "lambda.group" in truth:
        eta += np.log(rng.gamma(1 / truth["lambda.group"], truth["lambda.group"], GROUPS))[group]
    if family == "gaussian":
        y = rng.normal(eta, np.sqrt(truth["dispersion"]))
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(30, 1 / (1 + np.exp(-eta)))
    return pd.DataFrame({"y": y, "x": x, "area": area, "group": group}), field


def coverage(datasets: int, seed: int, only: str = "") -> pd.DataFrame:
    """Return the share of intervals that hold the truth. A missing interval counts as a miss."""
    line = np.eye(SIDE, k=1) + np.eye(SIDE, k=-1)
    graph = np.kron(line, np.eye(SIDE)) + np.kron(np.eye(SIDE), line)
    inverse, records = np.linalg.inv(np.eye(AREAS) - TRUTH["rho"] * graph), []
    for model, (family, kind, method, rows, extra) in MODELS.items():
        if only not in model:
            continue
        rng, truth, hits = np.random.default_rng(seed), TRUTH | extra, []
        root = np.sqrt(truth["tau"]) * (np.linalg.cholesky(inverse) if kind == "CAR" else inverse)
        random = [getattr(gs, kind)(graph, "area"), *[IID("group", "gamma")] * ("lambda.group" in truth)]
        formula = "cbind(y, 30 - y) ~ x" if family == "binomial" else "y ~ x"
        options = {"family": family, "method": method, "fix_disp": None if family == "gaussian" else 1}
        for _ in range(datasets):
            data, field = simulate(rng, root, family, rows, truth)
            with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
                fit = gs.hglm(formula, data, random=random, quiet=True, **options)
            effects = fit.ranef()
            inside = {"area effects": np.mean((effects.lower <= field) & (field <= effects.upper))}
            for suffix, uncertainty, names in (
                ("", "plugin", truth),
                (", satterthwaite", "satterthwaite", fit.coef.index),
            ):
                table = fit.confint(uncertainty=uncertainty)
                inside |= {
                    name + suffix: table.lower[name] <= truth[name] <= table.upper[name] for name in names
                }
            hits.append(inside)
        records += [(model, name, datasets, share) for name, share in pd.DataFrame(hits).mean().items()]
    return pd.DataFrame(records, columns=["model", "parameter", "datasets", "coverage"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="run the models whose names hold this text")
    print(coverage(**vars(parser.parse_args())).round(3).to_string(index=False))
