"""Generalised linear models with no random effects: starting values and null models for the other fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

from .._errors import check_between
from .._types import Array
from ..families import FAMILIES, Family, as_family
from ..latent.mode import TOLERANCE, Outcome, find_mode
from .deviance import expected_weights, unit_deviance
from .separation import flat_parameters, separated_rows, split_axes

_SUPPORTED = [name for name in FAMILIES if name != "student_t" and not name.startswith("zero_inflated")]
_MOST_STEPS = 100
_LOG_DISPERSION_LIMITS = (-18.0, 18.0)
#: The prior precision that stops a whitened coefficient with no finite estimate at a definite value.
FLAT_PRECISION = 1e-8


@dataclass(frozen=True)
class GLMResult:
    """A maximum likelihood fit.

    Attributes
    ----------
    coef, vcov : ndarray
        The coefficients, and the inverse of their expected information at `dispersion`.
    eta : ndarray
        The linear predictor of every row, offset included.
    deviance : float
        Twice the log likelihood's shortfall from that at ``mu = y``. As in R, it is not divided by the
        scale for Gaussian and Gamma outcomes.
    loglik : float
        The log likelihood, with all constants.
    dispersion : float or None
        As defined in `geostanpy.families`: the value given, or else the maximum likelihood estimate.
    converged : bool
        False under separation.
    basis : ndarray
        A matrix that whitens `X`. Along its columns after the first `rank`, the likelihood rises for ever.
    rank : int
    unbounded : ndarray
        Which coefficients have no finite estimate, because of separation.
    """

    coef: Array
    vcov: Array
    eta: Array
    deviance: float
    loglik: float
    dispersion: float | None
    converged: bool
    basis: Array
    rank: int
    unbounded: Array


def fit_glm(
    X: Array,
    y: Array,
    family: Any,
    *,
    trials: Array | None = None,
    offset: Array | None = None,
    dispersion: float | None = None,
) -> GLMResult:
    """Fit a generalised linear model by Newton's method.

    Parameters
    ----------
    X : ndarray
        The design matrix, of full column rank.
    y : ndarray
        The outcome. Rows where it is NaN are left out of the likelihood.
    family : str or Family
        Any family but ``student_t``.
    trials : ndarray, optional
        The number of binomial trials; one by default.
    offset : ndarray, optional
        A known part of the linear predictor.
    dispersion : float, optional
        A value to hold the family's dispersion at, in place of estimating it.
    """
    family = as_family(family, _SUPPORTED, "A generalised linear model")
    X, y = np.asarray(X, float), np.asarray(y, float)
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise ValueError(
            f"`X` must have one row for each outcome, but the shapes are {X.shape} and {y.shape}."
        )
    offset = np.broadcast_to(0.0 if offset is None else offset, y.shape)
    trials = np.broadcast_to(1.0 if trials is None else trials, y.shape)
    used = ~np.isnan(y) & (trials > 0) & ~(np.isneginf(offset) & (y == 0))
    problem = _Regression(X[used], y[used], trials[used], offset[used], family)
    estimated = family.has_dispersion and dispersion is None
    f = 1.0 if dispersion is None else check_between(dispersion, "dispersion", 0)
    coef, converged = problem.coefficients(problem.start(), f)
    if family.is_count and (not converged or is_extreme(problem.outcome(f), problem.eta(coef))):
        problem.find_separation()
        coef, converged = problem.coefficients(problem.start(), f)
    if estimated:
        for _ in range(_MOST_STEPS):
            previous, f = f, problem.dispersion(coef)
            if family.name in ("gaussian", "auto_gaussian", "Gamma"):  # the coefficients do not depend on it
                break
            before, (coef, converged) = problem.loglik(coef, previous), problem.coefficients(coef, f)
            if problem.loglik(coef, f) - before < 1e-11 * (1 + abs(before)):
                break
        else:
            converged = False
    basis, rank = problem.basis, problem.rank
    inverse_root = basis @ linalg.solve_triangular(problem.information_root(coef, f), np.eye(len(coef)))
    return GLMResult(
        coef=basis @ coef,
        vcov=inverse_root @ inverse_root.T,
        eta=X @ (basis @ coef) + offset,
        deviance=float(unit_deviance(family, problem.y, problem.eta(coef), problem.trials, f).sum()),
        loglik=problem.loglik(coef, f),
        dispersion=f if family.has_dispersion else None,
        converged=converged and rank == len(coef),
        basis=basis,
        rank=rank,
        unbounded=flat_parameters(basis[:, rank:], X[used]),
    )


def is_extreme(outcome: Outcome, eta: Array) -> bool:
    """Tell whether some count at the end of its range is fitted so closely that it may be separated."""
    at_end = (outcome.y == 0) | (outcome.y == (outcome.trials if outcome.family.has_trials else np.inf))
    return bool((np.abs(outcome.derivatives(eta)[0][at_end]) < 1e-6).any())


class _Coefficients:
    """For `find_mode`: the move of the coefficients from `start`, under a prior precision of `ridge`."""

    def __init__(self, X: Array, start: Array, ridge: Array) -> None:
        self.X, self.start, self.ridge, self.size = X, start, ridge, len(start)

    def predictor(self, x: Array) -> Array:
        return self.X @ x

    def penalty(self, x: Array) -> float:
        return float(self.ridge @ (self.start + x) ** 2)

    def hessian(self, weights: Array) -> Array:
        return np.linalg.cholesky((self.X.T * weights) @ self.X + np.diag(self.ridge))

    def step(self, hessian: Array, x: Array, score: Array) -> Array:
        slope = score @ self.X - self.ridge * (self.start + x)
        return linalg.lapack.dpotrs(hessian, slope, lower=True)[0] if self.size else slope


def fit_coefficients(
    X: Array,
    outcome: Outcome,
    offset: Array,
    start: Array,
    ridge: Array | None = None,
    tolerance: float = TOLERANCE,
) -> tuple[Array, Array | None]:
    """Maximise the likelihood from the coefficients `start`, for well-conditioned `X`.

    Returns
    -------
    tuple
        The coefficients, and the lower Cholesky factor of their observed information; None if not converged.
    """
    problem = _Coefficients(X, start, np.zeros(len(start)) if ridge is None else ridge)
    eta = X @ start + offset
    try:
        with np.errstate(all="ignore"):
            move, _, root, converged = find_mode(problem, outcome, eta, eta, tolerance)
    except np.linalg.LinAlgError:
        return start, None
    return start + move, root if converged else None


def whiten(X: Array) -> tuple[Array, Array]:
    """Return ``X @ T``, whose columns are orthogonal with a mean square of one, and ``T``.

    T is triangular with a positive diagonal, so a leading column of ones stays as it is.
    """
    Q, R = np.linalg.qr(X)
    scale = np.sqrt(len(X)) * np.sign(np.diag(R))
    return np.ascontiguousarray(Q * scale), np.linalg.inv(R) * scale


class _Regression:
    """The informative rows. Coefficients are those of the whitened ``X @ basis``."""

    def __init__(self, X: Array, y: Array, trials: Array, offset: Array, family: Family) -> None:
        self.y, self.trials, self.offset, self.family = y, trials, offset, family
        with np.errstate(all="ignore"):
            self.target = family.rough_link(y, trials) - offset
        if not (np.isfinite(self.target).all() and np.isfinite(X).all()):
            raise ValueError(
                f"`X` and `offset` must be finite, and `y` possible for the {family.name} family."
            )
        self.rank = X.shape[1]
        if self.rank and np.linalg.matrix_rank(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300)) < self.rank:
            raise ValueError("The covariates are collinear among the observed outcomes. Drop one of them.")
        self.X, self.basis = whiten(X)

    @property
    def ridge(self) -> Array:
        return FLAT_PRECISION * (np.arange(len(self.basis)) >= self.rank)

    def find_separation(self) -> None:
        """Turn the basis so that its last columns move the separated rows alone."""
        separated = separated_rows(self.X, self.y, self.trials if self.family.has_trials else None)
        axes, self.rank = split_axes(self.X[~separated])
        self.X, self.basis = self.X @ axes, self.basis @ axes
        self.X[~separated, self.rank :] = 0

    def outcome(self, f: float) -> Outcome:
        return Outcome(self.family, self.y, self.trials, f)

    def eta(self, coef: Array) -> Array:
        return self.X @ coef + self.offset

    def loglik(self, coef: Array, f: float) -> float:
        with np.errstate(all="ignore"):
            return float(self.outcome(f).log_density(self.eta(coef)).sum())

    def information_root(self, coef: Array, f: float) -> Array:
        weights = expected_weights(self.family, self.eta(coef), self.trials, f)
        rows = np.r_[self.X * np.sqrt(np.maximum(weights, 1e-300))[:, None], np.diag(np.sqrt(self.ridge))]
        return np.asarray(np.linalg.qr(rows, mode="r"))

    def start(self) -> Array:
        return self.target @ self.X / len(self.X)

    def coefficients(self, coef: Array, f: float) -> tuple[Array, bool]:
        if self.family.link == "identity" or not len(coef):  # the start is the least-squares solution
            return coef, True
        coef, root = fit_coefficients(self.X, self.outcome(f), self.offset, coef, self.ridge)
        return coef, root is not None

    def dispersion(self, coef: Array) -> float:
        if self.family.link == "identity":
            return max(float(np.sqrt(np.mean((self.y - self.eta(coef)) ** 2))), 1e-150)
        # One variable with no gradient: SciPy's bracketing search needs no start and no derivatives.
        best = optimize.minimize_scalar(
            lambda log_f: -self.loglik(coef, np.exp(log_f)),
            bounds=_LOG_DISPERSION_LIMITS,
            options={"xatol": 1e-9},
        )
        return float(np.exp(best.x))
