"""Likelihoods, gradients and kriging where the effects have a sparse precision: areas, or no spatial term.

The terms (the spatial field, the random effects and the nugget) are stacked in one vector f, with precision
Omega and predictor ``Z f``. Omega is a weighted sum of the terms' fixed matrices.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import check_memory
from ..._types import Array
from ...graph.cholesky import Cholesky, Factor
from ...latent.assembly import Assembly, side_by_side
from ...latent.mode import LatentModel, Likelihood, analyse, outer_products
from ...latent.structures import Independent
from ...latent.terms import Term, incidence
from .correlation import Values
from .field import ArealField
from .sites import SampleSites


def _independent(name: str, Z: sparse.csr_array) -> Term:
    """Return the term with the variance `name`, given a map that has at most one entry in each row."""
    entries, (codes, slope) = Z.tocoo(), (np.zeros(Z.shape[0], kind) for kind in (int, float))
    codes[entries.row], slope[entries.row] = entries.col, entries.data
    return Term(
        name,
        pd.RangeIndex(Z.shape[1]),
        Independent(Z.shape[1]),
        {name: -1},
        Z=incidence(codes, Z.shape[1], slope),
    )


def _inverse_forms(factor: Factor, K: sparse.csr_array, G: sparse.csr_array) -> Array:
    """Return the diagonal of ``G K^-1 G'``, given the factor of K."""
    if G.shape[0] <= 16:
        return np.sum(G.toarray().T * factor.solve(G.toarray().T), axis=0)
    analysis = analyse(K, G)
    return outer_products(G, analysis.pattern) @ analysis.factor(K).inverse_values()


class SparseCovariance:
    """The covariance of some sites, as a function of its parameters, with their covariates.

    Parameters
    ----------
    field : ArealField or None
        The spatial effect. Each level of the partition factor gets an independent copy of it.
    sites : SampleSites
    X : ndarray
    nugget : bool
        Whether each site has an independent effect.
    copies : int
        The number of levels of the partition factor.
    """

    def __init__(
        self, field: ArealField | None, sites: SampleSites, X: Array, nugget: bool, copies: int
    ) -> None:
        self.field, self.sites, self.X, self.nugget, self.copies = field, sites, X, nugget, copies
        self.terms = self._shared(sites) + [_independent("ie", sparse.eye_array(len(sites)))] * nugget
        self.assembly = Assembly(self.terms, len(sites))
        self.Z, self.size = self.assembly.Z, self.assembly.size
        self._latent: LatentModel | None = None

    def _shared(self, sites: SampleSites) -> list[Term]:
        """Return the terms that any sites can share with the fitted ones: all but the nugget."""
        terms = [] if self.field is None else self.field.terms(sites, self.copies)
        fitted = self.sites.effects
        return terms + [
            _independent(name, Z[:, : fitted[name].shape[1]]) for name, Z in sites.effects.items()
        ]

    def loadings(self, sites: SampleSites) -> sparse.csr_array:
        """Return the map to any sites from the effects that they can share with the fitted ones."""
        maps = [term.Z for term in self._shared(sites)]
        unshared = sparse.csr_array((len(sites), self.size - sum(Z.shape[1] for Z in maps)))
        return side_by_side([*maps, unshared])

    @cached_property
    def _pivots(self) -> Array:
        """For each site, an effect that it shares with no other: its nugget, or else its area's."""
        n = len(self.sites)
        return np.arange(self.size - n, self.size) if self.nugget else self.Z.indices[self.Z.indptr[:-1]]

    @cached_property
    def cholesky(self) -> Cholesky:
        """An analysis that covers Omega: that of the Laplace approximation, if there is one."""
        return Cholesky(self.assembly.pattern) if self._latent is None else self._latent.cholesky

    @cached_property
    def entries(self) -> Array:
        """The entries of each fixed matrix, on the analysed pattern."""
        return self.assembly.entries(self.cholesky)

    @cached_property
    def elimination(self) -> tuple[Array, sparse.csr_array, Cholesky, Array]:
        """The pivots; a basis E of the f with ``Z f = 0``; the analysis and parts of ``E' Omega E``."""
        free = incidence(np.setdiff1d(np.arange(self.size), self._pivots), self.size).T
        E = sparse.csr_array(free - incidence(self._pivots, self.size).T @ self.Z @ free)
        cholesky = Cholesky(abs(E).T @ self.assembly.pattern @ abs(E))
        return (
            self._pivots,
            E,
            cholesky,
            np.array([cholesky.values(E.T @ B @ E) for B in self.assembly.matrices]),
        )

    def prior_entries(self, values: Values) -> Array:
        """Return the entries of Omega on the analysed pattern."""
        return self.assembly.weights(values) @ self.entries

    def chain(self, values: Values, by_weight: Array, names: Iterable[str]) -> dict[str, float]:
        """Turn derivatives by the weights of the fixed matrices into derivatives by the named parameters."""
        found = {name: float(by_weight @ self.assembly.weight_derivatives(values, name)) for name in names}
        return dict.fromkeys(values, 0.0) | found

    def matrix(self, values: Values) -> Array:
        """Return the covariance as a dense matrix."""
        n = len(self.sites)
        remedy = "The other methods of the fit do not need it."
        check_memory(2.0 * n * (n + self.size), f"The covariance of {n:,} rows", remedy)
        return self.Z @ self.cholesky.factor(self.prior_entries(values)).solve(self.Z.T.toarray())

    def gls(self, values: Values, y: Array) -> "SparseGLS":
        """Regress Gaussian data with this covariance on the covariates."""
        return SparseGLS(self, values, y)

    def laplace(
        self, values: Values, likelihood: Likelihood, offset: Array, start: Array, ridge: float
    ) -> "SparseLaplace":
        """Find the mode of a linear predictor with this covariance."""
        if self._latent is None:
            self._latent = LatentModel(self.Z, self.assembly.pattern, self.X, offset)
            for stale in ("cholesky", "entries"):
                vars(self).pop(stale, None)
        return SparseLaplace(self, values, self._latent, likelihood, start, ridge)

    def whiten(self, values: Values, B: Array) -> Array:
        """Multiply by the symmetric inverse square root of the covariance S, to about seven digits.

        It is 2 / pi times the integral of ``(S + t^2 I)^-1`` over t > 0, here by the trapezoid rule in log t.
        """
        if self.field is None and not self.sites.effects:
            return B / np.sqrt(values["ie"])
        raised = SparseCovariance(self.field, self.sites, B, True, self.copies)
        omega = self.cholesky.matrix(self.prior_entries(values))
        step, total = 0.5, np.zeros_like(B)
        tail = 1 / np.expm1(step)  # beyond each end, the terms fall geometrically
        t = first = np.exp(-5) / np.sqrt(abs(omega).sum(axis=1).max())
        while True:
            system = _Constrained(raised, {**values, "ie": values["ie"] + t**2})
            term = t * (system.omega @ system.effects(B))[raised.elimination[0]]
            last = np.all(np.abs(t * term - B).max(axis=0) <= 1e-5 * np.abs(B).max(axis=0))
            total += term * (1 + tail * (int(t == first) + int(last)))
            if last:
                return total * step * 2 / np.pi
            t *= np.exp(step)

    def sample(self, values: Values, rng: np.random.Generator, size: int) -> Array:
        """Draw effects and map them to the sites, one row a draw."""
        factor = self.cholesky.factor(self.prior_entries(values))
        return (self.Z @ factor.sample(rng.standard_normal((size, self.size)).T)).T


class _Constrained:
    """The effects given their sum at each site."""

    def __init__(self, covariance: SparseCovariance, values: Values) -> None:
        self.pivots, self.E, cholesky, entries = covariance.elimination
        weights = covariance.assembly.weights(values)
        self.omega = covariance.cholesky.matrix(weights @ covariance.entries)
        self.K = cholesky.matrix(weights @ entries)
        self.factor = cholesky.factor(self.K.data)

    def effects(self, B: Array) -> Array:
        """Return the most probable f with ``Z f = B``."""
        f = np.zeros((self.omega.shape[0], *B.shape[1:]))
        f[self.pivots] = B
        return f - self.E @ self.factor.solve(self.E.T @ (self.omega @ f))


class _SparseSolution:
    """A fit at fixed covariance parameters, with the attributes of its dense counterpart."""

    coef: Array
    coef_covariance: Array
    effects: Array
    shift: Array

    def __init__(self, covariance: SparseCovariance, values: Values) -> None:
        self.covariance, self.values = covariance, values

    def _spread(self, Z: sparse.csr_array) -> Array:
        """Return the variance of each row of ``Z f``, given the data and the coefficients."""
        raise NotImplementedError

    def _scatter(self, rng: np.random.Generator, size: int) -> Array:
        """Draw deviations of f given the data and the coefficients, one column a draw."""
        raise NotImplementedError

    @cached_property
    def _prior(self) -> Factor:
        return self.covariance.cholesky.factor(self.covariance.prior_entries(self.values))

    def _prior_slopes(self) -> Array:
        return self.covariance.entries @ self._prior.inverse_values()

    def krige(self, X: Array, sites: SampleSites, average: bool, se: bool = True) -> Array:
        """Return the predicted linear predictor of new rows, or of their average, over its variance."""
        k, values = len(sites), self.values
        rows = sparse.csr_array(np.full((1, k), 1 / k)) if average else sparse.eye_array(k, format="csr")
        Z, X = sparse.csr_array(rows @ self.covariance.loadings(sites)), rows @ X
        if not se:
            return np.array([X @ self.coef + Z @ self.effects, np.full(len(X), np.nan)])
        rest = X - Z @ self.shift
        variance = self._spread(Z) + np.sum(rest @ self.coef_covariance * rest, axis=1)
        variance += values["ie"] / (k if average else 1)
        for name, fitted in self.covariance.sites.effects.items():
            variance += values[name] * (rows @ sites.effects[name][:, fitted.shape[1] :]).power(2).sum(axis=1)
        return np.array([X @ self.coef + Z @ self.effects, variance])

    def simulate(self, X: Array, sites: SampleSites, rng: np.random.Generator, size: int) -> Array:
        """Draw the linear predictor of new rows given the data, without their nugget; one row a draw."""
        Z, root = self.covariance.loadings(sites), np.linalg.cholesky(self.coef_covariance)
        draws = Z @ self._scatter(rng, size) + (X - Z @ self.shift) @ root @ rng.normal(
            size=(len(root), size)
        )
        for name, fitted in self.covariance.sites.effects.items():
            new = sites.effects[name][:, fitted.shape[1] :]
            draws += new @ rng.normal(0, self.values[name] ** 0.5, (new.shape[1], size))
        return X @ self.coef + Z @ self.effects + draws.T


class SparseGLS(_SparseSolution):
    """Generalised least squares."""

    converged = True

    def __init__(self, covariance: SparseCovariance, values: Values, y: Array) -> None:
        super().__init__(covariance, values)
        self._system = system = _Constrained(covariance, values)
        both = system.effects(np.c_[covariance.X, y])
        self.shift, self._pulled = both[:, :-1], system.omega @ both[:, :-1]
        root = np.linalg.cholesky(self.shift.T @ self._pulled)
        self._coef_root = np.linalg.inv(root).T
        self.coef_covariance = self._coef_root @ self._coef_root.T
        self.coef = self.coef_covariance @ (both[:, -1] @ self._pulled)
        self.effects = both[:, -1] - self.shift @ self.coef
        pulled = system.omega @ self.effects
        self.weighted, self.quadratic = pulled[system.pivots], float(pulled @ self.effects)
        self.coef_logdet = 2 * np.log(root.diagonal()).sum()

    @property
    def value(self) -> float:
        """Minus twice the restricted log likelihood, without the powers of 2 pi."""
        return self._system.factor.logdet - self._prior.logdet + self.coef_logdet + self.quadratic

    def _forms(self, F: Array) -> Array:
        return np.array([np.sum(F * (B @ F)) for B in self.covariance.assembly.matrices])

    def gradient(self, names: Iterable[str], restricted: bool) -> dict[str, float]:
        """Differentiate `value`, or if not `restricted`, ``value - coef_logdet``."""
        slopes = self.covariance.elimination[3] @ self._system.factor.inverse_values() - self._prior_slopes()
        along = np.c_[self.effects, self.shift @ self._coef_root] if restricted else self.effects
        return self.covariance.chain(self.values, slopes + self._forms(along), names)

    def coef_logdet_gradient(self, names: Iterable[str]) -> dict[str, float]:
        """Differentiate `coef_logdet`."""
        return self.covariance.chain(self.values, self._forms(self.shift @ self._coef_root), names)

    def _spread(self, Z: sparse.csr_array) -> Array:
        return _inverse_forms(self._system.factor, self._system.K, sparse.csr_array(Z @ self._system.E))

    def _scatter(self, rng: np.random.Generator, size: int) -> Array:
        E = self._system.E
        return E @ self._system.factor.sample(rng.standard_normal((E.shape[1], size)))

    def conditional_precision(self) -> Array:
        """Return the precision of each row given the others, with the coefficients unknown."""
        omega, pivots = self._system.omega, self._system.pivots
        along = self._pulled[pivots] @ self._coef_root
        return omega.diagonal()[pivots] - self._spread(omega[pivots]) - (along**2).sum(axis=1)


class SparseLaplace(_SparseSolution):
    """The Laplace approximation at the mode `eta` of the linear predictor."""

    def __init__(
        self,
        covariance: SparseCovariance,
        values: Values,
        model: LatentModel,
        likelihood: Likelihood,
        start: Array,
        ridge: float,
    ) -> None:
        super().__init__(covariance, values)
        self._entries = covariance.prior_entries(values)
        self._mode = mode = model.mode(self._entries, likelihood, start=start, coef_precision=ridge)
        self.coef, self.coef_covariance = mode.coef, mode.hessian.coef_covariance
        self.effects, self.shift = mode.latent, mode.hessian.shift
        self.eta, self.converged, self.likelihood = mode.eta, mode.converged, likelihood
        self.value = mode.value - self._prior.logdet

    @property
    def weighted(self) -> Array:
        """The score, which at the mode is the inverse covariance times the predictor's residual."""
        return self.likelihood.derivatives(self.eta)[0]

    @property
    def variance(self) -> Array:
        """The posterior variance of the linear predictor."""
        return self._mode.hessian.predictor_variance

    @property
    def skew(self) -> Array:
        """The posterior mean of the linear predictor less its mode, to first order."""
        return self.covariance.Z @ self._mode.skew[0] + self.covariance.X @ self._mode.skew[1]

    def gradient(self, names: Iterable[str]) -> dict[str, float]:
        """Differentiate `value`, allowing for the movement of the mode."""
        slopes = np.array([self._mode.derivative(entries) for entries in self.covariance.entries])
        return self.covariance.chain(self.values, slopes - self._prior_slopes(), names)

    def _scatter(self, rng: np.random.Generator, size: int) -> Array:
        return self._mode.hessian.factor.sample(rng.standard_normal((len(self.effects), size)))

    def _spread(self, Z: sparse.csr_array) -> Array:
        model = self._mode.hessian.model
        K = model.cholesky.matrix(self._entries - self.likelihood.derivatives(self.eta)[1] @ model.products)
        return _inverse_forms(self._mode.hessian.factor, K, Z)
