from .._types import Array

class NoCoalescence(RuntimeError):
    """The chains had not met after `max_sweeps` sweeps. The message gives the value of eta."""

class Graph:
    """A symmetric graph without loops, from the sorted index arrays of a CSR matrix."""

    def __init__(self, indptr: Array, indices: Array) -> None: ...

def pseudolikelihood(
    graph: Graph, X: Array, offset: Array, Z: Array, theta: Array, threads: int
) -> tuple[Array, Array]:
    """Return minus the log pseudolikelihood, and its gradient, for each row of `Z` (uint8)."""

def refit(
    graph: Graph, X: Array, offset: Array, Z: Array, theta: Array, inverse_hessian: Array, threads: int
) -> Array:
    """Return the estimate near `theta` for each row of `Z`; NaN where quasi-Newton steps do not settle."""

def sample(graph: Graph, linear: Array, eta: float, keys: Array, max_sweeps: int, threads: int) -> Array:
    """Return one exact draw (a row of uint8) for each random key (uint64)."""

def exchange(
    graph: Graph,
    X: Array,
    offset: Array,
    z: Array,
    theta: Array,
    steps: Array,
    log_uniforms: Array,
    keys: Array,
    sigma: float,
    eta_max: float,
    max_sweeps: int,
) -> Array:
    """Continue the chain from `theta`, for one iteration per row of `steps`."""
