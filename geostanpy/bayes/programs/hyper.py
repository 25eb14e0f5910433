"""Hyperparameters on the unconstrained scale: their priors, and the peak of their posterior."""

import itertools
from typing import Any, Protocol

import numpy as np
from scipy import sparse, special

from ..._types import Array
from ...graph.logdet import WHOLE_WINDOW, log_determinant
from ..prep import CarParts, Parts
from ..priors import Prior


class Term(Protocol):
    """One or two hyperparameters. The last axis of `t` runs over them."""

    start: list[float]

    def log_prior(self, t: Array) -> float:
        """Return the log prior with its Jacobian, up to a constant."""

    def natural(self, t: Array) -> dict[str, Array]:
        """Return the values on their own scale, by name."""


class Positive:
    """A positive parameter, held as its logarithm."""

    def __init__(self, name: str, prior: Prior, guess: float) -> None:
        self.name, self.prior, self.start = name, prior, [float(np.log(guess))]

    def log_prior(self, t: Array) -> float:
        """Return the log prior with its Jacobian, up to a constant."""
        return log_positive(self.prior, t[0])

    def natural(self, t: Array) -> dict[str, Array]:
        """Return the value by name."""
        return {self.name: np.exp(t[..., 0])}


def log_positive(prior: Prior, t: float) -> float:
    """Return the log density of `t`, if its exponential has the given prior."""
    return float(prior._log_kernel(np.exp(t)) + t)


def probit_uniform(t: float) -> float:
    """Return the log density of the probit of a uniform variable, up to a constant."""
    return float(-(t**2) / 2)


def to_logit(t: Any) -> Array:
    """Turn a probit into a logit."""
    return special.log_ndtr(t) - special.log_ndtr(-t)


def between(t: Any, lower: float, upper: float) -> Array:
    """Map a probit into an interval."""
    return lower + (upper - lower) * special.ndtr(t)


class Dependence:
    """The scale and rho of a CAR or SAR model, whose precision is a polynomial in rho over scale squared."""

    def __init__(self, parts: Parts, priors: dict[str, Prior], guess: float) -> None:
        self.W = W = parts._weights
        if isinstance(parts, CarParts):
            self.kind, self.logdet_power = "car", 0.5
            self.polynomial = [sparse.diags_array(parts._M_inv, format="csr"), -parts._A]
            guess *= np.sqrt(parts._M_inv.mean())
        else:
            self.kind, self.logdet_power = "sar", 1.0
            self.polynomial = [sparse.eye_array(W.shape[0], format="csr"), -W]
        self.scale_prior, rho_prior = priors[f"{self.kind}_scale"], priors[f"{self.kind}_rho"]
        self.limits = float(rho_prior.lower), float(rho_prior.upper)
        self.start = [float(np.log(guess)), 0.6]
        self.window = WHOLE_WINDOW
        self._series: Array | None = None
        ones = np.ones(W.shape[0])
        first, second = (part @ ones for part in self.polynomial)
        last = [second.sum(), 0.0] if self.kind == "car" else [2 * second.sum(), second @ second]
        self.level_precision = np.array([first.sum(), *last])

    def precision_terms(self) -> list[sparse.csr_array]:
        """Return the matrices that multiply 1, rho and rho squared in the precision."""
        if self.kind == "car":
            return self.polynomial
        return [self.polynomial[0], sparse.csr_array(-self.W - self.W.T), sparse.csr_array(self.W.T @ self.W)]

    def rho(self, t: Array) -> Array:
        """Return rho."""
        return between(t[..., 1], *self.limits)

    def multipliers(self, t: Array) -> Array:
        """Return 1, rho and rho squared, over the square of the scale."""
        return self.rho(t) ** np.arange(3) * np.exp(-2 * t[0])

    def level_variance(self, t: Array) -> Array:
        """Return the prior variance of the field's overall level."""
        return np.exp(2 * t[..., 0]) / np.polynomial.polynomial.polyval(self.rho(t), self.level_precision)

    def log_normaliser(self, t: Array) -> float:
        """Return half the log-determinant of the precision, up to a constant."""
        low, high = self.window
        logdet: Any
        if self._series is not None and low < (at := to_logit(t[1])) < high:
            logdet = np.polynomial.chebyshev.chebval((2 * at - low - high) / (high - low), self._series)
        else:
            logdet = log_determinant(self.W)(float(self.rho(t)))
        return self.logdet_power * logdet - self.W.shape[0] * t[0]

    def log_prior(self, t: Array) -> float:
        """Return the log prior with its Jacobian, up to a constant."""
        inside = WHOLE_WINDOW[0] < to_logit(t[1]) < WHOLE_WINDOW[1]
        return log_positive(self.scale_prior, t[0]) + probit_uniform(t[1]) if inside else -np.inf

    def natural(self, t: Array) -> dict[str, Array]:
        """Return the values by name."""
        return {f"{self.kind}_rho": self.rho(t), f"{self.kind}_scale": np.exp(t[..., 0])}

    def focus(self, center: float, sd: float) -> None:
        """Narrow the window of the log-determinant series to where the posterior of rho has mass.

        The ends lie on a binary grid, so that similar fits on one graph share their factorisations.
        """
        low, high = to_logit(center + 10 * sd * np.array([-1, 1]))
        unit = 2.0 ** np.floor(np.log2((high - low) / 4))
        low, high = float(np.floor(low / unit) * unit), float(np.ceil(high / unit) * unit)
        if sd > 0.1:  # a posterior near a limit has a long tail towards it
            low, high = (-np.inf if low < -10 else low), (np.inf if high > 10 else high)
        self.window = max(low, WHOLE_WINDOW[0]), min(high, WHOLE_WINDOW[1])

    def crowds_window(self, t: Array) -> bool:
        """Tell whether draws came near an end of the window that cuts the posterior short."""
        low, high = self.window
        margin = np.diff(to_logit(np.percentile(t[..., 1], [16, 84])))[0]  # two standard deviations
        below = low > WHOLE_WINDOW[0] and to_logit(t[..., 1].min()) < low + margin
        return bool(below or (high < WHOLE_WINDOW[1] and to_logit(t[..., 1].max()) > high - margin))

    def data(self) -> dict[str, Any]:
        """Return what ``blocks/dependence_data.stan`` declares."""
        self._series = series = log_determinant(self.W).series(*self.limits, self.window)
        return {
            "scale_prior": self.scale_prior._rows(),
            "rho_prior": np.array(self.limits),
            "n_logdet": len(series),
            "logdet_series": series,
            "logdet_window": np.array(self.window),
            "level_precision": self.level_precision,
        }


class Features:
    """Monomials of the squashed raw hyperparameters, as in ``hyper_features`` of the Stan code."""

    def __init__(self, dimension: int, degree: int, pairs_per_feature: int) -> None:
        factors = itertools.combinations_with_replacement(range(dimension + 1), degree)
        self.factors = np.array([(0,) * (3 - degree) + chosen for chosen in factors]).T
        self.size = self.factors.shape[1]
        pairs = pairs_per_feature * self.size if dimension else 0
        half = (1.2 + 0.3 * pairs_per_feature) * np.random.default_rng(0).normal(size=(pairs, dimension))
        #: Raw values at which to fit maps. They are fixed, and the first is the peak.
        self.points = np.vstack([np.zeros(dimension), half, -half]).clip(-4, 4)

    def __call__(self, raw: Array) -> Array:
        """Evaluate on rows of raw values."""
        return np.column_stack([np.ones(len(raw)), 4 * np.tanh(raw / 4)])[:, self.factors].prod(axis=1)

    def smoother(self, raw: Array, log_density: Array) -> Array:
        """Return the matrix that turns values at the rows of `raw` into coefficients of the features.

        Improbable points count for less, and a light ridge tames the terms that the rest do not decide.
        """
        F = self(raw)
        weighted = F.T * np.exp(0.25 * (log_density - log_density.max()))
        ridge = np.diag(np.r_[0, np.full(self.size - 1, 1e-4)])
        return np.linalg.solve(weighted @ F + ridge, weighted)

    def data(self) -> dict[str, Any]:
        """Return the monomials as Stan data."""
        names = ("feature_first", "feature_second", "feature_third")
        return {"n_feature": self.size, **dict(zip(names, self.factors + 1, strict=True))}
