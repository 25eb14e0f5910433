"""Counts with a latent field: the map they share, and ``car.stan`` and ``sar.stan``."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...graph.cholesky import factorize
from ..prep import csr_data, edge_data
from .base import Mapped, Model
from .hyper import Dependence
from .latent import LatentProgram

_MOST_MODES = 64
_MODES_PER_GRADIENT = 90  # as many modes double the cost of a gradient


class FieldProgram(LatentProgram):
    """The map of ``blocks/field.stan``.

    The raw field is stretched along its smoothest modes, moved to its mean given the coefficients and
    hyperparameters, and scaled by each area's conditional standard deviation. That scale follows the prior
    where counts are small (non-centred) and the data where they are large (centred).
    """

    #: True or False forces the non-centred or the centred scaling in every area.
    zmp: bool | None = None

    @abstractmethod
    def _log_scale(self, t: Array) -> Array:
        """Return the log of the field's prior scale."""

    def _prior_precision(self, t: Array) -> sparse.csr_array:
        """Return the prior precision of the first field."""
        total = sum(w * term for w, term in zip(self._field_prior(t)[0], self._terms, strict=True))
        return sparse.csr_array(total)[: self.n, : self.n]

    @cached_property
    def _terms(self) -> list[sparse.csr_array]:
        return self._field_terms()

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
        sd = self._field_sd(t)
        response = self._level_taken(t) * self.level_response - self.at_peak.shift[:n] @ self.coef_response
        mean = self.smooth(lambda t, found: found.latent[:n] / self._field_sd(t))
        modes = self._modes()
        self.data |= {
            "field_shift": np.hstack([mean, response / sd[:, None]]),
            "field_per_group": -self._absorbed / sd if self.n_group else np.empty(0),
            "n_mode": modes.shape[1],
            "modes": modes,
            "mode_stretch": self.smooth(lambda t, found: self._log_stretch(t, found.weights, modes)),
        }
        self.shapes["field_raw"] = (n,)

    def _log_stretch(self, t: Array, weights: Array, modes: Array) -> Array:
        fields = self._field_sd(t)[:, None] * modes
        return -0.5 * np.log(np.einsum("ij,ij->j", fields, self._curvature(t, weights, fields)))

    def _extra_modes(self, sd: Array) -> Array:
        """Return raw directions that may be extreme without being smooth."""
        return np.empty((self.n, 0))

    def _modes(self) -> Array:
        """Return the raw directions whose posterior scale is farthest from one.

        Trajectories lengthen with the widest direction left out, and gradients with the number taken.
        """
        t, weights = self.peak.center, self.at_peak.weights
        sd = self._field_sd(t)[:, None]
        factor = factorize(self._prior_precision(t) + sparse.diags_array(self._field_weights(t, weights)))
        space = np.random.default_rng(0).normal(size=(self.n, min(self.n, _MOST_MODES + 16)))
        for _ in range(3):
            space = np.linalg.qr(factor.solve(space / sd) / sd)[0]
        space = np.linalg.qr(np.hstack([space, self._extra_modes(sd)]))[0]
        values, vectors = np.linalg.eigh((sd * space).T @ self._curvature(t, weights, sd * space))
        counts = np.arange(min(len(values), _MOST_MODES + 1))
        cost = (1 + counts / _MODES_PER_GRADIENT) / np.sqrt(values[counts].clip(1e-12, 0.5))
        return space @ vectors[:, (np.arange(len(values)) < cost.argmin()) | (values > 3)]

    def _map_field(self, draws: Mapped) -> Array:
        z, modes = draws.raw["field_raw"], self.data["modes"]
        z = z + (np.expm1(draws.features @ self.data["mode_stretch"].T) * (z @ modes)) @ modes.T
        if self.n_group:
            z += self.data["field_per_group"] * draws.group_noise[:, self.group]
        return (z + draws.driver @ self.data["field_shift"].T) * self._field_sd(draws.t)


class AutoFieldProgram(FieldProgram):
    """Counts with a latent CAR or SAR field."""

    fields = ("phi",)
    dependence: Dependence

    def __init__(self, model: Model, dependence: Dependence, zmp: bool | None) -> None:
        super().__init__(model, [dependence])
        self.name, self.dependence, self.zmp = dependence.kind, dependence, zmp

    def _log_scale(self, t: Array) -> Array:
        return t[..., 0]

    def _field_terms(self) -> list[sparse.csr_array]:
        return self.dependence.precision_terms()

    def _field_prior(self, t: Array) -> tuple[Array, float]:
        return self.dependence.multipliers(t)[: len(self._terms)], self.dependence.log_normaliser(t)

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
