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
from ...latent.assembly import Assembly
from .terms import RandomTerm

#: How far a log dispersion may move from its start before it counts as zero or infinite.
_REACH = 15.0
#: The limit of logit rho. A SAR precision has the square of a CAR's condition number.
_RHO_REACH = {"CAR": 16.0, "SAR": 11.0}


class AugmentedRows:
    """Independent rows of the augmented model: the data, or the pseudo-data of an independent term.

    Their log dispersion is ``offset + X @ gamma``, and the search is over ``inv(transform) @ gamma``. The
    linear predictor of a term's rows is its effects times `unit`.
    """

    unit = 1.0

    def __init__(
        self, family: Family, y: Array, trials: Array, weights: Array, X: Array, offset: Array, guess: float
    ) -> None:
        self.family, self.y, self.trials, self.weights, self.offset = family, y, trials, weights, offset
        self.X, self.transform = whiten(X)
        self.start = self.X.T @ (np.log(guess) - offset) / len(y)
        #: The move that raises every log dispersion by one, or comes nearest to that.
        self.up = self.X.mean(axis=0)
        self.lower, self.upper = self.start - _REACH, self.start + _REACH

    def dispersion(self, psi: Array) -> Array:
        """Return each row's dispersion, divided by its prior weight."""
        return np.exp(self.offset + self.X @ psi) / self.weights

    def deviance(self, eta: Array) -> Array:
        """Return each row's deviance at unit dispersion."""
        return unit_deviance(self.family, self.y, eta, self.trials, 1.0)

    def derivatives(self, eta: Array) -> tuple[Array, ...]:
        """Return three derivatives of each row's log density at unit dispersion."""
        return self.family.derivatives(self.y, eta, self.trials, 1.0)

    def expected(self, eta: Array) -> Array:
        """Return each row's expected curvature at unit dispersion."""
        return expected_weights(self.family, eta, self.trials, 1.0)


@dataclass
class FieldPrecision:
    """A field's precision ``sum(weights[k] * basis[k])``, and its weights' slopes by (log tau, logit rho)."""

    weights: Array
    slopes: Array
    factor: Factor


class Field:
    """A CAR or SAR term, whose precision is a weighted sum of the matrices in `basis`."""

    up, transform = np.array([1.0, 0.0]), np.eye(2)

    def __init__(self, term: RandomTerm, graph: sparse.csr_array, guess: float) -> None:
        smallest, largest = eigen_range(graph)
        if largest == 0:
            raise ValueError(f"The graph of {term.name!r} has no mutual neighbours. Use IID in its place.")
        self.kind, self.graph, self.limits = term.kind, graph, (1 / smallest, 1 / largest)
        self._assembly = assembly = Assembly([term], term.Z.shape[0])
        self.basis, self.analysis = assembly.matrices, Cholesky(assembly.pattern)
        self.values = assembly.entries(self.analysis)
        self.start = np.array([np.log(guess), np.log(-largest / smallest)])  # rho is 0
        self.lower = np.array([self.start[0] - _REACH, -_RHO_REACH[self.kind]])
        self.upper = np.array([self.start[0] + _REACH, _RHO_REACH[self.kind]])

    def rho(self, logit: float) -> tuple[float, float]:
        """Return rho, and its derivative by its logit."""
        low, high = self.limits
        above, below = special.expit(logit), special.expit(-logit)
        return high * above + low * below, (high - low) * above * below

    def precision(self, psi: Array) -> FieldPrecision:
        """Factor the precision at ``psi = (log tau, logit rho)``."""
        rho, slope = self.rho(psi[1])
        values = {"tau": np.exp(psi[0]), "rho": rho}
        weights = self._assembly.weights(values)
        slopes = np.array([-weights, self._assembly.weight_derivatives(values, "rho") * slope])
        return FieldPrecision(weights, slopes, self.analysis.factor(weights @ self.values))

    def theta(self, psi: Array) -> tuple[Array, Array]:
        """Return the coefficients of the precision (CAR) or its root (SAR) on I and C, and their Jacobian."""
        power = -1.0 if self.kind == "CAR" else -0.5
        scale, (rho, slope) = np.exp(power * psi[0]), self.rho(psi[1])
        theta = np.array([scale, -rho * scale])
        return theta, np.column_stack([power * theta, [0, -slope * scale]])
