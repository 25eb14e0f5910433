"""Generalised linear models with no random effects: starting values and null models for the other fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from .._errors import check_between, check_choice
from .._types import Array
from ..families import FAMILIES, Family, as_family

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


def expected_weights(family: Family, eta: Array, trials: Any = None, dispersion: Any = None) -> Array:
    """Return the expected information that each outcome holds on its linear predictor."""
    if family.link == "identity":
        return np.full(eta.shape, dispersion**-2.0)
    if family.name == "Gamma":
        return np.full(eta.shape, dispersion)
    if family.name == "inverse_gaussian":
        return np.full(eta.shape, dispersion + 0.5)
    if family.name == "negative_binomial":
        return dispersion * special.expit(eta - np.log(dispersion))
    if family.name == "beta":
        a, b = dispersion * special.expit(eta), dispersion * special.expit(-eta)
        return (special.polygamma(1, a) + special.polygamma(1, b)) * (a * b / dispersion) ** 2
    return family.variance(eta, trials)


def unit_deviance(family: Family, y: Array, eta: Array, trials: Any = None, dispersion: Any = None) -> Array:
    """Return each outcome's contribution to the deviance."""
    mu = family.inverse_link(eta)
    if family.link == "identity":
        return (y - mu) ** 2
    if family.name == "poisson":
        return 2 * special.kl_div(y, mu)
    if family.name == "binomial":
        return 2 * (special.kl_div(y, trials * mu) + special.kl_div(trials - y, trials * special.expit(-eta)))
    if family.name == "negative_binomial":
        return 2 * (special.rel_entr(y, mu) - (y + dispersion) * np.log1p((y - mu) / (mu + dispersion)))
    f = 1.0 if family.name == "Gamma" else dispersion
    return 2 * (family.log_density(y, family.apply_link(y), None, f) - family.log_density(y, eta, None, f))


def glm_residuals(
    family: Family, y: Array, eta: Array, trials: Array | None, dispersion: Any, type: str
) -> Array:
    """Return deviance, Pearson or response residuals as R's ``glm`` does, binomial ones as proportions."""
    check_choice(type, ["deviance", "pearson", "response"], "type")
    size = 1.0 if trials is None else np.where(trials > 0, trials, np.nan)
    gap = y / size - family.inverse_link(eta)
    if type == "deviance":
        return np.sign(gap) * np.sqrt(np.maximum(unit_deviance(family, y, eta, size, dispersion), 0))
    if type == "pearson":
        return gap * size / np.sqrt(np.maximum(family.variance(eta, size, dispersion), np.finfo(float).tiny))
    return gap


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
