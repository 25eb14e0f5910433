"""The posterior at some values of the hyperparameters, and the regression of its means on them.

See "The sampler's transforms" in docs/methods.md, under "Means".
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...latent.search import Peak
from ...latent.structures import Values
from ...latent.system import Approximation, Conditional
from ...latent.terms import Term

PROBE_STEP = 1.5  # standard deviations from the peak to a probe
_SQUASH = 4  # the limit of a squashed raw hyperparameter, as in Stan's `regressors`
_CUBIC_ROWS = 1000  # up to which one or two hyperparameters get cubic regressions
_MOST_CROSSED = 5  # hyperparameters, beyond which their cross products would outnumber all else
_TEMPER = 4  # a point counts as the posterior density to one over this power
_RIDGE = 1e-4  # tames the monomials that the important points do not decide
_MOST_PROBED = 3  # hyperparameters of one term
_FURTHEST_PROBE = 4.5  # probits


class Features:
    """Monomials of the squashed raw hyperparameters, as in ``regressors`` of the Stan code.

    Attributes
    ----------
    factors : ndarray
        The three factors of each monomial, as a column; 0 stands for the constant.
    points : ndarray
        Raw values at which to fit the transforms. They are fixed, and the first is the peak.
    """

    def __init__(self, dimension: int, degree: int, pairs_per_feature: int) -> None:
        factors = list(itertools.combinations_with_replacement(range(dimension + 1), degree))
        if dimension > _MOST_CROSSED:
            factors = [chosen for chosen in factors if len(set(chosen) - {0}) < 2]
        self.factors = np.array([(0,) * (3 - degree) + chosen for chosen in factors]).T
        self.size = self.factors.shape[1]

        # The points are spread a little wider than the posterior, and more so if they are many.
        pairs = pairs_per_feature * self.size if dimension else 0
        spread = (1.2 + 0.3 * pairs_per_feature) if dimension <= 3 else 1.2
        half = spread * np.random.default_rng(0).normal(size=(pairs, dimension))
        self.points = np.vstack([np.zeros(dimension), half, -half]).clip(-_SQUASH, _SQUASH)

    def __call__(self, raw: Array) -> Array:
        """Evaluate on rows of raw values."""
        squashed = np.column_stack([np.ones(len(raw)), _SQUASH * np.tanh(raw / _SQUASH)])
        return squashed[:, self.factors].prod(axis=1)


@dataclass
class SurveyPoint:
    """The posterior means at some hyperparameters, and each small term's precision given those before it."""

    values: Values
    effects: Array
    coef: Array
    precisions: list[Array]


class Survey:
    """The posterior at the points of some `Features`.

    Parameters
    ----------
    model : Approximation
    peak : Peak
    rows : int
        Those of the data.
    thorough : bool
        Whether to take three times as many points.
    describe : callable
        Turns the posterior at given hyperparameters into a `SurveyPoint`.
    """

    def __init__(
        self,
        model: Approximation,
        peak: Peak,
        rows: int,
        thorough: bool,
        describe: Callable[[Values, Conditional], SurveyPoint],
    ) -> None:
        self.hyper, self.peak = model.hyper, peak
        dimension = len(peak.center)
        degree = 3 if dimension <= 2 and rows <= _CUBIC_ROWS else 2
        self.features = Features(dimension, degree, 3 if thorough else 1)

        self.points: list[SurveyPoint] = []
        raws, log_densities = [], []
        for raw in self.features.points:
            log_density, found = model.explore(peak(raw), mean=True)
            if found is not None:
                self.points.append(describe(model.hyper.values(peak(raw)), found))
                raws.append(raw)
                log_densities.append(log_density)

        self.importance = np.exp((np.array(log_densities) - max(log_densities)) / _TEMPER)
        design = self.features(np.array(raws))
        weighted = design.T * self.importance
        ridge = np.diag(np.r_[0, np.full(self.features.size - 1, _RIDGE)])
        self._smoother = np.linalg.solve(weighted @ design + ridge, weighted)

    def regress(self, table: Array) -> Array:
        """Regress each column of a table with a row for each point; return a row of coefficients each."""
        return (self._smoother @ table).T

    def probes(self, term: Term) -> list[tuple[Values, Values]]:
        """Return values on either side of the peak, for each of a term's first few hyperparameters."""
        covariance = self.peak.root @ self.peak.root.T
        bounded = np.array([self.hyper.densities[name].upper < np.inf for name in self.hyper.free])
        limit = np.where(bounded, _FURTHEST_PROBE, np.inf)
        own = [k for k, name in enumerate(self.hyper.free) if name in term.limits]
        pairs: list[tuple[Values, Values]] = []
        for k in own[:_MOST_PROBED]:
            step = PROBE_STEP * covariance[k] / np.sqrt(covariance[k, k])
            up = np.clip(self.peak.center + step, -limit, limit)
            down = np.clip(self.peak.center - step, -limit, limit)
            pairs.append((self.hyper.values(up), self.hyper.values(down)))
        return pairs
