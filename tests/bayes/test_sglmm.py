"""The sparse SGLMM against exact posteriors, ngspatial, and Table 1 of Hughes (2014)."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from scipy import linalg, sparse, special, stats

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

RUN = {"chains": 2, "iter": 1500, "warmup": 300, "seed": 1, "quiet": True, "cores": 1}
RING = linalg.circulant(np.isin(range(21), [1, 20])).astype(float)
INFANT = "deaths ~ low_weight + black + hispanic + gini + affluence + stability + offset(log(births))"


def small_map():
    """A 6 x 7 lattice with two diagonals, which break its ties, and a trend that confounds x."""
    A = support.lattice(6, 7).toarray()
    A[0, 8] = A[8, 0] = A[17, 23] = A[23, 17] = 1
    rng, (north, east) = np.random.default_rng(5), np.indices((6, 7)).reshape(2, -1)
    data = pd.DataFrame({"x": east / 3 + rng.normal(0, 0.6, 42), "base": rng.normal(0, 0.3, 42)})
    eta = 0.4 * data["x"] + data["base"] + np.sin(north) * np.cos(east / 2)
    data["gaussian"], data["poisson"] = rng.normal(eta, 0.4), rng.poisson(np.exp(1 + eta))
    data["wins"] = rng.binomial(12, special.expit(eta - 0.5))
    return data, A


def dense_basis(A, X, method, attractive, repulsive):
    """Return the Moran basis and its prior precision at tau_s = 1."""
    span = X if method == "RSR" else np.ones((len(A), 1))
    residual = np.eye(len(A)) - span @ np.linalg.pinv(span)
    vectors = np.linalg.eigh(residual @ A @ residual)[1]
    M = np.hstack([vectors[:, len(A) - attractive :], vectors[:, :repulsive]])
    return M, M.T @ (np.diag(A.sum(axis=1)) - A) @ M


def assert_means(table, expected, their_mcse=0):
    """Agreement is four combined Monte Carlo errors, or a tenth of a posterior sd if that is more."""
    allowed = np.maximum(4 * np.hypot(table["mcse"], their_mcse), 0.1 * table["sd"])
    np.testing.assert_array_less(np.abs(table["mean"] - expected), allowed)


def column(case, key):
    return np.array(list(case[key].values()))


@pytest.mark.parametrize(
    ("method", "attractive", "repulsive"), [("RSR", 8, 0), ("BSF", 8, 0), ("BSF", 7, 3), ("RSR", 0, 4)]
)
def test_gaussian_posterior_matches_quadrature(method, attractive, repulsive):
    data, A = small_map()
    X, y = sm.add_constant(data["x"]).to_numpy(), (data["gaussian"] - data["base"]).to_numpy()
    M, K = dense_basis(A, X, method, attractive, repulsive)
    B = np.hstack([X, M])
    log_taus = np.stack(np.meshgrid(np.linspace(-7, 12, 70), np.linspace(-2, 4, 40)), -1).reshape(-1, 2)
    tau_s, tau_h = np.exp(log_taus).T
    prior = np.array([linalg.block_diag(1e-6 * np.eye(2), tau * K) for tau in tau_s])
    covariance = np.linalg.inv(prior + tau_h[:, None, None] * (B.T @ B))
    means = tau_h[:, None] * (covariance @ (B.T @ y))
    determinants = np.linalg.slogdet(prior)[1] + np.linalg.slogdet(covariance)[1] + len(y) * np.log(tau_h)
    log_weights = (determinants - tau_h * (y @ y - means @ (B.T @ y))) / 2 + log_taus.sum(axis=1)
    log_weights += stats.gamma.logpdf(tau_s, 0.5, scale=2000) + stats.gamma.logpdf(tau_h, 0.01, scale=100)
    weights = special.softmax(log_weights)
    mean = weights @ means
    sd = np.sqrt(weights @ (np.diagonal(covariance, axis1=1, axis2=2) + (means - mean) ** 2))

    sizes = {"method": method, "attractive": attractive, "repulsive": repulsive}
    fit = gs.sparse_sglmm("gaussian ~ x + offset(base)", data, C=A, prior="geostan", **sizes, **RUN)
    table = fit.summary().loc[["intercept", "x", "tau_h"]]
    assert_means(table, [*mean[:2], weights @ tau_h])
    # The mean of tau_s hangs on a sliver of mass near its prior's mean of 1,000, so its inverse is compared.
    variance = 1 / fit.as_matrix("tau_s")
    assert variance.mean() == pytest.approx(weights @ (1 / tau_s), abs=0.15 * variance.std())
    np.testing.assert_allclose(table["sd"][:2], sd[:2], rtol=0.1)
    fitted = fit.fitted()
    np.testing.assert_array_less(np.abs(fitted["mean"] - data["base"] - B @ mean), 0.15 * fitted["sd"])


@pytest.mark.parametrize("heterogeneity", [False, True])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_count_posterior_matches_importance_sampling(family, heterogeneity):
    data, A = small_map()
    X, offset, size = sm.add_constant(data["x"]).to_numpy(), data["base"].to_numpy(), 100_000
    M, K = dense_basis(A, X, "RSR", 3, 1)
    B, rng, poisson = np.hstack([X, M]), np.random.default_rng(1), family == "poisson"
    y = data["poisson" if poisson else "wins"].to_numpy()
    outcome, kind = (y, sm.families.Poisson()) if poisson else (np.c_[y, 12 - y], sm.families.Binomial())
    glm = sm.GLM(outcome, B, kind, offset=offset).fit()
    proposal = stats.multivariate_t(glm.params, 1.3 * glm.cov_params(), df=8, seed=rng)
    coef, tau_s, tau_h = proposal.rvs(size), rng.gamma(3, 1 / 2, size), rng.gamma(4, 1 / 2, size)
    roughness, axes = np.linalg.eigh(K)
    variance = 1 / np.outer(tau_s, roughness) + heterogeneity / tau_h[:, None]
    eta = coef @ B.T + offset
    log_weights = eta @ y - (np.exp(eta) if poisson else 12 * np.logaddexp(0, eta)).sum(axis=1)
    log_weights += stats.norm.logpdf(coef[:, 2:] @ axes, 0, np.sqrt(variance)).sum(axis=1)
    weights = special.softmax(log_weights + stats.norm.logpdf(coef[:, 1], 0.2, 0.1) - proposal.logpdf(coef))
    assert 1 / (weights @ weights) > 1000
    draws = np.c_[coef[:, :2], tau_s, tau_h][:, : 3 + heterogeneity]
    mean = weights @ draws

    prior = {"beta": gs.normal(0.2, 0.1), "tau_s": gs.gamma2(3, 2)}
    prior |= {"tau_h": gs.gamma2(4, 2)} if heterogeneity else {}
    formula = f"{'poisson' if poisson else 'cbind(wins, 12 - wins)'} ~ x + offset(base)"
    model = {"family": family, "attractive": 3, "repulsive": 1, "heterogeneity": heterogeneity}
    fit = gs.sparse_sglmm(formula, data, C=A, prior=prior, **model, **RUN)
    table, trend = fit.summary(), fit.spatial()
    assert list(table.index) == ["intercept", "x", "tau_s", "tau_h"][: 3 + heterogeneity]
    assert_means(table, mean, np.sqrt(weights**2 @ (draws - mean) ** 2))
    np.testing.assert_allclose(table["sd"], np.sqrt(weights @ (draws - mean) ** 2), rtol=0.12)
    np.testing.assert_array_less(np.abs(trend["mean"] - M @ (weights @ coef[:, 2:])), 0.15 * trend["sd"])


def test_adjustment_adds_the_variance_of_an_unrestricted_field():
    data, A = small_map()
    fit = gs.sparse_sglmm("gaussian ~ x", data, C=A, attractive=8, **RUN)
    projection = np.linalg.pinv(sm.add_constant(data["x"]).to_numpy())
    added = projection @ np.linalg.pinv(np.diag(A.sum(axis=1)) - A, hermitian=True) @ projection.T
    variance = np.diag(fit.vcov() + added * np.mean(1 / fit.as_matrix("tau_s")))
    np.testing.assert_allclose(fit.adjusted_coef(seed=1)["sd"], np.sqrt(variance), rtol=0.06)


def test_labelled_graph_is_aligned_by_id():
    data, A = small_map()
    run = RUN | {"chains": 1, "iter": 320, "attractive": 5}
    backwards = pd.DataFrame(A).iloc[::-1, ::-1]
    fits = [gs.sparse_sglmm("gaussian ~ x", data, C=graph, **run) for graph in (A, backwards)]
    pd.testing.assert_frame_equal(fits[0].fitted(), fits[1].fitted())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "ICAR"}, "method"),
        ({"family": "negative_binomial"}, "negative_binomial"),
        ({"attractive": 40}, r"`attractive` is 40.*Use at most \d+"),
        ({"repulsive": 40}, r"`repulsive` is 40.*Use at most \d+"),
        ({"attractive": 0}, "both 0"),
        ({"attractive": -1}, "attractive"),
        ({"repulsive": 1.5}, "repulsive"),
        ({"heterogeneity": True}, "for counts"),
        ({"prior": {"sigma": gs.student_t(10, 0, 1)}}, "sigma"),
        ({"prior": {"tau_s": gs.beta2(1, 1)}}, "tau_s"),
        ({"C": None}, "`C`"),
        ({"C": support.lattice(6)}, "36"),
        ({"C": sparse.triu(support.lattice(6, 7))}, "symmetric"),
        ({"C": linalg.block_diag(RING, RING), "method": "BSF"}, "improper"),
        ({"atractive": 5}, "atractive"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    data, A = small_map()
    with pytest.raises(ValueError, match=message):
        gs.sparse_sglmm("gaussian ~ x", data, **{"C": A, "attractive": 5, **RUN} | arguments)


def ngspatial(name):
    return support.reference("ngspatial")["cases"][name]


def assert_coefficients(fit, case):
    """Compare with ngspatial's chain less its first tenth, as it drops no burn-in itself."""
    theirs, table = case["after_dropping_first_tenth"], fit.summary().loc[fit.coef.index]
    # The paper's run of the same sampler lies up to 0.3 sd from this one, so anything between them agrees.
    runs = [column(theirs, "coef"), case.get("paper", {}).get("coef", column(theirs, "coef"))]
    assert_means(table, table["mean"].clip(*np.sort(runs, axis=0)), column(theirs, "mcse"))
    np.testing.assert_allclose(table["sd"], column(theirs, "sd"), rtol=0.12)


def moran_eigenvalues(fit, A):
    return np.einsum("ij,ij->j", fit.EV, A @ fit.EV)


def fit_case(name):
    *_, family, method = name.split("_")
    if family == "poisson":
        data, A = support.table("scotland_lip"), support.edge_graph("scotland_lip", 56)
        formula = "O ~ Paff + offset(log(E))"
    else:
        data, A = support.table("sglmm_sim"), support.lattice(20)
        formula = f"{'binary' if family == 'binomial' else family} ~ x + y + z"
    case = ngspatial(name)
    model = {"family": family, "method": method.upper(), "attractive": len(case["moran_eigenvalues"]) - 1}
    return case, A, gs.sparse_sglmm(formula, data, C=A, prior="geostan", **model, **RUN)


@pytest.mark.parametrize(
    "name", ["lip_poisson_bsf", "sim_binomial_bsf", "sim_gaussian_bsf", "sim_gaussian_rsr"]
)
def test_agrees_with_ngspatial(name):
    case, A, fit = fit_case(f"sglmm_{name}")
    np.testing.assert_allclose(moran_eigenvalues(fit, A), case["moran_eigenvalues"][:-1], rtol=1e-8)
    assert_coefficients(fit, case)
    precisions = [key for key in ("tau_s", "tau_h") if key in case]
    mcse = [case[f"{key}_mcse"] for key in precisions]
    assert_means(fit.summary().loc[precisions], [case[key] for key in precisions], mcse)
    np.testing.assert_allclose(fit.dic(), [case["dic"], case["pD"]], atol=1)
    link = {"identity": np.asarray, "log": np.log, "logit": special.logit}[fit.family.link]
    eta = link(fit.fitted(summary=False, rates=False))
    np.testing.assert_array_less(np.abs(eta.mean(axis=0) - case["linear_predictor"]), 0.2 * eta.std(axis=0))
    if exact := case.get("independent"):
        table = fit.summary().loc[[*fit.coef.index, *precisions]]
        assert_means(table, [*column(exact, "coef"), exact["tau_s"], exact["tau_h"]])


def test_binomial_rsr_is_near_ngspatials_weighted_projection():
    # The bases differ, so this is a neighbouring model: only the coefficients should be alike.
    case, _, fit = fit_case("sglmm_sim_binomial_rsr")
    table = fit.summary().loc[fit.coef.index]
    np.testing.assert_array_less(np.abs(table["mean"] - column(case, "coef")), 0.5 * table["sd"])
    np.testing.assert_allclose(table["sd"], column(case, "sd"), rtol=0.12)


@pytest.fixture(scope="module")
def infant():
    data = support.table("infant")
    return data.assign(low_weight=data["low_weight"] / data["births"]), support.edge_graph("infant", 3071)


@pytest.fixture(scope="module")
def infant_fit(infant):
    return gs.sparse_sglmm(INFANT, infant[0], C=infant[1], family="poisson", **RUN | {"chains": 1})


def test_infant_mortality_agrees_with_ngspatial(infant, infant_fit):
    case = ngspatial("infant_paper_basis")
    np.testing.assert_allclose(moran_eigenvalues(infant_fit, infant[1]), case["moran_eigenvalues"][:-1], 1e-8)
    assert_coefficients(infant_fit, case)
    # ngspatial's tau_s has an ESS of 26, at which batch means understate its Monte Carlo error.
    tau_s = infant_fit.summary().loc[["tau_s"]]
    their_mcse = tau_s["sd"] / np.sqrt(case["after_dropping_first_tenth"]["tau_s_ess"])
    assert_means(tau_s, case["tau_s"], their_mcse)
    # ngspatial's DIC counts its burn-in, so it falls as the chain grows to the paper's million draws.
    assert case["paper"]["dic"] < infant_fit.dic()["DIC"] < case["dic"]


def test_infant_mortality_is_near_ngspatials_weighted_projection(infant_fit):
    case, table = ngspatial("infant_rsr"), infant_fit.summary().loc[infant_fit.coef.index]
    np.testing.assert_array_less(np.abs(table["mean"] - column(case, "coef")), 0.5 * table["sd"])


def assert_table_1(fit, published, rounding):
    """Estimates are within half a posterior sd, and widths within 15%, of the printed ones.

    ngspatial's own rerun of the sparse model misses the printed estimates by up to 0.3 sd.
    """
    table, (estimate, lower, upper) = fit.summary().loc[fit.coef.index], np.array(published)
    np.testing.assert_array_less(np.abs(table["mean"] - estimate), 0.5 * table["sd"] + rounding)
    # The coefficients are normal, and their sds have half the Monte Carlo error of their quantiles.
    np.testing.assert_allclose(3.92 * table["sd"], upper - lower, rtol=0.15, atol=2 * rounding)
    np.testing.assert_array_equal(table["2.5%"] * table["97.5%"] > 0, lower * upper > 0)


def test_table_1_sparse_half(infant_fit):
    paper = ngspatial("infant_paper_basis")["paper"]
    assert_table_1(infant_fit, [paper["coef"], paper["lower"], paper["upper"]], rounding=0)


def test_table_1_icar_half(infant):
    run = RUN | {"chains": 1, "warmup": 150, "iter": 900}
    fit = gs.stan_icar(INFANT, infant[0], C=infant[1], **run)
    published = [
        [-5.558, 7.754, 0.004, -0.003, -0.079, -0.077, -0.042],
        [-5.766, 6.396, 0.002, -0.005, -0.554, -0.091, -0.060],
        [-5.354, 9.112, 0.006, -0.002, 0.406, -0.063, -0.024],
    ]
    assert_table_1(fit, published, rounding=0.0005)
