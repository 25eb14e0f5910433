"""The coordinates in which the free parameters are searched, their limits, and where to start."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from ..._types import Array
from ...glm.deviance import expected_weights
from .correlation import KERNELS, OSCILLATING, Values, range_power
from .objective import Objective

FEW_ROWS = 500  # up to which every fit is cheap enough for a wide search
_TINY = 0.01  # the coordinate of a variance that is 1e-4 of its unit


@dataclass
class Axis:
    """A coordinate for one parameter.

    Attributes
    ----------
    forward, backward : callable
        From the parameter to the coordinate, and back.
    limits : tuple
        Those of the parameter.
    inside : tuple or None
        Narrower limits, beyond which the likelihood is too flat to tell the estimate from the limit.
    """

    forward: Callable[[float], float]
    backward: Callable[[float], float]
    limits: tuple[float, float]
    inside: tuple[float, float] | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits of the coordinate."""
        return self.forward(self.limits[0]), self.forward(self.limits[1])

    def value(self, t: float) -> float:
        """Return the parameter at a coordinate. Rounding does not carry it beyond a limit."""
        value = float(self.backward(t))
        return next((limit for limit in self.limits if math.isclose(value, limit, rel_tol=1e-12)), value)

    def side(self, t: float) -> str | None:
        """Name the limit that the coordinate is at, if any."""
        low, high = self.bounds if self.inside is None else map(self.forward, self.inside)
        return "lower" if t < low + 1e-4 else "upper" if t > high - 1e-4 else None


# Near a limit that the optimum may lie on, each coordinate is linear in its parameter. On a pure log scale
# the search would creep towards the limit without reaching it.
def _variance(unit: float, lowest: float = 1e-6) -> Axis:
    bend = 0.01 * unit
    return Axis(lambda v: np.log1p(v / bend), lambda t: bend * np.expm1(t), (lowest * unit, 1e7 * unit))


def _dispersion(unit: float) -> Axis:
    bend = 100 * unit
    return Axis(
        lambda f: -np.log1p(bend / f),
        lambda t: bend / np.expm1(-t),
        (1e-4 * min(unit, 1), max(1e6, 1e4 * unit)),
    )


def _autocorrelation(low: float, high: float, positive: bool) -> Axis:
    margin, start, width = 1e-5 * min(1, 10 * high), low - 1e-3 * high, high - low + 2e-3 * high
    limits = margin if positive else low + margin, high - margin
    return Axis(
        lambda r: special.logit((r - start) / width), lambda t: start + width * special.expit(t), limits
    )


class Space:
    """The parameters of an objective.

    Attributes
    ----------
    fixed : dict
        The values of those that are not estimated.
    axes : dict
        The coordinates of the others. That of ``ie`` measures its excess over the floor, and that of a
        point covariance's ``range`` the length scale.
    units : dict
        A typical size for each variance and for the dispersion.
    """

    def __init__(
        self, objective: Objective, fixed: dict[str, float], free: list[str], units: Values | None = None
    ) -> None:
        self.objective, self.fixed, self._kind = objective, fixed, objective.settings.spcov_type
        self.spread = residual_spread(objective)
        self.units = {name: self._unit(name) for name in free} | dict(units or {})
        self.axes = {name: self._axis(name) for name in free}

    def _unit(self, name: str) -> float:
        """Return the size a parameter would have if it alone explained the residuals."""
        objective = self.objective
        if name == "dispersion":
            assert objective.plain.dispersion is not None
            plain = objective.plain.dispersion
            return min(plain, 10 / self.spread) if objective.family.is_count else plain
        if name in objective.sites.effects:
            return self.spread / (objective.sites.effects[name].power(2).sum() / objective.n or 1.0)
        return self.spread * (objective.field.degree if name == "de" and objective.field else 1)

    def is_variance(self, name: str) -> bool:
        """Tell whether a parameter is a variance."""
        return name not in ("range", "rotate", "scale", "dispersion", "extra" * (self._kind in KERNELS))

    def _axis(self, name: str) -> Axis:
        field, settings = self.objective.field, self.objective.settings
        if self.is_variance(name):
            floored = name == "ie" and self.objective.floor(float(self._kind in KERNELS)) > 0
            return _variance(self.units[name], 0.0 if floored else 1e-6)
        if name == "dispersion":
            return _dispersion(self.units[name])
        if name == "rotate":
            return Axis(float, float, (-np.inf, np.inf))
        if name == "scale":
            return Axis(np.log, np.exp, (1e-3, 1.0))
        if name == "extra":
            shape = KERNELS[self._kind].extra
            assert shape is not None
            return Axis(np.log, np.exp, (shape[0], shape[2]))
        if field is not None:
            low = -field.highest if settings.range_positive else field.lowest
            return _autocorrelation(low, field.highest, settings.range_positive)
        near, far = self.lengths
        return Axis(np.log, np.exp, (1e-3 * near, 1e4 * far), (0.05 * near, 50 * far))

    @cached_property
    def lengths(self) -> tuple[float, float]:
        """The usual distance to a nearest neighbour, and the extent of the points."""
        coordinates = self.objective.sites.coordinates
        assert coordinates is not None
        points = np.unique(coordinates[:, : 2 - KERNELS[self._kind].one_dimensional], axis=0)
        if len(points) < 2:
            raise ValueError(
                "All the points are at one place. Check the coordinates, or use spcov_type='none'."
            )
        nearest = KDTree(points).query(points, 2)[0][:, 1]
        return float(np.median(nearest)), float(np.linalg.norm(np.ptp(points, axis=0)))

    def magnified(self, t: Array, gradient: Array) -> "Space | None":
        """Return a space with smaller units, if a variance is too small for its coordinate to resolve.

        That happens when one source of variation dwarfs the others. The variance then lies just above its
        lower limit, or the `gradient` of the log likelihood presses it against that limit.
        """
        tiny = {name: k for k, name in enumerate(self.axes) if self.is_variance(name) and t[k] < _TINY}
        inside = any(t[k] > self.axes[name].bounds[0] + 1e-9 for name, k in tiny.items())
        pressing = any(-gradient[k] * t[k] > 0.005 for k in tiny.values())
        if not (inside or pressing):
            return None
        smaller = {name: 1e-5 * self.units[name] for name in tiny}
        return Space(self.objective, self.fixed, list(self.axes), {**self.units, **smaller})

    def boundary(self, t: Array) -> dict[str, str]:
        """Return the parameters that lie at a limit, and which limit it is."""
        sides = {name: axis.side(at) for (name, axis), at in zip(self.axes.items(), t, strict=True)}
        if self._kind == "jbessel" and sides.get("range"):  # its range is the reciprocal of a length
            sides["range"] = "upper" if sides["range"] == "lower" else "lower"
        return {name: side for name, side in sides.items() if side}

    def values(self, t: Array) -> dict[str, float]:
        """Return the value of every parameter, with the nugget that the likelihood uses."""
        moved = {name: axis.value(at) for (name, axis), at in zip(self.axes.items(), t, strict=True)}
        values = self.fixed | moved
        if "range" in moved and self._kind in KERNELS:
            values["range"] **= range_power(self._kind, values)
        if "ie" in moved:
            return values | {"ie": values["ie"] + self.objective.floor(values["de"])}
        return self.objective.floored(values)

    def coordinates(self, values: Values) -> Array:
        """Return the point nearest to some values, whose ``range`` is a length scale."""
        return np.array(
            [axis.forward(np.clip(values[name], *axis.limits)) for name, axis in self.axes.items()]
        )

    def pull_back(self, t: Array, gradient: Values) -> Array:
        """Turn derivatives by the parameters into derivatives by the coordinates."""
        result = []
        for step in 1e-6 * np.eye(len(t)):
            step = step * np.minimum(1, np.abs(t) if "dispersion" in self.axes else 1).clip(1e-4)
            up, down = self.values(t + step), self.values(t - step)
            moved = [name for name in up if up[name] != down[name]]
            result.append(sum(gradient[name] * (up[name] - down[name]) for name in moved) / (2 * step.max()))
        return np.array(result)

    def _reaches(self) -> list[list[float]]:
        """Return the values of an areal ``range``, or the length scales, at which to look; in groups."""
        field, few = self.objective.field, self.objective.n <= FEW_ROWS
        if "range" not in self.axes:
            return [[np.nan]]
        if field is not None:
            negative = [] if self.objective.settings.range_positive else [[0.5 * field.lowest]]
            return negative + [[field.highest * share] for share in (0.2, 0.8, 0.98)]
        (near, far), wide = self.lengths, few and "rotate" not in self.axes
        if not KERNELS[self._kind].bumpy:
            grid = np.geomspace(near, far / 2, 4)[:, None]
        elif not wide:
            grid = np.geomspace(1.5 * near, far, 10)[:, None]
        elif self._kind in OSCILLATING:  # the peaks lie at even steps of the frequency
            frequencies = np.linspace(2 / far, 6 / near, int(np.clip(3 * far / near, 10, 80)))
            grid = 1 / frequencies[:, None]
        else:
            grid = np.geomspace(near / 2, 1.5 * far, 21).reshape(7, 3)
        return grid.tolist() + [[4 * far]] * wide  # the last is all but a plane

    def _guess(self, reach: float, angle: float, share: float, rivals: list[str]) -> Array:
        """Return a point at which the spatial effect explains a `share` of the residuals."""
        field, kernel = self.objective.field, KERNELS.get(self._kind)
        guess = {"range": reach, "rotate": angle, "scale": 0.5}
        guess["extra"] = kernel.extra[1] if kernel and kernel.extra else self.spread
        if "de" in self.axes:
            guess["de"] = share * self.units["de"]
            if field and "range" in self.axes:
                guess["de"] *= 1 - 0.7 * (reach / field.highest) ** 2
            elif kernel and "range" in self.axes and reach > 2 * self.lengths[1]:
                guess["de"] /= 1 - kernel.function(np.array([self.lengths[1] / reach]), guess["extra"])[0]
        for name in rivals:
            guess[name] = self.units[name] * ((1 - share) / len(rivals)) ** (
                -1 if name == "dispersion" else 1
            )
        given = {name: v for name, v in self.objective.settings.initial.values.items() if not np.isnan(v)}
        guess |= given
        if "range" in given and kernel is not None:
            guess["range"] **= 1 / range_power(self._kind, guess)
        return self.coordinates(guess)

    def starts(self) -> list[list[Array]]:
        """Return starting points, in groups that differ in the reach or the direction of the dependence."""
        angles = np.pi * np.arange(4) / 4 if "rotate" in self.axes else [0.0]
        sources = [name for name in self.axes if name == "dispersion" or self.is_variance(name)]
        rivals = [name for name in sources if name not in ("de", "extra")]
        shares = [0.85, 0.4] if rivals and "de" in self.axes else [1.0 if "de" in self.axes else 0.0]
        groups = {}
        for reaches, angle in itertools.product(self._reaches(), angles):
            plane = (
                len(shares) > 1
                and self._kind in KERNELS
                and "range" in self.axes
                and reaches[0] > 2 * self.lengths[1]
            )
            pairs = itertools.product(reaches, [0.4, 0.08] if plane else shares)
            points = {
                t.tobytes(): t for t in (self._guess(reach, angle, share, rivals) for reach, share in pairs)
            }
            groups[tuple(points)] = list(points.values())
        return list(groups.values())


def residual_spread(objective: Objective) -> float:
    """Return the variance of the residuals of a plain regression, on the scale of the link."""
    plain, family, y = objective.plain, objective.family, objective.y
    if not family.is_count:
        link = family.apply_link(y)
        spread = float(np.mean((link - plain.eta) ** 2))
        if spread <= 1e-26 * (np.mean(link**2) + (not objective.settings.gaussian)):
            raise ValueError("The covariates fit the outcome exactly, so there is no variance to model.")
        return spread
    # The residual of each count is shrunk as if its effect had unit variance.
    eta = np.clip(plain.eta, -30, 30)
    weights = expected_weights(family, eta, objective.trials, 1e8)
    mean = family.inverse_link(eta) * (1 if objective.trials is None else objective.trials)
    excess = np.mean(np.log1p(((y - mean) / (weights + 1)) ** 2)) / np.mean(weights / (weights + 1))
    return float(max(excess, 0.1 / (1 + weights.mean())))
