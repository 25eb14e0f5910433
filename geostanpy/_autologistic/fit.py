"""The result of an autologistic fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._errors import check_between
from .._saveable import saveable
from .._types import Array
from ..glm.composite import CompositeFit
from .exchange import batch_means_mcse, effective_size, shortest_intervals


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
        lower, upper = shortest_intervals(chain, check_between(level, "level", 0, 1))
        return self._estimate.to_frame("estimate").assign(
            se=np.sqrt(np.diag(self._covariance)),
            lower=lower,
            upper=upper,
            mcse=batch_means_mcse(chain),
            ess=effective_size(chain),
        )

    def _linear_predictor(self) -> Array:
        linear = self._design.X @ self.coef.to_numpy() + self._design.offset
        return linear + self.params["eta"] * (self.C @ (self._design.y - special.expit(linear)))

    def _heading(self) -> list[str]:
        if self.method == "PL":
            return self._describe("Centred autologistic model, by pseudolikelihood", self._inference())
        inference = f"highest posterior density, from {self.iterations:,} draws"
        return self._describe("Centred autologistic model, Bayesian", inference)
