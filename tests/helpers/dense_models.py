"""The Bayesian models as their documentation states them, in dense NumPy and scipy.stats.

Nothing here follows the Stan programs: `DenseModel` reads a user's arguments and the model's own parameters.
"""

import numpy as np
import pandas as pd
from dense_priors import correlation_matrix, log_pc_correlation, log_pc_share, log_prior
from dense_terms import dense_terms, laplacian, leroux
from scipy import linalg, special, stats
from scipy.sparse.csgraph import connected_components

ME_NAMES = {"location": "mu_x_true", "scale": "sigma_x_true", "df": "nu_x_true", "car_rho": "car_rho_x_true"}


def log_normal(x, covariance):
    return stats.multivariate_normal.logpdf(
        x, cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    )


def standardized(A):
    sums = A.sum(axis=1, keepdims=True)
    return A / np.where(sums > 0, sums, 1)


def car_matrices(A, style="WCAR", k=1, gamma=0):
    """Return C and M."""
    N = A.sum(axis=1) if style == "WCAR" else (A > 0).sum(axis=1)
    N = np.where(N > 0, N, 1)
    C = standardized(A) if style == "WCAR" else (A > 0) * np.sqrt(N / N[:, None])
    if style == "DCAR":
        closeness = (np.where(A > 0, A, np.inf) + gamma) ** -float(k)
        C = C * closeness / closeness.max()
    return C, np.diag(1 / N)


def car_covariance(C, M, rho, scale):
    return scale**2 * np.linalg.solve(np.eye(len(C)) - rho * C, M)


def sar_covariance(W, rho, scale):
    spread = np.linalg.inv(np.eye(len(W)) - rho * W)
    return scale**2 * spread @ spread.T


class DenseModel:
    """A model of the table `data`, whose outcome is y, with n trials, the offset o and groups g.

    Its column "area" holds the `ids` of the graph `A`. `case` gives the formula, and in `car` the arguments
    of prep_car_data. `me` holds those of prep_me_data, with the adjacency `A` in place of car_parts. `EV` is
    the basis of a spatial filter or sparse SGLMM.
    """

    def __init__(self, case, data, A, ids, options, priors, *, me, EV):
        self.model, self.covariates, self.intercept = case.model, case.covariates, case.intercept
        self.data, self.A, self.ids, self.area = data, A, ids, ids.get_indexer(data["area"])
        self.options, self.priors, self.me, self.EV = options, priors, me, EV
        self.family, self.type = options["family"], options.get("type")
        latent = self.type == "leroux" or "area" in options or "weights" in options
        latent |= any("|" not in text for text in case.terms)
        self.auto_normal = self.model in ("car", "sar") and self.family == "gaussian" and not latent
        self.W = standardized(A) if self.model == "icar" else A
        if self.model == "car":
            self.W, self.M = car_matrices(A, **case.car)
        self.lagged = options["slx"].strip("~ ").split(" + ") if "slx" in options else []
        if self.type in ("SDEM", "SDLM"):
            self.lagged = self.covariates
        if self.model == "icar":
            self._set_components()
        # Row-standardised weights stand for the adjacency that they came from.
        self.links = 1.0 * (A > 0) if np.allclose(A, standardized(1.0 * (A > 0))) else A
        self.terms = [term for text in case.terms for term in dense_terms(text, data, self.links, ids)]
        #: The labels of each vector of effects, in the order that this model takes them.
        self.levels = dict.fromkeys(["phi", "theta", "x_true"], ids) | {t.name: t.levels for t in self.terms}
        self.levels["alpha_re"], self.cell = pd.Index(data["g"].unique()), self.area
        if "outcome" in options:
            names, codes = np.unique(data[options["outcome"]], return_inverse=True)
            self.levels["phi"] = pd.MultiIndex.from_product([names, ids]).swaplevel()
            self.cell = codes * len(ids) + self.area

    def _by_area(self, name):
        return self.data[name].to_numpy()[np.unique(self.area, return_index=True)[1]]

    def _set_components(self):
        labels = connected_components(self.A)[1]
        parts = sorted((np.flatnonzero(labels == k) for k in set(labels)), key=lambda a: (-len(a), a[0]))
        self.components = []
        given = np.broadcast_to(self.options.get("scale_factor", 1), len(parts))
        for areas, factor in zip(parts, given, strict=True):
            basis = covariance = np.eye(1)
            if len(areas) > 1:
                basis = linalg.null_space(np.ones((1, len(areas))))
                covariance = linalg.pinvh(laplacian(self.A)[np.ix_(areas, areas)], rtol=1e-10)
            if self.type == "bym2" and "scale_factor" not in self.options:
                factor = stats.gmean(covariance.diagonal())
            self.components.append((areas, basis, basis.T @ covariance @ basis / factor))

    def coordinates(self, values):
        """Return the parameters that are free to vary, for a stack of points, after checking the rest."""
        fixed = {name for name, prior in self.priors.items() if prior.dist == "fixed"}
        fixed |= {ME_NAMES[name] for name, prior in self.me.get("prior", {}).items() if prior.dist == "fixed"}
        free = {name: value for name, value in values.items() if name not in fixed}
        for term in self.terms:
            free[term.name] = values[term.name] @ term.free
            np.testing.assert_allclose(free[term.name] @ term.free.T, values[term.name], atol=1e-9)
        if self.model == "sglmm" and self.family == "gaussian":
            np.testing.assert_allclose(free.pop("sigma"), free["tau_h"] ** -0.5)
        if self.options.get("prior_only"):
            free.pop("y_missing", None)
        if self.me:
            exact = (self.me["se"] == 0).to_numpy().T
            estimates = np.array([self._by_area(name) for name in self.me["se"]])
            assert (free["x_true"][:, exact] == estimates[exact]).all()
            free["x_true"] = free["x_true"][:, ~exact]
        if self.model == "icar":
            phi = free.pop("phi")
            means = [phi[:, areas].mean(axis=1) for areas, _, _ in self.components if len(areas) > 1]
            wanted = np.column_stack([np.zeros(len(phi)), free.get("alpha_phi", phi[:, :0])])
            np.testing.assert_allclose(np.column_stack(means), wanted, atol=1e-10)
            free["phi"] = np.hstack([phi[:, areas] @ basis for areas, basis, _ in self.components])
        return np.hstack([value.reshape(len(value), -1) for value in free.values()])

    def log_density(self, v):
        """Return the joint log density at one point, up to a constant."""
        head = int(self.intercept)
        covered = {"intercept": v["coef"][:head], "beta": v["coef"][head:], "tau": v.get("alpha_tau")} | v
        total = sum(self._prior(name, prior, covered) for name, prior in self.priors.items())
        total += sum(term.log_density(v) for term in self.terms)
        if "re" in self.options:
            total += stats.norm.logpdf(v["alpha_re"], 0, v["alpha_tau"]).sum()
        if self.me:
            total += self._measurement(v)
        if self.model == "icar":
            total += self._icar(v)
        elif self.model == "sglmm":
            total += self._sglmm(v)
        elif self.model in ("car", "sar") and not self.auto_normal:
            total += log_normal(v["phi"], self._field_covariance(v))
        if self.options.get("prior_only"):
            return total
        return total + (self._auto_outcome if self.auto_normal else self._outcome)(v, self._predictor(v))

    def _prior(self, name, prior, v):
        if prior.dist == "hs":
            return self._horseshoe(v, prior)
        if prior.dist == "lkj":
            return (prior.eta - 1) * np.linalg.slogdet(correlation_matrix(v[name]))[1]
        if prior.dist != "pc" or "rho" not in name:
            return log_prior(prior, v[name])
        if name in ("ar1_t_rho", "st_rho_time"):
            return log_pc_correlation(prior, v[name], -1 if name == "ar1_t_rho" else 0)
        if name != "rho":
            roughness = np.linalg.eigvalsh(laplacian(self.links))
            return log_pc_share(prior, v[name], lambda rho: 1 / (rho * roughness + 1 - rho))
        variances = np.concatenate([np.linalg.eigvalsh(covariance) for *_, covariance in self.components])
        variances = np.pad(variances, (0, len(self.A) - len(variances)))
        return log_pc_share(prior, v[name], lambda rho: rho * variances + 1 - rho)

    def _predictor(self, v):
        true = dict(zip(self.me["se"], v["x_true"], strict=True)) if self.me else {}
        X = [(self.W @ true.get(name, self._by_area(name)))[self.area] for name in self.lagged]
        X += [
            true[name][self.area] if name in true else self.data[name].to_numpy() for name in self.covariates
        ]
        if self.options.get("centerx"):
            X = [x - x.mean() for x in X]
        X = np.reshape([np.ones(len(self.data))] * self.intercept + X, (-1, len(self.data))).T
        eta = self.data["o"].to_numpy() + X @ v["coef"] + sum(term.by_row(v) for term in self.terms)
        eta += sum(v[name][self.cell] for name in ("phi", "theta") if name in v)
        if "re" in self.options:
            eta += v["alpha_re"][self.levels["alpha_re"].get_indexer(self.data["g"])]
        return eta if self.EV is None else eta + (self.EV @ v["beta_ev"])[self.area]

    def _outcome(self, v, eta):
        y, size = self.data["y"].to_numpy(), v.get("dispersion")
        spread = self.data[self.options["weights"]].to_numpy() ** -0.5 if "weights" in self.options else 1
        plain = {
            "gaussian": lambda y: stats.norm.logpdf(y, eta, v["sigma"] * spread),
            "student_t": lambda y: stats.t.logpdf(y, v["nu"], eta, v["sigma"] * spread),
            "poisson": lambda y: stats.poisson.logpmf(y, np.exp(eta)),
            "binomial": lambda y: stats.binom.logpmf(y, self.data["n"].to_numpy(), special.expit(eta)),
            "negative_binomial": lambda y: stats.nbinom.logpmf(y, size, size / (size + np.exp(eta))),
        }[self.family.removeprefix("zero_inflated_")]

        def inflated(y):
            structural = np.where(y == 0, np.log(v["zero_prob"]), -np.inf)
            return np.logaddexp(structural, np.log1p(-v["zero_prob"]) + plain(np.nan_to_num(y)))

        density = inflated if self.family.startswith("zero_inflated") else plain
        total = density(y)[~np.isnan(y)].sum()
        if "censor_point" in self.options:
            low, high = np.r_[0, self.options["censor_point"]][-2:]
            rows = self.data[self.options["censored"]] if "censored" in self.options else np.isnan(y)
            total += special.logsumexp(density(np.arange(low, high + 1)[:, None])[:, rows], axis=0).sum()
        return total

    def _field_covariance(self, v):
        if self.model == "sar":
            return self._auto_covariance(v)
        scales, rho = np.atleast_1d(v["car_scale"]), v["car_rho"]
        between = np.outer(scales, scales) * correlation_matrix(v.get("cor", []))
        if self.type == "leroux":
            return np.kron(between, np.linalg.inv(leroux(self.A, rho)))
        return np.kron(between, car_covariance(self.W, self.M, rho, 1))

    def _auto_covariance(self, v):
        if self.model == "car":
            return car_covariance(self.W, self.M, v["car_rho"], v["car_scale"])
        return sar_covariance(self.W, v["sar_rho"], v["sar_scale"])

    def _auto_outcome(self, v, mean):
        y = self.data["y"].to_numpy(copy=True)
        y[np.isnan(y)] = v.get("y_missing", [])
        if self.type in ("SLM", "SDLM"):
            mean = np.linalg.solve(np.eye(len(y)) - v["sar_rho"] * self.W, mean)
        return log_normal(y - mean, self._auto_covariance(v))

    def _icar(self, v):
        scale, total = v["spatial_scale"], 0.0
        if self.type == "bym":
            total += stats.norm.logpdf(v["theta"], 0, v["theta_scale"]).sum()
        if self.type == "bym2":
            total += stats.norm.logpdf(v["theta"], 0, scale * np.sqrt(1 - v["rho"])).sum()
            scale = scale * np.sqrt(v["rho"])
        for areas, basis, covariance in self.components:
            total += log_normal(v["phi"][areas] @ basis, scale**2 * covariance)
        return total

    def _sglmm(self, v):
        M = self.EV
        covariance = np.linalg.inv(v["tau_s"] * M.T @ laplacian(self.A) @ M)
        if self.options.get("heterogeneity"):
            covariance += np.eye(M.shape[1]) / v["tau_h"]
        return log_normal(v["beta_ev"], covariance)

    def _horseshoe(self, v, prior):
        local, tau, c2, half = v["local"], v["global"], v["slab_variance"], prior.slab_df / 2
        sd = tau * np.sqrt(c2) * local / np.sqrt(c2 + tau**2 * local**2)
        return (
            stats.norm.logpdf(v["beta_ev"], 0, sd).sum()
            + stats.halfcauchy.logpdf(local).sum()
            + stats.halfcauchy.logpdf(tau, 0, prior.global_scale * v.get("sigma", 1))
            + stats.invgamma.logpdf(c2, half, 0, half * prior.slab_scale**2)
        )

    def _measurement(self, v):
        me = self.me
        total = sum(log_prior(prior, v[ME_NAMES[name]]) for name, prior in me["prior"].items())
        low, high = me.get("bounds", (-np.inf, np.inf))
        for j, (name, se) in enumerate(me["se"].items()):
            z, mean, scale, noisy = v["x_true"][j], v["mu_x_true"][j], v["sigma_x_true"][j], se > 0
            assert ((low <= z) & (z <= high)).all()
            total += stats.norm.logpdf(self._by_area(name)[noisy], z[noisy], se[noisy]).sum()
            if np.broadcast_to(me.get("logit", False), len(v["x_true"]))[j]:
                total -= np.log(z * (1 - z)).sum()
                z = special.logit(z)
            if "A" in me:
                C, M = car_matrices(me["A"], me.get("style", "WCAR"))
                total += log_normal(z - mean, car_covariance(C, M, v["car_rho_x_true"][j], scale))
            else:
                total += stats.t.logpdf(z, v["nu_x_true"][j], mean, scale).sum()
        return total
