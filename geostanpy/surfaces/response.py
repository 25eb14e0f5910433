"""From a linear predictor to the expected outcome, averaged over effects that a map does not show.

With normal effects e of variance v, such as those of villages, a place's expected outcome is E g(eta + e) for
the inverse link g. That is eta, exp(eta + v / 2), or for the logit an integral, taken by Gauss-Hermite rules.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._types import Array
from ..families import Family
from ..formula.syntax import parse

#: For each logarithm of a formula, the natural log of its base and what it adds to its argument.
_LOGS = {"log": (1.0, 0), "log10": (np.log(10), 0), "log2": (np.log(2), 0), "log1p": (1.0, 1)}
_MOST_NODES = 150
_LOGIT_REACH = 100  # beyond which a probability is 0 or 1


@dataclass(frozen=True)
class Response:
    """The scale of a surface: the inverse of `link` at `slope` times the predictor, less `shift`."""

    link: str
    slope: float = 1.0
    shift: float = 0.0

    @classmethod
    def of(cls, family: Family, formula: str, undo_log: bool) -> "Response":
        """Return a model's own scale, or with `undo_log` that of what its formula takes the log of."""
        if not undo_log:
            return cls(family.link)
        outcome = parse(formula)[0]
        assert outcome is not None
        name = outcome.value.removeprefix("np.") if outcome.kind == "call" else None
        if family.name != "gaussian" or name not in _LOGS or len(outcome.operands) > 1 or outcome.options:
            raise ValueError(
                "`undo_log` needs a Gaussian model whose formula takes the log of the outcome, as in "
                "'log(zinc) ~ x'; log10, log2 and log1p will do too. Fit such a model, or leave it out."
            )
        return cls("log", *_LOGS[name])

    def mean(self, eta: Array, variance: Any) -> Array:
        """Return the expected outcome, given the predictor and the variance of effects to average over."""
        if self.link == "identity":
            return eta
        if self.link == "log":
            return np.exp(self.slope * eta + self.slope**2 * variance / 2) - self.shift
        if not np.any(variance):
            return special.expit(eta)
        odds_against, total = np.exp(-np.clip(eta, -_LOGIT_REACH, _LOGIT_REACH)), np.zeros(np.shape(eta))
        for node, weight in zip(*_hermite(variance), strict=True):
            total += weight / (1 + odds_against * np.exp(-node * np.sqrt(variance)))
        return total

    def sd(self, eta: Array, se: Array, variance: Array) -> Array:
        """Return the sd of `mean` when the predictor is normal about `eta`."""
        if self.link == "identity":
            return se
        mean = self.mean(eta, variance + se**2)
        if self.link == "log":
            return (mean + self.shift) * np.sqrt(np.expm1((self.slope * se) ** 2))
        nodes, weights = _hermite(2 * se**2)
        squares = (
            w * (self.mean(eta + z * se, variance) - mean) ** 2 for z, w in zip(nodes, weights, strict=True)
        )
        return np.sqrt(sum(squares))

    def predictor(self, value: float, variance: Array) -> Array:
        """Return the predictor at which `mean` is `value`, for each variance."""
        if self.link == "identity":
            return np.full(len(variance), value)
        if self.link == "log":
            with np.errstate(divide="ignore"):
                return np.log(max(value + self.shift, 0)) / self.slope - self.slope * variance / 2
        distinct, codes = np.unique(variance, return_inverse=True)
        eta = np.zeros(len(distinct))
        for step in _LOGIT_REACH * 0.5 ** np.arange(1, 45):  # bisection
            eta += np.where(self.mean(eta, distinct) <= value, step, -step)
        return eta[codes]


def _hermite(variance: Any) -> tuple[Array, Array]:
    """Return a rule for the standard normal, with enough nodes for a logistic curve of this variance."""
    nodes, weights = special.roots_hermitenorm(min(4 + int(5 * np.max(variance)), _MOST_NODES))
    return nodes, weights / weights.sum()
