"""Each program's log density and gradient, against the dense models and a numerical Jacobian."""

import numpy as np
import pytest
from density_cases import CASES, COUNTS
from stan_engines import ENGINES

from geostanpy.bayes import engines

POINTS = 3
#: The order in which the programs declare their parameters, and so that of the gradient.
DECLARED = [
    *("hyper", "coef", "group", "me_hyper", "me", "missing"),
    *("field", "noise", "ev", "local", "global", "slab"),
]


class Comparison:
    """A prepared program and its dense model, as functions of flat vectors of raw parameters."""

    def __init__(self, name, engine):
        (self.program, self.dense), self.engine = CASES[name].build(), engine
        self.program.prepare()
        shapes = self.program.shapes
        order = sorted(shapes, key=lambda name: DECLARED.index(name.removesuffix("_raw")))
        self.shapes = {name: shapes[name] for name in order if 0 not in shapes[name]}
        self.ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])

    def split(self, points):
        blocks = zip(self.shapes.items(), np.split(points, self.ends[:-1], axis=1), strict=True)
        return {name: block.reshape(len(points), *shape) for (name, shape), block in blocks}

    def stan(self, points):
        values = rows(self.split(points))
        return engines.log_density(self.program.name, self.program.data, values, self.engine)

    def natural(self, points):
        raw = self.split(points)
        mapped = self.program.natural({name: value[None] for name, value in raw.items()})
        values = {name: value[0] for name, value in mapped.items()}
        if prior := self.program.priors.get("beta_ev"):
            values["local"] = np.exp(raw["local_raw"])
            values["global"] = np.exp(raw["global_raw"]) * prior.global_scale * values.get("sigma", 1)
            values["slab_variance"] = prior.slab_scale**2 * np.exp(
                raw["slab_raw"] * np.sqrt(2 / prior.slab_df)
            )
        return values

    def coordinates(self, points):
        return self.dense.coordinates(self.natural(points))

    def jacobian(self, point, step=1e-4):
        """Return the log of the volume that the map gives, and the raw directions that it ignores."""
        shifts = step * np.eye(len(point))
        up, down = np.split(self.coordinates(np.vstack([point + shifts, point - shifts])), 2)
        Q, R = np.linalg.qr((up - down) / (2 * step), mode="complete")
        return np.log(np.abs(R.diagonal())).sum(), Q[:, R.shape[1] :].T

    def spare(self, points, directions):
        """Return the normalised log density along the directions that the map ignores.

        These are the means of the ICAR field and the raw values of exact covariates. Any normal density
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
        volumes, directions = map(np.array, zip(*map(self.jacobian, points), strict=True))
        densities = [self.dense.log_density(values) for values in rows(self.natural(points))]
        return densities + volumes + self.spare(points, directions)


def rows(stack):
    values = zip(*stack.values(), strict=True)
    return [dict(zip(stack, row, strict=True)) for row in values]


def discrepancies(comparison, step=3e-4):
    """Return the errors of the log density and of its slope in random directions, over their tolerances."""
    points, directions = np.random.default_rng(0).normal(size=(2, POINTS, comparison.ends[-1]))
    lp, gradient = comparison.stan(points)
    stencil = np.vstack([points, points + step * directions, points - step * directions])
    wanted, up, down = np.split(comparison.expected(stencil), 3)
    slopes = (up - down) / (2 * step)
    # The series of a log-determinant is good to 1e-4; all else is exact, up to the finite differences.
    series = comparison.program.dependence is not None or "A" in comparison.dense.me
    tolerance = 2e-4 if series else 1e-5
    return (
        np.ptp(lp - wanted) / tolerance,
        (
            np.abs((gradient * directions).sum(axis=1) - slopes) / (10 * tolerance + 1e-5 * np.abs(slopes))
        ).max(),
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("engine", ENGINES)
def test_density_and_gradient_match_the_dense_model(name, engine):
    value, slope = discrepancies(Comparison(name, engine))
    assert value < 1
    assert slope < 1


@pytest.mark.parametrize("engine", ENGINES)
def test_an_anchor_leaves_the_icar_density_right(engine, monkeypatch):
    """Only large maps with large counts get one by themselves."""
    anchor = property(lambda self: self._centre(np.sin(np.arange(self.n)) / 5))
    monkeypatch.setattr("geostanpy.bayes.programs.IcarProgram._anchor", anchor)
    comparison = Comparison("bym2-poisson-groups", engine)
    assert comparison.program.data["anchored"]
    assert max(discrepancies(comparison)) < 1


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


def test_the_cases_cover_every_program():
    programs = {
        case.build()[0].name for name, case in CASES.items() if name.endswith(("gaussian", "everything"))
    }
    assert programs == {file.stem for file in engines.stan_directory().glob("*.stan")}


@pytest.mark.parametrize("name", ["SEM-gaussian", "bym2-poisson-everything"])
def test_a_slightly_different_model_is_told_apart(name):
    comparison = Comparison(name, "embedded")
    comparison.dense.W = 1.02 * comparison.dense.W
    assert min(discrepancies(comparison)) > 1


@pytest.mark.parametrize("name", ["sglmm-poisson", "sglmm-poisson-filter"])
def test_the_sglmm_basis_holds_the_extreme_moran_patterns(name):
    dense = CASES[name].build()[1]
    restricted, repulsive = "method" not in dense.options, dense.options.get("repulsive", 0)
    X = dense.data.assign(one=1)[["one", "x", "z"] if restricted else ["one"]].to_numpy()
    away = np.eye(len(X)) - X @ np.linalg.pinv(X)
    M = np.linalg.eigh(away @ dense.A @ away)[1][:, np.arange(-dense.options["attractive"], repulsive)]
    np.testing.assert_allclose(dense.EV @ dense.EV.T, M @ M.T, atol=1e-9)
