"""The three objectives, each minus a log likelihood of some kind, with analytic gradients.

Their argument holds the coefficients, the copula's strength, and the log dispersion if there is one.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ..._types import Array
from ...families import Family
from .copula import CopulaCurve
from .margins import Margins
from .rectangle import log_rectangle


class CopulaObjective(ABC):
    """An objective on a fixed design and graph. `work` is the size of the arrays in one evaluation."""

    work: int

    def __init__(self, X: Array, offset: Array, family: Family, curve: CopulaCurve) -> None:
        self.X, self.offset, self.family, self.curve = X, offset, family, curve

    def split(self, x: Array) -> tuple[Array, float, float | None]:
        """Return the linear predictor, the strength and the dispersion."""
        p = self.X.shape[1]
        linear = np.clip(self.X @ x[:p] + self.offset, -200, 200 if self.family.has_trials else 30)
        return linear, float(x[p]), float(np.exp(x[p + 1])) if self.family.has_dispersion else None

    def __call__(self, x: Array, z: Array) -> tuple[float, Array]:
        """Return the value and the gradient for the outcomes `z`."""
        linear, strength, dispersion = self.split(x)
        loglik, by_margins, by_strength = self._loglik(z, linear, strength, dispersion)
        return -loglik, -np.concatenate([by_margins[0] @ self.X, [by_strength], by_margins[1:].sum(axis=1)])

    @abstractmethod
    def _loglik(
        self, z: Array, linear: Array, strength: float, dispersion: float | None
    ) -> tuple[float, Array, float]:
        """Return the log likelihood, its derivatives as in `Margins.scores`, and that by the strength."""


class Pairwise(CopulaObjective):
    """The composite marginal likelihood of neighbours. An area that is in no pair enters by itself."""

    def __init__(self, X: Array, offset: Array, family: Family, curve: CopulaCurve, observed: Array) -> None:
        super().__init__(X, offset, family, curve)
        self.pairs = observed[curve.first] & observed[curve.second]
        self.ends = curve.first[self.pairs], curve.second[self.pairs]
        self.alone = observed & (np.bincount(np.concatenate(self.ends), minlength=len(X)) == 0)
        self.work = len(self.ends[0])

    def _loglik(
        self, z: Array, linear: Array, strength: float, dispersion: float | None
    ) -> tuple[float, Array, float]:
        margins, (i, j) = Margins(self.family, z, linear, dispersion), self.ends
        moments, slopes = self.curve.at(strength)
        (low, by_low), (high, by_high) = margins.quantile(0.0), margins.quantile(1.0)
        limits, sign = np.stack([low, high]), margins.sign[i] * margins.sign[j]
        log_p, by_i, by_j, by_r = log_rectangle(
            limits[:, i], limits[:, j], sign * moments.correlation[self.pairs]
        )
        by_margins = margins.scores * self.alone
        for side, by_limit in enumerate([by_low, by_high]):
            by_margins += by_limit * (np.bincount(i, by_i[side], len(z)) + np.bincount(j, by_j[side], len(z)))
        loglik = log_p.sum() + margins.log_mass[self.alone].sum()
        return loglik, by_margins, (sign * by_r) @ slopes.correlation[self.pairs]


class Jittered(CopulaObjective):
    """The copula's density at ``F(z) - U f(z)``, averaged over the rows of `uniforms`, times the masses.

    Random rows give the continuous extension; one row of halves gives the distributional transform.
    """

    def __init__(self, X: Array, offset: Array, family: Family, curve: CopulaCurve, uniforms: Array) -> None:
        super().__init__(X, offset, family, curve)
        self.uniforms, self.work = uniforms, uniforms.size

    def effective_draws(self, x: Array, z: Array) -> float:
        """Return how many of the rows of uniforms the average in effect rests on."""
        linear, strength, dispersion = self.split(x)
        exponents = self._terms(Margins(self.family, z[None], linear, dispersion), strength)[0]
        return float(1 / np.sum(special.softmax(exponents) ** 2))

    def _loglik(
        self, z: Array, linear: Array, strength: float, dispersion: float | None
    ) -> tuple[float, Array, float]:
        margins = Margins(self.family, z[None], linear, dispersion)
        exponents, by_margins, by_strength = self._terms(margins, strength)
        top = exponents.max()
        weights = np.exp(exponents - top)
        loglik = top + np.log(weights.mean()) + margins.log_mass.sum()
        weights /= weights.sum()
        return loglik, weights @ by_margins + margins.scores[:, 0], weights @ by_strength

    def _terms(self, margins: Margins, strength: float) -> tuple[Array, Array, Array]:
        """Return the log density of the copula for each row of uniforms, and its derivatives."""
        copula, rho = self.curve.copula, np.tanh(strength / 2)
        moments, slopes = self.curve.at(strength)
        q, by_margins = margins.quantile(np.where(margins.sign > 0, 1 - self.uniforms, self.uniforms))
        scale = margins.sign * np.exp(moments.log_variance / 2)
        w = scale * q  # on the scale of the CAR field, where the precision is sparse
        lag = (copula.A @ w.T).T
        image = copula.degree * w - rho * lag
        quadratic = w * image
        exponents = -(moments.logdet + (quadratic - q**2).sum(axis=1)) / 2
        by_rho = (w * lag).sum(axis=1) * (1 - rho**2) / 2
        by_strength = (by_rho - slopes.logdet - quadratic @ slopes.log_variance) / 2
        return exponents, by_margins * (q - scale * image), by_strength
