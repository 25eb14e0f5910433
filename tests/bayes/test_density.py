"""Each program's log density and gradient, against the dense models and a numerical Jacobian."""

import contextlib
from unittest import mock

import density_cases
import numpy as np
import pytest
from density_cases import COUNTS
from option_cases import OPTIONS
from stan_engines import ENGINES

from geostanpy.bayes import engines, sampling
from geostanpy.bayes.engines import embedded, programs
from geostanpy.bayes.programs import Program
from geostanpy.bayes.transforms import blocks, structured, survey
from geostanpy.bayes.transforms.survey import Features
from geostanpy.latent.search import Peak

CASES = density_cases.CASES | OPTIONS
SERIES = ("logdet", "term_logdet", "me_logdet")
HORSESHOE = {"local": "local_scale", "global": "global_shrinkage", "slab_variance": "slab_variance"}

pytestmark = pytest.mark.filterwarnings("ignore:.*(no rows?|no intercept of its own)")


@contextlib.contextmanager
def staged_bases():
    """Give fields of 21 areas the basis that otherwise takes hundreds."""
    with mock.patch.multiple(blocks, DENSE=8, _HEAD=5), mock.patch.object(structured, "_MOST_DENSE", 0):
        yield


def rough_program(model):
    """Fit the transforms to three points around an arbitrary peak: that is quick, and must be as right."""

    def few_points(*arguments):
        made = Features(*arguments)
        made.points = made.points[:3]
        return made

    approximation = sampling.approximation_of(model)
    start = approximation.hyper.start
    approximation.settle(start)
    peak = Peak(start, 0.25 * np.eye(len(start)) + 0.05 * np.tri(len(start)))
    with mock.patch.object(survey, "Features", few_points):
        return Program(model, approximation, peak)


class Comparison:
    """A program and its dense model, as functions of flat vectors of raw parameters."""

    def __init__(self, name, engine, build=rough_program):
        (self.model, self.dense), self.engine = CASES[name].build(), engine
        with staged_bases() if CASES[name].staged else contextlib.nullcontext():
            self.program = build(self.model)
        assert not CASES[name].staged or self.program.data["n_stage"]
        # The embedded engine takes longer to read a program's data than to evaluate it, so it does so once.
        built = embedded._build(programs.load_program(self.program.name), self.program.data, seed=1)
        self.once = mock.patch.object(embedded, "_build", lambda *_, **__: built)
        with self.once:
            self.evaluate = engines.evaluator(self.program.name, self.program.data)
        self.shapes = self.program.shapes
        self.ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])

    def split(self, points):
        blocks = zip(self.shapes.items(), np.split(points, self.ends[:-1], axis=1), strict=True)
        return {name: block.reshape(len(points), *shape) for (name, shape), block in blocks}

    def stan(self, points):
        values = rows(self.split(points))
        with self.once:
            return engines.log_density(self.program.name, self.program.data, values, self.engine)

    def natural(self, points):
        """Return the parameters as a fit would name them, with effects in the dense model's order."""
        variables = self.evaluate(points)
        drawn = sampling.Drawn("nuts", self.engine, *self.program.read(variables), [], None)
        values = {name: x for name, x in sampling.named_draws(self.model, drawn).items() if x.size}
        labels = {"x_true": self.model.areas.ids} | {term.name: term.levels for term in self.model.terms}
        for name in labels.keys() & values.keys():
            assert len(labels[name]) == len(self.dense.levels[name])
            values[name] = values[name][..., labels[name].get_indexer(self.dense.levels[name])]
        if self.program.name == "esf":
            values |= {name: variables[own] for name, own in HORSESHOE.items()}
        if hasattr(self.dense, "unkept"):
            values |= self.dense.unkept(self.program, variables)
        return {"coef": points[:, :0]} | values

    def coordinates(self, points):
        return self.dense.coordinates(self.natural(points))

    def jacobians(self, points, step=1e-4):
        """Return the log of the volume that the transform gives, and the raw directions that it ignores."""
        size = points.shape[1]
        moved = points[:, None] + step * np.array([1, -1])[:, None, None, None] * np.eye(size)
        up, down = self.coordinates(moved.reshape(-1, size)).reshape(*moved.shape[:3], -1)
        Q, R = np.linalg.qr((up - down) / (2 * step), mode="complete")
        return np.log(np.abs(R.diagonal(0, 1, 2))).sum(axis=1), Q[..., R.shape[2] :].swapaxes(1, 2)

    def spare(self, points, directions):
        """Return the normalised log density along the directions that the transform ignores.

        These are the sums of constrained fields and the raw values of exact covariates. Any normal density
        serves for them, so its centre and precision are read from Stan's gradient. The comparison then holds
        only if that density is indeed normal, and integrates to the same constant everywhere.
        """
        if not directions.size:
            return 0
        moved = points[:, None] + np.pad(directions, [(0, 0), (1, 0), (0, 0)])
        flat = moved.reshape(-1, points.shape[1])
        same = self.coordinates(flat).reshape(*moved.shape[:2], -1)
        np.testing.assert_allclose(same - same[:, :1], 0, atol=1e-6)
        slopes = self.stan(flat)[1].reshape(moved.shape) @ directions.swapaxes(1, 2)
        slope, precision = slopes[:, :1], slopes[:, :1] - slopes[:, 1:]
        distance = slope @ np.linalg.solve(precision, slope.swapaxes(1, 2))
        return np.log(np.linalg.eigvalsh(precision)).sum(axis=1) / 2 - distance.ravel() / 2

    def expected(self, points):
        volumes, directions = self.jacobians(points)
        densities = [self.dense.log_density(values) for values in rows(self.natural(points))]
        return densities + volumes + self.spare(points, directions)


def rows(stack):
    values = zip(*stack.values(), strict=True)
    return [dict(zip(stack, row, strict=True)) for row in values]


def discrepancies(comparison, directions=3, step=3e-4):
    """Return the largest errors of the log density and of its slope, over their tolerances.

    Each random direction has a random point of its own, and both models are evaluated a step to either side.
    """
    centres, ways = np.random.default_rng(0).normal(size=(2, directions, comparison.ends[-1]))
    points = np.vstack([centres + step * ways, centres - step * ways])
    lp, gradient = comparison.stan(points)
    wanted = comparison.expected(points)
    up, down = wanted.reshape(2, directions)
    wanted_slope = (up - down) / (2 * step)
    slope = np.vecdot(gradient.reshape(2, directions, -1).mean(axis=0), ways)
    # The series of a log-determinant is good to 1e-4; all else is exact, up to the finite differences.
    series = any(np.size(comparison.program.data.get(name, ())) for name in SERIES)
    tolerance = 2e-4 if series else 1e-5
    slope_errors = abs(slope - wanted_slope) / (10 * tolerance + 1e-5 * abs(wanted_slope))
    return np.array([np.ptp(lp - wanted) / tolerance, slope_errors.max()])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("engine", ENGINES)
def test_density_and_gradient_match_the_dense_model(name, engine):
    value, slope = discrepancies(Comparison(name, engine))
    assert value < 1
    assert slope < 1


@pytest.mark.parametrize("name", ["SLM-gaussian-everything", "bym2-staged", "st-knorr_held", "outcomes-two"])
@pytest.mark.parametrize("engine", ENGINES)
def test_the_transforms_that_a_fit_uses_are_as_right(name, engine):
    assert discrepancies(Comparison(name, engine, sampling.build_program)).max() < 1


@pytest.mark.parametrize("family", COUNTS)
@pytest.mark.parametrize("engine", ENGINES)
def test_censoring_cannot_overflow_far_from_the_posterior(family, engine):
    """Early warm-up leaps this far, and a chain never leaves a point of infinite density."""
    comparison = Comparison(f"censored-{family}-3_40", engine)
    points = np.zeros((5, comparison.ends[-1]))
    names = ["coef", "dispersion"] if family == "negative_binomial" else ["coef"]
    for name in names:  # raise the intercept, and the log of the dispersion, by up to 300
        unit = np.eye(len(points[0]))[len(names) - 1 if name == "coef" else 0]
        ends = comparison.natural(np.array([0 * unit, unit]))[name]
        rise = np.diff(ends[:, 0] if name == "coef" else np.log(ends))
        points += np.outer([0, 30, 75, 150, 300], unit / rise)
    lp = comparison.stan(points)[0]
    assert (np.diff(lp) < 0).all()


@pytest.mark.parametrize(
    ("name", "parameter", "ends"),
    [
        ("priors-on_precision-more", "rw1_t_scale", (5**-0.5, 0.2**-0.5)),
        ("priors-on_variance-fast", "car_scale", (0, 3)),
        ("priors-bym2-normal", "rho", (0, 1)),
        ("priors-ar1-one", "ar1_t_rho", (-1, 1)),
        ("priors-st-one", "st_rho_time", (0, 1)),
        ("priors-car-beta", "car_rho", (0, 1)),
    ],
)
def test_a_bounded_parameter_has_all_of_its_range(name, parameter, ends):
    """A range that was cut short would leave the density right wherever it is evaluated."""
    program = rough_program(CASES[name].build()[0])
    np.testing.assert_allclose(program.data["hyper_limits"][program.names.index(parameter)], ends, atol=1e-6)


def test_the_cases_cover_every_program():
    names = ["car-gaussian", "car-gaussian-groups", "outcomes-two"]
    names += [f"{kind}-poisson" for kind in ("glm", "car", "SEM", "icar", "esf", "sglmm")]
    found = {Comparison(name, "embedded").program.name for name in names}
    assert found == {file.stem for file in engines.stan_directory().glob("*.stan")}


@pytest.mark.parametrize("name", ["SEM-gaussian", "bym2-poisson-everything"])
def test_a_slightly_different_model_is_told_apart(name):
    comparison = Comparison(name, "embedded")
    comparison.dense.W = 1.02 * comparison.dense.W
    assert min(discrepancies(comparison, directions=8)) > 10


@pytest.mark.parametrize("name", ["sglmm-poisson", "sglmm-poisson-filter"])
def test_the_sglmm_basis_holds_the_extreme_moran_patterns(name):
    dense = CASES[name].build()[1]
    restricted, repulsive = "method" not in dense.options, dense.options.get("repulsive", 0)
    X = dense.data.assign(one=1)[["one", "x", "z"] if restricted else ["one"]].to_numpy()
    away = np.eye(len(X)) - X @ np.linalg.pinv(X)
    M = np.linalg.eigh(away @ dense.A @ away)[1][:, np.arange(-dense.options["attractive"], repulsive)]
    np.testing.assert_allclose(dense.EV @ dense.EV.T, M @ M.T, atol=1e-9)
