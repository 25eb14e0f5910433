"""The result of `spglm`, `splm`, `spgautor` and `spautor`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import check_choice
from ..._fit import Diagnosis
from ..._runtime import using_cores
from ..._saveable import saveable
from ..._seam import upward
from ..._types import Array, Seed
from ...surfaces.cells import HasSurface
from . import hypotheses, means, prediction, refit, tables, validation
from .estimate import fit_model
from .stored import Estimates
from .surface import KrigedSurface, aggregate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@saveable("spmodel_fit")
@dataclass(repr=False, eq=False)
class SpmodelFit(Estimates, HasSurface):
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
        dispersion parameters. It is NaN for ``"sv-wls"``.
    C : csr_array or None
        The graph of a CAR or SAR model, in the order of the data or, with ``area``, of `spatial`.
    """

    def summary(self, level: float = 0.95, *, uncertainty: str = "plugin") -> pd.DataFrame:
        """Tabulate the coefficients with intervals and tests.

        Parameters
        ----------
        level : float
        uncertainty : {"plugin", "satterthwaite", "integrated"}
            ``"plugin"`` takes the covariance parameters as known, so its normal intervals can be too short.
            ``"satterthwaite"``, for Gaussian fits by REML, uses Student's t and adds the column ``df``.
            ``"integrated"``, for any fit, averages over the parameters' posterior. The estimates stay.
        """
        names = self._design.names
        return self._linear(np.eye(len(names)), level, uncertainty).set_axis(names)

    def confint(self, level: float = 0.95, *, uncertainty: str = "plugin") -> pd.DataFrame:
        """Return the intervals of `summary`."""
        return self.summary(level, uncertainty=uncertainty)[["lower", "upper"]]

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

    def fitted(self, type: str = "response", *, rates: bool = False) -> Any:
        """Return the fitted values.

        Parameters
        ----------
        type : {"response", "link", "spcov", "randcov"}
            The mean of the outcome (successes, for binomial data) or the linear predictor. For a GLM these
            include all the effects, and are predictions where the outcome is missing; for Gaussian data they
            are the trend alone. ``"spcov"`` gives a table of the spatial (``de``) and independent (``ie``)
            effects, and ``"randcov"`` a dict with the levels of each random effect.
        rates : bool
            Whether to divide expected counts by their exposure (the exponential of the offset) or trials.
        """
        return tables.fitted(
            self, check_choice(type, ["response", "link", "spcov", "randcov"], "type"), rates
        )

    def spatial(self) -> pd.DataFrame:
        """Return the spatial effect of each area or point: its ``mean``, ``sd`` and 95% limits."""
        return prediction.spatial(self)

    def residuals(self, type: str | None = None) -> pd.Series:
        """Return the residuals.

        Parameters
        ----------
        type : {"deviance", "response", "pearson", "standardized"}, optional
            The default is deviance residuals for a GLM, and response residuals for Gaussian data, whose
            Pearson and deviance residuals are both decorrelated by the inverse square root of the covariance.
        """
        return tables.residuals(self, type)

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
        return validation.loocv(self, cv_predict, holdout)

    def auroc(self, *, holdout: bool = False) -> float:
        """Return the area under the ROC curve: how often a success has a higher probability than a failure.

        Parameters
        ----------
        holdout : bool
            By default, as in spmodel, the probabilities are the fitted ones, which flatter a spatial model.
            If True they are those of ``loocv(holdout=True)``.
        """
        return validation.auroc(self, holdout)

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
        uncertainty: str = "plugin",
        cores: int | None = None,
    ) -> Any:
        """Predict by kriging. Any number of rows fits in memory, as they are taken a few at a time.

        Parameters
        ----------
        newdata : DataFrame, optional
            New rows; a geometry in another CRS is transformed. By default, the rows whose outcome is missing,
            which are all that an areal model can predict unless it has ``area``. For points it may be an
            xarray Dataset, and a row that lacks a covariate gives NaN; see also `surface`.
        type : {"link", "response", "terms"}
            The scale of the predictions and intervals. Both include the offset. ``"terms"`` gives each term's
            part of the trend, centred as in R, with the rest in ``attrs["constant"]``.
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
            Whether to predict the average over the rows, on the scale of `type` (block kriging). After a fit
            to points, polygons and lines are averaged over their whole area or length.
        allow_new_levels : bool
            Whether `newdata` may hold new groups of `random` or `partition_factor`. A warning names them.
        uncertainty : {"plugin", "satterthwaite", "integrated"}
            As in `summary`.
        cores : int, optional
            The most threads that krige after a fit with `local`. The results are the same on any number.

        Returns
        -------
        Series or DataFrame
            ``fit``; with `se_fit` or `interval`, a table that adds the standard error and the limits.
        """
        check_choice(type, ["link", "response", "terms"], "type")
        check_choice(interval, ["none", "confidence", "prediction"], "interval")
        request = prediction.PredictOptions(se_fit, interval, level, uncertainty, block)
        if type == "terms":
            return prediction.by_term(self, newdata, request)
        with using_cores(cores):
            return prediction.predict(self, newdata, type, request, newdata_size, allow_new_levels)

    def simulate(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        samples: int = 100,
        type: str = "link",
        allow_new_levels: bool = False,
        seed: Seed = None,
        cores: int | None = None,
    ) -> Array:
        """Draw from the joint distribution of the predictions, given the data (conditional simulation).

        The draws have the means and standard errors of `predict`, and the dependence between its errors.

        Parameters
        ----------
        newdata, allow_new_levels, cores
            As in `predict`.
        samples : int
        type : {"link", "response"}
            The linear predictor, or the mean that it gives.
        seed : int or Generator, optional

        Returns
        -------
        ndarray
            Shape ``(samples, rows)``.
        """
        with using_cores(cores):
            return prediction.simulate(self, newdata, samples, type, allow_new_levels, seed)

    aggregate = aggregate

    def anova(self, other: "SpmodelFit | None" = None, **options: Any) -> pd.DataFrame:
        """Test the terms, or compare with a nested fit; see `geostanpy.anova`."""
        return hypotheses.anova(self, other, **options)

    def contrast(self, L: Any, *, level: float = 0.95, uncertainty: str = "plugin") -> pd.DataFrame:
        """Estimate and test linear combinations of the coefficients.

        Parameters
        ----------
        L : dict, DataFrame or matrix
            Weights by coefficient name, as in ``{"a": 1, "b": -1}``; a dict of these by label; or one row of
            weights for each contrast.
        level, uncertainty
            As in `summary`.
        """
        return means.contrast(self, means.contrast_matrix(L, self._design.names), level, uncertainty)

    def emmeans(
        self,
        specs: str | Iterable[str],
        *,
        at: Mapping[str, Any] | None = None,
        type: str = "link",
        level: float = 0.95,
        uncertainty: str = "plugin",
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
        level, uncertainty
            As in `summary`.
        """
        return means.emmeans(self, specs, at, type, level, uncertainty)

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

    def update(self, formula: str | None = None, data: pd.DataFrame | None = None, **changes: Any) -> Any:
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
        return fit_model(SpmodelFit, self._settings.model, **refit.arguments(self, formula, data, changes))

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
        return upward("plots.likelihood", "plot_fit")(self, which, ax)

    def plot_predictions(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        type: str = "response",
        spread: str = "se",
        **options: Any,
    ) -> "Figure":
        """Map the predictions of a point model beside their uncertainty.

        Parameters
        ----------
        newdata : DataFrame, optional
            As in `predict`. A regular grid is drawn as an image, and polygons are filled.
        type : {"response", "link"}
        spread : {"se", "interval"}
            The standard error, which is on the link scale, or the width of the prediction interval.
        **options
            ``level``, ``newdata_size``, ``allow_new_levels``, ``uncertainty`` and ``cores``, as in `predict`.
        """
        for name in options:
            check_choice(
                name, ["level", "newdata_size", "allow_new_levels", "uncertainty", "cores"], "argument"
            )
        check_choice(spread, ["se", "interval"], "spread")
        check_choice(type, ["response", "link"], "type")
        places = prediction.layout(self, newdata)
        table = self.predict(newdata, type=type, interval="prediction", **options)
        return upward("plots.kriging", "plot_predictions")(table, *places, spread)

    def _point_model(self, undo_log: bool, seed: Seed) -> KrigedSurface:
        return KrigedSurface(self, undo_log, seed)

    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        return self._compared(validation.expected(self, rates), self.C, rates)

    def _spatial_effect(self) -> pd.DataFrame | None:
        return self.spatial().drop(columns="sd") if prediction.no_spatial_effect(self) is None else None

    def _held_out(self, rows: Array, seed: Seed = None) -> Array:
        """Refit without some rows' outcomes, and return the log predictive density of each of them."""
        return validation.held_out(self, np.asarray(rows, dtype=bool))
