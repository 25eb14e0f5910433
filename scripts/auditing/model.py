"""A generated model: its table, its map, its truth, and the call that fits it, as Python text."""

import functools
import inspect
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import geostanpy as gs

CONTINUOUS = ("gaussian", "student_t", "proportion")
#: Short chains. The approximate methods take only the number of draws from these.
SAMPLING = {"chains": "2", "iter": "2300", "warmup": "300", "cores": "1"}


@functools.cache
def arguments_of(function: str) -> set[str]:
    return set(inspect.signature(getattr(gs, function)).parameters)


@dataclass
class Model:
    """The steps of the generator fill this in, one after another.

    Attributes
    ----------
    layout : {"map", "panel", "series", "points"}
        A row for each area; for each area and year; for each year; or for each place.
    data, future : DataFrame
        The rows to fit, and those of two later years. A column ``x_se`` is in the unit of ``x``.
    hidden : DataFrame
        What the fit cannot see, by row: the linear predictor ``eta`` less the offset, the sd of a continuous
        outcome's ``noise``, each covariate in standard units, and the true fitted value, ``truth``.
    slope : float
        The true coefficient of ``x``.
    arguments : dict
        Python text for each argument. It may use ``data``, ``graph``, ``gs``, ``np`` and ``pd``.
    tags : set
        The names of the steps taken, and these:
        "implicit", if the model has no counterpart of the true fitted values;
        "informed", if a prior ties the answer to the units of the data;
        "origin of x", if the model itself changes with that origin, and so for other columns.
    """

    seed: int
    function: str
    family: str
    layout: str
    graph: pd.DataFrame
    data: pd.DataFrame
    hidden: pd.DataFrame
    future: pd.DataFrame | None = None
    slope: float = 0.0
    response: str = "y"
    covariates: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    arguments: dict[str, str] = field(default_factory=dict)
    tags: set[str] = field(default_factory=set)

    def takes(self, argument: str) -> bool:
        return argument in arguments_of(self.function)

    def has(self, *tags: str) -> bool:
        return not self.tags.isdisjoint(tags)

    def given(self, argument: str, *values: object) -> bool:
        """Tell whether an argument is given as one of these plain values."""
        return self.arguments.get(argument) in map(repr, values)

    @property
    def bayesian(self) -> bool:
        return self.takes("prior")

    @property
    def continuous(self) -> bool:
        return self.family in CONTINUOUS

    @property
    def approximate(self) -> bool:
        return self.given("method", "ep", "laplace", "auto")

    @property
    def formula(self) -> str:
        return f"{self.response} ~ {' + '.join(self.covariates + self.terms) or 1}"

    def add(self, term: str, effect: np.ndarray) -> None:
        """Add a latent term to the formula, and its effect in each row to the truth."""
        self.terms.append(term)
        self.hidden["eta"] += np.asarray(effect)

    def codes(self, column: str) -> np.ndarray:
        """Return each row's place in the graph, or among the sorted values of another column."""
        if column == "area":
            return self.graph.index.get_indexer(self.data["area"])
        return pd.factorize(self.data[column], sort=True)[0]

    def call(self, **changes: str | None) -> str:
        """Write the call that fits the model; a change to None leaves that argument out."""
        sampling = SAMPLING if self.bayesian else {"cores": "1"} if self.takes("cores") else {}
        seed = {"seed": "1"} if sampling else {}
        arguments = self.arguments | sampling | seed | {"quiet": "True"} | changes
        listed = ", ".join(f"{name}={text}" for name, text in arguments.items() if text is not None)
        return f"gs.{self.function}({self.formula!r}, data, {listed})"

    def setup(self) -> list[str]:
        """Write the lines that make the graph and the tables, so that a script needs nothing else."""
        ids, pairs = self.graph.index.tolist(), np.argwhere(np.triu(self.graph))
        lines = [
            "import numpy as np, pandas as pd, geostanpy as gs",
            "from numpy import nan; from tempfile import TemporaryDirectory; from unittest.mock import patch",
            f"ids, (i, j) = {ids}, {pairs.T.tolist()}",
            "A = np.zeros((len(ids), len(ids))); A[i, j] = A[j, i] = 1",
            "graph = pd.DataFrame(A, ids, ids)",
        ]
        for name, table in {"data": self.data, "future": self.future}.items():
            if table is not None:
                index = ".set_index('area', drop=False).rename_axis(None)" if self.layout == "map" else ""
                lines.append(f"{name} = pd.DataFrame({table.to_dict('list')}){index}")
        return lines
