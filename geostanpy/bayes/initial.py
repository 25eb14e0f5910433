"""Starting values for the chains, from the user's named parameters or at random."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_choice
from .._types import Array
from ..graph.core import match_ids
from . import engines
from .programs import Program


def initial_values(
    program: Program, init: Any, chains: int, rng: np.random.Generator
) -> list[dict[str, Array]]:
    """Return raw values for each chain: at random, but such that any parameter in `init` has its value."""
    points = [
        {name: rng.uniform(-2, 2, shape) for name, shape in program.shapes.items()} for _ in range(chains)
    ]
    if init is None:
        return points
    wishes = [init] * chains if isinstance(init, Mapping) else init
    if (
        not isinstance(wishes, Sequence)
        or len(wishes) != chains
        or not all(isinstance(w, Mapping) for w in wishes)
    ):
        raise ValueError(
            f"`init` must be a dict of parameters by name, or a list of {chains}, one for each chain."
        )
    evaluate = engines.evaluator(program.name, program.data)
    for point, wish in zip(points, wishes, strict=True):
        _Start(program, evaluate, point).meet(wish)
    return points


class _Start:
    """Moves one raw point. The transform is triangular, so each part is set once those before it are."""

    def __init__(self, program: Program, evaluate: Any, point: dict[str, Array]) -> None:
        self.program, self.evaluate, self.point = program, evaluate, point

    def _now(self, points: list[dict[str, Array]] | None = None) -> tuple[dict[str, Array], dict[str, Array]]:
        return self.program.read(self.evaluate(points or [self.point]))

    def meet(self, wish: Mapping[str, Any]) -> None:
        model, transform = self.program.model, self.program.transform
        names, head = model.regression.names, int(model.regression.design.intercept)
        terms = [*transform.small, *transform.large, *transform.grouped]
        patterns = [] if model.patterns is None else ["beta_ev"]
        slopes = ["beta"] if len(names) > head else []
        known = [*names, *slopes, *self.program.hyper.free, *patterns, *(term.name for term in terms)]
        for name in wish:
            check_choice(name, known, "parameter in `init`")
        self._set_hyperparameters(wish)
        coef = np.array(
            [_numbers(wish, name, 1)[0] if name in wish and name != "beta" else np.nan for name in names]
        )
        if "beta" in wish:
            count = (
                len(names)
                - head
                - (0 if np.size(wish["beta"]) == len(names) - head else model.regression.n_lagged)
            )
            coef[-count:] = _numbers(wish, "beta", count)
        self._set_linear("coef", "coef_raw", coef)
        if "beta_ev" in wish:
            self._set_linear("beta_ev", "ev_raw", _numbers(wish, "beta_ev", self.program.shapes["ev_raw"][0]))
        for term in (term for term in terms if term.name in wish):
            values, draws = self._now()
            change = _numbers(wish, term.name, term.size, term.levels) - draws[term.name][0]
            if (
                term.is_constrained and term.structure.reduction is None
            ):  # it cannot move along its constraints
                change -= np.linalg.pinv(term.structure.constraints) @ (term.structure.constraints @ change)
            step = transform.raw_step(term.name, change, {name: own[0] for name, own in values.items()})
            self.point["effect_raw"][transform.raw_places[term.name]] += step

    def _set_hyperparameters(self, wish: Mapping[str, Any]) -> None:
        hyper, peak = self.program.hyper, self.program.peak
        if not hyper.free:
            return
        raw = self.point["hyper_raw"][: len(hyper.free)]
        values = hyper.values(peak(raw))
        for name in (name for name in hyper.free if name in wish):
            values[name], density = _numbers(wish, name, 1)[0], hyper.densities[name]
            if not density.lower < values[name] < density.upper:
                raise ValueError(
                    f"`init` for {name!r} must lie between {density.lower:.4g} and {density.upper:.4g}."
                )
        raw[:] = peak.standardise(hyper.coordinates(values))

    def _set_linear(self, name: str, raw: str, wanted: Array) -> None:
        """Make the shortest move that gives the wanted elements of a variable that is linear in `raw`."""
        chosen = ~np.isnan(wanted)
        if chosen.any():
            steps = np.eye(len(self.point[raw]) + 1, len(self.point[raw]), k=-1)
            found = self._now([self.point | {raw: self.point[raw] + step} for step in steps])[1][name][
                :, chosen
            ]
            slopes = (found[1:] - found[0]).T
            sizes = np.linalg.norm(slopes, axis=1)
            self.point[raw] += np.linalg.lstsq(slopes / sizes[:, None], (wanted[chosen] - found[0]) / sizes)[
                0
            ]


def _numbers(wish: Mapping[str, Any], name: str, count: int, levels: pd.Index | None = None) -> Array:
    value = wish[name]
    if isinstance(value, pd.Series) and levels is not None:
        value = value.iloc[match_ids(value.index, levels, f"init[{name!r}]")]
    try:
        numbers = np.broadcast_to(np.asarray(value, dtype=float), (count,))
    except (TypeError, ValueError):
        numbers = np.full(count, np.nan)
    if not np.isfinite(numbers).all():
        raise ValueError(f"`init` for {name!r} must be {count} finite number{'s' * (count > 1)}.")
    return numbers
