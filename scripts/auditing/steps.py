"""The steps by which a model is drawn.

Each has its own random numbers, so a new step leaves unchanged the models that do not take it.
"""

import functools
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

import geostanpy as gs

from .model import Model

MOST_TERMS = 3


@dataclass
class Step:
    """One thing that a model may have. It is taken with some `chance`, `when` the model so far allows it.

    A step with an `argument` is for the functions that take it. One with a `term` is for formulas with room
    for another latent term. Either is skipped in a version of the package that lacks it.
    """

    name: str
    take: Callable[[Model, Generator], None]
    chance: float = 1.0
    when: Callable[[Model], object] = lambda m: True
    argument: str | None = None
    term: str | None = None

    def suits(self, m: Model) -> bool:
        if self.argument and not m.takes(self.argument):
            return False
        if self.term and not (m.takes("re") and len(m.terms) < MOST_TERMS and not m.has("lag model")):
            return False
        return bool(self.when(m)) and (not self.term or is_known(self.term))


STEPS: list[Step] = []


def step(chance: float = 1.0, **conditions: object) -> Callable:
    return lambda take: STEPS.append(Step(take.__name__, take, chance, **conditions))


def option(argument: str, values: list, chance: float, **conditions: object) -> None:
    """Enter a step that only gives an argument one of these plain values."""

    def take(m: Model, rng: Generator) -> None:
        m.arguments[argument] = repr(pick(rng, values))

    STEPS.append(Step(argument, take, chance, argument=argument, **conditions))


def pick(rng: Generator, values: list) -> object:
    return values[rng.integers(len(values))]


def stream(seed: int, name: str) -> Generator:
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


@functools.cache
def is_known(term: str) -> bool:
    """Tell whether this version of the package can build a term, on a small table with the usual columns."""
    rng, (area, year) = stream(0, "probe"), np.divmod(np.arange(36), 4)
    data = pd.DataFrame(rng.normal(size=(36, 3)), columns=["y", "x", "z"])
    data = data.assign(area=area, year=year, g=area // 2, east=area % 3, north=area // 3)
    try:
        with warnings.catch_warnings(action="ignore"):
            # `drop` is checked once the model is built, so a wrong one stops the call before it is fitted.
            gs.stan_glm(f"y ~ {term}", data, C=gs.adjacency_matrix(3, 3), area="area", drop="?", quiet=True)
    except ValueError as error:
        return "`drop`" in str(error)
    return True
