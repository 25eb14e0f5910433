"""Expectation propagation, given the hyperparameters.

See "Expectation propagation" in docs/methods.md. Each outcome's likelihood, and each coefficient's prior, is
replaced by a normal *site* under which the mean and variance of its own variable are those of the tilted
marginal. So here the *variables* are the rows' linear predictors, followed by the model's own coefficients
less their prior locations. In *standard units* each has mean 0 and variance 1 under the sites.

A site's precision is never negative. Where a likelihood is not log-concave and asks for that, only the mean
is matched, and the draws get the missing variance with their skewness, in `Normal.sample`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._runtime import cached_property
from .._types import Array
from ..native.summaries import summed_moves
from .mode import Hessian, Mode
from .rounding import rounding_error
from .structures import Values
from .system import System
from .tilting import REACH, Tilted, as_powers

#: The most numbers to draw at once.
BLOCK = 2**21
#: The `Normal.error` below which the last correction of the means makes up for further sweeps.
NEARLY_SETTLED = 4.0
_MOST_SWEEPS, _MOST_WARM_SWEEPS = 60, 15  # from the mode, and from a neighbour's sites
_SETTLED = 0.04  # the largest change of a mean or sd, in sds; the last change is still made
_SETTLED_LIKELIHOOD = 0.05  # the same for the log marginal likelihood
_LONGEST_STEP = 3.0  # of any variable in one sweep, in sds
_SLOW = 0.6  # a sweep that leaves more than this share of the error is slow
_DAMPING_DOWN, _DAMPING_UP, _LEAST_DAMPING = 0.6, 1.1, 0.1
_NORMAL_DF = 1e12  # the degrees of freedom of a Student-t that stands for a normal
_MOST_BORROWED_SKEW = 2.0


@dataclass(frozen=True)
class Sites:
    """Log sites ``gradient (v - at) - precision (v - at)^2 / 2`` of the variables v.

    Attributes
    ----------
    at, gradient, precision : ndarray
    latent, coef : ndarray
        A guess at the posterior mean.
    constant : float
        What is added to the sum of the log sites.
    held_out : ndarray or None
        `Normal.leave_one_out` under the sites that led to these, if it was kept.
    """

    at: Array
    gradient: Array
    precision: Array
    latent: Array
    coef: Array
    constant: float = 0.0
    held_out: Array | None = None

    def gradient_at(self, v: Array) -> Array:
        """Return the derivative of each log site."""
        return self.gradient - self.precision * (v - self.at)


def mode_sites(system: System, mode: Mode) -> Sites:
    """Return the sites of the Laplace approximation, but for any negative precision."""
    prior = system.coefficients
    score, second = mode.likelihood.derivatives(mode.eta)[:2]
    coef = prior.back @ mode.coef[: len(prior.back)]
    gradient = np.r_[score, -prior.precision * coef]
    precision = np.r_[np.maximum(-second, 0), prior.precision]
    return Sites(np.r_[mode.eta, coef], gradient, precision, mode.latent, mode.coef)


def variables(system: System, latent: Array, coef: Array) -> Array:
    """Return the variables, without the offset, for a vector or for columns."""
    model, back = system.latent, system.coefficients.back
    return np.concatenate([model.Z @ latent + model.X @ coef, back @ coef[: len(back)]])


def variances(system: System, hessian: Hessian) -> Array:
    """Return the posterior variance of each variable, positive even where nothing moves it."""
    back = system.coefficients.back
    of_coef = ((back @ hessian.coef_covariance[: len(back), : len(back)]) * back).sum(axis=1)
    return np.concatenate([np.maximum(hessian.predictor_variance, 1e-16 * system.unit**2), of_coef])


class Normal:
    """The normal posterior that some sites give.

    Attributes
    ----------
    prior : tuple
        `System.prior` at these hyperparameters.
    hessian : Hessian
    latent, coef, mean : ndarray
        The means of the latent vector, of the coefficients' coordinates, and of the variables.
    """

    def __init__(self, system: System, values: Values, sites: Sites, prior: Any = None) -> None:
        self.system, self.values, self.sites = system, values, sites
        self.prior = prior or system.prior(values)
        (Q, basis_precision, log_normaliser), n = self.prior, len(system.offset)
        coef_precision = basis_precision + system.coefficient_precision(sites.precision[n:])
        self.hessian: Hessian = system.latent.hessian(Q, sites.precision[:n], coef_precision)
        # One Newton step from the guess reaches the mean, with less rounding than a solve from zero.
        latent, coef = self._transposed(sites.gradient_at(self._variables(sites.latent, sites.coef)))
        latent, coef = self.hessian.solve(latent - Q @ sites.latent, coef - basis_precision @ sites.coef)
        self.latent, self.coef = sites.latent + latent, sites.coef + coef
        self.mean = self._variables(self.latent, self.coef)
        penalty = self.latent @ (Q @ self.latent) + rounding_error(Q, self.latent)
        penalty += self.coef @ basis_precision @ self.coef
        self._log_prior_over_posterior = log_normaliser - (penalty + self.hessian.logdet) / 2

    def _variables(self, latent: Array, coef: Array) -> Array:
        found = variables(self.system, latent, coef)
        found[: len(self.system.offset)] += self.system.offset
        return found

    def _transposed(self, gradient: Array) -> tuple[Array, Array]:
        """Turn a gradient in the variables into one in the latent vector and the coefficients."""
        model, back, n = self.system.latent, self.system.coefficients.back, len(self.system.offset)
        coef = model.X.T @ gradient[:n]
        coef[: len(back)] += back.T @ gradient[n:]
        return model.Zt @ gradient[:n], coef

    @property
    def site_log_likelihood(self) -> float:
        """The log marginal likelihood if the sites are taken for the likelihood; it needs no variances."""
        sites, gap = self.sites, self.mean - self.sites.at
        log_sites = sites.constant + gap @ (sites.gradient - sites.precision * gap / 2)
        return float(self._log_prior_over_posterior + log_sites)

    @cached_property
    def sd(self) -> Array:
        """The standard deviation of each variable."""
        return np.sqrt(variances(self.system, self.hessian))

    @cached_property
    def _standard_sites(self) -> tuple[Array, Array]:
        """The gradient at the mean and the precision of each site, in standard units."""
        return self.sites.gradient_at(self.mean) * self.sd, self.sites.precision * self.sd**2

    def tilt(self, values: Values) -> Tilted:
        """Tilt each marginal by the likelihood at these hyperparameters."""
        likelihood: Any = self.system.likelihood(values)
        prior, n, (gradient, precision) = (
            self.system.coefficients,
            len(self.system.offset),
            self._standard_sites,
        )

        def log_ratio(z: Array, chosen: Array) -> Array:
            count = np.searchsorted(chosen, n)
            rows, coefs = chosen[:count], chosen[count:] - n
            v = self.mean[chosen] + z * self.sd[chosen]
            ratio = np.hstack([-z, z * z / 2]) @ np.array([gradient[chosen], precision[chosen]])
            if len(rows):
                ratio[:, :count] += likelihood.of_rows(rows).log_density(v[:, :count])
            if len(coefs):
                df = np.minimum(prior.df[coefs], _NORMAL_DF)
                ratio[:, count:] -= (df + 1) / 2 * np.log1p((v[:, count:] / prior.scale[coefs]) ** 2 / df)
            return ratio

        return Tilted(log_ratio, len(self.mean))

    @cached_property
    def tilted(self) -> Tilted:
        """The tilted marginals."""
        return self.tilt(self.values)

    def _site_changes(self, tilted: Tilted) -> tuple[Array, Array]:
        """Return what each site's gradient and precision must gain, in standard units."""
        precision = np.maximum(1 / tilted.variance - 1, -self._standard_sites[1])
        return tilted.mean * (1 + precision), precision

    def refitted(self, tilted: Tilted, damping: float = 1.0) -> Sites:
        """Return the sites that match tilted marginals, or go part of the way."""
        gradient, precision = (damping * change for change in self._site_changes(tilted))
        constant = (tilted.log_mass + (np.log1p(precision) - gradient**2 / (1 + precision)) / 2).sum()
        gradient = (self._standard_sites[0] + gradient) / self.sd
        precision = (self._standard_sites[1] + precision) / self.sd**2
        return Sites(self.mean, gradient, precision, self.latent, self.coef, float(constant))

    @cached_property
    def _last_step(self) -> tuple[Array, Array, Array]:
        """The step to the tilted means: of the latent vector, the coefficients and the standard variables."""
        latent, coef = self.hessian.solve(*self._transposed(self.tilted.mean / self.sd))
        return latent, coef, variables(self.system, latent, coef) / self.sd

    @cached_property
    def _last_gain(self) -> float:
        """What the sites' errors of mean add in pairs to the log marginal likelihood."""
        return float(self.tilted.mean @ (self._last_step[2] - self.tilted.mean)) / 2

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood, up to a constant."""
        return float(self._log_prior_over_posterior + self.tilted.log_mass.sum() + self._last_gain)

    @property
    def longest_step(self) -> float:
        """The most that a variable still has to move, in sds."""
        return float(np.abs(self._last_step[2]).max())

    @cached_property
    def error(self) -> float:
        """How far the sites are from their fixed point; below one is near enough."""
        precision = self._site_changes(self.tilted)[1]
        of_moments = max(self.longest_step, np.abs(precision).max() / 2)
        of_likelihood = max(abs(self._last_gain), precision @ precision / 4)
        return max(of_moments / _SETTLED, np.sqrt(of_likelihood / _SETTLED_LIKELIHOOD))

    @property
    def corrected(self) -> tuple[Array, Array, Array]:
        """The means of the latent vector, coefficients and variables, after the last step."""
        latent, coef, step = self._last_step
        return self.latent + latent, self.coef + coef, self.mean + step * self.sd

    def leave_one_out(self) -> Array:
        """Return the log density of each outcome under its cavity: the marginal without its own site."""
        gradient, precision = self._standard_sites
        cavity_precision = np.maximum(1 - precision, 1e-10)
        log_density = self.tilted.log_mass + (np.log(cavity_precision) - gradient**2 / cavity_precision) / 2
        return log_density[: len(self.system.offset)]

    def standardised(self, parts: tuple[Array, Array]) -> Array:
        """Return the variables, in sds, for columns of deviations of the latent vector and coefficients."""
        return variables(self.system, *parts) / self.sd[:, None]

    def regressed(self, moves: Array) -> tuple[Array, Array]:
        """Move everything by its regression on each variable, for columns of moves in standard units."""
        return self.hessian.solve_roughly(*self._transposed(moves / self.sd[:, None]))

    def from_others(self, moves: Array) -> Array:
        """Return how far each variable is taken along by the moves of all the others: ``(R - I) moves``."""
        return self.standardised(self.regressed(moves)) - moves

    def average(self, measure: Callable[[Array], Array], count: int, rng: np.random.Generator) -> Array:
        """Average a function of columns of about `count` normal draws of the variables, in standard units."""
        size = int(np.clip(BLOCK // len(self.sd), 1, count))
        draws = (self.standardised(self.hessian.sample(rng, size)) for _ in range(0, count, size))
        return np.mean([measure(z).mean(axis=-1) for z in draws], axis=0)

    def borrowed_skew(self, count: int, rng: np.random.Generator) -> Array:
        """Estimate the skewness ``sum_k skew_k r_jk^3`` that each variable j has from the others' sites."""

        def measure(z: Array) -> Array:
            hermite = z * z - 1
            return np.array([hermite * self.from_others(self.tilted.skew[:, None] * hermite), hermite**2])

        covariance, variance = self.average(measure, count, rng)
        return covariance / variance

    def transport(self, count: int, rng: np.random.Generator) -> Array:
        """Return the polynomial that moves each variable of a normal draw, for `sample`; variables by powers.

        It is the move to the tilted quantile, plus a stretch for the variance that pairs of skewed sites add.
        That is estimated from `count` draws; docs/methods.md derives its factor.
        """
        series, skew = self.tilted.series.copy(), self.tilted.skew
        if skew @ skew > 1e-4:
            borrowed = np.clip(self.borrowed_skew(count, rng), -_MOST_BORROWED_SKEW, _MOST_BORROWED_SKEW)
            series[1] += 2 / 9 * skew * borrowed
        return as_powers(series).T.copy()

    def sample(
        self, rng: np.random.Generator, size: int, transport: Array | None = None, paired: bool = False
    ) -> tuple[Array, Array]:
        """Draw columns of the latent vector and of the coefficients; normal ones without a `transport`.

        With one, each variable is moved, and takes all else along. The sum of these moves is right to first
        order for the whole joint distribution, so coefficients and totals get their skewness too, and
        constraints still hold. If `paired`, half of the normal draws mirror the others, which halves the
        work.
        """
        latent, coef = self.hessian.sample(rng, (size + 1) // 2 if paired else size)
        if paired:
            latent, coef = (np.hstack([half, -half[:, : size // 2]]) for half in (latent, coef))
        if transport is not None and np.abs(transport).max() > 1e-6:
            # This is `regressed` of the moves of the `standardised` draws, with no matrix of rows by draws.
            M, back = self.system.variable_map, self.system.coefficients.back
            sums = summed_moves(*M, self.sd, transport, REACH, np.vstack([latent, back @ coef]))
            moves = self.hessian.solve_roughly(sums[: len(latent)], back.T @ sums[len(latent) :])
            latent += moves[0]
            coef += moves[1]
        latent += self.corrected[0][:, None]
        coef += self.corrected[1][:, None]
        return latent, coef


def propagate(system: System, values: Values, start: Sites | None = None, enough: float = 1.0) -> Normal:
    """Update all sites at once until their `error` is below `enough`, from `start` or else from the mode.

    Raises
    ------
    numpy.linalg.LinAlgError
        If there is no normal approximation at all. One that has not settled is returned.
    """
    if start is not None:
        if system.family.name == "gaussian":
            start = _exact_sites(system, values, start)
        try:
            if (found := _sweep(Normal(system, values, start), enough, warm=True)).error < enough:
                return found
        except np.linalg.LinAlgError:
            pass
    mode = system.mode(values, None if start is None else start.at[: len(system.offset)])[0]
    return _sweep(Normal(system, values, mode_sites(system, mode)), enough, warm=False)


def _exact_sites(system: System, values: Values, sites: Sites) -> Sites:
    """Make normal outcomes' likelihoods their own sites, which saves a sweep."""
    n = len(system.offset)
    score, second = system.likelihood(values).derivatives(sites.at[:n])[:2]
    return replace(
        sites, gradient=np.r_[score, sites.gradient[n:]], precision=np.r_[-second, sites.precision[n:]]
    )


def _sweep(normal: Normal, enough: float, warm: bool) -> Normal:
    """Return the best of some damped sweeps. A `warm` start is given up sooner than that from the mode."""
    best, damping = normal, 1.0
    for _ in range(_MOST_WARM_SWEEPS if warm else _MOST_SWEEPS):
        if normal.error < enough or (warm and not normal.tilted.resolved):
            break
        # Many sites that ask for the same large move would overshoot together.
        share = damping * _LONGEST_STEP / max(normal.longest_step, _LONGEST_STEP)
        last = normal
        normal = Normal(last.system, last.values, last.refitted(last.tilted, share), last.prior)
        overshot = last.tilted.mean @ normal.tilted.mean < 0 or normal.error > last.error
        if overshot and normal.error > _SLOW * last.error:
            damping = max(_DAMPING_DOWN * damping, _LEAST_DAMPING)
        else:
            damping = min(_DAMPING_UP * damping, 1.0)
        best = min(best, normal, key=lambda found: found.error)
    return best
