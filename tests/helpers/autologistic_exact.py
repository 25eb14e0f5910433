"""The centred autologistic model in dense NumPy, by enumeration."""

import numpy as np
import pandas as pd
import support
from scipy import special

import geostanpy as gs


def kite():
    """Seven areas: two triangles on a shared edge, a tail of two, and an island."""
    A = np.zeros((7, 7))
    for i, j in [(0, 1), (0, 2), (1, 2), (1, 4), (2, 4), (4, 5), (5, 6)]:
        A[i, j] = A[j, i] = 1
    return A


def states(n):
    return (np.arange(2**n)[:, None] >> np.arange(n)) & 1


def negpotential(Z, A, linear, eta):
    """One row for each row of Z, and one column for each column of `linear`, if that is a matrix."""
    pairs = ((Z @ A) * Z).sum(axis=1) / 2
    field = Z @ (linear - eta * A @ special.expit(linear))
    return (field.T + eta * pairs).T


def neg_log_pl(theta, X, A, z, offset=0.0):
    linear = X @ theta[:-1] + offset
    odds = linear + theta[-1] * A @ (z - special.expit(linear))
    return np.sum(np.logaddexp(0, odds) - z * odds)


def example(side=14, theta=(-0.3, 0.8, 0.5), seed=1):
    """Return, of 15 draws, the one of median dependence, so that no seed gives eta the wrong sign."""
    A, x = support.lattice(side), np.random.default_rng(seed).normal(size=side**2)
    Z = gs.rautologistic(np.column_stack([np.ones_like(x), x]), A, theta, size=15, seed=seed)
    rest = Z.T - np.vander(x, 2) @ np.linalg.lstsq(np.vander(x, 2), Z.T)[0]
    return pd.DataFrame({"x": x, "Z": Z[np.argsort((rest * (A @ rest)).sum(axis=0))[7]]}), A
