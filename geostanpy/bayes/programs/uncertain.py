"""Covariates measured with error, or with gaps: the data of ``functions/measurement.stan``."""

from typing import Any

import numpy as np
from scipy import sparse, special

from ..._errors import refuse_areas
from ..._types import Array
from ...latent.densities import Density, Parameter, density
from ...latent.hyper import Hyperparameters
from ...latent.priors import Prior, element, normal
from ...latent.structures import Car
from ..imputation import area_means, whitened
from ..model import Model, coefficient_rows
from ..prep import csr_data, edge_data
from .series import Window, padded

_VAGUE = 1e3  # for the transform alone, a gap's standard error in sds of its covariate
_SLOPE_REACH = 10  # prior sds, at which the slopes of a covariate's regression are cut


class UncertainCovariates:
    """The true values of a model's uncertain covariates; there may be none.

    Attributes
    ----------
    hyper : Hyperparameters
        For each covariate, the scale of its true values, their rho or degrees of freedom, and if it has gaps
        the slopes of its regression.
    sd : list of float
        A guess at the posterior sd of each one's coordinate.
    vectors : dict
        The names of those that a fit keeps, by the name of their vector.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.estimates = model, model.regression.uncertain
        self.structure = None if model.uncertainty is None else model.uncertainty.structure
        self.n = len(self.estimates) * (model.uncertainty is not None)
        self.hyper = Hyperparameters()
        self.sd: list[float] = []
        self.vectors: dict[str, list[str]] = {}
        self.covariates = [self._describe(j) for j in range(self.estimates.shape[1])]

    def data(self, names: list[str]) -> dict[str, Any]:
        """Return what ``data/measurement.stan`` declares, for hyperparameters in the order of `names`."""
        model, count = self.model, len(self.covariates)
        data = {
            name: np.array([own[name] for own in self.covariates])
            for name in ("me", "me_guide", "me_constants", "me_location_prior")
        }
        for j in range(count):
            data["me"][j, 4] = names.index(f"sigma_x_true[{j}]") + 1
        width = max((own["survey"].shape[1] for own in self.covariates), default=3)
        surveys = [
            np.pad(own["survey"], ((0, 0), (0, width - own["survey"].shape[1]))) for own in self.covariates
        ]
        series = padded([own["series"] for own in self.covariates])
        M_inv, A = self._graph(self.structure)
        lagged = any(own["me"][1] for own in self.covariates)
        lag = csr_data("lag", model.graph if lagged else sparse.csr_array(A.shape))
        edges = edge_data(A)
        return (
            data
            | lag
            | {
                "n_me": count,
                "n_me_area": self.n,
                "n_me_regressor": width - 3,
                "me_survey": np.array(surveys),
                "n_me_edge": edges["n_edges"],
                "me_edge": np.array([edges["node1"], edges["node2"]]),
                "me_edge_weight": edges["weight"],
                "me_M_inv": M_inv,
                "n_me_series": series.shape[1],
                "me_logdet": series,
                "lag_u": lag["lag_u"] if lag["lag_nnz"] else np.empty(0, dtype=int),
            }
        )

    def _graph(self, structure: Car | None) -> tuple[Array, sparse.csr_array]:
        """Return the diagonal and the links of a CAR prior, or of none."""
        if structure is None:
            return np.ones(self.n), sparse.csr_array((self.n, self.n))
        return structure.M_inv, sparse.csr_array(-structure.parts[1][0])

    def _prior(self, key: str, j: int) -> Prior:
        """Return a covariate's own prior, or else its element of that of `ME`."""
        priors, own = self.model.priors, f"ME_{key}[{self.estimates.columns[j]}]"
        return priors[own] if own in priors else element(priors[f"ME_{key}"], j)

    def _describe(self, j: int) -> dict[str, Any]:
        ME, regression = self.model.uncertainty, self.model.regression
        assert ME is not None
        name, logit = ME.se.columns[j], bool(ME.logit[j])
        x, gap = self.estimates[name].to_numpy(), np.isinf(ME.se[name].to_numpy())
        se = np.where(gap, _VAGUE * x.std(), ME.se[name])
        low, high = (-np.inf, np.inf) if name in ME.unsurveyed else ME.bounds
        low, high = (max(low, 0), min(high, 1)) if logit else (low, high)
        outside = (x < low - 5 * se) | (x > high + 5 * se) | (logit & (se == 0) & ((x == 0) | (x == 1)))
        remedy = "Correct `bounds`; with `logit`, give proportions, not percentages, and no exact 0 or 1."
        refuse_areas(outside, ME.se.index, f"{name!r} lies outside ({low:g}, {high:g})", remedy)

        margin = np.minimum(np.where(gap, x.std(), se) / 2, (high - low) / 4)
        inside = np.clip(x, low + margin, high - margin)
        bounds, origin, reach, start, per_unit = _unconstrain(inside, low, high, se > 0)
        scaled, stretch = (special.logit(inside), 1 / (inside * (1 - inside))) if logit else (inside, 1)
        deviation, error = scaled - scaled.mean(), se * stretch
        regressors, parents = self._regressors(j)
        slopes = np.linalg.lstsq(regressors, deviation)[0]
        residual = deviation - regressors @ slopes

        structure = self.structure if name in ME.spatial else None
        M_inv, A = self._graph(structure)
        shape_prior = self._add_hyperparameters(j, structure, residual, error, ~gap)
        self._add_slopes(j, regressors, slopes, deviation.std(), residual[~gap])
        head, location = int(regression.design.intercept), self._prior("location", j)
        columns = [0 if column is None else column + 1 - head for column in regression.columns_of(name)]
        precision = np.divide(1, se**2, out=np.zeros(len(x)), where=(se > 0) & ~gap)
        guide = [error, residual, A @ residual / M_inv, start, per_unit / stretch, M_inv, gap]
        level = [scaled.mean(), np.median(error[~gap] ** 2) / len(x), location.scale**-2, M_inv.sum()]
        return {
            "me": [
                *columns,
                logit,
                bounds,
                0,
                regression.centered,
                name in ME.spatial,
                len(slopes),
                *parents,
            ],
            "survey": np.column_stack([x, precision, se > 0, regressors]),
            "me_guide": np.column_stack(guide),
            "me_constants": [*level, A.sum() / M_inv.sum(), origin, reach],
            "me_location_prior": coefficient_rows(location)[0],
            "series": np.empty(0) if structure is None else Window(structure, shape_prior).series(),
        }

    def _regressors(self, j: int) -> tuple[Array, Array]:
        """Return what a covariate with gaps is regressed on, and each uncertain one's place there, from 1.

        They are the areas' means of the exact covariates, the uncertain ones without gaps, and those with
        gaps that come before it. So the priors are the factors of one joint distribution.
        """
        model, names = self.model, list(self.estimates)
        imputed = [] if model.uncertainty is None else model.uncertainty.imputed
        parents = np.zeros(len(names), dtype=int)
        if names[j] not in imputed:
            return np.empty((self.n, 0)), parents
        regression = model.regression
        uncertain = [column for name in names for column in regression.columns_of(name) if column is not None]
        trends = [term.Z @ term.structure.unpenalised for term in model.terms]
        exact = whitened(
            area_means(np.hstack([np.delete(regression.X, uncertain, axis=1), *trends]), model.areas)
        )
        earlier = [k for k, name in enumerate(names) if k < j or name not in imputed]
        parents[earlier] = 1 + np.arange(len(earlier))
        others = (self.estimates - self.estimates.mean()).to_numpy()[:, earlier]
        return np.hstack([others - exact @ (exact.T @ others) / self.n, exact]), parents

    def _add(self, name: str, prior: Density, guess: float, sd: float) -> None:
        self.hyper.densities[name], self.hyper.guesses[name] = prior, guess
        if prior.lower < prior.upper:
            self.sd.append(sd)

    def _add_hyperparameters(
        self, j: int, structure: Car | None, z: Array, se: Array, known: Array
    ) -> Density:
        """Add the priors of the true values' scale and shape, with guesses; return that of the shape."""
        n, shape, variance = len(z), 8.0, z.var()
        M_inv, A = self._graph(structure)
        if structure is None:
            stem, shape_prior = "nu_x_true", density(self._prior("df", j), Parameter("df"))
        else:
            limits = structure.limits[structure.rho]
            stem, shape_prior = (
                structure.rho,
                density(self._prior("car_rho", j), Parameter("car_rho", *limits)),
            )
            grid = np.arange(-2, 3.6, 0.25)
            rho = shape_prior.lower + (shape_prior.upper - shape_prior.lower) * special.ndtr(grid)
            variances = (M_inv @ z**2 - rho * (z @ (A @ z))) / n
            logdet = np.array([structure.determinant(value) for value in rho])
            best = ((logdet - n * np.log(variances)) / 2 - grid**2 / 2).argmax()
            shape, variance = rho[best], variances[best]
        variance = max(variance - np.median((M_inv * se**2)[known]), variance / 4)
        scale_prior = density(self._prior("scale", j), Parameter("scale", is_scale=True))
        for name, prior, guess, sd in (
            ("sigma_x_true", scale_prior, np.sqrt(variance), 1.2 / np.sqrt(n)),
            (stem, shape_prior, shape, min(0.5, 5 / np.sqrt(n))),
        ):
            self._add(f"{name}[{j}]", prior, guess, sd)
            self.vectors.setdefault(name, []).append(f"{name}[{j}]")
        return shape_prior

    def _add_slopes(self, j: int, regressors: Array, guesses: Array, spread: float, residuals: Array) -> None:
        """Add the slopes of a regression. At its prior's sd, one would explain the whole `spread`."""
        error = max(residuals.std() / spread, 1e-3) / np.sqrt(len(residuals))  # in prior sds
        for k, guess in enumerate(guesses):
            scale = spread / regressors[:, k].std()
            limit = _SLOPE_REACH * scale
            prior = density(normal(0, scale), Parameter("slope", -limit, limit))
            # Near the middle of its range, a probit moves by sqrt(2 pi) times the share of that range.
            self._add(f"slope_x_true[{j},{k}]", prior, guess, error * np.sqrt(2 * np.pi) / (2 * _SLOPE_REACH))


def _unconstrain(z: Array, low: float, high: float, free: Array) -> tuple[int, float, float, Array, Array]:
    """Return the number of bounds, their origin and reach, the unconstrained `z`, and its slope."""
    finite = [bound for bound in (low, high) if np.isfinite(bound)]
    if not finite:
        return 0, 0.0, 1.0, z, np.ones(len(z))
    reach = high - low if len(finite) == 2 else 1.0 if np.isfinite(low) else -1.0
    part = np.where(free, (z - finite[0]) / reach, 0.5)
    start, slope = (special.logit(part), part * (1 - part)) if len(finite) == 2 else (np.log(part), part)
    return len(finite), finite[0], reach, start, 1 / (reach * slope)
