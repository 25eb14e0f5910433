"""Likelihoods and gradients for points under the nearest-neighbour approximation, at a linear cost."""

import copy
from collections.abc import Iterable

import numpy as np
from scipy import special

from ..._errors import check_memory
from ..._runtime import progress_bar
from ..._types import Array
from ...latent.mode import Hessian, Likelihood
from .correlation import Values
from .dense import DenseCovariance
from .local_kriging import LocalSolution
from .local_latent import Latent, LocalPrecision
from .local_places import Places
from .sites import SampleSites

_MANY_PLACES, _FEW_NEIGHBORS = 3000, 5
_OBSERVED = 0.25  # the share of the nugget that counts as the noise of Gaussian outcomes; any gives the same


class LocalCovariance:
    """The covariance S of some sites, as a function of its parameters, with their covariates."""

    def __init__(self, kind: str, sites: SampleSites, X: Array, neighbors: int, rough: bool = False) -> None:
        self.kind, self.sites, self.X = kind, sites, X
        self._latent = Latent(Places(kind, sites, neighbors), X, rough)

    def rough(self) -> "LocalCovariance | None":
        """Return a much cheaper approximation to guide the search, if that would save time."""
        places = self._latent.places
        if len(places.counts) < _MANY_PLACES or places.neighbors < 3 * _FEW_NEIGHBORS:
            return None
        return LocalCovariance(self.kind, self.sites, self.X, _FEW_NEIGHBORS, rough=True)

    def matrix(self, values: Values) -> Array:
        """Return the dense matrix that is approximated."""
        n, remedy = len(self.sites), "The other methods of the fit do not need it."
        check_memory(3.0 * n * n, f"The covariance of {n:,} rows", remedy)
        return DenseCovariance(self.kind, self.sites, self.X).matrix(values)

    def gls(self, values: Values, y: Array) -> "LocalGLS":
        """Regress Gaussian data with this covariance on the covariates."""
        return LocalGLS(LocalPrecision(self._latent, values, _OBSERVED), y)

    def laplace(
        self, values: Values, likelihood: Likelihood, offset: Array, start: Array, ridge: float
    ) -> "LocalLaplace":
        """Find the mode of a linear predictor with this covariance."""
        return LocalLaplace(LocalPrecision(self._latent, values), likelihood, offset, start, ridge)

    def whiten(self, values: Values, B: Array) -> Array:
        """Multiply by the symmetric inverse square root of S, to about six digits.

        It is 2 / pi times the integral of ``(S + t^2 I)^-1`` over t > 0. Each node costs a factorisation, and
        the elliptic substitution of Hale, Higham and Trefethen (2008) needs few.
        """
        model, low = self._latent.model, values["ie"]
        trace = len(B) * (values["de"] + low) + sum(
            values[k] * Z.power(2).sum() for k, Z in self.sites.effects.items()
        )
        ratio, entries = low / trace, LocalPrecision(self._latent, values, _OBSERVED).entries()
        count, period = int(np.ceil(0.8 * (3 - np.log(ratio)))), special.ellipkm1(ratio)
        sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * period / count, 1 - ratio)
        nodes, total = (
            list(zip(low * (_OBSERVED + (sn / cn) ** 2), dn / cn**2, strict=True)),
            np.zeros_like(B),
        )
        for noise, weight in progress_bar("Decorrelating", None, iterable=nodes):
            factor = model.cholesky.factor(entries + np.full(len(B), 1 / noise) @ model.products)
            total += weight * (B - model.Z @ factor.solve(model.Zt @ B / noise)) / noise
        return total * 2 / np.pi * np.sqrt(low) * period / count

    def sample(self, values: Values, rng: np.random.Generator, size: int) -> Array:
        """Draw from N(0, S), one row a draw."""
        return (self._latent.model.Z @ LocalPrecision(self._latent, values).sample(rng, size)).T


class LocalGLS(LocalSolution):
    """Generalised least squares."""

    converged = True

    def __init__(self, precision: LocalPrecision, y: Array) -> None:
        model, self._noise = precision.latent.model, _OBSERVED * precision.values["ie"]
        Q, X, weights = model.cholesky.matrix(precision.entries()), model.X, np.full(len(y), 1 / self._noise)
        hessian = Hessian(model, Q, weights, np.zeros((X.shape[1],) * 2))
        # Far from zero, the outcome's level would swamp the rest in the solve.
        plain = np.linalg.lstsq(X, y)[0]
        y = y - X @ plain
        latent = hessian.factor.solve(model.Zt @ (weights * y))
        rest = X - model.Z @ hessian.shift
        coef = hessian.coef_covariance @ (
            (y - model.Z @ latent) * weights @ rest + (Q @ latent) @ hessian.shift
        )
        latent -= hessian.shift @ coef
        self._residual = y - X @ coef - model.Z @ latent
        super().__init__(precision, hessian, latent, plain + coef, weights * self._residual)
        self._rest = rest @ self._coef_root
        self.row_precision = np.full(len(y), 1 / self.values["ie"])
        self.quadratic = float(latent @ (Q @ latent) + self._residual @ self.weighted)
        self.coef_logdet = hessian.logdet - hessian.factor.logdet
        self.value = self.quadratic + hessian.logdet - precision.logdet + len(y) * np.log(self._noise)

    def _slopes(self, names: Iterable[str], A: Array, rows: Array, logdet: bool) -> dict[str, float]:
        """Differentiate the squares of latent vectors A and their residuals; `logdet` adds log|S|."""
        inverse, squares = self._hessian.factor.inverse_values() if logdet else None, np.sum(rows**2)
        if inverse is not None:
            squares += np.sum(self._hessian.model.products @ inverse - self._noise)
        result = self._precision.gradient(names, A, A, inverse)
        return result | {"ie": result["ie"] - _OBSERVED * squares / self._noise**2}

    def gradient(self, names: Iterable[str], restricted: bool) -> dict[str, float]:
        """Differentiate `value`, or if not `restricted`, ``value - coef_logdet``."""
        some = slice(None if restricted else 0)
        return self._slopes(
            names, np.c_[self._latent, self._along[:, some]], np.c_[self._residual, self._rest[:, some]], True
        )

    def coef_logdet_gradient(self, names: Iterable[str]) -> dict[str, float]:
        """Differentiate `coef_logdet`."""
        return self._slopes(names, self._along, self._rest, False)

    def conditional_precision(self) -> Array:
        """Return the precision of each row given the others, with the coefficients unknown."""
        return (1 - self._hessian.predictor_variance / self._noise) / self._noise


class LocalLaplace(LocalSolution):
    """The Laplace approximation at the mode `eta` of the linear predictor."""

    def __init__(
        self, precision: LocalPrecision, likelihood: Likelihood, offset: Array, start: Array, ridge: float
    ) -> None:
        model = copy.copy(precision.latent.model)
        model.offset = offset
        self._mode = mode = model.mode(precision.entries(), likelihood, start=start, coef_precision=ridge)
        score, second = likelihood.derivatives(mode.eta)[:2]
        super().__init__(precision, mode.hessian, mode.latent, mode.coef, score)
        self.eta, self.converged, self.likelihood = mode.eta, mode.converged, likelihood
        self.value = mode.value - precision.logdet
        self.row_precision = 1 / (self.values["ie"] - 1 / np.where(np.abs(second) < 1e-12, -1e-12, second))

    @property
    def variance(self) -> Array:
        """The posterior variance of the linear predictor."""
        return self._hessian.predictor_variance

    @property
    def skew(self) -> Array:
        """The posterior mean of the linear predictor less its mode, to first order."""
        model, (latent, coef) = self._hessian.model, self._mode.skew
        return model.Z @ latent + model.X @ coef

    def gradient(self, names: Iterable[str]) -> dict[str, float]:
        """Differentiate `value`, allowing for the movement of the mode."""
        A, B = (np.c_[self._along, self._latent + moved] for moved in (0, 2 * self._mode.skew[0]))
        return self._precision.gradient(names, A, B, self._hessian.factor.inverse_values())
