"""The log-determinant of I - rho W, exactly and as a Chebyshev series."""

import numpy as np
from scipy import sparse, special

from .._types import Array
from .chebyshev import refinements
from .cholesky import Cholesky
from .core import per_graph
from .spectrum import eigen_range, symmetric_form

#: Series run over t = logit((rho - lower) / (upper - lower)). A uniform prior has mass 6e-10 outside this.
WHOLE_WINDOW = (-22.0, 22.0)
_DENSE_LIMIT = 300
_TOLERANCE = 1e-4


def rho_at(t: Array | float, lower: float, upper: float) -> Array:
    """Map the real line to the interval of rho."""
    return lower + (upper - lower) * special.expit(t)


@per_graph
def rho_limits(W: sparse.csr_array) -> tuple[float, float]:
    """Return the reciprocals of the extreme real parts of the eigenvalues; I - rho W is regular between."""
    if W.nnz == 0:
        raise ValueError("No area in `C` has a neighbour, so there is no spatial dependence to estimate.")
    smallest, largest = eigen_range(W)
    if largest == 0:
        raise ValueError(
            "In `C`, no chain of neighbours leads back to its start, so rho has no limits. Link both ways."
        )
    if symmetric_form(W) is None:
        # Beyond a complex pair the determinant can dip almost to zero, more sharply than a series can follow.
        smallest = float(np.clip(_least_real_part(W), -largest, smallest))
    return 1 / smallest, 1 / largest


def _least_real_part(W: sparse.csr_array) -> float:
    if W.shape[0] <= _DENSE_LIMIT:
        return eigenvalues(W).real.min()
    from scipy.sparse.linalg import ArpackError, eigs

    start = np.random.default_rng(0).normal(size=W.shape[0])
    try:
        return eigs(W, 2, which="SR", v0=start, maxiter=100, tol=1e-8, return_eigenvectors=False).real.min()
    except ArpackError:
        return -np.inf


class LogDeterminant:
    """The function log|I - rho W|: from eigenvalues on small maps, else from sparse factorisations.

    A `symmetric` W may have entries of either sign.
    """

    def __init__(self, W: sparse.csr_array, symmetric: bool = False) -> None:
        self._W, self._known = W, {0.0: 0.0}
        self._eigenvalues, self._cholesky = None, None
        if W.shape[0] <= _DENSE_LIMIT:
            self._eigenvalues = np.linalg.eigvalsh(W.toarray()) if symmetric else eigenvalues(W)
        elif (form := (W,) if symmetric else symmetric_form(W)) is not None:
            scaled = form[0]
            identity = sparse.eye_array(W.shape[0], format="csr")
            self._cholesky = Cholesky(identity + abs(scaled))
            self._values = self._cholesky.values(identity), self._cholesky.values(scaled)

    def __call__(self, rho: float) -> float:
        """Evaluate exactly at one value."""
        rho = float(rho)
        if self._eigenvalues is not None:
            return float(np.log(np.abs(1 - rho * self._eigenvalues)).sum())
        if (found := self._known.get(rho)) is None:
            if len(self._known) > 10_000:
                self._known.clear()
            found = self._known[rho] = self._factorise(rho)
        return found

    def _factorise(self, rho: float) -> float:
        if self._cholesky is not None:
            return self._cholesky.factor(self._values[0] - rho * self._values[1]).logdet
        from scipy.sparse.linalg import splu

        matrix = (sparse.eye_array(self._W.shape[0]) - rho * self._W).tocsc()
        return float(np.log(np.abs(splu(matrix, permc_spec="MMD_AT_PLUS_A").U.diagonal())).sum())

    def series(self, lower: float, upper: float, window: tuple[float, float] = WHOLE_WINDOW) -> Array:
        """Return Chebyshev coefficients over a window of t, good to about 1e-4 (1e-3 if W is asymmetric).

        The nodes are doubled, reusing the earlier ones, until the last coefficients are negligible.
        """
        middle, half = (window[0] + window[1]) / 2, (window[1] - window[0]) / 2
        degrees = (4, 8, 16, 32, 64, 128, 256, 512)
        for coefficients in refinements(
            lambda x: self(float(rho_at(middle + half * x, lower, upper))), degrees
        ):
            # A long series decays slowly, so the terms left out add up to several times the last.
            if np.abs(coefficients[-2:]).max() < _TOLERANCE / (4 if 32 < len(coefficients) < 256 else 1):
                tail = np.cumsum(np.abs(coefficients[::-1]))[::-1]
                return coefficients[: max(2, int((tail > _TOLERANCE / 10).sum()))]
        raise ValueError(
            f"log|I - rho W| is not smooth for rho between {lower:.4g} and {upper:.4g}. "
            "Row-standardise `C`, or narrow the prior of rho."
        )


@per_graph
def log_determinant(W: sparse.csr_array, symmetric: bool = False) -> LogDeterminant:
    """Return the function log|I - rho W|, shared by all fits on this graph."""
    return LogDeterminant(W, symmetric)


def eigenvalues(W: sparse.csr_array) -> Array:
    """Return all eigenvalues by a dense method; they are complex only if `W` has no symmetric form."""
    form = symmetric_form(W)
    if form is None:
        return np.linalg.eigvals(W.toarray())
    return np.linalg.eigvalsh(form[0].toarray())[::-1]
