"""Open fits of format 1, which stored fields under their Python names, and Stan fits without terms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def migrate(node: Any) -> Any:
    """Rewrite the JSON of a format 1 fit. A Stan fit is left to `stan_fit`, as its terms need its arrays."""
    if isinstance(node, list):
        return [migrate(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: migrate(value) for key, value in node.items()}
    if node.get("kind") == "object":
        node["fields"] = {name.lstrip("_"): value for name, value in node["fields"].items()}
        if node["tag"] == "stan_fit":
            return {"kind": "format_1_stan_fit", **node["fields"]}
    return node


def stan_fit(**old: Any) -> Any:
    """Return a Stan fit with the list of terms that its kind of model and its draws imply."""
    from ..bayes.model import Model
    from ..bayes.results import StanFit
    from ..graph.areas import Areas
    from ..latent.structures import Car, Independent, Intrinsic, Sar
    from ..latent.terms import Term, incidence
    from ..terms.areal import AreaTerm, BymTerm
    from ..terms.groups import varying_intercepts

    regression, kind, W, draws = old["regression"], old["model"], old["C"], old["draws"]
    ids, rows = regression.design.index, np.arange(len(regression.y))
    table = regression.design.data
    if regression.slx is not None:
        table = pd.concat([table, regression.slx.data.drop(columns=table.columns, errors="ignore")], axis=1)
    model = Model(regression.design.formula, regression, Areas(ids, rows, None, old["geometry"]), W, table)
    model.priors, model.prior_only, model.patterns = old["priors"], old["prior_only"], old["EV"]

    def field(name: str, structure: Any, multiplier: dict[str, float], **more: Any) -> Term:
        own = BymTerm if kind == "icar" else AreaTerm
        return own(name, ids, structure, multiplier, Z=incidence(rows, len(ids)), **more)

    if kind in ("car", "sar"):
        structure = Car("car_rho", W, old["M_inv"]) if kind == "car" else Sar("sar_rho", W)
        if regression.family_name == "auto_gaussian":
            model.error = field("error", structure, {f"{kind}_scale": -2})
            model.lagged_outcome = old["type"] in ("SLM", "SDLM")
        else:
            model.terms.append(field("phi", structure, {f"{kind}_scale": -2}))
    elif kind == "icar":
        # The file has the graph only row-standardised, and no scale factors: enough for results, but not to
        # refit.
        intrinsic, mixed = (
            Intrinsic(sparse.csr_array((W > 0).astype(float)), np.ones(len(ids))),
            old["type"] == "bym2",
        )
        share = {"rho": -1.0} if mixed else {}
        model.terms.append(field("phi", intrinsic, {"spatial_scale": -2.0} | share, shares=tuple(share)))
        if old["type"] != "icar":
            multiplier = {"spatial_scale": -2.0, "1-rho": -1.0} if mixed else {"theta_scale": -2.0}
            model.terms.append(field("theta", Independent(len(ids)), multiplier))
    if regression.groups is not None:
        model.terms.append(varying_intercepts(regression.groups, None))
    model.complete = kind != "icar" and regression.uncertain.columns.empty
    public = {name: old[name] for name in ("model", "type", "engine", "engine_version", "method", "seed")}
    private = {f"_{name}": old[name] for name in ("dropped", "stats", "max_treedepth")}
    return StanFit(**public, **private, _specification=model, _draws=draws)
