"""Likelihoods, gradients and kriging for points, whose covariance S is a dense matrix."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist, pdist, squareform

from ..._errors import check_memory
from ..._types import Array
from ...latent.mode import Likelihood, find_mode
from .correlation import Values, correlation, correlation_slopes, isotropic
from .sites import SampleSites

_BLOCK = 2_000_000  # covariances held at once while predicting


def check_size(n: int) -> None:
    """Refuse a data set whose covariance and work space do not fit in memory."""
    remedy = "Use local=True, or aggregate the points to areas and use spgautor or spautor, which are sparse."
    check_memory(8.0 * n * n, f"A dense covariance for {n:,} points", remedy)


class DenseCovariance:
    """The covariance of some sites, as a function of its parameters, with their covariates."""

    def __init__(self, kind: str, sites: SampleSites, X: Array) -> None:
        assert sites.coordinates is not None
        self.kind, self.sites, self.X = kind, sites, X
        self._centre = sites.coordinates.mean(axis=0)
        parted = np.ptp(sites.partition) > 0
        self._together = pdist(sites.partition[:, None], "hamming") == 0 if parted else None

    def _points(self, sites: SampleSites, values: Values) -> Array:
        return isotropic(self.kind, sites.coordinates - self._centre, values)

    @cached_property
    def _plain_distances(self) -> Array:
        return pdist(self._points(self.sites, {}))

    def _distances(self, values: Values) -> Array:
        return pdist(self._points(self.sites, values)) if "rotate" in values else self._plain_distances

    def matrix(self, values: Values) -> Array:
        """Return S."""
        pairs = values["de"] * correlation(self.kind, self._distances(values), values)
        S = squareform(pairs if self._together is None else pairs * self._together)
        np.fill_diagonal(S, values["de"] + values["ie"])
        for name, Z in self.sites.effects.items():
            S += Z @ (values[name] * Z.T).toarray()
        return S

    def between(self, values: Values, rows: SampleSites, columns: SampleSites) -> Array:
        """Return the covariance between two sets of sites, which has no nugget."""
        distances = cdist(self._points(rows, values), self._points(columns, values))
        S = values["de"] * correlation(self.kind, distances, values)
        if rows.partition.any() or columns.partition.any():
            S *= rows.partition[:, None] == columns.partition
        for name, Z in columns.effects.items():
            S += values[name] * (rows.effects[name][:, : Z.shape[1]] @ Z.T).toarray()
        return S

    def contract(self, values: Values, M: Array, names: Iterable[str]) -> dict[str, float]:
        """Return the trace of a symmetric M times the derivative of S by each of the named parameters."""
        names, distances = set(names), self._distances(values)
        pairs = 2 * squareform(M, checks=False)
        if self._together is not None:
            pairs *= self._together
        result = {"ie": M.trace(), "de": M.trace() + pairs @ correlation(self.kind, distances, values)}
        result |= {name: Z.T.multiply(Z.T @ M).sum() for name, Z in self.sites.effects.items()}

        def moments() -> tuple[Array, Array]:
            u, v = self._points(self.sites, values).T[:, :, None]
            return (pdist(u + v, "sqeuclidean") - pdist(u - v, "sqeuclidean")) / 4, pdist(v, "sqeuclidean")

        pairs *= values["de"]
        return result | correlation_slopes(self.kind, values, distances, pairs, names, moments)

    def gls(self, values: Values, y: Array) -> "DenseGLS":
        """Regress Gaussian data with this covariance on the covariates."""
        return DenseGLS(self, values, y)

    def laplace(
        self, values: Values, likelihood: Likelihood, offset: Array, start: Array, ridge: float
    ) -> "DenseLaplace":
        """Find the mode of a linear predictor with this covariance."""
        return DenseLaplace(self, values, likelihood, offset, start, ridge)

    def whiten(self, values: Values, B: Array) -> Array:
        """Multiply by the symmetric inverse square root of S."""
        eigenvalues, vectors = linalg.eigh(self.matrix(values), overwrite_a=True)
        return (vectors / np.sqrt(eigenvalues)) @ (vectors.T @ B)

    def sample(self, values: Values, rng: np.random.Generator, size: int) -> Array:
        """Draw from N(0, S), one row a draw."""
        return _draw(self.matrix(values), rng, size)


def _draw(S: Array, rng: np.random.Generator, size: int) -> Array:
    try:
        root = np.linalg.cholesky(S)
    except np.linalg.LinAlgError:  # singular without a nugget, as with repeated locations
        eigenvalues, vectors = linalg.eigh(S)
        root = vectors * np.sqrt(np.where(eigenvalues > 1e-13 * eigenvalues[-1], eigenvalues, 0))
    return rng.standard_normal((size, len(S))) @ root.T


class _Working:
    """A factorisation of ``V = S + diag(1 / weights)``, or of S alone, and the regression on X under it."""

    def __init__(self, S: Array, X: Array, weights: Array | None = None, ridge: float = 0.0) -> None:
        n = len(S)
        self.weights = np.ones(n) if weights is None else np.where(np.abs(weights) < 1e-12, 1e-12, weights)
        self._root = np.sqrt(np.abs(self.weights))
        B = S * self._root
        B *= self._root[:, None]
        if weights is not None:
            B.flat[:: n + 1] += np.sign(self.weights)
        self._factor = self._inverse = None
        if self.weights.min() > 0:
            self._factor = linalg.cholesky(B.T, lower=True, overwrite_a=True, check_finite=False)
            self.logdet = 2 * np.log(self._factor.diagonal()).sum()
        else:  # the beta family's curvature can be negative
            sign, self.logdet = np.linalg.slogdet(B)
            if sign != np.sign(self.weights).prod():
                raise np.linalg.LinAlgError("The Hessian is not positive definite.")
            self._inverse = np.linalg.inv(B)
        self.solved = self.solve(X)
        root = np.linalg.cholesky(X.T @ self.solved + ridge * np.eye(X.shape[1]))
        self.coef_root = np.linalg.inv(root).T
        self.coef_logdet = 2 * np.log(root.diagonal()).sum()
        self.coef_covariance = self.coef_root @ self.coef_root.T

    def solve(self, b: Array) -> Array:
        b = (b.T * self._root).T
        if self._inverse is not None:
            return ((self._inverse @ b).T * self._root).T
        return (linalg.cho_solve((self._factor, True), b, check_finite=False).T * self._root).T

    def forms(self, rows: Array) -> Array:
        """Return the diagonal of ``rows V^-1 rows'``."""
        if self._inverse is not None:
            return np.einsum("ij,ji->i", rows, self.solve(rows.T))
        half = linalg.blas.dtrsm(1.0, self._factor, (rows * self._root).T, lower=True, overwrite_b=True)
        return np.einsum("ij,ij->j", half, half)

    def projection(self, restricted: bool = True) -> Array:
        """Return the inverse of V; if `restricted`, less its part along X."""
        if self._inverse is None:
            half = linalg.lapack.dpotri(self._factor, lower=True)[0]
            half.flat[:: len(half) + 1] /= 2
            inverse = np.add(half, half.T, order="C")
        else:
            inverse = self._inverse.copy()
        inverse *= self._root
        inverse *= self._root[:, None]
        if restricted:
            along = self.solved @ self.coef_root
            inverse -= along @ along.T
        return inverse


class _DenseSolution:
    """A fit at fixed covariance parameters.

    Attributes
    ----------
    coef, coef_covariance : ndarray
    weighted : ndarray
        The inverse of S times the residual of the linear predictor from its mean.
    value : float
        Minus twice the restricted log likelihood, without the powers of 2 pi.
    """

    def __init__(
        self, covariance: DenseCovariance, values: Values, working: _Working, coef: Array, weighted: Array
    ) -> None:
        self.covariance, self.values, self.working = covariance, values, working
        self.coef, self.coef_covariance, self.weighted = coef, working.coef_covariance, weighted
        self.value = working.logdet + working.coef_logdet

    def _blocks(self, sites: SampleSites) -> Iterator[SampleSites]:
        step = int(np.clip(_BLOCK // len(self.weighted), 1, 2000))
        return (sites[at : at + step] for at in range(0, len(sites), step))

    def _unexplained(self, X: Array, cross: Array) -> Array:
        """Return a root of the covariance that the unknown coefficients add to predictions."""
        return (X - cross @ self.working.solved) @ self.working.coef_root

    def _krige(self, X: Array, cross: Any, prior: Any, se: bool) -> Array:
        variance = np.full(len(X), np.nan)
        if se:
            variance = prior - self.working.forms(cross) + (self._unexplained(X, cross) ** 2).sum(axis=1)
        return np.array([X @ self.coef + cross @ self.weighted, variance])

    def simulate(self, X: Array, sites: SampleSites, rng: np.random.Generator, size: int) -> Array:
        """Draw the linear predictor of new rows given the data, without their nugget; one row a draw."""
        k, between = len(sites), self.covariance.between
        remedy = "Simulate at fewer places, or fit with `local`."
        check_memory(5.0 * k * (k + len(self.weighted)), f"The covariance of {k:,} new rows", remedy)
        cross = between(self.values, sites, self.covariance.sites)
        rest = self._unexplained(X, cross)
        errors = between(self.values, sites, sites) - cross @ self.working.solve(cross.T) + rest @ rest.T
        return X @ self.coef + cross @ self.weighted + _draw(errors, rng, size)

    def krige(self, X: Array, sites: SampleSites, average: bool, se: bool = True) -> Array:
        """Return the predicted linear predictor of new rows, or of their average, over its variance."""
        values, between, k = self.values, self.covariance.between, len(sites)
        crosses = (between(values, block, self.covariance.sites) for block in self._blocks(sites))
        if average:
            squares = list(self._squares(sites)) * se
            within = sum(between(values, a, b).sum() for a in squares for b in squares)
            cross = sum(cross.sum(axis=0, keepdims=True) for cross in crosses)
            return self._krige(X.mean(axis=0, keepdims=True), cross / k, within / k**2 + values["ie"] / k, se)
        prior = np.full(k, values["de"] + values["ie"])
        for name, Z in sites.effects.items():
            prior += values[name] * Z.power(2).sum(axis=1)
        parts, at = [], 0
        for cross in crosses:
            rows, at = slice(at, at + len(cross)), at + len(cross)
            parts.append(self._krige(X[rows], cross, prior[rows], se))
        return np.hstack(parts)

    @staticmethod
    def _squares(sites: SampleSites) -> Iterator[SampleSites]:
        step = int(np.sqrt(_BLOCK))
        return (sites[at : at + step] for at in range(0, len(sites), step))


class DenseGLS(_DenseSolution):
    """Generalised least squares.

    Attributes
    ----------
    quadratic : float
        The weighted sum of squared residuals.
    coef_logdet : float
        The log-determinant of ``X' S^-1 X``.
    """

    converged = True

    def __init__(self, covariance: DenseCovariance, values: Values, y: Array) -> None:
        working = _Working(covariance.matrix(values), covariance.X)
        coef = working.coef_covariance @ (y @ working.solved)
        residual = y - covariance.X @ coef
        super().__init__(covariance, values, working, coef, working.solve(residual))
        self.quadratic, self.coef_logdet = float(residual @ self.weighted), working.coef_logdet
        self.value += self.quadratic

    def gradient(self, names: Iterable[str], restricted: bool) -> dict[str, float]:
        """Differentiate `value`, or if not `restricted`, ``value - coef_logdet``."""
        M = self.working.projection(restricted)
        M -= np.outer(self.weighted, self.weighted)
        return self.covariance.contract(self.values, M, names)

    def coef_logdet_gradient(self, names: Iterable[str]) -> dict[str, float]:
        """Differentiate `coef_logdet`."""
        along = self.working.solved @ self.working.coef_root
        return self.covariance.contract(self.values, -along @ along.T, names)

    def conditional_precision(self) -> Array:
        """Return the precision of each row given the others, with the coefficients unknown."""
        return self.working.projection().diagonal().copy()


class _Prior:
    """The Newton problem in unknowns ``(a, b)`` with predictor ``S a + X b``, which never inverts S."""

    def __init__(self, S: Array, X: Array, ridge: float) -> None:
        self.S, self.X, self.ridge, self.n = S, X, ridge, len(S)
        self.size = sum(X.shape)

    def predictor(self, x: Array) -> Array:
        return self.S @ x[: self.n] + self.X @ x[self.n :]

    def penalty(self, x: Array) -> float:
        a, b = x[: self.n], x[self.n :]
        return float(a @ self.S @ a + self.ridge * b @ b)

    def hessian(self, weights: Array) -> _Working:
        return _Working(self.S, self.X, weights, self.ridge)

    def step(self, hessian: _Working, x: Array, score: Array) -> Array:
        a, b = x[: self.n], x[self.n :]
        free = hessian.solve((score - a) / hessian.weights)
        coef = hessian.coef_covariance @ ((free + a) @ self.X - self.ridge * b)
        return np.concatenate([free - hessian.solved @ coef, coef])


class DenseLaplace(_DenseSolution):
    """The Laplace approximation at the mode `eta` of the linear predictor."""

    def __init__(
        self,
        covariance: DenseCovariance,
        values: Values,
        likelihood: Likelihood,
        offset: Array,
        start: Array,
        ridge: float,
    ) -> None:
        prior = _Prior(covariance.matrix(values), covariance.X, ridge)
        x, self.eta, working, self.converged = find_mode(prior, likelihood, offset, start)
        super().__init__(covariance, values, working, x[prior.n :], x[: prior.n])
        self.likelihood = likelihood
        self.value += prior.penalty(x) - 2 * likelihood.log_density(self.eta).sum()

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        projection, weights = self.working.projection(), self.working.weights
        variance = (1 - projection.diagonal() / weights) / weights
        pull = 0.5 * variance * self.likelihood.derivatives(self.eta)[2] / weights
        return projection, variance, pull

    @property
    def variance(self) -> Array:
        """The posterior variance of the linear predictor."""
        return self._moments[1]

    @property
    def skew(self) -> Array:
        """The posterior mean of the linear predictor less its mode, to first order."""
        projection, _, pull = self._moments
        return pull - projection @ pull / self.working.weights

    def gradient(self, names: Iterable[str]) -> dict[str, float]:
        """Differentiate `value`, allowing for the movement of the mode."""
        projection, _, pull = self._moments
        pair = np.array([self.weighted, -self.weighted / 2 - projection @ pull])
        M = pair.T @ pair[::-1]
        M += projection
        return self.covariance.contract(self.values, M, names)
