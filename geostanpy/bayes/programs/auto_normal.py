"""Gaussian CAR and SAR models: ``auto_normal_fast.stan`` and ``auto_normal.stan``."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._types import Array
from ...graph.cholesky import Cholesky
from ...latent.assembly import Assembly
from ...latent.densities import series_at
from ...latent.structures import Autoregression, Car, Independent, Values
from ...latent.system import Approximation, Conditional
from ...latent.terms import Term
from ..model import Model
from ..prep import csr_data
from ..transforms import Transform


class AutoNormal(Approximation):
    """The likelihood is a quadratic form in the unknowns, whose matrix is a polynomial in rho.

    The unknowns are the terms' effects and the missing outcomes (a sparse block), and the distance of the
    coefficients from least squares in an orthonormal basis (a dense block, bordered by the residuals).

    Attributes
    ----------
    series : ndarray or None
        A series of the log-determinant, to be used where it is good.
    """

    def __init__(self, model: Model) -> None:
        assert model.error is not None and isinstance(model.error.structure, Autoregression)
        self.model, self.error, self.structure = model, model.error, model.error.structure
        self.terms, self.coefficients, self.used = model.terms, model.coefficients(), not model.prior_only
        regression, own, self.series = model.regression, self.coefficients, None
        known, offset, X = regression.observed, regression.design.offset, regression.X
        self.missing, self.y = np.flatnonzero(~known & self.used), regression.y
        self.assembly = Assembly(self.terms, len(self.y))
        self._free = _free_space(self.assembly)
        #: From the sparse block of unknowns to the terms' effects, followed by the missing outcomes.
        self._expansion = sparse.block_diag(
            [self.assembly.expansion @ self._free, sparse.eye_array(len(self.missing))], "csr"
        )
        if not known.all():
            guess = own.columns @ np.linalg.lstsq(own.columns[known], (self.y - offset)[known])[0] + offset
            self.y = np.where(known, self.y, guess)
        inverse = np.linalg.inv(own.columns.T @ own.columns)

        def regress(y: Array) -> tuple[Array, Array]:
            b = inverse @ (y @ own.columns)
            b += inverse @ ((y - own.columns @ b) @ own.columns)
            return own.back @ b, y - own.columns @ b

        own.center, residuals = regress(self.y - offset)
        self.coef_per_rho, W, self.is_car = (
            np.zeros(X.shape[1]),
            self.structure.W,
            isinstance(self.structure, Car),
        )
        dense, thin = np.column_stack([-own.columns, residuals]), self._sparse_block(effects=True)
        if model.lagged_outcome:
            per_rho, rest = regress(W @ self.y)
            self.coef_per_rho = -per_rho * self.used
            if self.used and np.linalg.matrix_rank(np.c_[residuals, rest], rtol=1e-10) < 2:
                raise ValueError(
                    "The covariates and the lag of the outcome reproduce it exactly, or are collinear. "
                    "Remove any covariate that is made from the outcome."
                )
            other = -W @ self._sparse_block(effects=False), -np.column_stack([0 * own.columns, rest])
        else:
            self.links = self.structure.parts[1][0] if self.is_car else -W
            other = self.links @ thin, self.links @ dense
        self._set_grams((thin, dense), other)
        scale, self.hyper = next(iter(self.error.multiplier)), model.hyper
        if self.used:
            guess = self.hyper.guesses[scale] * residuals[known].std() / regression.spread
            self.hyper = replace(self.hyper, guesses=self.hyper.guesses | {scale: guess})

    @property
    def noise(self) -> Term:
        """The errors, as far as their overall level is concerned. In a lag model they are independent."""
        if not self.model.lagged_outcome:
            return self.error
        return replace(self.error, structure=Independent(self.error.size))

    @property
    def is_fast(self) -> bool:
        """Whether sufficient statistics will do."""
        return not (len(self.missing) or self.terms or self.model.uncertainty)

    def _sparse_block(self, effects: bool) -> sparse.csr_array:
        """Return how the residuals change with the terms' effects (if asked) and the missing outcomes."""
        count = len(self.missing)
        gaps = sparse.csr_array(
            (np.ones(count), (self.missing, np.arange(count))), shape=(len(self.y), count)
        )
        return sparse.csr_array(sparse.hstack([-float(effects) * self.assembly.Z @ self._free, gaps]))

    def _set_grams(self, own: tuple, other: tuple) -> None:
        """Store the coefficients of 1, rho and rho squared in each block of the quadratic form."""

        def grams(i: int, j: int) -> list:
            if self.is_car:
                D = self.structure.parts[0][0]
                terms = [own[i].T @ (D @ own[j]), own[i].T @ other[j], 0 * (own[i].T @ own[j])]
            else:
                terms = [own[i].T @ own[j], own[i].T @ other[j] + other[i].T @ own[j], other[i].T @ other[j]]
            return [term * self.used for term in terms]

        self.dense_gram, self.cross_gram = np.array(grams(1, 1)), np.array(grams(0, 1))
        if own[0].shape[1]:
            terms = grams(0, 0)
            flat = sparse.csr_array((len(self.missing),) * 2)
            priors = [
                sparse.block_diag([self._free.T @ M @ self._free, flat], "csr")
                for M in self.assembly.matrices
            ]
            self.cholesky = Cholesky(sum(abs(matrix) for matrix in [*terms, *priors]))
            self.prior_entries = np.array([self.cholesky.values(matrix) for matrix in priors])
            self.sparse_gram = np.array([self.cholesky.values(term) for term in terms])

    def _multipliers(self, values: Values) -> Array:
        return values[self.structure.rho] ** np.arange(3) / values[next(iter(self.error.multiplier))] ** 2

    def _log_normaliser(self, values: Values) -> float:
        rho, series = values[self.structure.rho], self.series
        if series is None or not series[2] < np.log((rho - series[0]) / (series[1] - rho)) < series[3]:
            return self.error.log_determinant(values) / 2
        return (
            self.error.size * np.log(self._multipliers(values)[0])
            + self.structure.power * series_at(rho, series)
        ) / 2

    def natural(self, b: Array, values: Values) -> Array:
        """Return the model's own coefficients."""
        return super().natural(b, values) + values[self.structure.rho] * self.coef_per_rho

    def conditional(self, values: Values, *, mean: bool = False) -> Conditional:
        """Return the exact posterior given hyperparameters, taking uncertain covariates as exact."""
        own, weights = self.coefficients, self._multipliers(values)
        p, log_density = len(own.center), self._log_normaliser(values) * self.used
        gap = self.natural(np.zeros(p), values) - own.location
        prior = np.column_stack([own.back, gap]) * np.sqrt(own.precision)[:, None]
        gram = np.tensordot(weights, self.dense_gram, 1) + prior.T @ prior
        shift = cross = np.tensordot(weights, self.cross_gram, 1)
        if len(cross):
            entries = weights @ self.sparse_gram + self.assembly.weights(values) @ self.prior_entries
            factor = self.cholesky.factor(entries)
            shift = factor.solve(cross)
            gram = gram - cross.T @ shift
            log_density += (self.assembly.log_determinant(values) - factor.logdet) / 2
        root = np.linalg.cholesky(gram[:p, :p])
        inverse_root = np.linalg.inv(root).T
        covariance = inverse_root @ inverse_root.T
        step = -covariance @ gram[:p, p]
        log_density -= np.log(root.diagonal()).sum() + (gram[p, p] + gram[p, :p] @ step) / 2

        def solve(effects: Array, coef: Array) -> tuple[Array, Array]:
            unknowns = self._expansion.T @ effects
            b = covariance @ (coef - shift[:, :p].T @ unknowns)
            solved = factor.solve(unknowns) if unknowns.size else unknowns
            return self._expansion @ (solved - shift[:, :p] @ b), b

        rows = np.broadcast_to(weights[0] * self.used, len(self.y))
        if self.is_car and self.terms:
            rows = rows * self.structure.parts[0][0].diagonal()
        return Conditional(float(log_density), self._expansion @ (-shift @ np.r_[step, 1]), step, rows, solve)

    def data(self, transform: Transform) -> tuple[str, dict[str, Any]]:
        """Return the program, and the data that is its own."""
        own, count = self.coefficients, len(self.missing)
        data: dict[str, Any] = {"coef_per_rho": self.coef_per_rho}
        if self.is_fast:
            data |= {f"G{k}": gram for k, gram in enumerate(self.dense_gram)}
            data |= {"least_squares": own.center, "to_basis": np.linalg.inv(own.back)}
            sizes = {
                "n_observed": len(self.y) * self.used,
                "logdet_power": self.structure.power / 2 * self.used,
            }
            return "auto_normal_fast", data | sizes
        rows = slice(len(transform.at_peak.effects) - count, len(transform.at_peak.effects))
        weights, precision = self._multipliers(transform.values), np.empty(0)
        if count:
            precision = (weights @ self.sparse_gram)[self.cholesky.diagonal_positions][-count:]
        mean = transform.survey.regress(np.array([point.effects[rows] for point in transform.survey.points]))
        return "auto_normal", data | csr_data(
            "W", sparse.csr_array(-self.links) if self.is_car else self.structure.W
        ) | {
            "model_type": 1 if self.is_car else 2 + self.model.lagged_outcome,
            "use_outcome": int(self.used),
            "y": self.y,
            "M_inv": getattr(self.structure, "M_inv", np.ones(len(self.y))),
            "n_missing": count,
            "missing": self.missing + 1,
            "missing_sd": np.sqrt(weights[0] / precision),
            "missing_shift": np.hstack([mean, transform.response[rows][:, transform.leading]]),
        }


def _free_space(assembly: Assembly) -> sparse.csr_array:
    """Return a basis of the latent vectors that meet the terms' constraints."""
    bases = [
        linalg.null_space(term.structure.constraints)
        if term.is_constrained
        else sparse.eye_array(at.stop - at.start)
        for term, at in zip(assembly.terms, assembly.places, strict=True)
    ]
    return sparse.block_diag(bases, "csr") if bases else sparse.csr_array((assembly.size, 0))
