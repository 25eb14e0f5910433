"""The terms that a formula can add, as dense precision matrices."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.sparse.csgraph import connected_components


def laplacian(A):
    return np.diag(A.sum(axis=1)) - A


def leroux(A, rho):
    return rho * laplacian(A) + (1 - rho) * np.eye(len(A))


def scaled(R):
    """Give an intrinsic precision a typical variance of one."""
    return R * stats.gmean(linalg.pinvh(R, rtol=1e-10).diagonal())


def walk(count, order):
    D = np.diff(np.eye(count), order, axis=0)
    return scaled(D.T @ D)


def scaled_icar(A):
    """Scale each component by itself; an island has variance one."""
    labels, Q = connected_components(A)[1], np.eye(len(A))
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.ix_(labels == label, labels == label)
        Q[block] = scaled(laplacian(A)[block])
    return Q


def stationary(count, rho):
    return np.linalg.inv(linalg.toeplitz(rho ** np.arange(count)))


def from_zero(count, rho):
    innovations = np.eye(count) - rho * np.eye(count, k=-1)
    return innovations.T @ innovations


@dataclass
class DenseTerm:
    """Effects by `levels`, of which each row has one, times any `slope`.

    `structure` gives the precision at unit scale. The effects lie in its range, plus any `flat` direction.
    """

    name: str
    levels: pd.Index
    rows: object
    structure: Callable | np.ndarray
    slope: object = 1.0
    flat: np.ndarray | None = None

    @cached_property
    def free(self):
        """An orthonormal basis of the effects that the constraints allow."""
        if callable(self.structure):
            return np.eye(len(self.levels))
        penalised = linalg.orth(self.structure, 1e-10)
        return penalised if self.flat is None else linalg.orth(np.column_stack([penalised, self.flat]))

    def log_density(self, v):
        u, scale = v[self.name], v[f"{self.name}_scale"]
        if callable(self.structure):
            Q = self.structure(v)
            constant = np.linalg.slogdet(Q)[1] / 2 - len(u) * np.log(scale)
        else:
            Q, constant = self.structure, -(self.free.shape[1] - (self.flat is not None)) * np.log(scale)
        return constant - u @ Q @ u / scale**2 / 2

    def by_row(self, v):
        return self.slope * v[self.name][self.levels.get_indexer_for(self.rows)]


def dense_terms(text, data, A, ids):
    """Read one piece of a formula. An interaction of order 2 comes with each area's linear trend."""
    terms = [dense_term(text, data, A, ids)]
    if "order=2" in text:
        steps = data["t"].to_numpy() - (data["t"].min() + data["t"].max()) / 2
        in_space = scaled_icar(A) if "type=4" in text else np.eye(len(A))
        terms.append(DenseTerm("st_trend", ids, data["area"], in_space, steps))
    return terms


def dense_term(text, data, A, ids):
    """Read one term of a table whose areas are in "area" and whose times, in "t", are whole numbers."""
    if grouped := re.fullmatch(r"\((?:1|0 \+ (\w+)) \| ([\w:]+)\)", text):
        slope, columns = grouped[1], grouped[2].split(":")
        rows = pd.MultiIndex.from_frame(data[columns]) if columns[1:] else pd.Index(data[columns[0]])
        name, levels = "_".join(filter(None, ["iid", grouped[2], slope])), rows.unique()
        return DenseTerm(name, levels, rows, np.eye(len(levels)), data[slope].to_numpy() if slope else 1.0)
    if varying := re.fullmatch(r"svc\((\w+)\)", text):
        name, x = f"svc_{varying[1]}", data[varying[1]].to_numpy()
        return DenseTerm(name, ids, data["area"], lambda v: leroux(A, v[f"{name}_rho"]), x - x.mean())
    times = pd.RangeIndex(data["t"].min(), data["t"].max() + 1)
    T = len(times)
    if text == "ar1(t)":
        return DenseTerm("ar1_t", times, data["t"], lambda v: stationary(T, v["ar1_t_rho"]))
    if text in ("rw1(t)", "rw2(t)"):
        trend = np.arange(T) - (T - 1) / 2 if text == "rw2(t)" else None
        return DenseTerm(f"{text[:3]}_t", times, data["t"], walk(T, int(text[2])), flat=trend)
    kind, order = re.fullmatch(r"st\(t, type='?(\w+)'?(?:, order=(\d))?\)", text).groups("1")
    cells = pd.MultiIndex.from_product([times, ids]).swaplevel()
    rows = pd.MultiIndex.from_frame(data[["area", "t"]])
    if kind == "ar1":
        return DenseTerm(
            "st", cells, rows, lambda v: np.kron(from_zero(T, v["st_rho_time"]), leroux(A, v["st_rho_space"]))
        )
    in_time = walk(T, int(order)) if kind in "24" else np.eye(T)
    return DenseTerm("st", cells, rows, np.kron(in_time, scaled_icar(A) if kind in "34" else np.eye(len(A))))
