"""Intervals that allow for the covariance and dispersion parameters being estimates."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import special

from ..._errors import ConvergenceWarning, warn
from ..._runtime import without_threads
from ..._types import Array
from ...latent.differences import jacobian, positive_definite
from ...latent.importance import ImportanceSampler
from ...latent.newton import Bfgs, Iterate, maximise
from ...latent.search import Peak
from .correlation import KERNELS, range_power
from .space import Space
from .state import State, combinations

#: Gives some estimates and their standard errors, with the parameters of a state taken as known.
Estimator = Callable[[State], tuple[Array, Array]]

_STEP = 1e-3  # of the central differences, as a share of each parameter's scale
_ENOUGH, _MOST_POINTS = 48, 640  # the effective size of the importance sample, and its most points
_NODES = 48  # the most points that the mixture keeps
_LEAST_INFORMATION = 0.4  # about that of the logistic prior alone


class Curvature:
    """The covariance of the REML estimates from their observed information, for Satterthwaite's method.

    Parameters
    ----------
    state : State
    names : list of str
        The estimated parameters that are not on a boundary.
    """

    def __init__(self, state: State, names: list[str]) -> None:
        self._state, self._names, d = state, names, len(names)
        self._steps = _STEP * np.array([self._scale(name) for name in names])

        def score_and_covariance(values: dict[str, float]) -> Array:
            found = state.objective.evaluate(values, names, state.eta, True)
            score = -np.array([found.gradient.get(name, 0) for name in names]) / 2
            return np.r_[score * self._steps, found.solution.coef_covariance.ravel()]

        p = state.objective.p
        changes = self._differences(score_and_covariance, d + p * p)
        information, self._changes = -changes[:, :d], changes[:, d:].reshape(d, p, p)
        size = np.sqrt(np.abs(information.diagonal())) + 1e-300
        curvatures, axes = np.linalg.eigh((information + information.T) / 2 / np.outer(size, size))
        kept = curvatures > 1e-7
        self._root = axes[:, kept] / np.sqrt(curvatures[kept]) / size[:, None]

    def _differences(self, f: Callable[[dict[str, float]], Array], size: int) -> Array:
        """Return how `size` functions of the parameters change over each one's step, one row a parameter."""
        values, d = self._state.values, len(self._names)

        def moved(shares: Array) -> Array:
            moves = zip(self._names, shares * self._steps, strict=True)
            return f(values | {name: values[name] + move for name, move in moves})

        return jacobian(moved, np.zeros(d), np.full(d, 0.5)).T.reshape(d, size)

    def _scale(self, name: str) -> float:
        value, field = self._state.values[name], self._state.objective.field
        if name == "range" and field is not None:
            return min(field.highest - value, field.highest if value > 0 else value - field.lowest)
        return 1.0 if name == "rotate" else value

    def _freedom(self, changes: Array, count: int = 1) -> Array:
        """Return degrees of freedom from relative changes in variances, one row a parameter."""
        with np.errstate(divide="ignore"):
            return np.maximum(2 * count / ((self._root.T @ changes) ** 2).sum(axis=0), 1.0)

    def freedom(self, estimator: Estimator, se: Array) -> Array:
        """Return the degrees of freedom of each estimate."""
        changes = self._differences(lambda values: estimator(self._state.at(values))[1] ** 2, len(se))
        return self._freedom(changes / np.where(se > 0, se**2, np.inf))

    def joint_freedom(self, L: Array) -> float:
        """Return the denominator degrees of freedom for a test of independent contrasts.

        It matches the spread of their whole standardised covariance, so any basis gives the same.
        """
        rows = np.linalg.qr((L @ self._state.objective.basis).T)[0].T
        root = np.linalg.cholesky(rows @ self._state.solution.coef_covariance @ rows.T)
        rows = np.linalg.solve(root, rows)
        changes = np.reshape([rows @ change @ rows.T for change in self._changes], (-1, len(L) ** 2))
        spread = np.sum((self._root.T @ changes) ** 2)
        return max(2 * len(L) / spread, 1.0) if spread > 0 else np.inf


class ParameterMixture:
    """The posterior of the parameters under the restricted likelihood, as a few weighted points.

    Each parameter is a rising or falling function of a coordinate with a standard logistic prior; see
    `values`. The points come from adaptive importance sampling on a fixed lattice, so nothing is random.
    """

    def __init__(self, state: State, fixed: dict[str, float], free: list[str]) -> None:
        self._state = state
        self.nodes, self.weights = [(fixed, state.eta)], np.ones(1)
        if not free:
            return
        self._space = space = Space(state.objective, fixed, free)
        self._reach = np.sqrt(np.prod(space.lengths)) if state.objective.settings.spcov_type in KERNELS else 1
        points, etas, weights = self._sample(*self._peak())
        # Systematic resampling along the axis of most spread keeps the tails in proportion.
        centred = points - weights @ points
        order = np.argsort(centred @ np.linalg.eigh(centred.T * weights @ centred)[1][:, -1])
        drawn = np.searchsorted(np.cumsum(weights[order]), (np.arange(_NODES) + 0.5) / _NODES)
        kept, counts = np.unique(order[drawn], return_counts=True)
        self.nodes, self.weights = [(self.values(points[k]), etas[k]) for k in kept], counts / _NODES

    def _value(self, name: str, x: float) -> float:
        space, share = self._space, special.expit(x)
        low, high = space.axes[name].limits
        if name == "rotate":
            return self._state.values[name] + np.pi * (share - 0.5)
        if space.is_variance(name) or name == "dispersion":
            return space.units[name] * np.exp(np.clip(-2 * x if name == "dispersion" else 2 * x, -40, 16))
        if name == "range" and space.objective.field is None:
            return float(np.clip(self._reach * np.exp(x), low, high))
        return low * (high / low) ** share if name == "extra" else low + (high - low) * share

    def values(self, point: Array) -> dict[str, float]:
        """Return the parameters at a point.

        A standard deviation, the dispersion's inverse root and a range are log-logistic about a size that the
        data's units set. A shape is uniform in its log, and the others are uniform.
        """
        space = self._space
        values = space.fixed | {name: self._value(name, x) for name, x in zip(space.axes, point, strict=True)}
        if "range" in space.axes and space.objective.field is None:
            values["range"] **= range_power(space.objective.settings.spcov_type, values)
        if "ie" in space.axes:
            values["ie"] += space.objective.floor(values["de"])
        return space.objective.floored(values)

    def _start(self) -> Array:
        """Return a point near the estimates, but off the boundary."""
        grid, known = np.linspace(-3, 3, 25), dict(self._state.values)
        if "range" in self._space.axes and self._space.objective.field is None:
            known["range"] **= 1 / range_power(self._space.objective.settings.spcov_type, known)
        gaps = [[abs(self._value(name, x) - known[name]) for x in grid] for name in self._space.axes]
        return grid[np.argmin(gaps, axis=1)]

    def _density(self, point: Array, eta: Array, names: Sequence[str] = ()) -> Iterate:
        """Return the log posterior density and a GLM's linear predictor; given the `names`, the gradient."""
        found = self._state.objective.attempt(self.values(point), list(names), eta, True)
        if found is None:
            return Iterate(point, -np.inf)
        log_prior = np.sum(special.log_expit(point) + special.log_expit(-point))
        result = Iterate(point, log_prior - found.value / 2, state=getattr(found.solution, "eta", eta))
        if names:
            moving = list(found.gradient)
            by_parameter = -np.array([found.gradient[name] for name in moving]) / 2
            steps = np.full(len(point), 1e-5)
            chain = jacobian(lambda x: np.array([*map(self.values(x).get, moving)]), point, steps)
            result.gradient = by_parameter @ chain - np.tanh(point / 2)
        return result

    def _peak(self) -> tuple[Peak, Array]:
        """Return a normal approximation to the posterior, and a GLM's linear predictor at its centre."""
        d, density = len(self._space.axes), partial(self._density, names=list(self._space.axes))
        mode = maximise(
            density, self._start(), Bfgs(), bounds=[(-20, 20)] * d, tolerance=1e-3, state=self._state.eta
        )
        if not np.isfinite(mode.log_density):
            return Peak(mode.t, np.eye(d)), self._state.eta
        steps = np.full(d, 0.03)
        hessian = jacobian(lambda x: density(x, mode.state).gradient_or_nan, mode.t, steps, mode.gradient)
        information = positive_definite(-np.nan_to_num(hessian), _LEAST_INFORMATION)
        return Peak(mode.t, np.linalg.cholesky(np.linalg.inv(information))), mode.state

    def _sample(self, peak: Peak, eta: Array) -> tuple[Array, list[Array], Array]:
        """Return points, a GLM's linear predictor at each, and their importance weights."""

        def evaluate(point: Array, near: Array) -> tuple[float, Array]:
            found = self._density(point, near)
            return found.log_density, near if found.state is None else found.state

        try:
            with without_threads():  # the objective remembers its last solution
                sampler = ImportanceSampler(evaluate, peak, eta)
                sampler.run(wanted=_ENOUGH, most=_MOST_POINTS)
        except np.linalg.LinAlgError as error:
            raise ValueError(
                "The likelihood cannot be computed around the estimates, so it cannot be integrated. "
                "Simplify the covariance, or use uncertainty='plugin'."
            ) from error
        if sampler.effective < _ENOUGH / 4:
            warn(
                "The integral over the covariance parameters rests on few points, so intervals are rough. "
                "Simplify the covariance, or fix some values in `spcov_initial`.",
                ConvergenceWarning,
            )
        return sampler.points, sampler.states, sampler.weights

    def moments(self, estimator: Estimator) -> Array:
        """Return the estimates and the standard errors at each point: shape (2, estimates, points)."""
        return np.stack([estimator(self._state.at(values, eta)) for values, eta in self.nodes], axis=-1)

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        states = (self._state.at(values, eta) for values, eta in self.nodes)
        means, covariances = zip(
            *((s.solution.coef, s.solution.coef_covariance) for s in states), strict=True
        )
        return np.array(means), np.array(covariances)

    def combine(self, L: Array) -> Array:
        """Return the `moments` of linear combinations of the coefficients."""
        rows = L @ self._state.objective.basis
        return np.stack(
            [combinations(rows, *pair) for pair in zip(*self._coefficients, strict=True)], axis=-1
        )

    def student(self, L: Array) -> tuple[Array, Array, float]:
        """Return the centre, scale matrix and degrees of freedom of a t like the posterior of contrasts."""
        rows, w = L @ self._state.objective.basis, self.weights
        means, covariances = self._coefficients[0] @ rows.T, rows @ self._coefficients[1] @ rows.T
        centre, scale = w @ means, np.linalg.inv(np.tensordot(w, np.linalg.inv(covariances), 1))
        white = np.linalg.inv(np.linalg.cholesky(scale))
        logs = np.log(np.linalg.eigvalsh(white @ covariances @ white.T))
        spread = w @ (logs**2).mean(axis=1) - (w @ logs.mean(axis=1)) ** 2
        scale += (means - centre).T * w @ (means - centre)
        return centre, scale, max(2 / spread, 1.0) if spread > 1e-12 else np.inf

    def quantile(self, means: Array, sds: Array, share: float) -> Array:
        """Return a quantile of each row's mixture of normals, by Newton's method within a bracket."""
        own = means + special.ndtri(share) * sds
        low, high, x = own.min(axis=1), own.max(axis=1), own @ self.weights
        for _ in range(60):
            z = (x[:, None] - means) / sds
            gap = special.ndtr(z) @ self.weights - share
            if np.abs(gap).max(initial=0) < 1e-9:
                break
            low, high = np.where(gap < 0, x, low), np.where(gap > 0, x, high)
            with np.errstate(all="ignore"):
                x = x - gap * np.sqrt(2 * np.pi) / (np.exp(-(z**2) / 2) / sds @ self.weights)
            x = np.where((low <= x) & (x <= high), x, (low + high) / 2)
        return x
