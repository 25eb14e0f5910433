"""What the fits outside Stan have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_choice
from .._fit import Diagnosis, Fit, Outline, wald_table
from .._types import Array
from ..families import FAMILIES, Family
from ..formula import Design, as_table
from ..graph.areas import Areas, named_areas

INTERVAL = ["estimate", "se", "lower", "upper"]


class LikelihoodFit(Fit):
    """A fit that stores its design and the name of its family."""

    _design: Design
    _family: str
    _areas: Areas | None = None

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._design.formula

    @property
    def family(self) -> Family:
        """The outcome distribution."""
        return FAMILIES[self._family]

    @property
    def nobs(self) -> int:
        """The number of outcomes fitted."""
        return int(self._design.informative.sum())

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates, with intervals at the given `level`."""

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Return the intervals of `summary`."""
        return self.summary(level)[["lower", "upper"]]

    def _outline(self) -> Outline:
        return Outline(self._design, self._areas)

    def _by_area(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._design.index, name=name, copy=True)

    def _compared(self, expected: Array, graph: Any, rates: bool) -> Diagnosis:
        """Set the outcomes against their expected values: a vector, or columns of it and its 95% limits.

        With `rates` those are rates already, which a row without trials has too.
        """
        design = self._design
        size = self.family.exposure(design.offset, design.trials) if rates else np.ones(len(design.y))
        observed, values = design.y / size, expected.reshape(len(size), -1)
        values = values if rates else values * design.populated[:, None]
        columns = ["mean", "2.5%", "97.5%"][: values.shape[1]]
        residuals = observed[:, None] - values[:, [0, 2, 1][: len(columns)]]
        fitted, gaps = (pd.DataFrame(table, design.index, columns) for table in (values, residuals))
        return Diagnosis(pd.Series(observed, design.index), fitted, gaps, graph)


class FullLikelihoodFit(LikelihoodFit):
    """A fit that has a log likelihood, ``loglik``, and so information criteria."""

    @property
    @abstractmethod
    def _count(self) -> int:
        """The number of parameters that the criteria charge for."""

    def _criterion(self, penalty: float) -> float:
        return float(penalty * self._count - 2 * self.loglik)  # type: ignore[attr-defined]

    @property
    def aic(self) -> float:
        """Akaike's information criterion, from `loglik`."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, from `loglik`."""
        return self._criterion(np.log(self.nobs))


class PredictorFit(LikelihoodFit):
    """A fit whose fitted values, predictions and diagnostics all follow from its linear predictor."""

    @abstractmethod
    def _linear_predictor(self) -> Array:
        """Return the fitted values on the scale of the link."""

    @abstractmethod
    def _link(self, newdata: pd.DataFrame | None, spatial: bool) -> tuple[Array, Array]:
        """Return the linear predictor of new or fitted rows, less their offset, and its variance."""

    @abstractmethod
    def _graph(self) -> Any:
        """Return the weights between areas, or None."""

    def fitted(self, rates: bool | None = None) -> pd.Series:
        """Return the expected outcome of each row, also where the outcome is missing.

        Parameters
        ----------
        rates : bool, optional
            Whether to divide counts by their exposure (the exponential of the offset) or their trials. By
            default binomial outcomes are divided, which gives probabilities, and other counts are not.
        """
        if rates is not None and not isinstance(rates, bool | np.bool_):
            raise ValueError(f"`rates` must be True or False, not {rates!r}.")
        rates = self.family.has_trials if rates is None else rates
        return self._by_area(
            outcome_mean(self._design, self.family, self._linear_predictor(), rates), "fitted"
        )

    def _matrix(self, newdata: pd.DataFrame | None) -> Array:
        return self._design.X if newdata is None else self._design.new_matrix(newdata)

    def _offset(self, newdata: pd.DataFrame | None) -> Array:
        return self._design.log_exposure if newdata is None else self._design.new_offset(newdata)

    def _locate(self, newdata: pd.DataFrame | None) -> Array | slice:
        """Return the fitted area of each new row, by the index."""
        if newdata is None:
            return slice(None)
        named_areas(newdata, self._design.data, "or pass `spatial=False`")
        try:
            return Areas(self._design.index, np.arange(len(self._design.y))).locate(newdata)
        except ValueError as error:
            raise ValueError(f"{error} For other places, pass `spatial=False`.") from None

    def _predict(self, newdata: Any, type: str, spatial: bool, level: float, df: Any = None) -> pd.DataFrame:
        """Tabulate means with intervals, which are formed on the link scale."""
        check_choice(type, ["response", "link"], "type")
        newdata, family = None if newdata is None else as_table(newdata, "newdata"), self.family
        eta, variance = self._link(newdata, spatial)
        eta, se = eta + self._offset(newdata), np.sqrt(np.maximum(variance, 0))
        index = self._design.index if newdata is None else newdata.index
        table = wald_table(pd.Series(eta, index), se, level=level, df=df)[INTERVAL]
        if type == "link" or family.link == "identity":
            return table
        with np.errstate(over="ignore"):
            mean = family.inverse_link(eta)
            ends = {name: family.inverse_link(table[name].to_numpy()) for name in ("lower", "upper")}
        return table.assign(estimate=mean, se=se * mean * (1 - mean if family.has_trials else 1), **ends)

    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        eta, variance = self._link(None, True)
        limits = with_limits(eta + self._design.offset, variance).to_numpy()
        with np.errstate(over="ignore"):
            means = outcome_mean(self._design, self.family, limits.T, rates).T
        return self._compared(means, self._graph(), rates)


def outcome_mean(design: Design, family: Family, eta: Array, rates: bool) -> Array:
    """Return the expected outcome of each row, or its rate. The rows run along the last axis of `eta`."""
    if rates and family.is_count:
        return family.inverse_link(eta if family.has_trials else eta - design.offset)
    return family.inverse_link(eta) * (design.populated if design.trials is None else design.trials)


def with_limits(mean: Array, variance: Array, index: pd.Index | None = None) -> pd.DataFrame:
    """Tabulate estimates with their normal 95% limits, if the variances are known."""
    if np.isnan(variance).any():
        return pd.DataFrame({"mean": mean}, index)
    table = wald_table(pd.Series(mean, index), np.sqrt(np.maximum(variance, 0)))
    return table[["estimate", "lower", "upper"]].set_axis(["mean", "2.5%", "97.5%"], axis=1)


def quadratic_forms(rows: Array, covariance: Array) -> Array:
    """Return the variance of each row's product with a vector that has this `covariance`."""
    return np.einsum("ij,ij->i", rows @ covariance, rows)


def masked(covariance: Array, unknown: Array | None) -> Array:
    """Return a copy of a covariance matrix, with NaN for the `unknown` parameters."""
    return covariance.copy() if unknown is None else np.where(unknown | unknown[:, None], np.nan, covariance)


def hide_outcomes(design: Design, rows: Array) -> Design:
    """Return the design with the outcomes of some rows missing."""
    return replace(design, y=np.where(rows, np.nan, design.y))
