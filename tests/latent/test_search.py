"""The search over hyperparameters, on surfaces whose summits are known."""

import numpy as np
import pytest
from scipy import optimize

from geostanpy.latent.search import Summit, climb, explore, find_peak, scout


def twin(t):
    return -((t[0] ** 2 - 1) ** 2) + t[0] / 4 - (t[1] - 3) ** 2


def surface(t, _):
    return Summit(t, twin(t), slope=np.array([0.25 - 4 * t[0] * (t[0] ** 2 - 1), 6 - 2 * t[1]]))


LOW, _, HIGH = np.sort(np.roots([-4, 0, 4, 0.25]))


def test_a_climb_keeps_within_bounds_and_backs_away_from_failures():
    def patchy(t, state):
        return None if t[0] > 1.1 else surface(t, state)

    top = climb(patchy, np.array([0.4, 0.0]), [(-5, 5), (-1, 2)])
    assert top.converged
    assert top.t == pytest.approx([HIGH, 2], abs=1e-3)
    assert climb(patchy, np.array([2.0, 0.0]), [(-5, 5)] * 2).height == -np.inf


def test_any_solver_finds_the_best_summit_and_its_rival():
    def root(start):
        if start[0] > 5:
            raise np.linalg.LinAlgError
        t = optimize.fsolve(lambda t: surface(t, None).slope, start)
        return Summit(t, twin(t))

    starts = np.array([[-1.2, 0], [9, 0], [-0.9, 1], [1.3, 0], [0.9, 5]])
    for solve in (root, lambda start: climb(surface, start, [(-9, 9)] * 2)):
        survey = explore(solve, starts, height=twin)
        assert [s.t[0] for s in (survey.best, *survey.rivals)] == pytest.approx([HIGH, LOW], abs=1e-3)
    assert not explore(root, starts, within=0.3).rivals


def test_a_ridge_is_one_summit_and_a_minor_summit_is_never_the_best():
    starts = np.array([[0.0], [3.0]])
    assert not explore(lambda t: Summit(t, 0.0), starts, height=lambda _: 0.0).rivals
    best = explore(lambda t: Summit(t, t[0], converged=t[0] == 0), starts).best
    assert (best.height, best.converged) == (3, False)


def test_scouts_take_one_start_from_each_good_group():
    groups = np.array([[[0.0], [1.0]], [[np.nan], [2.0]], [[4.0], [5.0]]])
    assert np.ravel(scout(lambda t: t[0], groups, 2)).tolist() == [5, 2]


def test_differences_find_a_normal_exactly():
    mean, precision = np.array([1.0, -2.0]), np.array([[9.0, 2.0], [2.0, 4.0]])
    peak = find_peak(lambda t: -(t - mean) @ precision @ (t - mean) / 2, np.zeros(2))
    assert peak.center == pytest.approx(mean)
    assert peak.root @ peak.root.T == pytest.approx(np.linalg.inv(precision))
