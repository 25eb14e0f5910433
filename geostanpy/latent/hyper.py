"""A model's hyperparameters, and the unconstrained coordinates t in which they are searched and sampled.

See "Integration over hyperparameters" in docs/methods.md.
A positive parameter is held as its logarithm, and one between limits as a probit: a posterior that is piled
against a limit has lighter tails so than as a logit. A fixed parameter has no coordinate.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from .._runtime import checkpoint
from .._types import Array
from .densities import Density
from .search import Peak
from .structures import Values

_FURTHEST = 6.15  # probits; a uniform prior has mass 8e-10 beyond, and series in the logit end there
_FURTHEST_LOG = 200.0  # beyond which a squared precision overflows
_FIRST_SHARE = 0.7  # of its range, where a bounded parameter starts without a guess
_MOST_SHEAR = 10.0
#: How the first two hyperparameters are blended: not at all, as a scale with its share, or as two scales.
APART, SCALE_AND_SHARE, TWO_SCALES = range(3)


@dataclass(frozen=True)
class Hyperparameters:
    """The hyperparameters by name, in order.

    Attributes
    ----------
    densities : dict of Density
    guesses : dict of float
        Where to start a search.
    blend : {APART, SCALE_AND_SHARE, TWO_SCALES}
        Whether the first two belong to a field plus noise. They are then held as the total scale and the
        share, which are far less dependent.
    shear : float
        Tilts the total scale, so that the data sees the same roughness whatever the share.
    """

    densities: dict[str, Density] = field(default_factory=dict)
    guesses: dict[str, float] = field(default_factory=dict)
    blend: int = APART
    shear: float = 1.0

    @property
    def free(self) -> list[str]:
        """The names that have a coordinate."""
        return [name for name, density in self.densities.items() if density.lower < density.upper]

    @property
    def start(self) -> Array:
        """The coordinates of the guesses, moved inside the limits of the priors."""
        guesses = dict(self.guesses)
        for name, density in self.densities.items():
            if not density.lower < guesses.get(name, np.nan) < density.upper:
                reach = density.upper - density.lower
                guesses[name] = density.lower + (
                    _FIRST_SHARE * reach if reach < np.inf else density.lower or 1.0
                )
        return self.coordinates(guesses)

    def _unblended(self, t: Array) -> Array:
        if not self.blend:
            return t
        log_share, log_rest = special.log_ndtr(t[..., 1]), special.log_ndtr(-t[..., 1])
        log_total = t[..., 0] - np.logaddexp(np.log(self.shear) + log_share, log_rest) / 2
        own = t.astype(float)
        if self.blend == SCALE_AND_SHARE:
            own[..., 0] = log_total
        else:
            own[..., 0], own[..., 1] = log_total + log_share / 2, log_total + log_rest / 2
        return own

    def values(self, t: Array) -> dict[str, Array]:
        """Return every hyperparameter on its own scale. The last axis of `t` runs over the `free` ones."""
        columns = self._unblended(t).transpose(-1, *range(t.ndim - 1))
        own, values = dict(zip(self.free, columns, strict=True)), {}
        for name, density in self.densities.items():
            if name in own:
                values[name] = _constrained(own[name], density)
            else:
                values[name] = np.full(t.shape[:-1], density.lower)[()]
        return values

    def coordinates(self, values: Values) -> Array:
        """Invert `values`."""
        columns = []
        for name in self.free:
            gap = values[name] - self.densities[name].lower
            reach = self.densities[name].upper - self.densities[name].lower
            columns.append(np.log(gap) if reach == np.inf else special.ndtri(gap / reach))
        if self.blend == TWO_SCALES:
            total = np.logaddexp(2 * columns[0], 2 * columns[1]) / 2
            columns[:2] = total, special.ndtri_exp(2 * (columns[0] - total))
        if self.blend:
            columns[0] = columns[0] + np.log1p((self.shear - 1) * special.ndtr(columns[1])) / 2
        return np.stack(columns, axis=-1) if columns else np.empty(0)

    def log_prior(self, t: Array) -> float:
        """Return the log prior density of one point of coordinates, up to a constant."""
        total = 0.0
        if self.blend == TWO_SCALES:  # the Jacobian of the two logs
            total -= t[1] ** 2 / 2 + special.log_ndtr(t[1]) + special.log_ndtr(-t[1])
        with np.errstate(all="ignore"):
            for name, own in zip(self.free, self._unblended(t), strict=True):
                density = self.densities[name]
                bounded = density.upper < np.inf
                if abs(own) > (_FURTHEST if bounded else _FURTHEST_LOG):
                    return -np.inf
                log_jacobian = -(own**2) / 2 if bounded else own
                total += density(_constrained(own, density)) + log_jacobian
        return float(total) if np.isfinite(total) else -np.inf

    def log_posterior(
        self, log_likelihood: Callable[[Values, Any], tuple[float, Any]], t: Array, state: Any
    ) -> tuple[float, Any]:
        """Add the prior to a log likelihood that takes and leaves a state; minus infinity if that fails."""
        checkpoint()
        log_prior = self.log_prior(t)
        if log_prior == -np.inf:
            return -np.inf, state
        try:
            with np.errstate(all="ignore"):
                found, new_state = log_likelihood(self.values(t), state)
        except np.linalg.LinAlgError:
            return -np.inf, state
        return (log_prior + found, new_state) if np.isfinite(found) else (-np.inf, state)

    def straightened(self, peak: Peak) -> tuple["Hyperparameters", Peak]:
        """Return the shear that makes a blended pair uncorrelated, and the peak under it."""
        if not self.blend:
            return self, peak
        covariance, t = peak.root @ peak.root.T, peak.center.copy()
        share, density = special.ndtr(t[1]), np.exp(-(t[1] ** 2) / 2) / np.sqrt(2 * np.pi)
        slope = -2 * covariance[0, 1] / covariance[1, 1] / density  # of the log variance, against the share
        shear = float(np.clip(1 + slope / max(1 - slope * share, 1e-9), 1 / _MOST_SHEAR, _MOST_SHEAR))
        blend, jacobian = shear * share + 1 - share, np.eye(len(t))
        t[0] += np.log(blend) / 2
        jacobian[0, 1] = (shear - 1) * density / blend / 2
        return replace(self, shear=shear), Peak(t, np.linalg.cholesky(jacobian @ covariance @ jacobian.T))


def _constrained(coordinate: Array, density: Density) -> Array:
    """Return a parameter on its own scale, from its log or its probit."""
    if density.upper == np.inf:
        return density.lower + np.exp(coordinate)
    return density.lower + (density.upper - density.lower) * special.ndtr(coordinate)
