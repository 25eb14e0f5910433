"""What every fitted model has in common."""

import html
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ._errors import check_between
from ._seam import upward
from ._types import Array, Seed


@dataclass
class Outline:
    """What a fit was fitted to, as figures and reports need it. It costs nothing to make.

    Attributes
    ----------
    design : Design
        The formula on the data: its ``y``, ``offset``, ``trials`` and ``index`` are read.
    areas : Areas or None
        The areas or points, their shapes if known, and the area of each row. None if rows are areas and the
        fit has no shapes.
    data : DataFrame or None
        The user's columns, by row, where the fit holds more of them than `design` does.
    time, outcome : str or None
        The columns that tell each row's time, and which of several outcomes it is.
    censored : ndarray or None
        Which rows' counts were suppressed.
    trials : ndarray or None
        Binomial trials, where the fit knows more of them than `design` does.
    coordinates : ndarray or None
        Each row's place, if the model's covariance depends on distance.
    """

    design: Any
    areas: Any = None
    data: pd.DataFrame | None = None
    time: str | None = None
    outcome: str | None = None
    censored: Array | None = None
    trials: Array | None = None
    coordinates: Array | None = None

    @property
    def table(self) -> pd.DataFrame:
        """The user's columns."""
        return self.design.data if self.data is None else self.data

    def time_and_outcome(self) -> tuple[pd.Series | None, pd.Series | None]:
        """Return each row's time and outcome, where the fit has them."""
        time, outcome = (None if name is None else self.table[name] for name in (self.time, self.outcome))
        return time, outcome


@dataclass
class Diagnosis:
    """What ``sp_diag`` draws for a fit.

    Attributes
    ----------
    observed : Series
        The outcome of each row, on the scale of `fitted`; NaN where missing or censored.
    fitted, residuals : DataFrame
        By row, the column ``mean``, and ``2.5%`` and ``97.5%`` where the model gives intervals.
    graph : csr_array or None
        The weights that the model used, between areas.
    residual_draws : ndarray or None
        Some posterior draws of the residuals, one row a draw.
    areas : Areas or None
        The area of each row; None if rows are areas.
    time, outcome : Series or None
        Each row's time, and which of several outcomes it is.
    exposure : ndarray or None
        What each row's count was divided by, and so its weight when rows are pooled. None if the values are
        counts, which add up.

    A fit need not fill in the last four: `diagnose` takes them from its `Outline`.
    """

    observed: pd.Series
    fitted: pd.DataFrame
    residuals: pd.DataFrame
    graph: sparse.csr_array | None
    residual_draws: Array | None = None
    areas: Any = None
    time: pd.Series | None = None
    outcome: pd.Series | None = None
    exposure: Array | None = None


class Fit(ABC):
    """What every fitted model has. Fits come from the model functions or from `load`.

    Each also has ``formula``, ``family``, ``nobs`` and ``converged``, and works in `sp_diag`.
    """

    # A subclass is a @saveable @dataclass(repr=False, eq=False).

    @property
    @abstractmethod
    def coef(self) -> pd.Series:
        """Regression coefficients."""

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Tabulate the estimates, one row per parameter."""

    @abstractmethod
    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the regression coefficients."""

    @abstractmethod
    def fitted(self) -> Any:
        """Return the fitted values, with the data's index."""

    @abstractmethod
    def residuals(self) -> Any:
        """Return the residuals, with the data's index."""

    @abstractmethod
    def _heading(self) -> list[str]:
        """Return the lines printed above the summary: model, formula, size, state of convergence."""

    @abstractmethod
    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        """Return what ``sp_diag`` draws; counts are divided by their exposure or trials if `rates`."""

    def _outline(self) -> Outline | None:
        """Return the data and areas, if the fit holds them."""
        return None

    def _spatial_effect(self) -> pd.DataFrame | None:
        """Return the spatial term by area on the link scale, with columns as `Diagnosis.fitted`; or None."""
        return None

    def _held_out(self, rows: Array, seed: Seed = None) -> Array:
        """Refit without some rows' outcomes, and return the log predictive density of each of them."""
        raise ValueError(f"A {type(self).__name__} cannot be refitted, so it cannot be cross-validated.")

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, which ``geostanpy.load`` opens.

        Parameters
        ----------
        path : str or path
            The file to write. It is replaced only once the new one is complete.
        """
        upward("io.archive", "save")(self, path)

    def to_geodataframe(
        self,
        shape: Any = None,
        *,
        by: str = "area",
        threshold: float | None = None,
        rates: bool = True,
        per: float | None = None,
        age: str | None = None,
        standard: Any = None,
    ) -> Any:
        """Return the results with their shapes, in columns that mean the same for every kind of fit.

        Parameters
        ----------
        shape : GeoDataFrame or GeoSeries, optional
            The areas, matched by id. By default those of the data.
        by : {"area", "row"}
            Whether to give one row for each area (at each time, and for each outcome), pooling any strata, or
            one for each row of the data, with the columns that tell the rows apart.
        threshold : float, optional
            Adds ``exceedance``, the probability that the fitted value is above this, on the scale of the
            result.
        rates : bool
            Whether counts are divided by their exposure or trials.
        per : float, optional
            The number of people that rates refer to. By default they are on the scale of the fitted values.
        age, standard : optional
            The column of age groups and the standard population, as in `direct_rates`, for age-standardised
            rates. Without them, strata are pooled into a crude rate.

        Returns
        -------
        GeoDataFrame
            ``observed``, ``fitted``, ``residual`` (their difference) and ``spatial`` (the spatial term, on
            the link scale). The last three have 95% limits, as in ``fitted_lower`` and ``fitted_upper``. What
            a model does not give is NaN, and so is ``observed`` wherever it would take in a row that is
            missing or ``censored``. ``attrs["unit"]`` says what the values are, and ``attrs["note"]`` their
            ages, standard and pooled strata.
        """
        options = {"by": by, "threshold": threshold, "rates": rates, "per": per}
        return upward("report.table", "to_geodataframe")(self, shape, age=age, standard=standard, **options)

    def report(
        self,
        path: str | PathLike[str],
        shape: Any = None,
        *,
        names: Any = None,
        title: str | None = None,
        threshold: float | None = None,
        per: float | None = None,
        age: str | None = None,
        standard: Any = None,
        source: str | None = None,
        surface: Any = None,
        districts: Any = None,
    ) -> Path:
        """Write one HTML file with the findings, maps, a table of areas and the model. It loads nothing else.

        Parameters
        ----------
        path : str or path
            The file to write. It is replaced only once the new one is complete.
        shape : GeoDataFrame or GeoSeries, optional
            The areas, matched by id. By default those of the data; without any there are no maps.
        names : str or Series, optional
            The areas' names: a column of the data or of `shape`, or a Series by id. By default a column that
            holds the names of places, or else the ids. Points are numbered, unless `names` is given.
        title : str, optional
        threshold : float, optional
            For the map of exceedance, on the scale of the fitted values, or for `per` people if that is
            given. By default 1 for relative risks, and otherwise the overall level.
        per : float, optional
            The number of people that rates refer to. By default it follows from the offset.
        age, standard : optional
            The column of age groups and the standard population, as in `direct_rates`, for age-standardised
            rates. Without them, strata are pooled into a crude rate.
        source : str, optional
            Where the data came from, to print on the page.
        surface, districts : optional
            For a model of points, the results of `surface` and of `aggregate` for districts. The page then
            shows these, and no point. A fit with ``gp`` shows its points only if they are given as `shape`.

        Returns
        -------
        Path
        """
        options = {"shape": shape, "names": names, "title": title, "threshold": threshold, "per": per}
        options |= {"age": age, "standard": standard, "data_source": source}
        options |= {"surface": surface, "districts": districts}
        return upward("report", "write_report")(self, path, **options)

    def __getstate__(self) -> dict[str, Any]:
        # Cached properties may hold factorisations, which do not pickle.
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), "", self.summary().to_string(float_format=_number)])

    def _repr_html_(self) -> str:
        lines = "<br>".join(html.escape(line) for line in self._heading())
        return f"<p>{lines}</p>{self.summary().to_html(float_format=_number)}"


def outline(fit: Fit) -> Outline | None:
    """Return a fit's data and areas. Other layers ask through this and the functions below."""
    return fit._outline()


def heading(fit: Fit) -> list[str]:
    """Return the lines that describe a fit."""
    return fit._heading()


def spatial_effect(fit: Fit) -> pd.DataFrame | None:
    """Return a fit's spatial term by area, if it has one."""
    return fit._spatial_effect()


def held_out(fit: Fit, rows: Array, seed: Seed = None) -> Array:
    """Return the log predictive density of some rows, from a refit without their outcomes."""
    return fit._held_out(rows, seed)


def exposure(fit: Any, about: Outline) -> Array:
    """Return what divides each row's outcome to give a rate: its trials, its exposure, or else one."""
    trials = about.design.trials if about.trials is None else about.trials
    return fit.family.exposure(about.design.log_exposure, None) if trials is None else trials


def diagnose(fit: Any, rates: bool = True) -> Diagnosis:
    """Return a fit's observed and fitted values by row, with each row's area, time and outcome."""
    found, about = fit._diagnosis(rates), outline(fit)
    if about is None:
        return found
    time, outcome = about.time_and_outcome()
    sizes = exposure(fit, about) if rates or not fit.family.is_count else None
    return replace(found, areas=about.areas, time=time, outcome=outcome, exposure=sizes)


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def wald_table(estimate: pd.Series, se: Any, *, level: float = 0.95, df: float | None = None) -> pd.DataFrame:
    """Tabulate estimates with Wald intervals and tests: normal, or Student's t if `df` is given."""
    tail = (1 + check_between(level, "level", 0, 1)) / 2
    se = np.asarray(se, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate.to_numpy() / se
    if df is None:
        quantile, p_value = special.ndtri(tail), 2 * special.ndtr(-np.abs(statistic))
    else:
        quantile, p_value = special.stdtrit(df, tail), 2 * special.stdtr(df, -np.abs(statistic))
    columns = {"se": se, "lower": estimate - quantile * se, "upper": estimate + quantile * se}
    return estimate.to_frame("estimate").assign(**columns, statistic=statistic, p_value=p_value)
