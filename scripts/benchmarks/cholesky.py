"""The sparse Cholesky kernel against SciPy's sparse LU, on the precision of a CAR field on a lattice."""

import sys
import timeit
from collections.abc import Callable
from time import process_time

import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from geostanpy.graph.cholesky import Cholesky


def measure(side: int) -> dict[str, float]:
    """Return the CPU milliseconds of each stage."""
    half = sparse.diags_array([-1, 2.05, -1], offsets=[-1, 0, 1], shape=(side, side))
    A, number = sparse.csr_array(sparse.kronsum(half, half, format="csr")), max(1, 200_000 // side**2)

    def timed(work: Callable[[], object]) -> float:
        return 1e3 * timeit.timeit(work, timer=process_time, number=number) / number

    columns, symmetric = A.tocsc(), {"SymmetricMode": True}  # SuperLU's fastest settings for this matrix
    times = {"splu": timed(lambda: splu(columns, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric))}
    times["analyse"], analysis = timed(lambda: Cholesky(A)), Cholesky(A)
    times["factor"], factor = timed(lambda: analysis.factor(A)), analysis.factor(A)
    return times | {"invert": timed(factor.inverse_values), "splu / factor": times["splu"] / times["factor"]}


def main(quick: bool = False) -> None:
    sides = [12, 55, 100] if quick else [12, 55, 100, 317, 1000]
    table = pd.DataFrame([measure(side) for side in sides], pd.Index(sides, name="areas") ** 2)
    print("CPU milliseconds", table.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main("--quick" in sys.argv)
