"""The ``prep_*`` functions: a graph as data for a Stan program."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_between, check_choice, check_integer, check_memory, suggestion
from .._types import Array, GraphLike
from ..graph.areas import Areas, arrange
from ..graph.build import adjacency_matrix
from ..graph.core import as_graph, require_symmetric, row_standardize, split_labels
from ..graph.logdet import WHOLE_WINDOW, eigenvalues, log_determinant, rho_limits
from ..graph.spectrum import components, icar_scale, symmetric_form
from ..latent.structures import Car, Sar

_EIGENVALUE_LIMIT = 5000


def csr_data(name: str, matrix: sparse.csr_array) -> dict[str, Any]:
    """Return a sparse matrix as the arguments of Stan's ``csr_matrix_times_vector``."""
    parts = {"nnz": matrix.nnz, "w": matrix.data, "v": matrix.indices + 1, "u": matrix.indptr + 1}
    return {f"{name}_{part}": value for part, value in parts.items()}


def edge_data(matrix: sparse.csr_array) -> dict[str, Any]:
    """Return a symmetric matrix as Stan data, with each pair of neighbours once."""
    pairs = sparse.triu(matrix, k=1).tocoo()
    return {"n_edges": pairs.nnz, "node1": pairs.row + 1, "node2": pairs.col + 1, "weight": pairs.data}


class Parts(Mapping[str, Any]):
    """Data for a Stan program: pass it as it is, or merge it with more, as in ``parts | {"y": y}``.

    Entries can also be read as attributes. Costly ones are computed when first read. Matrices, labels and
    eigenvalues that Stan could not take are available by name, but left out of iteration.
    """

    def __init__(self, weights: sparse.csr_array, ids: pd.Index | None) -> None:
        self._weights, self._ids = weights, ids

    def _stan(self) -> dict[str, Any]:
        """Return what Stan gets; a callable stands for a costly value."""
        lower, upper = rho_limits(self._weights)
        limits = {"rho_lims": np.array([lower, upper]), "rho_min": lower, "rho_max": upper}
        series: dict[str, Callable[[], Any]] = {
            "n_logdet": lambda: len(self._series),
            "logdet_series": lambda: self._series,
        }
        return {"n": self._weights.shape[0], **limits, **series, "logdet_window": np.array(WHOLE_WINDOW)}

    def _other(self) -> dict[str, Any]:
        return {}

    @cached_property
    def _entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self._stan(), self._other()

    @cached_property
    def _series(self) -> Array:
        return log_determinant(self._weights).series(*rho_limits(self._weights))

    @cached_property
    def _eigenvalues(self) -> Array:
        n = self._weights.shape[0]
        check_memory(3.0 * n * n, f"All eigenvalues of {n:,} areas", "Use `logdet_series` instead.")
        return eigenvalues(self._weights)

    def __getitem__(self, key: str) -> Any:
        value = (self._entries[0] | self._entries[1])[key]
        return value() if callable(value) else value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name.removesuffix("_")]
        except KeyError:
            raise AttributeError(f"There is no entry {name!r}. {suggestion(name, self)}") from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries[0])

    def __len__(self) -> int:
        return len(self._entries[0])

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**other, **self}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_entries"}

    def __repr__(self) -> str:
        lower, upper = rho_limits(self._weights)
        return (
            f"<{type(self).__name__}: {self._weights.shape[0]} areas, {self._weights.nnz} links, "
            f"rho in ({lower:.4g}, {upper:.4g}); entries {', '.join(self)}>"
        )


class CarParts(Parts):
    """A CAR model with precision ``(diag(M_inv) - rho * A) / scale**2``, where ``A = diag(M_inv) @ C``."""

    def __init__(
        self, C: sparse.csr_array, M_inv: Array, style: str, ids: pd.Index | None, lambda_: bool = True
    ) -> None:
        super().__init__(C, ids)
        self._M_inv, self._style, self._lambda = M_inv, style, lambda_

    def _stan(self) -> dict[str, Any]:
        entries = super()._stan() | csr_data("A", self._A) | {"M_inv": self._M_inv}
        if self._lambda and len(self._M_inv) <= _EIGENVALUE_LIMIT:
            entries["lambda"] = lambda: self._eigenvalues
        return entries

    @property
    def _A(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self._M_inv) @ self._weights).sorted_indices()

    def _other(self) -> dict[str, Any]:
        return {
            "C": self._weights,
            "A": lambda: self._A,
            "style": self._style,
            "lambda": lambda: self._eigenvalues,
        }


class SarParts(Parts):
    """A SAR model with weights `W`."""

    def _stan(self) -> dict[str, Any]:
        W, n = self._weights, self._weights.shape[0]
        ImW = sparse.csr_array(sparse.eye_array(n) - W).sorted_indices()
        off_diagonal = np.flatnonzero(ImW.indices != ImW.tocoo().row) + 1
        entries = super()._stan() | csr_data("W", W) | csr_data("ImW", ImW)
        entries |= {"nImW_w": entries.pop("ImW_nnz"), "Widx": off_diagonal, "nW": len(off_diagonal)}
        if n <= _EIGENVALUE_LIMIT and symmetric_form(W) is not None:
            entries["eigenvalues_w"] = lambda: self._eigenvalues
        return entries

    def _other(self) -> dict[str, Any]:
        return {"W": self._weights, "eigenvalues_w": lambda: self._eigenvalues}


def matched(parts: Parts, data: pd.DataFrame, area: str | None, argument: str) -> tuple[Areas, Any]:
    """Return a table's areas, and prepared parts in their order."""
    areas, order = arrange(parts._weights, parts._ids, data, area, argument)
    return areas, parts if order is None else reordered(parts, order)


def reordered(parts: Parts, order: Array) -> Any:
    """Return prepared parts with their areas in another order."""
    W = as_graph(parts._weights[order][:, order])
    return (
        CarParts(W, parts._M_inv[order], parts._style, None)
        if isinstance(parts, CarParts)
        else SarParts(W, None)
    )


def structure_of(parts: Parts, rho: str) -> Any:
    """Return the precision that prepared parts stand for."""
    return Car(rho, parts._weights, parts._M_inv) if isinstance(parts, CarParts) else Sar(rho, parts._weights)


def _announce(parts: Any, quiet: bool) -> Any:
    lower, upper = rho_limits(parts._weights)
    if not quiet:
        print(f"Range of permissible rho values: {lower:.4f}, {upper:.4f}")
    return parts


def _labelled(C: GraphLike, argument: str) -> tuple[sparse.csr_array, pd.Index | None]:
    matrix, ids = split_labels(C, argument)
    return as_graph(matrix, ids, argument=argument), ids


def prep_car_data(
    A: GraphLike,
    style: str = "WCAR",
    *,
    k: float = 1,
    gamma: float = 0,
    lambda_: bool = True,
    stan_fn: str | None = None,
    quiet: bool = False,
) -> CarParts:
    """Prepare a graph for a CAR model, whose covariance is ``inv(I - rho * C) @ M * scale**2``.

    In every style M is diagonal with elements 1 / N_i, for an area with N_i neighbours (1 for an island).

    Parameters
    ----------
    A : matrix, DataFrame, or libpysal Graph or W
        Symmetric adjacency; for "DCAR", the distances between neighbours, and zero elsewhere.
    style : {"WCAR", "ACAR", "DCAR"}
        "WCAR" row-standardises `A`, with N_i its row sums. "ACAR" has C_ij = sqrt(N_j / N_i). "DCAR"
        multiplies that by (d_ij + gamma)^-k over its largest value.
    k, gamma : float
        The power and offset of distances, for "DCAR".
    lambda_ : bool
        Whether to hand Stan the eigenvalues of C, on maps of up to 5,000 areas. geostanpy's own programs
        do not need them.
    stan_fn : {"wcar_normal_lpdf", "car_normal_lpdf"}, optional
        Accepted for compatibility with geostan; one Stan function serves all styles.
    quiet : bool
        Whether to leave out the printed range of rho.

    Returns
    -------
    Mapping
        For Stan: ``n``; ``M_inv``; ``A_nnz``, ``A_w``, ``A_v``, ``A_u`` (``inv(M) @ C`` in compressed rows);
        ``rho_lims``, ``rho_min``, ``rho_max``; ``n_logdet``, ``logdet_series``, ``logdet_window``; and
        ``lambda``. By name only: the sparse matrices ``C`` and ``A``, and ``style``.
    """
    check_choice(style, ["WCAR", "ACAR", "DCAR"], "style")
    if stan_fn is not None:
        check_choice(stan_fn, ["wcar_normal_lpdf", "car_normal_lpdf"], "stan_fn")
    matrix, ids = _labelled(A, "A")
    require_symmetric(matrix, "A CAR model", ids)
    counts = np.diff(matrix.indptr)
    N = np.where(counts > 0, matrix.sum(axis=1) if style == "WCAR" else counts, 1.0)
    if style == "WCAR":
        matrix = row_standardize(matrix)
    else:
        if style == "DCAR" and matrix.nnz:
            gamma = check_between(gamma, "gamma", -matrix.data.min())
            matrix.data = (matrix.data + gamma) ** -check_between(k, "k")
            matrix.data /= matrix.data.max()
        elif (matrix.data != 1).any():
            raise ValueError('The "ACAR" style needs a binary `A`. For distances use "DCAR".')
        matrix.data *= np.sqrt(N[matrix.indices] / np.repeat(N, counts))
    return _announce(CarParts(matrix, N, style, ids, lambda_), quiet)


def prep_sar_data(W: GraphLike, *, quiet: bool = False) -> SarParts:
    """Prepare spatial weights for a SAR model.

    Parameters
    ----------
    W : matrix, DataFrame, or libpysal Graph or W
        The weights, usually row-standardised. They need not be symmetric.
    quiet : bool
        Whether to leave out the printed range of rho.

    Returns
    -------
    Mapping
        For Stan: ``n``; ``W_nnz``, ``W_w``, ``W_v``, ``W_u`` (W in compressed rows); ``nImW_w``, ``ImW_w``,
        ``ImW_v``, ``ImW_u`` (I - W likewise), with the positions ``Widx`` of its ``nW`` off-diagonal values;
        ``rho_lims``, ``rho_min``, ``rho_max``; ``n_logdet``, ``logdet_series``, ``logdet_window``; and
        ``eigenvalues_w`` if they are real and there are at most 5,000. By name only: the sparse ``W``.
    """
    return _announce(SarParts(*_labelled(W, "W")), quiet)


def prep_car_data2(row: int = 100, col: int = 100, *, quiet: bool = False) -> CarParts:
    """Prepare a raster for a CAR model, with rook neighbours and the "WCAR" style.

    Parameters
    ----------
    row, col : int
        The size of the raster. LagCells are numbered row by row.
    quiet : bool
        Whether to leave out the printed range of rho.

    Returns
    -------
    Mapping
        As from `prep_car_data`.
    """
    return prep_car_data(_raster(row, col), quiet=quiet)


def prep_sar_data2(row: int, col: int, *, quiet: bool = False) -> SarParts:
    """Prepare a raster for a SAR model, with row-standardised rook neighbours.

    Parameters
    ----------
    row, col : int
        The size of the raster. LagCells are numbered row by row.
    quiet : bool
        Whether to leave out the printed range of rho.

    Returns
    -------
    Mapping
        As from `prep_sar_data`.
    """
    return prep_sar_data(row_standardize(_raster(row, col)), quiet=quiet)


def _raster(row: int, col: int) -> sparse.csr_array:
    return adjacency_matrix(check_integer(row, "row"), check_integer(col, "col"))


def eigen_grid(row: int = 5, col: int = 5) -> Array:
    """Approximate the eigenvalues of a raster's row-standardised rook weights (Griffith 2000).

    Parameters
    ----------
    row, col : int
        The size of the raster.

    Returns
    -------
    ndarray
        In ascending order. The models do not use them: they compute the true log-determinant.
    """
    row, col = check_integer(row, "row", 2), check_integer(col, "col", 2)
    check_memory(2.0 * row * col, f"The eigenvalues of {row:,} by {col:,} cells", "Use fewer, larger cells.")
    waves = [np.cos(np.linspace(0, np.pi, size)) for size in (row, col)]
    return np.sort(np.add.outer(*waves).ravel() / 2)


def check_scale_factor(scale_factor: Any, k: int) -> Array:
    """Return one positive scale factor for each of `k` components."""
    values = np.atleast_1d(np.asarray(scale_factor, dtype=float))
    if values.shape not in ((1,), (k,)) or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(
            f"`scale_factor` must be one positive number, or one for each of the {k} connected components, "
            "in the order of `prep_icar_data(C)['comp_id']`."
        )
    return np.broadcast_to(values, k)


class IcarParts(dict[str, Any]):
    """Data for an ICAR program. Entries can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def prep_icar_data(C: GraphLike, scale_factor: Any = None) -> IcarParts:
    """Prepare a graph for an intrinsic CAR model in your own Stan program.

    Parameters
    ----------
    C : matrix, DataFrame, or libpysal Graph or W
        Symmetric weights.
    scale_factor : float, sequence of float or "bym2", optional
        One for each connected component; ones by default. "bym2" computes the factors that give each
        component a typical variance of one.

    Returns
    -------
    dict
        With 1-based indices, for Stan: ``n``; ``k`` components, largest first, with ``group_size``,
        ``group_idx`` (areas ordered by component), ``comp_id`` (of each area) and
        ``inv_sqrt_scale_factor``; ``n_edges`` pairs ``node1``, ``node2`` with their ``weight``; and ``A``,
        the indicators of the ``m`` further components of two or more areas, which have intercepts.
    """
    matrix, ids = _labelled(C, "C")
    require_symmetric(matrix, "An ICAR model", ids)
    labels = components(matrix)
    sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
    if isinstance(scale_factor, str):
        check_choice(scale_factor, ["bym2"], "scale_factor")
        scale_factor = icar_scale(matrix)[order[np.cumsum(sizes) - 1]]
    scale = check_scale_factor(1 if scale_factor is None else scale_factor, len(sizes))
    further = np.flatnonzero(sizes > 1)[1:]
    return IcarParts(
        n=len(labels),
        k=len(sizes),
        group_size=sizes,
        **edge_data(matrix),
        group_idx=order + 1,
        m=len(further),
        A=(labels[:, None] == further).astype(float),
        inv_sqrt_scale_factor=1 / np.sqrt(scale),
        comp_id=labels + 1,
    )
