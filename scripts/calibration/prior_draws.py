"""Parameters and data drawn from the priors of the Stan models, with dense NumPy and SciPy alone.

Every parameter has a leading axis of draws, so that the same code serves the truth and a posterior.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.sparse.csgraph import connected_components

from .term_draws import (
    correlated,
    draw,
    draw_term,
    icar_root,
    leroux_root,
    lkj_matrix,
    pc_correlation,
    pc_share,
    root_of,
    with_trends,
)

GROUPS, PATTERNS, TIMES = 5, 5, (0, 1, 3, 4)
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
    "zero_prob": ("beta2", 2, 6),
    "cor": ("lkj", 2),
    "rho": ("uniform", 0, 1),
    "car_rho": ("uniform", 0, 1),
    "iid_g_scale": ("inv_gamma", 4, 0.5, "variance"),
    "iid_g_z_scale": ("lognormal", -1.2, 0.5),
    "iid_area_scale": ("gamma2", 4, 0.5, "precision"),
    "rw1_t_scale": ("pc", 1, 0.01),
    "rw2_t_scale": ("exponential", 3),
    "ar1_t_scale": ("uniform", 0.05, 0.8),
    "ar1_t_rho": ("pc", 0, 0.9),
    "st_scale": ("pc", 1, 0.01),
    "st_trend_scale": ("pc", 0.3, 0.01),
    "st_rho_space": ("beta2", 2, 2),
    "st_rho_time": ("uniform", 0, 1),
    "svc_z_scale": ("normal", 0, 0.4),
    "svc_z_rho": ("pc", 0.5, 0.5),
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
    """A model to calibrate. `me` lists any of "t", "car", "logit" and "exact" (some zero errors).

    A `panel` has two to four rows an area, at `TIMES`, and as many `outcomes`. `priors` replace `PRIORS`.
    """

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
    areas: int = 21
    panel: bool = False
    terms: tuple[str, ...] = ()
    outcomes: int = 1
    weights: bool = False
    priors: dict[str, tuple] = field(default_factory=dict)

    @property
    def auto_normal(self) -> bool:
        latent = self.panel or self.weights or self.type == "leroux"
        return self.model in ("car", "sar") and self.family == "gaussian" and not latent


def adjacency(kind: str, areas: int) -> np.ndarray:
    """Link areas to their three nearest: one way ("nearest"), both ways, or within parts ("islands")."""
    places = np.random.default_rng(3).uniform(size=(areas, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2) + np.diag(np.full(areas, np.inf))
    part = np.array([0, 1, 0, 2, 0, 0, 1, 0, 1, 0, 3, 0, 1, 0, 0, 1, 0, 0, 1, 0, 4])
    if kind == "islands":
        distances[part[:, None] != part] = np.inf
    links = np.isfinite(distances) & (distances <= np.sort(distances, axis=1)[:, [2]])
    return 1.0 * (links if kind == "nearest" else links | links.T)


class Dataset:
    """One draw of a case's parameters (`truth`), and the table that a user would see (`data`)."""

    def __init__(self, case: Case, rng: np.random.Generator) -> None:
        self.case, self.rng, self.A = case, rng, adjacency(case.graph, case.areas)
        self.counts = np.maximum(self.A.sum(axis=1), 1)
        self.W = self.A / self.counts[:, None]
        if case.type == "ACAR":
            self.W = self.A * np.sqrt(self.counts / self.counts[:, None])
        self.priors: dict[str, tuple] = {name: PRIORS[name] for name in ("intercept", "beta")}
        self.truth: Values = {}
        self.area = np.arange(case.areas)
        if case.panel:
            self.area = rng.permutation(self.area.repeat(2 + self.area % 3))
        n = len(self.area)
        self.group, self.basis, self.cell = np.arange(n) % GROUPS, None, self.area
        self.x, self.z, self.trials = rng.normal(size=case.areas), rng.normal(size=n), rng.integers(8, 40, n)
        self.offset = np.log(rng.uniform(2, 15, n)) * (case.family != "binomial")
        self.weights = rng.uniform(0.3, 4, n) if case.weights else np.ones(n)
        self.columns = {"area": self.area, "g": self.group, "z": self.z, "w": self.weights}
        self.columns |= {"t": rng.permutation(np.resize(TIMES, n)), "k": rng.permutation(n) % case.outcomes}
        if case.me:
            self._uncertain_covariate()
        self.lagged = ["x", "z"] if case.type in ("SDEM", "SDLM") else ["x"] * case.slx
        self.names = ["intercept", *(f"w.{name}" for name in self.lagged), "x", "z"]
        slopes = draw(rng, PRIORS["beta"], len(self.names) - 1, positive=False)
        self.truth["coef"] = np.r_[draw(rng, PRIORS["intercept"], positive=False), slopes][None]
        if case.re:
            self.truth["alpha_re"] = self._hyper("alpha_tau", "tau") * rng.normal(size=(1, GROUPS))
        if case.family in ("gaussian", "student_t") and case.model != "sglmm" and not case.auto_normal:
            self._hyper("sigma")
        for part, name in (("student_t", "nu"), ("negative_binomial", "dispersion"), ("zero", "zero_prob")):
            if part in case.family:
                self._hyper(name)
        #: The matrix that takes each further term's effects to the rows.
        self.to_rows = {}
        for text in with_trends(case.terms):
            name, effects, matrix = draw_term(rng, text, self.columns, self.A, self._hyper)
            self.truth[name], self.to_rows[name] = effects[None], matrix
        terms = {"car": self._auto, "sar": self._auto, "icar": self._icar, "esf": self._esf}
        (terms | {"sglmm": self._sglmm, "glm": lambda: None})[case.model]()
        self._outcomes()

    def _hyper(self, name: str, prior_name: str | None = None, variances: Any = None) -> float:
        key = prior_name or name
        prior = self.priors[key] = (PRIORS | self.priors | self.case.priors)[key]
        if prior[0] == "pc" and variances:
            value = pc_share(self.rng, prior[1], prior[2], variances)
        elif prior[0] == "pc" and "rho" in name:
            value = pc_correlation(self.rng, prior[1], prior[2], -1 if name == "ar1_t_rho" else 0)
        else:
            value = draw(self.rng, prior)[0]
        self.truth[name] = np.array([value])
        return value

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
                true = mean + scale * rng.standard_t(shape, len(self.A))
            true = special.expit(true) if "logit" in me else true
            if ((low < true) & (true < high)).all():
                break
        self.se = rng.uniform(0.1, 0.5, len(self.A)) / (5 if "logit" in me else 1)
        self.se[1::4] *= "exact" not in me
        self.x = rng.normal(true, self.se)
        self.truth |= {"mu_x_true": mean, "sigma_x_true": scale, f"{shape_name}_x_true": shape}
        self.truth["x_true"] = true[None]

    def _auto(self) -> None:
        kind, count, rng = self.case.model, self.case.outcomes, self.rng
        if self.case.type == "leroux":
            root = leroux_root(self.A, self._hyper, "car_rho")
        else:
            # Near its limit a SAR field has no bound, and counts would overflow.
            reach = 0.85 if kind == "sar" and not self.case.auto_normal else 1
            limit = reach / np.abs(np.linalg.eigvals(self.W)).max()
            self.priors[f"{kind}_rho"] = ("uniform", -limit, limit)
            self.filter = np.eye(len(self.A)) - self._hyper(f"{kind}_rho") * self.W
            root = (
                root_of(self.counts[:, None] * self.filter) if kind == "car" else np.linalg.inv(self.filter)
            )
        scales = np.array([self._hyper(f"{kind}_scale") for _ in range(count)])
        fields = rng.normal(size=(count, len(root))) @ root.T
        if count > 1:
            self.priors["cor"], cor = PRIORS["cor"], lkj_matrix(rng, PRIORS["cor"][1], count)
            self.truth |= {"car_scale": scales[None], "cor": cor[np.triu_indices(count, 1)][None]}
            fields, self.cell = np.linalg.cholesky(cor) @ fields, self.columns["k"] * len(root) + self.area
        self.field = (scales[:, None] * fields).ravel()
        if not self.case.auto_normal:
            self.truth["phi"] = self.field[None]

    def _icar(self) -> None:
        rng, kind, scale, n = self.rng, self.case.type, self._hyper("spatial_scale"), len(self.A)
        root = icar_root(self.A) if kind == "bym2" else root_of(np.diag(self.counts) - self.A)
        if kind == "bym":
            self.truth["theta"] = self._hyper("theta_scale") * rng.normal(size=(1, n))
        if kind == "bym2":
            variances = np.linalg.eigvalsh(root @ root.T)
            share = self._hyper("rho", variances=lambda share: share * variances + 1 - share)
            self.truth["theta"] = scale * np.sqrt(1 - share) * rng.normal(size=(1, n))
            scale *= np.sqrt(share)
        phi, labels = scale * root @ rng.normal(size=root.shape[1]), connected_components(self.A)[1]
        sizes = np.bincount(labels)
        for label in np.flatnonzero((sizes > 1) & (sizes < sizes.max())):
            self.truth["alpha_phi"] = rng.normal(0, PRIORS["intercept"][2], 1)
            phi[labels == label] += self.truth["alpha_phi"]
        self.truth["phi"] = phi[None]

    def _moran_basis(self, X: np.ndarray) -> np.ndarray:
        away = np.eye(len(X)) - X @ np.linalg.pinv(X)
        return np.linalg.eigh(away @ self.A @ away)[1][:, -PATTERNS:]

    def _esf(self) -> None:
        rng, self.priors["beta_ev"] = self.rng, PRIORS["beta_ev"]
        _, global_scale, df, slab_scale = PRIORS["beta_ev"]
        cauchy = np.abs(rng.standard_cauchy(PATTERNS + 1))
        sd = cauchy[1:] * cauchy[0] * global_scale * self.truth.get("sigma", 1)
        slab = slab_scale / np.sqrt(rng.gamma(df / 2, 2 / df))
        self.basis = self._moran_basis(np.ones((len(self.A), 1)))
        self.truth["beta_ev"] = (sd * slab / np.hypot(sd, slab) * rng.normal(size=PATTERNS))[None]

    def _sglmm(self) -> None:
        X = np.column_stack([np.ones(len(self.A)), self.x, self.z])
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
        if "zero_prob" in self.truth:
            y *= self.rng.uniform(size=len(y)) > self.truth["zero_prob"]
        self.missing = np.isin(np.arange(len(y)), [2, 3, 12]) & case.missing
        low, high = case.censor or (np.inf, np.inf)
        self.censored = (low <= y) & (y <= high) & ~self.missing
        if case.auto_normal and case.missing:
            self.truth["y_missing"] = y[None, self.missing]
        self.y = np.where(self.missing | self.censored, np.nan, y)
        columns = {"y": self.y, "x": self.x[self.area], "o": self.offset, "n": self.trials}
        self.data = pd.DataFrame(columns | self.columns | {"hidden": self.censored})

    def predictor(self, values: Values) -> np.ndarray:
        """Return the linear predictor, as draws by rows."""
        coef = values["coef"]
        own = {"x": values.get("x_true", self.x[None]), "z": self.z[None]}
        columns = [(own[name] @ self.W.T)[:, self.area] for name in self.lagged]
        columns += [own["x"][:, self.area], own["z"]]
        eta = self.offset + coef[:, :1] + sum(values[name] @ Z.T for name, Z in self.to_rows.items())
        eta = eta + sum(values[name][:, self.cell] for name in ("phi", "theta") if name in values)
        for j, column in enumerate(columns, 1):
            eta = eta + coef[:, [j]] * (column - self.case.centerx * column.mean(axis=1, keepdims=True))
        if "alpha_re" in values:
            eta += values["alpha_re"][:, self.group]
        return eta if self.basis is None else eta + values["beta_ev"] @ self.basis[self.area].T

    def _distribution(self, values: Values, eta: np.ndarray) -> tuple[Any, tuple]:
        family = self.case.family.removeprefix("zero_inflated_")
        if family == "poisson":
            return stats.poisson, (np.exp(eta),)
        if family == "binomial":
            return stats.binom, (self.trials, special.expit(eta))
        if family == "negative_binomial":
            size = values["dispersion"][:, None]
            return stats.nbinom, (size, size / (size + np.exp(eta)))
        sigma = (values["sigma"] if "sigma" in values else values["tau_h"] ** -0.5)[:, None] / np.sqrt(
            self.weights
        )
        if family == "gaussian":
            return stats.norm, (eta, sigma)
        return stats.t, (values["nu"][:, None], eta, sigma)

    def log_likelihood(self, values: Values) -> np.ndarray:
        """Return the log likelihood of each draw, up to a constant."""
        eta = self.predictor(values)
        if self.case.auto_normal:
            return self._auto_likelihood(values, eta)
        distribution, arguments = self._distribution(values, eta)
        plain = getattr(distribution, "logpmf", None) or distribution.logpdf

        def density(y: np.ndarray) -> np.ndarray:
            if "zero_prob" not in values:
                return plain(y, *arguments)
            zero = values["zero_prob"][:, None]
            return np.logaddexp(
                np.where(y == 0, np.log(zero), -np.inf), np.log1p(-zero) + plain(y, *arguments)
            )

        total = density(np.nan_to_num(self.y))[:, ~np.isnan(self.y)].sum(axis=1)
        if self.case.censor:
            possible = np.arange(self.case.censor[0], self.case.censor[1] + 1)[:, None, None]
            total += special.logsumexp(density(possible), axis=0)[:, self.censored].sum(axis=1)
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
        return logdet - len(self.A) * np.log(scale) - squares / (2 * scale**2)
