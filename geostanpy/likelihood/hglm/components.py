"""The sources of variation, each with its dispersion parameters on an unconstrained search scale."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ..._types import Array
from ...families import Family
from ...glm.deviance import expected_weights, unit_deviance
from ...glm.fitting import whiten
from ...graph.cholesky import Cholesky, Factor
from ...graph.spectrum import eigen_range
from .terms import Term

#: How far a log dispersion may move from its start before it counts as zero or infinite.
_REACH = 15.0
#: The limit of logit rho. A SAR precision has the square of a CAR's condition number.
_RHO_REACH = {"CAR": 16.0, "SAR": 11.0}


class Rows:
    """Independent rows of the augmented model: the data, or the pseudo-data of an independent term.

    Their log dispersion is ``offset + X @ gamma``, and the search is over ``inv(transform) @ gamma``.
    """

    def __init__(
        self, family: Family, y: Array, trials: Array, weights: Array, X: Array, offset: Array, guess: float
    ) -> None:
        self.family, self.y, self.trials, self.weights, self.offset = family, y, trials, weights, offset
        self.X, self.transform = whiten(X)
        self.start = self.X.T @ (np.log(guess) - offset) / len(y)
        self.lower, self.upper = self.start - _REACH, self.start + _REACH

    def dispersion(self, psi: Array) -> Array:
        """Return each row's dispersion, divided by its prior weight."""
        return np.exp(self.offset + self.X @ psi) / self.weights

    def expand(self, eta: Array) -> Array:
        """Return, at unit dispersion, each row's deviance, score, and observed and expected curvature."""
        arguments = eta, self.trials, 1.0
        first, second, _ = self.family.derivatives(self.y, *arguments)
        expected = expected_weights(self.family, *arguments) if self.family.name == "Gamma" else -second
        return np.array([unit_deviance(self.family, self.y, *arguments), first, -second, expected])

    def weight_slope(self, eta: Array) -> Array:
        """Return the derivative by `eta` of the expected curvature at unit dispersion."""
        if not self.family.is_count:
            return np.zeros(len(eta))
        return -self.family.derivatives(self.y, eta, self.trials)[2]


@dataclass
class Precision:
    """A field's precision ``sum(weights[k] * basis[k])``, and its weights' slopes by (log tau, logit rho)."""

    tau: float
    weights: Array
    slopes: Array
    factor: Factor


class Field:
    """A CAR or SAR term, whose precision is ``sum(rho**k * basis[k]) / tau``."""

    def __init__(self, term: Term, graph: sparse.csr_array, guess: float) -> None:
        smallest, largest = eigen_range(graph)
        if largest == 0:
            raise ValueError(f"The graph of {term.name!r} has no mutual neighbours. Use IID in its place.")
        self.kind, self.graph, self.limits = term.kind, graph, (1 / smallest, 1 / largest)
        self.basis = [sparse.eye_array(graph.shape[0], format="csr"), -graph]
        if self.kind == "SAR":
            self.basis[1:] = [sparse.csr_array(M) for M in (-graph - graph.T, graph.T @ graph)]
        self.analysis = Cholesky(sum(abs(M) for M in self.basis))
        self.values = np.array([self.analysis.values(M) for M in self.basis])
        self.start = np.array([np.log(guess), np.log(-largest / smallest)])  # rho is 0
        self.lower = np.array([self.start[0] - _REACH, -_RHO_REACH[self.kind]])
        self.upper = np.array([self.start[0] + _REACH, _RHO_REACH[self.kind]])

    def rho(self, logit: float) -> tuple[float, float]:
        """Return rho, and its derivative by its logit."""
        low, high = self.limits
        above, below = special.expit(logit), special.expit(-logit)
        return high * above + low * below, (high - low) * above * below

    def precision(self, psi: Array) -> Precision:
        """Factor the precision at ``psi = (log tau, logit rho)``."""
        tau, (rho, slope), size = np.exp(psi[0]), self.rho(psi[1]), len(self.basis)
        weights = np.array([1, rho, rho**2])[:size] / tau
        slopes = np.array([-weights, np.array([0, 1, 2 * rho])[:size] * slope / tau])
        return Precision(tau, weights, slopes, self.analysis.factor(weights @ self.values))

    def theta(self, psi: Array) -> tuple[Array, Array]:
        """Return the coefficients of the precision (CAR) or its root (SAR) on I and C, and their Jacobian."""
        power = -1.0 if self.kind == "CAR" else -0.5
        scale, (rho, slope) = np.exp(power * psi[0]), self.rho(psi[1])
        theta = np.array([scale, -rho * scale])
        return theta, np.column_stack([power * theta, [0, -slope * scale]])
