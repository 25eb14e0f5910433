"""Integrate out the effects that only the row being scored informs.

Draws of such an effect are no use to a score: in `loo` they follow the row too closely, and in `kfold` they
seldom come near it. Let x hold all effects, with prior precision Q, and let d be a direction in which x can
move without changing the predictor of any row that was fitted. Along that line the posterior is the prior, so
given all else in a draw, a row with design z has the predictor

    eta ~ N(z'x - (z'd) (d'Qx) / (d'Qd), (z'd)^2 / (d'Qd)).

This holds for any such d. The choice of d decides only how much Monte Carlo noise is left.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._types import Array
from ...latent.assembly import Assembly
from ...latent.mode import LatentModel
from ...latent.products import Walk
from ...latent.structures import Intrinsic, Powers, Structure, Values
from ...latent.system import Coefficients
from ...latent.terms import Term, spans
from .linear import Linear
from .predictor import Predictor

_PINNED = 200  # how many times more precisely than in the posterior the fitted rows' predictors are held
_MISMATCH = 1.1  # the mean of u'Qu over its rank, beyond which scales do not go with their effects
_RIDGE = 1e-4  # of the prior precision's diagonal: it tames rounding, and hardly turns the directions


@dataclass
class Spread:
    """By rows and draws: how far a predictor lies above its conditional mean, and the variance about it."""

    excess: Any = 0.0
    variance: Any = 0.0

    @classmethod
    def along(cls, slope: Array, gradient: Array, precision: Array) -> "Spread":
        """Return the spread along a line, given z'd, d'Qx and d'Qd."""
        ratio = np.divide(slope, precision, out=np.zeros_like(precision), where=precision > 0)
        return cls(ratio * gradient, ratio * slope)

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(self.excess + other.excess, self.variance + other.variance)


@dataclass(eq=False)
class _Continued(Structure):
    """A structure in time that was `sampled` up to the last time with data, and then run on to the `whole`.

    Its scaling and its constraints in time are those of the sampled part.
    """

    sampled: Structure
    whole: Structure

    @property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        ratio = self.sampled.parts[0][0][0, 0] / self.whole.parts[0][0][0, 0]
        return [(ratio * matrix, powers) for matrix, powers in self.whole.parts]

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        return self.whole.limits

    @property
    def rank(self) -> int:
        return self.whole.rank

    @property
    def constraints(self) -> Array:
        in_time, in_space = self.whole.factors
        later = np.kron(np.eye(in_time.size - self.sampled.factors[0].size), in_space.constraints)
        return linalg.block_diag(self.sampled.constraints, later)

    @property
    def reduction(self) -> sparse.csr_array | None:
        if (earlier := self.sampled.reduction) is None:
            return None
        return sparse.block_diag([earlier, sparse.eye_array(self.whole.size - self.sampled.size)], "csr")

    def weights(self, values: Values) -> Array:
        return self.whole.weights(values)


def _as_drawn(parts: Predictor, term: Term) -> Term:
    """Return a term with the prior that its draws have, which differs if some are forecasts."""
    sampled, whole = term.as_sampled(parts.regression.used).structure, term.structure
    if sampled.size == whole.size or whole.rank == whole.size:
        return term
    return replace(term, structure=_Continued(sampled, whole))


class OwnLevels:
    """Moves one term's `free` levels, for each row those that it touches."""

    def __init__(self, parts: Predictor, term: Term, free: Array) -> None:
        self.term = term
        directions = sparse.csr_array(term.Z @ sparse.diags_array(free.astype(float)))
        weights, effects = part_weights(parts, term), parts.get(term.name)
        self._slope = directions.power(2).sum(axis=1)
        if isinstance(field := term.structure, Intrinsic) and len(field.constraints):
            # The intercept rises with the largest component's mean, so islands must fall to stay in place.
            rise = directions @ field.constraints[0] / field.constraints[0].sum()
            directions -= sparse.csr_array(rise[:, None]) @ sparse.csr_array(field.island[None].astype(float))
        products = [directions @ matrix for matrix, _ in term.parts]
        self._precision = Linear(
            np.column_stack([(own * directions).sum(axis=1) for own in products]), weights
        )
        self._gradient = Linear(np.empty((parts.n, 0)), np.empty((0, parts.draws)))
        for own, weight in zip(products, weights, strict=True):
            self._gradient = self._gradient.plus(own, effects, weight)

    def spread(self, rows: Any) -> Spread:
        """Return the spread of some rows."""
        return Spread.along(self._slope[rows, None], self._gradient.block(rows), self._precision.block(rows))


def own_levels(parts: Predictor, fitted: Array, most: int) -> list[OwnLevels]:
    """Return the moves of all levels that at `most` so many of the `fitted` rows touch."""
    moves = []
    for term in parts.model.terms:
        free = rows_by_level(term, fitted) <= most
        if (term.Z @ free).any() and _can_move_alone(parts, term):
            moves.append(OwnLevels(parts, _as_drawn(parts, term), free))
    return moves


def rows_by_level(term: Term, rows: Array) -> Array:
    """Count, for each level, the rows that touch it among those where `rows` is true."""
    return rows.astype(float) @ (term.Z != 0)


def _can_move_alone(parts: Predictor, term: Term) -> bool:
    """Tell whether one effect can change with no other: a coefficient may take up a change in their sum."""
    structure = term.structure
    if not isinstance(structure, Intrinsic | Walk):
        return structure.rank == structure.size
    if len(structure.constraints) > 1 and term is not parts.model.term("phi"):
        return False  # only the components of the spatial field have intercepts
    common, basis = term.Z.sum(axis=1), np.linalg.qr(parts.regression.X)[0]
    rest = common - basis @ (common @ basis)
    return parts.model.complete and bool(np.linalg.norm(rest) <= 1e-6 * np.linalg.norm(common))


def part_weights(parts: Predictor, term: Term) -> Array:
    """Return the weight of each of a term's parts in each draw."""
    values = parts.hyperparameters(term)
    each = [term.weights({name: own[s] for name, own in values.items()}) for s in range(parts.draws)]
    return np.transpose(each)


class AllEffects:
    """Moves all terms and coefficients at once, within their constraints.

    A row's direction is the covariance of x with its predictor, given the predictors of the `fitted` rows, at
    the median of the hyperparameters. If they do not vary, no noise is left from the effects that it informs.
    The errors of a Gaussian CAR or SAR model are one more term, and the outcome stands for the predictor.

    Parameters
    ----------
    parts : Predictor
    fitted : ndarray
        Which rows were fitted.
    apart : list of str
        The independent terms whose unseen levels the caller moves by itself.
    rng : Generator

    Raises
    ------
    ValueError
        If the precision cannot be factorised.
    """

    def __init__(self, parts: Predictor, fitted: Array, apart: list[str], rng: np.random.Generator) -> None:
        model = parts.model
        self._terms = [_as_drawn(parts, term) for term in model.terms]
        self._effects = [parts.get(term.name) for term in model.terms]
        if model.error is not None:
            self._terms.append(model.error)
            self._effects.append(parts.quantity((parts.outcome() - parts.eta()).block).matrix())
        self._weights = [part_weights(parts, term) for term in self._terms]
        if parts.fit._is_approximate:
            self._weights = [
                _matched(*own, rng) for own in zip(self._terms, self._effects, self._weights, strict=True)
            ]
        self._assembly = assembly = Assembly(self._terms, parts.n)
        self._coefficients, self._coef_gap, self._coef_precision = _normal_coefficients(parts, rng)

        self._moved = np.ones(assembly.size)
        for term, place in zip(self._terms, assembly.places, strict=True):
            if term.name in apart:
                self._moved[place] = rows_by_level(term, fitted) > 0

        variance = (
            parts.quantity(parts.eta().block).reduce(lambda eta: eta.var(axis=1), ["of"])["of"].to_numpy()
        )
        self._pins = fitted * _PINNED / np.where(variance > 0, variance, variance.max())

        values = {name: np.median(own) for t in self._terms for name, own in parts.hyperparameters(t).items()}
        back, columns = self._coefficients.back, self._coefficients.columns
        self._latent = latent = LatentModel(assembly.Z, assembly.pattern, columns, None, assembly.constraints)
        Q = latent.cholesky.matrix(assembly.weights(values) @ assembly.entries(latent.cholesky))
        Q.data[latent.cholesky.diagonal_positions] *= 1 + _RIDGE
        self._barred = np.linalg.qr(latent.constraints.T)[0]
        self._hessian = latent.hessian(Q, self._pins, back.T * np.median(self._coef_precision, axis=1) @ back)

    def spread(self, rows: Array) -> Spread:
        """Return the spread of some rows."""
        Z, X = self._latent.Z, self._latent.X
        latent, coef = self._hessian.solve(self._moved[:, None] * Z[rows].toarray().T, X[rows].T)
        latent -= self._barred @ (self._barred.T @ latent)  # the constraints must hold, whatever the rounding
        change = Z @ latent + X @ coef  # of every row's predictor, along each direction
        slope = change[rows, np.arange(len(rows))]

        coef = self._coefficients.back @ coef
        gradient = coef.T @ (self._coef_precision * self._coef_gap)
        precision = coef.T**2 @ self._coef_precision + (self._pins @ change**2)[:, None]
        directions, places = self._assembly.expansion @ latent, spans([term.size for term in self._terms])
        for term, place, effects, weights in zip(
            self._terms, places, self._effects, self._weights, strict=True
        ):
            for (matrix, _), weight in zip(term.parts, weights, strict=True):
                product = matrix @ directions[place]
                gradient += (effects @ product).T * weight
                precision += np.outer((product * directions[place]).sum(axis=0), weight)
        return Spread.along(slope[:, None], gradient, precision)


def _matched(term: Term, effects: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return a term's weights with its scale drawn again given its effects, if the two do not go together.

    An approximate method draws effects at a few points, and hyperparameters around those. Near zero a scale
    can then be far too small for its effects, which would mislead a move of several terms. Given the effects,
    and a prior that is flat in the scale, u'Qu is chi-square with one degree of freedom less than the rank.
    """
    squares = [np.vecdot(effects @ matrix, effects) for matrix, _ in term.parts]
    form, rank = (weights * squares).sum(axis=0), term.structure.rank
    is_held_by_prior = np.log(weights[0]).var() < 2 / rank  # it varies less than that chi-square would let it
    if is_held_by_prior or form.mean() < _MISMATCH * rank:
        return weights
    return weights * rng.chisquare(max(rank - 1, 1), len(form)) / form


def _normal_coefficients(parts: Predictor, rng: np.random.Generator) -> tuple[Coefficients, Array, Array]:
    """Return the coefficients of known columns, with their gaps from the prior mean and prior precisions.

    A Student-t prior is a normal one with a gamma precision, which is drawn given the coefficient.
    """
    every, draws = parts.model.coefficients(), parts.get("coef")
    if "alpha_phi" in parts.fit._draws:
        draws = np.hstack([draws, parts.get("alpha_phi")])
    known = np.setdiff1d(np.arange(draws.shape[1]), [part.column for part in parts.rows.true_values])
    location, scale, df = every.location[known], every.scale[known], every.df[known]
    gap, heavy = draws[:, known] - location, np.isfinite(df)
    precision = np.tile(scale**-2.0, (parts.draws, 1))
    rate = (df[heavy] * scale[heavy] ** 2 + gap[:, heavy] ** 2) / 2
    precision[:, heavy] = rng.gamma((df[heavy] + 1) / 2, 1 / rate)
    return Coefficients(every.X[:, known], location, scale, df), gap.T, precision.T
