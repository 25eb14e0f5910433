"""Time the first things a user does: import the package, and build a graph from polygons."""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely
from libpysal import graph, weights

import geostanpy as gs


def import_seconds(statement: str) -> float:
    """Return the CPU time of a fresh interpreter that runs one statement."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-c", statement], check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def import_rows(repeats: int) -> Iterator[tuple[str, float, float]]:
    statements = ["import pandas, scipy.sparse", "import geostanpy", "from geostanpy import mc, shape2mat"]
    peer, *ours = (statistics.median(import_seconds(s) for _ in range(repeats)) for s in statements)
    for statement, seconds in zip(statements[1:], ours, strict=True):
        yield statement, seconds, peer


def maps(n: int) -> dict[str, Any]:
    side = round(n**0.5)
    x, y = np.divmod(np.arange(side * side), side)
    seeds = shapely.multipoints(np.random.default_rng(1).random((n, 2)))
    layouts = {
        "grid": shapely.box(x, y, x + 1, y + 1),
        "Voronoi": shapely.get_parts(shapely.voronoi_polygons(seeds)),
    }
    return {name: geopandas.GeoDataFrame(geometry=cells) for name, cells in layouts.items()}


def timed(build: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = build()
    return time.process_time() - start, result


def graph_rows(n: int) -> Iterator[tuple[str, float, float]]:
    for name, cells in maps(n).items():
        for method, older in (("queen", weights.Queen), ("rook", weights.Rook)):
            ours, C = timed(partial(gs.shape2mat, cells, method=method, quiet=True))
            new, peer = timed(partial(graph.Graph.build_contiguity, cells, rook=method == "rook"))
            old, _ = timed(partial(older.from_dataframe, cells, use_index=False))
            if (C - peer.sparse).count_nonzero():
                raise SystemExit(f"The {method} graphs of the {name} map differ.")
            yield f"shape2mat, {method}, {len(cells):,} {name} cells", ours, min(new, old)


def main(quick: bool = False) -> None:
    rows = [*import_rows(1 if quick else 5), *graph_rows(2_500 if quick else 100_000)]
    table = pd.DataFrame(rows, columns=["task", "ours", "peer"]).set_index("task")
    print("CPU seconds. Peers: importing pandas and scipy.sparse; the faster of libpysal's two builders.")
    print(table.assign(ratio=table.ours / table.peer).round(2).to_string())


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
