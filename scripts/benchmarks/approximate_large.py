"""BYM2 + RW1 + Type IV on a whole national map: time, memory and coverage.

    python scripts/benchmarks/approximate_large.py [spain] [spain-simulated] [counties]

The time is set against one factorisation of the posterior precision, with the constraints left out.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import baselines, cpu_seconds, in_new_process, peak_gigabytes, show
from scipy import sparse

import geostanpy as gs
from geostanpy.graph.cholesky import Cholesky, factorize
from geostanpy.graph.spectrum import icar_scale
from geostanpy.latent.products import Walk

FORMULA = "observed ~ offset(log(expected)) + rw1(year) + st(year, type=4)"


def spain() -> tuple[pd.DataFrame, sparse.csr_array]:
    """Return 7,907 municipalities by 25 years, and their graph."""
    folder = baselines().DATA
    table = pd.read_csv(folder / "spain_sim_lung.csv.gz")
    table["area"], ids = pd.factorize(table.municipality, sort=True)
    ends = tuple(ids.get_indexer(end) for _, end in pd.read_csv(folder / "spain_sim_edges.csv.gz").items())
    A = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(ids), len(ids)))
    return table, sparse.csr_array(A.maximum(A.T))


def counties() -> tuple[pd.DataFrame, sparse.csr_array]:
    """Return the US counties by 20 years, with the infant deaths to expect, and their graph."""
    case = baselines().case("counties")
    year, area = np.divmod(np.arange(20 * len(case.table)), len(case.table))
    expected = case.table.exposure.to_numpy()[area] * 0.002
    return pd.DataFrame({"area": area, "year": year, "expected": expected}), case.adjacency


def structures(A: sparse.csr_array, years: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the scaled structure matrices of the map and of time."""
    return (sparse.diags_array(A.sum(axis=1)) - A) * icar_scale(A)[0], Walk(years, 1).parts[0][0]


def simulate(table: pd.DataFrame, A: sparse.csr_array) -> np.ndarray:
    """Draw new counts from the model, and return the true risks."""
    rng, year = np.random.default_rng(1), (table.year - table.year.min()).to_numpy()
    space, time = structures(A, year.max() + 1)
    factor = factorize(space + 1e-9 * sparse.eye_array(A.shape[0]))
    fields = factor.sample(rng.normal(size=(A.shape[0], time.shape[0])))
    fields -= fields.mean(axis=0)
    values, vectors = np.linalg.eigh(time.toarray())
    root = vectors[:, 1:] / np.sqrt(values[1:])
    level = 0.2 * (0.8**0.5 * fields[:, 0] + 0.2**0.5 * rng.normal(size=len(fields)))
    eta = level[:, None] + 0.05 * root @ rng.normal(size=root.shape[1]) + 0.07 * fields[:, 1:] @ root.T
    risk = np.exp(eta[table.area, year])
    table["observed"] = rng.poisson(table.expected * risk)
    return risk


def factorisation_seconds(name: str) -> float:
    """Time one numerical factorisation of the precision of all effects."""
    table, A = counties() if name == "counties" else spain()
    size, years = A.shape[0], table.year.nunique()
    (space, time), year = structures(A, years), (table.year - table.year.min()).to_numpy()
    Q = sparse.block_diag([space, sparse.eye_array(size), time, sparse.kron(time, space)], "csr")
    levels = [(size, table.area), (size, table.area), (years, year), (size * years, year * size + table.area)]
    Z = sparse.hstack([sparse.eye_array(count, format="csr")[np.asarray(codes)] for count, codes in levels])
    H = 100 * Q + (Z.T * table.expected.to_numpy()) @ Z + sparse.eye_array(Q.shape[0])
    analysis, start = Cholesky(H), cpu_seconds()
    analysis.factor(analysis.pattern.data)
    return cpu_seconds() - start


def run(name: str) -> dict[str, float]:
    """Fit, and then summarise, aggregate, save and map."""
    import geopandas as gpd
    import shapely

    table, A = counties() if name == "counties" else spain()
    risk = None if name == "spain" else simulate(table, A)
    x, y = np.divmod(np.arange(A.shape[0]), 90)  # the data has no shapes, so squares stand in
    shape = gpd.GeoDataFrame(geometry=shapely.box(x, y, x + 1, y + 1))
    start = cpu_seconds()
    with warnings.catch_warnings(action="default"):
        fit = gs.stan_icar(FORMULA, table, area="area", C=A, type="bym2", method="ep", seed=1)
    figures = {"seconds": cpu_seconds() - start, "converged": fit.converged, "GB fitting": peak_gigabytes()}
    print(fit.summary().iloc[:, :6])
    start, fitted = cpu_seconds(), fit.fitted()
    if risk is not None:
        figures["coverage"] = np.mean((fitted["2.5%"] <= risk) & (risk <= fitted["97.5%"]))
    fit.aggregate(by="year")
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "large.gsfit")
        fit.plot_map(shape=shape, time=table.year.max()).savefig(Path(folder) / "map.png")
    return figures | {"seconds after": cpu_seconds() - start, "GB": peak_gigabytes()}


def main(names: list[str]) -> None:
    for name in names or ["spain", "spain-simulated", "counties"]:
        once, figures = in_new_process(factorisation_seconds, name), in_new_process(run, name)
        show(name, figures | {"one factorisation": once, "factorisations": figures["seconds"] / once})


if __name__ == "__main__":
    main(sys.argv[1:])
