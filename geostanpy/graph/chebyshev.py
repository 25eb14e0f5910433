"""Chebyshev series of costly smooth functions, refined until they are accurate enough."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import fft

from .._types import Array


def refinements(function: Callable[[float], Any], degrees: Iterable[int]) -> Iterator[Array]:
    """Yield the coefficients, along the first axis, of a function on [-1, 1] for each of the `degrees`.

    If each degree is double the last, every earlier evaluation is reused.
    """
    known: dict[float, Any] = {}
    for degree in degrees:
        angles = np.arange(degree + 1) / degree
        for angle, node in zip(angles, np.cos(np.pi * angles), strict=True):
            if angle not in known:
                known[angle] = function(node)
        series = fft.dct(np.array([known[angle] for angle in angles]), type=1, axis=0, overwrite_x=True)
        series /= degree
        series[[0, -1]] /= 2
        yield series
