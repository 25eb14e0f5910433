"""The Bayesian models as their documentation states them, in dense NumPy and scipy.stats.

Nothing here follows the Stan programs: `DenseModel` reads a user's arguments and the model's own parameters.
"""

import numpy as np
from scipy import linalg, special, stats
from scipy.sparse.csgraph import connected_components


def log_prior(prior, x):
    """Truncation to positive values changes only the constant."""
    family, arguments = {
        "normal": lambda p: (stats.norm, (p.location, p.scale)),
        "student_t": lambda p: (stats.t, (p.df, p.location, p.scale)),
        "gamma2": lambda p: (stats.gamma, (p.alpha, 0, 1 / p.beta)),
        "uniform": lambda p: (stats.uniform, (p.lower, p.upper - p.lower)),
    }[prior.dist](prior)
    return family.logpdf(x, *arguments).sum()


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

    `me` holds the arguments of prep_me_data, with the adjacency `A` in place of car_parts. `car` holds those
    of prep_car_data. `EV` is the basis of a spatial filter or sparse SGLMM.
    """

    def __init__(self, model, data, A, covariates, intercept, options, priors, *, me, car, EV):
        self.model, self.data, self.A, self.covariates, self.intercept = model, data, A, covariates, intercept
        self.options, self.priors, self.me, self.EV = options, priors, me, EV
        self.family, self.type = options["family"], options.get("type")
        self.auto_normal = model in ("car", "sar") and self.family == "gaussian"
        self.W = standardized(A) if model == "icar" else A
        if model == "car":
            self.W, self.M = car_matrices(A, **car)
        self.lagged = options["slx"].strip("~ ").split(" + ") if "slx" in options else []
        if self.type in ("SDEM", "SDLM"):
            self.lagged = covariates
        if model == "icar":
            self._set_components()

    def _set_components(self):
        labels = connected_components(self.A)[1]
        parts = sorted((np.flatnonzero(labels == k) for k in set(labels)), key=lambda a: (-len(a), a[0]))
        laplacian, self.components = np.diag(self.A.sum(axis=1)) - self.A, []
        given = np.broadcast_to(self.options.get("scale_factor", 1), len(parts))
        for areas, factor in zip(parts, given, strict=True):
            basis = covariance = np.eye(1)
            if len(areas) > 1:
                basis = linalg.null_space(np.ones((1, len(areas))))
                covariance = linalg.pinvh(laplacian[np.ix_(areas, areas)], rtol=1e-10)
            if self.type == "bym2" and "scale_factor" not in self.options:
                factor = stats.gmean(covariance.diagonal())
            self.components.append((areas, basis, basis.T @ covariance @ basis / factor))

    def coordinates(self, values):
        """Return the parameters that are free to vary, for a stack of points, after checking the rest."""
        free = dict(values)
        if self.model == "sglmm" and self.family == "gaussian":
            np.testing.assert_allclose(free.pop("sigma"), free["tau_h"] ** -0.5)
        if self.options.get("prior_only"):
            free.pop("y_missing", None)
        if self.me:
            exact = (self.me["se"] == 0).to_numpy().T
            assert (free["x_true"][:, exact] == self.data[list(self.me["se"])].to_numpy().T[exact]).all()
            free["x_true"] = free["x_true"][:, ~exact]
        if self.model == "icar":
            phi = free.pop("phi")
            means = [phi[:, areas].mean(axis=1) for areas, _, _ in self.components if len(areas) > 1]
            wanted = np.column_stack([np.zeros(len(phi)), free.get("alpha_phi", phi[:, :0])])
            np.testing.assert_allclose(np.column_stack(means), wanted, atol=1e-12)
            free["phi"] = np.hstack([phi[:, areas] @ basis for areas, basis, _ in self.components])
        return np.hstack([value.reshape(len(value), -1) for value in free.values()])

    def log_density(self, v):
        """Return the joint log density at one point, up to a constant."""
        head, total = int(self.intercept), 0.0
        covered = {"intercept": v["coef"][:head], "beta": v["coef"][head:], "tau": v.get("alpha_tau")} | v
        for name, prior in self.priors.items():
            total += self._horseshoe(v, prior) if prior.dist == "hs" else log_prior(prior, covered[name])
        if "re" in self.options:
            total += stats.norm.logpdf(v["alpha_re"], 0, v["alpha_tau"]).sum()
        if self.me:
            total += self._measurement(v)
        if self.model == "icar":
            total += self._icar(v)
        elif self.model == "sglmm":
            total += self._sglmm(v)
        elif self.model in ("car", "sar") and not self.auto_normal:
            total += log_normal(v["phi"], self._auto_covariance(v))
        if self.options.get("prior_only"):
            return total
        return total + (self._auto_outcome if self.auto_normal else self._outcome)(v, self._predictor(v))

    def _predictor(self, v):
        columns = {name: self.data[name].to_numpy() for name in {*self.covariates, *self.lagged}}
        if self.me:
            columns |= dict(zip(self.me["se"], v["x_true"], strict=True))
        X = [*(self.W @ columns[name] for name in self.lagged), *(columns[name] for name in self.covariates)]
        if self.options.get("centerx"):
            X = [x - x.mean() for x in X]
        X = np.reshape([np.ones(len(self.A))] * self.intercept + X, (-1, len(self.A))).T
        eta = self.data["o"].to_numpy() + X @ v["coef"] + v.get("phi", 0) + v.get("theta", 0)
        if "re" in self.options:
            eta += v["alpha_re"][np.unique(self.data["g"], return_inverse=True)[1]]
        return eta if self.EV is None else eta + self.EV @ v["beta_ev"]

    def _outcome(self, v, eta):
        y, size = self.data["y"].to_numpy(), v.get("dispersion")
        density = {
            "gaussian": lambda y: stats.norm.logpdf(y, eta, v["sigma"]),
            "student_t": lambda y: stats.t.logpdf(y, v["nu"], eta, v["sigma"]),
            "poisson": lambda y: stats.poisson.logpmf(y, np.exp(eta)),
            "binomial": lambda y: stats.binom.logpmf(y, self.data["n"].to_numpy(), special.expit(eta)),
            "negative_binomial": lambda y: stats.nbinom.logpmf(y, size, size / (size + np.exp(eta))),
        }[self.family]
        total = density(y)[~np.isnan(y)].sum()
        if "censor_point" in self.options:
            low, high = np.r_[0, self.options["censor_point"]][-2:]
            rows = self.data[self.options["censored"]] if "censored" in self.options else np.isnan(y)
            total += special.logsumexp(density(np.arange(low, high + 1)[:, None])[:, rows], axis=0).sum()
        return total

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
        level_sd = self.priors["intercept"].scale if self.intercept else 5
        return total + stats.norm.logpdf(v.get("alpha_phi", []), 0, level_sd).sum()

    def _sglmm(self, v):
        M = self.EV
        covariance = np.linalg.inv(v["tau_s"] * M.T @ (np.diag(self.A.sum(axis=1)) - self.A) @ M)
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
        me, names = self.me, {"location": "mu", "scale": "sigma", "df": "nu", "car_rho": "car_rho"}
        total = sum(log_prior(prior, v[f"{names[name]}_x_true"]) for name, prior in me["prior"].items())
        low, high = me.get("bounds", (-np.inf, np.inf))
        for j, (name, se) in enumerate(me["se"].items()):
            z, mean, scale, noisy = v["x_true"][j], v["mu_x_true"][j], v["sigma_x_true"][j], se > 0
            assert ((low <= z) & (z <= high)).all()
            total += stats.norm.logpdf(self.data[name][noisy], z[noisy], se[noisy]).sum()
            if np.broadcast_to(me.get("logit", False), len(v["x_true"]))[j]:
                total -= np.log(z * (1 - z)).sum()
                z = special.logit(z)
            if "A" in me:
                C, M = car_matrices(me["A"], me.get("style", "WCAR"))
                total += log_normal(z - mean, car_covariance(C, M, v["car_rho_x_true"][j], scale))
            else:
                total += stats.t.logpdf(z, v["nu_x_true"][j], mean, scale).sum()
        return total
