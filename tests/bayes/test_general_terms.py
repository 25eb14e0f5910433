"""Any term of fixed matrices times powers fits by NUTS, however many levels its rows touch."""

from dataclasses import replace

import monte_carlo
import numpy as np
import pandas as pd
import pytest
import toy_terms
from scipy import linalg, sparse, stats
from stan_engines import ENGINES

import geostanpy as gs
from geostanpy.bayes import engines, sampling
from geostanpy.bayes.options import Options
from geostanpy.bayes.programs.determinants import TabulatedDeterminant
from geostanpy.bayes.transforms import blocks
from geostanpy.latent.products import Correlated, Product
from geostanpy.latent.structures import Independent


def shared_membership():
    """Independent levels, two to a row, and none in the first row."""
    Z = sparse.csr_array(np.tile(np.eye(70, k=-1) + np.eye(70, k=-2), (2, 1)) / 2)
    term = replace(toy_terms.spline().term, levels=pd.RangeIndex(70), structure=Independent(70), Z=Z)
    return toy_terms.Toy(term, lambda v: np.eye(70) / v["scale"] ** 2, {"scale": 1}, {"scale": gs.pc(1, 0.1)})


TOYS = {
    "spline": toy_terms.spline,
    "long_spline": lambda: toy_terms.spline(70),
    "slopes": lambda: toy_terms.slopes(2, 8, 40),
    "three_slopes": lambda: toy_terms.slopes(3, 8, 60),
    "membership": shared_membership,
    "matern": lambda: toy_terms.matern(0.35, 40),
    **{
        f"matern_{kind}": lambda kind=kind: toy_terms.matern(0.5, 40, kind, 3)
        for kind in ("ar1", "rw1", "iid")
    },
}


@pytest.mark.parametrize("name", TOYS)
@pytest.mark.parametrize("engine", ENGINES)
def test_the_density_is_that_of_the_dense_precision(name, engine, monkeypatch):
    monkeypatch.setattr(blocks, "_SMOOTH_HEAD", 20)
    toy = TOYS[name]()
    model = toy.model("gaussian" if "three" in name else "poisson")
    program = sampling.build_program(model)
    evaluate, term = engines.evaluator(program.name, program.data), toy.term
    penalised = linalg.orth(toy.precision(toy.truth), 1e-12)
    free = linalg.null_space(np.ones((1, term.size))) if "spline" in name else penalised
    sizes = [shape[0] for shape in program.shapes.values()]

    def natural(points):
        values, draws = program.read(evaluate(points))
        return values, draws["coef"], draws["toy"]

    def expected(point, step=1e-4):
        moved = point + step * np.vstack([np.eye(len(point)), -np.eye(len(point))])
        values, coef, effects = natural(moved)
        up, down = np.split(np.column_stack([*values.values(), coef, effects @ free]), 2)
        volume = np.linalg.slogdet(up - down)[1]

        values, (coef,), (u,) = natural(point[None])
        values = {key: own[0] for key, own in values.items()}
        np.testing.assert_allclose(free @ (u @ free), u, atol=1e-8)
        Q, eta = toy.precision(values), model.regression.X @ coef + term.Z @ u
        outcome = (
            stats.norm(eta, values["sigma"]).logpdf
            if "sigma" in values
            else stats.poisson(np.exp(eta)).logpmf
        )
        priors = sum(model.density(key)(value) for key, value in values.items())
        for value, prior in zip(coef, [model.priors["intercept"], model.priors["beta"]], strict=True):
            priors += stats.norm(prior.location, prior.scale).logpdf(value).sum()
        field = (np.linalg.slogdet(penalised.T @ Q @ penalised)[1] - u @ Q @ u) / 2
        return volume + priors + field + outcome(model.regression.y).sum()

    direction, *points = np.random.default_rng(0).normal(size=(4, sum(sizes)))
    named = [dict(zip(program.shapes, np.split(x, np.cumsum(sizes)[:-1]), strict=True)) for x in points]
    lp, gradient = engines.log_density(program.name, program.data, named, engine)
    assert np.ptp(lp - list(map(expected, points))) < 2e-4
    slope = (expected(points[0] + 1e-3 * direction) - expected(points[0] - 1e-3 * direction)) / 2e-3
    assert gradient[0] @ direction == pytest.approx(slope, abs=2e-3, rel=1e-4)


def test_a_determinant_that_stan_cannot_express_is_refused(monkeypatch):
    model = toy_terms.slopes(2, 8, 40).model()
    term, priors, peak = model.terms[0], model.hyper.densities, {"s0": 1.0, "s1": 1.0, "r01": 0.0}
    assert TabulatedDeterminant(term, priors, peak).powers == pytest.approx(
        {"s0": -16, "s1": -16, "1-r01": -8, "1+r01": -8}
    )
    outcomes = replace(term, structure=Product(Correlated(["s0", "s1"], ["r01"]), Independent(8)))
    monkeypatch.setattr(outcomes, "weights", lambda v: 2 * term.weights(v)[: len(outcomes.parts)])
    with pytest.raises(ValueError, match="'toy': its precision is no sum of fixed matrices"):
        TabulatedDeterminant(outcomes, priors, peak)
    monkeypatch.setattr(term, "log_determinant", lambda v: np.log(v["s0"] + v["s1"]))
    with pytest.raises(ValueError, match="no sum of functions of one hyperparameter each"):
        TabulatedDeterminant(term, priors, peak)
    monkeypatch.setattr(term, "log_determinant", lambda v: 100 * abs(v["r01"]))
    with pytest.raises(ValueError, match="no smooth function of r01"):
        TabulatedDeterminant(term, priors, peak)


@pytest.mark.parametrize("toy", [toy_terms.spline, toy_terms.slopes, toy_terms.matern])
def test_the_chains_mix_and_agree_with_expectation_propagation(toy):
    model, summaries = toy().model(), {}
    options = Options(chains=2, iter=700, warmup=200, seed=1, cores=1, quiet=True, engine="embedded")
    for method in ("nuts", "ep"):
        drawn = sampling.draw(
            model, options if method == "nuts" else Options(chains=2, iter=600, seed=1), method
        )
        in_rows = drawn.draws["toy"] @ model.terms[0].Z[:20].T.toarray()
        table = np.dstack([*drawn.values.values(), drawn.draws["coef"], in_rows])
        summaries[method] = monte_carlo.summarise(table.reshape(-1, table.shape[-1]), 2)
    assert (summaries["nuts"]["mcse"] < 0.2 * summaries["nuts"]["sd"]).all()
    monte_carlo.assert_close(summaries["ep"], summaries["nuts"], 0.1, 0.1)
