"""Likelihoods, gradients and kriging where the effects have a sparse precision: areas, or no spatial term.

The spatial field, the nugget and the random effects are stacked in one vector f, with precision Omega and
predictor ``Z f``. Omega is a sum of fixed matrices, each times a power of ``range`` over a variance.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._errors import check_memory
from ..._types import Array
from ...graph.cholesky import Cholesky, Factor
from ...latent.mode import LatentModel, Likelihood, analyse, outer_products
from .correlation import Values
from .field import Field, Term
from .sites import Sites


def _selection(columns: Array, width: int) -> sparse.csr_array:
    n = len(columns)
    return sparse.csr_array((np.ones(n), columns, np.arange(n + 1)), shape=(n, width))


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
    field : Field or None
        The spatial effect. Each level of the partition factor gets an independent copy of it.
    sites : Sites
    X : ndarray
    nugget : bool
        Whether each site has an independent effect.
    copies : int
        The number of levels of the partition factor.
    """

    def __init__(self, field: Field | None, sites: Sites, X: Array, nugget: bool, copies: int) -> None:
        self.field, self.sites, self.X, self.nugget, self.copies = field, sites, X, nugget, copies
        blocks: list[list[Term]] = []
        if field is not None:
            what = f"A copy of the graph for each of the {copies:,} levels of `partition_factor`"
            check_memory(200.0 * (copies - 1) * field.size, what, "Use a factor with fewer levels.")
            identity = sparse.eye_array(copies)
            blocks.append([(name, power, sparse.kron(identity, B, "coo")) for name, power, B in field.terms])
        blocks += [[(name, 0, sparse.eye_array(Z.shape[1]))] for name, Z in sites.effects.items()]
        blocks += [[("ie", 0, sparse.eye_array(len(sites)))]] * nugget
        starts = np.cumsum([0] + [block[0][2].shape[0] for block in blocks])
        self.size, self.terms = int(starts[-1]), []
        for start, block in zip(starts, blocks, strict=False):
            place = _selection(start + np.arange(block[0][2].shape[0]), self.size)
            self.terms += [(name, power, sparse.csr_array(place.T @ B @ place)) for name, power, B in block]
        self.pattern = sum((abs(B) for *_, B in self.terms), sparse.eye_array(self.size, format="csr"))
        self.Z = self.loadings(sites)
        if nugget:
            self.Z = self.Z + _selection(self._pivots, self.size)
        self._latent: LatentModel | None = None

    def _field_columns(self, sites: Sites) -> Array:
        assert self.field is not None
        return sites.partition * self.field.size + sites.areas

    @property
    def _pivots(self) -> Array:
        """For each site, an effect that it shares with no other."""
        n = len(self.sites)
        return np.arange(self.size - n, self.size) if self.nugget else self._field_columns(self.sites)

    def loadings(self, sites: Sites) -> sparse.csr_array:
        """Return the map to any sites from the effects that they can share with the fitted ones."""
        parts = [sites.effects[name][:, : Z.shape[1]] for name, Z in self.sites.effects.items()]
        if self.field is not None:
            parts.insert(0, _selection(self._field_columns(sites), self.copies * self.field.size))
        parts.append(sparse.csr_array((len(sites), self.size - sum(part.shape[1] for part in parts))))
        return sparse.csr_array(sparse.hstack(parts))

    @cached_property
    def cholesky(self) -> Cholesky:
        """An analysis that covers Omega: that of the Laplace approximation, if there is one."""
        return Cholesky(self.pattern) if self._latent is None else self._latent.cholesky

    @cached_property
    def entries(self) -> Array:
        """The entries of each term's matrix, on the analysed pattern."""
        rows = [self.cholesky.values(B) for *_, B in self.terms]
        return np.array(rows).reshape(len(rows), self.cholesky.pattern.nnz)

    @cached_property
    def elimination(self) -> tuple[Array, sparse.csr_array, Cholesky, Array]:
        """The pivots; a basis E of the f with ``Z f = 0``; the analysis and terms of ``E' Omega E``."""
        free = _selection(np.setdiff1d(np.arange(self.size), self._pivots), self.size).T
        E = sparse.csr_array(free - _selection(self._pivots, self.size).T @ self.Z @ free)
        cholesky = Cholesky(abs(E).T @ self.pattern @ abs(E))
        return self._pivots, E, cholesky, np.array([cholesky.values(E.T @ B @ E) for *_, B in self.terms])

    def weights(self, values: Values) -> Array:
        """Return the multiplier of each term."""
        return np.array([values.get("range", 1.0) ** power / values[name] for name, power, _ in self.terms])

    def chain(self, values: Values, slopes: Array) -> dict[str, float]:
        """Turn derivatives by the terms' multipliers into derivatives by the parameters."""
        result = dict.fromkeys(values, 0.0)
        for (name, power, _), weight, slope in zip(self.terms, self.weights(values), slopes, strict=True):
            result[name] -= slope * weight / values[name]
            if power:
                result["range"] += slope * power * values["range"] ** (power - 1) / values[name]
        return result

    def matrix(self, values: Values) -> Array:
        """Return the covariance as a dense matrix."""
        n = len(self.sites)
        remedy = "The other methods of the fit do not need it."
        check_memory(2.0 * n * (n + self.size), f"The covariance of {n:,} rows", remedy)
        return self.Z @ self.cholesky.factor(self.weights(values) @ self.entries).solve(self.Z.T.toarray())

    def gls(self, values: Values, y: Array) -> "SparseGLS":
        """Regress Gaussian data with this covariance on the covariates."""
        return SparseGLS(self, values, y)

    def laplace(
        self, values: Values, likelihood: Likelihood, offset: Array, start: Array, ridge: float
    ) -> "SparseLaplace":
        """Find the mode of a linear predictor with this covariance."""
        if self._latent is None:
            self._latent = LatentModel(self.Z, self.pattern, self.X, offset)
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
        omega = self.cholesky.matrix(self.weights(values) @ self.entries)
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
        factor = self.cholesky.factor(self.weights(values) @ self.entries)
        return (self.Z @ factor.sample(rng.standard_normal((size, self.size)).T)).T


class _Constrained:
    """The effects given their sum at each site."""

    def __init__(self, covariance: SparseCovariance, values: Values) -> None:
        self.pivots, self.E, cholesky, entries = covariance.elimination
        weights = covariance.weights(values)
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

    @cached_property
    def _prior(self) -> Factor:
        return self.covariance.cholesky.factor(self.covariance.weights(self.values) @ self.covariance.entries)

    def _prior_slopes(self) -> Array:
        return self.covariance.entries @ self._prior.inverse_values()

    def krige(self, X: Array, sites: Sites, average: bool) -> Array:
        """Return the predicted linear predictor of new rows, or of their average, over its variance."""
        k, values = len(sites), self.values
        rows = sparse.csr_array(np.full((1, k), 1 / k)) if average else sparse.eye_array(k, format="csr")
        Z, X = sparse.csr_array(rows @ self.covariance.loadings(sites)), rows @ X
        rest = X - Z @ self.shift
        variance = self._spread(Z) + np.sum(rest @ self.coef_covariance * rest, axis=1)
        variance += values["ie"] / (k if average else 1)
        for name, fitted in self.covariance.sites.effects.items():
            variance += values[name] * (rows @ sites.effects[name][:, fitted.shape[1] :]).power(2).sum(axis=1)
        return np.array([X @ self.coef + Z @ self.effects, variance])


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
        return np.array([np.sum(F * (B @ F)) for *_, B in self.covariance.terms])

    def gradient(self, names: Iterable[str], restricted: bool) -> dict[str, float]:
        """Differentiate `value`, or if not `restricted`, ``value - coef_logdet``."""
        slopes = self.covariance.elimination[3] @ self._system.factor.inverse_values() - self._prior_slopes()
        along = np.c_[self.effects, self.shift @ self._coef_root] if restricted else self.effects
        return self.covariance.chain(self.values, slopes + self._forms(along))

    def coef_logdet_gradient(self, names: Iterable[str]) -> dict[str, float]:
        """Differentiate `coef_logdet`."""
        return self.covariance.chain(self.values, self._forms(self.shift @ self._coef_root))

    def _spread(self, Z: sparse.csr_array) -> Array:
        return _inverse_forms(self._system.factor, self._system.K, sparse.csr_array(Z @ self._system.E))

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
        self._entries = covariance.weights(values) @ covariance.entries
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
        return self.covariance.chain(self.values, slopes - self._prior_slopes())

    def _spread(self, Z: sparse.csr_array) -> Array:
        model = self._mode.hessian.model
        K = model.cholesky.matrix(self._entries - self.likelihood.derivatives(self.eta)[1] @ model.products)
        return _inverse_forms(self._mode.hessian.factor, K, Z)
