"""Terms whose rows touch several levels: a spline, correlated slopes, and a Matérn field on a mesh.

Each case is a `Model`, and gives its term's precision as a dense matrix made without the term's `parts`.
"""

import sys
from dataclasses import dataclass, replace
from functools import cached_property
from unittest import mock

import numpy as np
import pandas as pd
from dense_terms import stationary, walk
from scipy import interpolate, sparse, spatial

import geostanpy as gs
from geostanpy.graph.cholesky import Cholesky
from geostanpy.latent.products import Ar1, Product, Walk
from geostanpy.latent.structures import Independent, Structure, multiply
from geostanpy.latent.terms import Term


@dataclass(eq=False)
class Covariance(Structure):
    """The inverse covariance of two or three effects, from scales s0, s1, s2 and partial correlations."""

    count: int

    @property
    def limits(self):
        partials = ["r01", "r02", "r12"][: 2 * self.count - 3]
        return {f"s{k}": (0.0, np.inf) for k in range(self.count)} | dict.fromkeys(partials, (-1.0, 1.0))

    @cached_property
    def parts(self):
        """Each product of two entries in a row of the inverse Cholesky factor."""

        def left(*names):
            return {f"1{sign}{name}": -0.5 for name in names for sign in "+-"}

        rows = [
            [(0, 1, {})],
            [(1, 1, left("r01")), (0, -1, left("r01") | {"r01": 1})],
            [
                (2, 1, left("r02", "r12")),
                (0, -1, left("r02", "r12") | {"r02": 1}),
                (1, -1, left("r01", "r12") | {"r12": 1}),
                (0, 1, left("r01", "r12") | {"r12": 1, "r01": 1}),
            ],
        ]
        unit, parts = np.eye(self.count), []
        for row in rows[: self.count]:
            for k, (i, sign, first) in enumerate(row):
                for m, (j, other_sign, second) in enumerate(row[: k + 1]):
                    matrix = np.outer(unit[i], unit[j]) + (m < k) * np.outer(unit[j], unit[i])
                    powers = multiply(multiply(first, {f"s{i}": -1}), multiply(second, {f"s{j}": -1}))
                    parts.append((sparse.csr_array(sign * other_sign * matrix), powers))
        return parts

    def dense(self, v):
        r01, r02, r12 = (v.get(name, 0) for name in ("r01", "r02", "r12"))
        last = r01 * r02 + r12 * np.sqrt((1 - r01**2) * (1 - r02**2))
        correlation = np.array([[1, r01, r02], [r01, 1, last], [r02, last, 1]])[: self.count, : self.count]
        scales = np.array([v[f"s{k}"] for k in range(self.count)])
        return np.linalg.inv(scales[:, None] * correlation * scales)

    def log_determinant(self, values):
        return np.linalg.slogdet(self.dense(values))[1]


@dataclass(eq=False)
class Matern(Structure):
    """The field of Lindgren, Rue and Lindström (2011), from lumped areas C and the stiffness G."""

    C: sparse.csr_array
    G: sparse.csr_array

    @property
    def limits(self):
        return {"range": (0.0, np.inf)}

    @cached_property
    def parts(self):
        squared = sparse.csr_array(self.G @ sparse.diags_array(1 / self.C.diagonal()) @ self.G)
        parts = (8 * self.C, {"range": -2}), (2 * self.G, {}), (squared / 8, {"range": 2})
        return [(matrix / (4 * np.pi), powers) for matrix, powers in parts]

    @cached_property
    def analysis(self):
        return Cholesky(self.C + abs(self.G))

    def dense(self, v):
        k2 = 8 / v["range"] ** 2
        K = (k2 * self.C + self.G).toarray()
        return K / self.C.diagonal() @ K / (4 * np.pi * k2)

    def log_determinant(self, values):
        k2 = 8 / values["range"] ** 2
        return 2 * self.analysis.factor(
            self.analysis.values(k2 * self.C + self.G)
        ).logdet - self.size * np.log(k2)


def mesh(edge, places):
    """Return the field and Z for lattices over the unit square, that grow coarser away from it."""
    points, inner, reach = [], -np.inf, 0.5 + 2 * edge
    while inner < 1.5:
        i, j = np.mgrid[-99:100, -99:100].reshape(2, -1)
        lattice = edge * np.column_stack([i + j % 2 / 2, j * np.sqrt(0.75)])
        distance = np.abs(lattice).max(axis=1)
        points.append(0.5 + lattice[(distance > inner + edge / 3) & (distance <= reach)])
        inner, edge, reach = reach, 2 * edge, reach + 6 * edge
    triangles = spatial.Delaunay(np.vstack(points))
    corners, size = triangles.simplices, len(triangles.points)
    sides = np.roll(triangles.points[corners], 1, axis=1) - np.roll(triangles.points[corners], -1, axis=1)
    areas = np.abs(np.linalg.det(sides[:, :2])) / 2
    stiffness = sides @ sides.swapaxes(1, 2) / (4 * areas[:, None, None])
    G = sparse.csr_array((stiffness.ravel(), (corners.repeat(3), np.tile(corners, 3).ravel())))
    C = sparse.diags_array(np.bincount(corners.ravel(), areas.repeat(3) / 3), format="csr")
    found = triangles.find_simplex(places)
    two = np.einsum("ijk,ik->ij", triangles.transform[found, :2], places - triangles.transform[found, 2])
    weights = np.column_stack([two, 1 - two.sum(axis=1)])
    Z = sparse.csr_array(
        (weights.ravel(), corners[found].ravel(), 3 * np.arange(len(places) + 1)), (len(places), size)
    )
    return Matern(C, G), Z


@dataclass
class Toy:
    """A term with its dense precision, and the true values and priors of its hyperparameters."""

    term: Term
    precision: object
    truth: dict
    priors: dict
    x: object = None

    def model(self, family="poisson", level=1.0, extra=""):
        """Simulate outcomes with a slope in x, and return their model; `extra` is more of a formula."""
        rng, term = np.random.default_rng(3), self.term
        sizes, axes = np.linalg.eigh(self.precision(self.truth))
        kept = sizes > 1e-9 * np.median(sizes)
        effects = axes[:, kept] @ (rng.normal(size=kept.sum()) / np.sqrt(sizes[kept]))
        n = term.Z.shape[0]
        x = rng.normal(size=n) if self.x is None else self.x
        eta = level + 0.3 * (x - x.mean()) + term.Z @ effects
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5)
        data = pd.DataFrame({"y": y, "x": x, "g": rng.integers(5, size=n), "row": np.arange(n)})
        with mock.patch.object(sys.modules[gs.stan_glm.__module__], "fit_model") as fit:
            gs.stan_glm(f"y ~ x{extra}", data, family=family, quiet=True)
        plain = fit.call_args.args[1]
        return replace(plain, terms=[*plain.terms, term], priors=plain.priors | self.priors)


def _term(structure, multiplier, Z):
    return Term("toy", pd.RangeIndex(structure.size), structure, multiplier, Z=sparse.csr_array(Z))


def spline(count=20, rows=150):
    """Cubic B-splines on a walk of order 2."""
    knots = np.arange(-3, count + 1) / (count - 3)
    Z = interpolate.BSpline.design_matrix(np.random.default_rng(0).uniform(size=rows), knots, 3)
    term = _term(Walk(count, 2), {"scale": -2}, Z)
    return Toy(term, lambda v: walk(count, 2) / v["scale"] ** 2, {"scale": 0.5}, {"scale": gs.pc(1, 0.01)})


def slopes(width=2, groups=30, rows=200):
    """Correlated intercepts and slopes, of which the last group has no rows."""
    rng, between = np.random.default_rng(0), Covariance(width)
    group = rng.integers(groups - 1, size=rows)
    X = np.column_stack([np.ones(rows), rng.normal(0.5, 1, (rows, width - 1))])
    columns = group[:, None] + groups * np.arange(width)
    Z = sparse.csr_array((X.ravel(), columns.ravel(), width * np.arange(rows + 1)), (rows, width * groups))
    term = _term(Product(between, Independent(groups)), {}, Z)
    truth = dict.fromkeys(between.limits, 0.4)
    priors = {name: gs.exponential(2) if name[0] == "s" else gs.beta2(2, 2) for name in truth}
    return Toy(term, lambda v: np.kron(between.dense(v), np.eye(groups)), truth, priors, X[:, 1])


def matern(edge=0.08, rows=100, in_time=None, periods=4):
    """A Matérn field, alone or times a structure `in_time`: "ar1", "rw1" or "iid"."""
    rng = np.random.default_rng(0)
    field, Z = mesh(edge, rng.uniform(size=(rows, 2)))
    truth, priors = {"scale": 0.7, "range": 0.4}, {"scale": gs.pc(2, 0.05), "range": gs.lognormal(-1, 1)}
    if in_time is None:
        return Toy(_term(field, {"scale": -2}, Z), lambda v: field.dense(v) / v["scale"] ** 2, truth, priors)
    outer, dense = {
        "ar1": (Ar1("rho", periods, True), lambda v: stationary(periods, v["rho"])),
        "rw1": (Walk(periods, 1), lambda v: walk(periods, 1)),
        "iid": (Independent(periods), lambda v: np.eye(periods)),
    }[in_time]
    if in_time == "ar1":
        truth, priors = truth | {"rho": 0.6}, priors | {"rho": gs.beta2(3, 2)}
    columns = Z.indices + field.size * rng.integers(periods, size=rows).repeat(3)
    Z = sparse.csr_array((Z.data, columns, Z.indptr), (rows, periods * field.size))
    term = _term(Product(outer, field), {"scale": -2}, Z)
    return Toy(term, lambda v: np.kron(dense(v), field.dense(v)) / v["scale"] ** 2, truth, priors)
