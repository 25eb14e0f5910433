"""The register of classes that a saved fit may hold."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

REGISTER: dict[str, Any] = {}
_KEYS: dict[type, dict[str, str]] = {}


def saveable(tag: str, **keys: str) -> Callable[[T], T]:
    """Let a dataclass be written to a saved fit, under a tag that never changes.

    Each field is stored under a key of the documented schema: its name without a leading underscore, unless
    `keys` maps the field to another. So a field can be renamed without changing the format. A field holds
    None, numbers, text, arrays, sparse arrays, pandas objects, other saveable classes, or lists, tuples and
    dicts of these. Derived state belongs in a ``cached_property``, which is not stored.
    """

    def register(cls: T) -> T:
        REGISTER[tag], _KEYS[cls] = cls, keys
        return cls

    return register


def schema(cls: Any) -> dict[str, str]:
    """Return the key of each field of a saveable class."""
    return {
        field.name: _KEYS[cls].get(field.name, field.name.lstrip("_")) for field in dataclasses.fields(cls)
    }
