"""Fitted or new rows, as a model's terms read them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._errors import refuse_areas
from .._types import Array
from ..graph.areas import Areas
from .design import grouping
from .expressions import Expression
from .syntax import parse


def label_of(text: str) -> str:
    """Return a variable of a formula as results name it."""
    return text.replace("`", "")


@dataclass(eq=False)
class ModelRows:
    """Some rows, with what is needed to read them as the fitted ones were.

    Attributes
    ----------
    data : DataFrame
    areas : Areas
        The model's.
    fitted : DataFrame
        The rows that the model was built on, which may be `data` itself.
    """

    data: pd.DataFrame
    areas: Areas
    fitted: pd.DataFrame

    @cached_property
    def area_codes(self) -> Array:
        """The position of each row's area among the model's."""
        return self.areas.codes if self.data is self.fitted else self.areas.locate(self.data, self.fitted)

    def numbers(self, text: str) -> Array:
        """Evaluate a numeric variable; ``scale(x)`` and the like keep what the fitted rows taught them."""
        variable = Expression(parse(f"~ {text}")[1])
        values = variable(self.fitted)
        if self.data is not self.fitted:
            values = variable(self.data)
        if isinstance(values, pd.Categorical) or values.ndim > 1:
            raise ValueError(f"A slope or a smooth needs one numeric covariate, which {text!r} is not.")
        problem = f"The covariate {text!r} is missing or infinite"
        refuse_areas(~np.isfinite(values), self.data.index, problem, "Fill in these values.")
        return values.astype(float)

    def groups(self, formula: str, argument: str = "formula") -> pd.Index:
        """Return each row's value of a grouping variable, given as ``"~ g"`` or as a column's name."""
        return pd.Index(np.asarray(grouping(formula, self.data, argument)))
