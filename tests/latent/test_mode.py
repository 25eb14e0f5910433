"""The sparse Laplace core against dense linear algebra."""

import numpy as np
import pytest
import support
from scipy import linalg, sparse

from geostanpy.families import FAMILIES
from geostanpy.latent.mode import LatentModel, Outcome

PRECISION = np.array([0.0, 0.5])


def problem(name, constrained, seed=0):
    rng, family = np.random.default_rng(seed), FAMILIES[name]
    A = support.lattice(4, 5)
    Q = sparse.csr_array(sparse.diags_array(A.sum(axis=1)) - (1.0 if constrained else 0.8) * A)
    n = 30
    Z = sparse.csr_array(
        (rng.uniform(0.5, 1.5, 2 * n), (np.arange(2 * n) // 2, rng.integers(20, size=2 * n)))
    )
    X, offset, trials = np.c_[np.ones(n), rng.normal(size=n)], rng.normal(0, 0.3, n), np.full(n, 7.0)
    y = family.sample(rng, offset + X @ [0.5, 0.4] + rng.normal(0, 0.5, n), trials, 4.0).astype(float)
    y[3] = np.nan
    constraints = sparse.csr_array(np.ones((1, 20))) if constrained else None
    return LatentModel(Z, Q, X, offset, constraints), Q, Outcome(family, y, trials, 4.0)


def solve(model, Q, outcome):
    return model.mode(Q, outcome, start=model.offset, coef_precision=PRECISION)


def dense(model, Q, mode):
    """The map to the predictor, the prior precision, and the posterior precision within the constraints."""
    A, prior = np.c_[model.Z.toarray(), model.X], linalg.block_diag(Q.toarray(), np.diag(PRECISION))
    free = linalg.null_space(model.constraints) if len(model.constraints) else np.eye(20)
    basis = linalg.block_diag(free, np.eye(2))
    H = basis.T @ (prior - A.T * mode.likelihood.derivatives(mode.eta)[1] @ A) @ basis
    return A, prior, basis, H


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("name", ["poisson", "binomial", "Gamma", "beta", "gaussian"])
def test_mode_value_variances_and_derivative(name, constrained):
    model, Q, outcome = problem(name, constrained)
    mode = solve(model, Q, outcome)
    A, prior, basis, H = dense(model, Q, mode)
    x = np.r_[mode.latent, mode.coef]
    assert mode.converged
    np.testing.assert_allclose(mode.eta, model.offset + A @ x, atol=1e-12)
    np.testing.assert_allclose(model.constraints @ mode.latent, 0, atol=1e-10)
    np.testing.assert_allclose(basis.T @ (A.T @ outcome.derivatives(mode.eta)[0] - prior @ x), 0, atol=1e-9)
    value = -2 * outcome.log_density(mode.eta).sum() + x @ prior @ x + np.linalg.slogdet(H)[1]
    assert mode.value == pytest.approx(value, abs=1e-7)
    covariance = basis @ np.linalg.solve(H, basis.T)
    np.testing.assert_allclose(mode.hessian.coef_covariance, covariance[20:, 20:], rtol=1e-7)
    np.testing.assert_allclose(mode.hessian.predictor_variance, np.diag(A @ covariance @ A.T), rtol=1e-7)
    up, down = (solve(model, Q * (1 + h), outcome).value for h in (1e-3, -1e-3))
    assert mode.derivative(model.cholesky.values(Q)) == pytest.approx((up - down) / 2e-3, rel=1e-4)


@pytest.mark.parametrize("constrained", [False, True])
def test_draws_have_the_posterior_covariance(constrained):
    model, Q, outcome = problem("poisson", constrained)
    mode = solve(model, Q, outcome)
    *_, basis, H = dense(model, Q, mode)
    draws = np.vstack(mode.hessian.sample(np.random.default_rng(1), 20_000))
    np.testing.assert_allclose(model.constraints @ draws[:20], 0, atol=1e-10)
    np.testing.assert_allclose(np.cov(np.linalg.cholesky(H).T @ basis.T @ draws), np.eye(len(H)), atol=0.04)


def test_a_poor_start_and_huge_counts_reach_the_mode():
    y = np.array([0.0, 3e6, 12.0, 0.0])
    identity = sparse.eye_array(4, format="csr")
    mode = LatentModel(identity, identity).mode(identity, Outcome(FAMILIES["poisson"], y), start=np.zeros(4))
    assert mode.converged
    np.testing.assert_allclose(y - np.exp(mode.eta), mode.latent, atol=1e-6)
