"""Maximum pseudolikelihood, and its intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from .._errors import ConvergenceWarning, warn
from .._types import Array
from ..formula import Design
from ..glm.composite import FLAT, sandwich
from ..glm.fitting import whiten
from ..glm.separation import separated_rows, split_axes
from ..latent.newton import Exact, Iterate, maximise
from ..latent.search import multistart
from ..native import autologistic as native
from .sampler import Sampler

_RIVAL = 2.0  # how far below the best log pseudolikelihood another maximum counts as a rival
_LEAST_INFORMATION = 1e-10  # keeps a step finite where the outcomes are separated


@dataclass(frozen=True)
class PseudoOptimum:
    """A local minimum of minus the log pseudolikelihood, in whitened coordinates."""

    theta: Array
    value: float
    #: The inverse Hessian, on the directions that the data identify; `flat` has the others as columns.
    inverse: Array
    flat: Array
    converged: bool


class Pseudolikelihood:
    """The objective on whitened covariates. ``unwhiten @ theta`` gives the user's parameters."""

    def __init__(self, design: Design, graph: sparse.csr_array, sampler: Sampler) -> None:
        self.X, back = whiten(design.X)
        self.unwhiten = linalg.block_diag(back, 1.0)
        self.offset, self.A, self.sampler = design.offset, graph, sampler

    def evaluate(self, Z: Array, theta: Array) -> tuple[Array, Array]:
        """Return the value and the gradient for each row of `Z`."""
        return native.pseudolikelihood(
            self.sampler.graph, self.X, self.offset, Z, theta, self.sampler.threads
        )

    def hessian(self, z: Array, theta: Array) -> Array:
        """Return the observed information."""
        X, A, eta = self.X, self.A, theta[-1]
        linear = X @ theta[:-1] + self.offset
        mu = special.expit(linear)
        slope, lag = mu * (1 - mu), A @ (z - mu)
        p = special.expit(linear + eta * lag)
        jacobian = np.column_stack([X - eta * (A @ (slope[:, None] * X)), lag])
        H = jacobian.T @ ((p * (1 - p))[:, None] * jacobian)
        # The log odds are curved in the parameters, through the centring.
        curved = slope * (A @ (z - p))
        H[:-1, :-1] += eta * X.T @ ((curved * (1 - 2 * mu))[:, None] * X)
        H[:-1, -1] = H[-1, :-1] = H[-1, :-1] + curved @ X
        return H

    def descend(self, z: Array, start: Array, tolerance: float = 1e-14) -> PseudoOptimum:
        """Find the minimum downhill from `start`, for one data set or on average over the rows of `z`."""
        Z = np.atleast_2d(z)

        def log_likelihood(theta: Array, _: None) -> Iterate:
            values, gradients = self.evaluate(Z, theta)
            return Iterate(theta, -values.mean(), -gradients.mean(axis=0))

        def hessian(at: Iterate) -> Array:
            return np.mean([self.hessian(row, at.t) for row in Z[:3]], axis=0)  # a few rows steer as well

        found = maximise(log_likelihood, start, Exact(hessian, _LEAST_INFORMATION), tolerance=tolerance)
        curvature, axes = np.linalg.eigh(hessian(found))
        firm = curvature > FLAT
        inverse = axes[:, firm] / curvature[firm] @ axes[:, firm].T
        converged = bool(firm.all() and found.gradient @ inverse @ found.gradient < 1e-6)
        return PseudoOptimum(found.t, -float(found.log_density), inverse, axes[:, ~firm], converged)

    def minima(self, z: Array) -> list[PseudoOptimum]:
        """Return the lowest minimum from several starts, and then any that rival it.

        Centring makes the objective non-convex: under strong dependence a low, a middling and a high
        large-scale probability can all give much the same conditional probabilities.
        """
        X, n = self.X, len(z)
        level = X.T @ (special.logit(z.mean()) - self.offset + 4 * (z - z.mean())) / n
        first = self.descend(z, np.r_[level, 0.0])
        eta = first.theta[-1]
        # Below this strength the centred field rises with the linear predictor, which leaves one branch.
        if eta * (self.A @ self.A.sum(axis=1)).sum() / self.A.nnz <= 3:
            return [first]

        def solve(start: Array) -> Iterate:
            found = first if start is first.theta else self.descend(z, start)
            return Iterate(found.theta, -found.value, state=found)

        others = [np.r_[X.T @ (log_odds - self.offset) / n, eta] for log_odds in (-2.5, 0.0, 2.5)]
        return [found.state for found in multistart(solve, [first.theta, *others], within=_RIVAL)]

    def separation(self, z: Array, best: PseudoOptimum) -> Array:
        """Return, as columns, the directions of theta in which the covariates separate some outcomes."""
        directions = np.empty((self.X.shape[1], 0))
        if not best.converged or np.abs(self.X @ best.theta[:-1] + self.offset).max() > 6:
            axes, rank = split_axes(self.X[~separated_rows(self.X, z, np.ones(len(z)))])
            directions = axes[:, rank:]
        return np.pad(directions, ((0, 1), (0, 0)))

    def sandwich(self, best: PseudoOptimum, bootit: int, rng: np.random.Generator, quiet: bool) -> Array:
        """Return the sandwich covariance of the user's parameters."""
        linear = self.X @ best.theta[:-1] + self.offset
        draws = self.sampler.draws(linear, best.theta[-1], bootit, rng, "Sandwich", quiet)
        scores = np.concatenate([self.evaluate(Z, best.theta)[1] for _, Z in draws])
        return sandwich(best.inverse @ self.unwhiten.T, scores)

    def bootstrap(
        self, best: PseudoOptimum, bootit: int, rng: np.random.Generator, quiet: bool
    ) -> tuple[Array, Array]:
        """Return the covariance and the parametric bootstrap sample of the user's parameters."""
        sampler, linear = self.sampler, self.X @ best.theta[:-1] + self.offset
        sample, finite = np.empty((bootit, len(best.theta))), np.ones(bootit, bool)
        for block, Z in sampler.draws(linear, best.theta[-1], bootit, rng, "Bootstrap", quiet):
            sample[block] = native.refit(
                sampler.graph, self.X, self.offset, Z, best.theta, best.inverse, sampler.threads
            )
            for k in np.flatnonzero(np.isnan(sample[block, 0])):
                refit = self.descend(Z[k], best.theta)
                sample[block.start + k], finite[block.start + k] = refit.theta, refit.converged
        sample = sample @ self.unwhiten.T
        if finite.mean() < 0.99:
            warn(
                f"{(~finite).sum()} of {bootit} bootstrap data sets have no finite estimate (separation). "
                "They count towards the intervals, whose ends may then be arbitrary, but not towards the "
                'standard errors. Use fewer covariates, or method="Bayes" with a small `sigma`.',
                ConvergenceWarning,
            )
        usable = sample[finite] if finite.sum() > 1 else sample * np.nan
        return np.atleast_2d(np.cov(usable.T)), sample
