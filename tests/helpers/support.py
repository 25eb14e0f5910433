"""Data for the tests: small graphs made here, and the reference material beside the checkout."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def shared(path):
    """Return a path under ../shared, or skip the test. Call it inside a test or a fixture."""
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent")
    return SHARED / path


def fixed_rng(seed):
    """A generator that SEED_SHIFT leaves alone: only for a data set whose known answer the test states."""
    return np.random.Generator(np.random.PCG64(seed))


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


def table(name):
    return pd.read_csv(shared(f"data/{name}.csv"))


def shapes(name):
    import geopandas

    return geopandas.read_file(shared(f"data/{name}.gpkg"))


def edge_graph(name, n):
    edges = table(f"{name}_edges")
    upper = sparse.coo_array((np.ones(len(edges)), (edges.i, edges.j)), shape=(n, n))
    return sparse.csr_array(upper + upper.T)


def lattice(rows, cols=None):
    """Rook adjacency of a grid, numbered row by row."""
    cols = cols or rows
    path = [sparse.diags_array([np.ones(k - 1)] * 2, offsets=[-1, 1]) for k in (cols, rows)]
    graph = sparse.csr_array(sparse.kronsum(*path))
    graph.eliminate_zeros()
    return graph


def archipelago(seed=0):
    """Two components (12 and 6 areas, the first with a triangle) and three islands, in shuffled order."""
    graph = sparse.block_diag([lattice(3, 4), lattice(2, 3), sparse.csr_array((3, 3))]).toarray()
    graph[0, 5] = graph[5, 0] = 1
    order = np.random.default_rng(seed).permutation(len(graph))
    return sparse.csr_array(graph[np.ix_(order, order)])


def shorten_chains(monkeypatch, engine="embedded"):
    """Give every Stan model that does not set its own length one short chain."""
    from geostanpy.bayes.options import Options

    read, short = Options.read, {"chains": 1, "iter": 300}
    monkeypatch.setenv("GEOSTANPY_ENGINE", engine)
    monkeypatch.setenv("GEOSTANPY_CORES", "1")
    monkeypatch.setattr(
        Options, "read", lambda given: read(given if "iter" in given else short | dict(given))
    )
