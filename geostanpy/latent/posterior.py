"""Independent draws from an approximate posterior, with estimates of their errors.

See "Integration over hyperparameters" and "The self-check" in docs/methods.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import check_memory
from .._runtime import in_threads, progress_bar
from .._types import Array
from . import checks
from .anchored import Anchored
from .ep import BLOCK
from .importance import resample
from .integration import integrate
from .methods import Laplace, Method, PointPosterior, Propagation, Visits
from .quadrature import Quadrature
from .rotated import RotatedSystem, interaction_of
from .search import Peak
from .system import System
from .terms import spans

#: The size of a model times the points of a grid, above which it takes the large route.
_MOST_WORK = 1.25e7
_BLOCK_WIDTHS = 8, 32  # the fewest and the most draws at once
_CHECKED_AT_ONCE = 1024  # variables
_WORKING_COPIES = 300  # of the effects, which the solvers may hold beside the draws


@dataclass
class Draws:
    """Draws along the first axis, and their estimated errors in posterior sds.

    Attributes
    ----------
    values, effects : dict of ndarray
        Of each hyperparameter and each term.
    coef : ndarray
        In the coordinates of `Coefficients`, followed by those of any basis.
    interpolation_errors : dict of float
        Of each hyperparameter's median or 95% limits, from the integration.
    point_error : float
        Of the effects, from the number of points that their draws come from.
    rows : dict of ndarray
        From expectation propagation: each row's ``elpd_loo``, and ``loo_ess``, the share of the quadrature
        that is left once it is reweighted without the row.
    unsettled : float
        The share of draws from points at which the iteration did not settle.
    errors : ndarray or None
        Of each row's fitted value and then of each coefficient, from the approximation at each point; None if
        the check itself failed.
    value_errors : dict of float
        The same for each hyperparameter.
    """

    values: dict[str, Array]
    coef: Array
    effects: dict[str, Array]
    interpolation_errors: dict[str, float]
    point_error: float
    rows: dict[str, Array] = field(default_factory=dict)
    unsettled: float = 0.0
    errors: Array | None = None
    value_errors: dict[str, float] = field(default_factory=dict)


def is_large(system: System) -> bool:
    """Tell whether a model is too large for a search that starts afresh at each point."""
    grid_points = 5 ** min(len(system.hyper.free), 4)
    return system.size * grid_points > _MOST_WORK or interaction_of(system.terms) is not None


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
            chosen, peak = _method_and_peak(system, peak, method, bar.update)
            quadrature = integrate(chosen.evaluate, system.hyper, peak, chosen.effort, rng)
        weights = quadrature.thinned(chosen.points_of_draws, rng)
        owners = rng.permutation(resample(weights, count, rng))
        draws = Draws(
            quadrature.draws(owners, rng, [term.reported_together for term in system.terms]),
            np.empty((count, system.X.shape[1])),
            # Each level's draws lie side by side in memory, which is how summaries read them.
            {term.name: np.empty((term.size, count)).T for term in system.terms},
            quadrature.interpolation_errors,
            quadrature.error(weights),
        )
        points = np.unique(owners)
        rngs = dict(zip(points, rng.spawn(len(points)), strict=True))
        with progress_bar("Draws", quiet, total=count) as bar:

            def visit(point: int) -> tuple[int, float, PointPosterior]:
                places = np.flatnonzero(owners == point)
                found = chosen.posterior(*quadrature.point(point), rngs[point])
                _fill(draws, places, chosen.system, found, rngs[point])
                bar.update(len(places))
                return point, len(places) / count, replace(found, sample=None)

            # The points with most draws go first, so that the threads end together.
            visits = in_threads(visit, sorted(points, key=lambda point: -weights[point]))
            draws.rows = _cross_validate(chosen.held_out(quadrature, visits))
            _check(draws, chosen, quadrature, visits)
    return draws


def _method_and_peak(system: System, peak: Peak | None, method: str, tick: Any) -> tuple[Method, Peak]:
    if peak is not None:
        return (Laplace if method == "laplace" else Propagation)(system, tick), peak
    interaction = interaction_of(system.terms)
    anchored = Anchored(system if interaction is None else RotatedSystem(system, interaction), tick)
    return anchored, anchored.peak


def _check_room(system: System, count: int) -> None:
    if system.terms:
        largest = max(system.terms, key=lambda term: term.size)
        total = sum(term.size for term in system.terms)
        check_memory(
            float(count + _WORKING_COPIES) * total,
            f"{count:,} draws of {total:,} effects, {largest.size:,} of them in the term {largest.name!r},",
            "Keep fewer draws with `iter` or `chains`, or use fewer areas or times.",
        )


def _fill(
    draws: Draws, places: Array, system: System, found: PointPosterior, rng: np.random.Generator
) -> None:
    """Draw the effects and coefficients from one point into their `places`, in blocks that fit a cache."""
    block_size = int(np.clip(BLOCK // system.latent.Z.shape[1], *_BLOCK_WIDTHS))
    blocks = np.array_split(places, -(-len(places) // block_size))

    def fill(task: tuple[Array, np.random.Generator]) -> None:
        block, own_rng = task
        latent, coef = found.sample(own_rng, len(block))
        effects, draws.coef[block] = system.effects(latent), coef.T
        for stored, span in zip(draws.effects.values(), spans([t.size for t in system.terms]), strict=True):
            stored.T[:, block] = effects[span]

    in_threads(fill, list(zip(blocks, rng.spawn(len(blocks)), strict=True)))


def _cross_validate(points: Iterable[tuple[float, Array]]) -> dict[str, Array]:
    """Average held-out densities over the hyperparameters' posterior without each row: a harmonic mean."""
    inverse = square = np.array(-np.inf)
    for weight, log_densities in points:
        inverse = np.logaddexp(inverse, np.log(weight) - log_densities)
        square = np.logaddexp(square, np.log(weight) - 2 * log_densities)
    return {"elpd_loo": -inverse, "loo_ess": np.exp(2 * inverse - square)} if inverse.ndim else {}


def _check(draws: Draws, method: Method, quadrature: Quadrature, visits: Visits) -> None:
    """Enter the errors of the approximation at each point."""
    inverse_link, n = method.system.family.inverse_link, len(method.system.offset)
    draws.unsettled = sum(share for _, share, found in visits if not found.settled)
    try:
        change = method.discrepancy(quadrature, visits)
    except np.linalg.LinAlgError:
        return
    points, shares, found = zip(*visits, strict=True)
    count = len(found[0].mean)

    def errors_of(part: slice) -> Array:
        def table(name: str) -> Array:
            return np.array([np.broadcast_to(getattr(own, name), count)[part] for own in found])

        def outward(v: Array) -> Array:
            rows = max(n - part.start, 0)
            return np.hstack([inverse_link(v[:, :rows]), v[:, rows:]])

        mixture = checks.NormalMixture(np.array(shares), table("mean"), np.sqrt(table("variance")))
        better = mixture.changed(change.of(part), np.array(points), table("lacking_skew"))
        return checks.errors(mixture, better, outward)

    parts = [slice(first, first + _CHECKED_AT_ONCE) for first in range(0, count, _CHECKED_AT_ONCE)]
    draws.errors = np.concatenate(in_threads(errors_of, parts))
    draws.value_errors = quadrature.reweighting_errors(change.log_ratios)
