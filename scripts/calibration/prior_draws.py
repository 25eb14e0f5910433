"""Parameters and data drawn from the priors of the Stan models, with dense NumPy and SciPy alone.

Every parameter has a leading axis of draws, so that the same code serves the truth and a posterior.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special, stats
from scipy.sparse.csgraph import connected_components

AREAS, GROUPS, PATTERNS = 21, 5, 5
#: Each prior as its distribution and arguments. Scales are truncated to positive values.
PRIORS = {
    "intercept": ("normal", 0.3, 0.5),
    "beta": ("normal", 0.1, 0.4),
    "sigma": ("student_t", 10, 0, 1),
    "nu": ("gamma2", 4, 0.5),
    "dispersion": ("gamma2", 4, 0.5),
    "tau": ("student_t", 10, 0, 0.4),
    "car_scale": ("student_t", 10, 0, 0.6),
    "sar_scale": ("student_t", 10, 0, 0.4),
    "spatial_scale": ("normal", 0, 0.6),
    "theta_scale": ("normal", 0, 0.4),
    "beta_ev": ("hs", 0.5, 10, 1.5),
    "tau_s": ("gamma2", 4, 2),
    "tau_h": ("gamma2", 5, 2),
}
ME_PRIORS = {
    "location": ("normal", 0.2, 0.5),
    "scale": ("student_t", 20, 0.8, 0.2),
    "df": ("gamma2", 6, 0.6),
    "car_rho": ("uniform", -0.5, 0.95),
}
Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Case:
    """A model to calibrate. `me` lists any of "t", "car", "logit" and "exact" (some zero errors)."""

    model: str
    family: str
    type: str | None = None
    graph: str = "islands"
    slx: bool = False
    re: bool = False
    centerx: bool = False
    missing: bool = False
    censor: tuple[int, int] | None = None
    me: tuple[str, ...] = ()
    bounds: tuple[float, float] = (-np.inf, np.inf)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def auto_normal(self) -> bool:
        return self.model in ("car", "sar") and self.family == "gaussian"


def adjacency(kind: str) -> np.ndarray:
    """Link areas to their three nearest: one way ("nearest"), both ways, or within parts ("islands")."""
    places = np.random.default_rng(3).uniform(size=(AREAS, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2) + np.diag(np.full(AREAS, np.inf))
    part = np.array([0, 1, 0, 2, 0, 0, 1, 0, 1, 0, 3, 0, 1, 0, 0, 1, 0, 0, 1, 0, 4])
    if kind == "islands":
        distances[part[:, None] != part] = np.inf
    links = np.isfinite(distances) & (distances <= np.sort(distances, axis=1)[:, [2]])
    return 1.0 * (links if kind == "nearest" else links | links.T)


def draw(rng: np.random.Generator, prior: tuple, size: int = 1, positive: bool = True) -> np.ndarray:
    kind, *arguments = prior
    if kind in ("gamma2", "uniform"):
        first, second = arguments
        return rng.gamma(first, 1 / second, size) if kind == "gamma2" else rng.uniform(first, second, size)
    while True:
        noise = rng.normal(size=size) if kind == "normal" else rng.standard_t(arguments[0], size)
        values = arguments[-2] + arguments[-1] * noise
        if not positive or (values > 0).all():
            return values


def correlated(rng: np.random.Generator, precision: np.ndarray) -> np.ndarray:
    """Draw from a normal distribution, within the range of its precision."""
    values, vectors = np.linalg.eigh(precision)
    kept = values > 1e-10 * values[-1]
    return vectors[:, kept] @ (rng.normal(size=kept.sum()) / np.sqrt(values[kept]))


class Dataset:
    """One draw of a case's parameters (`truth`), and the table that a user would see (`data`)."""

    def __init__(self, case: Case, rng: np.random.Generator) -> None:
        self.case, self.rng, self.A = case, rng, adjacency(case.graph)
        self.counts = np.maximum(self.A.sum(axis=1), 1)
        self.W = self.A / self.counts[:, None]
        if case.type == "ACAR":
            self.W = self.A * np.sqrt(self.counts / self.counts[:, None])
        self.priors: dict[str, tuple] = {name: PRIORS[name] for name in ("intercept", "beta")}
        self.truth: Values = {}
        self.group, self.basis = np.arange(AREAS) % GROUPS, None
        self.x, self.z = rng.normal(size=(2, AREAS))
        self.trials = rng.integers(8, 40, AREAS)
        self.offset = np.log(rng.uniform(2, 15, AREAS)) * (case.family != "binomial")
        if case.me:
            self._uncertain_covariate()
        self.lagged = ["x", "z"] if case.type in ("SDEM", "SDLM") else ["x"] * case.slx
        self.names = ["intercept", *(f"w.{name}" for name in self.lagged), "x", "z"]
        slopes = draw(rng, PRIORS["beta"], len(self.names) - 1, positive=False)
        self.truth["coef"] = np.r_[draw(rng, PRIORS["intercept"], positive=False), slopes][None]
        if case.re:
            self.truth["alpha_re"] = self._hyper("alpha_tau", "tau") * rng.normal(size=(1, GROUPS))
        if case.family in ("gaussian", "student_t") and case.model in ("glm", "esf"):
            self._hyper("sigma")
        if shape := {"student_t": "nu", "negative_binomial": "dispersion"}.get(case.family):
            self._hyper(shape)
        terms = {"car": self._auto, "sar": self._auto, "icar": self._icar, "esf": self._esf}
        (terms | {"sglmm": self._sglmm, "glm": lambda: None})[case.model]()
        self._outcomes()

    def _hyper(self, name: str, prior_name: str | None = None) -> float:
        prior = self.priors.setdefault(prior_name or name, PRIORS.get(prior_name or name, ()))
        self.truth[name] = draw(self.rng, prior)
        return self.truth[name][0]

    def _uncertain_covariate(self) -> None:
        # Bounds cut the joint prior without renormalising it, so the hyperparameters are rejected too.
        rng, me, (low, high) = self.rng, self.case.me, self.case.bounds
        shape_name, shape_prior = ("car_rho", "car_rho") if "car" in me else ("nu", "df")
        self.me_priors = {name: ME_PRIORS[name] for name in ("location", "scale", shape_prior)}
        while True:
            mean = draw(rng, ME_PRIORS["location"], positive=False)
            scale, shape = draw(rng, ME_PRIORS["scale"]), draw(rng, ME_PRIORS[shape_prior])
            if "car" in me:
                true = mean + scale * correlated(rng, np.diag(self.counts) - shape * self.A)
            else:
                true = mean + scale * rng.standard_t(shape, AREAS)
            true = special.expit(true) if "logit" in me else true
            if ((low < true) & (true < high)).all():
                break
        self.se = rng.uniform(0.1, 0.5, AREAS) / (5 if "logit" in me else 1)
        self.se[1::4] *= "exact" not in me
        self.x = rng.normal(true, self.se)
        self.truth |= {"mu_x_true": mean, "sigma_x_true": scale, f"{shape_name}_x_true": shape}
        self.truth["x_true"] = true[None]

    def _auto(self) -> None:
        kind = self.case.model
        # Near its limit a SAR field has no bound, and counts would overflow.
        reach = 0.85 if kind == "sar" and not self.case.auto_normal else 1
        limit = reach / np.abs(np.linalg.eigvals(self.W)).max()
        self.priors[f"{kind}_rho"] = ("uniform", -limit, limit)
        scale, rho = self._hyper(f"{kind}_scale"), self._hyper(f"{kind}_rho")
        self.filter = np.eye(AREAS) - rho * self.W
        if kind == "car":
            self.field = scale * correlated(self.rng, self.counts[:, None] * self.filter)
        else:
            self.field = scale * np.linalg.solve(self.filter, self.rng.normal(size=AREAS))
        if not self.case.auto_normal:
            self.truth["phi"] = self.field[None]

    def _icar(self) -> None:
        rng, kind, scale = self.rng, self.case.type, self._hyper("spatial_scale")
        if kind == "bym":
            self.truth["theta"] = self._hyper("theta_scale") * rng.normal(size=(1, AREAS))
        if kind == "bym2":
            share = self.truth["rho"] = rng.uniform(size=1)
            self.truth["theta"] = scale * np.sqrt(1 - share) * rng.normal(size=(1, AREAS))
            scale *= np.sqrt(share[0])
        phi, labels = scale * rng.normal(size=AREAS), connected_components(self.A)[1]
        sizes = np.bincount(labels)
        for label in np.flatnonzero(sizes > 1):
            inside = labels == label
            Q = (np.diag(self.counts) - self.A)[np.ix_(inside, inside)]
            factor = stats.gmean(linalg.pinvh(Q, rtol=1e-10).diagonal()) if kind == "bym2" else 1
            phi[inside] = scale * correlated(rng, factor * Q)
            if label != sizes.argmax():
                self.truth["alpha_phi"] = rng.normal(0, PRIORS["intercept"][2], 1)
                phi[inside] += self.truth["alpha_phi"]
        self.truth["phi"] = phi[None]

    def _moran_basis(self, X: np.ndarray) -> np.ndarray:
        away = np.eye(AREAS) - X @ np.linalg.pinv(X)
        return np.linalg.eigh(away @ self.A @ away)[1][:, -PATTERNS:]

    def _esf(self) -> None:
        rng, self.priors["beta_ev"] = self.rng, PRIORS["beta_ev"]
        _, global_scale, df, slab_scale = PRIORS["beta_ev"]
        cauchy = np.abs(rng.standard_cauchy(PATTERNS + 1))
        sd = cauchy[1:] * cauchy[0] * global_scale * self.truth.get("sigma", 1)
        slab = slab_scale / np.sqrt(rng.gamma(df / 2, 2 / df))
        self.basis = self._moran_basis(np.ones((AREAS, 1)))
        self.truth["beta_ev"] = (sd * slab / np.hypot(sd, slab) * rng.normal(size=PATTERNS))[None]

    def _sglmm(self) -> None:
        X = np.column_stack([np.ones(AREAS), self.x, self.z])
        M = self.basis = self._moran_basis(X if self.case.type == "RSR" else X[:, :1])
        weights = correlated(self.rng, self._hyper("tau_s") * M.T @ (np.diag(self.counts) - self.A) @ M)
        if self.case.options.get("heterogeneity"):
            weights += self.rng.normal(size=PATTERNS) / np.sqrt(self._hyper("tau_h"))
        if self.case.family == "gaussian":
            self._hyper("tau_h")
        self.truth["beta_ev"] = weights[None]

    def _outcomes(self) -> None:
        case, eta = self.case, self.predictor(self.truth)
        if case.type in ("SLM", "SDLM"):
            y = np.linalg.solve(self.filter, eta[0]) + self.field
        elif case.auto_normal:
            y = eta[0] + self.field
        else:
            distribution, arguments = self._distribution(self.truth, eta)
            y = 1.0 * distribution.rvs(*arguments, random_state=self.rng).ravel()
        self.missing = np.isin(np.arange(AREAS), [2, 3, 12]) & case.missing
        low, high = case.censor or (np.inf, np.inf)
        self.censored = (low <= y) & (y <= high) & ~self.missing
        if case.auto_normal and case.missing:
            self.truth["y_missing"] = y[None, self.missing]
        self.y = np.where(self.missing | self.censored, np.nan, y)
        columns = {"y": self.y, "x": self.x, "z": self.z, "o": self.offset, "n": self.trials}
        self.data = pd.DataFrame(columns | {"g": self.group, "hidden": self.censored})

    def predictor(self, values: Values) -> np.ndarray:
        """Return the linear predictor, as draws by areas."""
        coef = values["coef"]
        own = {"x": values.get("x_true", self.x[None]), "z": self.z[None]}
        columns = [*(own[name] @ self.W.T for name in self.lagged), *own.values()]
        eta = self.offset + coef[:, :1] + values.get("phi", 0) + values.get("theta", 0)
        for j, column in enumerate(columns, 1):
            eta = eta + coef[:, [j]] * (column - self.case.centerx * column.mean(axis=1, keepdims=True))
        if "alpha_re" in values:
            eta += values["alpha_re"][:, self.group]
        return eta if self.basis is None else eta + values["beta_ev"] @ self.basis.T

    def _distribution(self, values: Values, eta: np.ndarray) -> tuple[Any, tuple]:
        family = self.case.family
        if family == "poisson":
            return stats.poisson, (np.exp(eta),)
        if family == "binomial":
            return stats.binom, (self.trials, special.expit(eta))
        if family == "negative_binomial":
            size = values["dispersion"][:, None]
            return stats.nbinom, (size, size / (size + np.exp(eta)))
        sigma = (values["sigma"] if "sigma" in values else values["tau_h"] ** -0.5)[:, None]
        if family == "gaussian":
            return stats.norm, (eta, sigma)
        return stats.t, (values["nu"][:, None], eta, sigma)

    def log_likelihood(self, values: Values) -> np.ndarray:
        """Return the log likelihood of each draw, up to a constant."""
        eta = self.predictor(values)
        if self.case.auto_normal:
            return self._auto_likelihood(values, eta)
        distribution, arguments = self._distribution(values, eta)
        density = getattr(distribution, "logpmf", None) or distribution.logpdf
        total = density(np.nan_to_num(self.y), *arguments)[:, ~np.isnan(self.y)].sum(axis=1)
        if self.case.censor:
            possible = np.arange(self.case.censor[0], self.case.censor[1] + 1)[:, None, None]
            total += special.logsumexp(density(possible, *arguments), axis=0)[:, self.censored].sum(axis=1)
        return total

    def _auto_likelihood(self, values: Values, eta: np.ndarray) -> np.ndarray:
        kind, y = self.case.model, np.tile(self.y, (len(eta), 1))
        y[:, self.missing] = values.get("y_missing", 0)
        rho, scale = values[f"{kind}_rho"][:, None], values[f"{kind}_scale"]
        logdet = np.log(np.abs(1 - rho * np.linalg.eigvals(self.W))).sum(axis=1)
        noise = y - eta - rho * (y if self.case.type in ("SLM", "SDLM") else y - eta) @ self.W.T
        if kind == "car":
            squares, logdet = (noise * (y - eta)) @ self.counts, logdet / 2
        else:
            squares = (noise**2).sum(axis=1)
        return logdet - AREAS * np.log(scale) - squares / (2 * scale**2)
