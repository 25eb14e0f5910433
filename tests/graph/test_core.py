import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from libpysal.graph import Graph
from libpysal.weights import W
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import geostanpy as gs
from geostanpy.graph.core import as_graph, fingerprint, model_graph, per_graph, require_symmetric

# Asymmetric, weighted and with an island, so that a transpose or a wrong order shows.
M = np.array([[0, 1, 0, 0, 2], [3, 0, 0, 4, 0], [0, 0, 0, 0, 0], [0, 5, 0, 0, 0], [0, 6, 0, 7, 0.0]])
NAMES = ["e", "b", "d", "a", "c"]


def links(ids):
    neighbours = {ids[i]: [ids[j] for j in np.flatnonzero(row)] for i, row in enumerate(M)}
    return neighbours, {ids[i]: list(row[row > 0]) for i, row in enumerate(M)}


LABELLED = {
    "DataFrame": lambda ids: pd.DataFrame(M, ids, ids),
    "shuffled columns": lambda ids: pd.DataFrame(M, ids, ids).iloc[:, ::-1],
    "sparse DataFrame": lambda ids: pd.DataFrame.sparse.from_spmatrix(sparse.csr_array(M), ids, ids),
    "Graph": lambda ids: Graph.from_dicts(*links(ids)),
    "W": lambda ids: W(*links(ids), silence_warnings=True),
    "ordered W": lambda ids: W(*links(ids), id_order=ids[::-1], silence_warnings=True),
}


@pytest.mark.parametrize(
    "convert",
    [np.array, np.ndarray.tolist, sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_array],
)
def test_plain_matrices_are_taken_by_position(convert):
    graph = as_graph(convert(M.astype(int)), pd.Index(NAMES))
    assert isinstance(graph, sparse.csr_array)
    assert graph.dtype == float
    assert_array_equal(graph.toarray(), M)


@pytest.mark.parametrize("kind", LABELLED)
@given(order=st.permutations(range(5)), ids=st.sampled_from([NAMES, [4, 0, 2, 1, 3]]))
def test_labelled_graphs_are_aligned_by_id(kind, order, ids):
    graph = as_graph(LABELLED[kind](ids), pd.Index(ids)[order])
    assert graph.has_canonical_format
    assert graph.nnz == 7
    assert_array_equal(graph.toarray(), M[np.ix_(order, order)])


@pytest.mark.parametrize("kind", [*LABELLED, "plain"])
def test_row_standardize_keeps_ids_and_islands(kind):
    standard = gs.row_standardize(M if kind == "plain" else LABELLED[kind](NAMES))
    expected = M / np.maximum(M.sum(axis=1, keepdims=True), 1)
    flip = slice(None, None, 1 if kind == "plain" else -1)
    assert_allclose(as_graph(standard, pd.Index(NAMES[flip])).toarray(), expected[flip, flip])


def test_row_standardize_message(capsys):
    gs.row_standardize(M)
    gs.row_standardize(M, warn=True)
    assert capsys.readouterr().out == "Row standardizing connectivity matrix\n"


def test_the_input_is_not_changed_and_stored_zeros_are_not_links():
    given = sparse.csr_array(([0.0, 2, 1, 1], [1, 2, 0, 0], [0, 2, 4, 4]), shape=(3, 3))
    assert_array_equal(gs.row_standardize(given).toarray(), [[0, 0, 1], [1, 0, 0], [0, 0, 0]])
    assert_array_equal(gs.n_nbs(given), [1, 1, 0])
    assert_array_equal(given.data, [0, 2, 1, 1])


def changed(i, j, value):
    matrix = M.copy()
    matrix[i, j] = value
    return matrix


@pytest.mark.parametrize(
    ("C", "message"),
    [
        (M[:4, :4], "has 4 areas but the data has 5"),
        (M[:4], "square"),
        (M[0], "square"),
        ("queen", "must be a sparse or dense matrix"),
        (None, "must be a s"),
        (changed(1, 2, -1), "weights in area 'b'"),
        (changed(3, 2, np.nan), "weights in area 'a'"),
        (changed(3, 2, np.inf), "weights in area 'a'"),
        (changed(2, 2, 1), "diagonal in area 'd'"),
        (LABELLED["Graph"](list("ebdaz")), "Only in the data: 'c'. Only in `C`: 'z'"),
        (pd.DataFrame(M, NAMES, NAMES).iloc[1:, 1:], "Only in the data: 'e'"),
        (pd.DataFrame(M, NAMES), "same ids"),
        (pd.DataFrame(M, list("aabcd"), list("aabcd")), "once each"),
    ],
)
def test_bad_graphs_are_refused(C, message):
    with pytest.raises(ValueError, match=message):
        as_graph(C, pd.Index(NAMES))


def test_repeated_ids_in_the_data_are_refused():
    with pytest.raises(ValueError, match="index repeats the ids 'a'"):
        as_graph(pd.DataFrame(M, NAMES, NAMES), pd.Index(list("aabcd")))


def test_asymmetry_names_a_pair():
    require_symmetric(support.archipelago(), "CAR")
    with pytest.raises(ValueError, match=r"CAR needs a symmetric `C`.*'a', 'c'"):
        require_symmetric(as_graph(M), "CAR", pd.Index(NAMES))


def test_polygons_supply_a_default_graph():
    columbus = gs.datasets.columbus()
    assert model_graph(None, columbus).sum() == 236
    assert_allclose(model_graph(None, columbus.rename_geometry("outline"), style="W").sum(axis=1), 1)
    for data in (columbus.drop(columns="geometry"), columbus.set_geometry(columbus.centroid)):
        with pytest.raises(ValueError, match="needs a graph"):
            model_graph(None, data)


def test_results_are_remembered_by_content():
    calls = []

    @per_graph
    def total(C, power):
        calls.append(power)
        return C.sum() ** power

    assert [total(as_graph(m), p) for m, p in [(M, 1), (M.copy(), 1), (M, 2), (2 * M, 1)]] == [
        28,
        28,
        784,
        56,
    ]
    assert calls == [1, 2, 1]
    assert fingerprint(as_graph(M)) != fingerprint(as_graph(M.T))
