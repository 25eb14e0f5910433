"""What every fitted model has in common."""

import html
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ._errors import check_between
from ._types import Array


@dataclass
class Diagnosis:
    """What ``sp_diag`` draws for a fit.

    Attributes
    ----------
    observed : Series
        The outcome, on the scale of `fitted`; NaN where missing.
    fitted, residuals : DataFrame
        The column ``mean``, and ``2.5%`` and ``97.5%`` where the model gives intervals.
    graph : csr_array or None
        The weights that the model used.
    residual_draws : ndarray or None
        Some posterior draws of the residuals, one row a draw.
    """

    observed: pd.Series
    fitted: pd.DataFrame
    residuals: pd.DataFrame
    graph: sparse.csr_array | None
    residual_draws: Array | None = None


class Fit(ABC):
    """What every fitted model has. Fits come from the model functions or from `load`.

    Each also has ``formula``, ``family``, ``nobs`` and ``converged``, and works in `sp_diag`.
    """

    # A subclass is a @saveable @dataclass(repr=False, eq=False).

    @property
    @abstractmethod
    def coef(self) -> pd.Series:
        """Regression coefficients."""

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Tabulate the estimates, one row per parameter."""

    @abstractmethod
    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the regression coefficients."""

    @abstractmethod
    def fitted(self) -> Any:
        """Return the fitted values, with the data's index."""

    @abstractmethod
    def residuals(self) -> Any:
        """Return the residuals, with the data's index."""

    @abstractmethod
    def _heading(self) -> list[str]:
        """Return the lines printed above the summary: model, formula, size, state of convergence."""

    @abstractmethod
    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        """Return what ``sp_diag`` draws; counts are divided by their exposure or trials if `rates`."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, which ``geostanpy.load`` opens.

        Parameters
        ----------
        path : str or path
            The file to write. It is replaced only once the new one is complete.
        """
        from .io.archive import save

        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        # Cached properties may hold factorisations, which do not pickle.
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), "", self.summary().to_string(float_format=_number)])

    def _repr_html_(self) -> str:
        heading = "<br>".join(html.escape(line) for line in self._heading())
        return f"<p>{heading}</p>{self.summary().to_html(float_format=_number)}"


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def wald_table(estimate: pd.Series, se: Any, *, level: float = 0.95, df: float | None = None) -> pd.DataFrame:
    """Tabulate estimates with Wald intervals and tests: normal, or Student's t if `df` is given."""
    tail = (1 + check_between(level, "level", 0, 1)) / 2
    se = np.asarray(se, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate.to_numpy() / se
    if df is None:
        quantile, p_value = special.ndtri(tail), 2 * special.ndtr(-np.abs(statistic))
    else:
        quantile, p_value = special.stdtrit(df, tail), 2 * special.stdtr(df, -np.abs(statistic))
    columns = {"se": se, "lower": estimate - quantile * se, "upper": estimate + quantile * se}
    return estimate.to_frame("estimate").assign(**columns, statistic=statistic, p_value=p_value)
