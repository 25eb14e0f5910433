"""Draw a whole model, with its truth, from one seed: a function, a family and rows, and then the `recipe`."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from . import effects, likelihood_options  # noqa: F401 - importing it enters its steps
from .model import Model
from .recipe import AHEAD, COUNTS, PLAIN
from .steps import STEPS, pick, stream

#: A family that is listed twice is drawn twice as often. Noise that competes with a field is the hard case.
STAN = [*PLAIN, *COUNTS, "gaussian", "gaussian", "poisson", "poisson", "binomial", "negative_binomial"]
SPMODEL = ["poisson", "binomial", "negative_binomial", "Gamma", "inverse_gaussian", "beta"]
#: Each function's share of the models, its families and its layouts.
FUNCTIONS = {
    "stan_glm": (18, [*STAN, "student_t"], ["map", "panel", "series", "series"]),
    "stan_icar": (24, [*STAN, *["negative_binomial"] * 3], ["map", "panel"]),
    "stan_car": (15, STAN, ["map", "panel"]),
    "stan_sar": (8, [*STAN, *["gaussian"] * 9], ["map", "map", "map", "panel"]),
    "stan_esf": (2, [*STAN, "student_t"], ["map"]),
    "sparse_sglmm": (2, PLAIN, ["map"]),
    "splm": (5, ["gaussian"], ["points"]),
    "spglm": (4, SPMODEL, ["points"]),
    "spautor": (4, ["gaussian"], ["map", "panel"]),
    "spgautor": (4, SPMODEL, ["map", "panel"]),
    "hglm": (7, [*PLAIN, "Gamma"], ["map", "panel", "panel"]),
    "copcar": (2, ["poisson", "binomial", "negative_binomial"], ["map"]),
    "autologistic": (2, ["binomial"], ["map"]),
    "spatial_filter": (3, PLAIN, ["map"]),
}


def draw(seed: int, function: str | None = None, least_chance: float = 0.0) -> Model:
    """Return the model of a seed. Its function too is drawn, unless it is given.

    A `least_chance` makes rare steps common.
    """
    rng = stream(seed, "model")
    shares = np.array([share for share, _, _ in FUNCTIONS.values()])
    drawn = str(rng.choice(list(FUNCTIONS), p=shares / shares.sum()))
    function = function or drawn
    family, layout = (pick(rng, values) for values in FUNCTIONS[function][1:])
    graph, data = draw_rows(rng, layout, function.startswith("stan_"))
    m = Model(seed, function, family, layout, graph, data, pd.DataFrame({"eta": 0.0}, data.index))
    for each in STEPS:
        rng = stream(seed, each.name)
        if rng.random() < max(each.chance, least_chance) and each.suits(m):
            each.take(m, rng)
            m.tags.add(each.name)
    number_rows(m)
    return m


def draw_rows(rng: Generator, layout: str, small: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a graph, and rows with an area, a place, a group `g` and perhaps a year."""
    fewest, most = {"panel": (14, 26), "points": (60, 100)}.get(layout, (25, 50) if small else (60, 90))
    graph, places = effects.draw_map(rng, rng.integers(fewest, most))
    east, north = (places + rng.uniform(-0.4, 0.4, places.shape)).T.round(2)
    groups = [f"g{k}" for k in rng.permutation(len(graph)) % rng.integers(5, 10)]
    data = pd.DataFrame({"area": graph.index, "east": east, "north": north, "g": groups})
    if layout == "panel":
        years = pd.DataFrame({"year": 2005 + np.arange(rng.integers(4, 9) + AHEAD)})
        return graph, data.merge(years, how="cross")
    if layout == "series":
        return graph, pd.DataFrame({"year": 1990 + np.arange(rng.integers(15, 35) + AHEAD)})
    return graph, data


def number_rows(m: Model) -> None:
    """Give the rows numbers, so that a law can find them again, and put the truth in the same order."""
    later = [] if m.future is None else list(m.future.index)
    m.hidden = m.hidden.loc[[*m.data.index, *later]].reset_index(drop=True)
    m.data = m.data.assign(row=range(len(m.data))).reset_index(drop=True)
    if m.future is not None:
        m.future = m.future.reindex(columns=m.data.columns, fill_value=False).reset_index(drop=True)
        m.future["row"] = len(m.data) + np.arange(len(later))
