"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None
#: A SciPy sparse or dense matrix, a labelled DataFrame, or a libpysal ``Graph`` or ``W``.
GraphLike: TypeAlias = Any
