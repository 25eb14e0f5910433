"""Hand the draws to other tools."""

from contextlib import suppress
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..posterior import Posterior
from .density import LeftOut, informative
from .parameters import Variable, join, labels_of, select, stored_variables
from .predictor import NotStored, Predictor, shape_of

_FEWER = "Name fewer parameters in `pars`."


def as_matrix(fit: Posterior, pars: Any = None) -> Array:
    """Return posterior draws, one row a draw, chain after chain.

    Parameters
    ----------
    pars : str or list of str, optional
        Rows of the summary; whole vectors under geostan's names, such as "beta", "gamma", "alpha_re",
        "phi", "beta_ev", "x_true" or "fitted"; or elements such as "phi[13001]", by area id. By default
        the rows of the summary, then all other stored parameters.

    Returns
    -------
    ndarray
        Its columns are those of `as_data_frame`.
    """
    return join(_chosen(fit, pars)).matrix(_FEWER)


def as_array(fit: Posterior, pars: Any = None) -> Array:
    """Return posterior draws as iterations by chains by parameters, the order that rstan uses.

    Parameters
    ----------
    pars : str or list of str, optional
        As in `as_matrix`.

    Returns
    -------
    ndarray
    """
    return as_matrix(fit, pars).reshape(*shape_of(fit), -1).swapaxes(0, 1)


def as_data_frame(fit: Posterior, pars: Any = None) -> pd.DataFrame:
    """Return posterior draws, one row a draw, with a labelled column for each parameter.

    Parameters
    ----------
    pars : str or list of str, optional
        As in `as_matrix`.

    Returns
    -------
    DataFrame
    """
    variables = _chosen(fit, pars)
    return pd.DataFrame(join(variables).matrix(_FEWER), columns=labels_of(variables), copy=False)


def to_arviz(fit: Posterior, pars: Any = None, *, log_likelihood: bool = True) -> Any:
    """Return the fit as a labelled tree for ArviZ.

    Parameters
    ----------
    pars : str or list of str, optional
        As in `as_matrix`.
    log_likelihood : bool
        Whether to include the densities that `loo` uses, if the fit has the draws for them.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        The latter if the ArviZ installed is older than 1.0, as that reads no trees.
        With the groups ``posterior`` (``prior`` for ``prior_only``), ``sample_stats``, ``observed_data``
        and ``log_likelihood``. The last two hold ``y`` for the areas that are observed or censored.
    """
    import xarray

    shape, parts = shape_of(fit), Predictor(fit)
    steps = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}

    def labelled(draws: Array, dims: dict[str, pd.Index]) -> Any:
        coords = steps | {dim: _coordinate(index) for dim, index in dims.items()}
        return xarray.DataArray(
            draws.reshape([len(labels) for labels in coords.values()]), coords, list(coords)
        )

    draws = {v.name: labelled(v.values.matrix(_FEWER), v.dims) for v in _chosen(fit, pars)}
    groups = {"prior" if fit.prior_only else "posterior": draws}
    if fit._stats:
        stats = {name: labelled(values.copy(), {}) for name, values in fit._stats.items()}
        groups["sample_stats_prior" if fit.prior_only else "sample_stats"] = stats
    used = informative(parts)
    areas = _coordinate(fit._regression.design.index)[used]
    groups["observed_data"] = {"y": xarray.DataArray(fit._regression.y[used], [("area", areas)])}
    if log_likelihood and not fit.prior_only:
        with suppress(NotStored):
            densities = LeftOut(parts).densities.matrix("Pass log_likelihood=False.")
            groups["log_likelihood"] = {
                "y": labelled(densities if used.all() else densities[:, used], {"area": pd.Index(areas)})
            }
    attrs = {"inference_library": fit.engine, "inference_library_version": fit.engine_version}
    datasets = {name: xarray.Dataset(group, attrs=attrs) for name, group in groups.items()}
    if _has_old_arviz():
        from .old_arviz import InferenceTree

        return InferenceTree(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _has_old_arviz() -> bool:
    try:
        return metadata.version("arviz").startswith("0.")
    except metadata.PackageNotFoundError:
        return False


def _coordinate(index: pd.Index) -> Array:
    """Return labels that ArviZ can select by and save: single values, each once."""
    if isinstance(index, pd.MultiIndex):
        index = pd.Index([", ".join(map(str, key)) for key in index])
    if not index.is_unique:
        copies = pd.Series(0, index).groupby(level=0, dropna=False, observed=True).cumcount() + 1
        index = pd.Index([f"{label} ({copy})" for label, copy in copies.items()])
    return index.to_numpy()


def _chosen(fit: Posterior, pars: Any) -> list[Variable]:
    return stored_variables(fit) if pars is None else select(fit, pars)
