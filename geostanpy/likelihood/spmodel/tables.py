"""The labelled tables that a fit's methods return."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_choice
from ...formula.design import as_table
from ...glm.fit import outcome_mean
from .prediction import linear_predictor
from .stored import Estimates


def _kind(name: str) -> str:
    return "randcov" if "|" in name else "dispersion" if name == "dispersion" else "spcov"


def tidy(fit: Estimates, effects: str, conf_int: bool, level: float) -> pd.DataFrame:
    """Tabulate one kind of parameter."""
    if check_choice(effects, ["fixed", "spcov", "randcov", "dispersion"], "effects") == "fixed":
        names = {"se": "std_error", "lower": "conf_low", "upper": "conf_high"}
        columns = ["estimate", "std_error", "statistic", "p_value"] + ["conf_low", "conf_high"] * conf_int
        table = fit.summary(level).rename(columns=names)[columns]
    else:
        table = fit.params[[_kind(name) == effects for name in fit.params.index]].to_frame("estimate")
        table["is_known"] = ~table.index.isin(fit.estimated)
    return table.rename_axis("term").reset_index()


def glance(fit: Estimates) -> pd.DataFrame:
    """Tabulate the fit statistics."""
    sizes = {"n": fit.nobs, "p": len(fit._coefficients), "npar": len(fit.estimated), "value": -2 * fit.loglik}
    criteria = {"AIC": fit.aic, "AICc": fit.aicc, "BIC": fit.bic, "logLik": fit.loglik}
    return pd.DataFrame([sizes | criteria | {"deviance": fit.deviance, "pseudo_r_squared": fit.pseudo_r2}])


def augment(fit: Any, newdata: pd.DataFrame | None, options: dict[str, Any]) -> pd.DataFrame:
    """Add results to a copy of the data. A name that the data has already gets a trailing underscore."""
    if newdata is None:
        for name in options:
            check_choice(name, ["type"], "option of augment() without `newdata`")
        scale = check_choice(options.get("type", "link"), ["link", "response"], "type")
        table = fit._data.copy()
        added = {"fitted": fit.fitted(scale), "resid": fit.residuals(), "hat": fit.hatvalues()}
        added |= {"cooksd": fit.cooks_distance(), "std_resid": fit.residuals("standardized")}
    else:
        check_choice(options.get("type", "link"), ["link", "response"], "type")
        table = as_table(newdata, "newdata")
        predicted = pd.DataFrame(fit.predict(table, **options, block=False))
        table, added = table.copy(), dict(predicted.rename(columns={"fit": "fitted"}).items())
    for name, values in added.items():
        while name in table.columns:
            name += "_"
        table[name] = values.to_numpy()
    return table


def varcomp(fit: Estimates) -> pd.Series:
    """Tabulate the shares of variability."""
    if fit.C is not None:
        raise ValueError(
            "The variance of a CAR or SAR effect differs by area, so varcomp() is only for points."
        )
    variances = fit.params[["de", "ie"]].to_dict()
    for name, Z in fit._state.objective.sites.effects.items():
        variances[name] = fit.params[name] * Z.power(2).sum() / fit.nobs
    rest = (1 - fit.pseudo_r2) / (sum(variances.values()) or np.nan)
    shares = {"covariates": fit.pseudo_r2} | {name: value * rest for name, value in variances.items()}
    return pd.Series(shares, name="proportion")


def fitted(fit: Estimates, kind: str, rates: bool) -> Any:
    """Return fitted values or effects."""
    design = fit._design
    if kind == "spcov":
        parts = {name: fit._by_row(part, name).to_numpy() for name, part in fit._state.components().items()}
        return pd.DataFrame(parts, design.index)
    if kind == "randcov":
        levels = fit._state.groups.levels
        labels = {
            name: index if index.nlevels > 1 else index.get_level_values(0) for name, index in levels.items()
        }
        return {name: pd.Series(b, labels[name], name=name) for name, b in fit._state.effects().items()}
    eta = design.X @ fit._coefficients + design.offset if fit._settings.gaussian else linear_predictor(fit)[0]
    return fit._by_area(eta if kind == "link" else outcome_mean(design, fit.family, eta, rates), "fitted")


def residuals(fit: Estimates, kind: str | None) -> pd.Series:
    """Return residuals by row."""
    kind = kind if kind is not None else "response" if fit._settings.gaussian else "deviance"
    check_choice(kind, ["deviance", "response", "pearson", "standardized"], "type")
    return fit._by_row(fit._state.residuals(kind), "residual")
