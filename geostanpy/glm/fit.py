"""What the fits outside Stan have in common."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from .._fit import Diagnosis, Fit
from .._types import Array
from ..families import FAMILIES, Family
from ..formula import Design


class LikelihoodFit(Fit):
    """A fit that stores its design and the name of its family."""

    _design: Design
    _family: str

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

    def _by_area(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._design.index, name=name, copy=True)

    def _compared(self, expected: Array, graph: Any, rates: bool) -> Diagnosis:
        """Set the outcomes against their expected values: a vector, or columns of it and its 95% limits."""
        design = self._design
        size = self.family.exposure(design.offset, design.trials) if rates else np.ones(len(design.y))
        observed, values = design.y / size, expected.reshape(len(size), -1) / size[:, None]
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
