"""Separation: counts at the end of their range that the covariates predict perfectly.

It is a property of the design and the outcomes, so it is decided by a linear program, and not by how far a
search happened to run.
"""

from collections.abc import Iterable

import numpy as np

from .._errors import listing
from .._types import Array


def separated_rows(X: Array, y: Array, trials: Array | None) -> Array:
    """Tell which counts some direction of the coefficients fits ever better, while it fits none worse.

    `X` must be whitened. `trials` is None for counts that have no upper limit.
    """
    side = (y == (np.inf if trials is None else trials)) * 1.0 - (y == 0)
    axes, rank = split_axes(X[side == 0])
    pull, found = side[:, None] * X @ axes[:, rank:], np.zeros(len(y), bool)
    candidate = np.abs(pull).max(axis=1, initial=0) > 1e-8
    # A large enough multiple of one direction outweighs the next, so the rows found are set aside.
    while (rest := candidate & ~found).any():
        from scipy.optimize import linprog

        A, options = pull[rest], {"primal_feasibility_tolerance": 1e-9}
        best = linprog(-A.mean(axis=0), -A, np.zeros(len(A)), bounds=(-1, 1), options=options)
        if not best.success or not (gained := A @ best.x > 1e-6).any():
            break
        found[rest] = gained
    return found


def split_axes(X: Array) -> tuple[Array, int]:
    """Return orthonormal axes for the coefficients, and how many of the first these whitened rows fix."""
    p = X.shape[1]
    if not X.size:
        return np.eye(p), 0
    _, values, axes = np.linalg.svd(np.linalg.qr(X, mode="r"))
    rank = int(np.sum(values > 1e-8 * np.sqrt(len(X))))
    return axes.T if rank < p else np.eye(p), rank


def flat_parameters(directions: Array, X: Array) -> Array:
    """Tell which parameters move along the given directions (columns), allowing for the units of `X`."""
    units = np.ones(len(directions))
    constant = np.ptp(X, axis=0) == 0
    units[: X.shape[1]] = np.where(constant, np.abs(X[0]), X.std(axis=0))
    moves = np.abs(directions) * units[:, None]
    # An intercept moves a long way with a covariate that is far from zero, so it does not set the scale.
    others = np.delete(moves, np.flatnonzero(constant), axis=0).max(axis=0, initial=0)
    return (moves > 1e-3 * np.maximum(others, 1e-6 * moves.max(axis=0, initial=0))).any(axis=1)


def separation_note(names: Iterable[str], cause: str = "the covariates") -> str:
    """Return what every model says of the parameters that have no finite estimate."""
    return (
        f"Separation: {cause} separate some outcomes perfectly, so the likelihood has no maximum and there "
        f"is no finite estimate of {listing(names)}. "
    )


#: What follows the note for a fit by maximum likelihood.
ARBITRARY = (
    "The values shown for them are arbitrary and have no intervals. Remove the covariate at fault, or merge "
    "its levels."
)
