"""The container for ArviZ before 1.0, which is all that Python 3.11 gets.

That ArviZ takes only an ``InferenceData``; arviz-stats and ArviZ 1 take only a ``DataTree``. This is the
former, and passes for the latter.
"""

from typing import Any

import arviz
import xarray


class _Group(xarray.Dataset):
    """A dataset that answers as a node of a tree."""

    __slots__ = ()

    def to_dataset(self, inherit: bool = True) -> xarray.Dataset:
        return xarray.Dataset(self.data_vars, self.coords, self.attrs)

    dataset = ds = property(to_dataset)


class InferenceTree(arviz.InferenceData):
    """An ``InferenceData`` that also answers as a ``DataTree``."""

    def __init__(self, **groups: xarray.Dataset) -> None:
        nodes: dict[str, Any] = {name: _Group(x.data_vars, x.coords, x.attrs) for name, x in groups.items()}
        super().__init__(**nodes)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(xarray.DataTree, name):
            raise AttributeError(name)
        return getattr(self.to_datatree(), name)

    def __getitem__(self, key: str) -> Any:
        return self.to_datatree()[key] if "/" in key else super().__getitem__(key)


xarray.DataTree.register(InferenceTree)
