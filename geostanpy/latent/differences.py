"""Derivatives by finite differences. See "Finding the mode of the hyperparameters" in docs/methods.md."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime import in_threads
from .._types import Array


def jacobian(f: Callable[[Array], Any], t: Array, steps: Array, value: Any = None) -> Array:
    """Return the derivatives of `f` at `t`, one column a coordinate. Those of a gradient are the Hessian.

    The differences are central. Given the `value` of `f` at `t` they are one-sided, at half the cost.
    """
    columns = []
    for step, move in zip(steps, np.diag(steps), strict=True):
        if value is None:
            columns.append((f(t + move) - f(t - move)) / (2 * step))
        else:
            columns.append((f(t + move) - value) / step)
    return np.transpose(columns)


def gradient_and_hessian(
    f: Callable[[Array], float], t: Array, steps: Array, value: float, *, diagonal: bool = False
) -> tuple[Array, Array]:
    """Return the gradient and the Hessian of a function that has no derivatives, given its `value` at `t`.

    In d coordinates this takes d (d + 1) evaluations, or 2 d for the `diagonal` of the Hessian alone. They
    are shared among threads.
    """
    d, moves = len(t), np.diag(steps)
    pairs = [] if diagonal else list(itertools.combinations(range(d), 2))
    directions = [*moves, *(moves[i] + moves[j] for i, j in pairs)]
    up, down = np.reshape(
        in_threads(f, [t + sign * move for sign in (1, -1) for move in directions]), (2, -1)
    )
    with np.errstate(invalid="ignore"):
        along = up + down - 2 * value
        second = np.diag(along[:d])
        for (i, j), along_both in zip(pairs, along[d:], strict=True):
            # The second difference along the sum of two moves is H_ii + 2 H_ij + H_jj.
            second[i, j] = second[j, i] = (along_both - second[i, i] - second[j, j]) / 2
        return (up - down)[:d] / (2 * steps), second / np.outer(steps, steps)


def positive_definite(matrix: Array, least: float) -> Array:
    """Return the symmetric part of a matrix, with its eigenvalues made positive and at least `least`."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T
