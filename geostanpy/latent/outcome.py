"""The likelihood of counts of which some are known only to lie within a range."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._errors import check_memory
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

    def _terms(self, eta: Array) -> tuple[Any, Array, Array]:
        outcome = self.outcome
        trials = None if outcome.trials is None else outcome.trials[self.rows]
        return trials, *range_terms(
            outcome.family, self.limits, eta[..., self.rows], trials, outcome.dispersion
        )

    def log_density(self, eta: Array) -> Array:
        """Return the log density of each outcome."""
        values = self.outcome.log_density(eta)
        terms = self._terms(eta)[2]
        top = terms.max(axis=0)
        with np.errstate(invalid="ignore"):  # in place, as SciPy's logsumexp takes several times as long
            terms -= top
        values[..., self.rows] = top + np.log(np.fmax(np.exp(terms, out=terms).sum(axis=0), 1))
        return values

    def derivatives(self, eta: Array) -> tuple[Array, ...]:
        """Return the first three derivatives of each log density."""
        # Those of a sum of densities are cumulants, over the possible counts, of their own derivatives.
        outcome, (trials, counts, terms) = self.outcome, self._terms(eta)
        first, second, third = outcome.family.derivatives(
            counts, eta[..., self.rows], trials, outcome.dispersion
        )
        chance = special.softmax(terms, axis=0)
        gap = first - (chance * first).sum(axis=0)
        results = outcome.derivatives(eta)
        for result, value in zip(
            results, (first, second + gap**2, third + 3 * gap * second + gap**3), strict=True
        ):
            result[..., self.rows] = (chance * value).sum(axis=0)
        return results
