"""A new kind of term, added as CONTRIBUTING.md says, needs no other file."""

from dataclasses import dataclass
from functools import cached_property

import monte_carlo
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from stan_engines import ENGINES

import geostanpy as gs
from geostanpy._saveable import saveable
from geostanpy.latent.structures import Structure
from geostanpy.latent.terms import Term, incidence
from geostanpy.terms import BUILDERS, formula_term
from geostanpy.terms.levels import match_levels


@saveable("test.ring")
@dataclass(eq=False)
class Ring(Structure):
    """Each team is like the two beside it in a ring."""

    rho: str
    count: int

    @property
    def limits(self):
        return {self.rho: (0.0, 0.45)}

    @cached_property
    def parts(self):
        step = sparse.csr_array(np.roll(np.eye(self.count), 1, axis=1))
        return [(sparse.eye_array(self.count, format="csr"), {}), (-step - step.T, {self.rho: 1})]


@saveable("test.contest")
@dataclass(eq=False)
class Contest(Term):
    """The strength of one team less that of another."""

    home: str
    away: str

    def design(self, table):
        teams = table.groups(self.home).append(table.groups(self.away))
        codes, new = match_levels(self.levels, teams, self.text, "no strength")
        both = incidence(codes, self.size + len(new))
        return both[: len(table.data)] - both[len(table.data) :]

    def describe(self):
        return f"a strength for each team in {self.home} and {self.away}"


def build(node, context):
    home, away = (operand.value for operand in node.operands)
    teams = context.table.groups(home).union(context.table.groups(away)).unique()
    return Contest("strength", teams, Ring("strength_rho", len(teams)), {"strength_scale": -2}, home, away)


@pytest.fixture(scope="module")
def games():
    formula_term("contest")(build)
    rng = np.random.default_rng(1)
    home = rng.integers(12, size=120)
    away = (home + rng.integers(1, 12, size=120)) % 12
    strength = 0.4 * np.sin(np.arange(12) / 2) + rng.normal(0, 0.2, 12)
    yield pd.DataFrame(
        {"home": home, "away": away, "goals": rng.poisson(4 * np.exp(strength[home] - strength[away]))}
    )
    del BUILDERS["contest"]


def fit_to(games, **options):
    return gs.stan_glm(
        "goals ~ contest(home, away)", games, family="poisson", chains=2, seed=1, quiet=True, **options
    )


@pytest.fixture(scope="module")
def fit(games):
    return fit_to(games, method="ep")


@pytest.mark.parametrize("engine", ENGINES)
def test_it_fits_alike_by_nuts_and_expectation_propagation(games, fit, engine):
    nuts = fit_to(games, engine=engine)
    assert fit.method == "ep" and fit.converged
    monte_carlo.assert_close(monte_carlo.parameters(fit), monte_carlo.parameters(nuts), 0.1, 0.1)
    monte_carlo.assert_close(monte_carlo.fitted(fit), monte_carlo.fitted(nuts), 0.1, 0.1)


def test_it_stands_beside_autoregressive_errors(games):
    """With rho fixed at zero, a SAR model is a plain regression, which another program fits."""
    options = {"chains": 2, "seed": 1, "quiet": True}
    noise, W = gs.exponential(1), gs.row_standardize(gs.adjacency_matrix(10, 12))
    plain = gs.stan_glm("goals ~ contest(home, away)", games, prior={"sigma": noise}, method="ep", **options)
    sar = gs.stan_sar(
        plain.formula, games, C=W, prior={"sar_scale": noise, "sar_rho": gs.fixed(0)}, **options
    )
    monte_carlo.assert_close(monte_carlo.fitted(sar), monte_carlo.fitted(plain), 0.1, 0.1)


def test_it_predicts_saves_and_reports(games, fit, tmp_path):
    strength, new = fit.effect("strength", summary=False), pd.DataFrame({"home": [3], "away": [7]})
    expected = fit.as_matrix("intercept")[:, 0] + strength[:, 3] - strength[:, 7]
    fit.save(tmp_path / "games.gsfit")
    for own in (fit, gs.load(tmp_path / "games.gsfit")):
        np.testing.assert_allclose(own.predict(new, summary=False)[:, 0], expected)
    with pytest.raises(ValueError, match="no effects for new levels"), pytest.warns(match="not fitted to 12"):
        fit.predict(new.assign(away=12))
    with pytest.warns(gs.GeostanpyWarning, match="no maps"):
        fit.report(tmp_path / "games.html")
    assert "a strength for each team in home and away" in (tmp_path / "games.html").read_text(
        encoding="utf-8"
    )
