"""Turn the text of a command or a job file into a model and its arguments, without evaluating any of it."""

import ast
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import geostanpy

from .._errors import as_list, check_between, check_choice, check_column, listing
from ..batch.graphs import QUEEN_STYLES, needs_graph
from ..batch.jobs import accepts, check_arguments
from ..batch.worker import FromData
from ..formula.syntax import NAME
from ..graph.core import row_standardize
from ..io.acs import moe_to_se
from ..rates.ages import age_weights
from .command import MODELS
from .inputs import Inputs

_PRIORS: tuple[str, ...] = (
    "normal",
    "student_t",
    "gamma2",
    "uniform",
    "hs",
    "exponential",
    "cauchy",
    "lognormal",
)
_PRIORS += ("inv_gamma", "beta2", "lkj", "fixed", "pc", "pc_range")
_ME_OPTIONS = ("car_parts", "prior", "logit", "bounds")
#: The functions that the text of each argument may name. Their own arguments are literals.
CALLS = {
    "prior": _PRIORS,
    "random": ("CAR", "SAR", "IID"),
    "car_parts": ("prep_car_data",),
    **{name: (name,) for name in ("spcov_initial", "dispersion_initial", "randcov_initial")},
}


def model_named(name: Any) -> Callable[..., Any]:
    """Return one of the package's models."""
    return getattr(geostanpy, check_choice(name, MODELS, "model"))


def inputs_for(
    formula: str, files: dict[str, Any], given: dict[str, Any], folder: Path, quiet: bool
) -> Inputs:
    """Return a model's files. Its `area` is their id and its exposure their population, by default."""
    if "area" in given and files.keys() & {"map", "graph"}:
        files = {"id": given["area"]} | files
    found = re.search(rf"offset\(\s*log\(\s*({NAME})\s*[)/*]", formula)
    return Inputs(files, folder, found[1].strip("`") if found else None, quiet)


def model_arguments(name: str, formula: str, given: dict[str, Any], inputs: Inputs, by: Any = None) -> Any:
    """Return the keyword arguments for a model, with its graph, priors and other objects built."""
    model = model_named(name)
    check_arguments(model, given)
    for key in given.keys() & {"C", "sar_parts"}:
        raise ValueError(f"Name the file of neighbours with `graph`, not `{key}`.")
    for key in given.keys() & {"cores", "quiet"}:
        raise ValueError(f"`{key}` is set for the whole command, not for one model.")
    for key in ("spcov_type", "spcov_initial"):
        if isinstance(given.get(key), list):
            raise ValueError(f"`{key}` lists several models. Give one, and each other a job of its own.")
    if needs_graph(name, given) and "area" not in given:
        _refuse_repeats(name, inputs.data, as_list(by))
    arguments = {key: _build(key, value, inputs) for key, value in given.items()}
    if "graph" in inputs.options and accepts(model, "C") and "car_parts" not in given:
        arguments["C"] = row_standardize(inputs.graph) if QUEEN_STYLES.get(name) == "W" else inputs.graph
    if inputs.from_wonder and "censor_point" in given:
        arguments.setdefault("censored", "suppressed")
    return arguments


def check_description(described: dict[str, Any], data: pd.DataFrame) -> None:
    """Refuse options of a report that would fail only once the fit is done."""
    for name in ("threshold", "per"):
        if described.get(name) is not None:
            check_between(described[name], name, 0 if name == "per" else -math.inf)
    if described.get("names") is not None:
        check_column(data, described["names"], "names")
    age, standard = described.get("age"), described.get("standard")
    if (age is None) != (standard is None):
        raise ValueError("Age-standardised rates need both `age` and `standard`, such as us2000.")
    if age is not None:
        age_weights(check_column(data, age, "age"), standard)


def _refuse_repeats(model: str, data: pd.DataFrame, by: list[str]) -> None:
    if not set(by) <= set(data.columns):
        return  # the batch reports this
    repeated = pd.MultiIndex.from_arrays([data.index, *(data[column] for column in by)]).duplicated()
    if repeated.any():
        raise ValueError(
            f"{model} needs one row for each area, but {listing(data.index[repeated].unique(), 3)} have "
            f"several. To let rows share an area, set `area` to {data.index.name!r}; to keep some, use "
            "`where`; to fit each year or group by itself, name its column with `by` in a job file."
        )


def _build(key: str, value: Any, inputs: Inputs) -> Any:
    if key == "ME":
        return _measurement_error(value, inputs)
    if key == "output_dir" and isinstance(value, str):
        return str(inputs.path(value))
    if key not in CALLS:
        return value
    if isinstance(value, dict):
        return {name: _build(key, item, inputs) for name, item in value.items()}
    if isinstance(value, list):
        return [_build(key, item, inputs) for item in value]
    if not isinstance(value, str) or not re.match(r"\s*[\w.]+\s*\(", value):
        return value
    name, positional, named = _parse_call(key, value)
    try:
        return _construct(name, positional, named, inputs)
    except TypeError as error:
        raise ValueError(f"Cannot use {value!r} for `{key}`: {error}.") from error


def _parse_call(key: str, text: str) -> tuple[str, list[Any], dict[str, Any]]:
    try:
        match ast.parse(text.strip(), mode="eval").body:
            case ast.Call(ast.Name(id=name), positional, named) if name in CALLS[key]:
                keywords = {str(item.arg): ast.literal_eval(item.value) for item in named}
                return name, [ast.literal_eval(item) for item in positional], keywords
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise ValueError(
        f"`{key}` cannot be {text!r}. It may call only {listing(CALLS[key])}, on numbers, lists and text."
    )


def _construct(name: str, positional: list[Any], named: dict[str, Any], inputs: Inputs) -> Any:
    function = getattr(geostanpy, name)
    if name == "prep_car_data":
        return function(inputs.graph, *positional, **named | {"quiet": True})
    if name not in ("CAR", "SAR"):
        return function(*positional, **named)
    if positional:
        raise TypeError("its graph comes from `map` or `graph`, so leave the brackets empty")
    weights = row_standardize(inputs.graph) if name == "SAR" else inputs.graph
    return function(weights, **{"group": inputs.data.index.name, "name": name} | named)


def _measurement_error(value: Any, inputs: Inputs) -> FromData:
    kinds = [kind for kind in ("se", "moe") if isinstance(value, dict) and kind in value]
    if not kinds or not all(isinstance(value[kind], dict) for kind in kinds):
        raise ValueError(
            "`ME` must name the column of each covariate's standard errors, as in ME.se.income = "
            "'income_se', or of its 90% margins, as in ME.moe.income = 'income_moe'."
        )
    for column in (column for kind in kinds for column in value[kind].values()):
        check_column(inputs.data, column, "ME")
    rest = [check_choice(key, _ME_OPTIONS, "key of `ME`") for key in value if key not in kinds]
    options = {key: _build(key, value[key], inputs) for key in rest}
    return FromData(functools.partial(_prep_me_data, value.get("se", {}), value.get("moe", {}), options))


def _prep_me_data(se: dict[str, str], moe: dict[str, str], options: dict[str, Any], data: Any) -> Any:
    errors = {name: data[column] for name, column in se.items()}
    errors |= {name: moe_to_se(data[column]) for name, column in moe.items()}
    return geostanpy.prep_me_data(pd.DataFrame(errors), **options)
