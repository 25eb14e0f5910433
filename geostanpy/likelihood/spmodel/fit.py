"""The result of `spglm`, `splm`, `spgautor` and `spautor`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import check_choice
from ..._fit import Diagnosis, wald_table
from ..._saveable import saveable
from ..._types import Array
from ...families import FAMILIES, Family
from ...formula.design import Design
from ..fit import FullLikelihoodFit
from . import means, prediction, tables
from .field import Field
from .objective import Objective
from .settings import Settings
from .sites import Groups
from .state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@saveable("spmodel_fit")
@dataclass(repr=False, eq=False)
class SpmodelFit(FullLikelihoodFit):
    """A spatial linear or generalised linear model, fitted by likelihood.

    Results for each row carry the data's index, and are NaN where they need an outcome that is missing.

    Attributes
    ----------
    params : Series
        The covariance parameters, the variances of the random effects, and the dispersion.
    estimated : list of str
        Those of `params` that were not known.
    boundary : dict
        The estimates that lie at a limit, and whether it is the ``"lower"`` or the ``"upper"`` one.
    converged : bool
    loglik : float
        The log likelihood, or the restricted one. Under REML, `aic` and `bic` count only the covariance and
        dispersion parameters.
    C : csr_array or None
        The graph of a CAR or SAR model, in the order of the data.
    """

    _design: Design
    _settings: Settings
    _table: pd.DataFrame
    _coordinates: Array | None
    _crs: str | None
    C: sparse.csr_array | None
    params: pd.Series
    estimated: list[str]
    boundary: dict[str, str]
    converged: bool
    loglik: float
    _coefficients: Array
    _covariance: Array
    _eta: Array

    @cached_property
    def _data(self) -> pd.DataFrame:
        """The data: all of it, as set by the fitting function, or in a saved fit what the model reads."""
        if self._coordinates is None or self._settings.xcoord is not None:
            return self._table
        import geopandas

        return geopandas.GeoDataFrame(
            self._table, geometry=geopandas.points_from_xy(*self._coordinates.T, crs=self._crs)
        )

    @cached_property
    def _state(self) -> State:
        settings = self._settings
        groups = Groups(self._table, settings.random, settings.partition_factor)
        sites = groups.sites(self._table, self._coordinates)
        field = None if self.C is None else Field(settings.spcov_type, self.C, settings.row_st)
        objective = Objective(self._design, settings, sites, field, bool(self.params["ie"] > 0))
        return State(self._design, objective, groups, sites, self.params.to_dict(), self._eta)

    def _by_row(self, values: Array, name: str) -> pd.Series:
        result = np.full(len(self._design.y), np.nan)
        result[self._design.observed] = values
        return self._by_area(result, name)

    @property
    def coef(self) -> pd.Series:
        """Regression coefficients."""
        return pd.Series(self._coefficients, self._design.names, name="coef", copy=True)

    @property
    def family(self) -> Family:
        """The outcome distribution."""
        return FAMILIES[self._settings.family]

    @property
    def spcov_type(self) -> str:
        """The covariance type."""
        return self._settings.spcov_type

    @property
    def estmethod(self) -> str:
        """``"reml"`` or ``"ml"``."""
        return self._settings.estmethod

    @property
    def nobs(self) -> int:
        """The number of rows with an outcome."""
        return len(self._eta)

    @property
    def _count(self) -> int:
        return len(self.estimated) + len(self._coefficients) * (self._settings.estmethod == "ml")

    @property
    def aicc(self) -> float:
        """Akaike's criterion, corrected for the size of the sample."""
        spare = self.nobs - self._count - 1
        return -2 * self.loglik + 2 * self.nobs * self._count / spare if spare > 0 else np.inf

    @property
    def deviance(self) -> float:
        """The deviance at the fitted effects; for Gaussian data, the weighted sum of squared residuals."""
        return self._state.deviance

    @property
    def pseudo_r2(self) -> float:
        """The share of the deviance that the covariates explain, at the fitted covariance."""
        null = self._state.null_deviance
        return max(1 - self.deviance / null, 0.0) if null > 0 else 0.0

    def vcov(self, var_correct: bool = True) -> pd.DataFrame:
        """Return the covariance of the coefficients.

        Parameters
        ----------
        var_correct : bool
            If False, a GLM's linear predictor is taken as observed, which understates the covariance.
        """
        covariance = self._covariance
        if not var_correct:
            basis = self._state.objective.basis
            covariance = basis @ self._state.regression.coef_covariance @ basis.T
        return pd.DataFrame(covariance, self._design.names, self._design.names, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients with normal intervals at the given `level`, and Wald tests."""
        return wald_table(self.coef, np.sqrt(self._covariance.diagonal()), level=level)

    def tidy(
        self, effects: str = "fixed", *, conf_int: bool = False, conf_level: float = 0.95
    ) -> pd.DataFrame:
        """Tabulate parameters in the layout of R's broom, with a ``term`` column.

        Parameters
        ----------
        effects : {"fixed", "spcov", "randcov", "dispersion"}
        conf_int : bool
            Whether to add intervals for the fixed effects.
        conf_level : float
        """
        return tables.tidy(self, effects, conf_int, conf_level)

    def glance(self) -> pd.DataFrame:
        """Return the fit statistics as one row; ``value`` is minus twice the log likelihood."""
        return tables.glance(self)

    def augment(self, newdata: pd.DataFrame | None = None, **options: Any) -> pd.DataFrame:
        """Return the data with fitted values, residuals, leverage and Cook's distance.

        Parameters
        ----------
        newdata : DataFrame, optional
            Rows to return with their predictions instead.
        **options
            Those of `predict`; without `newdata`, only ``type``, the scale of the fitted values.
        """
        return tables.augment(self, newdata, options)

    def varcomp(self) -> pd.Series:
        """Split the variability of point data among the covariates and the variance parameters."""
        return tables.varcomp(self)

    def covmatrix(self) -> pd.DataFrame:
        """Return the dense covariance of the linear predictor, for the rows with an outcome."""
        index = self._design.index[self._design.observed]
        return pd.DataFrame(self._state.objective.covariance.matrix(self._state.values), index, index)

    def fitted(self, type: str = "response") -> Any:
        """Return the fitted values.

        Parameters
        ----------
        type : {"response", "link", "spcov", "randcov"}
            The mean of the outcome (successes, for binomial data) or the linear predictor. For a GLM these
            include all the effects, and are predictions where the outcome is missing; for Gaussian data they
            are the trend alone. ``"spcov"`` gives a table of the spatial (``de``) and independent (``ie``)
            effects, and ``"randcov"`` a dict with the levels of each random effect.
        """
        return tables.fitted(self, check_choice(type, ["response", "link", "spcov", "randcov"], "type"))

    def residuals(self, type: str | None = None) -> pd.Series:
        """Return the residuals.

        Parameters
        ----------
        type : {"deviance", "response", "pearson", "standardized"}, optional
            The default is deviance residuals for a GLM, and response residuals for Gaussian data, whose
            Pearson and deviance residuals are both decorrelated by the inverse square root of the covariance.
        """
        kind = type if type is not None else "response" if self._settings.gaussian else "deviance"
        check_choice(kind, ["deviance", "response", "pearson", "standardized"], "type")
        return self._by_row(self._state.residuals(kind), "residual")

    def hatvalues(self) -> pd.Series:
        """Return the leverage of each row. That of a GLM ignores the covariance."""
        return self._by_row(self._state.leverage, "hat")

    def cooks_distance(self) -> pd.Series:
        """Return Cook's distance for each row."""
        return self._by_row(self._state.cooks_distance(), "cooksd")

    def loocv(self, *, cv_predict: bool = False, holdout: bool = False) -> Any:
        """Cross-validate by leaving out one row at a time, with the covariance parameters held fixed.

        Parameters
        ----------
        cv_predict : bool
            Whether to return each row's prediction (``fit`` and ``se``, on the link scale) and its ``error``
            on the response scale, in place of their summary.
        holdout : bool
            By default, as in spmodel, a GLM predicts each row from the other rows' fitted effects. Its own
            outcome has shaped these, so the error is optimistic. If True its influence is removed, by one
            Newton step. Gaussian fits are exact either way.

        Returns
        -------
        Series or DataFrame
            The summary has ``bias``, ``MSPE``, ``RMSPE`` and, for Gaussian data, ``cor2``.
        """
        return tables.loocv(self, cv_predict, holdout)

    def predict(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        type: str = "link",
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        newdata_size: Any = None,
        block: bool = False,
        allow_new_levels: bool = False,
    ) -> Any:
        """Predict by kriging. Any number of rows fits in memory, as they are taken a few at a time.

        Parameters
        ----------
        newdata : DataFrame, optional
            New rows; a geometry in another CRS is transformed. By default, the rows whose outcome is missing,
            which are all that an areal model can predict.
        type : {"link", "response"}
            The scale of the predictions and intervals. Both include the offset.
        se_fit : bool
            Whether to add standard errors. They are always on the link scale: the column is ``se``, or
            ``se_link`` beside transformed predictions.
        interval : {"none", "prediction", "confidence"}
            A prediction interval is for the linear predictor with all its effects, nugget included; for a GLM
            it leaves out the outcome's noise about its mean. With ``"confidence"`` the estimate, standard
            error and interval are those of the trend alone.
        level : float
        newdata_size : float, array or str, optional
            Binomial trials, or their column, to predict successes in place of probabilities.
        block : bool
            Whether to predict the average of the linear predictor over the rows (block kriging).
        allow_new_levels : bool
            Whether `newdata` may hold new groups of `random` or `partition_factor`.

        Returns
        -------
        Series or DataFrame
            ``fit``; with `se_fit` or `interval`, a table that adds the standard error and the limits.
        """
        table = prediction.predict(
            self, newdata, type, interval, level, newdata_size, block, allow_new_levels
        )
        return table if se_fit or interval != "none" else table["fit"]

    def anova(self, other: "SpmodelFit | None" = None, **options: Any) -> pd.DataFrame:
        """Test the terms, or compare with a nested fit; see `geostanpy.anova`."""
        from .comparison import anova

        return anova(self, other, **options)

    def contrast(self, L: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate and test linear combinations of the coefficients.

        Parameters
        ----------
        L : dict, DataFrame or matrix
            Weights by coefficient name, as in ``{"a": 1, "b": -1}``; a dict of these by label; or one row of
            weights for each contrast.
        level : float
        """
        return means.contrast(self, means.contrast_matrix(L, self._design.names), level)

    def emmeans(
        self,
        specs: str | Iterable[str],
        *,
        at: Mapping[str, Any] | None = None,
        type: str = "link",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate marginal means of the trend, without the offset.

        Other factors are averaged with equal weights, and numeric covariates are held at their means.

        Parameters
        ----------
        specs : str or list of str
            The covariates whose levels get a mean.
        at : dict, optional
            Values to use for some covariates.
        type : {"link", "response"}
            The means are taken on the link scale, and then transformed if asked.
        level : float
        """
        return means.emmeans(self, specs, at, type, level)

    def pairs(
        self,
        specs: str | Iterable[str],
        *,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        adjust: str = "tukey",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare marginal means in pairs, on the link scale.

        Parameters
        ----------
        specs, at, level
            As in `emmeans`.
        by : str or list of str, optional
            Covariates within whose levels to compare.
        adjust : {"tukey", "bonferroni", "none"}
            How the p-values and intervals allow for the number of pairs.
        """
        return means.pairs(self, specs, by, at, adjust, level)

    def update(
        self, formula: str | None = None, data: pd.DataFrame | None = None, **changes: Any
    ) -> "SpmodelFit":
        """Fit the model again with some arguments changed.

        Parameters
        ----------
        formula : str, optional
            A dot stands for the same side of the old formula, as in ``". ~ . + x"``.
        data : DataFrame, optional
            A saved or pickled fit holds only the columns it read, so it needs this to use others.
        **changes
            Arguments of the function that made the fit.
        """
        from .refit import update

        return update(self, formula, data, changes)

    def plot(self, which: str | Iterable[str] | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw diagnostics.

        Parameters
        ----------
        which : str or list of str, optional
            Any of ``"residuals"``, ``"qq"``, ``"scale"``, ``"cooks"``, ``"leverage"`` and, for points,
            ``"covariance"`` and ``"anisotropy"``. The default is a choice of four.
        ax : Axes, optional
            Where to draw a single panel.
        """
        from ...plots.likelihood import plot_fit

        return plot_fit(self, which, ax)

    def _boundary_text(self) -> str:
        return ", ".join(f"`{name}` is at its {side} limit" for name, side in self.boundary.items())

    def _heading(self) -> list[str]:
        settings, missing = self._settings, len(self._design.y) - self.nobs
        values = [
            f"{name} = {value:.5g}" + " (known)" * (name not in self.estimated)
            for name, value in self.params.items()
            if value != 0 or name in self.estimated
        ]
        return [
            f"{settings.model}: {self._design.formula}",
            f"Family: {self.family!r}. Rows: {self.nobs}" + f", and {missing} to predict" * (missing > 0),
            f"Covariance: {settings.spcov_type}" + "".join(f", {text}" for text in values),
            f"{settings.estmethod.upper()} log likelihood: {self.loglik:.2f}. AIC: {self.aic:.2f}",
            *["NOT CONVERGED"] * (not self.converged),
            *[f"On a boundary: {self._boundary_text()}."] * bool(self.boundary),
        ]

    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        # Gaussian residuals from the trend alone would keep the modelled dependence.
        expected = self.loocv(cv_predict=True)["fit"] if self._settings.gaussian else self.fitted()
        return self._compared(expected.to_numpy(), self.C, rates)
