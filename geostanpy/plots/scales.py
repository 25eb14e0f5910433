"""Colour scales: sequential, diverging about a centre, or in classes."""

import warnings
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import BoundaryNorm, FuncNorm, ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from .._errors import check_integer
from .._types import Array

_RATIOS = np.array(
    [1.01, 1.02, 1.03, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5, 1.7, 2, 2.5, 3, 4, 5, 10, 30, 100, 1000]
)
_STEPS = [1, 2, 2.5, 5, 10]
_MOST_CLASSIFIED = 500  # the optimal schemes take quadratic time


@dataclass
class Scale:
    """A norm and colour map, with ticks whose labels are `factor` times their values."""

    norm: Any
    cmap: Any
    ticks: Array
    factor: float
    extend: Any

    @property
    def labels(self) -> list[str]:
        """The ticks as text, with just enough digits to tell them apart."""
        shown = self.ticks * self.factor
        gap = np.diff(shown).min() if len(shown) > 1 else np.abs(shown).max() or 1
        digits = max(0, 1 - int(np.floor(np.log10(gap))))
        texts = [f"{value:,.{digits}f}" for value in np.round(shown, digits) + 0.0]
        while digits and all(text.endswith("0") for text in texts):
            texts, digits = [text[:-1].removesuffix(".") for text in texts], digits - 1
        return [text.replace("-", "\u2212") for text in texts]


def colour_scale(
    values: Array,
    *,
    centre: float | None = None,
    ratio: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    factor: float = 1,
    scheme: Any = None,
    k: int = 5,
) -> Scale:
    """Return one scale for all the finite values.

    Parameters
    ----------
    values : ndarray
    centre : float, optional
        The middle of a diverging scale, which is symmetric unless `limits` are given.
    ratio : bool
        Whether a diverging scale is logarithmic, so that half and double are equally far from `centre`.
    limits : (float, float), optional
        The ends of the scale. By default it covers the values.
    cmap : str or Colormap, optional
    factor : float
        What the labels are multiplied by.
    scheme : str or sequence of float, optional
        A scheme of mapclassify, such as ``"quantiles"``, or the breaks between classes.
    k : int
        The number of classes.
    """
    values = values[np.isfinite(values)]
    colours = matplotlib.colormaps.get_cmap(cmap or ("viridis" if centre is None else "RdBu_r"))
    if limits is not None and (np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf):
        raise ValueError(f"`limits` must be two finite numbers, the lower first; got {limits!r}.")
    if scheme is not None and limits is not None:
        raise ValueError("Give `limits` for a continuous scale or `scheme` for classes, not both.")
    if scheme is not None and len(values) and np.ptp(values) > 0:
        return _classes(_breaks(values, scheme, k), colours, centre, factor)
    if centre is None or (limits is not None and not limits[0] < centre < limits[1]):
        low, high = limits or ((values.min(), values.max()) if len(values) else (0, 1))
        if np.isclose(low, high, rtol=1e-12, atol=0):  # the values differ by rounding at most
            low, high = MaxNLocator().nonsingular(low, low)
        ticks = np.asarray(MaxNLocator(5, steps=_STEPS).tick_values(low, high))
        slack = 1e-9 * (high - low)
        norm, ticks = Normalize(low, high), ticks[(low - slack <= ticks) & (ticks <= high + slack)]
    elif ratio and centre > 0 and (values.min(initial=1) if limits is None else limits[0]) > 0:
        norm, ticks = _by_ratio(values, centre, limits, factor)
    else:
        norm, ticks = _by_difference(values, centre, limits)
    beyond = (values < norm.vmin).any() + 2 * (values > norm.vmax).any()
    return Scale(norm, colours, ticks, factor, ("neither", "min", "max", "both")[beyond])


def _reach(distances: Array) -> float:
    """Return the largest distance, widened by rounding so that the extreme value is inside the scale."""
    return float((1 + 1e-9) * np.abs(distances).max(initial=0)) or 1.0


def _by_difference(values: Array, centre: float, limits: tuple[float, float] | None) -> tuple[Any, Array]:
    def side(reach: float) -> Array:
        steps = np.asarray(MaxNLocator(3 - (limits is not None), steps=_STEPS).tick_values(0, reach))
        return steps[(steps > 0) & (steps <= reach * (1 + 1e-9))]

    low, high = limits or (centre - _reach(values - centre), centre + _reach(values - centre))
    norm = Normalize(low, high) if limits is None else TwoSlopeNorm(centre, low, high)
    return norm, centre + np.r_[-side(centre - low)[::-1], 0, side(high - centre)]


def _by_ratio(
    values: Array, centre: float, limits: tuple[float, float] | None, factor: float
) -> tuple[Any, Array]:
    def side(reach: float) -> Array:
        """Return one or two round ratios within a logarithmic reach."""
        within = _RATIOS[np.log(_RATIOS) <= reach * (1 + 1e-9)]
        if not len(within):
            return np.exp([reach / 2])
        return np.unique([within[np.abs(np.log(within) - np.log(within[-1]) / 2).argmin()], within[-1]])

    if limits is None:
        below = above = _reach(np.log(values / centre))
        norm: Any = LogNorm(centre * np.exp(-below), centre * np.exp(above))
    else:
        below, above = np.log(centre / limits[0]), np.log(limits[1] / centre)

        def forward(x: Array) -> Array:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.log(x / centre) / np.where(x < centre, below, above)

        norm = FuncNorm((forward, lambda t: centre * np.exp(t * np.where(t < 0, below, above))), *limits)
    exact = centre * np.r_[1 / side(below)[::-1], 1, side(above)]
    for digits in (2, 3, 4):
        ticks = np.array([float(f"{tick * factor:.{digits}g}") / factor for tick in exact])
        ticks[exact == centre] = centre
        if np.abs(np.log(ticks / exact)).max() < 0.04 * min(below, above):
            return norm, np.where((norm.vmin <= ticks) & (ticks <= norm.vmax), ticks, exact)
    return norm, exact


def _breaks(values: Array, scheme: Any, k: int) -> Array:
    """Return the ends of the classes. As in mapclassify, a class includes its upper end."""
    ordered = np.sort(values)
    if isinstance(scheme, str):
        import mapclassify

        if "jenks" in scheme.lower() and len(ordered) > _MOST_CLASSIFIED:
            ordered = ordered[np.linspace(0, len(ordered) - 1, _MOST_CLASSIFIED).astype(int)]
        k = min(check_integer(k, "k", 2), len(np.unique(ordered)))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Numba not installed")
                inner = np.asarray(mapclassify.classify(ordered, scheme, k=k).bins, dtype=float)
        except ValueError as error:
            raise ValueError(
                f"`scheme` must name a scheme of mapclassify, such as 'quantiles'. {error}"
            ) from None
    else:
        inner = np.asarray(scheme)
        if inner.ndim != 1 or inner.dtype.kind not in "iuf" or not (np.diff(inner) > 0).all():
            raise ValueError(f"`scheme` must be a name or a list of increasing breaks, not {scheme!r}.")
    return np.unique(np.r_[ordered[0], inner[(ordered[0] < inner) & (inner < ordered[-1])], ordered[-1]])


def _classes(breaks: Array, colours: Any, centre: float | None, factor: float) -> Scale:
    count = len(breaks) - 1
    places: Array = np.linspace(0.05, 0.95, count)
    if centre is not None:  # the hue tells the side of the centre, and the class that holds it is neutral
        above, below = breaks[:-1] >= centre, breaks[1:] <= centre
        steps: Array = np.cumsum(above) - np.cumsum(below[::-1])[::-1]
        places = 0.5 + 0.42 * steps / max(np.abs(steps).max(), 1)
    ends = np.r_[breaks[0], np.nextafter(breaks[1:], np.inf)]
    return Scale(BoundaryNorm(ends, count), ListedColormap(colours(places)), ends, factor, "neither")
