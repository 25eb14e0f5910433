"""The approximate methods: what each does at one value of the hyperparameters, and how it checks itself.

See "The Laplace approximation", "Expectation propagation" and "The self-check" in docs/methods.md. The result
at a point depends on the arguments alone, so points can be taken in any order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._runtime import in_threads
from .._types import Array
from . import checks
from .ep import NEARLY_SETTLED, Sites, mode_sites, propagate, variables, variances
from .integration import Effort
from .mode import Mode
from .quadrature import Quadrature
from .structures import Values
from .system import System

# The larger a model, the dearer a point, and the less of each row's uncertainty is the hyperparameters'. So
# each number of points is some work divided by that of one point, within limits.
_USUAL_WORK, _MOST_REFINING = 1e5, 1.5e6
_EFFECTIVE_POINTS = 10, 30  # for each hyperparameter
_MOST_POINTS = 80, 250  # likewise
_POINTS_OF_DRAWS = 32, 96
_STRETCH_DRAWS = 16  # at each point, for the transport
_CHECK_DRAWS = 64
_NEGLIGIBLE = 0.02  # a change of the log marginal likelihood that can hardly vary with the hyperparameters


@dataclass
class PointPosterior:
    """The posterior at one value of the hyperparameters.

    Attributes
    ----------
    mean, variance : ndarray
        Of the variables.
    sample : callable
        Draws columns of the latent vector and the coefficients, given a generator and their number.
    settled : bool
        Whether the iteration that found it settled.
    lacking_skew : ndarray or float
        The skewness of each row's own likelihood, if the draws lack it.
    log_ratio : float
        What the log marginal likelihood turned out to exceed that of the quadrature by.
    held_out : ndarray or None
        The log density of each outcome given the others, if the quadrature does not hold it.
    """

    mean: Array
    variance: Array
    sample: Any
    settled: bool
    lacking_skew: Array | float = 0.0
    log_ratio: float = 0.0
    held_out: Array | None = None


#: For each point that draws came from: its position in the quadrature, its share of them, and its posterior.
Visits = list[tuple[int, float, PointPosterior]]


class Method(ABC):
    """A way to approximate the posterior of a `system`; it calls `tick` after each point that it tries.

    Attributes
    ----------
    effort : Effort
    points_of_draws : int
        How many points the draws come from, unless more are needed.
    """

    def __init__(self, system: System, tick: Callable[[], Any]) -> None:
        self.system, self.tick = system, tick
        d, usual = len(system.hyper.free), _USUAL_WORK / system.work
        least = np.clip(usual, *np.multiply(d, _EFFECTIVE_POINTS))
        most = np.clip(_MOST_REFINING / system.size, *np.multiply(max(d, 4), _MOST_POINTS))
        self.effort = Effort(float(least), int(most))
        self.points_of_draws = int(np.clip(usual, *_POINTS_OF_DRAWS))

    @abstractmethod
    def _log_likelihood(self, values: Values, state: Any) -> tuple[float, Any]:
        """Return the log marginal likelihood, and a state, starting from that of a neighbour or None."""

    @abstractmethod
    def posterior(self, values: Values, state: Any, rng: np.random.Generator) -> PointPosterior:
        """Approximate the posterior at a point that has been evaluated."""

    @abstractmethod
    def discrepancy(self, quadrature: Quadrature, visits: Visits) -> checks.Discrepancy:
        """Estimate what a better approximation would change."""

    def evaluate(self, t: Array, state: Any) -> tuple[float, Any]:
        """Return the log posterior of the hyperparameters, and a state; minus infinity if that fails."""
        self.tick()
        return self.system.hyper.log_posterior(self._log_likelihood, t, state)

    def held_out(self, quadrature: Quadrature, visits: Visits) -> Iterator[tuple[float, Array]]:
        """Yield weights of points, and the log density there of each outcome given the others, if known."""
        return iter(())


class Laplace(Method):
    """A normal around the mode, with its mean corrected for skewness.

    A state is the `Mode`, without its factorisation, and the log marginal likelihood.
    """

    def _log_likelihood(self, values: Values, state: Any) -> tuple[float, tuple[Mode, float]]:
        mode, log_likelihood = self.system.mode(values, None if state is None else state[0].eta)
        return log_likelihood, (replace(mode, hessian=cast(Any, None)), log_likelihood)

    def posterior(self, values: Values, state: tuple[Mode, float], rng: Any) -> PointPosterior:
        """Approximate the posterior at a point that has been evaluated."""
        system, n, mode = self.system, len(self.system.offset), state[0]
        _, second, third = mode.likelihood.derivatives(mode.eta)
        Q, basis_precision, _ = system.prior(values)
        weights = -second if mode.converged else np.abs(second)
        hessian = system.latent.hessian(Q, weights, basis_precision + system.coefficient_precision())
        means = system.mean(replace(mode, hessian=hessian))

        def sample(rng: np.random.Generator, size: int) -> tuple[Array, Array]:
            latent, coef = hessian.sample(rng, size)
            latent += means[0][:, None]
            return latent, coef + means[1][:, None]

        mean, variance = variables(system, *means), variances(system, hessian)
        mean[:n] += system.offset
        skew = np.pad(third * variance[:n] ** 1.5, (0, len(mean) - n))
        return PointPosterior(mean, variance, sample, mode.converged, skew)

    def discrepancy(self, quadrature: Quadrature, visits: Visits) -> checks.Discrepancy:
        """Compare with expectation propagation."""
        chosen = checks.probes(quadrature)
        values, state = quadrature.point(chosen[0])
        laplace = self.posterior(values, state, None)
        better = propagate(self.system, values, mode_sites(self.system, state[0]))
        if better.error > 1:
            raise np.linalg.LinAlgError("Expectation propagation did not settle.")
        log_ratios, sites = [better.log_likelihood - state[1]], better.refitted(better.tilted)

        def log_ratio(k: int) -> float:
            values, state = quadrature.point(k)
            return propagate(self.system, values, sites).log_likelihood - state[1]

        log_ratios += in_threads(log_ratio, chosen[1:])
        return checks.Discrepancy(
            checks.extended(quadrature, chosen, log_ratios),
            variance=better.sd**2 * better.tilted.variance / laplace.variance - 1,
            mean=(better.corrected[2] - laplace.mean) / np.sqrt(laplace.variance),
            skew=checks.total_skew(better, _CHECK_DRAWS) - laplace.lacking_skew,
        )


class Propagation(Method):
    """Expectation propagation. A state is its `Sites`."""

    def _log_likelihood(self, values: Values, state: Sites | None) -> tuple[float, Sites]:
        found = propagate(self.system, values, state)
        sites = found.refitted(found.tilted) if found.error < 1 else found.sites
        return found.log_likelihood, replace(sites, held_out=found.leave_one_out())

    def posterior(self, values: Values, state: Sites, rng: np.random.Generator) -> PointPosterior:
        """Approximate the posterior at a point that has been evaluated."""
        found = propagate(self.system, values, state)
        sample = partial(found.sample, transport=found.transport(_STRETCH_DRAWS, rng))
        settled = found.error < NEARLY_SETTLED and found.tilted.resolved
        return PointPosterior(found.corrected[2], found.sd**2 * found.tilted.variance, sample, settled)

    def held_out(self, quadrature: Quadrature, visits: Visits) -> Iterator[tuple[float, Array]]:
        """Yield the weight of each point, and the log density there of each outcome given the others."""
        pairs = zip(quadrature.weights, quadrature.states, strict=True)
        return ((weight, sites.held_out) for weight, sites in pairs if weight > 1e-12)

    def discrepancy(self, quadrature: Quadrature, visits: Visits) -> checks.Discrepancy:
        """Estimate the terms of second order."""
        chosen = checks.probes(quadrature)
        middle = propagate(self.system, *quadrature.point(chosen[0]))
        variance = checks.missing_variance(middle, _CHECK_DRAWS)
        log_ratios = [checks.missing_log_likelihood(middle, _CHECK_DRAWS)]
        if abs(log_ratios[0]) < _NEGLIGIBLE:
            return checks.Discrepancy(np.zeros(len(quadrature.points)), variance)

        def log_ratio(k: int) -> float:
            return checks.missing_log_likelihood(propagate(self.system, *quadrature.point(k)), _CHECK_DRAWS)

        log_ratios += in_threads(log_ratio, chosen[1:])
        return checks.Discrepancy(checks.extended(quadrature, chosen, log_ratios), variance)
