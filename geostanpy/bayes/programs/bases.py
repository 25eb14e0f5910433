"""Models with a basis of map patterns: ``esf.stan`` and ``sglmm.stan``."""

from typing import Any

import numpy as np
from scipy import linalg

from ..._types import Array
from .base import Mapped, Model
from .hyper import Positive, Term
from .latent import LatentProgram


class _BasisProgram(LatentProgram):
    """Each coefficient of the basis is mapped through its normal conditional, given its prior."""

    def _prepare_basis(self, rotation: Array | None, information: Array) -> None:
        """Add the basis, whose axes (the columns of `rotation`, if any) get `information` from the data."""

        def precision(t: Array) -> Array:
            prior = self._basis_precision(t)
            return information + (prior if rotation is None else prior @ rotation**2)

        def on_axes(coef: Array) -> Array:
            return coef[self.p :] if rotation is None else np.linalg.solve(rotation, coef[self.p :])

        mean = self.smooth(lambda t, found: precision(t) * on_axes(found.coef))
        response = precision(self.peak.center)[:, None] * on_axes(self.coef_response)
        self.data |= {"n_ev": len(information), "EV": self.basis, "ev_precision": information}
        self.data["ev_pull"] = np.hstack([mean, response])
        self.shapes["ev_raw"] = (len(information),)

    def _map_basis(self, draws: Mapped, shrinkage: Array) -> Array:
        sd = (self.data["ev_precision"] + shrinkage) ** -0.5
        return sd * (draws.raw["ev_raw"] + sd * (draws.driver @ self.data["ev_pull"].T))


class EsfProgram(_BasisProgram):
    """A spatial filter under the regularised horseshoe."""

    name = "esf"

    def __init__(self, model: Model, EV: Array) -> None:
        super().__init__(model)
        self.basis, self.horseshoe = EV, model.priors["beta_ev"]

    @property
    def tuning(self) -> dict[str, Any]:
        """The sampler's default settings: small steps, for the horseshoe's heavy tails."""
        return {"adapt_delta": 0.95}

    def _basis_precision(self, t: Array) -> Array:
        return np.full(self.basis.shape[1], self.horseshoe.slab_scale**-2)

    def _group_drivers(self) -> int:
        return super()._group_drivers() + self.basis.shape[1]

    def _group_shift(self) -> Array:
        # The varying intercepts follow the filter itself, and not only its mean given the coefficients.
        rows, p, sd = np.s_[-self.n_group :], self.p, self._group_sd(self.peak.center)[:, None]
        per_pattern = -self.at_peak.shift[rows, p:] / sd
        expected = np.hstack([self.smooth(lambda _, found: found.coef[p:]), self.coef_response[p:]])
        return np.hstack([super()._group_shift() - per_pattern @ expected, per_pattern])

    def _prepare_rest(self) -> None:
        super()._prepare_rest()
        weights = self.at_peak.weights
        information = weights @ self.basis**2
        if self.n_group:
            totals = np.array([np.bincount(self.group, weights * pattern) for pattern in self.basis.T])
            information = np.maximum(information - totals**2 @ self._group_sd(self.peak.center) ** 2, 0)
        self._prepare_basis(None, information)
        self.data |= self.horseshoe.parameters
        self.shapes |= {"local_raw": self.shapes["ev_raw"], "global_raw": (), "slab_raw": ()}

    def _map_rest(self, draws: Mapped) -> None:
        raw, prior = draws.raw, self.horseshoe
        overall = np.exp(raw["global_raw"]) * prior.global_scale * draws.values.get("sigma", 1)
        slab = prior.slab_scale**2 * np.exp(raw["slab_raw"] * np.sqrt(2 / prior.slab_df))
        shrinkage = (overall[:, None] * np.exp(raw["local_raw"])) ** -2 + 1 / slab[:, None]
        draws.values["beta_ev"] = self._map_basis(draws, shrinkage)
        self._map_groups(draws, np.hstack([draws.driver, draws.values["beta_ev"]]))


class SglmmProgram(_BasisProgram):
    """The sparse SGLMM, for a Moran basis `M` and its penalty ``M' (D - A) M``."""

    name = "sglmm"

    def __init__(self, model: Model, M: Array, penalty: Array) -> None:
        self.gaussian = model.regression.family_name == "gaussian"
        super().__init__(model, [Positive("tau_s", model.priors["tau_s"], 1 / model.spread**2)])
        self.roughness, self.axes = np.linalg.eigh(penalty)
        self.basis = M @ self.axes

    def _family_terms(self) -> list[Term]:
        guess = self.model.spread**-2
        return [Positive("tau_h", self.priors["tau_h"], guess)] if "tau_h" in self.priors else []

    def _dispersion(self, t: Array) -> float | None:
        return float(np.exp(-t[1] / 2)) if self.gaussian else None

    def _basis_precision(self, t: Array) -> Array:
        variance = np.exp(-t[..., :1]) / self.roughness
        return 1 / (variance if self.gaussian or t.shape[-1] == 1 else variance + np.exp(-t[..., 1:]))

    def _prepare_rest(self) -> None:
        super()._prepare_rest()
        information = (self.basis.T * self.at_peak.weights) @ self.basis
        values, rotation = linalg.eigh(information, np.diag(self._basis_precision(self.peak.center)))
        self._prepare_basis(rotation, np.maximum(values, 0))
        self.data |= {"roughness": self.roughness, "rotation": rotation}
        self.data["tau_s_prior"] = self.priors["tau_s"]._rows()
        self.data["tau_h_prior"] = self.priors.get("tau_h", self.priors["tau_s"])._rows()

    def _map_rest(self, draws: Mapped) -> None:
        rotation = self.data["rotation"]
        on_axes = self._map_basis(draws, self._basis_precision(draws.t) @ rotation**2)
        draws.values["beta_ev"] = on_axes @ (self.axes @ rotation).T
        if self.gaussian:
            draws.values["sigma"] = draws.values["tau_h"] ** -0.5
