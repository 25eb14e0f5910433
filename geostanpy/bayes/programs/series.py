"""Log-determinants as the series that Stan's ``series_at`` reads."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._types import Array
from ...graph.logdet import WHOLE_WINDOW
from ...latent.densities import Density
from ...latent.structures import Autoregression


@dataclass
class Window:
    """The part of rho's range, in logits, that a series covers. A narrow one takes few factorisations."""

    structure: Autoregression
    prior: Density
    ends: tuple[float, float] = WHOLE_WINDOW

    def _logit(self, rho: Array) -> Array:
        lower, upper = self.structure.limits[self.structure.rho]
        with np.errstate(divide="ignore"):
            return np.log(rho - lower) - np.log(upper - rho)

    def _widest(self) -> Array:
        ends = self._logit(np.array([self.prior.lower, self.prior.upper]))
        return np.clip(ends + np.array([-0.01, 0.01]), *WHOLE_WINDOW)

    def focus(self, center: float, sd: float) -> None:
        """Narrow to where a posterior with this mean and sd, in probits, has mass.

        The ends lie on a binary grid, so that similar fits on one graph share their factorisations.
        """
        shares = special.ndtr(np.clip(center + 10 * sd * np.array([-1, 1]), -7, 7))
        low, high = self._logit(self.prior.lower + (self.prior.upper - self.prior.lower) * shares)
        unit = 2.0 ** np.floor(np.log2(max(high - low, 1e-6) / 4))
        low, high = float(np.floor(low / unit) * unit), float(np.ceil(high / unit) * unit)
        if sd > 0.1:  # a posterior near a limit has a long tail towards it
            low, high = (-np.inf if low < -10 else low), (np.inf if high > 10 else high)
        self.ends = max(low, WHOLE_WINDOW[0]), min(high, WHOLE_WINDOW[1])

    def widen(self) -> None:
        """Cover all of the prior's range."""
        self.ends = WHOLE_WINDOW

    def is_crowded(self, rho: Array) -> bool:
        """Tell whether draws came near an end that cuts the posterior short."""
        if self.prior.lower == self.prior.upper:
            return False
        logits, (low, high), (lowest, highest) = self._logit(rho), self.ends, self._widest()
        margin = np.diff(np.percentile(logits, [16, 84]))[0]  # two standard deviations
        return bool(
            (low > lowest and logits.min() < low + margin)
            or (high < highest and logits.max() > high - margin)
        )

    def series(self) -> Array:
        """Return the limits of rho, the window, and the coefficients."""
        determinant, limits = self.structure.determinant, self.structure.limits[self.structure.rho]
        if (rho := self.prior.lower) == self.prior.upper:
            return np.array([rho - 1, rho + 1, -1, 1, determinant(rho), 0])
        low, high = map(float, np.clip(self.ends, *self._widest()))
        return np.r_[limits, low, high, determinant.series(*limits, (low, high))]


def padded(rows: list[Array], fewest: int = 0) -> Array:
    """Stack vectors, with zeros after the shorter ones."""
    table = np.zeros((len(rows), max([fewest, *map(len, rows)])))
    for row, values in zip(table, rows, strict=True):
        row[: len(values)] = values
    return table
