"""Turn any accepted graph into the one canonical form: a ``csr_array`` in the data's row order."""

import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import listing, refuse_areas, warn
from .._types import Array, GraphLike
from .placement import length_ratio, links_copies, misplacement, panel_disorder, period_size, valid_links
from .shapes import geometry_of, polygon_parts, refuse_repeats

F = TypeVar("F", bound=Callable[..., Any])


def as_graph(C: GraphLike, rows: Any = None, *, argument: str = "C") -> sparse.csr_array:
    """Return a checked float copy of a graph, with sorted indices and no stored zeros.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W
        The weights.
    rows : Index, DataFrame or GeoSeries, optional
        The areas. Labelled input is put in this order; other input must have this many rows. A table's
        shapes and periods are checked against the graph.
    argument : str
        The name to use in errors.
    """
    matrix, ids = split_labels(C, argument)
    if rows is not None and (order := row_order(matrix, ids, rows, argument)) is not None:
        matrix = matrix[order][:, order]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    areas = _index(rows) if rows is not None else ids if ids is not None else pd.RangeIndex(matrix.shape[0])
    bad = ~np.isfinite(matrix.data) | (matrix.data < 0)
    if bad.any():
        rows = np.isin(np.arange(len(areas)), matrix.tocoo().row[bad])
        problem = f"`{argument}` has negative, missing or infinite weights"
        refuse_areas(rows, areas, problem, "Use 0 for areas that are not neighbours.")
    problem = f"`{argument}` has a non-zero diagonal"
    refuse_areas(matrix.diagonal() != 0, areas, problem, "No area is its own neighbour: set it to 0.")
    return matrix


def _index(rows: Any) -> pd.Index:
    return rows if isinstance(rows, pd.Index) else rows.index


def row_order(matrix: sparse.csr_array, ids: pd.Index | None, rows: Any, argument: str) -> Array | None:
    """Return the permutation that puts a graph in the order of `rows`, and warn if the match is in doubt."""
    index = _index(rows)
    order = graph_order(ids, matrix.shape[0], index, argument)
    if order is None and rows is index:
        return None
    shapes = rows.geometry if has_geometry(rows) or _is_shapes(rows) else None
    links = valid_links(matrix)
    placed = links if order is None else links[order][:, order]
    if ids is not None and order is not None and (is_numbered(ids) or is_numbered(index)):
        ratio = 1.0 if shapes is None else length_ratio(links, placed, shapes)
        if ratio < 0.8 and misplacement(links, shapes) is None:
            warn(
                f"The ids of `{argument}`, 0 to {len(ids) - 1}, were read as positions, not as labels of the "
                "data's index: only so are its neighbours near each other. To match by label, build the "
                "graph from these rows with `use_index=True`."
            )
            order, placed = None, links
        elif is_numbered(ids) and (shapes is None or (ratio < 1.25 and (links != placed).nnz)):
            _warn_of_numbers(argument, len(ids))
    if rows is not index:
        check_placement(placed, rows, argument)
    return order


def is_numbered(ids: pd.Index) -> bool:
    """Tell whether ids are 0, 1, 2, ... in order, as they are where nobody chose any."""
    return ids.equals(pd.RangeIndex(len(ids)))


def _warn_of_numbers(argument: str, size: int) -> None:
    warn(
        f"`{argument}` has the ids 0 to {size - 1}, and the data's index holds them in another order. They "
        f"were matched as labels, which is wrong if they are positions: if `{argument}` was made after the "
        "rows were reordered, use `data.reset_index(drop=True)`. If before, `data.sort_index()` ends "
        "the doubt."
    )


def check_placement(C: sparse.csr_array, rows: Any, argument: str) -> None:
    """Warn if a graph, already in the order of a table or GeoSeries, does not fit its periods or shapes."""
    table = rows.to_frame("geometry") if _is_shapes(rows) else rows
    size = period_size(C)
    fault = None if size is None else panel_disorder(table, size)
    if size is not None and fault:
        warn(
            f"`{argument}` is a space-time graph of {size} areas in {len(table) // size} periods, but "
            f"{fault}. Order the data by period, and within each period as the map of the graph."
        )
    elif has_geometry(table) and (fault := misplacement(C, table.geometry)):
        warn(
            f"`{argument}` does not fit the data's geometry: {fault}. Unless that is intended, rows have met "
            "the wrong areas. Build the graph after sorting or filtering the data, or label it with "
            "`shape2mat(..., ids=)`."
        )
    elif has_geometry(table) and links_copies(C, polygon_parts(table.geometry.to_numpy())):
        warn(
            f"The data repeats polygons, and `{argument}` makes each copy an area of its own, so intervals "
            "will be too narrow. Build the graph from one row an area, and give the model `area=`."
        )


def graph_order(ids: pd.Index | None, size: int, index: pd.Index, argument: str) -> Array | None:
    """Return the permutation that puts a graph of `size` areas in the data's order, if it needs one."""
    if ids is not None and not ids.equals(index):
        return match_ids(ids, index, argument)
    if size != len(index):
        several = " For several rows an area, give the model `area=`." if size < len(index) else ""
        raise ValueError(
            f"`{argument}` has {size} areas but the data has {len(index)}. "
            f"Build the graph from the same rows as the data.{several}"
        )
    return None


def graph_ids(C: GraphLike) -> pd.Index | None:
    """Return the ids of a labelled graph, in its own order, or None for a plain matrix."""
    if isinstance(C, pd.DataFrame):
        return C.index
    ids = getattr(C, "unique_ids", getattr(C, "id_order", None))  # libpysal Graph, then W
    return None if ids is None else pd.Index(ids)


def split_labels(C: GraphLike, argument: str = "C") -> tuple[sparse.csr_array, pd.Index | None]:
    """Return a copy of a graph's weights in its own order, and its ids if it has any."""
    ids: Any = graph_ids(C)
    if isinstance(C, pd.DataFrame):
        if C.shape[0] != C.shape[1] or not ids.is_unique or set(ids) != set(C.columns):
            raise ValueError(f"`{argument}` must have the same ids, once each, as its index and its columns.")
        C = C.iloc[:, C.columns.get_indexer(ids)]
        C = C.sparse.to_coo() if _stores_only_links(C) else C.to_numpy()
    elif hasattr(C, "unique_ids") and hasattr(C, "adjacency"):  # libpysal Graph
        pairs = C.adjacency
        row, col = (ids.get_indexer(pairs.index.get_level_values(k)) for k in (0, 1))
        C = sparse.coo_array((pairs.to_numpy(float), (row, col)), shape=(len(ids), len(ids)))
    elif hasattr(C, "id_order") and hasattr(C, "sparse"):  # libpysal W
        C = C.sparse
    try:
        matrix = sparse.csr_array(C if sparse.issparse(C) else np.asarray(C, float), dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{argument}` must be a sparse or dense matrix of numbers, a labelled DataFrame, "
            f"or a libpysal Graph or W; got {type(C).__name__}."
        ) from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`{argument}` must be a square matrix, but has shape {matrix.shape}.")
    return matrix, ids


def _stores_only_links(table: pd.DataFrame) -> bool:
    # pandas fills the gaps of a table made from a sparse matrix with 0 or NaN, by version and type.
    return all(
        isinstance(t, pd.SparseDtype) and (pd.isna(t.fill_value) or t.fill_value == 0) for t in table.dtypes
    )


def match_ids(ids: pd.Index, index: pd.Index, argument: str) -> Array:
    """Return the position in `ids` of each area of `index`; the two must hold the same ids."""
    for labels, owner in ((index, "The data's index"), (ids, f"`{argument}`")):
        if not labels.is_unique:
            repeated = listing(labels[labels.duplicated()].unique())
            raise ValueError(
                f"{owner} repeats the ids {repeated}, so areas cannot be matched by id. Give each id "
                "once; for several rows an area, a model takes `area=`."
            )
    order = ids.get_indexer(index)
    if len(ids) != len(index) or (order < 0).any():
        sides = {"the data": index[order < 0], f"`{argument}`": ids[~ids.isin(index)]}
        found = " ".join(f"Only in {side}: {listing(only)}." for side, only in sides.items() if len(only))
        remedy = "Index the data by the same ids, with `data.set_index(...)`."
        if is_numbered(ids) and len(ids) == len(index):
            remedy += " If the ids are positions in the data, use `data.reset_index(drop=True)`."
        elif index.isin(ids).all():
            remedy = (
                f"Make `{argument}` from the data's areas alone, or give the others rows with no outcome."
            )
        elif len(ids) < len(index):
            remedy += " For several rows an area, give the model `area=`."
        raise ValueError(f"The ids of `{argument}` do not match the data's index. {found} {remedy}")
    return order


def align_rows(table: Any, index: pd.Index, argument: str) -> Any:
    """Put a DataFrame or Series in the data's order: by id, or by position if only the data has ids."""
    numbered = is_numbered(table.index)
    if not table.index.equals(index) and (not numbered or index.isin(table.index).all()):
        table = table.iloc[match_ids(table.index, index, argument)]
        if numbered:
            _warn_of_numbers(argument, len(index))
    if len(table) != len(index):
        raise ValueError(
            f"`{argument}` has {len(table)} rows but the data has {len(index)}. Use the same areas."
        )
    return table.set_axis(index)


def model_graph(C: GraphLike | None, data: pd.DataFrame, *, style: str = "B") -> sparse.csr_array:
    """Return a model's graph: `C` aligned to the data, or else queen contiguity in the given style."""
    if C is not None:
        return as_graph(C, data)
    if not has_geometry(data) or pd.isna(polygon_parts(data.geometry.to_numpy())).all():
        raise ValueError("This model needs a graph: pass `C`, or give `data` as a GeoDataFrame of polygons.")
    graph = touching(geometry_of(data))
    report_pieces(graph, data.index, style)
    return row_standardize(graph) if style == "W" else graph


def touching(shapes: Any, rook: bool = False, snap: float | None = None) -> sparse.csr_array:
    """Return the binary contiguity graph of a GeoSeries of distinct polygons."""
    import shapely

    from .contiguity import SNAP, contiguity

    polygons = polygon_parts(np.asarray(shapes))
    problem = f"{'Rook' if rook else 'Queen'} contiguity needs polygons, but `shape` has something else"
    remedy = 'For points, use `shape2mat` with method="knn".'
    refuse_areas(shapely.is_missing(polygons), shapes.index, problem, remedy)
    refuse_repeats(polygons, shapes.index)
    return contiguity(polygons, rook=rook, snap=SNAP if snap is None else snap)


def report_pieces(C: sparse.csr_array, index: pd.Index, style: str = "B") -> None:
    """Warn of the islands and components of a graph that the user has not seen."""
    from scipy.sparse.csgraph import connected_components

    count, component = connected_components(C, directed=False)
    if count > 1:
        sizes = np.bincount(component)
        islands = index[sizes[component] == 1]
        named = f"{len(islands)} island{'s' * (len(islands) != 1)}"
        named += f" with no neighbours ({listing(islands)})" if len(islands) else ""
        same = "..." if style == "B" else f'..., style="{style}"'  # other weights would change the model
        warn(
            f"The graph built from the polygons has {count} components, of {listing(np.sort(sizes)[::-1])} "
            f"areas, and {named}. To close gaps in the map, pass `C=shape2mat({same}, snap=)`; to accept "
            f"the graph as it is, `C=shape2mat({same})`."
        )


def has_geometry(data: Any) -> bool:
    """Tell whether `data` is a GeoDataFrame with shapes."""
    return isinstance(getattr(data, "active_geometry_name", None), str)


def _is_shapes(rows: Any) -> bool:
    return isinstance(rows, pd.Series) and rows.dtype.name == "geometry"


def has_polygons(data: Any) -> bool:
    """Tell whether `data` is a GeoDataFrame whose shapes are polygons, or collections that hold some."""
    if not has_geometry(data):
        return False
    shapes = data.geometry.to_numpy()
    shapes = shapes[~pd.isna(shapes)]
    return len(shapes) > 0 and not pd.isna(polygon_parts(shapes)).any()


def is_symmetric(C: sparse.csr_array) -> bool:
    """Tell whether a matrix equals its transpose, up to rounding."""
    return C.nnz == 0 or bool(abs(C - C.T).max() <= 1e-10 * abs(C).max())


def require_symmetric(C: sparse.csr_array, model: str, index: pd.Index | None = None) -> None:
    """Refuse an asymmetric graph, naming a pair of areas at fault."""
    if is_symmetric(C):
        return
    gap = abs(C - C.T).tocoo()
    pair = [gap.row[gap.data.argmax()], gap.col[gap.data.argmax()]]
    raise ValueError(
        f"{model} needs a symmetric `C`, but the weights between areas "
        f"{listing(pair if index is None else index[pair])} differ by direction. Pass a binary adjacency "
        'matrix, such as `shape2mat(shape, style="B")`, or symmetrise yours with `(C + C.T) > 0`, or a '
        "libpysal Graph with `C.to_W().symmetrize()`."
    )


def row_standardize(
    C: GraphLike, warn: bool = False, msg: str = "Row standardizing connectivity matrix"
) -> Any:
    """Scale each row of a graph to sum to one. The row of an island stays zero.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W
        The weights.
    warn : bool
        Whether to print `msg`.
    msg : str
        The message.

    Returns
    -------
    scipy.sparse.csr_array, DataFrame or libpysal Graph
        Labelled weights keep their ids, so that they are still matched to data by id: a DataFrame gives a
        DataFrame, and a Graph or W gives a Graph.
    """
    W, ids = as_graph(C), graph_ids(C)
    if warn:
        print(msg)
    W.data /= np.repeat(W.sum(axis=1), np.diff(W.indptr))
    if ids is None:
        return W
    if not isinstance(C, pd.DataFrame):
        return with_ids(W, ids)
    if _stores_only_links(C):
        return pd.DataFrame.sparse.from_spmatrix(W, ids, ids)
    return pd.DataFrame(W.toarray(), ids, ids)


def with_ids(C: sparse.csr_array, ids: pd.Index) -> Any:
    """Return a graph as a libpysal Graph with these ids."""
    from libpysal.graph import Graph

    return Graph.from_sparse(C, list(ids))


def fingerprint(C: sparse.csr_array) -> str:
    """Return a digest that is equal for equal canonical graphs."""
    digest = hashlib.sha256()
    for part in (C.indptr.astype(np.int64), C.indices.astype(np.int64), C.data):
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


def per_graph(function: F) -> F:
    """Remember the last few results of ``function(C, *hashable)``, so many fits prepare a graph once.

    Callers share the result and must not change it.
    """
    results: OrderedDict[Any, Any] = OrderedDict()
    lock = threading.Lock()

    @functools.wraps(function)
    def remembered(C: sparse.csr_array, *args: Any, **kwargs: Any) -> Any:
        key = (fingerprint(C), args, tuple(sorted(kwargs.items())))
        with lock:
            if key in results:
                results.move_to_end(key)
                return results[key]
        result = function(C, *args, **kwargs)
        with lock:
            results[key] = result
            if len(results) > 4:
                results.popitem(last=False)
        return result

    remembered.cache_clear = results.clear  # type: ignore[attr-defined]
    return cast(F, remembered)
