"""What a fit stores, and what follows directly from it. The methods that users call are in `fit`."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..._errors import check_between, check_choice
from ..._fit import Outline, wald_table
from ..._types import Array
from ...families import FAMILIES, Family
from ...formula.design import Design
from ...glm.fit import FullLikelihoodFit
from ...graph.areas import Areas, find_areas
from ...graph.scaling import scaling_of
from .field import ArealField
from .objective import FLOOR, Objective
from .settings import SpmodelSettings
from .sites import RandomGroups, SampleSites
from .state import State, combinations
from .uncertainty import Curvature, Estimator, ParameterMixture


@dataclass(repr=False, eq=False)
class SpmodelInputs:
    """A model and its checked data."""

    _design: Design
    _settings: SpmodelSettings
    _table: pd.DataFrame
    _coordinates: Array | None
    _crs: str | None
    C: sparse.csr_array | None
    _areas: Areas | None = field(default=None, kw_only=True)

    @property
    def _inputs(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(SpmodelInputs)}

    def _layout(self) -> tuple[RandomGroups, SampleSites, ArealField | None]:
        """Return the groups, the sites of all the rows, and the CAR or SAR field."""
        settings, codes = self._settings, None if self._areas is None else self._areas.codes
        groups = RandomGroups(self._table, settings.random, settings.partition_factor)
        areal = None if self.C is None else ArealField(settings.spcov_type, self.C, settings.row_st)
        return groups, groups.sites(self._table, self._coordinates, areas=codes), areal


@dataclass(repr=False, eq=False)
class Estimates(SpmodelInputs, FullLikelihoodFit):
    """A model with its estimates; see `SpmodelFit`."""

    params: pd.Series
    estimated: list[str]
    boundary: dict[str, str]
    converged: bool
    loglik: float
    _coefficients: Array
    _covariance: Array
    _eta: Array
    _floors: tuple[float, float] = (FLOOR, FLOOR)

    @cached_property
    def _data(self) -> pd.DataFrame:
        """The data: all of it, as set by the fitting function, or in a saved fit what the model reads."""
        if self._coordinates is None or self._settings.xcoord is not None:
            return self._table
        import geopandas

        return geopandas.GeoDataFrame(self._table, geometry=self._points())

    def _points(self) -> Any:
        import geopandas

        assert self._coordinates is not None
        return geopandas.GeoSeries.from_xy(
            *self._coordinates.T, index=self._design.index, crs=self._crs
        ).array

    @cached_property
    def _state(self) -> State:
        groups, sites, areal = self._layout()
        objective = Objective(self._design, self._settings, sites, areal, bool(self.params["ie"] > 0))
        objective.floors = self._floors
        return State(self._design, objective, groups, sites, self.params.to_dict(), self._eta)

    @cached_property
    def _curvature(self) -> Curvature:
        free = [name for name in self.estimated if name not in self.boundary]
        idle = {"range", "rotate", "scale", "extra" * (self.C is None)} if "de" in self.boundary else set()
        idle |= {"rotate"} if self.boundary.get("scale") == "upper" else set()
        return Curvature(self._state, [name for name in free if name not in idle])

    @cached_property
    def _mixture(self) -> ParameterMixture:
        return ParameterMixture(self._state, self.params.drop(self.estimated).to_dict(), self.estimated)

    @property
    def _unbounded(self) -> bool:
        """Whether the objective is one that rises without limit, and is no guide to the best model."""
        if self.estmethod != "ml":
            return False
        if not self._settings.gaussian:
            return bool(set(self.estimated) - {"dispersion"})
        return (
            self.C is not None
            and self.boundary.get("extra") == "lower"
            and self.params["ie"] < 1e-5 * self.params["de"]
        )

    def _by_row(self, values: Array, name: str) -> pd.Series:
        result = np.full(len(self._design.y), np.nan)
        result[self._design.observed] = values
        return self._by_area(result, name)

    def _inferred(
        self, estimator: Estimator, plain: Any, level: float, uncertainty: str, L: Array | None = None
    ) -> pd.DataFrame:
        """Tabulate estimates with intervals and tests.

        `plain` is what the estimator gives for this fit, and `L` any weights that it gives the coefficients.
        """
        check_choice(uncertainty, ["plugin", "satterthwaite", "integrated"], "uncertainty")
        estimate, se = pd.Series(plain[0]), plain[1]
        tail = (1 - check_between(level, "level", 0, 1)) / 2
        if uncertainty == "plugin":
            return wald_table(estimate, se, level=level)
        if uncertainty == "satterthwaite":
            if not self._settings.gaussian or self.estmethod != "reml":
                raise ValueError(
                    "Satterthwaite's method is for Gaussian fits by REML. Use uncertainty='integrated'."
                )
            df: Any = self._curvature.freedom(estimator, se)
            return wald_table(estimate, se, level=level, df=df).assign(df=df)
        mixture = self._mixture
        means, sds = mixture.moments(estimator) if L is None else mixture.combine(L)
        sds = np.maximum(sds, 1e-150)
        error = np.sqrt((sds**2 + (means - plain[0][:, None]) ** 2) @ mixture.weights)
        lower, upper = (mixture.quantile(means, sds, share) for share in (tail, 1 - tail))
        beyond = np.minimum(*(special.ndtr(sign * means / sds) @ mixture.weights for sign in (1, -1)))
        return wald_table(estimate, error, level=level).assign(lower=lower, upper=upper, p_value=2 * beyond)

    def _linear(self, L: Array, level: float, uncertainty: str) -> pd.DataFrame:
        """Tabulate linear combinations of the coefficients."""
        plain = combinations(L, self._coefficients, self._covariance)
        return self._inferred(lambda state: state.combine(L), plain, level, uncertainty, L)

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
        """``"reml"``, ``"ml"`` or ``"sv-wls"``."""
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

    def _boundary_text(self) -> str:
        return ", ".join(f"`{name}` is at its {side} limit" for name, side in self.boundary.items())

    def _heading(self) -> list[str]:
        settings, missing = self._settings, int(self._design.populated.sum()) - self.nobs
        values = [
            f"{name} = {value:.5g}" + " (known)" * (name not in self.estimated)
            for name, value in self.params.items()
            if value != 0 or name in self.estimated
        ]
        weights = []
        if self.C is not None and not settings.row_st:
            weights.append(f"Weights: {scaling_of(self.C)}")
        within = f" in {len(self._areas.ids)} areas" if self._areas and settings.area else ""
        return [
            f"{settings.model}: {self._design.formula}",
            f"Family: {self.family!r}. Rows: {self.nobs}{within}"
            + f", and {missing} to predict" * (missing > 0),
            f"Covariance: {settings.spcov_type}" + "".join(f", {text}" for text in values),
            *weights,
            "Fitted to the semivariogram by weighted least squares"
            if settings.estmethod == "sv-wls"
            else f"{settings.estmethod.upper()} log likelihood: {self.loglik:.2f}. AIC: {self.aic:.2f}",
            *[f"Approximated with {settings.neighbors} nearest neighbours"] * bool(settings.neighbors),
            *["NOT CONVERGED"] * (not self.converged),
            *[f"On a boundary: {self._boundary_text()}."] * bool(self.boundary),
        ]

    def _outline(self) -> Outline:
        areas = self._areas or find_areas(self._table)
        if areas.geometry is None and self._coordinates is not None:
            import geopandas

            areas = Areas(areas.ids, areas.codes, None, geopandas.GeoSeries(self._points(), areas.ids))
        return Outline(self._design, areas, self._data, coordinates=self._coordinates)
