"""Counts with a latent field: the map they share, and ``car.stan`` and ``sar.stan``."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._types import Array
from ...graph.cholesky import factorize
from ..prep import csr_data, edge_data
from .base import Mapped, Model
from .hyper import Dependence
from .latent import LatentProgram

_MOST_MODES = 64
_ALL_MODES_LIMIT = 1200  # areas
_MODES_PER_GRADIENT = 90  # as many modes double the cost of a gradient


class FieldProgram(LatentProgram):
    """The map of ``blocks/field.stan``.

    The raw field is moved to its mean given the coefficients and hyperparameters, stretched along its
    smoothest modes, and scaled by each area's conditional standard deviation. That scale follows the prior
    where counts are small (non-centred) and the data where they are large (centred).
    """

    #: True or False forces the non-centred or the centred scaling in every area.
    zmp: bool | None = None

    @property
    def tuning(self) -> dict[str, Any]:
        """The sampler's default settings for this model.

        A large field makes the raw posterior so round that NUTS can miss its U-turn and circle for hundreds
        of steps. So trajectories stop after three quarters of an orbit of the widest direction.
        """
        if self.n < 2000 or self.n_group or self.uncertain.covariates or self.peak.sd[0] > 0.15:
            return super().tuning
        steps = 1.5 * np.pi * self._widest / (1.5 * self.size**-0.25)
        return {"adapt_metric": False, "max_treedepth": int(np.clip(np.ceil(np.log2(steps + 1)), 5, 10))}

    @abstractmethod
    def _log_scale(self, t: Array) -> Array:
        """Return the log of the field's prior scale."""

    def _prior_precision(self, t: Array) -> sparse.csr_array:
        """Return the prior precision of the first field."""
        total = sum(w * term for w, term in zip(self._field_prior(t)[0], self._field_terms, strict=True))
        return sparse.csr_array(total)[: self.n, : self.n]

    def _field_weights(self, t: Array, weights: Array) -> Array:
        """Return the precision that the data gives to the field."""
        return weights

    def _field_sd(self, t: Array) -> Array:
        prior = self.data["prior_precision"] * np.exp(-2 * self._log_scale(t))[..., None]
        return (self._field_weights(t, self.data["data_precision"]) + prior) ** -0.5

    def _curvature(self, t: Array, weights: Array, Y: Array) -> Array:
        """Multiply fields by their posterior precision given all else."""
        return self._field_weights(t, weights)[:, None] * Y + self._prior_precision(t) @ Y

    @cached_property
    def _absorbed(self) -> Array:
        """How much of a rise in its group's intercept each area's field takes back."""
        t, Q = self.peak.center, self._prior_precision(self.peak.center).tocoo()
        weights, within = self._field_weights(t, self.at_peak.weights), self.group[Q.row] == self.group[Q.col]
        blocks = sparse.csr_array((Q.data[within], (Q.row[within], Q.col[within])), shape=Q.shape)
        return factorize(blocks + sparse.diags_array(weights)).solve(weights)

    def _group_precision(self) -> Array:
        weights = self._field_weights(self.peak.center, self.at_peak.weights)
        return np.maximum(np.bincount(self.group, weights * (1 - self._absorbed), self.n_group), 0)

    @cached_property
    def _anchor(self) -> Array:
        """A fixed part of the field, which the map leaves out."""
        return np.zeros(self.n)

    def _level_taken(self, t: Array) -> Array:
        """Return the multiple of `level_shift` that the field gives back."""
        return self.field_level(t)

    def _prepare_rest(self) -> None:
        super()._prepare_rest()
        t, n, weights = self.peak.center, self.n, self.at_peak.weights
        variance, diagonal = np.exp(2 * self._log_scale(t)), self._prior_precision(t).diagonal()
        scaling = {
            None: (weights, diagonal * variance),
            True: (np.zeros(n), (weights + diagonal) * variance),
            False: (weights + diagonal, np.zeros(n)),
        }
        self.data["data_precision"], self.data["prior_precision"] = scaling[self.zmp]
        modes = self._modes()
        self.data |= {"n_mode": modes.shape[1], "modes": modes, **self._stretch_data(modes)}
        to_modes = np.linalg.inv(modes) if modes.shape[1] == n else modes.T

        def standardise(t: Array, fields: Array) -> Array:
            """Undo the scaling and the stretch, on rows of fields."""
            z, stretch = fields / self._field_sd(t), self._stretch(t[None])[0]
            along = z @ to_modes.T
            return (
                along * np.exp(-stretch) if len(stretch) == n else z + (np.expm1(-stretch) * along) @ modes.T
            )

        response = self._level_taken(t) * self.level_response - self.at_peak.shift[:n] @ self.coef_response
        mean = self.smooth(lambda t, found: standardise(t, found.latent[:n] - self._anchor))
        self.data["field_shift"] = np.hstack([mean, standardise(t, response.T).T])
        self.data["field_per_group"] = -self._absorbed / self._field_sd(t) if self.n_group else np.empty(0)
        self.shapes["field_raw"] = (n,)

    @abstractmethod
    def _stretch_data(self, modes: Array) -> dict[str, Array]:
        """Return the data from which the program computes the stretch of each mode."""

    @abstractmethod
    def _stretch(self, t: Array) -> Array:
        """Return the log stretch of each mode for rows of hyperparameters, as the program does."""

    def _log_stretch(self, t: Array, weights: Array, modes: Array) -> Array:
        fields = self._field_sd(t)[:, None] * modes
        return -0.5 * np.log(np.einsum("ij,ij->j", fields, self._curvature(t, weights, fields)))

    def _extra_modes(self, sd: Array) -> Array:
        """Return raw directions that may be extreme without being smooth."""
        return np.empty((self.n, 0))

    def _smoothest_point(self) -> Array:
        """Return plausible hyperparameters at which the field is at its smoothest."""
        return self.peak.center

    def _modes(self) -> Array:
        """Return the raw directions that are worth their own scale.

        Trajectories lengthen with the widest direction left out, and gradients with the number taken. With
        weak data every direction changes scale with the hyperparameters, which mix only if all are taken.
        """
        t, weights, n = self._smoothest_point(), self.at_peak.weights, self.n
        sd = self._field_sd(t)[:, None]
        space = np.eye(n) if n <= _ALL_MODES_LIMIT else self._wide_space(t, sd)
        values, vectors = np.linalg.eigh((sd * space).T @ self._curvature(t, weights, sd * space))
        modes, counts = space @ vectors, np.arange(min(len(values), _MOST_MODES + 1))
        cost = (1 + counts / _MODES_PER_GRADIENT) / np.sqrt(values[counts].clip(1e-12, 0.5))
        taken = (np.arange(len(values)) < cost.argmin()) | (values > 3)
        self._widest = values[~taken].min(initial=1) ** -0.5
        if len(values) == n:
            grip, direction = self._grip(modes[:, ~taken])
            if grip > 2 or 2 * taken.sum() >= n:
                return self._all_modes(direction)
        return modes[:, taken]

    def _all_modes(self, direction: Array) -> Array:
        """Return a basis in which the posterior is diagonal at both ends of a raw direction."""
        ends = []
        for t in self.peak(np.outer([2.5, -2.5], direction)):
            t[1:2] = t[1:2].clip(-4, 4)
            sd = self._field_sd(t)
            ends.append(sd[:, None] * self._curvature(t, self.at_peak.weights, np.diag(sd)))
        modes = linalg.eigh(ends[0], ends[0] + ends[1])[1]
        return modes / np.linalg.norm(modes, axis=0)

    def _wide_space(self, t: Array, sd: Array) -> Array:
        """Return a subspace that holds the widest directions, by inverse iteration."""
        weights = self._field_weights(t, self.at_peak.weights)
        factor = factorize(self._prior_precision(t) + sparse.diags_array(weights))
        space = np.random.default_rng(0).normal(size=(self.n, _MOST_MODES + 16))
        for _ in range(3):
            space = np.linalg.qr(factor.solve(space / sd) / sd)[0]
        return np.linalg.qr(np.hstack([space, self._extra_modes(sd)]))[0]

    def _grip(self, modes: Array) -> tuple[float, Array]:
        """Return the most information that unstretched modes hold on a raw direction, and that direction.

        The data's information is 1. The effective sample size falls as one over the sum of the two.
        """

        def stretch(raw: Array) -> Array:
            return self._log_stretch(self.peak(raw), self.at_peak.weights, modes)

        slopes = np.array([(stretch(axis) - stretch(-axis)) / 2 for axis in np.eye(len(self.peak.center))])
        values, directions = np.linalg.eigh(2 * slopes @ slopes.T)
        return values[-1], directions[:, -1]

    def _map_field(self, draws: Mapped) -> Array:
        z = draws.raw["field_raw"] + draws.driver @ self.data["field_shift"].T
        modes, stretch = self.data["modes"], self._stretch(draws.t)
        if modes.shape[1] == self.n:
            z = (np.exp(stretch) * z) @ modes.T
        else:
            z = z + (np.expm1(stretch) * (z @ modes)) @ modes.T
        if self.n_group:
            z += self.data["field_per_group"] * draws.group_noise[:, self.group]
        return z * self._field_sd(draws.t)


class AutoFieldProgram(FieldProgram):
    """Counts with a latent CAR or SAR field."""

    fields = ("phi",)
    dependence: Dependence

    def __init__(self, model: Model, dependence: Dependence, zmp: bool | None) -> None:
        super().__init__(model, [dependence])
        self.name, self.dependence, self.zmp = dependence.kind, dependence, zmp

    def _log_scale(self, t: Array) -> Array:
        return t[..., 0]

    @cached_property
    def _field_terms(self) -> list[sparse.csr_array]:
        return self.dependence.precision_terms()

    def _field_prior(self, t: Array) -> tuple[Array, float]:
        return self.dependence.multipliers(t)[: len(self._field_terms)], self.dependence.log_normaliser(t)

    def _smoothest_point(self) -> Array:
        covariance = self.peak.root @ self.peak.root[1]
        t = self.peak.center + covariance / np.sqrt(covariance[1])
        t[1] = min(t[1], 5)
        return t

    def _stretch_data(self, modes: Array) -> dict[str, Array]:
        fields = self._field_sd(self._smoothest_point())[:, None] * modes
        exact = np.zeros((modes.shape[1], 4))
        exact[:, 0] = self.at_peak.weights @ fields**2
        for k, term in enumerate(self._field_terms):
            exact[:, k + 1] = np.einsum("ij,ij->j", fields, term @ fields)
        scaled = np.array([self.data["data_precision"], self.data["prior_precision"]]) @ fields**2
        return {"mode_exact": exact, "mode_scaled": scaled.T}

    def _stretch(self, t: Array) -> Array:
        tau, rho = np.exp(-2 * t[:, 0]), self.dependence.rho(t)
        powers = np.column_stack([np.ones(len(tau)), tau, tau * rho, tau * rho**2])
        return np.log((powers[:, :2] @ self.data["mode_scaled"].T) / (powers @ self.data["mode_exact"].T)) / 2

    def _prepare_rest(self) -> None:
        super()._prepare_rest()
        first, second = self.dependence.polynomial
        graph: dict[str, Any] = {"M_inv": first.diagonal(), **edge_data(-second)}
        self.data |= graph if self.name == "car" else csr_data("W", self.dependence.W)

    def _map_rest(self, draws: Mapped) -> None:
        super()._map_rest(draws)
        draws.values["phi"] = (
            self._map_field(draws) - (draws.level_shift * self.field_level(draws.t))[:, None]
        )
