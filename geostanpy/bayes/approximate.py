"""``method="laplace"`` and ``"ep"``: their draws in the model's own terms, and their doubts in words."""

from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from ..latent.pooling import pooled
from ..latent.posterior import Draws, draw_posterior, is_large
from ..latent.search import Peak
from ..latent.system import System

__all__ = ["Approximate", "Declined", "approximate", "default_draws", "is_large", "pooled"]

#: The estimated error, in posterior sds, at which each method warns, so as to catch every true one of 0.3.
#: The Laplace check overstates the errors of fitted values and coefficients, though not of hyperparameters.
TOLERATED = {"laplace": 0.33, "ep": 0.21}
_TOLERATED_HYPER = 0.25  # the same for a hyperparameter, and for any error of integrating over them
_UNSETTLED = 0.02  # of the draws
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
    system: System,
    rows: Array,
    peak: Peak | None,
    method: str,
    count: int,
    rng: np.random.Generator,
    quiet: bool,
) -> Approximate:
    """Return `count` approximate draws. A model that `is_large` takes no `peak`.

    `rows` has the row of the system for each row of the data, as from `pooled`.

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
    # Leaving out a pooled row is not leaving out a row of the data, so `loo` must then weigh the draws.
    held_out = draws.rows if len(rows) == len(system.offset) else {}
    doubts = _doubts(draws, rows, len(system.offset), TOLERATED["ep" if peak is None else method])
    return Approximate(draws.values, coef, draws.effects, doubts, held_out)


def _doubts(draws: Draws, rows: Array, n: int, limit: float) -> list[str]:
    """Put the errors of a system of n rows into words, if they exceed their limits."""
    doubts = []
    if draws.unsettled > _UNSETTLED:
        doubts.append(f"its iteration did not settle for {draws.unsettled:.0%} of the draws")
    integration = draws.interpolation_errors | {"the effects": draws.point_error}
    if off := _exceeding(integration, _TOLERATED_HYPER):
        doubts.append(
            "the hyperparameters' posterior is too far from normal to integrate over, "
            f"which may move, by so many posterior sds, {', '.join(off)}"
        )
    if draws.errors is None:
        return [*doubts, "the posterior is too far from normal for its accuracy to be checked"]
    fitted, coef = draws.errors[rows], draws.errors[n:]
    errors = {
        f"{np.sum(~(fitted <= limit)):,} of {len(rows):,} fitted values": fitted.max(),
        "the coefficients": coef.max(initial=0),
    }
    if off := _exceeding(errors, limit) + _exceeding(draws.value_errors, _TOLERATED_HYPER):
        doubts.append(f"it may be off, by up to so many posterior sds, in {', '.join(off)}")
    return doubts


def _exceeding(errors: dict[str, float], limit: float) -> list[str]:
    """Name the errors that are above a limit or unknown, with their sizes."""
    return [f"{what} ({np.fmin(size, 99):.2g})" for what, size in errors.items() if not size <= limit]
