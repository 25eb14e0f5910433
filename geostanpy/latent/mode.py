"""The Laplace approximation for a latent Gaussian vector with a sparse precision.

See "The Laplace approximation" in docs/methods.md.
The model is ``eta = offset + Z u + X b``, with ``u ~ N(0, Q^-1)``, a few coefficients ``b`` with flat or
independent normal priors of mean zero, and outcomes that are independent given ``eta``::

    model = LatentModel(Z, pattern_of_Q, X, offset)         # one symbolic analysis
    mode = model.mode(Q, Outcome(family, y), start=eta)     # for each value of the hyperparameters
    log_marginal = -0.5 * (mode.value - log_determinant_of_Q) + constant
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._runtime import cached_property
from .._types import Array
from ..families import Family
from ..graph.cholesky import Cholesky

TOLERANCE = 1e-9
_MOST_STEPS, _MOST_HALVINGS = 200, 40
# Moves of the linear predictor:
_STALE = 0.2  # since the last factorisation, after which a new one is made
_NEAR = 0.1  # a step below which the Hessian is tried with its negative curvatures
_SAFE = 1e-3  # a step that is taken even if rounding hides its gain
_ROUNDING = 1e-6  # a step that may fail to shrink by rounding alone


class Likelihood(Protocol):
    """Outcomes that are independent given the linear predictor."""

    def log_density(self, eta: Array) -> Array:
        """Return the log density of each outcome."""

    def derivatives(self, eta: Array) -> tuple[Array, ...]:
        """Return the first three derivatives of each log density."""


@dataclass(frozen=True)
class Outcome:
    """The likelihood of outcomes from a family. A missing outcome (NaN) contributes nothing."""

    family: Family
    y: Array
    trials: Array | None = None
    dispersion: Any = None

    def log_density(self, eta: Array) -> Array:
        """Return the log density of each outcome."""
        return self._observed(self.family.log_density(self.y, eta, self.trials, self.dispersion))

    def derivatives(self, eta: Array) -> tuple[Array, ...]:
        """Return the first three derivatives of each log density."""
        return tuple(map(self._observed, self.family.derivatives(self.y, eta, self.trials, self.dispersion)))

    def of_rows(self, rows: Array) -> "Outcome":
        """Return the likelihood of some rows."""

        def own(value: Any) -> Any:
            return (
                tuple(map(own, value))
                if isinstance(value, tuple)
                else value[rows]
                if np.ndim(value)
                else value
            )

        return Outcome(self.family, self.y[rows], own(self.trials), own(self.dispersion))

    def _observed(self, values: Array) -> Array:
        is_missing = np.isnan(self.y)
        return np.where(is_missing, 0.0, values) if is_missing.any() else values


class Problem(Protocol):
    """What Newton's method needs to know of a Gaussian prior on `size` unknowns."""

    size: int

    def predictor(self, x: Array) -> Array:
        """Return the linear predictor, without its offset."""

    def penalty(self, x: Array) -> float:
        """Return the quadratic form of the prior."""

    def hessian(self, weights: Array) -> Any:
        """Factorise the posterior precision, given the curvature of each outcome."""

    def step(self, hessian: Any, x: Array, score: Array) -> Array:
        """Return the Newton step from `x`, given the score of each outcome."""


def find_mode(
    problem: Problem,
    likelihood: Likelihood,
    offset: Array,
    start: Array,
    tolerance: float = TOLERANCE,
    unit: float = 1.0,
) -> tuple[Array, Array, Any, bool]:
    """Climb to the posterior mode from a guess at the linear predictor.

    A factorisation is reused while the predictor stays near the point where it was made. Its moves,
    and so the `tolerance`, are measured in a `unit`, which matters where the link is the identity.

    Returns
    -------
    tuple
        The mode, its linear predictor, the factorised Hessian there, and whether it was reached.
    """

    def log_density_at(x: Array, eta: Array) -> float:
        with np.errstate(all="ignore"):
            value = likelihood.log_density(eta).sum() - 0.5 * problem.penalty(x)
        return value if np.isfinite(value) else -np.inf

    x, eta, anchor = np.zeros(problem.size), offset, start
    score, second = likelihood.derivatives(start)[:2]
    hessian = problem.hessian(np.abs(second))
    score = score + np.abs(second) * (start - offset)
    log_density, previous, exact, was_exact = log_density_at(x, eta), np.inf, False, False
    for count in range(_MOST_STEPS):
        step = problem.step(hessian, x, score)
        move = problem.predictor(step)
        size = np.abs(move).max() / unit
        # Rounding may stop the steps from shrinking before they reach the tolerance.
        if exact and (size < tolerance or (was_exact and previous / 2 < size < _ROUNDING)):
            return x + step, eta + move, hessian, True
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = log_density_at(x + length * step, eta + length * move)
            if np.isfinite(trial) and (trial >= log_density or size < _SAFE):
                break
        else:
            if anchor is eta:
                break
            length, trial, previous = 0.0, log_density, 0.0  # the guess misled: start again from here
        x, eta, log_density = x + length * step, eta + length * move, trial
        score, second = likelihood.derivatives(eta)[:2]
        drift = np.abs(eta - anchor).max() / unit
        size = size if count else drift
        exact, was_exact = False, exact
        if drift > _STALE or size * drift < tolerance / 4 or size > previous / 2:
            anchor = eta
            hessian, exact = _hessian(problem, -second, near=size < _NEAR)
        previous = size
    return x, eta, hessian, False


def _hessian(problem: Problem, weights: Array, near: bool) -> tuple[Any, bool]:
    """Factorise the Hessian; away from the mode, negative curvatures are turned round to keep climbing."""
    if weights.min() >= 0:
        return problem.hessian(weights), True
    if near:
        try:
            return problem.hessian(weights), True
        except np.linalg.LinAlgError:
            pass
    return problem.hessian(np.abs(weights)), False


def outer_products(Z: sparse.csr_array, pattern: sparse.csr_array) -> sparse.csr_array:
    """Return T such that ``T.T @ w`` is ``Z' diag(w) Z`` and ``T @ M.data`` is the diagonal of ``Z M Z'``.

    Both matrices are laid out on `pattern`, which must be canonical and cover ``Z' Z``.
    """
    counts = np.diff(Z.indptr).astype(np.int64)
    indptr = np.r_[0, np.cumsum(counts**2)]
    row = np.repeat(np.arange(Z.shape[0]), counts**2)
    first, second = (Z.indptr[row] + k for k in np.divmod(np.arange(indptr[-1]) - indptr[row], counts[row]))
    size = np.int64(pattern.shape[0])
    keys = np.repeat(np.arange(size), np.diff(pattern.indptr)) * size + pattern.indices
    places = np.searchsorted(keys, Z.indices[first] * size + Z.indices[second])
    return sparse.csr_array((Z.data[first] * Z.data[second], places, indptr), shape=(Z.shape[0], len(keys)))


def analyse(pattern: sparse.csr_array, Z: sparse.csr_array) -> Cholesky:
    """Analyse the pattern of ``Q + Z' D Z``, for any diagonal D and any Q stored within `pattern`."""
    left, right = (
        sparse.csr_array((np.ones(M.nnz), M.indices, M.indptr), shape=M.shape) for M in (pattern, Z)
    )
    return Cholesky(left + right.T @ right)


class LatentModel:
    """The parts of a latent Gaussian model that do not depend on its hyperparameters.

    Parameters
    ----------
    Z : sparse array, shape (n, m)
        The map from the latent vector to the linear predictor.
    pattern : sparse array, shape (m, m)
        A symmetric matrix that stores every entry which the precision can have.
    X : ndarray, shape (n, p), optional
        Dense covariates. They stay outside the sparse factor. For a prior mean other than zero, add ``X``
        times that mean to the offset.
    offset : ndarray, optional
    constraints : sparse array, shape (k, m), optional
        Independent rows A such that ``A u = 0`` exactly. The precision may then be singular, so long as
        ``Q + Z' D Z`` is not.
    analysis : Cholesky, optional
        One that covers ``Q + Z' D Z``, in place of the exact one.

    Attributes
    ----------
    cholesky : Cholesky
        The analysis of ``Q + Z' D Z``. It also serves to factorise Q.
    """

    def __init__(
        self,
        Z: sparse.sparray,
        pattern: sparse.sparray,
        X: Array | None = None,
        offset: Array | None = None,
        constraints: sparse.sparray | None = None,
        analysis: Cholesky | None = None,
    ) -> None:
        n, m = Z.shape
        self.Z = sparse.csr_array(Z)
        self.Zt = sparse.csr_array(Z.T)
        self.X = np.empty((n, 0)) if X is None else X
        self.offset = np.zeros(n) if offset is None else offset
        self.constraints = np.empty((0, m)) if constraints is None else constraints.toarray()
        self.cholesky = analyse(sparse.csr_array(pattern), self.Z) if analysis is None else analysis
        self.products = outer_products(self.Z, self.cholesky.pattern)
        self.spread = self.products.T
        self.constraint_volume = np.linalg.slogdet(self.constraints @ self.constraints.T)[1]

    def mode(
        self, Q: sparse.sparray | Array, likelihood: Likelihood, *, start: Array, coef_precision: Any = 0.0
    ) -> "Mode":
        """Find the joint mode of the latent vector and the coefficients.

        Parameters
        ----------
        Q : sparse array or ndarray
            The precision of the latent vector, or its entries as given by ``cholesky.values``.
        likelihood : Likelihood
        start : ndarray
            A guess at the linear predictor, offset included: best, that of an earlier mode.
        coef_precision : float or ndarray
            The prior precision of each coefficient, or a matrix for all; zero is a flat prior.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the posterior precision is not positive definite.
        """
        entries = Q if isinstance(Q, np.ndarray) else self.cholesky.values(Q)
        if np.ndim(coef_precision) < 2:
            coef_precision = coef_precision * np.eye(self.X.shape[1])
        return NormalPrior(self, self.cholesky.matrix(entries), coef_precision).mode(likelihood, start)

    def hessian(self, Q: sparse.csr_array, weights: Array, coef_precision: Array) -> "Hessian":
        """Factorise the posterior precision, given the curvature of each outcome."""
        return Hessian(self, Q, weights, coef_precision)


class NormalPrior:
    """The `Problem` whose unknowns are the latent vector followed by the coefficients.

    Its `model` is a `LatentModel`, or has the same `Z`, `Zt`, `X`, `offset` and `hessian`.
    """

    def __init__(self, model: Any, Q: Any, coef_precision: Array) -> None:
        self.model, self.Q, self.coef_precision = model, Q, coef_precision
        self.size = Q.shape[0] + len(coef_precision)

    def split(self, x: Array) -> tuple[Array, Array]:
        """Return the latent vector and the coefficients."""
        return x[: self.Q.shape[0]], x[self.Q.shape[0] :]

    def predictor(self, x: Array) -> Array:
        """Return the linear predictor, without its offset."""
        u, b = self.split(x)
        return self.model.Z @ u + self.model.X @ b

    def penalty(self, x: Array) -> float:
        """Return the quadratic form of the prior."""
        u, b = self.split(x)
        return float(u @ (self.Q @ u) + b @ self.coef_precision @ b)

    def hessian(self, weights: Array) -> "Hessian":
        """Factorise the posterior precision, given the curvature of each outcome."""
        return self.model.hessian(self.Q, weights, self.coef_precision)

    def step(self, hessian: "Hessian", x: Array, score: Array) -> Array:
        """Return the Newton step from `x`, given the score of each outcome."""
        u, b = self.split(x)
        gradient = self.model.Zt @ score - self.Q @ u, score @ self.model.X - self.coef_precision @ b
        return np.concatenate(hessian.solve(*gradient))

    def mode(
        self, likelihood: Likelihood, start: Array, tolerance: float = TOLERANCE, unit: float = 1.0
    ) -> "Mode":
        """Find the mode, as `find_mode` does."""
        x, eta, hessian, converged = find_mode(self, likelihood, self.model.offset, start, tolerance, unit)
        value = self.penalty(x) - 2 * likelihood.log_density(eta).sum() + hessian.logdet
        return Mode(*self.split(x), eta, float(value), hessian, likelihood, converged)


def _inverse_root(matrix: Array) -> tuple[Array, float]:
    """Return the upper triangular R with ``R R' = inv(matrix)``, and the log-determinant of the matrix.

    These matrices are so small that NumPy's wrappers would take several times as long as LAPACK.
    """
    if not matrix.size:
        return matrix, 0.0
    root, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    if failed or not np.isfinite(logdet := 2 * np.log(root.diagonal()).sum()):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtri(root, lower=True)[0].T, logdet


class Hessian:
    """The posterior precision of the latent vector and the coefficients, in factorised form.

    A subclass that does not factorise overrides the methods whose names end in ``_latent``.

    Attributes
    ----------
    factor : Factor
        The factor of ``Q + Z' D Z``, the precision of the latent vector given the coefficients.
    shift : ndarray, shape (m, p)
        How far the latent vector's conditional mean falls for a unit rise in each coefficient.
    coef_covariance : ndarray, shape (p, p)
    logdet : float
        The log-determinant of the whole, in an orthonormal basis of the space the constraints leave.
    """

    def __init__(self, model: Any, Q: Any, weights: Array, coef_precision: Array) -> None:
        self.model, self.Q, self.weights, self.coef_precision = model, Q, weights, coef_precision
        self.logdet = self._factor_latent()
        self.shift = self._shift_latent()
        # Written as a sum of squares, the Schur complement survives a field that mimics a covariate.
        self._unexplained = rest = model.X - model.Z @ self.shift
        schur = (rest.T * weights) @ rest + self.shift.T @ (Q @ self.shift) + coef_precision
        self._coef_root, logdet = _inverse_root(schur)
        self.coef_covariance = self._coef_root @ self._coef_root.T
        self.logdet += logdet

    @property
    def remainder(self) -> float:
        """What `logdet` lacks, if it is only an estimate."""
        return 0.0

    def make_start(self) -> None:
        """Let an iterative solver start from this one's solutions from now on."""

    def _factor_latent(self) -> float:
        model, A = self.model, self.model.constraints
        self.factor = model.cholesky.factor(self.Q.data + model.spread @ self.weights)
        self._barred = self._normals = A.T
        if not len(A):
            return self.factor.logdet
        solved = self.factor.solve(A.T)
        root, logdet = _inverse_root(A @ solved)
        self._barred, self._normals = solved @ root, A.T @ root
        return self.factor.logdet + logdet - model.constraint_volume

    def _shift_latent(self) -> Array:
        return self._solve_latent(self.model.Zt @ (self.weights[:, None] * self.model.X))

    def _sample_latent(self, rng: np.random.Generator, size: int) -> Array:
        u = self.factor.sample(rng.standard_normal((len(self.shift), size)))
        if self._barred.size:
            u -= np.dot(self._barred, self._normals.T @ u)
        return u

    def _variance_latent(self) -> Array:
        return self.model.products @ self._selected - ((self.model.Z @ self._barred) ** 2).sum(axis=1)

    def _solve_latent(self, right: Array) -> Array:
        solved = self.factor.solve(right) if right.size else right
        return solved - np.dot(self._barred, self._barred.T @ right) if self._barred.size else solved

    def solve(self, latent: Array, coef: Array) -> tuple[Array, Array]:
        """Multiply the posterior covariance by a vector, given and returned in its two parts."""
        b = self.coef_covariance @ (coef - self.shift.T @ latent)
        return self._solve_latent(latent) - np.dot(self.shift, b), b

    def solve_roughly(self, latent: Array, coef: Array) -> tuple[Array, Array]:
        """Do as `solve`, where an error of some percent will do."""
        return self.solve(latent, coef)

    def sample(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Draw deviations from the mode: shapes (m, size) for the latent vector, (p, size) for the rest."""
        u = self._sample_latent(rng, size)
        b = self._coef_root @ rng.standard_normal((len(self._coef_root), size))
        u -= np.dot(self.shift, b)
        return u, b

    def times(self, latent: Array, coef: Array) -> tuple[Array, Array]:
        """Multiply the posterior precision by a matrix, given and returned in its two parts."""
        model = self.model
        weighted = self.weights[:, None] * (model.Z @ latent + model.X @ coef)
        return self.Q @ latent + model.Zt @ weighted, self.coef_precision @ coef + model.X.T @ weighted

    @cached_property
    def _selected(self) -> Array:
        return self.factor.inverse_values()

    @cached_property
    def predictor_variance(self) -> Array:
        """The posterior variance of each element of the linear predictor."""
        return self._variance_latent() + ((self._unexplained @ self._coef_root) ** 2).sum(axis=1)

    def trace(self, M: sparse.csr_array) -> float:
        """Return the trace of the latent vector's posterior covariance times M, laid out on the pattern."""
        gained, lost = self.shift @ self._coef_root, self._barred
        return float(self._selected @ M.data + np.sum(gained * (M @ gained)) - np.sum(lost * (M @ lost)))


@dataclass(eq=False)
class Mode:
    """A posterior mode and the Gaussian approximation around it.

    Attributes
    ----------
    latent, coef : ndarray
    eta : ndarray
        The linear predictor, offset included.
    value : float
        ``-2 log p(y | eta) + u'Qu + b'Pb + log|H|``: minus twice the log marginal likelihood, but for the
        log-determinants of the priors.
    hessian : Hessian
    likelihood : Likelihood
    converged : bool
    """

    latent: Array
    coef: Array
    eta: Array
    value: float
    hessian: Hessian
    likelihood: Likelihood
    converged: bool

    @cached_property
    def skew(self) -> tuple[Array, Array]:
        """The posterior mean less the mode, to first order, for the latent vector and the coefficients."""
        model = self.hessian.model
        gradient = 0.5 * self.hessian.predictor_variance * self.likelihood.derivatives(self.eta)[2]
        return self.hessian.solve(model.Zt @ gradient, gradient @ model.X)

    def derivative(self, entries: Array) -> float:
        """Return the derivative of `value` as Q moves along `entries`, as given by ``cholesky.values``."""
        direction = self.hessian.model.cholesky.matrix(entries)
        moved = float((self.latent + 2 * self.skew[0]) @ (direction @ self.latent))
        return moved + self.hessian.trace(direction)
