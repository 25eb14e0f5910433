"""The data of a model's spatial field and of its further terms."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.products import Product
from ...latent.structures import Autoregression, Car, Independent, Intrinsic, Leroux, Sar, Structure
from ...latent.terms import Term, spans
from ..model import Model, coefficient_rows
from ..prep import csr_data, edge_data
from ..transforms import Transform
from .series import Window, padded


def _graph(structure: Structure) -> tuple[Array, dict[str, Any]]:
    """Return the diagonal and the edges that Stan's ``quadratic`` takes."""
    links = structure.parts[-1][0]
    diagonal = structure.M_inv if isinstance(structure, Car) else links.diagonal()
    # Two terms share one list of edges, so their weights must come in one order.
    return diagonal, edge_data(sparse.csr_array(-links).sorted_indices())


def field_data(model: Model, transform: Transform) -> tuple[str, dict[str, Any]]:
    """Return the program for a model's latent field, and the data that is its own."""
    field = model.term("phi")
    if field is None:
        return "glm", {}
    structure = getattr(field.structure, "inner", field.structure)
    if isinstance(structure, Sar):
        return "sar", csr_data("W", structure.W)
    diagonal, data = _graph(structure)
    weight = data.pop("weight")
    weight = weight[:1] if np.ptp(weight) <= 1e-14 * weight[0] else weight
    data |= {
        "n_diagonal": len(diagonal),
        "field_diagonal": diagonal,
        "n_edge_weight": len(weight),
        "edge_weight": weight,
    }
    if isinstance(structure, Intrinsic):
        count, hyper, noisy = model.components.shape[1], transform.model.hyper, "theta" in transform.places
        prior = coefficient_rows(model.priors["alpha_phi"]) if count else np.empty((0, 3))
        return "icar", data | {
            "model_type": 1 + noisy + ("rho" in hyper.densities),
            "n_component": count,
            "member": model.components,
            "alpha_phi_prior": np.broadcast_to(prior, (count, 3)),
            "blend": hyper.blend,
            "shear": hyper.shear,
            "theta_start": transform.places["theta"].start + 1 if noisy else 0,
        }
    data["leroux"] = int(isinstance(structure, Leroux))
    if (between := model.correlated) is None:
        return "car", data
    unmix = np.linalg.inv(transform.parts["phi"].rotation)
    sizes = {"n_outcome": len(between.scales), "n_pair": len(between.partials)}
    return "mcar", data | sizes | {"cell": field.codes + 1, "unmix": unmix}


def _factors(term: Term) -> tuple[Structure, Structure]:
    """Return a term's structures in time and over its levels."""
    structure = term.structure
    if isinstance(structure, Product):
        return structure.outer, structure.inner
    return (structure, Independent(1)) if structure.in_time else (Independent(1), structure)


def further_data(model: Model, names: list[str], places: dict[str, slice]) -> dict[str, Any]:
    """Return what ``data/terms.stan`` declares, for hyperparameters in the order of `names`."""
    terms, rows, constants, series = model.further, [], [], []
    graphs: dict[int, tuple[Array, dict[str, Any]]] = {}
    starts = [place.start + 1 for place in spans([term.size for term in terms])]
    for term, start in zip(terms, starts, strict=True):
        in_time, in_space = _factors(term)
        time_code, space_code = in_time.stan_code, in_space.stan_code
        scale = next(iter(term.multiplier))
        at = [
            names.index(name) + 1
            for name in (scale, getattr(in_time, "rho", scale), getattr(in_space, "rho", scale))
        ]
        rows.append([start, in_space.size, in_time.size, time_code, space_code, *at, term.slope is not None])
        constants.append([term.structure.rank, getattr(in_time, "factor", 1.0)])
        if isinstance(in_space, Autoregression):
            series.append(Window(in_space, model.hyper.densities[in_space.rho]).series())
        else:
            series.append(np.empty(0))
        if space_code:
            graphs[space_code] = _graph(in_space)
    none = np.empty(0), edge_data(sparse.csr_array((1, 1)))
    both = [graphs.get(code) or graphs.get(3 - code) or none for code in (2, 1)]
    n, edges, logdet = len(model.areas.codes) * bool(terms), both[0][1], padded(series)
    further = [np.arange(places[term.name].start, places[term.name].stop) for term in terms]
    return {
        "n_term": len(terms),
        "n_effect": sum(term.size for term in terms),
        "term": np.array(rows, dtype=int),
        "term_constants": np.array(constants, dtype=float),
        "n_term_row": n,
        "term_level": np.array(
            [term.codes + start for term, start in zip(terms, starts, strict=True)], dtype=int
        ),
        "term_slope": np.array([np.ones(n) if term.slope is None else term.slope for term in terms]),
        "n_term_series": logdet.shape[1],
        "term_logdet": logdet,
        "n_term_area": len(both[0][0]),
        "n_term_edge": edges["n_edges"],
        "term_edge": np.array([edges["node1"], edges["node2"]]),
        "term_diagonal": np.array([diagonal for diagonal, _ in both]),
        "term_edge_weight": np.array([own["weight"] for _, own in both]),
        "further": np.concatenate([np.empty(0, dtype=int), *further]) + 1,
    }
