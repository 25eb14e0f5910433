"""Simulated data, and the spmodel formulas in plain dense NumPy and SciPy."""

import warnings

import numpy as np
import pandas as pd
import support
from scipy import sparse, special, stats
from scipy.spatial.distance import cdist

import geostanpy as gs
from geostanpy.families import FAMILIES

GLM_FAMILIES = ["poisson", "binomial", "negative_binomial", "Gamma", "inverse_gaussian", "beta"]


def quietly(function, *args, **options):
    """Call a function, ignoring warnings of estimates on a boundary."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimate is on a boundary", gs.ConvergenceWarning)
        return function(*args, **options)


def graph():
    """41 areas in several components, three of them islands."""
    return sparse.csr_array(sparse.block_diag([support.lattice(4, 5), support.archipelago()]))


def table(family="poisson", n=41, seed=0, missing=()):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"east": rng.uniform(0, 10, n), "north": rng.uniform(0, 10, n), "x": rng.normal(size=n)}
    )
    data = data.assign(o=rng.normal(0, 0.4, n), m=rng.integers(3, 12, n), k=rng.choice(list("abc"), n))
    data = data.assign(g=rng.choice(list("uvwxy"), n), half=rng.choice(["p", "q"], n))
    eta = 0.5 + 0.4 * data.x + data.o + 0.7 * np.sin(data.east / 1.5) + rng.normal(0, 0.3, n)
    data["y"] = FAMILIES[family].sample(rng, eta.to_numpy(), data.m, 0.5 if family == "gaussian" else 6.0)
    data["y"] = data.y.astype(float).mask(data.index.isin(missing))
    return data.set_axis([f"r{row}" for row in range(n)])


def formula(family):
    return ("cbind(y, m - y)" if family == "binomial" else "y") + " ~ x + offset(o)"


def covariance(kind, data, values, A=None, row_st=True, partition=False):
    """The covariance of all rows, with `(x | g)` random effects if `values` has their variances."""
    n = len(data)
    if kind in ("car", "sar"):
        A = A.toarray()
        degree, island = A.sum(axis=1), A.sum(axis=1) == 0
        D = np.where(island | (not row_st), 1.0, degree)
        B = np.eye(n) - values["range"] * A / D[:, None]
        S = values["de"] * np.linalg.inv(D[:, None] * B if kind == "car" else B @ B.T)
        S[island, island] = values["extra"]
    elif kind == "exponential":
        r, s = values.get("rotate", 0), values.get("scale", 1)
        u, v = (
            data.east * np.cos(r) + data.north * np.sin(r),
            (data.north * np.cos(r) - data.east * np.sin(r)) / s,
        )
        S = values["de"] * np.exp(-cdist(np.c_[u, v], np.c_[u, v]) / values["range"])
    else:
        S = np.zeros((n, n))
    g, half = data.g.to_numpy(str), data.half.to_numpy(str)
    S += (g[:, None] == g) * (values.get("1 | g", 0) + values.get("x | g", 0) * np.outer(data.x, data.x))
    return (S + values["ie"] * np.eye(n)) * ((half[:, None] == half) if partition else 1)


def log_density(family, y, eta, m, f):
    mu, p = np.exp(eta), special.expit(eta)
    return {
        "poisson": lambda: stats.poisson.logpmf(y, mu),
        "binomial": lambda: stats.binom.logpmf(y, m, p),
        "negative_binomial": lambda: stats.nbinom.logpmf(y, f, f / (f + mu)),
        "Gamma": lambda: stats.gamma.logpdf(y, f, scale=mu / f),
        "inverse_gaussian": lambda: stats.invgauss.logpdf(y, 1 / f, scale=f * mu),
        "beta": lambda: stats.beta.logpdf(y, f * p, f * (1 - p)),
    }[family]()


def solve(family, data, S_all, f=None, reml=True):
    """Fit `y ~ x + offset(o)` at a known covariance, and predict the rows with no outcome."""
    seen = data.y.notna().to_numpy()
    X_all = np.c_[np.ones(len(data)), data.x]
    X, (y, o, m) = X_all[seen], data[["y", "o", "m"]].to_numpy()[seen].T
    S, (n, p) = S_all[np.ix_(seen, seen)], X.shape
    inverse = np.linalg.inv(S)
    C = np.linalg.inv(X.T @ inverse @ X)
    B = C @ X.T @ inverse
    P = inverse - inverse @ X @ B
    w, spread, value, H = y - o, np.zeros((n, n)), 0.0, None
    if family != "gaussian":
        w = np.zeros(n)
        for _ in range(150):
            score, second, _ = FAMILIES[family].derivatives(y, w + o, m, f)
            step = np.linalg.solve(P + np.diag(np.abs(second)), score - P @ w)
            w = w + np.clip(step, -1, 1)
            if np.abs(step).max() < 1e-12:
                break
        H = P - np.diag(second)
        spread, value = (
            np.linalg.inv(H),
            np.linalg.slogdet(H)[1] - 2 * log_density(family, y, w + o, m, f).sum(),
        )
    value += np.linalg.slogdet(S)[1] + w @ P @ w + n * np.log(2 * np.pi)
    value -= np.linalg.slogdet(C)[1] + p * np.log(2 * np.pi) if reml else 0
    c = S_all[np.ix_(~seen, seen)]
    K = X_all[~seen] - c @ inverse @ X
    L = c @ inverse + K @ B
    errors = S_all[np.ix_(~seen, ~seen)] - c @ inverse @ c.T + K @ C @ K.T + L @ spread @ L.T
    results = {"value": value, "coef": B @ w, "vcov": C + B @ spread @ B.T, "w": w, "P": P, "H": H, "S": S}
    return results | {"predicted": L @ w + data.o.to_numpy()[~seen], "errors": errors, "X": X}
