"""The exact posterior of a regression with a Matérn field, by dense algebra on a grid of hyperparameters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import geostanpy as gs


def matern(first, second, range_):
    """Return the correlations of smoothness 1 between two sets of places."""
    x = np.maximum(np.sqrt(8) * cdist(first, second) / range_, 1e-12)
    return x * special.k1(x)


@dataclass
class Priors:
    """Normal coefficients; a range above `short` and sds below `large`, each with probability 0.95."""

    coef: float
    short: float
    large: float

    def for_fit(self, noise=True):
        wide, scale = gs.normal(0, self.coef), gs.pc(self.large, 0.05)
        priors = {"intercept": wide, "beta": wide, "gp_range": gs.pc_range(self.short, 0.05)}
        return priors | dict.fromkeys(["gp_scale", "sigma"] if noise else ["gp_scale"], scale)

    def of_log_range(self, range_):
        return np.log(0.05) * self.short / range_ - np.log(range_)

    def of_log_sd(self, sd):
        return np.log(0.05) * sd / self.large + np.log(sd)


@dataclass
class Exact:
    """Means and sds of the coefficients and then of each row's predictor; the log range's median and sd."""

    mean: np.ndarray
    sd: np.ndarray
    log_range: float
    log_range_sd: float

    def errors(self, fit, rows):
        """Return a fit's worst errors in posterior sds, for `rows` that begin with the fitted ones."""
        coef, predicted = fit.summary().iloc[: len(self.mean) - len(rows)], fit.predict(rows, seed=1)
        mean, sd = (np.r_[coef[name], predicted[name]] for name in ("mean", "sd"))
        parts = np.split(np.abs(mean - self.mean) / self.sd, [len(coef), len(coef) + len(fit.fitted())])
        found = dict(zip(["coefficients", "fitted", "predicted"], map(np.max, parts), strict=True))
        found["range"] = (
            abs(np.log(fit.summary().loc["gp_range", "50%"]) - self.log_range) / self.log_range_sd
        )
        return found | {"least sd": (sd / self.sd).min(), "most sd": (sd / self.sd).max()}


def _mixture(log_ranges, heights, means, variances):
    """Mix over a grid whose first axis is the range; the last axis of the moments is the variable."""
    weights = special.softmax(heights.reshape(len(log_ranges), -1))
    means, variances = (np.reshape(x, (weights.size, -1)) for x in (means, variances))
    mean, by_range = weights.ravel() @ means, weights.sum(axis=1)
    sd = np.sqrt(weights.ravel() @ (variances + (means - mean) ** 2))
    median = np.interp(0.5, np.cumsum(by_range) - by_range / 2, log_ranges)
    return Exact(mean, sd, median, np.sqrt(by_range @ (log_ranges - by_range @ log_ranges) ** 2))


def gaussian(y, X, places, priors, points=22):
    """Return the posterior for normal outcomes. Rows of `X` and `places` beyond those of `y` are new."""
    n, p = len(y), X.shape[1]

    def at_range(range_, scale2, noise2, moments):
        sizes, axes = np.linalg.eigh(matern(places[:n], places[:n], range_))
        z, A = axes.T @ y, axes.T @ X[:n]
        w = 1 / (scale2[:, None] * sizes.clip(0) + noise2[:, None])
        V = np.linalg.inv(np.einsum("gi,ij,ik->gjk", w, A, A) + np.eye(p) / priors.coef**2)
        beta = np.einsum("gjk,gk->gj", V, (w * z) @ A)
        residuals = w * (z - beta @ A.T)
        height = (np.log(w).sum(axis=1) + np.linalg.slogdet(V)[1] - residuals @ z) / 2
        height += priors.of_log_range(range_) + priors.of_log_sd(scale2**0.5) + priors.of_log_sd(noise2**0.5)
        if not moments:
            return height
        K = axes.T @ matern(places[:n], places, range_)
        mean = beta @ X.T + scale2[:, None] * (residuals @ K)
        rest = X.T - scale2[:, None, None] * ((w[:, None] * A.T) @ K)
        variance = scale2[:, None] * (1 - scale2[:, None] * (w @ K**2)) + (rest * (V @ rest)).sum(axis=1)
        return height, np.c_[beta, mean], np.c_[np.einsum("gjj->gj", V), variance]

    # The axes are the logs of the range, of the scale and of the noise. Each pass closes in on the mass.
    ends = np.log([[priors.short / 10, priors.short * 1000], *[[priors.large / 3000, priors.large * 10]] * 2])
    for moments in (False, False, True):
        grids = np.linspace(ends[:, 0], ends[:, 1], points).T
        scale2, noise2 = np.exp(2 * np.reshape(np.meshgrid(*grids[1:], indexing="ij"), (2, -1)))
        found = [at_range(range_, scale2, noise2, moments) for range_ in np.exp(grids[0])]
        if not moments:
            held = np.argwhere(np.reshape(found, (points,) * 3) > np.max(found) - 9)
            picks = np.c_[held.min(axis=0) - 1, held.max(axis=0) + 1].clip(0, points - 1)
            ends = np.take_along_axis(grids, picks, axis=1)
    return _mixture(grids[0], *map(np.array, zip(*found, strict=True)))


def binomial(y, trials, X, places, priors, ranges, scales, draws=1000):
    """Return the like for binomial outcomes, by importance sampling from the normal at each mode."""
    n, p, found = len(y), X.shape[1], []
    normals = np.random.default_rng(0).normal(size=(n, draws // 2))
    normals = np.hstack([normals, -normals])
    for range_ in ranges:
        correlations = matern(places[:n], places, range_)
        for scale in scales:
            cross = priors.coef**2 * np.c_[X[:n], X[:n] @ X.T]
            cross[:, p:] += scale**2 * correlations
            own = np.r_[np.full(p, priors.coef**2), priors.coef**2 * (X**2).sum(axis=1) + scale**2]
            Q, eta = (
                np.linalg.inv(cross[:, p : p + n] + 1e-8 * np.eye(n)),
                special.logit((y + 0.5) / (trials + 1)),
            )
            for _ in range(6):
                share = special.expit(eta)
                H = Q + np.diag(trials * share * (1 - share))
                eta = eta + np.linalg.solve(H, y - trials * share - Q @ eta)
            etas = eta[:, None] + np.linalg.solve(np.linalg.cholesky(H).T, normals)
            logs = (
                y @ etas - trials @ np.logaddexp(0, etas) + (normals**2 - etas * (Q @ etas)).sum(axis=0) / 2
            )
            height = special.logsumexp(logs) + (np.linalg.slogdet(Q)[1] - np.linalg.slogdet(H)[1]) / 2
            weights, kriging = special.softmax(logs), Q @ cross
            spread = np.cov(etas, aweights=weights, ddof=0) @ kriging
            height += priors.of_log_range(range_) + priors.of_log_sd(scale)
            found.append((height, etas @ weights @ kriging, own + (kriging * (spread - cross)).sum(axis=0)))
    return _mixture(np.log(ranges), *map(np.array, zip(*found, strict=True)))


def survey(rng, n, range_, noise, clustered, new=150):
    """Return n rows with outcomes in the unit square, and then new ones between and beyond them."""
    places = rng.random((n, 2))
    if clustered:
        places = places[rng.integers(n // 10, size=n)] + rng.normal(0, 0.025, (n, 2))
    near = places[rng.integers(n, size=new // 3)] + rng.normal(0, range_ / 10, (new // 3, 2))
    rows = pd.DataFrame(
        np.vstack([places, near, rng.uniform(-0.3, 1.3, (new - len(near), 2))]), columns=["e", "n"]
    )
    rows["x"] = rng.normal(size=len(rows))
    field = np.linalg.cholesky(matern(places, places, range_) + 1e-9 * np.eye(n)) @ rng.normal(size=n)
    rows.loc[: n - 1, "y"] = 1 + 0.5 * rows.x[:n] + field + noise * rng.normal(size=n)
    return rows
