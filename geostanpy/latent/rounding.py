"""Keep rounding error from making a peak where a prior precision is huge.

See "Rounding" in docs/methods.md. In floating point, a precision ``tau R`` gives about ``tau eps |R|``, of
either sign, to a direction that R leaves free. As a scale falls to zero that swamps what the data says of the
direction, and a negative penalty can lift the density without limit.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._types import Array
from .assembly import Assembly

_ROUNDING = 4 * np.finfo(float).eps


def rounding_error(Q: Any, u: Array) -> float:
    """Return the size of the rounding error in ``u' Q u``. Added to that, it can only lower a density."""
    return float(_ROUNDING * (Q.diagonal() @ (u * u)))


def separate_unpenalised(assembly: Assembly) -> None:
    """Make each direction that a term leaves unpenalised a coordinate of the latent vector.

    It takes the place of one level, at which the rest of the term is pinned to zero. Its row and column of
    the precision, and its part in the constraints, are then exactly zero.
    """
    kept, directions = np.ones(assembly.size), sparse.csr_array((assembly.size, assembly.size))
    for term, place in zip(assembly.terms, assembly.places, strict=True):
        free = term.structure.unpenalised
        if free.size and term.structure.reduction is None:
            pins = place.start + linalg.qr(free.T, mode="r", pivoting=True)[1][: free.shape[1]]
            levels, columns = np.nonzero(free)
            entries = free[levels, columns] / np.abs(free).max(), (place.start + levels, pins[columns])
            directions += sparse.csr_array(entries, shape=directions.shape)
            kept[pins] = 0
    if kept.all():
        return
    others = sparse.diags_array(kept, format="csr")
    assembly.Z = assembly.Z @ (others + directions)
    assembly.expansion = assembly.expansion @ (others + directions)
    assembly.matrices = [others @ matrix @ others for matrix in assembly.matrices]
    assembly.constraints = assembly.constraints @ others
