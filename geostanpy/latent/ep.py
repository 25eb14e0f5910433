"""Expectation propagation, given the hyperparameters.

Each outcome's likelihood, and each coefficient's prior, is replaced by a normal *site* under which the mean
and variance of its own variable are those of the tilted marginal. So here the *variables* are the rows'
linear predictors, followed by the model's own coefficients less their prior locations.

A site's precision is never negative. Where a likelihood is not log-concave and asks for that, only the mean
is matched, and the draws get the missing variance with their skewness, in `Normal.moves`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from .mode import Hessian, Mode
from .structures import Values
from .system import System
from .tilting import Tilted, displace, tilt

#: The most numbers to draw at once.
BLOCK = 2**21
_AT_ONCE = 2**14  # values of a likelihood, each of which may be a sum over censored counts
_MOST_SWEEPS = 60
_SETTLED = 0.04  # the largest change of a mean or sd, in sds; the last change is still made
_MISFIT = 0.05  # of the log marginal likelihood


@dataclass(frozen=True)
class Sites:
    """Log sites ``pull (v - at) - weight (v - at)^2 / 2`` of the variables v, whose sum is raised by `level`.

    `latent` and `coef` are a guess at the posterior mean, and `grid` is the quadrature that last served.
    """

    at: Array
    pull: Array
    weight: Array
    latent: Array
    coef: Array
    level: float = 0.0
    grid: int = 0
    #: `Normal.leave_one_out` under the sites that led to these, if it was kept.
    held_out: Array | None = None

    def slope(self, v: Array) -> Array:
        """Return the derivative of each log site."""
        return self.pull - self.weight * (v - self.at)


def mode_sites(system: System, mode: Mode) -> Sites:
    """Return the sites of the Laplace approximation, but for any negative precision."""
    own, (score, second) = system.coefficients, mode.likelihood.derivatives(mode.eta)[:2]
    at = own.back @ mode.coef[: len(own.back)]
    pull, weight = np.r_[score, -own.precision * at], np.r_[np.maximum(-second, 0), own.precision]
    return Sites(np.r_[mode.eta, at], pull, weight, mode.latent, mode.coef)


def variables(system: System, latent: Array, coef: Array) -> Array:
    """Return the variables, without the offset, for a vector or for columns."""
    model, back = system.latent, system.coefficients.back
    return np.concatenate([model.Z @ latent + model.X @ coef, back @ coef[: len(back)]])


def variances(system: System, hessian: Hessian) -> Array:
    """Return the posterior variance of each variable, positive even where nothing moves it."""
    back = system.coefficients.back
    own = ((back @ hessian.coef_covariance[: len(back), : len(back)]) * back).sum(axis=1)
    return np.r_[np.maximum(hessian.predictor_variance, 1e-16 * system.unit**2), own]


class Normal:
    """The normal posterior that some sites give.

    Attributes
    ----------
    latent, coef, mean : ndarray
        The means of the latent vector, of the coefficients' coordinates, and of the variables.
    """

    def __init__(self, system: System, values: Values, sites: Sites) -> None:
        self.system, self.values, self.sites = system, values, sites
        model, n = system.latent, len(system.offset)
        Q, further = system.precision(values), system.dense_prior(values, np.zeros(len(sites.at) - n))[0]
        precision, normaliser = system.dense_prior(values, sites.weight[n:])
        self.hessian: Hessian = model.hessian(Q, sites.weight[:n], precision)
        offset = np.pad(system.offset, (0, len(sites.at) - n))
        latent, coef = self._gather(sites.slope(offset + variables(system, sites.latent, sites.coef)))
        latent, coef = self.hessian.solve(latent - Q @ sites.latent, coef - further @ sites.coef)
        self.latent, self.coef = sites.latent + latent, sites.coef + coef
        self.mean = offset + variables(system, self.latent, self.coef)
        penalty = self.latent @ (Q @ self.latent) + self.coef @ further @ self.coef
        self._height = normaliser - (penalty + self.hessian.logdet) / 2

    def _gather(self, pull: Array) -> tuple[Array, Array]:
        model, back, n = self.system.latent, self.system.coefficients.back, len(self.system.offset)
        coef = model.X.T @ pull[:n]
        coef[: len(back)] += back.T @ pull[n:]
        return model.Zt @ pull[:n], coef

    @property
    def frozen_height(self) -> float:
        """The log marginal likelihood if the sites are taken for the likelihood; it needs no variances."""
        sites, gap = self.sites, self.mean - self.sites.at
        return float(self._height + sites.level + gap @ (sites.pull - sites.weight * gap / 2))

    @cached_property
    def sd(self) -> Array:
        """The standard deviation of each variable."""
        return np.sqrt(variances(self.system, self.hessian))

    @cached_property
    def _standard(self) -> tuple[Array, Array]:
        return self.sites.slope(self.mean) * self.sd, self.sites.weight * self.sd**2

    def tilt(self, values: Values) -> Tilted:
        """Tilt each marginal by the likelihood at these hyperparameters."""
        likelihood, own, n = self.system.likelihood(values), self.system.coefficients, len(self.system.offset)
        (slope, curvature), df = self._standard, np.minimum(own.df, 1e12)

        def log_ratio(z: Array) -> Array:
            v = self.mean + z * self.sd
            ratio = np.hstack([-z, z * z / 2]) @ np.array([slope, curvature])
            step = _AT_ONCE // n + 1
            for k in range(0, len(z), step):
                ratio[k : k + step, :n] += likelihood.log_density(v[k : k + step, :n])
            ratio[:, n:] -= (df + 1) / 2 * np.log1p((v[:, n:] / own.scale) ** 2 / df)
            return ratio

        return tilt(log_ratio, self.sites.grid)

    @cached_property
    def tilted(self) -> Tilted:
        """The tilted marginals."""
        return self.tilt(self.values)

    def _changes(self, tilted: Tilted) -> tuple[Array, Array]:
        """Return what each site's slope and curvature must gain, in standard units."""
        mean, variance = tilted.cumulants[:2]
        curvature = np.maximum(1 / variance - 1, -self._standard[1])
        return mean * (1 + curvature), curvature

    def refitted(self, tilted: Tilted, damping: float = 1.0) -> Sites:
        """Return the sites that match tilted marginals, or go part of the way."""
        (slope, curvature), (pull, weight) = self._standard, (damping * x for x in self._changes(tilted))
        level = (tilted.log_mass + (np.log1p(weight) - pull**2 / (1 + weight)) / 2).sum()
        pull, weight = (slope + pull) / self.sd, (curvature + weight) / self.sd**2
        return Sites(self.mean, pull, weight, self.latent, self.coef, float(level), tilted.grid)

    @cached_property
    def _correction(self) -> tuple[Array, Array, Array]:
        """The move of the latent vector, coefficients and standardised variables towards the tilted means."""
        latent, coef = self.hessian.solve(*self._gather(self.tilted.cumulants[0] / self.sd))
        return latent, coef, variables(self.system, latent, coef) / self.sd

    @cached_property
    def _overlap(self) -> float:
        """What the sites' errors of mean add in pairs to the log marginal likelihood."""
        mean = self.tilted.cumulants[0]
        return float(mean @ (self._correction[2] - mean)) / 2

    @property
    def height(self) -> float:
        """The log marginal likelihood, up to a constant."""
        return float(self._height + self.tilted.log_mass.sum() + self._overlap)

    @property
    def error(self) -> float:
        """How far the sites are from their fixed point; below one is near enough."""
        curvature = self._changes(self.tilted)[1]
        largest = max(np.abs(self._correction[2]).max(), np.abs(curvature).max() / 2)
        return max(largest / _SETTLED, np.sqrt(max(abs(self._overlap), curvature @ curvature / 4) / _MISFIT))

    @property
    def corrected(self) -> tuple[Array, Array, Array]:
        """The means of the latent vector, coefficients and variables, with the last correction."""
        latent, coef, move = self._correction
        return self.latent + latent, self.coef + coef, self.mean + move * self.sd

    def leave_one_out(self) -> Array:
        """Return the log density of each outcome under its cavity: the marginal without its own site."""
        (slope, curvature), n = self._standard, len(self.system.offset)
        left = np.maximum(1 - curvature, 1e-10)
        return (self.tilted.log_mass + (np.log(left) - slope**2 / left) / 2)[:n]

    def standard(self, parts: tuple[Array, Array]) -> Array:
        """Return the variables, in sds, for columns of deviations of the latent vector and coefficients."""
        return variables(self.system, *parts) / self.sd[:, None]

    def carried(self, moves: Array) -> tuple[Array, Array]:
        """Move everything by its regression on each variable, for columns of moves in standard units."""
        return self.hessian.solve_roughly(*self._gather(moves / self.sd[:, None]))

    def from_others(self, moves: Array) -> Array:
        """Return how far each variable is taken along by the moves of all the others."""
        return self.standard(self.carried(moves)) - moves

    def average(
        self, measure: Callable[[Array, np.random.Generator], Array], count: int, seed: int = 0
    ) -> Array:
        """Average a function of columns of normal draws of the variables, in standard units."""
        rng, size = np.random.default_rng(seed), int(np.clip(BLOCK // len(self.sd), 1, count))
        batches = range(-(-count // size))
        draws = (self.standard(self.hessian.sample(rng, size)) for _ in batches)
        return np.mean([measure(z, rng).mean(axis=-1) for z in draws], axis=0)

    def borrowed_skew(self, count: int, seed: int = 0) -> Array:
        """Estimate from draws the skewness that each variable has from the sites of the others."""

        def measure(z: Array, _: np.random.Generator) -> Array:
            square = z * z - 1
            return np.array(
                [self.from_others(self.tilted.cumulants[2][:, None] * square) * square, square * square]
            )

        gained, scale = self.average(measure, count, seed)
        return gained / scale

    @cached_property
    def series(self) -> Array:
        """The Hermite series that carries each variable to its tilted marginal."""
        return self.tilted.displacement()

    def widening(self, count: int, seed: int = 0) -> Array:
        """Return a stretch of each variable that gives the variance which pairs of skewed sites add.

        To variable i they add half the sum of ``skew_j skew_k r_ij r_ik r_jk^2``. The series give a ninth.
        """
        skew = self.tilted.cumulants[2]
        return (
            2 / 9 * skew * np.clip(self.borrowed_skew(count, seed), -2, 2) if skew @ skew > 1e-4 else 0 * skew
        )

    def moves(self, z: Array, widening: Array) -> tuple[Array, Array]:
        """Return what turns normal deviations, whose variables are z, into those of the tilted posterior.

        Each variable is moved to its tilted quantile, and takes all else along. The sum of these moves is
        right to first order for the whole joint distribution, so coefficients and totals get their skewness
        too, and constraints still hold.
        """
        series = self.series.copy()
        series[1] += widening
        return self.carried(displace(series, z))

    def sample(
        self, rng: np.random.Generator, size: int, widening: Array | None = None, paired: bool = False
    ) -> tuple[Array, Array]:
        """Draw columns of the latent vector and of the coefficients; normal ones without a `widening`.

        If `paired`, half mirror the others. That halves the work, and costs means and tails no accuracy.
        """
        draws = self.hessian.sample(rng, -(-size // 2) if paired else size)
        if paired:
            draws = (
                np.hstack([draws[0], -draws[0][:, : size // 2]]),
                np.hstack([draws[1], -draws[1][:, : size // 2]]),
            )
        if widening is not None and np.abs(self.series).max() > 1e-6:
            for draw, move in zip(draws, self.moves(self.standard(draws), widening), strict=True):
                draw += move
        for draw, mean in zip(draws, self.corrected, strict=False):
            draw += mean[:, None]
        return draws


def propagate(system: System, values: Values, start: Sites | None = None, enough: float = 1.0) -> Normal:
    """Update all sites at once until their `error` is below `enough`, from `start` or else from the mode.

    Raises
    ------
    numpy.linalg.LinAlgError
        If there is no normal approximation at all. One that has not settled is returned.
    """
    if start is not None:
        try:
            if (found := _iterate(system, values, start, enough, trusted=False)).error < enough:
                return found
        except np.linalg.LinAlgError:
            pass
    sites = mode_sites(
        system, system.mode(values, None if start is None else start.at[: len(system.offset)])[0]
    )
    return _iterate(system, values, sites, enough, trusted=True)


def _iterate(system: System, values: Values, sites: Sites, enough: float, trusted: bool) -> Normal:
    best = normal = Normal(system, values, sites)
    damping = 1.0
    for _ in range(_MOST_SWEEPS if trusted else _MOST_SWEEPS // 4):
        if normal.error < enough or not (trusted or normal.tilted.resolved):
            break
        # Many sites that ask for the same large move would overshoot together.
        reach = 3 / max(np.abs((normal.corrected[2] - normal.mean) / normal.sd).max(), 3)
        last, normal = normal, Normal(system, values, normal.refitted(normal.tilted, damping * reach))
        turned = last.tilted.cumulants[0] @ normal.tilted.cumulants[0] < 0 or normal.error > last.error
        slow = normal.error > 0.6 * last.error
        damping = max(0.6 * damping, 0.1) if turned and slow else min(1.1 * damping, 1.0)
        best = min(best, normal, key=lambda found: found.error)
    return best
