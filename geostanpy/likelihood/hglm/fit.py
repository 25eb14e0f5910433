"""The result of `hglm`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..._errors import check_choice
from ..._fit import Diagnosis, wald_table
from ..._saveable import saveable
from ..._types import Array
from ...formula.design import Design, as_table
from ...glm.deviance import glm_residuals
from ...glm.fit import FullLikelihoodFit
from ...graph.cholesky import Cholesky
from ...latent.mode import outer_products
from .terms import CONJUGATE, Term, find_term, incidence, spans

_INTERVAL = ["estimate", "se", "lower", "upper"]
_MOST_LINKS = 10**7  # between rows, in the graph that diagnostics use


@saveable("hglm")
@dataclass(repr=False, eq=False)
class HGLMFit(FullLikelihoodFit):
    """A fitted hierarchical generalised linear model.

    `aic` and `bic` count the coefficients and the estimated dispersion parameters.

    Attributes
    ----------
    method : {"EQL", "EQL1"}
    params : Series
        The dispersion parameters: ``tau`` and ``rho`` of a spatial term (``tau.NAME`` if there are
        several), ``lambda.NAME`` of an independent one, and the residual ``dispersion``. One with a linear
        predictor appears as its coefficients, such as ``log_dispersion.x``.
    dispersion_model : DataFrame
        By term, the coefficients of the dispersion's linear predictor: ``theta0`` and ``theta1`` for a
        spatial term, and otherwise those of the log dispersion. ``se`` is from the term's gamma GLM, as in
        R, and is too small when the data say little about each effect. ``se_reml`` is from the joint
        average information, as in `summary`.
    likelihood : Series
        The h-likelihood ``hlik``, its Laplace approximations ``pvh`` (marginal) and ``pbvh``
        (restricted), and the conditional AIC ``cAIC``. They are NaN for counts whose dispersion is not
        fixed at 1.
    df : int
        The residual degrees of freedom: the number of outcomes less the sum of their leverages.
    converged : bool
    iterations : int
    notes : list of str
        What is degenerate about the fit, such as a parameter on its boundary.
    """

    _design: Design
    _family: str
    method: str
    _terms: list[Term]
    _weights: Array
    _beta: Array
    _beta_vcov: Array
    _effects: Array
    _effect_variance: Array
    _effect_precision: sparse.csr_array  # given beta
    _effect_slopes: Array  # minus the derivative of the effects by beta
    _leverage: Array
    params: pd.Series
    _search_scale: pd.DataFrame  # each estimated parameter's limits, estimate and se on an open scale
    dispersion_model: pd.DataFrame
    likelihood: pd.Series
    df: int
    converged: bool
    iterations: int
    notes: list[str]

    @property
    def coef(self) -> pd.Series:
        """Regression coefficients."""
        return pd.Series(self._beta, self._design.names, float, "coef", copy=True)

    @property
    def loglik(self) -> float:
        """The Laplace approximation to the marginal log likelihood, at the estimates."""
        return float(self.likelihood["pvh"])

    @property
    def _count(self) -> int:
        return len(self._beta) + len(self._search_scale)

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the regression coefficients, given the dispersions."""
        return pd.DataFrame(self._beta_vcov, self._design.names, self._design.names, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients, with t tests on `df` degrees of freedom, and the estimated `params`.

        Intervals for variances are symmetric in their logarithm, and those for rho in its logit between
        its limits. A parameter on its boundary has no standard error.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        fixed = wald_table(self.coef, np.sqrt(np.diag(self._beta_vcov)), level=level, df=max(self.df, 1))
        table = wald_table(self._search_scale["estimate"], self._search_scale["se"], level=level)
        for name, (low, high) in self._search_scale[["low", "high"]].iterrows():
            if np.isfinite(low):
                ends = table.loc[name, ["lower", "upper"]].to_numpy()
                estimate = self.params[name]
                if np.isfinite(high):
                    ends = low + (high - low) * special.expit(ends)
                    slope = (estimate - low) * (high - estimate) / (high - low)
                else:
                    ends, slope = np.exp(np.minimum(ends, 700)), estimate
                table.loc[name] = [estimate, slope * table.loc[name, "se"], *ends, np.nan, np.nan]
        return pd.concat([fixed, table])

    def ranef(self, term: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return a term's effect in each area or group, with or without data.

        Parameters
        ----------
        term : str, optional
            The term's name. By default the only term, or the only spatial one.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` on the scale of the linear predictor. Gamma and
            beta effects also have ``u``, the estimate on their own scale.
        """
        k = find_term(self._terms, term)
        at, chosen = spans(self._terms)[k], self._terms[k]
        estimate = pd.Series(self._effects[at], chosen.levels, copy=True)
        table = wald_table(estimate, np.sqrt(self._effect_variance[at]), level=level)[_INTERVAL]
        if chosen.kind in ("Gamma", "beta"):
            return table.assign(u=CONJUGATE[chosen.kind][0].inverse_link(self._effects[at]))
        return table

    def fitted(self) -> pd.Series:
        """Return each row's mean given its effects (its probability, for binomial data)."""
        return self._by_area(self.family.inverse_link(self._eta()), "fitted")

    def hatvalues(self) -> pd.Series:
        """Return each row's leverage in the augmented model; NaN where it has no outcome."""
        return self._by_area(self._leverage, "hat")

    def residuals(self, type: str = "deviance") -> pd.Series:
        """Return the residuals, given the effects.

        Parameters
        ----------
        type : {"deviance", "pearson", "response"}
            The first two include the prior weights, and are not divided by the dispersion. Response
            residuals of binomial data are proportions.
        """
        design = self._design
        values = glm_residuals(self.family, design.y, self._eta(), design.trials, 1.0, type)
        return self._by_area(values if type == "response" else values * np.sqrt(self._weights), "residual")

    def predict(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        type: str = "response",
        random: bool = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict the mean of the fitted rows, or of new rows in the fitted areas and groups.

        Parameters
        ----------
        newdata : DataFrame, optional
            Covariates, offset and grouping columns. A term with no `group` is matched by the index.
        type : {"response", "link"}
            The scale. Intervals are made on the link scale; a response's ``se`` is by the delta method.
        random : bool
            Whether to include the random effects.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, given the dispersions.
        """
        check_choice(type, ["response", "link"], "type")
        design, family = self._design, self.family
        X, offset, index = design.X, design.offset, design.index
        if newdata is not None:
            newdata = as_table(newdata, "newdata")
            X, offset, index = design.new_matrix(newdata), design.new_offset(newdata), newdata.index
        eta, variance = X @ self._beta + offset, np.zeros(len(X))
        if random:
            Z = incidence(
                self._terms, [t.codes if newdata is None else t.locate(newdata) for t in self._terms]
            )
            analysis = Cholesky(abs(self._effect_precision) + Z.T @ Z)
            inverse = analysis.factor(self._effect_precision).inverse_values()
            variance = outer_products(Z, analysis.pattern) @ inverse
            eta, X = eta + Z @ self._effects, X - Z @ self._effect_slopes
        se = np.sqrt(variance + np.sum(X @ self._beta_vcov * X, axis=1))
        table = wald_table(pd.Series(eta, index), se, level=level)[_INTERVAL]
        if type == "link" or family.link == "identity":
            return table
        mean = family.inverse_link(eta)
        ends = {name: family.inverse_link(table[name].to_numpy()) for name in ("lower", "upper")}
        return table.assign(estimate=mean, se=se * mean * (1 - mean if family.has_trials else 1), **ends)

    def _eta(self) -> Array:
        Z = incidence(self._terms, [term.codes for term in self._terms])
        return self._design.X @ self._beta + self._design.offset + Z @ self._effects

    def _heading(self) -> list[str]:
        terms = ", ".join(f"{term.name} ({term.kind}, {len(term.levels):,} levels)" for term in self._terms)
        state = "Converged" if self.converged else "NOT CONVERGED"
        return [
            f"Hierarchical GLM, {self._family} family, fitted by {self.method}",
            f"Formula: {self._design.formula}",
            f"Random: {terms}",
            f"{self.nobs:,} outcomes, {self.df:,} residual degrees of freedom",
            f"{state} after {self.iterations} iterations",
            *self.notes,
        ]

    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        means, trials = self.predict()[["estimate", "lower", "upper"]].to_numpy(), self._design.trials
        return self._compared(means if trials is None else means * trials[:, None], self._row_graph(), rates)

    def _row_graph(self) -> sparse.csr_array | None:
        """Link the rows that lie in neighbouring areas of the first spatial term."""
        for term in self._terms:
            counts = np.bincount(term.codes, minlength=len(term.levels))
            if term.graph is not None and counts @ (term.graph.sign() @ counts) <= max(
                _MOST_LINKS, term.graph.nnz
            ):
                return term.graph[term.codes][:, term.codes].sorted_indices()
        return None
