"""The register of classes that a saved fit may hold."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

REGISTER: dict[str, Any] = {}


def saveable(tag: str) -> Callable[[T], T]:
    """Let a dataclass be written to a saved fit, under a tag that never changes.

    The class is stored as its fields, so their names are part of the file format. A field holds None,
    numbers, text, arrays, sparse arrays, pandas objects, other saveable classes, or lists, tuples and
    text-keyed dicts of these. Derived state belongs in a ``cached_property``, which is not stored.
    """

    def register(cls: T) -> T:
        REGISTER[tag] = cls
        return cls

    return register
