"""``method="laplace"`` and ``"ep"``: their draws in the model's own terms, and their doubts in words."""

from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from ..latent.posterior import Draws, draw_posterior, is_large
from ..latent.search import Peak
from ..latent.system import System

__all__ = ["Approximate", "Declined", "approximate", "default_draws", "is_large"]

#: The estimated error, in posterior sds, at which each method warns, so as to catch every true one of 0.3.
#: The Laplace check overstates the errors of fitted values and coefficients, though not of hyperparameters.
TOLERATED = {"laplace": 0.33, "ep": 0.21}
_TOLERATED_SHIFT = 0.25
_UNSETTLED = 0.02  # of the draws
_FEWEST_POINTS = 25
_MANY_EFFECTS, _FEWER_DRAWS = 50_000, 1000


class Declined(Exception):
    """The method cannot serve the model, for the reason given."""


@dataclass
class Approximate:
    """Independent draws along the first axis, as in `Draws`, but with the model's own coefficients."""

    values: dict[str, Array]
    coef: Array
    effects: dict[str, Array]
    doubts: list[str] = field(default_factory=list)
    rows: dict[str, Array] = field(default_factory=dict)


def default_draws(system: System, count: int) -> int:
    """Return the number of draws to keep in place of `count`, if the user chose none."""
    many = is_large(system) and sum(term.size for term in system.terms) > _MANY_EFFECTS
    return min(count, _FEWER_DRAWS) if many else count


def approximate(
    system: System, peak: Peak | None, method: str, count: int, rng: np.random.Generator, quiet: bool
) -> Approximate:
    """Return `count` approximate draws. A model that `is_large` takes no `peak`.

    Raises
    ------
    Declined
    """
    if system.basis.shape[1]:
        raise Declined("it has a basis of map patterns")
    try:
        draws = draw_posterior(system, peak, method, count, rng, quiet)
    except np.linalg.LinAlgError:
        raise Declined("no normal distribution comes near its posterior") from None
    coef = system.natural(draws.coef, draws.values)
    return Approximate(draws.values, coef, draws.effects, _doubts(draws, system, method), draws.rows)


def _doubts(draws: Draws, system: System, method: str) -> list[str]:
    doubts, n, limit = [], len(system.offset), TOLERATED["ep" if is_large(system) else method]
    if draws.unsettled > _UNSETTLED:
        doubts.append(f"its iteration did not settle for {draws.unsettled:.0%} of the draws")
    if draws.effective < _FEWEST_POINTS:
        doubts.append("the hyperparameters' posterior is too far from normal to integrate over")
    if draws.errors is None:
        return [*doubts, "the posterior is too far from normal for its accuracy to be checked"]
    errors = np.nan_to_num(draws.errors, nan=np.inf, posinf=np.inf)
    found = {
        f"{np.sum(errors[:n] > limit):,} of {n:,} fitted values": errors[:n].max(),
        "the coefficients": errors[n:].max(initial=0),
    }
    found = {what: size for what, size in found.items() if size > limit}
    found |= {name: size for name, size in draws.shifts.items() if size > min(limit, _TOLERATED_SHIFT)}
    off = [f"{what} ({min(size, 99):.2g})" for what, size in found.items()]
    if off:
        doubts.append(f"it may be off, by up to so many posterior sds, in {', '.join(off)}")
    return doubts
