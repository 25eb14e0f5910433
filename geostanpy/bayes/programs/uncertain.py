"""Covariates measured with error: the data of ``functions/measurement.stan``."""

from typing import Any

import numpy as np
from scipy import sparse, special

from ..._errors import refuse_areas
from ..._types import Array
from ...latent.densities import Density, Parameter, density
from ...latent.hyper import Hyperparameters
from ...latent.priors import element
from ..model import Model, coefficient_rows
from ..prep import csr_data, edge_data
from .series import Window, padded


class UncertainCovariates:
    """The true values of a model's uncertain covariates; there may be none.

    Attributes
    ----------
    hyper : Hyperparameters
        For each covariate, the scale of its true values, and their rho or degrees of freedom.
    sd : list of float
        A guess at the posterior sd of each one's coordinate.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.estimates = model, model.regression.uncertain
        self.structure = None if model.uncertainty is None else model.uncertainty.structure
        n = len(self.estimates) * (model.uncertainty is not None)
        self.M_inv = np.ones(n) if self.structure is None else self.structure.M_inv
        self.A = sparse.csr_array((n, n) if self.structure is None else -self.structure.parts[1][0])
        self.shape_name = "nu_x_true" if self.structure is None else "car_rho_x_true"
        self.hyper, self.sd = Hyperparameters(), []  # type: Hyperparameters, list[float]
        self.covariates = [self._describe(j) for j in range(self.estimates.shape[1])]

    def data(self, names: list[str]) -> dict[str, Any]:
        """Return what ``data/measurement.stan`` declares, for hyperparameters in the order of `names`."""
        model, count = self.model, len(self.covariates)
        data = {
            name: np.array([own[name] for own in self.covariates])
            for name in ("me", "me_survey", "me_guide", "me_constants")
        }
        for j in range(count):
            data["me"][j, 4] = names.index(f"sigma_x_true[{j}]") + 1
        series = padded([own["series"] for own in self.covariates])
        lagged = any(own["me"][1] for own in self.covariates)
        lag = csr_data("lag", model.graph if lagged else sparse.csr_array(self.A.shape))
        edges = edge_data(self.A)
        return (
            data
            | lag
            | {
                "n_me": count,
                "n_me_area": len(self.M_inv),
                "me_location_prior": coefficient_rows(model.priors["ME_location"]) if count else np.empty(0),
                "n_me_edge": edges["n_edges"],
                "me_edge": np.array([edges["node1"], edges["node2"]]),
                "me_edge_weight": edges["weight"],
                "me_M_inv": self.M_inv,
                "n_me_series": series.shape[1],
                "me_logdet": series,
                "lag_u": lag["lag_u"] if lag["lag_nnz"] else np.empty(0, dtype=int),
            }
        )

    def _describe(self, j: int) -> dict[str, Any]:
        ME, regression = self.model.uncertainty, self.model.regression
        assert ME is not None
        name, logit = ME.se.columns[j], bool(ME.logit[j])
        x, se = self.estimates[name].to_numpy(), ME.se[name].to_numpy()
        low, high = (max(ME.bounds[0], 0), min(ME.bounds[1], 1)) if logit else ME.bounds
        outside = (x < low - 5 * se) | (x > high + 5 * se) | (logit & (se == 0) & ((x == 0) | (x == 1)))
        remedy = "Correct `bounds`; with `logit`, give proportions, not percentages, and no exact 0 or 1."
        refuse_areas(outside, ME.se.index, f"{name!r} lies outside ({low:g}, {high:g})", remedy)

        margin = np.minimum(se / 2, (high - low) / 4)
        inside = np.clip(x, low + margin, high - margin)
        bounds, origin, reach, start, per_unit = _unconstrain(inside, low, high, se > 0)
        scaled, stretch = (special.logit(inside), 1 / (inside * (1 - inside))) if logit else (inside, 1)
        deviation, error = scaled - scaled.mean(), se * stretch
        shape_prior = self._add_hyperparameters(j, deviation, error)
        head, location = int(regression.design.intercept), element(self.model.priors["ME_location"], j)
        columns = [0 if column is None else column + 1 - head for column in regression.columns_of(name)]
        guide = [error, deviation, self.A @ deviation / self.M_inv, start, per_unit / stretch, self.M_inv]
        level = [scaled.mean(), np.median(error**2) / len(x), location.scale**-2, self.M_inv.sum()]
        return {
            "me": [*columns, logit, bounds, 0, regression.centered],
            "me_survey": np.column_stack(
                [x, np.divide(1, se**2, out=np.zeros(len(x)), where=se > 0), se > 0]
            ),
            "me_guide": np.column_stack(guide),
            "me_constants": [*level, self.A.sum() / self.M_inv.sum(), origin, reach],
            "series": np.empty(0) if self.structure is None else Window(self.structure, shape_prior).series(),
        }

    def _add_hyperparameters(self, j: int, z: Array, se: Array) -> Density:
        """Add the priors of the true values' scale and shape, with guesses; return that of the shape."""
        priors, n, shape, variance = self.model.priors, len(z), 8.0, z.var()
        if self.structure is None:
            shape_prior = density(element(priors["ME_df"], j), Parameter("df"))
        else:
            limits = self.structure.limits[self.structure.rho]
            shape_prior = density(element(priors["ME_car_rho"], j), Parameter("car_rho", *limits))
            grid = np.arange(-2, 3.6, 0.25)
            rho = shape_prior.lower + (shape_prior.upper - shape_prior.lower) * special.ndtr(grid)
            variances = (self.M_inv @ z**2 - rho * (z @ (self.A @ z))) / n
            logdet = np.array([self.structure.determinant(value) for value in rho])
            best = ((logdet - n * np.log(variances)) / 2 - grid**2 / 2).argmax()
            shape, variance = rho[best], variances[best]
        variance = max(variance - np.median(self.M_inv * se**2), variance / 4)
        scale_prior = density(element(priors["ME_scale"], j), Parameter("scale", is_scale=True))
        for name, prior, guess, sd in (
            (f"sigma_x_true[{j}]", scale_prior, np.sqrt(variance), 1.2 / np.sqrt(n)),
            (f"{self.shape_name}[{j}]", shape_prior, shape, min(0.5, 5 / np.sqrt(n))),
        ):
            self.hyper.densities[name], self.hyper.guesses[name] = prior, guess
            self.sd += [sd] * int(prior.lower < prior.upper)
        return shape_prior


def _unconstrain(z: Array, low: float, high: float, free: Array) -> tuple[int, float, float, Array, Array]:
    """Return the number of bounds, their origin and reach, the unconstrained `z`, and its slope."""
    finite = [bound for bound in (low, high) if np.isfinite(bound)]
    if not finite:
        return 0, 0.0, 1.0, z, np.ones(len(z))
    reach = high - low if len(finite) == 2 else 1.0 if np.isfinite(low) else -1.0
    part = np.where(free, (z - finite[0]) / reach, 0.5)
    start, slope = (special.logit(part), part * (1 - part)) if len(finite) == 2 else (np.log(part), part)
    return len(finite), finite[0], reach, start, 1 / (reach * slope)
