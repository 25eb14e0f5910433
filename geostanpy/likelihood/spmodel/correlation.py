"""The covariance types, and the correlation functions of those for points."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ..._types import Array

Values = Mapping[str, float]

_LOG_GRID = np.linspace(np.log(1e-6), np.log(100.0), 5000)
_STEP = 1e-5  # of the central differences of a correlation function


@dataclass(frozen=True)
class Kernel:
    """A correlation function of scaled distance and of the shape parameter ``extra``.

    Attributes
    ----------
    function : callable
    extra : tuple or None
        The lowest, starting and highest value of the shape parameter, if there is one.
    bumpy : bool
        Whether the likelihood often has several peaks in the range.
    one_dimensional : bool
        Whether it is a valid correlation only along a line.
    """

    function: Callable[[Array, float], Array]
    extra: tuple[float, float, float] | None = None
    bumpy: bool = False
    one_dimensional: bool = False


def _compact(*coefficients: float, one_dimensional: bool = False) -> Kernel:
    """Return the kernel that is a polynomial up to the range, and zero beyond."""
    highest_first = coefficients[::-1]
    return Kernel(lambda t, _: np.polyval(highest_first, np.minimum(t, 1)), None, True, one_dimensional)


def _circular(t: Array, _: float) -> Array:
    u = np.minimum(t, 1)
    return (np.arccos(u) - u * np.sqrt(1 - u**2)) * 2 / np.pi


def _bessel_form(t: Array, smoothness: float) -> Array:
    a = np.maximum(t, 1e-40) * np.sqrt(2 * smoothness)
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * a**smoothness * special.kv(smoothness, a)


@lru_cache(maxsize=4)
def _matern_spline(smoothness: float) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline

    return CubicSpline(_LOG_GRID, _bessel_form(np.exp(_LOG_GRID), smoothness))


def _matern(t: Array, smoothness: float) -> Array:
    if t.size < len(_LOG_GRID):
        return _bessel_form(t, smoothness)
    # The Bessel function is slow, and the spline is within 1e-11 of it.
    log_t = np.log(np.maximum(t, 1e-40))
    result = _matern_spline(smoothness)(np.clip(log_t, _LOG_GRID[0], _LOG_GRID[-1]))
    tiny = log_t < _LOG_GRID[0]
    result[tiny] = _bessel_form(t[tiny], smoothness)
    return result


KERNELS = {
    "exponential": Kernel(lambda t, _: np.exp(-t)),
    "spherical": _compact(1, -3 / 2, 0, 1 / 2),
    "gaussian": Kernel(lambda t, _: np.exp(-np.minimum(t**2, 300))),
    "triangular": _compact(1, -1, one_dimensional=True),
    "circular": Kernel(_circular, bumpy=True),
    "cubic": _compact(1, 0, -7, 35 / 4, 0, -7 / 2, 0, 3 / 4),
    "pentaspherical": _compact(1, -15 / 8, 0, 5 / 4, 0, -3 / 8),
    "cosine": Kernel(lambda t, _: np.cos(t), bumpy=True, one_dimensional=True),
    "wave": Kernel(lambda t, _: np.sinc(t / np.pi), bumpy=True),
    "jbessel": Kernel(lambda t, _: special.j0(t), bumpy=True),
    "gravity": Kernel(lambda t, _: (1 + t**2) ** -0.5),
    "rquad": Kernel(lambda t, _: 1 / (1 + t**2)),
    "magnetic": Kernel(lambda t, _: (1 + t**2) ** -1.5),
    "matern": Kernel(_matern, (0.2, 1.0, 5.0)),
    "cauchy": Kernel(lambda t, extra: np.exp(-extra * np.log1p(t**2)), (1e-3, 1.0, 1e3)),
    "pexponential": Kernel(lambda t, extra: np.exp(-np.minimum(t**extra, 300)), (0.05, 1.0, 2.0)),
}
INDEPENDENT = ("none", "ie")
OSCILLATING = ("cosine", "wave", "jbessel")
AREAL = ("car", "sar")
TYPES = (*KERNELS, *INDEPENDENT, *AREAL)


def range_power(kind: str, values: Values) -> float:
    """Return the power that turns the kernel's length scale into its ``range`` parameter."""
    return values["extra"] if kind == "pexponential" else -1.0 if kind == "jbessel" else 1.0


def correlation(kind: str, distance: Array, values: Values) -> Array:
    """Return the correlation at each distance."""
    length = values["range"] ** (1 / range_power(kind, values))
    return KERNELS[kind].function(distance / length, values.get("extra", np.nan))


def correlation_slopes(
    kind: str,
    values: Values,
    distances: Array,
    weights: Array,
    names: Iterable[str],
    moments: Callable[[], tuple[Array, Array]],
) -> dict[str, float]:
    """Differentiate a weighted sum of correlations by the named parameters of the correlation function.

    For anisotropy, `moments` gives ``du * dv`` and ``dv ** 2`` of each pair, in `isotropic` coordinates.
    """

    def change(name: str) -> Array:
        moved = ({**values, name: values[name] * np.exp(step)} for step in (_STEP, -_STEP))
        return np.subtract(*(correlation(kind, distances, other) for other in moved))

    names, result = set(names), {}
    if "extra" in names:
        result["extra"] = float(np.vdot(weights, change("extra")) / (2 * _STEP * values["extra"]))
    if names & {"range", "rotate", "scale"}:
        weights = weights * change("range")
        result["range"] = weights.sum() / (2 * _STEP * values["range"])
    if names & {"rotate", "scale"}:
        # Stretching a distance has the same effect as shrinking the range.
        weights *= -range_power(kind, values) / (2 * _STEP) / np.where(distances > 0, distances**2, np.inf)
        (product, square), scale = moments(), values["scale"]
        result["rotate"] = float(np.vdot(weights, product) * (scale - 1 / scale))
        result["scale"] = -float(np.vdot(weights, square)) / scale
    return result


def isotropic(kind: str, coordinates: Array, values: Values) -> Array:
    """Return the coordinates in which correlation depends on distance alone."""
    if KERNELS[kind].one_dimensional:
        return coordinates[:, :1]
    if "rotate" not in values:
        return coordinates
    cos, sin, scale = np.cos(values["rotate"]), np.sin(values["rotate"]), values["scale"]
    return coordinates @ np.array([[cos, -sin / scale], [sin, cos / scale]])
