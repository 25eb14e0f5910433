"""A term's log-determinant as Stan takes it: a sum of functions of one hyperparameter each.

Each function is a sum of logarithms where that is exact, as for a scale, and otherwise a Chebyshev series.
See "The general density" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..._types import Array
from ...graph.chebyshev import refinements
from ...graph.logdet import WHOLE_WINDOW
from ...latent.densities import Density
from ...latent.structures import Powers, Values, factor_of, product
from ...latent.terms import Term
from ..transforms.weights import factor_table
from .series import padded

_REACH = 8.0  # in logs, from the peak to either end of a series for a parameter with no upper limit
_MARGIN = 0.01  # by which a series overlaps its window, at whose ends its cosine form has no derivative
_DEGREES = (16, 32, 64, 128, 256, 512)
_NEGLIGIBLE = 2e-5  # for the last coefficients of a series
_EXACT = 1e-7  # the residual up to which a sum of logarithms is taken as exact
_AGREES = 2e-3  # the error of a whole log-determinant that is borne at the points of the check
_CHECKS = 3  # random points


@dataclass(frozen=True)
class Coordinate:
    """The log of a parameter's distance from its lower limit, or its logit if it has two limits."""

    lower: float
    upper: float

    @property
    def bounded(self) -> bool:
        """Whether there is an upper limit."""
        return self.upper < np.inf

    def of(self, x: Any) -> Any:
        """Return the coordinate of a value."""
        with np.errstate(divide="ignore"):
            return np.log(x - self.lower) - (np.log(self.upper - x) if self.bounded else 0)

    def value(self, t: Any) -> Any:
        """Return the value at a coordinate."""
        return self.lower + ((self.upper - self.lower) * special.expit(t) if self.bounded else np.exp(t))

    def window(self, prior: Density, peak: float) -> Array:
        """Return the coordinates between which the posterior has all but a negligible part of its mass."""
        widest = WHOLE_WINDOW if self.bounded else self.of(peak) + np.array([-_REACH, _REACH])
        ends = np.clip([prior.lower, prior.upper], self.lower, self.upper)
        return np.clip(self.of(ends), *widest)


class TabulatedDeterminant:
    """A term's log-determinant over the range of its `priors`, around the `peak` of the posterior.

    Attributes
    ----------
    powers : dict
        The factors whose logarithms it holds, each with its multiplier.
    series : dict
        By hyperparameter, what Stan's ``extended_series`` reads.

    Raises
    ------
    ValueError
        If it is no sum of smooth functions of one hyperparameter each.
    """

    def __init__(self, term: Term, priors: dict[str, Density], peak: Values) -> None:
        self.term, self.peak = term, dict(peak)
        free = [name for name in term.limits if priors[name].lower < priors[name].upper]
        self.coordinates = {name: Coordinate(*term.limits[name]) for name in free}
        self.windows = {name: self.coordinates[name].window(priors[name], peak[name]) for name in free}
        self.powers: Powers = {}
        self.series: dict[str, Array] = {}
        for name in free:
            if (powers := self._as_logarithms(name)) is not None:
                self.powers |= powers
            else:
                self.series[name] = self._as_series(name)
        self._check()

    def __call__(self, values: Values) -> float:
        """Evaluate within the windows, up to a constant."""
        total = sum(power * np.log(product({key: 1}, values)) for key, power in self.powers.items())
        for name, series in self.series.items():
            total += np.polynomial.Chebyshev(series[8:], series[6:8])(self.coordinates[name].of(values[name]))
        return float(total)

    def _along(self, name: str) -> Callable[[float], float]:
        """Return the exact log-determinant as a function of one coordinate, with the rest at the peak."""
        return lambda t: self.term.log_determinant(self.peak | {name: self.coordinates[name].value(t)})

    def _as_logarithms(self, name: str) -> Powers | None:
        """Fit the logarithms of the positive factors that the term's weights have, if that is exact."""
        keys = sorted({key for _, own in self.term.parts for key in own if factor_of(key)[0] == name})
        limits = {name: np.array(self.term.limits[name])}
        keys = [key for key in keys if (product({key: 1}, limits) >= 0).all()]
        # Further out, the rounding of 1 - rho would hide an exact fit.
        low, high = self.windows[name]
        middle, half = (low + high) / 2, min((high - low) / 2, _REACH)
        t = middle + half * np.linspace(-1, 1, 7)
        values = {name: self.coordinates[name].value(t)}
        design = np.column_stack([np.ones(len(t)), *(np.log(product({key: 1}, values)) for key in keys)])
        exact = np.array(list(map(self._along(name), t)))
        fitted = np.linalg.lstsq(design, exact)[0]
        if not np.abs(design @ fitted - exact).max() < _EXACT + 1e-12 * np.abs(exact).max():
            return None
        return dict(zip(keys, fitted[1:], strict=True))

    def _as_series(self, name: str) -> Array:
        coordinate, window, exact = self.coordinates[name], self.windows[name], self._along(name)
        middle, half = window.mean(), np.ptp(window) / 2 + _MARGIN
        for coefficients in refinements(lambda x: exact(middle + half * x), _DEGREES):
            if np.abs(coefficients[-3:]).max() < _NEGLIGIBLE:
                break
        else:
            raise self._refusal(f"its log-determinant is no smooth function of {name}")
        tails = np.cumsum(np.abs(coefficients[::-1]))[::-1]
        coefficients = coefficients[: max(2, int((tails > _NEGLIGIBLE / 2).sum()))]
        covered = middle - half, middle + half
        slopes = np.polynomial.Chebyshev(coefficients, covered).deriv()(window)
        limits = coordinate.lower, coordinate.upper if coordinate.bounded else 0
        return np.r_[limits, window, slopes, covered, coefficients]

    def _check(self) -> None:
        """Compare the weights and the log-determinant with the term's own, where all hyperparameters move."""
        rng = np.random.default_rng(0)
        constant = self.term.log_determinant(self.peak) - self(self.peak)
        for _ in range(_CHECKS):
            values = dict(self.peak)
            for name, coordinate in self.coordinates.items():
                t = coordinate.of(self.peak[name]) + rng.normal()
                values[name] = coordinate.value(np.clip(t, *self.windows[name]))
            weights = [product(powers, values) for _, powers in self.term.parts]
            if not np.allclose(weights, self.term.weights(values), rtol=1e-9, atol=0):
                raise self._refusal("its precision is no sum of fixed matrices times products of powers")
            if not abs(self(values) + constant - self.term.log_determinant(values)) < _AGREES:
                raise self._refusal("its log-determinant is no sum of functions of one hyperparameter each")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f'Stan cannot express the term {self.term.name!r}: {reason}. Use method="ep".')


def determinant_data(tables: list[TabulatedDeterminant], names: list[str]) -> dict[str, Any]:
    """Return the arguments of ``further_determinants``, for hyperparameters in the order of `names`."""
    factors, power = factor_table([table.powers for table in tables], names)
    tabulated = [(table, name) for table in tables for name in table.series]
    series = padded([table.series[name] for table, name in tabulated])
    arguments = [(names.index(name) + 1, table.coordinates[name].bounded) for table, name in tabulated]
    return {
        "n_term_log": len(power),
        "term_log": factors,
        "term_log_power": power,
        "n_term_series": len(series),
        "n_term_degree": series.shape[1],
        "term_series": np.array(arguments, dtype=int),
        "term_logdet": series,
    }
