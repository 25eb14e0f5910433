"""The Stan functions offered to users, fed by the prep_* functions, against scipy.stats."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from dense_models import car_covariance, car_matrices, sar_covariance
from density_cases import GRAPHS
from scipy import stats
from stan_engines import ENGINES

import geostanpy as gs
from geostanpy.bayes import engines

pytestmark = pytest.mark.parametrize("engine", ENGINES)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own_program")
    shutil.copytree(engines.stan_directory() / "functions", folder / "functions")
    return Path(shutil.copy(Path(__file__).with_name("spatial_functions.stan"), folder))


def check(program, engine, model_type, parts, density):
    """Compare the log density, with its constant, and its slope, from one end of rho's range to the other."""
    n, rng, step = parts["n"], np.random.default_rng(0), 1e-6
    path = np.eye(n, k=1) + np.eye(n, k=-1)
    unused = gs.prep_car_data(path, quiet=True) | gs.prep_sar_data(path, quiet=True) | gs.prep_icar_data(path)
    data = unused | parts | {"model_type": model_type}
    points, directions = rng.normal(size=(2, 4, 2 * n + 2))
    points[:, -2] = [0.5, 1, 2, 3]
    points[:, -1] = np.interp([0.01, 0.4, 0.8, 0.99], [0, 1], data["rho_lims"])
    directions[:, -1] = np.diff(data["rho_lims"]) / 10

    def named(point):
        return {"y": point[:n], "mu": point[n:-2], "scale": point[-2], "rho": point[-1]}

    def wanted(points):
        return np.array([density(**named(point)) for point in points])

    lp, gradient = engines.log_density(program, data, list(map(named, points)), engine)
    slopes = (wanted(points + step * directions) - wanted(points - step * directions)) / (2 * step)
    np.testing.assert_allclose(lp, wanted(points), rtol=0, atol=1e-4)
    np.testing.assert_allclose((gradient * directions).sum(axis=1), slopes, rtol=0, atol=2e-3)


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        ("islands", {}),
        ("weighted", {}),
        ("islands", {"style": "ACAR"}),
        ("weighted", {"style": "DCAR", "k": 1.5, "gamma": 0.2}),
    ],
)
def test_car_normal(program, engine, graph, options):
    C, M = car_matrices(GRAPHS[graph], **options)

    def density(y, mu, scale, rho):
        return stats.multivariate_normal.logpdf(y, mu, car_covariance(C, M, rho, scale))

    check(program, engine, 1, gs.prep_car_data(GRAPHS[graph], **options, quiet=True), density)


@pytest.mark.parametrize("graph", ["standardized", "weighted", "nearest"])
def test_sar_normal(program, engine, graph):
    def density(y, mu, scale, rho):
        return stats.multivariate_normal.logpdf(y, mu, sar_covariance(GRAPHS[graph], rho, scale))

    check(program, engine, 2, gs.prep_sar_data(GRAPHS[graph], quiet=True), density)


@pytest.mark.parametrize("graph", ["islands", "weighted"])
def test_icar_normal(program, engine, graph):
    A = GRAPHS[graph]
    covariance = np.linalg.pinv(np.diag(A.sum(axis=1)) - A, rcond=1e-10, hermitian=True)
    field = stats.multivariate_normal(cov=covariance, allow_singular=True)
    onto_range = covariance @ (np.diag(A.sum(axis=1)) - A)

    def density(y, **_):
        return field.logpdf(onto_range @ y) - field.logpdf(0 * y)

    check(program, engine, 3, gs.prep_icar_data(A), density)
