"""Cost of a perfect autologistic draw and of a bootstrap, in CPU time on one thread."""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

import geostanpy as gs

THETA = (2.0, 2.0, 0.6)


def seconds(work: Callable[[int], object], calls: int, rounds: int = 3) -> float:
    """Return the CPU time of one call of ``work(seed)``, in the fastest of a few rounds."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        for seed in range(calls):
            work(seed)
        times.append((time.process_time() - start) / calls)
    return min(times)


def coordinates(side: int) -> np.ndarray:
    axis = np.linspace(-0.5, 0.5, side)
    return np.column_stack([np.tile(axis, side), np.repeat(axis, side)])


def gibbs_sweep(side: int) -> Callable[[int], None]:
    """Return a checkerboard sweep in NumPy that updates each cell once, with all else done beforehand."""
    A, linear = gs.adjacency_matrix(side, side), coordinates(side) @ THETA[:2]
    field = linear - THETA[2] * (A @ special.expit(linear))
    colour = np.indices((side, side)).sum(axis=0).ravel() % 2
    halves = [np.flatnonzero(colour == k) for k in (0, 1)]
    parts = [(cells, field[cells], THETA[2] * A[cells]) for cells in halves]
    z, rng = np.zeros(side**2), np.random.default_rng(0)

    def sweep(_: int) -> None:
        for cells, base, pull in parts:
            z[cells] = rng.random(len(cells)) < special.expit(base + pull @ z)

    return sweep


def draw_cost(side: int, size: int, calls: int, rounds: int = 3) -> float:
    """Return the seconds per draw when each call makes `size` of them, checks of the input included."""
    X, A = coordinates(side), gs.adjacency_matrix(side, side)

    def draw(seed: int) -> None:
        gs.rautologistic(X, A, THETA, size=size, seed=seed, cores=1, quiet=True)

    return seconds(draw, calls, rounds) / size


def main(quick: bool = False) -> None:
    large = 300 if quick else 1000
    sweep = seconds(gibbs_sweep(50), 500)
    X, A = coordinates(50), gs.adjacency_matrix(50, 50)
    data = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "Z": gs.rautologistic(X, A, THETA, seed=1)})

    def bootstrap(seed: int) -> None:
        gs.autologistic("Z ~ x + y - 1", data, C=A, confint="bootstrap", seed=seed, cores=1, quiet=True)

    fit = seconds(bootstrap, 1)
    rows = []
    for mode, small, big in [
        ("one a call", draw_cost(50, 1, 50), draw_cost(large, 1, 2, 2)),
        ("many a call", draw_cost(50, 500, 1), draw_cost(large, 10, 1, 1)),
    ]:
        per_cell = big / large**2 / (small / 50**2)
        rows += [
            ("50 x 50 draw", mode, small, small / sweep, 60, "NumPy Gibbs sweeps"),
            (f"{large} x {large} draw", mode, big, per_cell, 3, "times the cost per cell"),
            ("50 x 50 fit, 1,000 bootstrap draws", mode, fit, fit / small, 3000, "draws"),
        ]
    table = pd.DataFrame(rows, columns=["task", "draws", "ms", "ratio", "target", "unit"])
    table["ms"] *= 1000
    print(f"One NumPy Gibbs sweep of the 50 x 50 lattice: {1000 * sweep:.3f} ms")
    print(table.to_string(index=False, float_format="{:.2f}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a 300 x 300 lattice as the large one")
    main(parser.parse_args().quick)
