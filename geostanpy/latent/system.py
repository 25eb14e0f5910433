"""A list of terms as one latent Gaussian model, and its posterior given the hyperparameters.

See "The Laplace approximation" in docs/methods.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ..families import Family
from .assembly import Assembly
from .hyper import Hyperparameters
from .mode import LatentModel, Likelihood, Mode, NormalPrior
from .rounding import rounding_error, separate_unpenalised
from .structures import Values
from .terms import Term

_STAND_IN_STEPS = 8  # of the EM algorithm that fits normal stand-ins to Student-t priors
_ENTRIES_A_ROW = 150  # of a Cholesky factor, that count for one row in the `work`
_LONGEST_SKEW_STEP = 2.0  # on the scale of the linear predictor


@dataclass
class Conditional:
    """A normal approximation to the posterior at given hyperparameters.

    Attributes
    ----------
    log_density : float
        The marginal likelihood of the hyperparameters, up to a constant.
    effects : ndarray
        The mean of every term's effects, one term after another.
    coef : ndarray
        The mean of the coefficients, in the coordinates of `Coefficients`.
    weights : ndarray
        The precision that the data gives to each row's linear predictor.
    solve : callable
        Multiplies the posterior covariance by a matrix, given and returned as rows of `effects` and `coef`.
    """

    log_density: float
    effects: Array
    coef: Array
    weights: Array
    solve: Callable[[Array, Array], tuple[Array, Array]]


class Coefficients:
    """Coefficients with independent priors, in coordinates b that suit any units and origins of `X`.

    The model's own are ``center + back @ b``, and ``columns`` is ``X @ back``.

    Parameters
    ----------
    X : ndarray
    location, scale, df : ndarray
        Their Student-t priors; `df` is infinite for a normal one.
    """

    def __init__(self, X: Array, location: Array, scale: Array, df: Array) -> None:
        self.X, self.location, self.scale, self.df = X, location, scale, df
        # The priors keep columns apart that the data does not, such as the intercepts of components.
        sizes = np.sqrt((X**2).sum(axis=0))
        padded = np.vstack([X, np.diag(np.minimum(1 / scale, 1e-3 * sizes) + 1e-12 * sizes)])
        self.back = np.linalg.inv(np.linalg.qr(padded, mode="r")) * np.sqrt(len(X))
        self.columns, self.center = X @ self.back, location
        #: That of the normal priors which stand in for the Student-t ones.
        self.precision = scale**-2.0

    def reweigh(self, square: Array) -> None:
        """Fit the normal stand-ins to the mean squares of the coefficients about their locations."""
        self.precision = (1 + 1 / self.df) / (self.scale**2 + square / self.df)


class Approximation(ABC):
    """A model whose posterior, given its hyperparameters, is normal or nearly so."""

    terms: list[Term]
    hyper: Hyperparameters
    coefficients: Coefficients

    @abstractmethod
    def conditional(self, values: Values, *, mean: bool = False) -> Conditional:
        """Approximate the posterior given hyperparameters: around its mode, or with `mean` its mean."""

    def natural(self, b: Array, values: Values) -> Array:
        """Return the model's own coefficients; the last axis of `b` runs over their coordinates."""
        own = self.coefficients
        return own.center + b[..., : len(own.center)] @ own.back.T

    def variances(self, found: Conditional) -> Array:
        """Return the variances of the model's own coefficients, given the hyperparameters."""
        back = self.coefficients.back
        unit = np.eye(len(found.coef))[:, : len(back)] @ back.T
        return (unit * found.solve(np.zeros((len(found.effects), len(back))), unit)[1]).sum(axis=0)

    def explore(self, t: Array, *, mean: bool = False) -> tuple[float, Conditional | None]:
        """Return the log posterior of hyperparameters with `conditional`; -inf and None if that fails."""
        log_prior = self.hyper.log_prior(t)
        try:
            with np.errstate(all="ignore"):
                found = self.conditional(self.hyper.values(t), mean=mean) if np.isfinite(log_prior) else None
        except np.linalg.LinAlgError:
            found = None
        if found is None or not np.isfinite(found.log_density):
            return -np.inf, None
        return log_prior + found.log_density, found

    def evaluate(self, t: Array, state: Any) -> tuple[float, Any]:
        """Return the log posterior of hyperparameters, and a state. Threads may call this at once."""
        return self.explore(t)[0], None

    def settle(self, t: Array) -> None:
        """Fit the stand-ins for any Student-t priors, at these hyperparameters, starting from wide ones."""
        own = self.coefficients
        if np.isinf(own.df).all():
            return
        own.reweigh(1e8 * own.scale**2)
        for _ in range(_STAND_IN_STEPS):
            if (found := self.explore(t)[1]) is None:
                return
            variance = self.variances(found)
            own.reweigh((self.natural(found.coef, self.hyper.values(t)) - own.location) ** 2 + variance)


class System(Approximation):
    """Outcomes that are independent given ``offset + X b + Z_1 u_1 + ... + Z_k u_k``.

    Parameters
    ----------
    terms : list of Term
    coefficients : Coefficients
    offset : ndarray
    hyper : Hyperparameters
    likelihood : callable
        Gives the outcomes' `Likelihood` at some values of the hyperparameters.
    guess : ndarray
        A rough linear predictor, offset included.
    basis : pair of ndarray and callable, optional
        Further dense columns, and a function of the hyperparameters that gives their coefficients' prior
        precisions. Those follow the other coefficients.

    Attributes
    ----------
    size : int
        The number of rows or of effects, whichever is larger.
    """

    #: Of the mode's linear predictor.
    tolerance = 1e-4

    def __init__(
        self,
        terms: list[Term],
        coefficients: Coefficients,
        offset: Array,
        hyper: Hyperparameters,
        likelihood: Callable[[Values], Likelihood],
        guess: Array,
        basis: tuple[Array, Callable[[Values], Array]] | None = None,
    ) -> None:
        self.terms, self.coefficients, self.hyper = terms, coefficients, hyper
        self.likelihood, self.guess = likelihood, guess
        self.offset = offset + coefficients.X @ coefficients.center
        self.basis: Array = basis[0] if basis else np.empty((len(offset), 0))
        self._basis_precision: Callable[[Values], Array] = basis[1] if basis else lambda _: np.empty(0)
        self.assembly = Assembly(terms, len(offset))
        separate_unpenalised(self.assembly)
        self.size = max(len(offset), sum(term.size for term in terms))
        self._eta: Array | None = None

    @cached_property
    def X(self) -> Array:
        """The columns of the coefficients, and then those of any basis."""
        return np.hstack([self.coefficients.columns, self.basis])

    @cached_property
    def family(self) -> Family:
        """The distribution of the outcomes."""
        outcome: Any = self.likelihood(self.hyper.values(self.hyper.start))
        return outcome.family

    @cached_property
    def unit(self) -> float:
        """A moderate change in the linear predictor: one, unless that has the units of the outcome."""
        if self.family.link != "identity":
            return 1.0
        outcome = self.likelihood(self.hyper.values(self.hyper.start))
        weights = np.abs(outcome.derivatives(self.guess)[1])
        return float(weights.max() ** -0.5) if weights.any() else 1.0

    @cached_property
    def _assembled(self) -> tuple[LatentModel, Array]:
        assembly = self.assembly
        latent = LatentModel(assembly.Z, assembly.pattern, self.X, self.offset, assembly.constraints)
        return latent, assembly.entries(latent.cholesky)

    @property
    def latent(self) -> LatentModel:
        """The parts that do not depend on the hyperparameters."""
        return self._assembled[0]

    @property
    def work(self) -> float:
        """The cost of one point of the hyperparameters, counted in rows."""
        return self.size + self.latent.cholesky.size / _ENTRIES_A_ROW

    @cached_property
    def variable_map(self) -> tuple[Array, Array, Array]:
        """The map from the latent vector and the model's own coefficients to the rows and those coefficients.

        It is sparse, and given as the three arrays of compressed rows.
        """
        X = sparse.csr_array(self.coefficients.X)
        M = sparse.block_array([[self.latent.Z, X], [None, sparse.eye_array(X.shape[1])]], format="csr")
        return M.indptr.astype(np.int64), M.indices.astype(np.int64), M.data

    def precision(self, values: Values) -> sparse.csr_array:
        """Return the prior precision of the latent vector."""
        return self.latent.cholesky.matrix(self.assembly.weights(values) @ self._assembled[1])

    def prior(self, values: Values) -> tuple[Any, Array, float]:
        """Return `precision`, that of any basis among all the coefficients, and their log normaliser."""
        of_basis = self._basis_precision(values)
        log_determinant = self.assembly.log_determinant(values) + np.log(of_basis).sum()
        diagonal = np.concatenate([np.zeros(len(self.coefficients.back)), of_basis])
        return self.precision(values), np.diag(diagonal), float(log_determinant / 2)

    def coefficient_precision(self, own: Array | None = None) -> Array:
        """Return what the coefficients' normal priors, or `own` precisions for them, add to the basis's."""
        back, precision = self.coefficients.back, np.zeros((self.X.shape[1],) * 2)
        precision[: len(back), : len(back)] = (
            back.T * (self.coefficients.precision if own is None else own) @ back
        )
        return precision

    def effects(self, latent: Array) -> Array:
        """Return the effects of all terms, for a latent vector or for columns of them."""
        expansion = self.assembly.expansion
        is_identity = expansion.shape[0] == expansion.shape[1] == expansion.nnz
        return latent if is_identity else expansion @ latent

    def mode(self, values: Values, start: Array | None = None) -> tuple[Mode, float]:
        """Return the mode given hyperparameters, and the Laplace approximation to their log likelihood."""
        Q, basis_precision, log_normaliser = self.prior(values)
        prior = NormalPrior(self.latent, Q, basis_precision + self.coefficient_precision())
        start = self.guess if start is None else start
        mode = prior.mode(self.likelihood(values), start, self.tolerance, self.unit)
        return mode, log_normaliser - (mode.value + rounding_error(Q, mode.latent)) / 2

    def evaluate(self, t: Array, state: Array | None) -> tuple[float, Array | None]:
        """Return the log posterior by the Laplace approximation. A state is the mode's linear predictor."""

        def log_likelihood(values: Values, start: Array | None) -> tuple[float, Array | None]:
            mode, found = self.mode(values, start)
            return found, mode.eta if mode.converged else None

        return self.hyper.log_posterior(log_likelihood, t, state)

    def mean(self, mode: Mode) -> tuple[Array, Array]:
        """Return the posterior mean of the latent vector and of the coefficients, corrected for skewness."""
        if not mode.likelihood.derivatives(mode.eta)[2].any():
            return mode.latent, mode.coef
        latent, skew = self.latent, mode.skew
        # The correction is of first order, and overshoots where the data leaves the predictor wide open.
        step = np.abs(latent.Z @ skew[0] + latent.X @ skew[1]).max()
        trust = _LONGEST_SKEW_STEP / max(step, _LONGEST_SKEW_STEP)
        return mode.latent + trust * skew[0], mode.coef + trust * skew[1]

    def conditional(self, values: Values, *, mean: bool = False) -> Conditional:
        """Approximate the posterior given hyperparameters: around its mode, or with `mean` its mean."""
        mode, log_density = self.mode(values, self._eta)
        self._eta = mode.eta if mode.converged else None
        latent, coef = self.mean(mode) if mean else (mode.latent, mode.coef)

        def solve(effects: Array, coef: Array) -> tuple[Array, Array]:
            latent, coef = mode.hessian.solve(self.assembly.expansion.T @ effects, coef)
            return self.effects(latent), coef

        weights = np.abs(mode.likelihood.derivatives(mode.eta)[1])
        return Conditional(log_density, self.effects(latent), coef, weights, solve)
