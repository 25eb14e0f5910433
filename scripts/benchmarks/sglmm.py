"""CPU time for the infant mortality SGLMM of Hughes (2014) to reach an ESS of 1,000 on every coefficient."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import geostanpy as gs

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
FORMULA = "deaths ~ low_weight + black + hispanic + gini + affluence + stability + offset(log(births))"
NGSPATIAL_SECONDS = 74 + 50


def cpu_seconds() -> float:
    """Return the CPU time of this process and of its finished children, which CmdStan's chains are."""
    return sum(os.times()[:4])


def main(quick: bool = False) -> None:
    if not DATA.exists():
        print("Skipped: this benchmark needs the infant data, in the folder ../shared beside the checkout.")
        return
    data, links = pd.read_csv(DATA / "infant.csv"), pd.read_csv(DATA / "infant_edges.csv")
    data["low_weight"] /= data["births"]
    A = sparse.coo_array((np.ones(len(links)), (links["i"], links["j"])), shape=(len(data),) * 2)
    run = {"family": "poisson", "chains": 1, "cores": 1, "quiet": True}
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        # Imports and compilation happen once, here.
        gs.sparse_sglmm(FORMULA, data[:100], C=gs.adjacency_matrix(10, 10), attractive=5, iter=20, **run)

    rows = []
    for seed in range(1, 2 if quick else 4):
        # A new order of the areas keeps the basis of the last run from being reused.
        order = np.random.default_rng(seed).permutation(len(data))
        graph, start = (A + A.T).tocsr()[order][:, order], cpu_seconds()
        fit = gs.sparse_sglmm(FORMULA, data.iloc[order], C=graph, warmup=300, iter=1500, seed=seed, **run)
        seconds, ess = cpu_seconds() - start, fit.summary()["ess_bulk"][fit.coef.index].min()
        rows.append((seed, fit.engine, seconds, ess, NGSPATIAL_SECONDS / seconds, 10))
    table = pd.DataFrame(rows, columns=["seed", "engine", "seconds", "least ESS", "times faster", "target"])
    print("3,071 counties, 50 patterns, 300 + 1,200 iterations; the Moran basis is included.")
    print(table.to_string(index=False, float_format="{:.1f}".format))
    print(
        f"ngspatial is not run here. Its {NGSPATIAL_SECONDS} s (74 s of set-up, about 50 s of sampling) is a "
        "stated figure from a separate run,\nso the ratio holds only on like hardware."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run one seed instead of three")
    main(parser.parse_args().quick)
