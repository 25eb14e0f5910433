"""The fitted Stan model that users hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_between, check_integer
from ..._fit import Diagnosis, Fit, Outline
from ..._saveable import saveable
from ..._seam import upward
from ..._types import Array, Seed
from ...esda import moran_rows
from ...families import Family
from ...glm.intervals import hpd_intervals
from ...graph.areas import Areas
from ...graph.build import edges
from ...latent.terms import incidence, time_column
from ...surfaces.cells import HasSurface
from ..posterior import Posterior
from . import (
    adjustment,
    aggregate,
    areas,
    convergence,
    criteria,
    export,
    figures,
    handle,
    parameters,
    prediction,
    spillover,
    validation,
)
from .blocks import PROBS, check_probs
from .density import informative
from .predictor import NotStored, Predictor, shape_of, spaced, stored
from .surface import PosteriorSurface

_TITLES = {
    "glm": "Regression",
    "car": "Conditional autoregression",
    "sar": "Simultaneous autoregression",
    "icar": "Intrinsic autoregression",
    "esf": "Eigenvector spatial filter",
    "sglmm": "Sparse spatial mixed model",
}


@saveable("stan_fit")
@dataclass(repr=False, eq=False)
class StanFit(Posterior, Fit, HasSurface):
    """A Bayesian fit, from one of the ``stan_*`` functions or ``sparse_sglmm``.

    Results for each area are computed from the stored draws when asked for. Matrices of draws have one row
    for each draw, chain after chain, and their columns are in the order of the data.
    """

    fitted = areas.fitted
    residuals = areas.residuals
    spatial = areas.spatial
    effect = areas.effect
    imputed = areas.imputed
    aggregate = aggregate.aggregate
    stan_code = handle.stan_code
    stan_data = handle.stan_data
    exceedance = areas.exceedance
    as_matrix = export.as_matrix
    as_array = export.as_array
    as_data_frame = export.as_data_frame
    to_arviz = export.to_arviz
    predict = prediction.predict
    posterior_predict = prediction.posterior_predict
    log_lik = criteria.log_lik
    waic = criteria.waic
    dic = criteria.dic
    loo = criteria.loo
    impacts = spillover.impacts
    adjusted_coef = adjustment.adjusted_coef
    plot = figures.plot
    plot_map = figures.plot_map
    plot_trend = figures.plot_trend
    plot_effect = figures.plot_effect
    plot_predictive = figures.plot_predictive

    def summary(self, pars: Any = None, probs: Sequence[float] = PROBS) -> pd.DataFrame:
        """Tabulate the posterior distribution, one row per parameter.

        Parameters
        ----------
        pars : str or list of str, optional
            The parameters, as in `as_matrix`. By default the coefficients and the other parameters that
            are not given by area or group.
        probs : sequence of float
            The quantiles.

        Returns
        -------
        DataFrame
            The mean, sd and quantiles, the Monte Carlo standard error of the mean, effective sample sizes
            and R-hat. An approximate fit has no R-hat, and ``attrs["approximate"]`` is true.
        """
        probs = check_probs(probs)
        if pars is None and tuple(probs) == PROBS:
            return self._summary.copy()
        variables = parameters.main_variables(self) if pars is None else parameters.select(self, pars)
        return parameters.tabulate(self, variables, probs)

    def compare(*fits: Any, **named: Any) -> pd.DataFrame:
        """Rank this fit and others, as `geostanpy.compare` does."""
        return upward("comparison", "compare")(*fits, **named)

    def confint(self, level: float = 0.95, *, pars: Any = None) -> pd.DataFrame:
        """Return equal-tailed credible intervals, in the form that likelihood fits give confidence intervals.

        Parameters
        ----------
        level : float
        pars : str or list of str, optional
            As in `summary`.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, one row per parameter.
        """
        tail = (1 - check_between(level, "level", 0, 1)) / 2
        variables = parameters.main_variables(self) if pars is None else parameters.select(self, pars)
        ends = parameters.join(variables).summary([tail, 1 - tail]).iloc[:, -2:]
        return ends.set_axis(parameters.labels_of(variables)).set_axis(["lower", "upper"], axis=1)

    def hpd(self, pars: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the shortest intervals that hold a share of the draws, as ngspatial reports them.

        Parameters
        ----------
        pars : str or list of str, optional
            As in `summary`.
        level : float

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, one row per parameter.
        """
        variables = parameters.main_variables(self) if pars is None else parameters.select(self, pars)
        ends = parameters.join(variables).reduce(
            lambda block: np.transpose(hpd_intervals(block.T, level)), ["lower", "upper"]
        )
        return ends.set_axis(parameters.labels_of(variables))

    def print(self, probs: Sequence[float] = PROBS, digits: int = 3, pars: Any = None) -> None:
        """Print the model and its summary.

        Parameters
        ----------
        probs, pars
            As in `summary`.
        digits : int
            Decimal places.
        """
        table = self.summary(pars, probs).round(check_integer(digits, "digits", 0))
        print(*self._heading(), "", table.to_string(), sep="\n")

    @property
    def coef(self) -> pd.Series:
        """Posterior means of the regression coefficients."""
        return pd.Series(stored(self, "coef").mean(axis=0), index=self._regression.names, name="coef")

    def vcov(self) -> pd.DataFrame:
        """Return the posterior covariance matrix of the regression coefficients."""
        return pd.DataFrame(stored(self, "coef"), columns=self._regression.names).cov()

    @property
    def converged(self) -> bool:
        """Whether the draws passed their checks.

        For NUTS, R-hat is at most 1.01, effective sample sizes reach 100 a chain, and no draw diverged. An
        approximate method checks itself. Either way the posterior must have no second peak.
        """
        return not convergence.problems(self, self._summary)

    @property
    def diagnostic(self) -> dict[str, Any]:
        """Checks of the sampler and the residuals.

        The keys are ``divergences``, ``max_treedepth_hits``, ``max_r_hat``, ``min_ess_bulk``,
        ``min_ess_tail``, ``approximate`` (true unless NUTS ran) and ``residual_mc``. The last is the mean
        Moran coefficient of evenly spaced draws of the residuals; NaN without a graph or the draws it needs.
        """
        return convergence.health(self, self._summary) | {"residual_mc": self._residual_mc}

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._specification.formula

    @property
    def family(self) -> Family:
        """The outcome distribution."""
        return self._regression.family

    @property
    def slx(self) -> str | None:
        """The formula whose covariates are lagged."""
        return None if self._regression.slx is None else self._regression.slx.formula

    @property
    def re(self) -> pd.DataFrame | None:
        """Each area's group, ``id``, and the group's position in ``alpha_re``, ``idx``."""
        groups = self._regression.groups
        if groups is None:
            return None
        return pd.DataFrame({"id": groups, "idx": groups.codes.astype(int)}, self._regression.design.index)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the columns that `formula` and `slx` read."""
        data, lagged = self._regression.design.data, self._regression.slx
        if lagged is None:
            return data.copy()
        return pd.concat([data, lagged.data.drop(columns=data.columns, errors="ignore")], axis=1)

    @property
    def x_center(self) -> Any:
        """What was subtracted from each covariate, as a Series; False without ``centerx``."""
        regression = self._regression
        center = pd.Series(regression.center, index=regression.names, copy=True)
        return center.iloc[int(regression.design.intercept) :] if regression.centered else False

    @property
    def N(self) -> int:
        """The number of rows."""
        return len(self._regression.y)

    @property
    def nobs(self) -> int:
        """The number of outcomes fitted: those observed or censored."""
        return int(informative(Predictor(self)).sum())

    @property
    def areas(self) -> Areas:
        """The areas' ``ids`` and ``geometry``, each row's place among them (``codes``), and ``column``."""
        return self._specification.areas

    @property
    def terms(self) -> list[str]:
        """The names of the latent terms, for `effect`."""
        return [name for term in self._specification.terms for name in term.effect_names]

    @property
    def time(self) -> str | None:
        """The column of times: that of lags, of ``st``, or else of the first trend that is not over ages."""
        periods = self._regression.periods
        return time_column(self._specification.terms) if periods is None else periods.column

    @property
    def outcome(self) -> str | None:
        """The column that tells which of several outcomes a row holds."""
        return next((term.outcome for term in self._specification.terms if term.outcome), None)

    @property
    def edges(self) -> pd.DataFrame | None:
        """Each pair of neighbours, as `geostanpy.edges` lists them; None without a graph."""
        graph = getattr(getattr(self._specification.term("phi"), "structure", None), "A", self.C)
        return None if graph is None else edges(graph)

    @property
    def censor_range(self) -> tuple[int, int] | None:
        """The lowest and the largest value of a censored count."""
        return self._regression.censor_range

    @property
    def lag_scaling(self) -> str | None:
        """How the weights of a SAR model or of `slx` are scaled, in words; None if nothing is lagged."""
        return self._specification.lag_scaling

    @property
    def sar_type(self) -> str | None:
        """The type of a SAR model."""
        return self.type if self.model == "sar" else None

    @property
    def ME(self) -> dict[str, Any]:
        """Whether there is measurement error (``has_me``), with a CAR prior (``spatial_me``), and in what."""
        names, spatial = list(self._regression.uncertain.columns), "car_rho_x_true" in self._draws
        if (uncertainty := self._specification.uncertainty) is not None:
            names = uncertainty.surveyed
            spatial = any(name in uncertainty.spatial for name in names)
        return {"has_me": bool(names), "spatial_me": spatial, "variables": names}

    @property
    def stanfit(self) -> "StanFit":
        """The fit itself, which holds the draws that geostan keeps under this name."""
        return self

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return parameters.tabulate(self, parameters.main_variables(self), PROBS)

    @cached_property
    def _residual_mc(self) -> float:
        if self.C is None:
            return np.nan
        try:
            return float(moran_rows(self._by_area(self._some_residuals(True, 200)), self.C).mean())
        except NotStored:
            return np.nan

    def _some_residuals(self, rates: bool, most: int) -> Array:
        return areas.residual_draws(Predictor(self, spaced(self, most)), rates).matrix()

    def _by_area(self, residuals: Array) -> Array:
        """Pool draws of the rows' residual rates in each area."""
        areas, seen = self.areas, self._regression.observed
        if areas.column is None:
            return residuals
        pooling = incidence(areas.codes, len(areas.ids), np.where(seen, Predictor(self).exposure(), 0))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(residuals) @ pooling / pooling.sum(axis=0)

    def _outline(self) -> Outline:
        regression, table = self._regression, self._specification.table
        sites, areas = self._specification.sites, self.areas
        if sites is not None and areas.geometry is None and areas.column is None:
            import geopandas

            areas = replace(
                areas, geometry=geopandas.GeoSeries.from_xy(*sites.points.T, index=areas.ids, crs=sites.crs)
            )
        return Outline(
            regression.design,
            areas,
            table,
            self.time,
            self.outcome,
            regression.censored,
            regression.trials,
            None if sites is None else sites.plane,
        )

    def _spatial_effect(self) -> pd.DataFrame | None:
        try:
            return self.spatial()
        except ValueError:  # it has none, or its draws were dropped
            return None

    def _point_model(self, undo_log: bool, seed: Seed) -> PosteriorSurface:
        return PosteriorSurface(self, undo_log, seed)

    def _held_out(self, rows: Array, seed: Seed = None) -> Array:
        return validation.held_out(self, rows, seed)

    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        observed = pd.Series(Predictor(self).observed(rates), index=self._regression.design.index)
        fitted = self.fitted(rates=rates)
        mirror = {"mean": "mean", "2.5%": "97.5%", "97.5%": "2.5%"}
        residuals = fitted[list(mirror)].rename(columns=mirror).rsub(observed.to_numpy(), axis=0)
        return Diagnosis(observed, fitted, residuals, self.C, self._some_residuals(rates, 1000))

    def _heading(self) -> list[str]:
        regression, (chains, draws) = self._regression, shape_of(self)
        censored = int(regression.censored.sum())
        populated = regression.design.populated
        gaps = {"missing": int((~regression.informative & populated).sum()), "censored": censored}
        gaps["unpopulated"] = int((~populated).sum())
        kind, size = f" ({self.type})" if self.type else "", f"Areas: {len(self.areas.ids):,}"
        size += f", rows: {self.N:,}" * (self.areas.column is not None)
        lines = [
            f"{_TITLES[self.model]}{kind}, {regression.family_name} family",
            f"Formula: {self.formula}",
            ", ".join([size, *(f"{count:,} {gap}" for gap, count in gaps.items() if count)]),
        ]
        if regression.groups is not None:
            lines.append(f"Varying intercepts: {len(regression.groups.categories):,} groups")
        if self.ME["has_me"]:
            lines.append(f"Measured with error: {', '.join(self.ME['variables'])}")
        if (uncertainty := self._specification.uncertainty) is not None and uncertainty.imputed:
            lines.append(f"Imputed: {', '.join(uncertainty.imputed)}")
        if regression.se is not None:
            lines.append("The outcomes have known standard errors")
        if regression.periods is not None:
            lines.append(f"Lags act within each {regression.periods.column}")
        if self.lag_scaling is not None:
            lines.append(f"Weights: {self.lag_scaling}")
        if regression.centered:
            lines.append("Covariates are centred")
        if self.prior_only:
            lines.append("Prior only: the outcome was not used")
        signs = "; ".join(sign for sign, _ in convergence.problems(self, self._summary))
        if self._is_approximate:
            method = "expectation propagation" if self.method == "ep" else "the Laplace method"
            lines.append(f"Approximate: {chains * draws:,} independent draws by {method}; no R-hat")
            return lines + [f"NOT CONVERGED: {signs}"] * bool(signs)
        sampler = f"Draws: {chains} x {draws:,} after warm-up, {self.engine} engine"
        return [*lines, sampler, f"NOT CONVERGED: {signs}" if signs else "Convergence checks passed"]
