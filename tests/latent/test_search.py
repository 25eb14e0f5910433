"""The shared numerical tools, on problems whose answers are known."""

import numpy as np
import pytest
from scipy import linalg, optimize

from geostanpy.latent.conjugate_gradients import conjugate_gradients
from geostanpy.latent.differences import gradient_and_hessian, jacobian
from geostanpy.latent.importance import ImportanceSampler
from geostanpy.latent.newton import Bfgs, Differences, Exact, Iterate, maximise
from geostanpy.latent.search import Peak, best_starts, find_peak, multistart


def twin(t):
    return -((t[0] ** 2 - 1) ** 2) + t[0] / 4 - (t[1] - 3) ** 2


def objective(t, _=None):
    return Iterate(t, twin(t), np.array([0.25 - 4 * t[0] * (t[0] ** 2 - 1), 6 - 2 * t[1]]))


LOW, _, HIGH = np.sort(np.roots([-4, 0, 4, 0.25]))
SOURCES = {
    "bfgs": Bfgs,
    "exact": lambda: Exact(lambda point: np.diag([12 * point.t[0] ** 2 - 4, 2]), 1e-6),
}


@pytest.mark.parametrize("source", SOURCES)
def test_the_optimiser_keeps_within_bounds_and_backs_away_from_failures(source):
    def patchy(t, _):
        return Iterate(t, -np.inf) if t[0] > 1.1 else objective(t)

    top = maximise(patchy, np.array([0.4, 0.0]), SOURCES[source](), bounds=[(-5, 5), (-1, 2)])
    assert top.converged
    assert top.t == pytest.approx([HIGH, 2], abs=1e-4)
    failed = maximise(patchy, np.array([2.0, 0.0]), SOURCES[source]())
    assert (failed.log_density, failed.converged) == (-np.inf, False)


def test_bfgs_follows_rosenbrocks_valley_and_says_when_its_steps_run_out():
    def valley(t, _):
        return Iterate(t, -optimize.rosen(t), -optimize.rosen_der(t))

    start = np.array([-1.2, 1.0, 0.5])
    assert maximise(valley, start, Bfgs(), tolerance=1e-14).t == pytest.approx(1, abs=1e-5)
    assert not maximise(valley, start, Bfgs(), max_steps=3).converged


def test_any_solver_finds_the_best_maximum_and_its_rival():
    def root(start):
        if start[0] > 5:
            raise np.linalg.LinAlgError
        return objective(optimize.fsolve(lambda t: objective(t).gradient, start))

    starts = np.array([[-1.2, 0], [9, 0], [-0.9, 1], [1.3, 0], [0.9, 5]])
    for solve in (root, lambda start: maximise(objective, start, Bfgs())):
        found = multistart(solve, starts, within=2, log_density=twin)
        assert [point.t[0] for point in found] == pytest.approx([HIGH, LOW], abs=1e-3)
    assert len(multistart(root, starts, within=0.3)) == 1


def test_a_ridge_is_one_maximum_and_a_minor_one_is_never_the_best():
    starts = np.array([[0.0], [3.0]])
    assert len(multistart(lambda t: Iterate(t, 0.0), starts, within=2, log_density=lambda _: 0.0)) == 1
    best = multistart(lambda t: Iterate(t, t[0], converged=t[0] == 0), starts, within=2)[0]
    assert (best.log_density, best.converged) == (3, False)


def test_one_start_is_taken_from_each_good_group():
    groups = np.array([[[0.0], [1.0]], [[np.nan], [2.0]], [[4.0], [5.0]]])
    assert np.ravel(best_starts(lambda t: t[0], groups, 2)).tolist() == [5, 2]


def test_differences_find_a_normal_exactly():
    mean, precision = np.array([1.0, -2.0]), np.array([[9.0, 2.0], [2.0, 4.0]])

    def log_density(t):
        return -(t - mean) @ precision @ (t - mean) / 2

    def evaluate(t, _):
        return log_density(t), None

    peak = find_peak(evaluate, np.zeros(2))
    assert peak.center == pytest.approx(mean)
    assert peak.root @ peak.root.T == pytest.approx(np.linalg.inv(precision))
    along_axes = Differences(evaluate, np.full(2, 0.3), diagonal=True)
    found = maximise(lambda t, _: Iterate(t, log_density(t)), np.zeros(2), along_axes)
    assert found.t == pytest.approx(mean, abs=1e-4)
    assert found.information == pytest.approx(np.diag([9, 4]))
    assert not len(find_peak(lambda *_: (0.0, None), np.empty(0)).center)


def test_differences_agree_with_known_derivatives():
    t, steps = np.array([0.3, -0.7, 1.1]), np.array([1e-4, 2e-4, -1e-4])
    gradient, hessian = gradient_and_hessian(optimize.rosen, t, steps, optimize.rosen(t))
    assert gradient == pytest.approx(optimize.rosen_der(t), abs=1e-4)
    assert hessian == pytest.approx(optimize.rosen_hess(t), abs=1e-4)
    assert jacobian(optimize.rosen_der, t, steps) == pytest.approx(optimize.rosen_hess(t), abs=1e-4)
    one_sided = jacobian(optimize.rosen_der, t, steps, optimize.rosen_der(t))
    assert one_sided == pytest.approx(optimize.rosen_hess(t), rel=1e-3)


def test_conjugate_gradients_solve_and_give_the_spectrum():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(6, 9)), rng.normal(size=(6, 2))
    H = root @ root.T
    P = np.diag(H.diagonal())
    found = conjugate_gradients(H.dot, np.linalg.inv(P).dot, right, 1e-16)
    assert found.solution == pytest.approx(np.linalg.solve(H, right))
    assert linalg.eigvalsh_tridiagonal(*found.lanczos()) == pytest.approx(linalg.eigvalsh(H, P))
    assert not conjugate_gradients(H.dot, P.dot, 0 * right, 1e-16).solution.any()
    with pytest.raises(np.linalg.LinAlgError):
        conjugate_gradients((-H).dot, P.dot, right, 1e-16)


def test_importance_sampling_reaches_a_low_long_tail():
    """The log of a scale that may be zero has an exponential tail, whose mass is far beyond a narrow peak."""
    share, sd = 0.04, 0.05

    def evaluate(t, _):
        peak = np.log((1 - share) / (sd * np.sqrt(2 * np.pi))) - t[0] ** 2 / (2 * sd**2)
        tail = np.log(share) + t[0] - np.exp(t[0])
        return np.logaddexp(peak, tail) - t[1:] @ t[1:] / 2, None

    sampler = ImportanceSampler(evaluate, Peak(np.zeros(3), np.diag([sd, 1, 1])))
    sampler.run(wanted=90, most=1000)
    beyond = sampler.weights[sampler.points[:, 0] < -1].sum()
    assert beyond == pytest.approx(share * -np.expm1(-np.exp(-1)), rel=0.2)
