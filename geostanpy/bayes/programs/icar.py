"""Counts with an intrinsic CAR field: ``icar.stan``."""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from ..._types import Array
from ...latent.search import Peak
from ..prep import components, edge_data
from ..priors import Prior
from .base import Mapped, Model
from .fields import FieldProgram
from .hyper import Positive, Term, log_positive, probit_uniform

_TYPES = {"icar": 1, "bym": 2, "bym2": 3}
_RIDGE = 1e-8  # lets the approximation factorise a component that has no data


class _Convolution:
    """The two scales of the BYM and BYM2 models, held as in ``icar.stan``."""

    def __init__(self, kind: str, priors: dict[str, Prior], guess: float) -> None:
        self.kind, self.priors, self.start = kind, priors, [float(np.log(guess)), 0.0]
        self.shear = 1.0

    def log_scales(self, t: Array) -> Array:
        """Return the log scales of phi, of theta and of their sum, along the first axis."""
        share, rest = special.log_ndtr(t[..., 1]), special.log_ndtr(-t[..., 1])
        total = t[..., 0] - np.logaddexp(np.log(self.shear) + share, rest) / 2
        return np.array([total + share / 2, total + rest / 2, total])

    def log_prior(self, t: Array) -> float:
        phi, theta, total = self.log_scales(t)
        if self.kind == "bym2":
            return log_positive(self.priors["spatial_scale"], total) + probit_uniform(t[1])
        prior = log_positive(self.priors["spatial_scale"], phi) + log_positive(
            self.priors["theta_scale"], theta
        )
        return prior + probit_uniform(t[1]) - 2 * (phi + theta - 2 * total)

    def natural(self, t: Array) -> dict[str, Array]:
        phi, theta, total = np.exp(self.log_scales(t))
        if self.kind == "bym2":
            return {"spatial_scale": total, "rho": special.ndtr(t[..., 1])}
        return {"spatial_scale": phi, "theta_scale": theta}

    def straighten(self, peak: Peak) -> Peak:
        """Set the shear that makes the two hyperparameters uncorrelated, and return the peak under it."""
        covariance, t = peak.root @ peak.root.T, peak.center.copy()
        share, density = special.ndtr(t[1]), np.exp(probit_uniform(t[1])) / np.sqrt(2 * np.pi)
        slope = -2 * covariance[0, 1] / covariance[1, 1] / density  # of the log variance, against the share
        self.shear = float(np.clip(1 + slope / max(1 - slope * share, 1e-9), 0.1, 10))
        blend, jacobian = self.shear * share + 1 - share, np.eye(len(t))
        t[0] += np.log(blend) / 2
        jacobian[0, 1] = (self.shear - 1) * density / blend / 2
        return Peak(t, np.linalg.cholesky(jacobian @ covariance @ jacobian.T))


class IcarProgram(FieldProgram):
    """The ICAR, BYM and BYM2 models. `scale` is the scale factor of each area's component."""

    name = "icar"

    def __init__(self, model: Model, A: sparse.csr_array, kind: str, scale: Array) -> None:
        priors, guess = model.priors, min(model.spread / 2, 1.0)
        self.kind, self.noisy = kind, kind != "icar"
        self.convolution = _Convolution(kind, priors, guess)
        plain: Term = Positive("spatial_scale", priors["spatial_scale"], guess)
        super().__init__(model, [self.convolution if self.noisy else plain])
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

    @cached_property
    def peak(self) -> Peak:
        """The normal approximation to the posterior of the hyperparameters."""
        return self.convolution.straighten(super().peak) if self.noisy else super().peak

    def _log_scale(self, t: Array) -> Array:
        return self.convolution.log_scales(t)[0] if self.noisy else t[..., 0]

    def _noise_variance(self, t: Array) -> Array:
        return np.exp(2 * self.convolution.log_scales(t)[1]) if self.noisy else np.zeros(t.shape[:-1])

    def field_level(self, t: Array) -> Array:
        """Return the prior variance of the mean of theta; that of phi is zero."""
        return self._noise_variance(t) / self.n

    @cached_property
    def _anchor(self) -> Array:
        """The field's mean at the peak, if the data pins the field down; else zero.

        As theta then vanishes the field's sd falls fast, and a mean in units of it would be far from smooth.
        """
        resolved = np.median(self.at_peak.weights) * self._noise_variance(self.peak.center) > 1
        sure = self.peak.sd[0] < 0.1 and self.peak.sd.max() < 0.45
        return self._centre(self.at_peak.latent[: self.n]) * (resolved and sure)

    def _level_taken(self, t: Array) -> Array:
        return np.zeros(())

    @cached_property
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
        logs = self.convolution.log_scales(t)[:2] if self.noisy else t[:1]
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

    def _stretch_data(self, modes: Array) -> dict[str, Array]:
        return {"mode_stretch": self.smooth(lambda t, found: self._log_stretch(t, found.weights, modes))}

    def _stretch(self, t: Array) -> Array:
        return self.features(self.peak.standardise(t)) @ self.data["mode_stretch"].T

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
            "shear": self.convolution.shear,
            "anchored": int(self._anchor.any()),
            "anchor": self._anchor[: self.n * self._anchor.any()],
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
        values["phi"] = self._centre(self._map_field(draws)) + self._anchor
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
