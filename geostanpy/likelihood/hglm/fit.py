"""The result of `hglm`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..._errors import check_choice
from ..._fit import Diagnosis, Fit, wald_table
from ..._saveable import saveable
from ..._types import Array
from ...families import FAMILIES
from ...formula.design import Design
from ...graph.cholesky import Cholesky
from ..glm import unit_deviance
from .system import pair_map
from .terms import CONJUGATE, Term, find_term, incidence, spans

_INTERVAL = ["estimate", "se", "lower", "upper"]
_MOST_LINKS = 10**7  # between rows, in the graph that diagnostics use


@saveable("hglm")
@dataclass(repr=False, eq=False)
class HGLMFit(Fit):
    """A fitted hierarchical generalised linear model.

    Attributes
    ----------
    family, method : str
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

    design: Design
    family: str
    method: str
    terms: list[Term]
    weights: Array
    beta: Array
    beta_vcov: Array
    effects: Array
    effect_variance: Array
    effect_precision: sparse.csr_array  # given beta
    effect_slopes: Array  # minus the derivative of the effects by beta
    leverage: Array
    params: pd.Series
    search_scale: pd.DataFrame  # each estimated parameter's limits, and its estimate and se on an open scale
    dispersion_model: pd.DataFrame
    likelihood: pd.Series
    df: int
    converged: bool
    iterations: int
    notes: list[str]

    @property
    def coef(self) -> pd.Series:
        """Regression coefficients."""
        return pd.Series(self.beta, self.design.names, float, copy=True)

    @property
    def nobs(self) -> int:
        """The number of outcomes fitted."""
        return int(np.isfinite(self.leverage).sum())

    @property
    def loglik(self) -> float:
        """The Laplace approximation to the marginal log likelihood, at the estimates."""
        return float(self.likelihood["pvh"])

    @property
    def aic(self) -> float:
        """Akaike's criterion from `loglik`, counting coefficients and estimated dispersion parameters."""
        return -2 * self.loglik + 2 * (len(self.beta) + len(self.search_scale))

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counted like `aic`."""
        return float(-2 * self.loglik + np.log(self.nobs) * (len(self.beta) + len(self.search_scale)))

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the regression coefficients, given the dispersions."""
        return pd.DataFrame(self.beta_vcov, self.design.names, self.design.names, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients, with t tests on `df` degrees of freedom, and the estimated `params`.

        Intervals for variances are symmetric in their logarithm, and those for rho in its logit between
        its limits. A parameter on its boundary has no standard error.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        fixed = wald_table(self.coef, np.sqrt(np.diag(self.beta_vcov)), level=level, df=max(self.df, 1))
        table = wald_table(self.search_scale["estimate"], self.search_scale["se"], level=level)
        for name, (low, high) in self.search_scale[["low", "high"]].iterrows():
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
        k = find_term(self.terms, term)
        at, chosen = spans(self.terms)[k], self.terms[k]
        estimate = pd.Series(self.effects[at], chosen.levels, copy=True)
        table = wald_table(estimate, np.sqrt(self.effect_variance[at]), level=level)[_INTERVAL]
        if chosen.kind in ("Gamma", "beta"):
            return table.assign(u=CONJUGATE[chosen.kind][0].inverse_link(self.effects[at]))
        return table

    def fitted(self) -> pd.Series:
        """Return each row's mean given its effects (its probability, for binomial data)."""
        return pd.Series(FAMILIES[self.family].inverse_link(self._eta()), self.design.index, name="fitted")

    def hatvalues(self) -> pd.Series:
        """Return each row's leverage in the augmented model; NaN where it has no outcome."""
        return pd.Series(self.leverage, self.design.index, name="leverage", copy=True)

    def residuals(self, type: str = "deviance") -> pd.Series:
        """Return the residuals, given the effects.

        Parameters
        ----------
        type : {"deviance", "pearson", "response"}
            The first two include the prior weights, and are not divided by the dispersion. Response
            residuals of binomial data are proportions.
        """
        check_choice(type, ["deviance", "pearson", "response"], "residual type")
        family, eta, y = FAMILIES[self.family], self._eta(), self.design.y
        trials = self._trials()
        values = y / trials - family.inverse_link(eta)
        if type == "deviance":
            values = np.sign(values) * np.sqrt(
                self.weights * np.abs(unit_deviance(family, y, eta, trials, 1.0))
            )
        elif type == "pearson":
            values = values * trials * np.sqrt(self.weights / family.variance(eta, trials, 1.0))
        return pd.Series(values, self.design.index, name="residual")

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
        design, family = self.design, FAMILIES[self.family]
        X, offset, index = design.X, design.offset, design.index
        if newdata is not None:
            X, offset, index = design.new_matrix(newdata), design.new_offset(newdata), newdata.index
        eta, variance = X @ self.beta + offset, np.zeros(len(X))
        if random:
            Z = incidence(self.terms, [t.codes if newdata is None else t.locate(newdata) for t in self.terms])
            analysis = Cholesky(abs(self.effect_precision) + Z.T @ Z)
            variance = analysis.factor(self.effect_precision).inverse_values() @ pair_map(analysis, Z)
            eta, X = eta + Z @ self.effects, X - Z @ self.effect_slopes
        se = np.sqrt(variance + np.sum(X @ self.beta_vcov * X, axis=1))
        table = wald_table(pd.Series(eta, index), se, level=level)[_INTERVAL]
        if type == "link" or family.link == "identity":
            return table
        mean = family.inverse_link(eta)
        ends = {name: family.inverse_link(table[name].to_numpy()) for name in ("lower", "upper")}
        return table.assign(estimate=mean, se=se * mean * (1 - mean if family.has_trials else 1), **ends)

    def _trials(self) -> Array:
        trials = self.design.trials
        return np.ones(len(self.weights)) if trials is None else np.where(trials > 0, trials, np.nan)

    def _eta(self) -> Array:
        Z = incidence(self.terms, [term.codes for term in self.terms])
        return self.design.X @ self.beta + self.design.offset + Z @ self.effects

    def _heading(self) -> list[str]:
        terms = ", ".join(f"{term.name} ({term.kind}, {len(term.levels):,} levels)" for term in self.terms)
        state = "Converged" if self.converged else "NOT CONVERGED"
        return [
            f"Hierarchical GLM, {self.family} family, fitted by {self.method}",
            f"Formula: {self.design.formula}",
            f"Random: {terms}",
            f"{self.nobs:,} outcomes, {self.df:,} residual degrees of freedom",
            f"{state} after {self.iterations} iterations",
            *self.notes,
        ]

    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        trials = self._trials()
        unit = np.ones(len(trials)) if rates else trials
        if rates and self.family == "poisson":
            unit = np.exp(-self.design.offset)
        observed = pd.Series(self.design.y / trials * unit, self.design.index)
        fitted = self.predict()[["estimate", "lower", "upper"]].mul(unit, axis=0)
        fitted.columns = ["mean", "2.5%", "97.5%"]
        residuals = (
            fitted.iloc[:, [0, 2, 1]].rsub(observed.to_numpy(), axis=0).set_axis(fitted.columns, axis=1)
        )
        return Diagnosis(observed, fitted, residuals, self._row_graph())

    def _row_graph(self) -> sparse.csr_array | None:
        """Link the rows that lie in neighbouring areas of the first spatial term."""
        for term in self.terms:
            counts = np.bincount(term.codes, minlength=len(term.levels))
            if term.graph is not None and counts @ (term.graph.sign() @ counts) <= max(
                _MOST_LINKS, term.graph.nnz
            ):
                return term.graph[term.codes][:, term.codes].sorted_indices()
        return None
