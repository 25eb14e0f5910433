"""Penalised smooths, ``s(x)``: cubic B-splines on even knots, whose coefficients follow a walk of order 2.

These are the P-splines of Eilers and Marx (1996), in the Bayesian form of Lang and Brezger (2004).
See "Smooths" in docs/methods.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from .._errors import check_between, check_integer, listing, warn
from .._saveable import saveable
from .._types import Array
from ..formula import grouping
from ..formula.rows import ModelRows, label_of
from ..formula.syntax import Node
from ..latent.priors import Prior
from ..latent.products import differences
from ..latent.structures import Powers, Structure
from ..latent.terms import OutcomeScale, Term
from .building import Context, arguments, formula_term, table_levels
from .levels import find_levels

_MOST_FUNCTIONS, _MOST_CURVES = 200, 100
_GRID = 100  # points at which a curve is shown, and over which its prior variance is measured
#: A curve that bends a few times has a scale of about three times its own standard deviation.
_BENDS = 3.0
#: The first and last of the hours, days, weeks, months or quarters of a cycle, which are a step apart.
_CALENDARS = {(0, 23), (1, 24), (0, 6), (1, 7), (1, 52), (1, 53), (0, 11), (1, 12), (1, 4)}
#: The four uniform cubic B-splines that cover an interval, as coefficients of 1, f, f^2 and f^3.
_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


def basis(u: Array, k: int, cyclic: bool, derivative: bool = False) -> sparse.csr_array:
    """Evaluate `k` B-splines, or their derivatives, on [0, 1]. Beyond it they go on straight, or repeat."""
    intervals = k if cyclic else k - 3
    position = intervals * (u % 1 if cyclic else u)
    inside = np.clip(position, 0, intervals)
    interval = np.minimum(inside.astype(int), intervals - 1)
    powers = np.vander(inside - interval, 4, increasing=True)
    slopes = (powers[:, :3] * [1, 2, 3]) @ _CUBICS[:, 1:].T
    values = intervals * slopes if derivative else powers @ _CUBICS.T + (position - inside)[:, None] * slopes
    columns = (interval[:, None] + np.arange(4)) % k
    rows = np.repeat(np.arange(len(u)), 4)
    return sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(u), k))


@saveable("spline")
@dataclass(eq=False)
class SplinePenalty(Structure):
    """The penalty on second differences of the coefficients of one or more curves, each of mean zero.

    Attributes
    ----------
    means : ndarray
        For each curve, the mean of each B-spline over its rows.
    cyclic : bool
    """

    means: Array
    cyclic: bool

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The penalty, scaled so that a curve's departure from a line has a typical variance of one."""
        curves, k = self.means.shape
        identity = np.eye(k)
        around = np.roll(identity, 1, axis=1) - 2 * identity + np.roll(identity, -1, axis=1)
        D = around if self.cyclic else differences(k, 2).toarray()
        u = (np.arange(_GRID) + 0.5) / _GRID
        root = basis(u, k, self.cyclic) @ np.linalg.pinv(D)
        line = np.vander(u, 1 if self.cyclic else 2)
        root -= line @ np.linalg.lstsq(line, root)[0]
        variance = np.exp(np.log((root**2).sum(axis=1)).mean())
        return [(sparse.block_diag([sparse.csr_array(variance * D.T @ D)] * curves, "csr"), {})]

    @cached_property
    def constraints(self) -> Array:
        """Each curve's mean over its rows."""
        return linalg.block_diag(*self.means)

    @property
    def filler(self) -> sparse.csr_array:
        """The squares of the constraints."""
        unit = self.constraints / np.linalg.norm(self.constraints, axis=1, keepdims=True)
        return sparse.csr_array(unit.T @ unit)

    @property
    def rank(self) -> int:
        """The number of independent second differences."""
        return self.size - len(self.means) * (1 if self.cyclic else 2)

    @property
    def unpenalised(self) -> Array:
        """Each curve's straight line, unless it is cyclic."""
        if self.cyclic:
            return np.empty((self.size, 0))
        steps = np.arange(self.means.shape[1])
        return linalg.block_diag(*(steps - means @ steps for means in self.means)).T


@saveable("smooth_term")
@dataclass(eq=False)
class SmoothTerm(Term):
    """A curve in a `covariate`, whose knots run between `ends`; with `by`, one for each of its groups."""

    structure: SplinePenalty
    covariate: str
    ends: tuple[float, float]
    by: str | None = None

    @property
    def groups(self) -> pd.Index | None:
        """The values of `by`."""
        return None if self.by is None else self.levels.unique(1)

    def _evaluate(self, x: Array, curves: Array, derivative: bool = False) -> sparse.csr_array:
        (low, high), spline = self.ends, self.structure
        outside = (x < low - 1e-9 * (high - low)) | (x > high + 1e-9 * (high - low))
        if outside.any() and not spline.cyclic and not derivative:
            warn(
                f"{outside.sum():,} of {len(x):,} values of {label_of(self.covariate)!r} lie beyond the "
                f"data, {low:.6g} to {high:.6g}. There the smooth goes on as a straight line, and its "
                "intervals leave out any further bend."
            )
        k = spline.means.shape[1]
        B = basis((x - low) / (high - low), k, spline.cyclic, derivative).tocoo()
        values = B.data / (high - low) if derivative else B.data
        return sparse.csr_array((values, (B.row, B.col + k * curves[B.row])), shape=(len(x), self.size))

    def _curves(self, table: ModelRows) -> Array:
        if self.by is None:
            return np.zeros(len(table.data), dtype=int)
        groups = table.groups(self.by)
        curves = find_levels(self.groups, groups)
        if (curves < 0).any():
            raise ValueError(f"{self.text} has no curve for {listing(groups[curves < 0].unique())}.")
        return curves

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Give each row the four B-splines that cover its value."""
        return self._evaluate(table.numbers(self.covariate), self._curves(table))

    def slopes(self, table: ModelRows) -> dict[str, sparse.csr_array]:
        """Return the derivative of Z by the covariate."""
        derivative = self._evaluate(table.numbers(self.covariate), self._curves(table), derivative=True)
        return {label_of(self.covariate): derivative}

    def view(self, name: str, at: Any = None) -> tuple[pd.Index, sparse.csr_array]:
        """Return the curve at some values of the covariate; by default at 100, from end to end."""
        values = np.linspace(*self.ends, _GRID) if at is None else np.ravel(at)
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or not len(values):
            raise ValueError(f"`at` must be finite values of {label_of(self.covariate)!r}, not {at!r}.")
        index, count = pd.Index(values, name=label_of(self.covariate)), len(self.structure.means)
        Z = self._evaluate(np.tile(values.astype(float), count), np.repeat(np.arange(count), len(values)))
        return (index if self.groups is None else table_levels(index, self.groups)), Z

    def rug(self, table: ModelRows) -> pd.Series:
        """Return the covariate in each row, indexed by the row's curve."""
        return pd.Series(table.numbers(self.covariate), self._curves(table))

    def scale_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return a prior that depends neither on the covariate's unit nor on the number of B-splines."""
        return outcome.pc(_BENDS)

    def describe(self) -> str:
        """Name the covariate."""
        cyclic = ", whose ends are joined" if self.structure.cyclic else ""
        by = "" if self.by is None else f" for each {self.by}"
        return f"a smooth curve in {label_of(self.covariate)}{by}{cyclic}"


@formula_term("s")
def _build(node: Node, context: Context) -> SmoothTerm:
    if len(node.operands) > 1 and node.operands[1].kind != "number":
        raise ValueError(
            f"{node.text} has several covariates. Smooth each by itself; for a surface, use gp(x, y)."
        )
    variable, options = arguments(node, k=20, by=None, cyclic=False, period=None)
    k = check_integer(int(k) if isinstance(k := options["k"], float) and k.is_integer() else k, "k", 5)
    if k > _MOST_FUNCTIONS:
        raise ValueError(f"In {node.text}, `k` must be at most {_MOST_FUNCTIONS}.")
    name, by, rows = f"s_{label_of(variable.text)}", options["by"], context.informative
    x = context.table.numbers(variable.text)[rows]
    cyclic = bool(options["cyclic"]) or options["period"] is not None
    low, high = _ends(x, node, cyclic, options["period"])
    levels, curves = pd.RangeIndex(k, name="basis"), np.zeros(len(x), dtype=int)
    if by is not None:
        groups = _groups(by, node, context)
        levels, curves = table_levels(levels, groups.categories.rename(by)), groups.codes[rows]
    B, means = basis((x - low) / (high - low), k, cyclic), []
    for curve in range(len(levels) // k):
        if len(np.unique(x[curves == curve])) < 3:
            where = (
                "" if by is None else f" in each {by}, and {listing([groups.categories[curve]])} has fewer"
            )
            raise ValueError(f"{node.text} needs outcomes at three or more values of {variable.text}{where}.")
        means.append(B[curves == curve].mean(axis=0))
    structure = SplinePenalty(np.array(means), cyclic)
    return SmoothTerm(name, levels, structure, {f"{name}_scale": -2}, variable.text, (low, high), by)


def _ends(x: Array, node: Node, cyclic: bool, period: Any) -> tuple[float, float]:
    """Return the first and the last knot."""
    low, high = float(x.min()), float(x.max())
    if low == high:
        raise ValueError(f"The covariate of {node.text} is constant. Leave it out.")
    if period is not None:
        return low, low + check_between(period, "period", 0)
    if cyclic and (low, high) in _CALENDARS and (x % 1 == 0).all():
        warn(
            f"{node.text} joins its ends, so {low:g} and {high:g} get one value. If they are a step apart, "
            f"as December and January are, write period={high - low + 1:g}."
        )
    return low, high


def _groups(by: Any, node: Node, context: Context) -> pd.Categorical:
    """Return the groups that get a curve each, and warn if their levels are left to nothing."""
    groups = grouping(str(by), context.table.data, "by")
    if len(groups.categories) > _MOST_CURVES:
        raise ValueError(
            f"In {node.text}, `by` gives a curve for each group, and {by!r} has {len(groups.categories):,} "
            f"values. Use at most {_MOST_CURVES}, or a varying slope such as (1 + x | {by})."
        )
    indicators = np.eye(len(groups.categories))[groups.codes]
    varying = any(other.text.replace(" ", "").endswith(f"|{by})") for other in context.nodes)
    if not varying and not context.spans(indicators).all():
        warn(
            f"Each curve of {node.text} has a mean of zero, and the formula gives the groups no levels of "
            f"their own. Add factor({by}) to it."
        )
    return groups
