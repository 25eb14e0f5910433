"""Choose columns of a generalised linear model one at a time, by significance."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._runtime import progress_bar
from .._types import Array
from ..families import Family
from ..glm.deviance import expected_weights
from ..glm.fitting import fit_coefficients, fit_glm, is_extreme
from ..latent.mode import Outcome


@dataclass
class _Model:
    """A fit with the `chosen` candidates. `root` is the lower Cholesky factor of its information."""

    chosen: list[int]
    columns: Array
    coef: Array
    root: Array
    weights: Array
    score: Array


@dataclass
class Stepwise:
    """A search among `candidates` for columns to add to `X`. Every outcome is observed.

    A column enters by its score test and leaves by its Wald test. For Gaussian outcomes both are the t test.
    """

    X: Array
    candidates: Array
    y: Array
    trials: Array | None
    offset: Array
    family: Family

    def select(self, level: float, start_full: bool, quiet: bool = True) -> tuple[list[int], bool]:
        """Return the chosen columns, and whether the search ended by itself rather than at a failed fit."""
        start = list(range(self.candidates.shape[1])) if start_full else []
        model = self._fit(start, None)
        if model is None:
            return start, False
        seen = {frozenset(start)}
        with progress_bar("Selecting", quiet, unit=" steps") as bar:
            while True:
                bar.update()
                removal = self._removal(model, level)
                chosen, coef = removal or self._entry(model, level) or (model.chosen, model.coef)
                if not removal and frozenset(chosen) in seen:  # the two tests can disagree at the margin
                    return sorted(model.chosen), True
                seen.add(frozenset(chosen))
                following = self._fit(chosen, coef)
                if following is None:
                    return sorted(model.chosen), False
                model = following

    def _removal(self, model: _Model, level: float) -> tuple[list[int], Array] | None:
        """Return the model without its weakest candidate, and starting values, if that is not significant."""
        if not model.chosen:
            return None
        n, p = model.columns.shape
        fixed = self.X.shape[1]
        inverse_root = linalg.lapack.dtrtri(model.root, lower=True)[0]
        wald = (model.coef**2 / np.einsum("ij,ij->j", inverse_root, inverse_root))[fixed:]
        weakest = int(wald.argmin())
        statistic = wald[weakest] * ((n - p) / n if self.family.link == "identity" else 1)
        if self._p_value(statistic, n - p) <= level:
            return None
        j = fixed + weakest
        covariance = inverse_root.T @ inverse_root[:, j]
        coef = model.coef - covariance * model.coef[j] / covariance[j]
        return model.chosen[:weakest] + model.chosen[weakest + 1 :], np.delete(coef, j)

    def _entry(self, model: _Model, level: float) -> tuple[list[int], Array] | None:
        """Return the model plus the strongest candidate, and starting values, if that is significant."""
        n, p = model.columns.shape
        if len(model.chosen) == self.candidates.shape[1] or p >= n - 1:
            return None
        cross = (model.columns * model.weights[:, None]).T @ self.candidates
        explained = linalg.solve_triangular(model.root, cross, lower=True, check_finite=False)
        total = np.einsum("i,ij,ij->j", model.weights, self.candidates, self.candidates)
        information = total - np.einsum("ij,ij->j", explained, explained)
        information[information <= 1e-9 * total] = np.inf  # already in the model, or in its span
        slope = model.score @ self.candidates
        best = int(np.argmax(slope**2 / information))
        statistic = slope[best] ** 2 / information[best]
        if self.family.link == "identity":
            statistic *= (n - p - 1) / max(n - statistic, 1e-12)
        if self._p_value(statistic, n - p - 1) >= level:
            return None
        step = slope[best] / information[best]
        shift = linalg.solve_triangular(model.root, explained[:, best], lower=True, trans="T")
        return [*model.chosen, best], np.r_[model.coef - step * shift, step]

    def _p_value(self, squared: float, df: int) -> float:
        return special.fdtrc(1, df, squared) if self.family.link == "identity" else special.chdtrc(1, squared)

    def _fit(self, chosen: list[int], start: Array | None) -> _Model | None:
        """Fit a model, or return None if it has no maximum."""
        columns = np.hstack([self.X, self.candidates[:, chosen]])
        if start is not None and self.family.link == "identity":  # the starting values are exact
            sd = max(float(np.sqrt(np.mean((self.y - columns @ start - self.offset) ** 2))), 1e-100)
            return self._model(chosen, columns, start, sd)
        if start is not None and not self.family.has_dispersion:  # several times faster than a fresh fit
            outcome = Outcome(self.family, self.y, self.trials)
            coef, root = fit_coefficients(columns, outcome, self.offset, start, tolerance=1e-6)
            if root is not None and not is_extreme(outcome, columns @ coef + self.offset):
                return self._model(chosen, columns, coef, None, root)
        result = fit_glm(columns, self.y, self.family, trials=self.trials, offset=self.offset)
        return self._model(chosen, columns, result.coef, result.dispersion) if result.converged else None

    def _model(
        self,
        chosen: list[int],
        columns: Array,
        coef: Array,
        dispersion: float | None,
        root: Array | None = None,
    ) -> _Model | None:
        """Gather what the tests need at the maximum `coef`."""
        at = columns @ coef + self.offset, self.trials, dispersion
        weights, score = expected_weights(self.family, *at), self.family.derivatives(self.y, *at)[0]
        if root is None:
            root, failed = linalg.lapack.dpotrf((columns.T * weights) @ columns, lower=True, clean=True)
            if failed:
                return None
        return _Model(chosen, columns, coef, root, weights, score)
