"""Read a file of neighbours as a labelled graph."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import as_list, listing, warn
from ..graph.core import as_graph, with_ids
from .cells import about
from .ids import locate, numbered
from .neighbours import Edges, read_edges


def read_graph(
    path: str | PathLike[str],
    *,
    ids: Any = None,
    binary: bool = False,
    directed: bool | None = None,
    distances: bool | None = None,
    columns: Sequence[str] | None = None,
) -> Any:
    """Read a graph from a file of GeoDa, INLA or WinBUGS, or from an edge list.

    Parameters
    ----------
    path : str or path
        A ``.gal``, ``.gwt`` or ``.kwt`` file, an INLA graph, or a WinBUGS list with ``num`` and ``adj``.
        Anything else is a table with two columns of ids and, optionally, weights and further columns.
    ids : Index, list or Series, optional
        The areas, such as ``data.index``. The file's ids are matched to them whatever their type and leading
        zeros, and an area that a GWT file or an edge list omits is an island. A Series holds the file's
        ids, and its index labels the graph. By default the labels are the file's ids, as text.
        INLA and WinBUGS number the areas: unless `ids` are those numbers, they must be in the file's order.
    binary : bool
        Whether to give every pair the weight 1.
    directed : bool, optional
        Whether a pair counts in the listed direction only. By default it does, except in an edge list that
        never gives a pair in both directions.
    distances : bool, optional
        Whether the file holds distances, whose inverses become the weights. By default its values are
        weights, with a warning if they may be distances.
    columns : list of str, optional
        The names of an edge list's two columns of ids, and then of its weights if they are wanted.

    Returns
    -------
    libpysal.graph.Graph
        Ready to pass as ``C``.
    """
    keys = None if ids is None else pd.Index(ids)
    if len(as_list(columns)) not in (0, 2, 3):
        raise ValueError(f"`columns` must name two columns of ids, and at most one of weights: {columns!r}.")
    with about(path):
        edges = read_edges(path, keys, as_list(columns))
        named = pd.Index([*edges.areas, *(area for pair in edges.pairs for area in pair[:2])]).unique()
        keys = named if keys is None else keys
        position = dict(zip(named, _positions(edges, named, keys), strict=True))
        if edges.size not in (None, len(keys)):
            absent = keys.delete(list(position.values()))
            remedy = f"It does not name {listing(absent)}." if len(absent) else "Pass all areas as `ids`."
            raise ValueError(f"its header counts {edges.size} areas, not {len(keys)}. {remedy}")
        weights: dict[tuple[int, int], float] = {}
        for a, b, weight in _weighted(edges, binary, distances):
            _connect(weights, (position[a], position[b]), weight, keys)
        if directed is None:
            directed = edges.kind != "list" or any((j, i) in weights for i, j in weights)
        if not directed:
            for (i, j), weight in list(weights.items()):
                _connect(weights, (j, i), weight, keys)
        labels = ids.index if isinstance(ids, pd.Series) else keys
        cells = np.array(list(weights), dtype=int).reshape(-1, 2).T
        matrix = sparse.coo_array((list(weights.values()), tuple(cells)), shape=(len(keys), len(keys)))
        return with_ids(as_graph(matrix, labels), labels)


def _positions(edges: Edges, named: pd.Index, keys: pd.Index) -> Any:
    """Return the position among `keys` of each area that the file names."""
    if edges.by_position and set(numbered(keys)) != set(named):
        if len(keys) != len(named):
            raise ValueError(f"it numbers {len(named)} areas, but `ids` has {len(keys)}. Pass all of them.")
        if not keys.equals(pd.RangeIndex(len(keys))):
            warn(
                f"The graph numbers its areas, so area {named[0]} was taken to be {listing(keys[:1])}, and "
                "so on in order. If the order differs, pass the column of the numbers as `ids` (`graph_id`)."
            )
        return range(len(keys))
    at = locate(named, keys, "the graph", "the data")
    given = "row numbers" if isinstance(keys, pd.RangeIndex) and keys.name is None else keys.name
    # A shapefile cuts names to ten characters.
    if (
        edges.key
        and given
        and edges.key.lower() not in ("unknown", str(given).lower(), str(given).lower()[:10])
    ):
        warn(
            f"The graph says that its ids are the column {edges.key!r}, but they were matched to {given!r}. "
            f"Unless the two agree, pass {edges.key!r} as `ids` (`graph_id`)."
        )
    return at


def _weighted(edges: Edges, binary: bool, distances: bool | None) -> list[tuple[str, str, float]]:
    """Return the pairs of different areas, with the weights that were asked for."""
    pairs = [pair for pair in edges.pairs if pair[0] != pair[1]]
    if any(a == b and weight for a, b, weight in edges.pairs):
        warn(
            "The graph lists areas as their own neighbours, which no model allows. Those pairs were left out."
        )
    if binary:
        return [(a, b, float(weight != 0 or bool(distances))) for a, b, weight in pairs]
    values = pd.Series([weight for *_, weight in pairs], [a for a, *_ in pairs], float)
    if distances:
        for a, b, _ in (pair for pair in pairs if pair[2] == 0):
            raise ValueError(f"the distance from {a!r} to {b!r} is 0, which has no inverse. Use `binary`.")
        return [(a, b, 1 / weight) for a, b, weight in pairs]
    standardised = np.allclose(values.groupby(level=0).sum(), 1, atol=1e-3)
    if distances is None and edges.may_be_distances and values[values > 0].nunique() > 1 and not standardised:
        warn(
            f"The graph's weights, from {values.min():g} to {values.max():g}, may be distances, which would "
            "bind far neighbours most. Ignore them with `binary`, or say whether they are with `distances`."
        )
    return pairs


def _connect(weights: dict[Any, float], pair: tuple[int, int], weight: float, areas: pd.Index) -> None:
    if weights.setdefault(pair, weight) != weight:
        raise ValueError(
            f"the areas {listing(areas[list(pair)])} have two weights, {weights[pair]:g} and {weight:g}. "
            "Keep one of them."
        )
