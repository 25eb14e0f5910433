"""Generalised linear models with no random effects: starting values and null models for the other fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

from .._errors import check_between
from .._types import Array
from ..families import FAMILIES, Family, as_family
from .deviance import expected_weights, unit_deviance

_SUPPORTED = [name for name in FAMILIES if name != "student_t"]
_MOST_STEPS = 100
_LOG_DISPERSION_LIMITS = (-18.0, 18.0)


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
    """

    coef: Array
    vcov: Array
    eta: Array
    deviance: float
    loglik: float
    dispersion: float | None
    converged: bool


def fit_glm(
    X: Array,
    y: Array,
    family: Any,
    *,
    trials: Array | None = None,
    offset: Array | None = None,
    dispersion: float | None = None,
) -> GLMResult:
    """Fit a generalised linear model by iteratively reweighted least squares.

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
    used = ~np.isnan(y) & (trials > 0)
    problem = _Problem(X[used], y[used], trials[used], offset[used], family)
    estimated = family.has_dispersion and dispersion is None
    f = 1.0 if dispersion is None else check_between(dispersion, "dispersion", 0)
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
    inverse_root = linalg.solve_triangular(problem.information_root(coef, f), np.eye(len(coef)))
    return GLMResult(
        coef=coef,
        vcov=inverse_root @ inverse_root.T,
        eta=X @ coef + offset,
        deviance=float(unit_deviance(family, problem.y, problem.eta(coef), problem.trials, f).sum()),
        loglik=problem.loglik(coef, f),
        dispersion=f if family.has_dispersion else None,
        converged=converged,
    )


def whiten(X: Array) -> tuple[Array, Array]:
    """Return ``X @ T``, whose columns are orthogonal with a mean square of one, and ``T``.

    T is triangular with a positive diagonal, so a leading column of ones stays as it is.
    """
    Q, R = np.linalg.qr(X)
    scale = np.sqrt(len(X)) * np.sign(np.diag(R))
    return np.ascontiguousarray(Q * scale), np.linalg.inv(R) * scale


@dataclass(frozen=True)
class _Problem:
    X: Array
    y: Array
    trials: Array
    offset: Array
    family: Family

    def eta(self, coef: Array) -> Array:
        return self.X @ coef + self.offset

    def loglik(self, coef: Array, f: float) -> float:
        with np.errstate(all="ignore"):
            return float(self.family.log_density(self.y, self.eta(coef), self.trials, f).sum())

    def information_root(self, coef: Array, f: float) -> Array:
        weights = expected_weights(self.family, self.eta(coef), self.trials, f)
        return np.asarray(np.linalg.qr(self.X * np.sqrt(np.maximum(weights, 1e-300))[:, None], mode="r"))

    def start(self) -> Array:
        target = self.family.rough_link(self.y, self.trials) - self.offset
        if not (np.isfinite(target).all() and np.isfinite(self.X).all()):
            raise ValueError(
                f"`X` and `offset` must be finite, and `y` possible for the {self.family.name} family."
            )
        norms = np.maximum(np.linalg.norm(self.X, axis=0), 1e-300)
        coef, _, rank, _ = np.linalg.lstsq(self.X / norms, target)
        if rank < len(coef):
            raise ValueError("The covariates are collinear among the observed outcomes. Drop one of them.")
        return coef / norms

    def coefficients(self, coef: Array, f: float) -> tuple[Array, bool]:
        """Maximise by Fisher scoring, halving any step that lowers the likelihood."""
        if self.family.link == "identity" or not len(coef):  # the start is the least-squares solution
            return coef, True
        value = self.loglik(coef, f)
        for _ in range(_MOST_STEPS):
            score = self.X.T @ self.family.derivatives(self.y, self.eta(coef), self.trials, f)[0]
            step = linalg.cho_solve((self.information_root(coef, f), False), score)
            if np.abs(self.X @ step).max() < 1e-9:
                return coef + step, True
            for _ in range(60):
                candidate = self.loglik(coef + step, f)
                if candidate >= value - 1e-9 * (1 + abs(value)):
                    break
                step /= 2
            else:
                break
            coef, value = coef + step, candidate
        return coef, False

    def dispersion(self, coef: Array) -> float:
        if self.family.link == "identity":
            return max(float(np.sqrt(np.mean((self.y - self.eta(coef)) ** 2))), 1e-150)
        best = optimize.minimize_scalar(
            lambda log_f: -self.loglik(coef, np.exp(log_f)),
            bounds=_LOG_DISPERSION_LIMITS,
            options={"xatol": 1e-9},
        )
        return float(np.exp(best.x))
