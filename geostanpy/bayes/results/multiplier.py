"""The spatial multiplier inv(I - rho W), for many values of rho and without dense matrices.

What it yields is smooth in rho, so it is computed at a few values and interpolated to the draws.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import sparse, special

from ..._errors import check_integer, check_memory, warn
from ..._types import Array
from ...graph.chebyshev import refinements
from ...graph.cholesky import Cholesky
from ...graph.logdet import eigenvalues, log_determinant, rho_at
from ...graph.spectrum import eigen_range, symmetric_form
from .blocks import progress, slices
from .linear import Linear

_DENSE = 300  # areas, up to which eigenvalues are quickest
_TOLERANCE = 1e-7  # for the last Chebyshev coefficients; the error is well below them
_NARROWEST = 0.01  # half the range of logit(rho); any less and rounding would spoil derivatives
_MOST_POWERS = 400  # beyond which a factorisation is quicker than the series


class Multiplier:
    """The multiplier at each of the values `rho`; with `approx`, its series up to the power `K`."""

    def __init__(self, W: sparse.csr_array, rho: Array, approx: bool, K: int) -> None:
        self.W, self.rho, self.n = W, rho, W.shape[0]
        K = check_integer(K, "K")
        self.K = K if approx else None
        if approx and (left_out := (np.abs(rho).mean() * eigen_range(W)[1]) ** (K + 1)) > 0.01:
            warn(
                f"With K={K} the series leaves out terms of relative size {left_out:.2g}. "
                "Raise `K`, or use approx=False, which is exact."
            )

    @cached_property
    def limits(self) -> tuple[float, float]:
        """An interval on which I - rho W is not singular."""
        smallest, largest = eigen_range(self.W)
        reach = 1 + 2 * float(np.abs(self.rho).max())  # without cycles, any interval will do
        return (1 / smallest, 1 / largest) if largest else (-reach, reach)

    def apply(self, B: Array) -> Array:
        """Multiply each column of `B` by the multiplier of its own draw."""
        result = np.empty_like(B)
        if self._powers(self.rho) is None:
            for s in progress(range(len(self.rho))):
                result[:, s] = self._solve(self.rho[s], B[:, s : s + 1])[:, 0]
            return result
        for draws in slices(len(self.rho), self.n):
            result[:, draws] = self._solve(self.rho[draws], np.ascontiguousarray(B[:, draws]))
        return result

    def apply_linear(self, mu: Linear) -> Linear:
        """Apply the multiplier to a product of few columns, with a few solves in all."""
        assert not mu.latent
        sizes = np.abs(mu.design).max(axis=0)
        sizes[sizes == 0] = 1
        series = self._series(lambda rho: self._solve(rho, mu.design / sizes))
        basis = chebyshev.chebvander(self._window[2], len(series) - 1).T
        weights = basis[:, None, :] * (sizes[:, None] * mu.weights)
        return Linear(series.transpose(1, 0, 2).reshape(self.n, -1), weights.reshape(-1, len(self.rho)))

    def averages(self) -> tuple[Array, Array]:
        """Return the mean diagonal and mean row sum (first axis) of the multiplier, and of it times W."""
        if self.K is not None:
            powers = self._power_averages(self.K + 1)
            return polynomial.polyval(self.rho, powers[:-1]), polynomial.polyval(self.rho, powers[1:])
        lagged = np.stack([self._mean_diagonal(), self._mean_row_sum()])
        return 1 + self.rho * lagged, lagged

    def weighted_averages(self, G: sparse.csr_array, effects: Array) -> Array:
        """Return the mean diagonal and mean row sum (first axis) of the multiplier times ``diag(G @ u)``.

        `effects` holds one u for each draw.
        """
        flipped = Multiplier(sparse.csr_array(self.W.T), self.rho, False, 1)
        flipped.K = self.K

        def weights(rho: float) -> Array:
            column_sums = flipped._solve(rho, np.ones((self.n, 1)))[:, 0]
            return np.stack([self._diagonal(rho), column_sums]) @ G / self.n

        series = self._series(weights)
        basis = chebyshev.chebvander(self._window[2], len(series) - 1)
        return np.einsum("sd,dks->ks", basis, series @ effects.T)

    def _diagonal(self, rho: float) -> Array:
        if self.K is None and self._symmetric is not None:
            analysis, identity, S, _ = self._symmetric
            return analysis.factor(identity - rho * S).inverse_diagonal()
        diagonal = np.empty(self.n)
        for rows in slices(self.n, self.n):
            unit = np.eye(self.n, rows.stop - rows.start, k=-rows.start)
            diagonal[rows] = self._solve(rho, unit)[rows].diagonal()
        return diagonal

    def _mean_diagonal(self) -> Array:
        """Use that tr(W inv(I - rho W)) is minus the derivative of log|I - rho W|."""
        if self.n <= _DENSE:
            values = eigenvalues(self.W)
            return (values / (1 - self.rho[:, None] * values)).real.mean(axis=1)
        logdet, (lower, upper), (_, half, x) = log_determinant(self.W), self.limits, self._window
        series = self._series(lambda rho: logdet(rho) / self.n, size=min(half, 1.0))
        speed = half * (self.rho - lower) * (upper - self.rho) / (upper - lower)
        return -chebyshev.chebval(x, chebyshev.chebder(series)) / speed

    def _mean_row_sum(self) -> Array:
        sums = self.W.sum(axis=1)
        if np.allclose(self.W @ sums, sums.max() * sums, rtol=1e-13, atol=0):  # as when row-standardised
            return sums.mean() / (1 - self.rho * sums.max())
        series = self._series(lambda rho: self._solve(rho, sums[:, None]).mean())
        return chebyshev.chebval(self._window[2], series)

    def _power_averages(self, highest: int) -> Array:
        """Return the mean diagonal and the mean row sum of each power of W."""
        totals, sums, flipped = np.zeros((highest + 1, 2)), np.ones(self.n), sparse.csr_array(self.W.T)
        for k in range(highest + 1):
            totals[k, 1], sums = sums.sum(), self.W @ sums
        for start in progress(range(0, self.n, 2000)):
            # The diagonal of W^(a + b) pairs the rows of W^a with the columns of W^b.
            rows = columns = sparse.eye_array(min(2000, self.n - start), self.n, k=start, format="csr")
            for k in range(highest + 1):
                totals[k, 0] += rows.multiply(columns).sum()
                rows, columns = (rows, columns @ flipped) if k % 2 else (rows @ self.W, columns)
        return totals / self.n

    @cached_property
    def _window(self) -> tuple[float, float, Array]:
        """The middle and half the range of logit(rho), and the draws on a scale from -1 to 1."""
        lower, upper = self.limits
        t = special.logit((self.rho - lower) / (upper - lower))
        middle, half = (t.max() + t.min()) / 2, max(np.ptp(t) / 2, _NARROWEST)
        return middle, half, (t - middle) / half

    def _series(self, function: Callable[[float], Any], size: float | None = None) -> Array:
        """Return a function's Chebyshev coefficients, doubling the nodes until the last are negligible."""
        middle, half, _ = self._window
        sizes = {}

        def at(x: float) -> Any:
            value = function(float(rho_at(middle + half * x, *self.limits)))
            sizes[x] = np.abs(value).max()
            check_memory(3 * len(sizes) * np.size(value), "The multiplier", "Use fewer covariates.")
            return value

        for series in refinements(at, 2 ** np.arange(2, 11)):
            # Against the value at the lowest rho, as those near the upper limit can be far larger.
            if np.abs(series[-2:]).max() <= _TOLERANCE * (size or sizes[min(sizes)]):
                return series
        raise ValueError(
            f"inv(I - rho W) is nearly singular for rho between {self.rho.min():.6g} and "
            f"{self.rho.max():.6g}. Row-standardise the weights, or narrow the prior of rho."
        )

    def _powers(self, rho: Any) -> int | None:
        """Return how many powers to sum; None if too many would be needed for an exact result."""
        if self.K is not None:
            return self.K
        rate = np.abs(rho).max() * self._norm
        if rate > 1e-13 ** (1 / _MOST_POWERS):
            return None
        return int(np.log(1e-13) / np.log(max(rate, 1e-13))) + 1

    @cached_property
    def _norm(self) -> float:
        return min(self.W.sum(axis=k).max() for k in (0, 1))

    @cached_property
    def _symmetric(self) -> tuple[Cholesky, Array, Array, Array] | None:
        if (form := symmetric_form(self.W)) is None:
            return None
        analysis, identity = Cholesky(form[0]), sparse.eye_array(self.n, format="csr")
        return analysis, analysis.values(identity), analysis.values(form[0]), form[1][:, None]

    def _solve(self, rho: Any, B: Array) -> Array:
        if (powers := self._powers(rho)) is not None:
            result = B
            for _ in range(powers):
                result = self.W @ result
                result *= rho
                result += B
            return result
        if self._symmetric is not None:
            analysis, identity, S, d = self._symmetric
            return analysis.factor(identity - rho * S).solve(d * B) / d
        from scipy.sparse.linalg import splu

        return splu((sparse.eye_array(self.n) - rho * self.W).tocsc()).solve(B)
