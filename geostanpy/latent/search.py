"""The search over hyperparameters."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._types import Array


@dataclass
class Peak:
    """A normal approximation to the hyperparameters: ``center + root @ raw``, with raw standard normal."""

    center: Array
    root: Array

    def __call__(self, raw: Array) -> Array:
        """Map raw values, along the last axis, to unconstrained hyperparameters."""
        return self.center + raw @ self.root.T

    def standardise(self, t: Array) -> Array:
        """Map rows of unconstrained hyperparameters back to raw values."""
        return np.linalg.solve(self.root, (t - self.center).T).T

    @property
    def sd(self) -> Array:
        """The standard deviation of each hyperparameter."""
        return np.linalg.norm(self.root, axis=1)

    def matched(self, log_density: Callable[[Array], float]) -> "Peak":
        """Return the normal with a skewed density's mean and covariance, by importance sampling."""
        half = 2 * np.random.default_rng(0).normal(size=(15 * len(self.center), len(self.center)))
        raw = np.vstack([half, -half])
        heights = np.array([log_density(t) for t in self(raw)]) + (raw**2).sum(axis=1) / 8
        weights = special.softmax(heights)
        mean = weights @ raw
        # A share of the old covariance guards against a few points taking all the weight.
        covariance = 0.9 * ((raw - mean).T * weights) @ (raw - mean) + 0.1 * np.eye(len(mean))
        return Peak(self(mean), self.root @ np.linalg.cholesky(covariance))


def find_peak(log_density: Callable[[Array], float], start: Array) -> Peak:
    """Climb a smooth density of a few variables by Newton's method.

    Differences are taken over about one conditional standard deviation. That tolerates noise in the density,
    and measures the curvature at the scale on which it matters.
    """
    t, steps = np.array(start, dtype=float), np.full(len(start), 0.2)
    height, root = log_density(t), np.eye(len(t))
    for _ in range(60 if len(t) else 0):
        gradient, curvature = _differences(log_density, t, height, steps)
        if not np.isfinite(curvature).all():
            steps /= 4
            continue
        # Where the density is flat or convex, assume a standard deviation of 2.
        values, vectors = np.linalg.eigh(curvature)
        covariance = (vectors / np.maximum(np.abs(values), 0.25)) @ vectors.T
        root, move = np.linalg.cholesky(covariance), covariance @ gradient
        used, steps = steps, np.minimum(1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-12)), 0.5)
        if move @ gradient < 0.1 and (used < 10 * steps).all():
            return Peak(t + move, root)
        move *= min(1, 2 / np.abs(move).max())
        for length in 0.5 ** np.arange(8):
            if (trial := log_density(t + length * move)) > height:
                t, height = t + length * move, trial
                break
        else:
            if (used < 2 * steps).all():
                break
    return Peak(t, root)


def _differences(f: Callable[[Array], float], t: Array, height: float, steps: Array) -> tuple[Array, Array]:
    """Return the gradient, and minus the Hessian."""
    axes = np.diag(steps)
    up, down = (np.array([f(t + sign * axis) for axis in axes]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        curvature = np.diag(2 * height - up - down)
        for i, j in itertools.combinations(range(len(t)), 2):
            along = 2 * height - f(t + axes[i] + axes[j]) - f(t - axes[i] - axes[j])
            curvature[i, j] = curvature[j, i] = (along - curvature[i, i] - curvature[j, j]) / 2
        return (up - down) / (2 * steps), curvature / np.outer(steps, steps)
