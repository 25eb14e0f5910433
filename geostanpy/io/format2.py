"""Open fits of format 2, in which one class served all terms and a dict told them apart."""

from collections.abc import Callable
from typing import Any

#: The tags of format 2 that are now built by a function of this module's, in `BUILDERS`.
_REBUILT = {"term": "format_2_term", "hglm_term": "format_2_hglm_term"}


def migrate(node: Any) -> Any:
    """Rewrite the JSON of a format 2 fit."""
    if isinstance(node, list):
        return [migrate(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: migrate(value) for key, value in node.items()}
    if node.get("kind") == "object" and node["tag"] in _REBUILT:
        # In a node, "kind" names its builder, so a field of that name needs another.
        fields = {"term_kind" if key == "kind" else key: value for key, value in node["fields"].items()}
        return {"kind": _REBUILT[node["tag"]], **fields}
    return node


def term(codes: Any, slope: Any, source: dict[str, Any], **fields: Any) -> Any:
    """Return the kind of term that a `source` describes."""
    from ..latent.terms import incidence
    from ..terms.areal import AreaTerm, BymTerm, OutcomesTerm, SlopeTerm
    from ..terms.groups import GroupTerm
    from ..terms.trends import InteractionTerm, TimeTerm

    fields |= {"Z": incidence(codes, len(fields["levels"]), slope), "text": source.get("text")}
    if "calendar" in source:
        return (InteractionTerm if source.get("areal") else TimeTerm)(**fields, calendar=source["calendar"])
    if "outcome" in source:
        return OutcomesTerm(**fields, column=source["outcome"])
    if source.get("areal") and "slope" in source:
        return SlopeTerm(**fields, covariate=source["slope"], center=source["center"])
    if source.get("areal"):
        is_bym = {"spatial_scale", "theta_scale"} & fields["multiplier"].keys()
        return (BymTerm if is_bym else AreaTerm)(**fields)
    variables = [source["re"]] if "re" in source else [f"~ {text}" for text in source.get("groups", [])]
    return GroupTerm(**fields, variables=variables, covariate=source.get("slope"))


def hglm_term(term_kind: str, **fields: Any) -> Any:
    """Return a term of `hglm`, which had a class of its own."""
    from ..likelihood.hglm.terms import random_term

    return random_term(kind=term_kind, **fields)


BUILDERS: dict[str, Callable[..., Any]] = {"format_2_term": term, "format_2_hglm_term": hglm_term}
