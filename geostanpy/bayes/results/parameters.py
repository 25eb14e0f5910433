"""Find parameters by geostan's names, and tabulate them."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import suggestion
from ..._types import Array
from ..posterior import Posterior
from .areas import spatial_draws
from .blocks import Quantity
from .mixing import COLUMNS, mixing_table
from .predictor import Predictor, shape_of, stored

#: The order of these rows of the summary. Any others follow them.
_SCALARS = (
    *("sigma", "nu", "dispersion", "alpha_tau", "car_rho", "car_scale", "sar_rho", "sar_scale"),
    *("spatial_scale", "theta_scale", "rho", "tau_s", "tau_h"),
)
_HYPERPARAMETERS = ("mu_x_true", "sigma_x_true", "nu_x_true", "car_rho_x_true")


@dataclass(frozen=True)
class Variable:
    """A named array of parameters: the labels along each of its dimensions, and its flattened draws."""

    name: str
    dims: dict[str, pd.Index]
    values: Quantity

    def labels(self) -> list[str]:
        """Name each element, as in ``phi[13001]``. Coefficients go by their own names."""
        if not self.dims:
            return [self.name]
        if next(iter(self.dims)) in ("covariate", "lagged_covariate"):
            return list(*self.dims.values())
        dims = [[",".join(map(str, key)) for key in d] if d.nlevels > 1 else d for d in self.dims.values()]
        return [f"{self.name}[{','.join(map(str, key))}]" for key in itertools.product(*dims)]


def _main(fit: Posterior) -> list[str]:
    scalars = [name for name, draws in fit._draws.items() if draws.ndim == 2 and not name.endswith("_raw")]
    listed = dict.fromkeys([*_SCALARS, "cor", *scalars, "alpha_phi", *_HYPERPARAMETERS])
    return [name for name in listed if name in fit._draws]


def main_variables(fit: Posterior) -> list[Variable]:
    """Return the rows of the summary: the coefficients, then the other parameters not given by area."""
    return [*_coefficients(fit).values(), *(_stored(fit, name) for name in _main(fit))]


def stored_variables(fit: Posterior) -> list[Variable]:
    """Return everything that the fit stores."""
    others = [name for name in fit._draws if name not in ("coef", *_main(fit))]
    return main_variables(fit) + [_stored(fit, name) for name in others]


def select(fit: Posterior, pars: Any) -> list[Variable]:
    """Return the variables, or single elements, that `pars` names."""
    names = list(pars) if isinstance(pars, Iterable) and not isinstance(pars, str) else [pars]
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`pars` must be a parameter's name or a list of names, not {pars!r}.")
    return [_find(fit, name) for name in dict.fromkeys(names)]


def labels_of(variables: list[Variable]) -> list[str]:
    """Name the elements of several variables."""
    return [label for variable in variables for label in variable.labels()]


def tabulate(fit: Posterior, variables: list[Variable], probs: Sequence[float]) -> pd.DataFrame:
    """Tabulate posterior summaries and the measures of mixing, one row for each element."""
    joined = join(variables)
    table, shape = joined.summary(probs), shape_of(fit)
    if fit._is_approximate:
        count = float(joined.draws)
        table = table.assign(mcse=table["sd"] / np.sqrt(count), ess_bulk=count, ess_tail=count, r_hat=np.nan)
    else:
        mixing = joined.reduce(lambda block: mixing_table(block.reshape(-1, *shape)), COLUMNS)
        table = pd.concat([table, mixing], axis=1)
    table = table.set_axis(labels_of(variables))
    table.attrs["approximate"] = fit._is_approximate
    return table


def join(variables: list[Variable]) -> Quantity:
    """Stack the elements of several variables."""
    ends = np.cumsum([0, *(len(variable.values.index) for variable in variables)]).tolist()

    def block(rows: slice) -> Array:
        pieces = [
            variable.values.block(slice(max(rows.start, start) - start, min(rows.stop, stop) - start))
            for variable, (start, stop) in zip(variables, itertools.pairwise(ends), strict=True)
            if start < rows.stop and rows.start < stop
        ]
        return np.concatenate(pieces)

    return Quantity(pd.RangeIndex(ends[-1]), variables[0].values.draws, block)


def _public(fit: Posterior, name: str) -> str:
    """Return a parameter's name, with a trailing underscore if a covariate has taken it."""
    while name in fit._regression.names:
        name += "_"
    return name


def _variable(name: str, dims: dict[str, pd.Index], draws: Array) -> Variable:
    matrix = draws.reshape(len(draws), -1)
    return Variable(name, dims, Quantity.of(pd.RangeIndex(matrix.shape[1]), matrix))


def _coefficients(fit: Posterior) -> dict[str, Variable]:
    regression, coef = fit._regression, stored(fit, "coef")
    head = int(regression.design.intercept)
    found = {"intercept": _variable("intercept", {}, coef[:, 0])} if head else {}
    lagged, own = slice(head, head + regression.n_lagged), slice(head + regression.n_lagged, None)
    for name, dim, columns in (("gamma", "lagged_covariate", lagged), ("beta", "covariate", own)):
        if labels := regression.names[columns]:
            found[name] = _variable(_public(fit, name), {dim: pd.Index(labels)}, coef[:, columns])
    return found


def _stored(fit: Posterior, name: str) -> Variable:
    model, regression, draws = fit._specification, fit._regression, stored(fit, name)
    uncertain, term, between = (
        {"uncertain_covariate": regression.uncertain.columns},
        model.term(name),
        model.correlated,
    )
    dims: dict[str, pd.Index]
    if draws.ndim == 1:
        dims = {}
    elif (
        name in ("nu_x_true", "car_rho_x_true")
        and model.uncertainty is not None
        and model.uncertainty.independent
    ):
        own = model.uncertainty.independent if name == "nu_x_true" else model.uncertainty.spatial
        dims = {f"{name}_covariate": pd.Index(own)}
    elif name in _HYPERPARAMETERS:
        dims = uncertain
    elif name == "x_true":
        dims = uncertain | {"area": model.areas.ids}
    elif term is not None:
        by_area = term.is_areal and term.levels.equals(model.areas.ids)
        dims = {"area" if by_area else "group" if name == "alpha_re" else f"{name}_level": term.levels}
    elif between is not None and name in ("car_scale", "cor"):
        labels = between.scales if name == "car_scale" else between.partials
        dims = {
            "outcome" if name == "car_scale" else "pair": pd.Index([x[len(name) + 1 : -1] for x in labels])
        }
    elif name == "y_missing":
        dims = {"missing_area": regression.design.index[~regression.observed]}
    else:
        dims = {f"{name}_dim_{k}": pd.RangeIndex(size) for k, size in enumerate(draws.shape[1:])}
    return _variable(_public(fit, name), dims, draws)


def _derived(fit: Posterior) -> dict[str, Any]:
    """Return functions for what geostan stores and this package computes."""
    parts, family = Predictor(fit), fit._regression.family
    found: dict[str, Any] = {"fitted": lambda: parts.mean(rates=family.has_trials, trend=False)}
    if "beta_ev" in fit.priors:
        found["esf"] = lambda: spatial_draws(parts)
    if parts.model.term("phi") is not None:
        found["log_lambda"] = lambda: parts.quantity(parts.eta(offset=False).block)
        found["log_lambda_mu"] = lambda: parts.quantity(parts.eta(offset=False, without="phi").block)
    return found


def _find(fit: Posterior, name: str) -> Variable:
    regression, coefficients, derived = fit._regression, _coefficients(fit), _derived(fit)
    if name in regression.names:
        return _variable(name, {}, stored(fit, "coef")[:, regression.names.index(name)])
    keys = [*coefficients, *(key for key in fit._draws if key != "coef"), *derived]
    known = {_public(fit, key): key for key in [*keys, *fit._dropped] if key != "intercept"}
    base = name.partition("[")[0]
    if base not in known:
        hint = suggestion(
            name, [*regression.names, *(_public(fit, key) for key in keys if key != "intercept")]
        )
        raise ValueError(f"This fit has no parameter {name!r}. {hint}")
    key = known[base]
    if key in derived and key not in fit._draws:
        values = derived[key]()
        by_row = fit._specification.areas.column is not None and values.index is regression.design.index
        whole = Variable(base, {"row" if by_row else "area": values.index}, values)
    else:
        whole = coefficients.get(key) or _stored(fit, key)
    return whole if name == base else _element(whole, name)


def _element(whole: Variable, label: str) -> Variable:
    labels = whole.labels()
    if label not in labels:
        raise ValueError(f"This fit has no parameter {label!r}. {suggestion(label, labels[:1000])}")
    row = labels.index(label)
    return _variable(label, {}, whole.values.block(slice(row, row + 1)).T)
