"""Build graphs from shapes and lattices, and list their edges."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_between, check_choice, check_integer, check_memory, listing
from .._types import Array, GraphLike
from .areas import id_column
from .core import as_graph, graph_ids, row_standardize, touching, with_ids
from .shapes import centroids, geometry_of, polygon_parts, refuse_repeats

_PER_LINK = 6  # doubles held for each link while a graph is built


def shape2mat(
    shape: Any,
    style: str = "B",
    queen: bool | None = None,
    method: str = "queen",
    k: int = 1,
    longlat: bool | None = None,
    snap: float = 2.0**-26,
    t: int = 1,
    st_style: str = "contemp",
    quiet: bool = False,
    *,
    ids: Any = None,
) -> Any:
    """Build a spatial or space-time connectivity matrix.

    Parameters
    ----------
    shape : GeoDataFrame or GeoSeries
        The areas, one a row. ``method="knn"`` also takes points, or two columns of coordinates.
    style : {"B", "W"}
        Binary weights, or weights that sum to one in each row.
    queen : bool, optional
        An older way to choose `method`: False means ``"rook"``.
    method : {"queen", "rook", "knn"}
        Neighbours share a boundary point, share a boundary line, or have the `k` nearest centroids.
        Nearest neighbours give an asymmetric matrix.
    k : int
        The number of nearest neighbours.
    longlat : bool, optional
        Whether nearest neighbours are found by great-circle distance. By default they are if the
        coordinate reference system is geographic.
    snap : float
        Boundaries no further apart than this, in the units of the coordinates, count as touching.
    t : int
        The number of periods. Rows run through all the areas of the first period, then the second.
    st_style : {"contemp", "lag"}
        An area is linked to itself in adjacent periods, and to its neighbours in the same period
        (``"contemp"``) or in adjacent periods (``"lag"``).
    quiet : bool
        Whether to leave out the printed description of the graph.
    ids : str, array or True, optional
        The column that holds each area's id, the ids themselves, or True for the index. A graph with ids is
        matched to data by id, in any order: to the index, or to the column that a model's `area` names.

    Returns
    -------
    scipy.sparse.csr_array or libpysal Graph
        The weights, in the row order of `shape`; a Graph if `ids` is given.

    References
    ----------
    Griffith (2012). Space, time, and space-time eigenvector filter specifications that account for
    autocorrelation. Estadistica Espanola 54, 7-34.
    """
    check_choice(style, ["B", "W"], "style")
    check_choice(method, ["queen", "rook", "knn"], "method")
    check_choice(st_style, ["contemp", "lag"], "st_style")
    t = check_integer(t, "t")
    if t > 1 and style != "B":
        raise ValueError(
            'A space-time matrix is binary. Use style="B", then `row_standardize` if you need to.'
        )
    if queen is not None and method == "queen":
        method = "queen" if queen else "rook"
    shapes = geometry_of(shape)
    labels = None if ids is None or ids is False else _labels(shape, shapes.index, ids)
    if labels is not None and t > 1:
        raise ValueError("A space-time matrix is matched to the data by position. Leave out `ids` or `t`.")
    if method == "knn":
        refuse_repeats(polygon_parts(shapes.to_numpy()), shapes.index)
        C = _nearest(shapes, check_integer(k, "k"), longlat)
    else:
        C = touching(shapes, method == "rook", 0.0 if snap == 0 else check_between(snap, "snap", 0))
    if t > 1:
        check_memory(_PER_LINK * 2 * t * (C.nnz + C.shape[0]), f"A graph of {t:,} periods", "Lower `t`.")
        spread = C + sparse.eye_array(C.shape[0])
        C = sparse.kronsum(C, _path(t)) if st_style == "contemp" else sparse.kron(_path(t), spread)
    C = row_standardize(C) if style == "W" else as_graph(C) if t > 1 or method == "knn" else C
    if not quiet:
        print(_description(C, method))
    return C if labels is None else with_ids(C, labels)


def _labels(shape: Any, index: pd.Index, ids: Any) -> pd.Index:
    """Return the ids that `shape2mat` is to give the areas."""
    if isinstance(ids, str):
        ids = id_column(pd.DataFrame(shape), ids, "ids")
    labels = index if ids is True else pd.Index(np.asarray(ids)) if np.ndim(ids) == 1 else None
    if labels is None or len(labels) != len(index) or labels.nlevels > 1 or labels.hasnans:
        raise ValueError(f"`ids` must name a column, or give one id for each of the {len(index)} areas.")
    if not labels.is_unique:
        raise ValueError(
            f"`ids` repeats {listing(labels[labels.duplicated()].unique())}. Build the graph from one row an "
            "area, as `drop_duplicates` or `dissolve` gives."
        )
    return labels


def _nearest(shapes: Any, k: int, longlat: bool | None) -> sparse.csr_array:
    from scipy.spatial import KDTree

    n = len(shapes)
    if k >= n:
        raise ValueError(f"`k` must be below the number of areas, {n}, but is {k}.")
    check_memory(_PER_LINK * n * k, f"{k:,} neighbours for each of {n:,} areas", "Lower `k`.")
    if longlat is None:
        longlat = shapes.crs is not None and shapes.crs.is_geographic
    points = _on_sphere(shapes) if longlat else centroids(shapes.to_numpy())
    found = KDTree(points).query(points, k + 1)[1]
    # Where points coincide, an area need not come first among its own neighbours.
    others = np.argsort(found == np.arange(n)[:, None], axis=1, kind="stable")[:, :k]
    columns = np.take_along_axis(found, others, axis=1).ravel()
    return sparse.csr_array((np.ones(n * k), columns, k * np.arange(n + 1)), shape=(n, n))


def _on_sphere(shapes: Any) -> Array:
    """Return centroids as unit vectors, averaged by part so that an area may span the date line."""
    import shapely

    if shapes.crs is not None and not shapes.crs.is_geographic:
        shapes = shapes.to_crs(4326)
    parts, owner = shapely.get_parts(shapes.to_numpy(), return_index=True)
    filled = ~shapely.is_empty(parts)
    parts, owner = parts[filled], owner[filled]
    longitude, latitude = np.radians(centroids(parts)).T
    if np.abs(latitude).max() > np.pi / 2 or np.abs(longitude).max() > 2 * np.pi:
        raise ValueError("The coordinates of `shape` are not longitudes and latitudes. Use longlat=False.")
    radius = np.cos(latitude)
    vectors = np.column_stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)])
    total = np.zeros((len(shapes), 3))
    np.add.at(total, owner, vectors * (shapely.area(parts) + 1e-30)[:, None])
    return total / np.linalg.norm(total, axis=1, keepdims=True)


def _path(n: int) -> sparse.csr_array:
    return sparse.csr_array(sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1))


def _description(C: sparse.csr_array, method: str) -> str:
    from scipy.sparse.csgraph import connected_components

    counts = np.diff(C.indptr)
    return (
        f"Graph ({method}): {len(counts)} areas, {C.nnz} non-zero weights. Neighbours: {counts.min()} to "
        f"{counts.max()}, mean {counts.mean():.1f}. Components: {connected_components(C)[0]}. "
        f"Islands: {(counts == 0).sum()}."
    )


def adjacency_matrix(m: int, n: int | None = None) -> sparse.csr_array:
    """Build the binary rook graph of a lattice, with cells numbered row by row.

    Parameters
    ----------
    m, n : int
        The numbers of rows and columns. Without `n` the lattice is square.

    Returns
    -------
    scipy.sparse.csr_array
    """
    m = check_integer(m, "m")
    n = m if n is None else check_integer(n, "n")
    check_memory(_PER_LINK * 4 * m * n, f"A lattice of {m:,} by {n:,} cells", "Use fewer, larger cells.")
    return as_graph(sparse.kronsum(_path(n), _path(m)))


def edges(C: GraphLike, unique_pairs_only: bool = True, shape: Any = None) -> pd.DataFrame:
    """List the links of a graph.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W
        The weights.
    unique_pairs_only : bool
        Whether to list a pair that is linked in both directions only once, with ``node1 < node2``.
    shape : GeoDataFrame or GeoSeries, optional
        The areas. A labelled graph is put in their order.

    Returns
    -------
    DataFrame
        The 0-based positions ``node1`` and ``node2``, and ``weight``, which is ``C[node1, node2]``. With
        `shape` it is a GeoDataFrame of lines between centroids.
    """
    shapes = None if shape is None else geometry_of(shape)
    links = as_graph(C, shapes).tocoo()
    row, col = links.row.astype(np.int64), links.col.astype(np.int64)
    table = pd.DataFrame({"node1": row, "node2": col, "weight": links.data})
    if unique_pairs_only:
        pair = np.minimum(row, col) * links.shape[0] + np.maximum(row, col)
        table = table[~pd.Index(pair).duplicated()].reset_index(drop=True)
    if shapes is None:
        return table
    import geopandas
    import shapely

    ends = centroids(shapes.to_numpy())[table[["node1", "node2"]].to_numpy()]
    return geopandas.GeoDataFrame(table, geometry=shapely.linestrings(ends), crs=shapes.crs)


def n_nbs(C: GraphLike) -> Array | pd.Series:
    """Count the neighbours of each area.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W
        The weights.

    Returns
    -------
    ndarray or Series
        The number of non-zero weights in each row; a Series by id if the graph is labelled.
    """
    counts, ids = np.diff(as_graph(C).indptr).astype(np.int64), graph_ids(C)
    return counts if ids is None else pd.Series(counts, index=ids, name="n_nbs")
