import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from numpy.testing import assert_allclose
from scipy import special, stats

import geostanpy as gs
from geostanpy.graph.moran import chun_count
from geostanpy.likelihood.filtering import spatial_filter

A = support.lattice(11, 14)
N = A.shape[0]
MODELS = {
    "gaussian": ("real ~ x", "real", sm.families.Gaussian()),
    "binomial": ("binary ~ x", "binary", sm.families.Binomial()),
    "poisson": ("count ~ x + offset(log(E))", "count", sm.families.Poisson()),
}


@pytest.fixture(scope="module")
def data():
    rng = support.fixed_rng(3)
    EV = gs.make_EV(A).to_numpy()
    x = rng.normal(size=N) + 9 * EV[:, 5]
    eta, E = 0.5 * x + EV[:, [0, 3, 6]] @ [9, -8, 7], rng.uniform(5, 20, N)
    columns = {
        "x": x,
        "E": E,
        "real": eta + rng.normal(size=N),
        "binary": rng.binomial(1, special.expit(eta)),
        "count": rng.poisson(E * np.exp(eta / 2)),
        "spread": rng.negative_binomial(3, 3 / (3 + E * np.exp(eta / 2))),
        "hits": rng.binomial(12, special.expit(eta)),
    }
    return pd.DataFrame(columns, index=[f"a{i}" for i in range(N)])


def peer(data, family, vectors):
    _, outcome, distribution = MODELS[family]
    X = np.column_stack([np.ones(N), data.x, vectors])
    offset = np.log(data.E.to_numpy()) if family == "poisson" else None
    model = sm.GLM(data[outcome].to_numpy(float), X, distribution, offset=offset)
    return model.fit(tol=1e-12, use_t=family == "gaussian")


def peer_search(data, family, basis, chosen):
    while True:
        fit = peer(data, family, basis[:, chosen])
        if chosen and fit.pvalues[2:].max() > 0.2:
            chosen.pop(fit.pvalues[2:].argmax())
            continue
        rest = [j for j in range(basis.shape[1]) if j not in chosen]
        if family == "gaussian":
            p = [peer(data, family, basis[:, [*chosen, j]]).pvalues[-1] for j in rest]
        else:
            p = [np.ravel(fit.model.score_test(fit.params, exog_extra=basis[:, [j]])[1])[0] for j in rest]
        if min(p, default=1) >= 0.2:
            return sorted(chosen)
        chosen.append(rest[np.argmin(p)])


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("family", MODELS)
def test_search_and_estimates_match_statsmodels(data, family, direction):
    fit = spatial_filter(MODELS[family][0], data, C=A, family=family, candidates=14, direction=direction)
    start = [] if direction == "forward" else list(range(14))
    chosen = peer_search(data, family, gs.make_EV(A).to_numpy()[:, :14], start)
    assert list(fit.eigenvectors) == [f"EV{j + 1}" for j in chosen]
    assert {0, 3, 6} <= set(chosen)
    expected, table = peer(data, family, fit.eigenvectors), fit.summary(eigenvectors=True)
    assert_allclose(table.estimate, expected.params, rtol=1e-6)
    assert_allclose(table[["lower", "upper"]], expected.conf_int(), rtol=1e-5)
    assert_allclose(fit.vcov(), expected.cov_params()[:2, :2], rtol=1e-5, atol=1e-12)
    assert_allclose(fit.fitted(), expected.fittedvalues, rtol=1e-6)
    for kind in ("deviance", "pearson", "response"):
        assert_allclose(fit.residuals(kind), getattr(expected, f"resid_{kind}"), atol=1e-6)
    assert fit.aic == pytest.approx(expected.aic + 2 * (family == "gaussian"))
    assert fit.converged


def test_candidates_follow_chun(data):
    import esda
    from libpysal.graph import Graph

    z = esda.Moran(data["count"] / data.E, Graph.from_sparse(A), "B", permutations=0).z_norm
    M = np.eye(N) - 1 / N
    positive = (np.linalg.eigvalsh(M @ A @ M) > 1e-9).sum()
    fit = spatial_filter(MODELS["poisson"][0], data, C=A, family="poisson")
    assert fit.n_candidates == round(chun_count(z, positive))
    assert gs.mc(fit.residuals(), A) < 0 < 0.2 < gs.mc(data["count"] / data.E, A)


def test_t_test_screen(data):
    (EV, values), ones = gs.make_EV(A, threshold=0, values=True).values(), data.binary.to_numpy() == 1
    lone = EV.columns[(np.abs(values - values[:, None]) < 1e-8).sum(axis=0) == 1]  # a tie has many bases
    passing = [
        name for name, v in EV[lone].items() if stats.ttest_ind(v[ones], v[~ones], equal_var=False)[1] < 0.1
    ]
    fit = spatial_filter("binary ~ x", data, C=A, family="binomial", selection="t_test")
    assert [name for name in fit.eigenvectors if name in lone] == passing
    both = spatial_filter("binary ~ x", data, C=A, family="binomial", selection="t_test_stepwise")
    assert {"EV1"} <= set(both.eigenvectors) <= set(fit.eigenvectors)


def test_negative_binomial_matches_statsmodels(data):
    fit = spatial_filter("spread ~ x + offset(log(E))", data, C=A, family="negative_binomial", candidates=10)
    X = np.column_stack([np.ones(N), data.x, fit.eigenvectors])
    expected = sm.NegativeBinomial(data.spread.to_numpy(), X, exposure=data.E.to_numpy()).fit(
        method="newton", disp=0
    )
    assert_allclose(np.r_[fit._estimates, 1 / fit.params["dispersion"]], expected.params, rtol=1e-4)
    assert (fit.summary(eigenvectors=True).p_value[2:] <= 0.2).all()


def test_missing_outcomes_labels_saving_and_figure(data, tmp_path):
    table = data.assign(hits=data.hits.mask(data.index == "a7")).sample(frac=1, random_state=1)
    labelled = pd.DataFrame(A.toarray(), data.index, data.index)
    formula, options = "cbind(hits, 12 - hits) ~ x", {"family": "binomial", "C": labelled, "candidates": 8}
    fit = spatial_filter(formula, table, **options)
    assert_allclose(
        fit.fitted()[data.index], spatial_filter(formula, table.loc[data.index], **options).fitted()
    )
    assert fit.residuals().isna().to_dict() == {area: area == "a7" for area in table.index}
    assert fit.fitted().between(0, 1).all()
    fit.save(tmp_path / "fit")
    assert repr(gs.load(tmp_path / "fit")) == repr(fit)
    points = gs.sp_diag(fit).axes[0].collections[1].get_offsets()
    assert_allclose(points, pd.concat([table.hits / 12, fit.fitted()], axis=1).dropna())
    assert_allclose(fit._diagnosis(False).fitted["mean"].drop("a7"), 12 * fit.fitted().drop("a7"))


def test_separation_is_reported(data):
    table = data.assign(binary=gs.make_EV(A).EV1.to_numpy() > 1e-9)
    with pytest.warns(gs.ConvergenceWarning, match="no maximum"):
        assert not spatial_filter("binary ~ x", table, C=A, family="binomial").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "ttest"}, "Did you mean 't_test'"),
        ({"selection": "t_test"}, "outcome of 0 and 1"),
        ({"candidates": 150}, "only 7[0-9] eigenvectors"),
        ({"significance": 2}, "significance"),
        ({"C": 0 * A}, "has links"),
        ({"family": "beta"}, "does not support"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        spatial_filter("real ~ x", data, **{"C": A} | options)
