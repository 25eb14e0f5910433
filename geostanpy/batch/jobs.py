"""Expand specifications and groups into named jobs, each with its own seed."""

import hashlib
import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack, get_args, get_origin

import numpy as np
import pandas as pd

from .._errors import check_integer, listing, refuse_areas, suggestion
from .._files import check_writable
from .._types import Array
from ..formula.design import as_table
from ..formula.functions import level_name
from ..graph.core import graph_ids
from ..io.writing import file_stem
from .digest import digest

# Arguments that may be plain arrays with an element for each row of the table.
_BY_ROW = ("weights", "se", "censored")


@dataclass(eq=False)
class Job:
    """One fit to make. It refers to the shared table, so a long list of jobs takes little memory."""

    name: str
    model: Callable[..., Any]
    formula: str
    table: pd.DataFrame
    rows: Array | None
    group: dict[str, Any]
    arguments: dict[str, Any]
    seed: int

    def inputs(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the job's rows of the table, and its arguments with any column of the table cut likewise."""
        if self.rows is None:
            return self.table, dict(self.arguments)
        return self.table.iloc[self.rows], {key: self._cut(key, x) for key, x in self.arguments.items()}

    def _cut(self, key: str, value: Any) -> Any:
        if isinstance(value, pd.Series):
            return value.iloc[self.rows] if value.index.equals(self.table.index) else value
        if key in _BY_ROW and not isinstance(value, str) and np.shape(value) == (len(self.table),):
            return np.asarray(value)[self.rows]
        return value


def fingerprints(jobs: list[Job]) -> dict[str, str]:
    """Digest, for each job by name, all that decides its result."""
    shared: dict[int, str] = {}
    result = {}
    for job in jobs:
        for value in (job.model, *job.arguments.values(), *([job.table] if job.rows is None else [])):
            if id(value) not in shared:
                shared[id(value)] = digest(value)
        data, arguments = job.inputs()
        parts = {key: shared.get(id(value)) or digest(value) for key, value in sorted(arguments.items())}
        rows = shared.get(id(data)) or digest(data)
        result[job.name] = digest([shared[id(job.model)], job.formula, rows, parts, job.seed])
    return result


def _options(model: Callable[..., Any]) -> tuple[dict[str, bool], bool]:
    """Return whether each named option of a model is required, and whether it takes any others."""
    options, open_ended = {}, False
    for k, option in enumerate(inspect.signature(model).parameters.values()):
        if option.kind is not option.VAR_KEYWORD:
            if k >= 2 and option.kind is not option.VAR_POSITIONAL:
                options[option.name] = option.default is option.empty
        elif get_origin(option.annotation) is Unpack:  # the Stan models list their sampling options so
            options |= dict.fromkeys(get_args(option.annotation)[0].__annotations__, False)
        else:
            open_ended = True
    return options, open_ended


def accepts(model: Callable[..., Any], argument: str, *, by_name: bool = False) -> bool:
    """Tell whether a function takes an argument: as a named option or, unless `by_name`, as any other."""
    options, open_ended = _options(model)
    return argument in options or (open_ended and not by_name)


def check_arguments(model: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Refuse a misspelt or missing argument before any work is done."""
    name, options = getattr(model, "__name__", "The model"), _options(model)[0]
    for key in arguments:
        if not accepts(model, key):
            raise ValueError(f"{name} has no argument {key!r}. {suggestion(key, options)}")
    for key, required in options.items():
        if required and key not in {*arguments, "seed", "quiet", "cores"}:
            raise ValueError(f"{name} needs the argument `{key}`.")


def plan(specs: Any, defaults: dict[str, Any]) -> list[Job]:
    """Return the jobs for some specifications, each of which may override any of the `defaults`."""
    listed = [defaults | spec for spec in _listed(specs)]
    given = {id(spec["data"]): spec["data"] for spec in listed if spec.get("data") is not None}
    tables = {key: as_table(data) for key, data in given.items()}  # once each, so that jobs share them
    jobs = [job for spec in listed for job in _expand(spec | {"data": tables.get(id(spec.get("data")))})]
    if not jobs:
        raise ValueError("There is nothing to fit: `specs` is empty.")
    repeated = [name for name, count in Counter(job.name for job in jobs).items() if count > 1]
    if repeated:
        raise ValueError(f"Several jobs are named {listing(repeated, 3)}. Give each specification a `name`.")
    return jobs


def _listed(specs: Any) -> Iterator[dict[str, Any]]:
    if isinstance(specs, str):
        yield {"formula": specs, "name": ""}
    elif isinstance(specs, Mapping) and "formula" not in specs:
        yield from (_as_dict(spec) | {"name": name} for name, spec in specs.items())
    else:
        yield from map(_as_dict, specs if np.iterable(specs) and not isinstance(specs, Mapping) else [specs])


def _as_dict(spec: Any) -> dict[str, Any]:
    if not isinstance(spec, str | Mapping):
        raise ValueError(f"A specification is a formula or a dict of arguments, not {type(spec).__name__}.")
    return {"formula": spec} if isinstance(spec, str) else dict(spec)


def _expand(spec: dict[str, Any]) -> Iterator[Job]:
    model, table, by, formula = (spec.pop(key, None) for key in ("model", "data", "by", "formula"))
    name, seed = str(spec.pop("name", formula)), check_integer(spec.pop("seed"), "seed", 0)
    if not callable(model):
        raise ValueError(f"`model` must be a function such as `geostanpy.stan_car`, not {model!r}.")
    if not isinstance(formula, str):
        raise ValueError(f"The specification {name!r} needs a `formula`, as text.")
    if table is None:
        raise ValueError(f"`data` must be a DataFrame with some rows, for {name or formula!r}.")
    if reserved := {"cores", "quiet"} & spec.keys():
        raise ValueError(f"`{min(reserved)}` is set for the whole batch, not in a specification.")
    check_arguments(model, spec)
    groups = _groups(table, by)
    if spec.get("C") is not None and spec.get("area") is None and graph_ids(spec["C"]) is None:
        _refuse_mixed_orders(table.index, groups)
    folder = spec.get("output_dir") if "engine" in _options(model)[0] else None  # CmdStan's files
    if folder is not None:
        check_writable(folder, "output_dir")
    for group, rows in groups:
        parts = [name, *(f"{column}={level_name(value)}" for column, value in group.items())]
        label = ", ".join(filter(None, parts)) or formula
        own = int.from_bytes(hashlib.sha256(f"{seed} {label}".encode()).digest()[:4]) >> 1
        files = {} if folder is None else {"output_dir": str(Path(folder, file_stem(label)))}
        yield Job(label, model, formula, table, rows, group, spec | files, own)


def _groups(table: pd.DataFrame, by: Any) -> list[tuple[dict[str, Any], Array | None]]:
    columns = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not columns:
        return [({}, None)]
    keys: dict[Any, Any] = {}
    for column in columns:
        known = [*table.columns, *filter(None, table.index.names)]
        if not isinstance(column, str | int) or column not in known:
            raise ValueError(f"`by` must name columns, and {column!r} is none. {suggestion(column, known)}")
        values = table[column] if column in table.columns else table.index.get_level_values(column)
        problem = f"The grouping column {column!r} is missing"
        refuse_areas(np.asarray(pd.isna(values)), table.index, problem, "Give every row a group.")
        keys[column] = values.array
    grouped = pd.DataFrame(keys).groupby(list(keys), observed=True)
    return [(dict(zip(keys, key, strict=True)), part.index.to_numpy()) for key, part in grouped]


def _refuse_mixed_orders(index: pd.Index, groups: list[tuple[dict[str, Any], Array | None]]) -> None:
    """Refuse to lay one unlabelled matrix over groups that list the same areas in different orders."""
    first = index[groups[0][1]] if len(groups) > 1 else index
    for group, rows in groups[1:]:
        areas = index[rows]
        if len(areas) == len(first) and not areas.equals(first) and areas.isin(first).any():
            raise ValueError(
                f"`C` has no labels, but the groups {groups[0][0]} and {group} do not list the same areas in "
                "the same order. Sort the rows as `C` is, or pass a labelled graph."
            )
