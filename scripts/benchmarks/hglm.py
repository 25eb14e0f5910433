"""hglm against a dense NumPy fit under Nelder-Mead, and its growth from 10,000 to 100,000 areas."""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from _measure import forget_graphs, peak_gigabytes
from scipy import optimize, sparse
from scipy.sparse.linalg import cg

import geostanpy as gs

TAU, RHO = 0.3, 0.22


def simulate(side: int) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Return Poisson counts with a CAR effect on a rook lattice, and the lattice."""
    rng, n = np.random.default_rng(side), side**2
    line = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=-1)
    graph = sparse.csr_array(sparse.kronsum(line, line, format="csr"))
    # Noise with covariance I - rho A, as a sum over edges and areas, gives the field after one solve.
    edges = sparse.triu(graph).tocoo()
    shocks = np.sqrt(RHO) * rng.normal(size=edges.nnz)
    noise = np.bincount(edges.row, shocks, n) - np.bincount(edges.col, shocks, n)
    noise += np.sqrt(1 - RHO * graph.sum(axis=1)) * rng.normal(size=n)
    field, x = np.sqrt(TAU) * cg(sparse.eye_array(n) - RHO * graph, noise)[0], rng.normal(size=n)
    return pd.DataFrame({"y": rng.poisson(np.exp(1.5 + 0.5 * x + field)), "x": x}), graph


def dense_fit(data: pd.DataFrame, graph: np.ndarray) -> tuple[float, float, int]:
    """Maximise the adjusted profile h-likelihood, and return tau, rho and the number of evaluations.

    EQL differentiates this function with the mode held fixed, so the estimates differ slightly.
    """
    n, y, X = len(data), data.y.to_numpy(), np.c_[np.ones(len(data)), data.x]
    limit, mode = 1 / np.linalg.eigvalsh(graph)[-1], np.r_[np.log(y.mean()), np.zeros(n + 1)]

    def objective(p: np.ndarray) -> float:
        Q = (np.eye(n) - limit * np.tanh(p[1]) * graph) / np.exp(p[0])
        while True:  # Newton's method, from the last evaluation's mode
            eta = X @ mode[:2] + mode[2:]
            mu = np.exp(eta)
            H = np.block([[X.T * mu @ X, X.T * mu], [(X.T * mu).T, Q + np.diag(mu)]])
            step = np.linalg.solve(H, np.r_[X.T @ (y - mu), y - mu - Q @ mode[2:]])
            if np.abs(step).max() < 1e-6:
                break
            mode[:] += step / max(1, np.abs(step).max())
        fit = 2 * np.sum(mu - y * eta) + mode[2:] @ Q @ mode[2:]
        return fit - np.linalg.slogdet(Q)[1] + np.linalg.slogdet(H)[1]

    simplex = np.array([[-1, 0], [-0.5, 0], [-1, 0.5]])
    best = optimize.minimize(
        objective, simplex[0], method="Nelder-Mead", options={"initial_simplex": simplex}
    )
    return np.exp(best.x[0]), limit * np.tanh(best.x[1]), best.nfev


def timed(side: int, repeats: int = 1) -> dict[str, float]:
    """Return the least CPU time of fits that share no prepared graph, with the process's peak memory."""
    (data, graph), seconds, hglm = simulate(side), [], gs.hglm
    for _ in range(repeats):
        forget_graphs()
        start = time.process_time()
        fit = hglm("y ~ x", data, family="poisson", random=gs.CAR(graph), fix_disp=1, quiet=True)
        seconds.append(time.process_time() - start)
    peak = peak_gigabytes()
    return {"areas": side**2, "seconds": min(seconds), "steps": fit.iterations, "peak GB": peak} | dict(
        fit.params[["tau", "rho"]]
    )


def main(quick: bool = False) -> None:
    side, small, large = (16, 32, 100) if quick else (32, 100, 317)
    rows = {"hglm": timed(side, 3)}
    data, graph = simulate(side)
    start = time.process_time()
    tau, rho, steps = dense_fit(data, graph.toarray())
    seconds = time.process_time() - start
    rows["dense Nelder-Mead"] = {"areas": side**2, "seconds": seconds, "steps": steps, "tau": tau, "rho": rho}
    rows["hglm, small map"] = timed(small, 3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # for its own peak memory
        rows["hglm, large map"] = pool.submit(timed, large, 2).result()
    for name in ("hglm", "hglm, small map"):
        del rows[name]["peak GB"]
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.round(3).to_string(na_rep=""))
    print(f"Dense over hglm: {seconds / rows['hglm']['seconds']:.0f} times")
    growth = rows["hglm, large map"]["seconds"] / rows["hglm, small map"]["seconds"]
    print(f"Large map over small: {growth:.1f} times")


if __name__ == "__main__":
    main("--quick" in sys.argv)
