"""Tell from a model's offset what its rates mean, so that figures can say so."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_between, warn
from .._fit import Outline, exposure
from .._types import Array
from ..formula.syntax import Node, parse

_EXPECTED = re.compile(r"(log[_.]?)?(e|ex|exp|e[_.].*|exp[_.\d].*|.*expect.*)", re.IGNORECASE)
_PEOPLE = re.compile(r"pop|person|people|resident|inhabit", re.IGNORECASE)
_RARE = 0.05
#: A threshold this many times above or below every value is taken for a slip of units.
_FAR = 10


@dataclass(frozen=True)
class Unit:
    """What a fit's values are.

    Attributes
    ----------
    kind : {"value", "count", "proportion", "rate", "risk"}
        A "risk" is relative to expected counts.
    label : str
    factor : float
        What the values are multiplied by to match `label`.
    """

    kind: str
    label: str
    factor: float = 1.0

    @property
    def phrase(self) -> str:
        """The label, for the middle of a sentence."""
        return self.label if self.kind == "value" else self.label[0].lower() + self.label[1:]


def unit_of(fit: Any, about: Outline, rates: bool = True, per: float | None = None) -> Unit:
    """Return the unit of a fit's fitted values. With `per`, rates are for that many people or trials."""
    design, family = about.design, fit.family
    outcome, right = parse(design.formula)
    relative = family.is_count and rates and (family.has_trials or design.offset.any())
    if per is not None and not relative:
        raise ValueError("`per` applies to rates, which need counts with an offset or trials. Leave it out.")
    if not family.is_count:
        return Unit("value", outcome.text if outcome else "Value")
    if not relative:
        return Unit("count", "Count")
    sizes = exposure(fit, about)
    known = np.isfinite(design.y) & (sizes > 0)
    overall = design.y[known].sum() / sizes[known].sum() if known.any() else np.nan
    per = None if per is None else check_between(per, "per", 0)
    if not family.has_trials:
        return _offset_unit(about.table, list(dict.fromkeys(_offset_columns(right))), sizes, overall, per)
    if np.nanmax(sizes) <= 1 and per is None:
        return Unit("proportion", "Probability")
    if per is None and not overall < _RARE / 2:
        return Unit("proportion", "Proportion")
    return _per(per or 100_000)


def warn_if_far(threshold: float, values: Array) -> None:
    """Warn of a threshold that is far outside all the values that it is compared with."""
    values = values[np.isfinite(values)]
    if len(values) and (abs(threshold) > _FAR * np.abs(values).max() or 0 < _FAR * threshold < values.min()):
        warn(
            f"The threshold {threshold:g} is far outside the fitted values, which run from "
            f"{values.min():.3g} to {values.max():.3g}. A threshold is on the scale of fitted(), or else on "
            "that which `per` sets: 80 per 100,000 is threshold=0.0008, or threshold=80 with per=100_000."
        )


def _offset_unit(data: pd.DataFrame, names: list[str], sizes: Array, overall: float, per: Any) -> Unit:
    names = [name for name in names if name in data]
    base = _divisor(data[names[0]], sizes) if len(names) == 1 else None
    if per is not None:
        return _per(per, base or 1)
    people = any(_PEOPLE.search(name) for name in names)
    if any(_EXPECTED.fullmatch(name) for name in names):
        return Unit("risk", "Relative risk")
    if base is not None and base > 1:
        return _per(base, base)
    # Expected counts add up to about the observed ones, even if they come from a population column.
    if 0.8 < overall < 1.25 and not (people and base == 1):
        return Unit("risk", "Relative risk")
    if overall < _RARE or (people and np.isnan(overall)):
        return _per(100_000)
    return Unit("rate", f"Rate per unit of {names[0] if base == 1 else 'exposure'}")


def _per(per: float, base: float = 1) -> Unit:
    return Unit("rate", f"Rate per {per:,.10g}", per / base)


def _divisor(column: pd.Series, sizes: Array) -> float | None:
    """Return the power of ten by which a column was divided to give the exposure, if it was."""
    if not pd.api.types.is_numeric_dtype(column) or not (sizes > 0).any():
        return None
    ratio = column.to_numpy(float)[sizes > 0] / sizes[sizes > 0]
    power = 10.0 ** np.round(np.log10(ratio[0])) if ratio[0] > 0 else np.nan
    return float(power) if np.allclose(ratio, power, rtol=1e-6, atol=0) else None


def _offset_columns(node: Node, inside: bool = False) -> Iterator[str]:
    if inside and node.kind == "name":
        yield node.value
    for operand in node.operands:
        yield from _offset_columns(operand, inside or (node.kind, node.value) == ("call", "offset"))
