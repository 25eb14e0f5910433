"""Gaussian CAR and SAR models: ``auto_normal_fast.stan`` and ``auto_normal.stan``."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...graph.cholesky import Cholesky
from ..prep import csr_data
from .base import Conditional, Mapped, Model, Program
from .hyper import Dependence


class AutoNormalProgram(Program):
    """The likelihood is a quadratic form in the unknowns, whose matrix is a polynomial in rho.

    The unknowns are the missing outcomes and varying intercepts (a sparse block), and the distance of the
    coefficients from least squares in an orthonormal basis (a dense block, bordered by the residuals).
    """

    dependence: Dependence

    def __init__(self, model: Model, dependence: Dependence, lagged_outcome: bool) -> None:
        super().__init__(model, [dependence])
        self.dependence, self.lagged_outcome, self.used = dependence, lagged_outcome, not model.prior_only
        regression, W = self.regression, dependence.W
        known, offset = regression.observed, regression.design.offset
        self.missing = np.flatnonzero(~known & self.used)
        self.y = regression.y
        if not known.all():
            guess = self.X @ np.linalg.lstsq(self.X[known], (self.y - offset)[known])[0] + offset
            self.y = np.where(known, self.y, guess)
        fast = not (len(self.missing) or self.n_group or model.ME)
        self.name = "auto_normal_fast" if fast else "auto_normal"

        basis, self.to_basis = np.linalg.qr(self.X)
        self.from_basis = np.linalg.inv(self.to_basis)
        self.least_squares = self.from_basis @ (basis.T @ (self.y - offset))
        residuals = self.y - offset - self.X @ self.least_squares
        self.coef_per_rho = np.zeros(self.p)
        dense, thin = np.column_stack([-basis, residuals]), self._sparse_block(groups=True)
        if lagged_outcome:
            dependence.level_precision = np.array([self.n, 0.0, 0.0])  # the noise itself is independent
            lag = W @ self.y
            self.coef_per_rho = -self.from_basis @ (basis.T @ lag) * self.used
            last = np.column_stack([np.zeros_like(basis), lag + self.X @ self.coef_per_rho])
            if self.used and np.linalg.matrix_rank(np.c_[residuals, last[:, -1]], rtol=1e-10) < 2:
                raise ValueError(
                    "The covariates and the lag of the outcome reproduce it exactly, or are collinear. "
                    "Remove any covariate that is made from the outcome."
                )
            other = -W @ self._sparse_block(groups=False), -last
        else:
            other = dependence.polynomial[1] @ thin, dependence.polynomial[1] @ dense
        self._set_grams((thin, dense), other)
        if self.used:
            dependence.start[0] += np.log(residuals[known].std() / model.spread)

    def _sparse_block(self, groups: bool) -> sparse.csr_array:
        """Return how the residuals change with the missing outcomes and, if asked, the varying intercepts."""
        m, rows = len(self.missing), np.arange(len(self.group))
        where = np.r_[self.missing, rows], np.r_[np.arange(m), m + self.group]
        values = np.r_[np.ones(m), np.full(len(rows), -float(groups))]
        return sparse.csr_array((values, where), shape=(self.n, m + self.n_group))

    def _set_grams(self, own: tuple, other: tuple) -> None:
        """Store the coefficients of 1, rho and rho squared in each block of the quadratic form."""
        D = self.dependence.polynomial[0]

        def grams(i: int, j: int) -> list:
            if self.dependence.kind == "car":
                terms = [own[i].T @ (D @ own[j]), own[i].T @ other[j], 0 * (own[i].T @ own[j])]
            else:
                terms = [own[i].T @ own[j], own[i].T @ other[j] + other[i].T @ own[j], other[i].T @ other[j]]
            return [term * self.used for term in terms]

        self.dense_gram, self.cross_gram = np.array(grams(1, 1)), np.array(grams(0, 1))
        if own[0].shape[1]:
            terms = grams(0, 0)
            self.cholesky = Cholesky(sum(abs(term) for term in terms))
            self.sparse_gram = np.array([self.cholesky.values(term) for term in terms])

    def conditional(self, t: Array, *, mean: bool = False) -> Conditional:
        """Return the exact posterior given hyperparameters, taking uncertain covariates as exact."""
        weights, p = self.dependence.multipliers(t), self.p
        log_density: Any = self.dependence.log_normaliser(t) * self.used
        center = self.least_squares + self.dependence.rho(t) * self.coef_per_rho
        prior = np.column_stack([self.from_basis, center - self.prior_mean]) / self.prior_sd[:, None]
        gram = np.tensordot(weights, self.dense_gram, 1) + prior.T @ prior
        shift = cross = np.tensordot(weights, self.cross_gram, 1)
        diagonal = np.empty(0)
        if len(cross):
            entries, at = weights @ self.sparse_gram, self.cholesky.diagonal_positions
            diagonal = entries[at]
            if self.n_group:
                entries[at[-self.n_group :]] += self._tau(t) ** -2
                log_density -= self.n_group * np.log(self._tau(t))
            factor = self.cholesky.factor(entries)
            shift = factor.solve(cross)
            gram, log_density = gram - cross.T @ shift, log_density - factor.logdet / 2
        root = np.linalg.cholesky(gram[:p, :p])
        inverse_root = np.linalg.inv(root).T
        step = -inverse_root @ (inverse_root.T @ gram[:p, p])
        log_density -= np.log(root.diagonal()).sum() + (gram[p, p] + gram[p, :p] @ step) / 2
        spread = self.from_basis @ inverse_root
        return Conditional(
            log_density=float(log_density),
            coef=self.least_squares + self.from_basis @ step,  # less its part that is linear in rho
            covariance=spread @ spread.T,
            latent=-shift @ np.r_[step, 1],
            shift=shift[:, :p] @ self.to_basis,
            weights=diagonal,  # here, of each element of `latent`
        )

    def _group_precision(self) -> Array:
        return self.at_peak.weights[len(self.missing) :]

    def _prepare_rest(self) -> None:
        dependence, m = self.dependence, len(self.missing)
        self.data["coef_per_rho"] = self.coef_per_rho
        if self.name == "auto_normal_fast":
            self.data |= {f"G{k}": gram for k, gram in enumerate(self.dense_gram)}
            self.data |= {"least_squares": self.least_squares, "to_basis": self.to_basis}
            self.data |= {
                "n_observed": self.n * self.used,
                "logdet_power": dependence.logdet_power * self.used,
            }
            return
        super()._prepare_rest()
        car, mean = dependence.kind == "car", self.smooth(lambda _, found: found.latent[:m])
        self.shapes["missing_raw"] = (m,)
        self.data |= csr_data("W", sparse.csr_array(-dependence.polynomial[1])) | {
            "model_type": 1 if car else 2 + self.lagged_outcome,
            "use_outcome": int(self.used),
            "y": self.y,
            "M_inv": dependence.polynomial[0].diagonal(),
            "n_missing": m,
            "missing": self.missing + 1,
            "missing_sd": self.at_peak.weights[:m] ** -0.5 / np.exp(self.peak.center[0]),
            "missing_shift": np.hstack([mean, -self.at_peak.shift[:m] @ self.coef_response]),
        }

    def _map_rest(self, draws: Mapped) -> None:
        super()._map_rest(draws)
        draws.values["coef"] += self.dependence.rho(draws.t)[:, None] * self.coef_per_rho
        if len(self.missing):
            noise = np.exp(draws.t[:, :1]) * self.data["missing_sd"] * draws.raw["missing_raw"]
            draws.values["y_missing"] = (
                self.y[self.missing] + draws.driver @ self.data["missing_shift"].T + noise
            )
        elif not self.regression.observed.all():  # the prior alone says nothing given the other outcomes
            draws.values["y_missing"] = np.full((len(draws.t), (~self.regression.observed).sum()), np.nan)
