"""The models that do not use NUTS, and the tools around them, beside a built checkout of an earlier release.

    python scripts/benchmarks/release_others.py FOLDER [WORD ...]

The versions take turns, and the medians count. Words choose the tasks.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import autologistic
import batch
import first_use
import hglm
import pandas as pd
import rasters
import spmodel
from _measure import cpu_seconds, forget_graphs, take_turns, version
from scipy import sparse

import geostanpy as gs
from geostanpy.graph import cholesky


@cache
def tasks() -> dict[str, Callable[[], Any]]:
    """Return the calls to time, on the data of their own benchmarks."""
    (areas, graph), (points, where) = spmodel.areas(32), spmodel.points(500)
    (counts, lattice), (cells, A, W) = hglm.simulate(100), rasters.simulate(200)
    X, grid = autologistic.coordinates(50), gs.adjacency_matrix(50, 50)
    binary = pd.DataFrame({"x": X[:, 0], "Z": gs.rautologistic(X, grid, autologistic.THETA, seed=1)})
    quiet, poisson = {"quiet": True}, {"quiet": True, "family": "poisson"}
    one = quiet | {"seed": 1, "cores": 1}
    small, wide = spmodel.areas(16), spmodel.areas(100)
    return {
        "spgautor, 1,024 areas": partial(gs.spgautor, "y ~ x", areas, **graph, **poisson),
        "spgautor, 10,000 areas": partial(gs.spgautor, "y ~ x", wide[0], **wide[1], **poisson),
        "spglm, 500 points": partial(gs.spglm, "y ~ x", points, **where, **poisson),
        "hglm, 10,000 areas": partial(
            gs.hglm, "y ~ x", counts, random=gs.CAR(lattice), fix_disp=1, **poisson
        ),
        "autologistic, 2,500 areas": partial(
            gs.autologistic, "Z ~ x", binary, C=grid, confint="bootstrap", **one
        ),
        "copcar, 256 areas": partial(gs.copcar, "y ~ x", small[0], **small[1], seed=1, **poisson),
        "spatial_filter, 256 areas": partial(gs.spatial_filter, "y ~ x", small[0], **small[1], **poisson),
        "sparse_sglmm, 1,024 areas": partial(
            gs.sparse_sglmm, "y ~ x", areas, **graph, **poisson | one, chains=1
        ),
        "stan_sar, 40,000 cells": partial(gs.stan_sar, "y ~ x", cells, C=W, type="SLM", **one),
        "fit_many, 4 jobs": partial(batch.timed, 4, 1),
        "shape2mat, 30,000 polygons": partial(gs.shape2mat, first_use.maps(30_000)["Voronoi"], **quiet),
        "cholesky, 40,000 cells": partial(cholesky.factorize, 5 * sparse.eye_array(len(cells)) - A),
    }


def names() -> list[str]:
    """Return the names of the tasks."""
    return list(tasks())


def figures(name: str, turn: int) -> dict[str, float]:
    """Time a task, by whichever version is imported. The first turn may include imports."""
    call = tasks()[name]
    forget_graphs()
    start = cpu_seconds()
    with warnings.catch_warnings(action="ignore"):
        call()
    return {"seconds": cpu_seconds() - start}


def main(folder: Path, words: list[str]) -> None:
    with version() as now, version(folder) as then:
        for name in now("release_others.names"):
            if not words or any(word in name for word in words):
                take_turns(name, [now, then], "release_others.figures", name, turns=5, seconds=6)


if __name__ == "__main__":
    if given := [word for word in sys.argv[1:] if word != "--quick"]:
        main(Path(given[0]), given[1:])
    else:
        print("This benchmark needs the folder of a release.")
