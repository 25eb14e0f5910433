"""Preconditioned conjugate gradients, and the Lanczos matrix that they yield.

The algorithm is 9.1 of Saad (2003), *Iterative Methods for Sparse Linear Systems*, and its section 6.7.3
gives the Lanczos matrix. H is the matrix to invert, and P the preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array

_MAX_STEPS = 300
#: A right-hand side below this share of the tolerance counts as zero. Any other gets at least one step.
_NEGLIGIBLE = 1e-6


@dataclass
class Iterations:
    """The solution x of ``H x = b``, and the coefficients of the steps that led to it.

    Attributes
    ----------
    solution : ndarray
    norms : ndarray
        ``r' inv(P) r`` for the residual r before each step. The first is ``b' inv(P) b``.
    lengths : ndarray
        The length of each step.
    """

    solution: Array
    norms: Array
    lengths: Array

    def lanczos(self) -> tuple[Array, Array]:
        """Return the diagonal and the off-diagonal of the tridiagonal Lanczos matrix of ``inv(P) H``."""
        ratios = self.norms[1:] / self.norms[:-1]
        diagonal = 1 / self.lengths
        diagonal[1:] += ratios / self.lengths[:-1]
        return diagonal, np.sqrt(ratios) / self.lengths[:-1]


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    tolerance: float,
    preconditioned: Array | None = None,
) -> Iterations:
    """Solve ``H x = right``. The columns of a matrix are solved as one long vector, so scale them alike.

    Parameters
    ----------
    multiply, precondition : callable
        Multiply by H, and by ``inv(P)``.
    right : ndarray
    tolerance : float
        Of ``r' inv(P) r``, summed over the columns of the residual r.
    preconditioned : ndarray, optional
        ``inv(P) @ right``, if it is known.

    Raises
    ------
    numpy.linalg.LinAlgError
        If H is not positive definite, or the steps do not converge.
    """
    solution, residual = np.zeros(right.shape), right.copy()
    direction = precondition(residual) if preconditioned is None else preconditioned
    norm = float(np.vdot(residual, direction))
    norms: list[float] = []
    lengths: list[float] = []
    while not norm <= (tolerance if lengths else _NEGLIGIBLE * tolerance):
        image = multiply(direction)
        curvature = float(np.vdot(direction, image))
        if len(lengths) == _MAX_STEPS or not curvature > 0:
            raise np.linalg.LinAlgError("Conjugate gradients did not converge.")
        norms.append(norm)
        lengths.append(norm / curvature)
        solution += lengths[-1] * direction
        residual = residual - lengths[-1] * image
        preconditioned = precondition(residual)
        norm = float(np.vdot(residual, preconditioned))
        direction = preconditioned + norm / norms[-1] * direction
    return Iterations(solution, np.array(norms), np.array(lengths))
