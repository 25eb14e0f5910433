"""A cheap fit, by the Laplace approximation, from which terms that are approximations choose their size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array
from .mode import Mode
from .search import find_peak
from .structures import Values
from .system import System
from .terms import Term

_BELOW, _ABOVE = 1.0, 1.5  # posterior sds from the mode to a low and to a high value
_WIDEST = 1.0  # a greater sd of a log is the prior's long tail, which no term need follow


@dataclass
class Movement:
    """What another version of a term changes, in posterior sds: each row's predictor, and its parameters."""

    rows: Array
    shifts: dict[str, float]

    @property
    def worst_row(self) -> float:
        """The largest change of a row; of over a thousand rows, the largest thousandth is left out."""
        return float(np.quantile(self.rows, 0.999, method="higher"))

    @property
    def worst_shift(self) -> float:
        """The largest change of a hyperparameter."""
        return max(self.shifts.values(), default=0.0)


class Trial:
    """The mode of the hyperparameters of a model with some `terms`.

    Parameters
    ----------
    system_of : callable
        Gives the model's `System` with any terms.
    terms : list of Term
    guesses : dict
        The `values` of any earlier trial.
    is_last : bool
        Whether terms must now stay as they are.
    """

    def __init__(
        self, system_of: Callable[[list[Term]], System], terms: list[Term], guesses: Values, is_last: bool
    ) -> None:
        self._system_of, self.terms, self.is_last = system_of, terms, is_last
        self._system = system = system_of(terms)
        self._hyper = system.hyper
        start = replace(self._hyper, guesses={**self._hyper.guesses, **guesses}).start
        system.settle(start)
        self.peak = find_peak(system.evaluate, start)
        self.values = self._hyper.values(self.peak.center)

    def plausible(self, name: str) -> tuple[float, float, float]:
        """Return a low, the likeliest and a high value of a hyperparameter."""
        step = np.minimum(self.peak.sd, _WIDEST) * [own == name for own in self._hyper.free]
        low, mode, high = self._hyper.values(self.peak.center + np.outer([-_BELOW, 0, _ABOVE], step))[name]
        return float(low), float(mode), float(high)

    @cached_property
    def _at_peak(self) -> tuple[Mode, float]:
        return self._system.mode(self.values, self.peak.state)

    def change(self, term: Term, other: Term) -> Movement:
        """Measure what would change with `other` in the place of `term`."""
        system = self._system_of([other if own is term else own for own in self.terms])
        system.coefficients = self._system.coefficients
        mode, height = self._at_peak
        other_mode, other_height = system.mode(self.values, mode.eta)
        rows = np.abs(other_mode.eta - mode.eta) / np.sqrt(other_mode.hessian.predictor_variance)

        # A tilt g of the log density moves the mode by V g. In sds, coordinate k moves by g' V[k] / sd[k].
        shifts, covariance = {}, self.peak.root @ self.peak.root.T
        for k, name in enumerate(self._hyper.free):
            if name in term.limits:
                values = self._hyper.values(self.peak.center - covariance[k] / self.peak.sd[k])
                gap = system.mode(values, other_mode.eta)[1] - self._system.mode(values, mode.eta)[1]
                shifts[name] = abs(gap - (other_height - height))
        return Movement(rows, shifts)
