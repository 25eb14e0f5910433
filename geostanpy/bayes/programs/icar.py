"""Counts with an intrinsic CAR field: ``icar.stan``."""

import numpy as np
from scipy import sparse, special

from ..._types import Array
from ..prep import components, edge_data
from ..priors import Prior
from .base import Mapped, Model
from .fields import FieldProgram
from .hyper import Positive, Term, log_positive, logit_uniform

_TYPES = {"icar": 1, "bym": 2, "bym2": 3}
_RIDGE = 1e-8  # lets the approximation factorise a component that has no data


def _log_scales(t: Array) -> tuple[Array, Array]:
    """Split the log of the total scale, by the logit of phi's share, into those of phi and theta."""
    return t[..., 0] + special.log_expit(t[..., 1]) / 2, t[..., 0] + special.log_expit(-t[..., 1]) / 2


class _Convolution:
    """The two scales of the BYM and BYM2 models."""

    def __init__(self, kind: str, priors: dict[str, Prior], guess: float) -> None:
        self.kind, self.priors, self.start = kind, priors, [float(np.log(guess)), 0.0]

    def log_prior(self, t: Array) -> float:
        if self.kind == "bym2":
            return log_positive(self.priors["spatial_scale"], t[0]) + logit_uniform(t[1])
        phi, theta = map(float, _log_scales(t))
        return log_positive(self.priors["spatial_scale"], phi) + log_positive(
            self.priors["theta_scale"], theta
        )

    def natural(self, t: Array) -> dict[str, Array]:
        if self.kind == "bym2":
            return {"spatial_scale": np.exp(t[..., 0]), "rho": special.expit(t[..., 1])}
        return dict(zip(("spatial_scale", "theta_scale"), np.exp(_log_scales(t)), strict=True))


class IcarProgram(FieldProgram):
    """The ICAR, BYM and BYM2 models. `scale` is the scale factor of each area's component."""

    name = "icar"

    def __init__(self, model: Model, A: sparse.csr_array, kind: str, scale: Array) -> None:
        priors, guess = model.priors, min(model.spread / 2, 1.0)
        self.kind, self.noisy = kind, kind != "icar"
        plain: Term = Positive("spatial_scale", priors["spatial_scale"], guess)
        super().__init__(model, [_Convolution(kind, priors, guess) if self.noisy else plain])
        self.fields = ("phi", "theta") if self.noisy else ("phi",)
        self.A, self.scale = sparse.csr_array(sparse.diags_array(scale) @ A), scale
        labels, self.island = components(A), np.diff(A.indptr) == 0
        self.member = (labels[:, None] == np.arange(labels[~self.island].max() + 1)).astype(float)
        self.sizes = self.member.sum(axis=0)
        # Further components have intercepts, which the program takes as coefficients.
        further = np.ones(len(self.sizes) - 1)
        self.X = np.hstack([self.X, self.member[:, 1:]])
        self.prior_mean = np.r_[self.prior_mean, 0 * further]
        self.prior_sd = np.r_[self.prior_sd, further * (self.prior_sd[0] if self.has_intercept else 5)]

    def _log_scale(self, t: Array) -> Array:
        return _log_scales(t)[0] if self.noisy else t[..., 0]

    def _noise_variance(self, t: Array) -> Array:
        return np.exp(2 * _log_scales(t)[1]) if self.noisy else np.zeros(t.shape[:-1])

    def field_level(self, t: Array) -> Array:
        """Return the prior variance of the mean of theta; that of phi is zero."""
        return self._noise_variance(t) / self.n

    def _level_taken(self, t: Array) -> Array:
        return np.zeros(())

    def _field_terms(self) -> list[sparse.csr_array]:
        diagonal = np.where(self.island, self.scale, self.A.sum(axis=1) * (1 + _RIDGE))
        Q = sparse.csr_array(sparse.diags_array(diagonal) - self.A)
        if not self.noisy:
            return [Q]
        none = sparse.csr_array(Q.shape)
        return [
            sparse.block_diag(pair, format="csr") for pair in ([Q, none], [none, sparse.eye_array(self.n)])
        ]

    def _field_prior(self, t: Array) -> tuple[Array, float]:
        logs = np.array(_log_scales(t)) if self.noisy else t[:1]
        ranks = np.array([self.n - len(self.sizes), self.n])[: len(logs)]
        return np.exp(-2 * logs), float(-ranks @ logs)

    def _constraints(self) -> Array:
        return self.member.T

    def _field_weights(self, t: Array, weights: Array) -> Array:
        return weights / (1 + weights * self._noise_variance(t)[..., None])

    def _centre(self, Y: Array) -> Array:
        """Take the mean of each component out of rows of fields."""
        return Y - (Y @ self.member / self.sizes) @ self.member.T

    def _curvature(self, t: Array, weights: Array, Y: Array) -> Array:
        of_means = (self._field_sd(t) ** -2 @ self.member / self.sizes**2)[:, None] * (self.member.T @ Y)
        return self._centre(super()._curvature(t, weights, self._centre(Y.T).T).T).T + self.member @ of_means

    def _extra_modes(self, sd: Array) -> Array:
        weights = self._field_weights(self.peak.center, self.at_peak.weights)[:, None]
        return np.hstack([self.member * sd, self.member / sd, self.member * sd * weights])

    def _prepare_rest(self) -> None:
        super()._prepare_rest()
        n, found = self.n, self.at_peak
        precision = pull = np.empty(0)
        if self.noisy:
            rest = self.regression.design.offset + self.X @ found.coef + found.latent[:n]
            rest += found.latent[2 * n :][self.group] if self.n_group else 0
            precision = found.weights
            pull = found.latent[n : 2 * n] * (precision + 1 / self._noise_variance(self.peak.center))
            pull += precision * rest
        self.shapes["noise_raw"] = (len(pull),)
        self.data |= edge_data(self.A) | {
            "model_type": _TYPES[self.kind],
            "spatial_scale_prior": self.priors["spatial_scale"]._rows(),
            "theta_scale_prior": self.priors.get("theta_scale", self.priors["spatial_scale"])._rows(),
            "n_island": int(self.island.sum()),
            "island": np.flatnonzero(self.island) + 1,
            "island_weight": self.scale[self.island],
            "n_component": len(self.sizes),
            "member": self.member,
            "component_size": self.sizes,
            "noise_precision": precision,
            "noise_pull": pull,
        }

    def _map_rest(self, draws: Mapped) -> None:
        super()._map_rest(draws)
        values = draws.values
        values["phi"] = self._centre(self._map_field(draws))
        if self.noisy:
            eta = self.regression.design.offset + values["coef"] @ self.X.T + values["phi"]
            eta += self.uncertain.change(values)
            eta += values["alpha_re"][:, self.group] if self.n_group else 0
            precision = self.data["noise_precision"]
            sd = (precision + 1 / self._noise_variance(draws.t)[:, None]) ** -0.5
            values["theta"] = sd * (draws.raw["noise_raw"] + sd * (self.data["noise_pull"] - precision * eta))
        self.finish(values)

    def finish(self, values: dict[str, Array]) -> None:
        """Move the intercepts of further components from the coefficients into phi."""
        if len(self.sizes) > 1:
            values["coef"], values["alpha_phi"] = np.hsplit(values["coef"], [len(self.regression.names)])
            values["phi"] = values["phi"] + values["alpha_phi"] @ self.member[:, 1:].T
