"""The `local` argument of `splm` and `spglm`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import check_integer, listing, warn
from .correlation import KERNELS

_DEFAULT_NEIGHBORS = 30
#: The rows above which an exact fit takes minutes, for Gaussian and for other data.
_MANY_ROWS = {True: 5000, False: 3000}
#: Covariances that oscillate, so that near points do not screen a point from far ones.
_UNSCREENED = ("cosine", "wave", "jbessel")


def check_local(local: Any, kind: str) -> dict[str, int] | bool | None:
    """Return the options of a nearest-neighbour fit; for an exact one, None or False as given."""
    if local is None or isinstance(local, bool | np.bool_):
        if not local:
            return None if local is None else False
        local = {}
    if not isinstance(local, Mapping):
        raise ValueError(f"`local` must be True, False or a dict such as {{'neighbors': 30}}, not {local!r}.")
    if unknown := [key for key in local if key != "neighbors"]:
        raise ValueError(
            f"`local` takes only 'neighbors', not {listing(unknown)}. It conditions each point on its "
            "nearest neighbours, and does not split the data into partitions as spmodel does."
        )
    if kind in _UNSCREENED:
        raise ValueError(
            f"`local` does not serve the {kind!r} covariance, which oscillates, so that far points matter as "
            "well as near ones. Use local=False, or a covariance that falls with distance."
        )
    return {"neighbors": check_integer(local.get("neighbors", _DEFAULT_NEIGHBORS), "neighbors")}


def suggest_local(n: int, kind: str, gaussian: bool) -> None:
    """Tell of `local` before an exact fit that will be slow."""
    if n > _MANY_ROWS[gaussian] and kind in KERNELS and kind not in _UNSCREENED:
        warn(
            f"An exact fit to {n:,} points is slow, as its time grows with the cube of their number. "
            "local=True gives nearly the same answers far sooner; local=False keeps the exact fit and hides "
            "this message."
        )


def strain(solution: Any) -> list[str]:
    """Describe a fit that the approximation serves poorly."""
    message = (
        "The field is very smooth and the data have little noise, which the nearest-neighbour approximation "
        "serves poorly: standard errors may be too small. Check that more `neighbors` in `local` give the "
        "same answers, or use a rougher covariance such as 'exponential'."
    )
    return [message] if getattr(solution, "strained", False) else []
