"""The result of `hglm`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..._errors import as_list, check_choice
from ..._fit import Outline, wald_table
from ..._saveable import saveable
from ..._seam import upward
from ..._types import Array, Seed
from ...formula.design import Design
from ...formula.rows import ModelRows
from ...glm.deviance import glm_residuals
from ...glm.fit import (
    INTERVAL,
    FullLikelihoodFit,
    PredictorFit,
    hide_outcomes,
    masked,
    quadratic_forms,
    with_limits,
)
from ...glm.predictive import log_predictive
from ...graph.areas import Areas, find_areas
from ...graph.cholesky import Cholesky
from ...graph.scaling import scaling_of
from ...latent.assembly import Assembly, side_by_side
from ...latent.mode import outer_products
from .estimation import Estimation, from_open
from .terms import CONJUGATE, RandomTerm, find_term, mapped_term
from .testing import likelihood_ratio

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@saveable("hglm")
@dataclass(repr=False, eq=False)
class HGLMFit(PredictorFit, FullLikelihoodFit):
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
    _terms: list[RandomTerm]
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
    _disp: Design | None = None
    _unbounded: Array | None = None  # which coefficients have no finite estimate
    _adjustments: Array | None = None  # each coefficient's bias and degrees of freedom
    _areas: Areas | None = field(default=None, kw_only=True)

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
        return pd.DataFrame(masked(self._beta_vcov, self._unbounded), self._design.names, self._design.names)

    def summary(self, level: float = 0.95, *, uncertainty: str = "plugin") -> pd.DataFrame:
        """Tabulate the coefficients, with t tests on `df` degrees of freedom, and the estimated `params`.

        Intervals for variances are symmetric in their logarithm, and those for rho in its logit between
        its limits. A parameter on its boundary has no standard error.

        Parameters
        ----------
        level : float
            The confidence level.
        uncertainty : {"plugin", "satterthwaite"}
            "plugin" takes the dispersions as known. With "satterthwaite" the coefficients' intervals and
            tests allow for their error, by degrees of freedom that are added as ``df``. For counts fitted by
            "EQL" they are then also centred on an estimate without that method's bias.
        """
        se = np.sqrt(np.diag(self.vcov()))
        fixed = wald_table(self.coef, se, level=level, df=max(self.df, 1))
        if check_choice(uncertainty, ["plugin", "satterthwaite"], "uncertainty") != "plugin":
            if self._adjustments is None:
                raise ValueError("This fit was saved without what `uncertainty` needs. Fit the model again.")
            bias, df = self._adjustments.T
            fixed = wald_table(self.coef - bias, se, level=level, df=df).assign(estimate=self.coef, df=df)
        table = wald_table(self._search_scale["estimate"], self._search_scale["se"], level=level)
        for name, (low, high) in self._search_scale[["low", "high"]].iterrows():
            if np.isfinite(low):
                ends = from_open(table.loc[name, ["lower", "upper"]].to_numpy(), low, high)
                estimate = self.params[name]
                slope = (estimate - low) * ((high - estimate) / (high - low) if np.isfinite(high) else 1)
                table.loc[name] = [estimate, slope * table.loc[name, "se"], *ends, np.nan, np.nan]
        return pd.concat([fixed, table])

    def confint(self, level: float = 0.95, *, uncertainty: str = "plugin") -> pd.DataFrame:
        """Return the intervals of `summary`."""
        return self.summary(level, uncertainty=uncertainty)[["lower", "upper"]]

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
            ``estimate``, ``se``, ``lower`` and ``upper`` on the scale of the linear predictor. Independent
            effects that are not Gaussian also have ``u``, the estimate on their own scale.
        """
        k = find_term(self._terms, term)
        at, chosen = self._assembly.places[k], self._terms[k]
        estimate = pd.Series(self._effects[at], chosen.levels, copy=True)
        table = wald_table(estimate, np.sqrt(self._effect_variance[at]), level=level)[INTERVAL]
        if chosen.graph is None and chosen.kind != "gaussian":
            return table.assign(u=CONJUGATE[chosen.kind][0].inverse_link(self._effects[at]))
        return table

    def spatial(self, term: str | None = None) -> pd.DataFrame:
        """Return the spatial effect of each area, with or without data: its ``mean``, ``sd`` and 95% limits.

        Parameters
        ----------
        term : str, optional
            The name of a CAR or SAR term, if there are several.
        """
        if all(own.graph is None for own in self._terms):
            raise ValueError("The model has no CAR or SAR term. For its independent effects, use ranef().")
        if self._terms[find_term(self._terms, term)].graph is None:
            raise ValueError(f"{term!r} is not a CAR or SAR term. For its effects, use ranef({term!r}).")
        return self.ranef(term).set_axis(["mean", "sd", "2.5%", "97.5%"], axis=1)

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
        values = glm_residuals(self.family, design.y, self._linear_predictor(), design.trials, 1.0, type)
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
        return self._predict(newdata, type, random, level)

    def lrt(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        simulations: int = 0,
        seed: Seed = None,
        quiet: bool = False,
    ) -> pd.Series:
        """Test whether the variance of some random terms is zero, by the restricted likelihood ratio.

        The other terms stay in the model, and are estimated afresh.

        Parameters
        ----------
        terms : str or list of str, optional
            The names of the terms to test; by default all.
        simulations : int
            How many data sets to simulate and refit under the null model, for a Monte Carlo p-value. With 0
            the p-value is from a mixture of chi-squares: half on 0 and half on 1 degree of freedom for an
            independent term. A spatial term counts as 2, which is conservative.
        seed : int or Generator, optional
            For the simulations.
        quiet : bool
            Whether to hide the progress bar.

        Returns
        -------
        Series
            ``statistic``, ``df`` (the number of parameters tested) and ``p_value``.
        """
        chosen = [find_term(self._terms, name) for name in as_list(terms)] or range(len(self._terms))
        estimation = self._estimation(self._design)
        return likelihood_ratio(estimation, self.params, tuple(set(chosen)), simulations, seed, quiet)

    def plot(self, which: str | Iterable[str] | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw diagnostics.

        Parameters
        ----------
        which : str or list of str, optional
            Any of ``"residuals"``, ``"scale"``, ``"qq"``, ``"histogram"``, ``"leverage"`` and ``"effects"``,
            which has a panel for each random term. The default is all.
        ax : Axes, optional
            Where to draw a single panel.
        """
        spare = np.maximum(1 - self._leverage, 1e-12)
        rows = {
            "link": self._linear_predictor(),
            "standardised": self.residuals().to_numpy() / np.sqrt(self._dispersion() * spare),
            "leverage": self._leverage,
        }
        Z = self._assembly.Z[self._design.informative]
        seen = np.bincount(Z.indices, minlength=Z.shape[1]) > 0
        places = zip(self._terms, self._assembly.places, strict=True)
        effects = {term.name: self._effects[at][seen[at]] for term, at in places}
        return upward("plots.hglm", "plot_fit")(pd.DataFrame(rows).dropna(), effects, which, ax)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self._terms, len(self._design.y))

    def _map_to(self, newdata: pd.DataFrame) -> sparse.csr_array:
        """Return the map from all the effects to new rows."""
        fitted = self._design.data
        table = ModelRows(newdata, self._areas or find_areas(fitted), fitted)
        return side_by_side([term.design(table) for term in self._terms])

    def _linear_predictor(self) -> Array:
        return self._design.X @ self._beta + self._design.offset + self._assembly.Z @ self._effects

    def _link(self, newdata: pd.DataFrame | None, spatial: bool) -> tuple[Array, Array]:
        X = self._matrix(newdata)
        eta, variance = X @ self._beta, np.zeros(len(X))
        if spatial:
            Z = self._assembly.Z if newdata is None else self._map_to(newdata)
            analysis = Cholesky(abs(self._effect_precision) + Z.astype(bool).T @ Z.astype(bool))
            inverse = analysis.factor(self._effect_precision).inverse_values()
            variance = outer_products(Z, analysis.pattern) @ inverse
            eta, X = eta + Z @ self._effects, X - Z @ self._effect_slopes
        return eta, variance + quadratic_forms(X, self._beta_vcov)

    def _predictor_of_dispersion(self) -> Design | None:
        if self._disp is None and "dispersion" not in self.params:
            raise ValueError("This fit was saved without the covariates of `disp`. Fit the model again.")
        return self._disp

    def _dispersion(self) -> Array:
        """Return phi for each row, before the prior weights."""
        if (disp := self._predictor_of_dispersion()) is None:
            return np.full(len(self._weights), self.params["dispersion"])
        return np.exp(disp.offset + disp.X @ self.params[[f"log_dispersion.{name}" for name in disp.names]])

    def _estimation(self, design: Design) -> Estimation:
        fixed = None if "dispersion" in self._search_scale.index else self.params.get("dispersion")
        disp = self._predictor_of_dispersion()
        return Estimation(design, self.family, self._terms, self._weights, fixed, disp, self.method)

    def _held_out(self, rows: Array, seed: Seed = None) -> Array:
        """Refit without the outcomes of `rows`, and return their log predictive densities."""
        design, family = self._design, self.family
        estimation = self._estimation(hide_outcomes(design, rows))
        estimation.require_density("Cross-validation")
        fit = HGLMFit(**estimation.results())
        mean, variance = fit._link(None, True)
        Z = self._assembly.Z
        unseen = np.bincount(Z[fit._design.informative].indices, minlength=Z.shape[1]) == 0
        for term, at in zip(self._terms, self._assembly.places, strict=True):
            shift, extra = _beyond_the_mode(term.kind, fit._effect_variance[at]) * unseen[at]
            mean, variance = mean + Z[:, at] @ shift, variance + Z[:, at].power(2) @ extra
        phi = (fit._dispersion() / self._weights)[rows]
        return log_predictive(
            family,
            design.y[rows],
            (mean + design.offset)[rows],
            np.sqrt(variance[rows]),
            None if design.trials is None else design.trials[rows],
            1 / phi if family.name == "Gamma" else np.sqrt(phi),
        )

    def _heading(self) -> list[str]:
        terms = ", ".join(term.describe() for term in self._terms)
        state = "Converged" if self.converged else "NOT CONVERGED"
        return [
            f"Hierarchical GLM, {self._family} family, fitted by {self.method}",
            f"Formula: {self._design.formula}",
            f"Random: {terms}",
            *(
                f"Weights of {x.name}: {scaling_of(x.graph)}"
                for x in self._terms
                if x.kind == "SAR" and x.graph is not None
            ),
            f"{self.nobs:,} outcomes, {self.df:,} residual degrees of freedom",
            f"{state} after {self.iterations} iterations",
            *self.notes,
        ]

    def _graph(self) -> sparse.csr_array | None:
        return None if (k := mapped_term(self._terms)) is None else self._terms[k].graph

    def _outline(self) -> Outline:
        if self._areas is None and (k := mapped_term(self._terms)) is not None:
            term = self._terms[k]
            return Outline(self._design, Areas(term.levels, term.codes, term.group))
        return super()._outline()

    def _spatial_effect(self) -> pd.DataFrame | None:
        if (k := mapped_term(self._terms)) is None or self._terms[k].covariate is not None:
            return None
        at = self._assembly.places[k]
        return with_limits(self._effects[at], self._effect_variance[at], self._terms[k].levels)


def _beyond_the_mode(kind: str, variance: Array) -> Array:
    """Return what the exact mean and variance of an effect with no data add to its normal approximation."""
    if kind == "beta":
        return np.array([0 * variance, 2 * special.polygamma(1, 2 / variance) - variance])
    if kind in ("Gamma", "inverse_gamma"):
        mean = CONJUGATE[kind][2] * (special.digamma(1 / variance) + np.log(variance))
        return np.array([mean, special.polygamma(1, 1 / variance) - variance])
    return np.zeros((2, len(variance)))
