"""Cases of `se`, `impute` and lags within periods for the test of densities, each in dense NumPy."""

import sys
from unittest import mock

import numpy as np
import pandas as pd
import support
from dense_models import car_covariance, car_matrices, log_normal, sar_covariance, standardized
from dense_priors import log_prior
from scipy import special, stats

import geostanpy as gs

A = support.lattice(3, 5).toarray()
N, W = len(A), standardized(A)


class Dense:
    """A case that is its own dense model. A subclass gives `call` and `own_density`."""

    staged, levels = False, dict.fromkeys(["phi", "x_true"], pd.RangeIndex(N))

    def build(self):
        function, arguments, options = self.call(np.random.default_rng(1))
        with mock.patch.object(sys.modules[function.__module__], "fit_model") as fit:
            function(*arguments, **options, quiet=True)
        model = fit.call_args.args[1]
        self.priors = model.priors
        return model, self

    def coordinates(self, values):
        return np.hstack([value.reshape(len(value), -1) for value in values.values()])

    def log_density(self, v):
        v = v | {"intercept": v["coef"][0], "beta": v["coef"][1:]}
        shared = sum(log_prior(prior, v[name]) for name, prior in self.priors.items() if name in v)
        return shared + self.own_density(v)


class Proportions(Dense):
    def call(self, rng):
        columns = {"y": rng.beta(4, 8, N), "se": rng.uniform(0.02, 0.1, N), "x": rng.normal(size=N)}
        self.data = pd.DataFrame(columns)
        self.data.loc[2, "se"] = np.nan
        return gs.stan_sar, ("y ~ x", self.data), {"C": W, "se": "se", "family": "proportion"}

    def own_density(self, v):
        data = self.data.assign(eta=v["intercept"] + v["beta"] * self.data.x + v["phi"]).dropna()
        p, size = special.expit(data.eta), data.y * (1 - data.y) / data.se**2
        outcomes = size * (data.y * np.log(p) + (1 - data.y) * np.log1p(-p))
        return outcomes.sum() + log_normal(v["phi"], sar_covariance(W, v["sar_rho"], v["sar_scale"]))


class Panel(Dense):
    def __init__(self, missing):
        self.missing = missing

    def call(self, rng):
        data = pd.DataFrame({"area": np.tile(range(N), 3), "t": np.repeat(range(3), N)})
        self.data = data.assign(x=rng.normal(size=3 * N), y=rng.normal(size=3 * N)).sample(
            frac=1, random_state=rng
        )
        self.data.loc[self.missing, "y"] = np.nan
        return gs.stan_sar, ("y ~ x", self.data), {"C": W, "area": "area", "time": "t", "type": "SDLM"}

    def own_density(self, v):
        data, lag = self.data.copy(), np.kron(np.eye(3), W)
        data.loc[data.y.isna(), "y"] = v.get("y_missing", np.nan)
        x, y = data.sort_index()[["x", "y"]].to_numpy().T
        mean = np.linalg.solve(
            np.eye(3 * N) - v["sar_rho"] * lag, np.c_[np.ones(3 * N), lag @ x, x] @ v["coef"]
        )
        return log_normal(y - mean, sar_covariance(lag, v["sar_rho"], v["sar_scale"]))


class Gaps(Dense):
    """p has gaps and errors, u errors alone, x gaps alone, and z neither. With no graph all are Student-t."""

    def __init__(self, graph):
        self.graph = graph

    def call(self, rng):
        data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["u", "x", "z"])
        self.data = data.assign(p=rng.beta(5, 5, N), y=rng.poisson(5, N))
        self.data.loc[[1, 6, 7], "x"] = self.data.loc[[6, 12], "p"] = np.nan
        self.se = pd.DataFrame({"p": 0.05, "u": 0.3}, data.index)
        options = {"impute": ["p", "x"], "ME": gs.prep_me_data(self.se, logit=[True, False]), "centerx": True}
        options |= {"C": W, "slx": "~ x"} if self.graph else {}
        return gs.stan_glm, ("y ~ p + u + x + z", self.data), options | {"family": "poisson"}

    def coordinates(self, values):
        free = np.ones((3, N), dtype=bool)
        free[2] = self.data.x.isna()
        assert (values["x_true"][:, ~free] == self.data.x.dropna().to_numpy()).all()
        return super().coordinates(values | {"x_true": values["x_true"][:, free]})

    def unkept(self, program, variables):
        """Return the slopes of the regressions, which a fit does not keep."""
        # The guesses only centre and scale the regressors, whose sign is arbitrary.
        self.filled = program.model.regression.uncertain
        self.sign = np.sign(program.data["me_survey"][0, :, 4] @ self.data.z)
        return {"slopes": variables["hyper"][:, [name.startswith("slope_x_true") for name in program.names]]}

    def _regression(self, slopes, parents, true, filled, spread):
        """Return the prior mean less the location, and the slopes' log prior."""
        z = stats.zscore(self.data.z.to_numpy()) * self.sign
        total, columns = slopes[-1] * z, []
        for slope, name in zip(slopes, parents, strict=False):
            line = np.polyval(np.polyfit(z, filled[name], 1), z)
            total, columns = total + slope * (true[name] - line), [*columns, filled[name] - line]
        return total, stats.norm.logpdf(slopes, 0, spread / np.std([*columns, z], axis=1)).sum()

    def own_density(self, v):
        true, priors, filled = dict(zip("pux", v["x_true"], strict=True)), self.priors, self.filled
        X = np.column_stack([*([W @ true["x"]] if self.graph else []), *true.values(), self.data.z])
        total = stats.poisson.logpmf(
            self.data.y, np.exp(v["intercept"] + (X - X.mean(axis=0)) @ v["beta"])
        ).sum()
        total += sum(
            np.nansum(stats.norm.logpdf(self.data[name], true[name], self.se[name])) for name in "pu"
        )
        total -= np.log(true["p"] * (1 - true["p"])).sum()
        for key, name in (("location", "mu_x_true"), ("scale", "sigma_x_true")):
            total += log_prior(priors[f"ME_{key}"], v[name][:2]) + log_prior(
                priors[f"ME_{key}[x]"], v[name][2]
            )
        total += stats.gamma.logpdf(v["nu_x_true"], 3, scale=5).sum()

        of_p = self._regression(v["slopes"][:2], "u", true, filled, special.logit(filled.p).std(ddof=0))
        of_x = self._regression(v["slopes"][2:], "pu", true, filled, filled.x.std(ddof=0))
        total += of_p[1] + of_x[1]
        residuals = [special.logit(true["p"]) - of_p[0], true["u"], true["x"] - of_x[0]]
        rho, nu = iter(v.get("car_rho_x_true", [])), iter(v["nu_x_true"])
        for name, own, mean, scale in zip("pux", residuals, v["mu_x_true"], v["sigma_x_true"], strict=True):
            if self.graph and name != "u":
                total += log_normal(own - mean, car_covariance(*car_matrices(A), next(rho), scale))
            else:
                total += stats.t.logpdf(own, next(nu), mean, scale).sum()
        return total


OPTIONS = {
    "proportions": Proportions(),
    "panel": Panel([]),
    "panel_missing": Panel([4, 20]),
    "gaps": Gaps(graph=True),
    "gaps_no_graph": Gaps(graph=False),
}
