"""The likelihood of counts of which some are known only to lie within a range."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._errors import check_memory
from .._runtime import cached_property
from .._types import Array
from ..families import Family
from .mode import Outcome

_MANY_TERMS = 10**7  # fewer are not worth a look at the memory


def range_terms(
    family: Family, limits: tuple[int, int], eta: Array, trials: Any, dispersion: Any
) -> tuple[Array, Array]:
    """Return each count within `limits`, and its log density, along a new first axis."""
    if (size := (limits[1] - limits[0] + 1.0) * eta.size) > _MANY_TERMS:
        remedy = (
            "Lower `censor_point`; or if the counts could be anything, leave it out to treat them as missing."
        )
        check_memory(
            8 * size, f"Summing over the censored counts from {limits[0]:,} to {limits[1]:,}", remedy
        )
    counts = np.arange(limits[0], limits[1] + 1.0).reshape(-1, *[1] * eta.ndim)
    if trials is None:
        return counts, family.log_density(counts, eta, None, dispersion)
    terms = family.log_density(np.minimum(counts, trials), eta, trials)
    return counts, np.where(counts <= trials, terms, -np.inf)


@dataclass(frozen=True)
class Censored:
    """The likelihood of an `outcome` whose `rows` are missing, and known to lie within `limits`.

    The last axis of ``eta`` runs over all rows.
    """

    outcome: Outcome
    rows: Array
    limits: tuple[int, int]

    @property
    def family(self) -> Family:
        """The outcome distribution."""
        return self.outcome.family

    @cached_property
    def _trials(self) -> Array | None:
        return None if self.outcome.trials is None else self.outcome.trials[self.rows]

    def of_rows(self, rows: Array) -> "Censored | Outcome":
        """Return the likelihood of some rows."""
        outcome, censored = self.outcome.of_rows(rows), np.flatnonzero(self._is_censored[rows])
        return Censored(outcome, censored, self.limits) if len(censored) else outcome

    @cached_property
    def _is_censored(self) -> Array:
        return np.bincount(self.rows, minlength=len(self.outcome.y)) > 0

    def _terms(self, eta: Array, limits: tuple[int, int]) -> tuple[Array, Array]:
        return range_terms(self.family, limits, eta, self._trials, self.outcome.dispersion)

    def log_density(self, eta: Array) -> Array:
        """Return the log density of each outcome."""
        values, censored, others = (
            np.empty(eta.shape),
            eta[..., self.rows],
            np.flatnonzero(~self._is_censored),
        )
        values[..., others] = self.outcome.of_rows(others).log_density(eta[..., others])
        # The count families that are log-concave are power series, and the zero-inflated ones are neither.
        is_series = self.family.log_concave and self.limits[0] < self.limits[1]
        with np.errstate(all="ignore"):
            if not (is_series and np.isfinite(found := self._by_series(censored)).all()):
                found = self._by_terms(censored)
        values[..., self.rows] = found
        return values

    def _by_terms(self, eta: Array) -> Array:
        """Sum the probabilities one by one; in place, as SciPy's `logsumexp` takes several times as long."""
        terms = self._terms(eta, self.limits)[1]
        top = terms.max(axis=0)
        terms -= top
        return top + np.log(np.fmax(np.exp(terms, out=terms).sum(axis=0), 1))

    @cached_property
    def _factors(self) -> Array:
        """The ratio of each count's probability to the one before, over the first such ratio."""
        reference = np.zeros(1 if self._trials is None else len(self.rows))
        log_ratios = np.diff(self._terms(reference, self.limits)[1], axis=0)
        return np.nan_to_num(np.exp(log_ratios - log_ratios[0]))

    def _by_series(self, eta: Array) -> Array:
        """Sum the probabilities by Horner's rule, with no exponential for each count. It may overflow.

        In a power series ``P(y) = c_y x^y / C(x)``, the `_factors` do not depend on the linear predictor.
        """
        first, second = self._terms(eta, (self.limits[0], self.limits[0] + 1))[1]
        ratio, total = np.exp(second - first), np.ones(eta.shape)
        for factor in self._factors[::-1]:
            total *= ratio
            total *= factor
            total += 1
        return first + np.log(total)

    def derivatives(self, eta: Array) -> tuple[Array, ...]:
        """Return the first three derivatives of each log density."""
        # Those of a sum of densities are cumulants, over the possible counts, of their own derivatives.
        outcome, censored = self.outcome, eta[..., self.rows]
        counts, terms = self._terms(censored, self.limits)
        first, second, third = self.family.derivatives(counts, censored, self._trials, outcome.dispersion)
        chance = special.softmax(terms, axis=0)
        gap = first - (chance * first).sum(axis=0)
        results = outcome.derivatives(eta)
        for result, value in zip(
            results, (first, second + gap**2, third + 3 * gap * second + gap**3), strict=True
        ):
            result[..., self.rows] = (chance * value).sum(axis=0)
        return results
