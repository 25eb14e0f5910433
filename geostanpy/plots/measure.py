"""What a map, a trend or a table of a fit shows: its unit, and how the rows of an area are pooled."""

import re
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_between, warn
from .._fit import Diagnosis, Outline, diagnose, exposure, outline
from .._types import Array
from ..bayes.posterior import Posterior
from ..bayes.results.aggregate import combined
from ..bayes.results.blocks import Quantity
from ..bayes.results.predictor import Predictor, spaced
from ..rates.ages import AgeWeights, age_range, age_weights
from ..rates.cells import cells_of, pool
from ..rates.groups import Groups, distinct, key_of
from ..rates.units import unit_of
from .canvas import in_words
from .strata import strata_of

_STANDARDS = {
    "us2000": "the US 2000 standard population",
    "europe2013": "the European 2013 standard population",
    "who2000": "the WHO 2000 standard population",
}
_AGE = re.compile(r"(?<![a-z])age", re.IGNORECASE)
#: Enough draws to tell roughly how far the fitted values range.
_FEW_DRAWS = 40


def outline_of(fit: Any) -> Outline:
    """Return a fit's data and areas."""
    if (about := outline(fit)) is None:
        raise ValueError(f"A {type(fit).__name__} does not hold its data, so it has no results by area.")
    return about


class Measure:
    """A fit's values by cell: by area, and by time and outcome where it has them.

    Parameters
    ----------
    fit : Fit
    rates, per, age, standard
        As in `StanFit.plot_map`.

    Attributes
    ----------
    unit : Unit
        Its label says whether a rate is crude or standardised.
    ages : AgeWeights or None
        The weights of a standardised rate.
    """

    def __init__(
        self, fit: Any, rates: bool = True, per: float | None = None, age: Any = None, standard: Any = None
    ) -> None:
        about = outline_of(fit)
        self.fit, self.rates, self.per, self.standard = fit, rates, per, standard
        self.exposure = exposure(fit, about)
        self.plain_unit = unit_of(fit, about, rates, per)
        self.ages: AgeWeights | None = None
        self.age = None
        if age is not None or standard is not None:
            self._check_standardising(age, standard)
            self._age_groups = key_of(about.table, age, "age")
            self.age, self.ages = self._age_groups.name, age_weights(self._age_groups, standard)
            # A model whose only trend is over age has it as its time, and a standardised rate pools it.
            pooled = {key: None for key in ("time", "outcome") if getattr(about, key) == self.age}
            about = replace(about, **pooled)
        self.about, self.cells = about, cells_of(about)
        self.unit = replace(self.plain_unit, label=self._label())

    def _check_standardising(self, age: Any, standard: Any) -> None:
        if age is None or standard is None:
            raise ValueError(
                'Age-standardised rates need both `age` and `standard`, as in standard="us2000".'
            )
        if not self.rates:
            raise ValueError("`age` and `standard` apply to rates. Leave them out, or leave out rates=False.")
        if self.plain_unit.kind in ("count", "risk"):
            raise ValueError(
                f"This model gives a {self.plain_unit.phrase}, which cannot be standardised for age. Leave "
                "out `age` and `standard`, or fit it with offset(log(population))."
            )

    def _label(self) -> str:
        unit = self.plain_unit
        if self.ages is not None:
            return f"Age-standardised {unit.phrase}"
        if unit.kind == "rate" or (unit.kind == "proportion" and self.strata):
            by_age = any(self._ages_in(name) for name in (self.about.time, self.about.outcome))
            return f"{'Age-specific' if by_age else 'Crude'} {unit.phrase}"
        return unit.label

    def _ages_in(self, name: Any) -> str | None:
        """Return the ages that a column covers, if its heading speaks of age and it holds age groups."""
        return age_range(self.about.table[name]) if _AGE.search(str(name)) else None

    @cached_property
    def strata(self) -> list[Any]:
        """The columns that tell the rows of a cell apart."""
        return strata_of(self.about, self.cells)

    @property
    def note(self) -> str:
        """The ages, the standard and the pooled strata, if there are any, to print beside the label."""
        sentences, pooled = [], [str(name) for name in self.strata if name != self.age]
        if self.ages is not None:
            named = isinstance(self.standard, str)
            standard = (
                _STANDARDS.get(self.standard, self.standard) if named else "the standard population given"
            )
            covered = age_range(self._age_groups) or self.ages.covered
            sentences.append(f"For {covered}, weighted to {standard}.")
        elif ages := next(filter(None, map(self._ages_in, self.strata)), None):
            # Expected counts may allow for age, so a relative risk is not called crude.
            crude = self.unit.kind in ("rate", "proportion")
            caveat = ", not standardised: areas may differ by their mix of ages" if crude else ""
            sentences.append(f"For {ages}{caveat}.")
        if pooled:
            sentences.append(f"Pooled over {in_words(pooled)}.")
        elif self.ages is None and len(self.cells.codes) > len(self.cells.index):
            sentences.append("The rows of each area are pooled.")
        return " ".join(sentences).replace("For ages 0+", "For all ages")

    def weights(self, groups: Groups) -> Array:
        """Return the weight of each row in the value of its group. Counts add up, and the rest are means."""
        if self.ages is not None:
            return groups.standardised(self.exposure, self.ages)
        if self.fit.family.is_count and not self.rates:
            return np.ones(len(groups.codes))
        return groups.shares(self.exposure)

    @cached_property
    def wholes(self) -> Groups:
        """The whole map, for each outcome at each time. Its index holds their positions."""
        found, inverse = distinct(list(self.cells.at[:2]))
        return Groups(pd.MultiIndex.from_arrays(found, names=["outcome", "time"]), inverse[self.cells.codes])

    @cached_property
    def cell_weights(self) -> Array:
        """The weight of each row in its cell."""
        return self.weights(self.cells)

    def draws(self, groups: Groups, keep: Any = None) -> Quantity:
        """Return a Bayesian fit's draws of each group's value: all of them, or those that `keep` selects."""
        weights = self.cell_weights if groups is self.cells else self.weights(groups)
        return combined(Predictor(self.fit, keep).mean(self.rates), groups.matrix(weights), groups.index)

    @cached_property
    def rows(self) -> Diagnosis:
        """The fitted values of each row, for a fit that has no draws."""
        return diagnose(self.fit, self.rates)

    def intervals(self, groups: Groups) -> pd.DataFrame:
        """Return each group's ``mean``, ``2.5%`` and ``97.5%``, or NaN, for a fit that has no draws."""
        weights = self.cell_weights if groups is self.cells else self.weights(groups)
        return pool(self.rows, groups, weights).fitted.reindex(columns=["mean", "2.5%", "97.5%"])

    def threshold(self, threshold: float | None) -> float | None:
        """Check a user's threshold, and return it on the scale of the fitted values."""
        if threshold is None:
            return None
        threshold = check_between(threshold, "threshold")
        return threshold / self.factor_of(threshold, "threshold")

    def factor_of(self, number: float, argument: str) -> float:
        """Return what a number from the user must be divided by, to be on the scale of the fitted values.

        With `per`, it is for that many people. One that suits the fitted values as it stands, at least as
        well, is taken as it stands, with a warning.
        """
        factor = self.unit.factor
        if self.per is None or factor == 1 or number <= 0:
            return 1.0
        if self._distance(number / factor) < self._distance(number):
            return factor
        warn(
            f"`{argument}` is per {self.per:,.10g} when `per` is given, but {number:g} suits the scale of "
            f"fitted(), so it is taken as {number * factor:,.10g} per {self.per:,.10g}. Write that, or leave "
            "out `per`."
        )
        return 1.0

    def _distance(self, number: float) -> float:
        """Return the ratio by which a number lies outside the range of the fitted values; one if inside."""
        lowest, highest = self._range
        return max(lowest / number, number / highest, 1.0)

    @cached_property
    def _range(self) -> tuple[float, float]:
        if isinstance(self.fit, Posterior):
            values = self.draws(self.cells, spaced(self.fit, _FEW_DRAWS)).matrix()
        else:
            values = self.intervals(self.cells).to_numpy()
        return float(np.nanmin(values)), float(np.nanmax(values))
