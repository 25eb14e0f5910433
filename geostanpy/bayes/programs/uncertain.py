"""Covariates measured with error: the data and the map of ``blocks/measurement.stan``."""

from typing import Any

import numpy as np
from scipy import sparse, special

from ..._errors import refuse_areas
from ..._types import Array
from ...graph.logdet import WHOLE_WINDOW, log_determinant
from ..measurement import MeasurementError
from ..prep import csr_data, edge_data
from ..regression import Regression
from .hyper import between

#: The shape of each entry that Stan takes once for each covariate; None stands for the number of areas.
_PER_COVARIATE: dict[str, tuple[int | None, ...]] = {
    **dict.fromkeys(["column", "lag_column", "logit", "n_bounds", "anchor", "reach"], ()),
    **dict.fromkeys(
        ["estimate", "free", "precision", "deviation", "neighbours", "se", "start", "slope"], (None,)
    ),
    **dict.fromkeys(["location_prior", "shape_prior"], (2,)),
    **dict.fromkeys(["scale_prior", "hyper_center", "hyper_sd"], (3,)),
}


class UncertainCovariates:
    """The true values of the covariates in `ME`, which must be aligned to the data; there may be none."""

    def __init__(
        self, regression: Regression, ME: MeasurementError | None, lag: sparse.csr_array | None
    ) -> None:
        self.regression, self.lag = regression, lag
        self.parts = None if ME is None else ME.car_parts
        n = len(regression.y)
        self.M_inv = np.ones(n) if self.parts is None else self.parts._M_inv
        self.A = sparse.csr_array((n, n)) if self.parts is None else self.parts._A
        self.covariates = [] if ME is None else [self._describe(ME, j) for j in range(ME.se.shape[1])]
        k = len(self.covariates)
        self.shapes = {"me_hyper_raw": (k, 3), "me_raw": (k, n)}
        self.data: dict[str, Any] = {"n_me": k, "me_centered": int(regression.centered)}
        for name, shape in _PER_COVARIATE.items():
            rows = np.array([covariate[name] for covariate in self.covariates])
            self.data[f"me_{name}"] = rows if k else np.empty((0, *(size or n for size in shape)), dtype=int)
        self.data |= self._graph_data()

    def _graph_data(self) -> dict[str, Any]:
        series = [np.empty(0)] * len(self.covariates)
        if self.parts is not None:
            logdet = log_determinant(self.parts._weights)
            series = [logdet.series(*covariate["shape_prior"]) for covariate in self.covariates]
        padded = np.zeros((len(series), max(map(len, series), default=0)))
        for row, terms in zip(padded, series, strict=True):
            row[: len(terms)] = terms
        lagged = any(covariate["lag_column"] for covariate in self.covariates)
        lag = csr_data("lag", self.lag if lagged else sparse.csr_array(self.A.shape))
        return {
            "me_spatial": int(self.parts is not None),
            **{f"me_{name}": value for name, value in edge_data(self.A).items()},
            "me_M_inv": self.M_inv if self.covariates else np.empty(0),
            "me_n_logdet": padded.shape[1],
            "me_logdet_series": padded,
            "me_logdet_window": np.array(WHOLE_WINDOW),
            **lag,
            "lag_u": lag["lag_u"] if lagged else np.empty(0, dtype=int),
        }

    def _describe(self, ME: MeasurementError, j: int) -> dict[str, Any]:
        name, logit = ME.se.columns[j], bool(ME.logit[j])
        x, se = self.regression.uncertain[name].to_numpy(), ME.se[name].to_numpy()
        low, high = (max(ME.bounds[0], 0), min(ME.bounds[1], 1)) if logit else ME.bounds
        outside = (x < low - 5 * se) | (x > high + 5 * se) | (logit & (se == 0) & ((x == 0) | (x == 1)))
        remedy = "Correct `bounds`; with `logit`, give proportions, not percentages, and no exact 0 or 1."
        refuse_areas(outside, ME.se.index, f"{name!r} lies outside ({low:g}, {high:g})", remedy)

        margin = np.minimum(se / 2, (high - low) / 4)
        inside = np.clip(x, low + margin, high - margin)
        entries, per_unit = _unconstrain(inside, low, high, se > 0)
        scaled, stretch = (special.logit(inside), 1 / (inside * (1 - inside))) if logit else (inside, 1)
        deviation, own, lagged = scaled - scaled.mean(), *self.regression.columns_of(name)
        shape_prior = ME.prior["df" if self.parts is None else "car_rho"]._rows()[j]
        center, sd = self._hyper_guess(deviation, se * stretch, shape_prior)
        return entries | {
            "column": 0 if own is None else own + 1,
            "lag_column": 0 if lagged is None else lagged + 1,
            "logit": int(logit),
            "estimate": x,
            "free": (se > 0).astype(float),
            "precision": np.divide(1, se**2, out=np.zeros(len(x)), where=se > 0),
            "deviation": deviation,
            "neighbours": self.A @ deviation / self.M_inv,
            "se": se * stretch,
            "slope": per_unit / stretch,
            "location_prior": ME.prior["location"]._rows()[j],
            "scale_prior": ME.prior["scale"]._rows()[j],
            "shape_prior": shape_prior,
            "hyper_center": np.r_[scaled.mean(), center],
            "hyper_sd": np.r_[np.sqrt(np.median((se * stretch) ** 2) / len(x)), sd],
        }

    def _hyper_guess(self, z: Array, se: Array, limits: Array) -> tuple[Array, Array]:
        """Guess the log scale and the shape of the true values' distribution, and their uncertainty."""
        n, shape = len(z), np.log(8.0)
        variance = z.var()
        if self.parts is not None:
            grid = np.arange(-2, 3.6, 0.25)
            rho = between(grid, *limits)
            variances = (self.M_inv @ z**2 - rho * (z @ (self.A @ z))) / n
            logdet = np.array([log_determinant(self.parts._weights)(value) for value in rho])
            best = ((logdet - n * np.log(variances)) / 2 - grid**2 / 2).argmax()
            shape, variance = grid[best], variances[best]
        variance = max(variance - np.median(self.M_inv * se**2), variance / 4)
        return np.array([np.log(variance) / 2, shape]), np.array([1.2 / np.sqrt(n), min(0.5, 5 / np.sqrt(n))])

    def natural(self, raw: dict[str, Array]) -> dict[str, Array]:
        """Map a block of raw draws to the true values and their hyperparameters."""
        found = [
            self._map(covariate, raw["me_hyper_raw"][:, j], raw["me_raw"][:, j])
            for j, covariate in enumerate(self.covariates)
        ]
        names = (
            "x_true",
            "mu_x_true",
            "sigma_x_true",
            "nu_x_true" if self.parts is None else "car_rho_x_true",
        )
        return {name: np.stack([one[k] for one in found], axis=1) for k, name in enumerate(names) if found}

    def _map(self, c: dict[str, Any], hyper_raw: Array, raw: Array) -> tuple[Array, ...]:
        _, log_scale, shape = (c["hyper_center"] + c["hyper_sd"] * hyper_raw).T[:, :, None]
        shape = np.exp(shape) if self.parts is None else between(shape, *c["shape_prior"])
        rho = 0 if self.parts is None else shape
        pooling, variance = 1 - rho * self.A.sum() / self.M_inv.sum(), np.exp(2 * log_scale)
        level = c["hyper_sd"][0] ** 2 + variance / (pooling * self.M_inv.sum())
        step = (1 / level + c["location_prior"][1] ** -2) ** -0.5 * hyper_raw[:, :1]
        ratio = c["se"] ** 2 * self.M_inv / variance
        kept = 1 / (1 + ratio)
        move = (1 - kept) * (rho * kept * c["neighbours"] - c["deviation"]) + c["se"] * np.sqrt(kept) * raw
        t = c["start"] + c["slope"] * (move + (1 - 1 / (1 + pooling * ratio)) * step)
        bounded = c["anchor"] + c["reach"] * (np.positive, np.exp, special.expit)[c["n_bounds"]](t)
        hyper = c["hyper_center"][0] + step, np.sqrt(variance), shape
        return np.where(c["free"], bounded, c["estimate"]), *(values[:, 0] for values in hyper)

    def change(self, values: dict[str, Array]) -> Array | float:
        """Return what the true values add to the linear predictor of the estimates, for a block of draws."""
        total: Any = 0.0
        for j, c in enumerate(self.covariates):
            error = values["x_true"][:, j] - c["estimate"]
            if c["column"]:
                total = total + values["coef"][:, [c["column"] - 1]] * error
            if c["lag_column"] and self.lag is not None:
                total = total + values["coef"][:, [c["lag_column"] - 1]] * (self.lag @ error.T).T
        return (
            total - total.mean(axis=1, keepdims=True)
            if self.covariates and self.regression.centered
            else total
        )


def _unconstrain(z: Array, low: float, high: float, free: Array) -> tuple[dict[str, Any], Array]:
    """Return the arguments of Stan's ``into_bounds_lp`` that give `z`, and the slope of t against `z`."""
    finite = [bound for bound in (low, high) if np.isfinite(bound)]
    if not finite:
        return {"n_bounds": 0, "anchor": 0.0, "reach": 1.0, "start": z}, np.ones(len(z))
    reach = high - low if len(finite) == 2 else 1.0 if np.isfinite(low) else -1.0
    part = np.where(free, (z - finite[0]) / reach, 0.5)
    start, slope = (special.logit(part), part * (1 - part)) if len(finite) == 2 else (np.log(part), part)
    return {"n_bounds": len(finite), "anchor": finite[0], "reach": reach, "start": start}, 1 / (reach * slope)
