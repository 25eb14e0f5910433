"""What the copula and autologistic models share: intervals that rest on simulating from the fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_between, check_memory, listing, refuse_areas
from .._fit import wald_table
from .._runtime import progress_bar
from .._types import Array, GraphLike
from ..esda.inputs import numbers
from ..formula import Design
from ..graph.areas import Areas
from ..graph.core import align_rows, as_graph, split_labels
from .deviance import glm_residuals
from .fit import PredictorFit

#: The fewest simulated data sets that an interval may rest on.
MIN_BOOTIT = 10
#: Information below this on whitened covariates, a standard error of over 30, marks separation.
FLAT = 1e-3
_BLOCK_NUMBERS = 2**21


@dataclass(repr=False, eq=False)
class CompositeFit(PredictorFit):
    """A regression for discrete areal data, with one or two further parameters."""

    _design: Design
    C: sparse.csr_array
    _family: str
    method: str
    interval_type: str
    _estimate: pd.Series
    _covariance: Array
    sample: pd.DataFrame | None
    objective: float
    iterations: int
    converged: bool
    _areas: Areas | None = field(default=None, kw_only=True)

    @property
    def coef(self) -> pd.Series:
        """Regression coefficients."""
        return self._estimate.iloc[: len(self._design.names)].copy().rename("coef")

    @property
    def params(self) -> pd.Series:
        """The dependence parameter, and the dispersion where there is one."""
        return self._estimate.iloc[len(self._design.names) :].copy()

    def vcov(self, *, full: bool = False) -> pd.DataFrame:
        """Return the covariance matrix of `coef`, or of `coef` and `params` together if `full`."""
        names = self._estimate.index if full else self.coef.index
        return pd.DataFrame(self._covariance[: len(names), : len(names)], names, names, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate estimates, standard errors, intervals at the given `level`, and Wald tests.

        A bootstrap gives percentile intervals, and the Monte Carlo error of its mean as ``mcse``.
        """
        table = wald_table(self._estimate, np.sqrt(np.diag(self._covariance)), level=level, df=self._df())
        if self.sample is not None:
            tail = (1 - check_between(level, "level", 0, 1)) / 2
            # These quantiles cover `level` on average, however small the sample.
            ends = np.quantile(self.sample.to_numpy(), [tail, 1 - tail], axis=0, method="weibull")
            table["lower"], table["upper"] = ends
            table["mcse"] = table["se"] / np.sqrt(len(self.sample))
        return table

    def _df(self) -> Any:
        """Return each parameter's degrees of freedom, or None for normal tests and intervals."""
        return None

    def residuals(self, type: str = "deviance") -> pd.Series:
        """Return the ``"deviance"``, ``"pearson"`` or ``"response"`` residual of each area."""
        at = self._linear_predictor(), self._design.trials, self.params.get("dispersion")
        return self._by_area(glm_residuals(self.family, self._design.y, *at, type), "residual")

    def _describe(self, model: str, inference: str) -> list[str]:
        return [
            model,
            f"Formula: {self._design.formula}",
            f"Areas: {len(self._design.y):,}; pairs of neighbours: {self.C.nnz // 2:,}",
            f"Intervals: {inference}",
            "Converged" if self.converged else "NOT CONVERGED",
        ]

    def _inference(self) -> str:
        simulated = f", from {self.iterations:,} simulated data sets" if self.iterations else ""
        return self.interval_type + simulated

    def _graph(self) -> sparse.csr_array:
        return self.C


def check_replicates(bootit: int) -> None:
    """Refuse more replicates than fit in memory, each with its random stream and its estimates."""
    check_memory(100.0 * bootit, f"{bootit:,} replicates", "Lower `bootit`.")


def check_model(design: Design, graph: sparse.csr_array, reserved: list[str]) -> None:
    """Refuse data that say nothing about dependence, and covariates named as the other parameters are."""
    if clash := [name for name in reserved if name in design.names]:
        raise ValueError(f"The covariate {listing(clash)} has the name of a parameter. Rename the column.")
    observed = design.observed
    if not (graph @ observed.astype(float))[observed].any():
        raise ValueError("`C` joins no two areas with an outcome, so dependence cannot be estimated.")
    if design.trials is not None:
        problem, remedy = "The outcome is not one binary trial", "Give the outcome as 0 and 1."
        refuse_areas(observed & (design.trials != 1), design.index, problem, remedy)
    y = design.y[observed]
    if not y.any() or (design.trials is not None and y.all()):
        raise ValueError(f"The outcome is {y[0]:g} in every area, so there is nothing to estimate.")


def finite_numbers(values: Any, argument: str) -> Array:
    """Return `values` as an array of finite floats."""
    array = numbers(values, argument)
    if not np.isfinite(array).all():
        raise ValueError(f"`{argument}` has missing or infinite values. Fill them in.")
    return array


def simulation_inputs(
    X: Any, C: GraphLike, coefficients: Array, offset: Any, argument: str
) -> tuple[Array, sparse.csr_array, pd.Index]:
    """Check a simulator's arguments, and return the linear predictor, the graph and the areas."""
    matrix = finite_numbers(X, "X")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not len(matrix):
        raise ValueError(f"`X` must be a matrix with one row for each area, but has shape {matrix.shape}.")
    if coefficients.shape != matrix.shape[1:]:
        raise ValueError(
            f"`{argument}` holds {coefficients.size} regression coefficients, but `X` has "
            f"{matrix.shape[1]} columns. An intercept needs a column of ones."
        )
    labelled = isinstance(X, pd.DataFrame | pd.Series)
    index = X.index if labelled else pd.RangeIndex(len(matrix))
    graph = as_graph(C if labelled or sparse.issparse(C) else split_labels(C)[0], index)
    if labelled and isinstance(offset, pd.Series):
        offset = align_rows(offset, index, "offset")
    shift = finite_numbers(0.0 if offset is None else offset, "offset")
    if shift.shape not in [(), (len(matrix),)]:
        raise ValueError(f"`offset` must have one value for each of the {len(matrix)} areas.")
    return matrix @ coefficients + shift, graph, index


def blocks(total: int, numbers_each: int, least: int, label: str, quiet: bool) -> Iterator[slice]:
    """Split `total` tasks into blocks of bounded memory, with a progress bar if they take long."""
    size = max(least, _BLOCK_NUMBERS // numbers_each)
    if total <= size:
        yield slice(0, total)
        return
    with progress_bar(label, quiet, total=total) as bar:
        for start in range(0, total, size):
            stop = min(start + size, total)
            yield slice(start, stop)
            bar.update(stop - start)


def sandwich(bread: Array, scores: Array) -> Array:
    """Return Godambe's covariance from an inverse Hessian and the scores of simulated data, one a row."""
    influence = scores @ bread
    return influence.T @ influence / len(scores)
