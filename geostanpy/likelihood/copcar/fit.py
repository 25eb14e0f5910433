"""The result of a copCAR fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ..._saveable import saveable
from ..._types import Array, Seed
from ...formula import Design, as_table
from ...glm.composite import CompositeFit, check_model
from ...glm.fit import FullLikelihoodFit, hide_outcomes, quadratic_forms
from ...glm.fitting import whiten
from ...glm.intervals import MAX_DF
from .conditional import log_conditional
from .copula import MAX_RHO, copula_curve
from .estimation import find_optimum
from .intervals import Variances
from .margins import log_normal_density
from .objectives import Pairwise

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
    interval_type : {"sandwich", "adjusted", "bootstrap", "hessian", "none"}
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
    _centre: Array | None = None  # the strength and log dispersion without their bias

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
        for k, (name, value) in enumerate(self.params.items()):
            reach = table.loc[name, ends].to_numpy(float) - value
            if self._centre is not None and name == "rho":
                table.loc[name, ends] = np.tanh(np.maximum(self._centre[k] / 2 + reach / (1 - value**2), 0))
            elif name == "dispersion":
                centre = value if self._centre is None else np.exp(self._centre[k])
                with np.errstate(over="ignore"):
                    table.loc[name, ends] = centre * np.exp(reach / value)
            elif 1e-6 < value < MAX_RHO - 1e-9:
                probit = special.ndtri(value)
                table.loc[name, ends] = special.ndtr(probit + reach / np.exp(log_normal_density(probit)))
            else:  # on a bound, where the probit is of no use
                table.loc[name, ends] = np.clip(value + reach, 0, 1)
        return table

    def predict(
        self, newdata: pd.DataFrame | None = None, *, type: str = "response", level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the marginal mean of the fitted areas, or of new rows anywhere.

        Parameters
        ----------
        newdata : DataFrame, optional
            Covariates and offset.
        type : {"response", "link"}
            The scale. Intervals are made on the link scale, with Satterthwaite's degrees of freedom; a
            response's ``se`` is by the delta method.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        (objective, back), p, rho = self._objective(self._design), len(self.coef), self.params["rho"]
        x = np.r_[np.linalg.solve(back, self.coef), 2 * np.arctanh(rho), np.log(self.params.iloc[1:])]
        rows = self._matrix(None if newdata is None else as_table(newdata, "newdata")) @ back
        spread = self._covariance[p : p + 1, p : p + 1] * (2 / (1 - rho**2)) ** 2
        df = Variances(objective, self._design.observed, rows).degrees_of_freedom(x, spread)
        return self._predict(newdata, type, False, level, df)

    def _objective(self, design: Design) -> tuple[Pairwise, Array]:
        """Return the pairwise objective, and the map from its coefficients to the user's."""
        X, back = whiten(design.X)
        return Pairwise(X, design.offset, self.family, copula_curve(self.C), design.observed), back

    def _link(self, newdata: pd.DataFrame | None, spatial: bool) -> tuple[Array, Array]:
        X = self._matrix(newdata)
        return X @ self.coef.to_numpy(), quadratic_forms(X, self.vcov().to_numpy())

    def _held_out(self, rows: Array, seed: Seed = None) -> Array:
        """Refit without the outcomes of `rows`, and return their log probabilities given all the others.

        The refit is by "CML", the one method that allows missing outcomes.
        """
        design = hide_outcomes(self._design, rows)
        check_model(design, self.C, [])
        objective = self._objective(design)[0]
        x = find_optimum(objective, design)[0].x
        return log_conditional(objective, x, self._design.y, design.observed)[rows]

    def _df(self) -> Array:
        return np.r_[self.df, np.full(len(self.params), MAX_DF)]

    def _linear_predictor(self) -> Array:
        return self._design.X @ self.coef.to_numpy() + self._design.offset

    def _heading(self) -> list[str]:
        model = f"copCAR model with {self._family} margins, by {METHODS[self.method]}"
        return self._describe(model, self._inference())
