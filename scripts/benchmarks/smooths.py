"""Two smooths and an ICAR field on Glasgow's 1,355 rows, by expectation propagation and by mgcv: CPU seconds.

mgcv is run through Rscript, if that is installed with it (Debian's r-cran-mgcv), by each of its fitters.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import cpu_seconds, forget_graphs, show

import geostanpy as gs

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
FITTERS = {"gam": 'gam, method = "REML"', "bam": 'bam, method = "fREML", discrete = TRUE'}
MGCV = """
suppressMessages(library(mgcv))
files <- commandArgs(TRUE)
data <- read.csv(files[1]); edges <- read.csv(files[2]); data$IZ <- factor(data$IZ)
A <- matrix(0, nlevels(data$IZ), nlevels(data$IZ), dimnames = rep(list(levels(data$IZ)), 2))
A[as.matrix(edges)] <- 1; A <- pmax(A, t(A))
formula <- observed ~ offset(log(expected)) + s(pm10, bs = "cr") + s(jsa, bs = "cr") +
  s(IZ, bs = "mrf", xt = list(penalty = diag(rowSums(A)) - A))
run <- function(fitter, ...) fitter(formula, family = poisson, data = data, ...)
cat(sum(system.time(run(FITTER))[1:2]))
"""


def ours() -> float:
    data, edges = (pd.read_csv(DATA / name) for name in ("glasgow.csv", "glasgow_edges.csv"))
    zones = pd.Index(data["IZ"].unique())
    A = np.zeros((len(zones), len(zones)))
    A[zones.get_indexer(edges["from"]), zones.get_indexer(edges["to"])] = 1
    C, formula = (
        pd.DataFrame(np.maximum(A, A.T), zones, zones),
        "observed ~ offset(log(expected)) + s(pm10) + s(jsa)",
    )
    times = []
    for seed in range(3):
        forget_graphs()
        start = cpu_seconds()
        gs.stan_icar(formula, data, area="IZ", C=C, method="ep", seed=seed, cores=1, quiet=True)
        times.append(cpu_seconds() - start)
    return float(np.median(times))


def mgcv(fitter: str) -> float:
    command = [
        "Rscript",
        "-e",
        MGCV.replace("FITTER", fitter),
        DATA / "glasgow.csv",
        DATA / "glasgow_edges.csv",
    ]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


if __name__ == "__main__":
    if not DATA.exists():
        sys.exit("This benchmark needs the data in ../shared, beside the checkout.")
    show("geostanpy", {"seconds": (own := ours())})
    for name, fitter in FITTERS.items() if shutil.which("Rscript") else ():
        show(f"mgcv, {name}", {"seconds": (theirs := mgcv(fitter)), "ratio": theirs / own})
