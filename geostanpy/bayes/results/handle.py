"""A fit's Stan program and data, to run or change outside the package."""

import re
from typing import Any

import numpy as np

from ...latent.terms import spans
from .. import engines
from ..posterior import Posterior
from ..programs import Program
from ..sampling import build_program


def _program(fit: Posterior) -> Program:
    if not fit._specification.complete:
        raise ValueError(
            "This fit was saved in format 1, without all that its Stan program needs. Fit it again."
        )
    if "_program" not in vars(fit):
        vars(fit)["_program"] = build_program(fit._specification)
    return vars(fit)["_program"]


def stan_code(fit: Posterior, *, jacobian: bool = False) -> str:
    """Return the Stan program of this model, as one file that runs on `stan_data` under cmdstanpy or stanli.

    It yields ``intercept``, ``beta``, and the other parameters under the names of the summary, with ``_`` for
    any character that Stan does not allow.

    Parameters
    ----------
    jacobian : bool
        Whether to write the transforms as ``_jacobian`` functions, which spares stanc's warnings of
        ``_lp`` functions. stanli cannot run those.

    Returns
    -------
    str
    """
    program = _program(fit)
    source = engines.program_source(program.name)
    declared = set(re.findall(r"\w+", re.sub(r"(?s)//[^\n]*|/\*.*?\*/", "", source.partition("\ndata {")[2])))
    further, lines = program.model.further, []
    wanted = [(name, "real", f"hyper[{k}]") for k, name in enumerate(program.names, 1) if "[" not in name]
    for term, at in zip(further, spans([term.size for term in further]), strict=True):
        wanted.append((term.name, f"vector[{term.size}]", f"effect[{at.start + 1} : {at.stop}]"))
    for stem, elements in program.uncertain.vectors.items():
        at_hyper = [str(program.names.index(name) + 1) for name in elements]
        wanted.append((stem, f"vector[{len(elements)}]", f"hyper[{{{', '.join(at_hyper)}}}]"))
    own = set(declared)
    for name, kind, value in wanted:
        if name not in own:
            name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
            while name in declared:
                name += "_2"
            declared.add(name)
            lines.append(f"  {kind} {name} = {value};\n")
    source = engines.with_jacobians(source) if jacobian else source
    return source + f"generated quantities {{\n{''.join(lines)}}}\n" * bool(lines)


def stan_data(fit: Posterior) -> dict[str, Any]:
    """Return the data for `stan_code`.

    Besides the model's data and priors it holds what the sampler's transforms were fitted to, which cannot
    change the posterior. The series of any log-determinant covers all of rho's prior range.

    Returns
    -------
    dict
        Numbers and arrays by name.
    """
    program = _program(fit)
    program.widen()
    data = {name: np.array(value) for name, value in program.data.items()}
    return {
        name: value.item() if value.ndim == 0 else value if value.size else [] for name, value in data.items()
    }
