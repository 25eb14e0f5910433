"""The result of a copCAR fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ..._saveable import saveable
from ..._types import Array
from ...glm.composite import CompositeFit
from ...glm.fit import FullLikelihoodFit
from .copula import MAX_RHO
from .intervals import MAX_DF
from .margins import log_normal_density

METHODS = {
    "CML": "composite marginal likelihood",
    "DT": "distributional transform",
    "CE": "continuous extension",
}


@saveable("copcar")
@dataclass(repr=False, eq=False)
class CopcarFit(CompositeFit, FullLikelihoodFit):
    """A fitted copCAR model. Fitted values are marginal means, with the offset.

    Attributes
    ----------
    coef : Series
        The regression coefficients.
    params : Series
        ``rho``, and ``dispersion`` for the negative binomial family.
    method : {"CML", "DT", "CE"}
    C : csr_array
        The graph, in the order of the data.
    interval_type : {"sandwich", "bootstrap", "hessian", "none"}
        The intervals that the fit holds.
    sample : DataFrame or None
        The bootstrap sample.
    objective : float
        Minus the log of the composite or approximate likelihood, at the estimate.
    iterations : int
        The number of simulated data sets.
    converged : bool
    df : Series
        The degrees of freedom of each coefficient's t test and Wald interval.
    """

    df: pd.Series

    @property
    def loglik(self) -> float:
        """The approximate log likelihood of a DT or CE fit."""
        if self.method == "CML":
            raise AttributeError('A "CML" fit has no likelihood, AIC or BIC. Use method="DT" or "CE".')
        return -self.objective

    @property
    def _count(self) -> int:
        return len(self._estimate)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate estimates, standard errors, intervals at the given `level`, and Wald tests.

        Standard errors are on each parameter's own scale. Without a bootstrap, the coefficients have t
        intervals on `df` degrees of freedom; those of ``rho`` and ``dispersion`` are formed for the probit
        and the log, and transformed back. These two have no test.
        """
        table = super().summary(level)
        table.loc[self.params.index, ["statistic", "p_value"]] = np.nan
        if self.sample is not None:
            return table
        ends = ["lower", "upper"]
        for name, value in self.params.items():
            reach = table.loc[name, ends].to_numpy(float) - value
            if name == "dispersion":
                with np.errstate(over="ignore"):
                    table.loc[name, ends] = value * np.exp(reach / value)
            elif 1e-6 < value < MAX_RHO - 1e-9:
                probit = special.ndtri(value)
                table.loc[name, ends] = special.ndtr(probit + reach / np.exp(log_normal_density(probit)))
            else:  # on a bound, where the probit is of no use
                table.loc[name, ends] = np.clip(value + reach, 0, 1)
        return table

    def _df(self) -> Array:
        return np.r_[self.df, np.full(len(self.params), MAX_DF)]

    def _linear_predictor(self) -> Array:
        return self._design.X @ self.coef.to_numpy() + self._design.offset

    def _heading(self) -> list[str]:
        model = f"copCAR model with {self._family} margins, by {METHODS[self.method]}"
        return self._describe(model, self._inference())
