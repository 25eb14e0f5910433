"""The programs with a tuned density for the spatial field ``phi``, and the data that is their own."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.structures import Car, Intrinsic, Leroux, Sar, Structure
from ..model import Model, coefficient_rows
from ..prep import csr_data, edge_data
from ..transforms import Transform
from .terms import one_if_equal


def field_data(model: Model, transform: Transform) -> tuple[str, dict[str, Any]]:
    """Return the program for a model's latent field, and the data that is its own."""
    field, between = model.term("phi"), model.correlated
    if field is None:
        return "glm", {}
    structure = field.structure if between is None else field.structure.factors[1]
    if isinstance(structure, Sar):
        return "sar", csr_data("W", structure.W)
    if isinstance(structure, Intrinsic):
        return "icar", _graph_data(structure) | _intrinsic_data(model, transform)
    if not isinstance(structure, Car | Leroux):
        raise ValueError("The name 'phi' is for a CAR, SAR or intrinsic field. Give this term another name.")
    data = _graph_data(structure) | {"leroux": int(isinstance(structure, Leroux))}
    if between is None:
        return "car", data
    return "mcar", data | {
        "n_outcome": len(between.scales),
        "n_pair": len(between.partials),
        "cell": field.codes + 1,
        "unmix": np.linalg.inv(transform.parts["phi"].rotation),
    }


def _graph_data(structure: Structure) -> dict[str, Any]:
    """Return what ``data/graph.stan`` declares."""
    links = structure.parts[-1][0]
    diagonal: Array = structure.M_inv if isinstance(structure, Car) else links.diagonal()
    edges = edge_data(sparse.csr_array(-links).sorted_indices())
    weight = one_if_equal(edges.pop("weight"))
    return edges | {
        "n_diagonal": len(diagonal),
        "field_diagonal": diagonal,
        "n_edge_weight": len(weight),
        "edge_weight": weight,
    }


def _intrinsic_data(model: Model, transform: Transform) -> dict[str, Any]:
    count, hyper, noise = model.components.shape[1], transform.model.hyper, transform.places.get("theta")
    prior = coefficient_rows(model.priors["alpha_phi"]) if count else np.empty((0, 3))
    return {
        "model_type": 1 if noise is None else 3 if "rho" in hyper.densities else 2,
        "n_component": count,
        "member": model.components,
        "alpha_phi_prior": np.broadcast_to(prior, (count, 3)),
        "blend": hyper.blend,
        "shear": hyper.shear,
        "theta_start": 0 if noise is None else noise.start + 1,
    }
