"""Rerun the bias study in Table 3 of Alam, Rönnegård and Shen (2015).

Poisson counts are simulated on the Scottish lip cancer map, with its covariate and offset, and fitted by
EQL and EQL1. The data are scotland_lip.csv (columns E and Paff) and scotland_lip_edges.csv (i and j).
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import trange

import geostanpy as gs

INTERCEPT, SLOPE, TAU, RHO = 0.25, 0.35, 1.5, 0.1
PARAMETERS = ["intercept", "Paff", "theta0", "theta1", "tau", "rho"]
PUBLISHED = {
    ("CAR", "EQL"): [0.0351, -0.0018, 0.0660, 0.0118, -0.0770, -0.0247],
    ("CAR", "EQL1"): [0.0105, -0.0004, 0.0658, 0.0119, -0.0760, -0.0250],
    ("SAR", "EQL"): [0.0541, -0.0034, 0.0393, 0.0037, -0.0880, -0.0097],
    ("SAR", "EQL1"): [0.0307, -0.0022, 0.0370, 0.0049, -0.0860, -0.0102],
}


def study(lip: pd.DataFrame, graph: np.ndarray, replicates: int, seed: int) -> pd.DataFrame:
    """Return the mean bias of the fits that converged inside the parameter space, with its error."""
    inverse, tables = np.linalg.inv(np.eye(len(graph)) - RHO * graph), {}
    for (kind, method), published in PUBLISHED.items():
        rng, estimates = np.random.default_rng(seed), []  # both methods see the same data
        root = np.sqrt(TAU) * (np.linalg.cholesky(inverse) if kind == "CAR" else inverse)
        options = {"family": "poisson", "random": getattr(gs, kind)(graph), "fix_disp": 1, "method": method}
        for _ in trange(replicates, desc=f"{kind} {method}", leave=False, disable=None):
            eta = INTERCEPT + SLOPE * lip.Paff + root @ rng.normal(size=len(graph))
            data = lip.assign(O=rng.poisson(lip.E * np.exp(eta)))
            with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
                fit = gs.hglm("O ~ Paff + offset(log(E))", data, quiet=True, **options)
            if not fit.notes:
                estimates.append([*fit.coef, *fit.dispersion_model["estimate"], *fit.params[["tau", "rho"]]])
        scale = 1 / TAU if kind == "CAR" else TAU**-0.5
        truth = [INTERCEPT, SLOPE, scale, -RHO * scale, TAU, RHO]
        errors = pd.DataFrame(estimates, columns=PARAMETERS) - truth
        columns = {"truth": truth, "bias": errors.mean(), "mcse": errors.sem(), "published": published}
        tables[kind, method] = pd.DataFrame(columns).assign(fits=len(errors))
    return pd.concat(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    try:
        lip, edges = (pd.read_csv(arguments.data / f"scotland_lip{end}.csv") for end in ("", "_edges"))
    except FileNotFoundError as error:
        sys.exit(f"{error.filename} is absent. Pass --data, the folder that holds the lip cancer files.")
    graph = np.zeros((len(lip), len(lip)))
    graph[edges.i, edges.j] = graph[edges.j, edges.i] = 1
    print(study(lip, graph, arguments.replicates, arguments.seed).round(4).to_string())


if __name__ == "__main__":
    main()
