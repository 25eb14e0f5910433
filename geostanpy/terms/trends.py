"""Terms in time: ``rw1(t)``, ``rw2(t)``, ``ar1(t)``, and the interactions ``st(t)`` of Knorr-Held (2000)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import check_memory
from .._saveable import saveable
from .._types import Array
from ..formula.rows import ModelRows
from ..formula.syntax import Node
from ..graph.spectrum import icar_scale
from ..latent.products import Ar1, Product, Walk
from ..latent.structures import Independent, Intrinsic, Leroux, Structure, Values
from ..latent.terms import Term, incidence
from .building import Context, arguments, formula_term, has_term, table_levels
from .calendar import Calendar, read_calendar

_FEWEST = 3  # times, which any structure can have
_TRENDS = {
    "rw1": "a trend over {} that takes a random step each time (a first-order random walk)",
    "rw2": "a smooth trend over {} (a second-order random walk)",
    "ar1": "a course over {} that returns towards its mean (an autoregression)",
}


def forecast(term: Term, count: int, effects: Array, values: Values, rng: np.random.Generator) -> Array:
    """Run a term in time on: each period is a weighted sum of the latest ones, plus an innovation."""
    in_time, in_space = term.structure.factors
    draws, ahead = len(effects), count // in_space.size
    what = f"A forecast of {term.name!r} {ahead:,} steps ahead"
    check_memory(2.0 * draws * (term.size + count), what, "Forecast fewer steps.")
    by_draw = {name: own[:, None] for name, own in values.items()}
    weights, spread = in_time.step(by_draw)
    innovations = in_space.sample(values, draws, ahead, rng)
    periods = list(effects.reshape(draws, -1, in_space.size).swapaxes(0, 1))
    for step in range(ahead):
        expected = sum(weight * periods[-lag] for lag, weight in enumerate(weights, 1))
        periods.append(expected + term.sd(by_draw) * spread * innovations[..., step])
    return np.hstack(periods[-ahead:])


@saveable("time_term")
@dataclass(eq=False)
class TimeTerm(Term):
    """An effect for each step of a `calendar`. Later steps are forecast."""

    calendar: Calendar

    @property
    def time(self) -> Calendar:
        """The calendar."""
        return self.calendar

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Give each row the effect of its time."""
        steps = self.calendar.locate(table.data)
        return incidence(steps, max(self.size, steps.max() + 1))

    def as_sampled(self, informative: Array) -> Term:
        """Return the term up to the last time with data. The later rows, which are blank, take that time."""
        in_time, in_space = self.structure.factors
        steps, places = np.divmod(self.codes, in_space.size)
        count = max(steps[informative].max(initial=0) + 1, _FEWEST)
        if count >= in_time.size:
            return self
        shorter: Any = replace(in_time, count=int(count))  # type: ignore[type-var]
        structure = shorter if self.structure.in_time else Product(shorter, in_space)
        Z = incidence(np.minimum(steps, count - 1) * in_space.size + places, structure.size)
        return replace(self, levels=self.levels[: structure.size], structure=structure, Z=Z)

    def from_sampled(self, sampled: Term, effects: Array, values: Values, rng: np.random.Generator) -> Array:
        """Forecast the times after the last with data."""
        return np.hstack([effects, sampled.unseen(self.size - sampled.size, effects, values, rng)])

    def unseen(self, count: int, effects: Array, values: Values, rng: np.random.Generator) -> Array:
        """Forecast the later steps."""
        return forecast(self, count, effects, values, rng)

    def describe(self) -> str:
        """Name the process and the column."""
        return _TRENDS[self.name.partition("_")[0]].format(self.calendar.column)


@saveable("interaction_term")
@dataclass(eq=False)
class InteractionTerm(TimeTerm):
    """An effect for each area at each time."""

    is_areal = True

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Give each row the effect of its area at its time."""
        steps, areas = self.calendar.locate(table.data), len(table.areas.ids)
        return incidence(steps * areas + table.area_codes, max(self.size, (steps.max() + 1) * areas))

    def describe(self) -> str:
        """Say what an interaction allows."""
        return "a space-time interaction, which lets each area depart from the common trend"


@saveable("area_trend_term")
@dataclass(eq=False)
class AreaTrendTerm(Term):
    """Each area's departure from the common linear trend, for a step of the `calendar`.

    An interaction of order 2 is constrained to have no linear trend in any area, since it does not penalise
    one. This term holds those trends, as in Bernardinelli and others (1995), so that forecasts carry them on.
    """

    calendar: Calendar
    center: float
    is_areal = True

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Give each row its area's slope times the steps since the `center` of the data's times."""
        return incidence(table.area_codes, self.size, self.calendar.locate(table.data) - self.center)

    def describe(self) -> str:
        """Name the column."""
        return f"a linear trend over {self.calendar.column} of each area's own"


def calendar_of(variable: Node, node: Node, context: Context, fewest: int = 2) -> Calendar:
    """Lay out the column of times that a term names."""
    if variable.kind != "name":
        raise ValueError(
            f"{node.text} must name a column of times. Add {variable.text!r} to the data as one."
        )
    calendar = read_calendar(context.table.data, variable.value)
    if len(np.unique(calendar.locate(context.table.data))) < fewest:
        raise ValueError(f"{node.text} needs at least {fewest} time points. Use a walk of order 1.")
    return calendar


def _span(calendar: Calendar, context: Context) -> int:
    """Return the number of steps up to the last with data."""
    last = calendar.locate(context.table.data)[context.informative].max()
    return min(max(int(last) + 1, _FEWEST), len(calendar.levels))


def _walk(calendar: Calendar, order: int, context: Context) -> Walk:
    return Walk(len(calendar.levels), order, _span(calendar, context))


@formula_term(*_TRENDS, structured=True)
def _trend(node: Node, context: Context) -> TimeTerm:
    order = 2 if node.value == "rw2" else 1
    calendar = calendar_of(arguments(node)[0], node, context, order + 1)
    name, count = f"{node.value}_{calendar.column}", len(calendar.levels)
    structure = Ar1(f"{name}_rho", count, True) if node.value == "ar1" else _walk(calendar, order, context)
    return TimeTerm(name, calendar.levels, structure, {f"{name}_scale": -2}, calendar)


@formula_term("st", needs_graph=True, structured=True)
def _interaction(node: Node, context: Context) -> list[Term]:
    variable, options = arguments(node, type=1, order=1)
    kind, order, areas = options["type"], options["order"], context.table.areas
    if kind not in (1, 2, 3, 4, "ar1") or order not in ((1, 2) if kind in (2, 4) else (1,)):
        raise ValueError(
            f"In {node.text}, `type` must be 1, 2, 3, 4 or 'ar1'; `order` may be 2 for types 2 and 4."
        )
    if areas.column is None:
        raise ValueError(f"{node.text} needs `area`, the column that holds each row's area.")
    calendar = calendar_of(variable, node, context, int(order) + 1)
    structure = _factors(kind, int(order), calendar, node, context)
    levels = table_levels(areas.ids, calendar.levels)
    terms: list[Term] = [InteractionTerm("st", levels, structure, {"st_scale": -2}, calendar)]
    if order == 2 and not _has_area_slopes(variable, context):
        middle = (_span(calendar, context) - 1) / 2
        terms.append(
            AreaTrendTerm("st_trend", areas.ids, structure.inner, {"st_trend_scale": -2}, calendar, middle)
        )
    return terms


def _factors(kind: Any, order: int, calendar: Calendar, node: Node, context: Context) -> Product:
    count = len(calendar.levels)
    if kind == "ar1":
        return Product(Ar1("st_rho_time", count, False), Leroux("st_rho_space", context.adjacency(node)))
    in_time: Structure = _walk(calendar, order, context) if kind in (2, 4) else Independent(count)
    if kind in (1, 2):
        return Product(in_time, Independent(len(context.table.areas.ids)))
    A = context.adjacency(node)
    return Product(in_time, Intrinsic(A, icar_scale(A)))


def _has_area_slopes(time: Node, context: Context) -> bool:
    """Tell whether the formula gives each area a slope in time by another term."""
    by_area = f"(0+{time.text}|{context.table.areas.column})"
    written = (node.text.replace(" ", "") for node in context.nodes)
    return has_term(context.nodes, "svc", time) or by_area.replace(" ", "") in written
