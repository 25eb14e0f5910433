"""Independent draws from an approximate posterior, with a verdict on their accuracy."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import check_memory
from .._runtime import progress_bar
from .._types import Array
from . import checks
from .ep import BLOCK
from .integration import Design
from .methods import Anchored, Laplace, Method, Propagation
from .rotated import RotatedSystem, interaction_of
from .search import Peak
from .system import System
from .terms import spans

_MOST_WORK = 1.25e7  # rows or effects, by the points of a grid


@dataclass
class Draws:
    """Draws along the first axis, and what is known of their errors.

    Attributes
    ----------
    values, effects : dict of ndarray
        Of each hyperparameter and each term.
    coef : ndarray
        In the coordinates of `Coefficients`, followed by those of any basis.
    rows : dict of ndarray
        From expectation propagation: each row's ``elpd_loo``, and ``loo_ess``, the share of the design that
        is left once it is reweighted without the row.
    unsettled : float
        The share of draws from points at which the iteration did not settle.
    effective : float
        As in `Design`.
    errors : ndarray or None
        The estimated error, in sds, of each row's fitted value and then of each coefficient; None if the
        check itself failed.
    shifts : dict of float
        The same for the median of each hyperparameter.
    """

    values: dict[str, Array]
    coef: Array
    effects: dict[str, Array]
    effective: float
    rows: dict[str, Array] = field(default_factory=dict)
    unsettled: float = 0.0
    errors: Array | None = None
    shifts: dict[str, float] = field(default_factory=dict)


def is_large(system: System) -> bool:
    """Tell whether a model is too large for a search that starts afresh at each point."""
    size = max(sum(term.size for term in system.terms), len(system.offset))
    many = size * 5 ** min(len(system.hyper.free), 4) > _MOST_WORK
    return many or interaction_of(system.terms) is not None


def draw_posterior(
    system: System, peak: Peak | None, method: str, count: int, rng: np.random.Generator, quiet: bool | None
) -> Draws:
    """Draw by the method "laplace" or "ep". Without a `peak`, the model is taken as large and is searched.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the model has no normal approximation.
    """
    _check_room(system, count)
    with np.errstate(all="ignore"):
        with progress_bar("Hyperparameters", quiet, unit=" points") as bar:
            if peak is None:
                if (interaction := interaction_of(system.terms)) is not None:
                    system = RotatedSystem(system, interaction)
                own: Method = (anchored := Anchored(system, bar.update))
                peak = anchored.search()
            else:
                own = (Laplace if method == "laplace" else Propagation)(system, bar.update)
            design = own.design(peak, rng)
        owners = design.owners(count, rng, own.most_points)
        effects = {term.name: np.empty((count, term.size)) for term in system.terms}
        values, coef = design.draws(system.hyper, owners, rng), np.empty((count, system.X.shape[1]))
        draws = Draws(values, coef, effects, design.effective)
        with progress_bar("Draws", quiet, total=count) as bar:
            mixture = _fill(draws, own, design, owners, rng, bar)
            draws.rows = _cross_validate(own.held_out(design))
            _check(draws, own, design, owners, mixture)
    return draws


def _check_room(system: System, count: int) -> None:
    if system.terms:
        largest, total = (
            max(system.terms, key=lambda term: term.size),
            sum(term.size for term in system.terms),
        )
        check_memory(
            (count + 300.0) * total,
            f"{count:,} draws of {total:,} effects, {largest.size:,} of them in the term {largest.name!r},",
            "Keep fewer draws with `iter` or `chains`, or use fewer areas or times.",
        )


def _fill(
    draws: Draws, method: Method, design: Design, owners: Array, rng: np.random.Generator, bar: Any
) -> checks.Mixture:
    """Draw the effects and coefficients at each point."""
    system, (points, counts) = method.system, np.unique(owners, return_counts=True)
    size, places = len(system.offset) + len(system.coefficients.back), spans([t.size for t in system.terms])
    mixture = checks.Mixture(points, counts / len(owners), *np.zeros((3, len(points), size)))
    expand, width = system.expansion.shape[0] != system.expansion.shape[1], max(size, *system.expansion.shape)
    for j, point in enumerate(points):
        local, rows = method.local(*method.point(design, point)), np.flatnonzero(owners == point)
        mixture.means[j], mixture.variances[j] = local.mean, local.variance
        mixture.skews[j, : len(local.skew)] = local.skew
        draws.unsettled += mixture.shares[j] * (not local.sound)
        for block in np.array_split(rows, min(-(-len(rows) * width // BLOCK), len(rows))):
            latent, coef = local.sample(rng, len(block))
            latent, draws.coef[block] = system.expansion @ latent if expand else latent, coef.T
            for stored, place in zip(draws.effects.values(), places, strict=True):
                stored[block] = latent[place].T
            bar.update(len(block))
    return mixture


def _cross_validate(points: Iterable[tuple[float, Array]]) -> dict[str, Array]:
    """Average held-out densities over the hyperparameters' posterior without each row: a harmonic mean."""
    inverse = square = np.array(-np.inf)
    for weight, densities in points:
        inverse = np.logaddexp(inverse, np.log(weight) - densities)
        square = np.logaddexp(square, np.log(weight) - 2 * densities)
    return {"elpd_loo": -inverse, "loo_ess": np.exp(2 * inverse - square)} if inverse.ndim else {}


def _check(draws: Draws, method: Method, design: Design, owners: Array, mixture: checks.Mixture) -> None:
    system, n = method.system, len(method.system.offset)
    try:
        change = method.discrepancy(design)
    except np.linalg.LinAlgError:
        return
    draws.errors = mixture.errors(
        change, lambda v: np.hstack([system.family.inverse_link(v[:, :n]), v[:, n:]])
    )
    draws.errors = np.maximum(draws.errors, mixture.tail_errors(system.family.inverse_link))
    draws.shifts = {
        name: checks.median_shift(draws.values[name], change.heights[owners]) for name in system.hyper.free
    }
