"""The result of an autologistic fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._runtime import generator
from .._saveable import saveable
from .._types import Array, Seed
from ..glm.composite import CompositeFit
from ..glm.fit import quadratic_forms
from ..glm.intervals import hpd_intervals
from .exchange import batch_means_mcse, effective_size
from .hidden import log_predictive


@saveable("autologistic")
@dataclass(repr=False, eq=False)
class AutologisticFit(CompositeFit):
    """A fitted centred autologistic model. Fitted values are probabilities given the neighbours.

    Attributes
    ----------
    coef, params : Series
        The regression coefficients, and ``eta``. For a Bayesian fit they are posterior means.
    method : {"PL", "Bayes"}
    C : csr_array
        The graph, in the order of the data.
    interval_type : {"sandwich", "bootstrap", "none", "HPD"}
        The intervals that the fit holds.
    sample : DataFrame or None
        The bootstrap or posterior sample.
    objective : float
        Minus the log pseudolikelihood at the estimate.
    iterations : int
        The number of simulated data sets, or of posterior draws.
    converged : bool
    """

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates, with intervals at the given `level`.

        A pseudolikelihood fit has Wald tests. A Bayesian fit has the posterior mean as ``estimate``, its
        standard deviation as ``se``, the highest posterior density interval, ``mcse`` and ``ess``.
        """
        if self.method == "PL" or self.sample is None:
            return super().summary(level)
        chain = self.sample.to_numpy()
        lower, upper = hpd_intervals(chain, level)
        return self._estimate.to_frame("estimate").assign(
            se=np.sqrt(np.diag(self._covariance)),
            lower=lower,
            upper=upper,
            mcse=batch_means_mcse(chain),
            ess=effective_size(chain),
        )

    def predict(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        type: str = "response",
        spatial: bool = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict the probability of the fitted areas, or of new rows.

        Parameters
        ----------
        newdata : DataFrame, optional
            Covariates and offset. With `spatial`, its index names fitted areas.
        type : {"response", "link"}
            The scale. Standard errors are by the delta method, and intervals are normal on the link scale.
        spatial : bool
            Whether the probability is given the area's neighbours, with their outcomes and covariates as
            fitted. Otherwise it is the large-scale ``expit(X @ beta)``, which needs no place on the map.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return self._predict(newdata, type, spatial, level)

    def _link(self, newdata: pd.DataFrame | None, spatial: bool) -> tuple[Array, Array]:
        design, X, coef = self._design, self._matrix(newdata), self.coef.to_numpy()
        if not spatial:
            return X @ coef, quadratic_forms(X, self.vcov().to_numpy())
        at, eta, mu = (
            self._locate(newdata),
            self.params["eta"],
            special.expit(design.X @ coef + design.offset),
        )
        lag = (self.C @ (design.y - mu))[at]
        slopes = np.c_[X - eta * (self.C @ ((mu * (1 - mu))[:, None] * design.X))[at], lag]
        return X @ coef + eta * lag, quadratic_forms(slopes, self._covariance)

    def _linear_predictor(self) -> Array:
        return self._link(None, True)[0] + self._design.offset

    def _held_out(self, rows: Array, seed: Seed = None) -> Array:
        """Refit without the outcomes of `rows`, and return their log probabilities given all the others.

        The refit is by pseudolikelihood, whatever the `method`.
        """
        return log_predictive(self._design, self.C, rows, generator(seed))

    def _heading(self) -> list[str]:
        if self.method == "PL":
            return self._describe("Centred autologistic model, by pseudolikelihood", self._inference())
        inference = f"highest posterior density, from {self.iterations:,} draws"
        return self._describe("Centred autologistic model, Bayesian", inference)
