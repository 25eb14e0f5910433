import json
import pickle

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import geostanpy as gs

A = support.archipelago()
N = np.maximum(A.sum(axis=1), 1)


def test_car_styles_follow_their_definitions():
    dense = A.toarray()
    distances = dense * np.add.outer(np.arange(21), np.arange(21))
    decay = np.where(dense > 0, (distances + 0.5) ** -2.0, 0)
    acar = dense * np.sqrt(N[None, :] / N[:, None])
    for parts, C in [
        (gs.prep_car_data(A, quiet=True), dense / N[:, None]),
        (gs.prep_car_data(A, "ACAR", quiet=True), acar),
        (gs.prep_car_data(distances, "DCAR", k=2, gamma=0.5, quiet=True), acar * decay / decay.max()),
    ]:
        eigenvalues = np.sort(np.linalg.eigvals(C).real)
        np.testing.assert_allclose(parts.C.toarray(), C)
        np.testing.assert_allclose(parts["A"].toarray(), (N[:, None] * C).T)
        np.testing.assert_allclose(np.sort(parts.lambda_), eigenvalues, atol=1e-12)
        np.testing.assert_allclose(parts["rho_lims"], 1 / eigenvalues[[0, -1]])
        np.testing.assert_allclose(parts["M_inv"], N)


def test_agrees_with_geostan():
    cases = {name: case["value"] for name, case in support.reference("geostan_esda")["cases"].items()}
    graph, georgia = support.edge_graph("georgia_queen", 159), support.shapes("georgia")
    for style in ("WCAR", "ACAR"):
        limits = gs.prep_car_data(graph, style, quiet=True)["rho_lims"]
        np.testing.assert_allclose(limits, cases[f"{style.lower()}_rho_lims"], rtol=1e-10)
    np.testing.assert_allclose(gs.eigen_grid(4, 5), cases["eigen_grid"], atol=1e-12)
    np.testing.assert_allclose(
        gs.se_log(georgia["college"], georgia["college.se"], "delta"), cases["se_log_delta"]
    )


@given(st.integers(2, 6), st.integers(2, 6))
def test_rasters_are_numbered_row_by_row(rows, cols):
    lattice = support.lattice(rows, cols).toarray()
    sar, car = gs.prep_sar_data2(rows, cols, quiet=True), gs.prep_car_data2(rows, cols, quiet=True)
    np.testing.assert_allclose(sar.W.toarray(), lattice / lattice.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(car.A.toarray(), lattice)
    np.testing.assert_allclose(sar["ImW_w"][sar["Widx"] - 1], -sar["W_w"])


def test_parts_are_stan_data_and_pickle(capsys):
    import stanio

    for parts in gs.prep_car_data(A), gs.prep_sar_data(gs.row_standardize(A)), gs.prep_icar_data(A):
        data = json.loads(stanio.dump_stan_json(pickle.loads(pickle.dumps(parts)) | {"y": [1]}))
        assert data["n"] == 21
        assert set(data) == {*parts, "y"}
    assert capsys.readouterr().out.count("Range of permissible rho") == 2


def test_icar_data_describes_components():
    parts = gs.prep_icar_data(A, "bym2")
    assert (parts.k, parts.m, parts.n_edges) == (5, 1, A.nnz // 2)
    assert list(parts.group_size) == [12, 6, 1, 1, 1]
    assert (np.diff(parts.comp_id[parts.group_idx - 1]) >= 0).all()
    np.testing.assert_array_equal(parts.A[:, 0], parts.comp_id == 2)
    variance = np.diag(np.linalg.pinv(np.diag(A.sum(axis=1)) - A.toarray()))
    scale = [stats.gmean(variance[parts.comp_id == k]) for k in (1, 2)]
    np.testing.assert_allclose(parts.inv_sqrt_scale_factor**-2, [*scale, 1, 1, 1])


def test_simulated_se_of_a_log_matches_quadrature():
    density = stats.truncnorm(-5, np.inf, 10, 2).pdf
    first, second = (integrate.quad(lambda z, k=k: np.log(z) ** k * density(z), 0, 30)[0] for k in (1, 2))
    result = gs.se_log(
        pd.Series([10.0, 3.0], ["a", "b"]), pd.Series([0.0, 2.0], ["b", "a"]), nsim=50_000, seed=1
    )
    assert result.to_dict() == pytest.approx({"a": np.sqrt(second - first**2), "b": 0}, rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gs.prep_car_data(gs.row_standardize(A)), "symmetric"),
        (lambda: gs.prep_car_data(A, "wcar"), "Did you mean 'WCAR'"),
        (lambda: gs.prep_car_data(2 * A, "ACAR"), "binary"),
        (lambda: gs.prep_sar_data(np.zeros((3, 3))), "has a neighbour"),
        (lambda: gs.prep_sar_data(np.eye(3, k=1)), "no chain of neighbours"),
        (lambda: gs.prep_icar_data(A, [1, 2]), "each of the 5 connected components"),
        (
            lambda: gs.prep_me_data(pd.DataFrame({"x": [1, -555555555]}, ["a", "b"])),
            "'x' is negative in area 'b'",
        ),
        (lambda: gs.prep_me_data({"x": [np.nan, 1]}), "'x' is missing or infinite in area 0"),
        (lambda: gs.prep_me_data({"x": [1]}, prior={"car_rho": gs.uniform(0, 1)}), "prior name"),
        (lambda: gs.prep_me_data({"x": [1]}, bounds=(1, 0)), "bounds"),
        (lambda: gs.se_log([0.0], [1.0]), "not a positive number"),
        (lambda: gs.normal(0, -1), "positive"),
        (lambda: gs.normal([0, 0], [1, 1, 1]), "different lengths"),
        (lambda: gs.uniform(1, 0), "below"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
