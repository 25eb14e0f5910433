"""Turn the arguments that all Stan models share into a `Model`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array, GraphLike
from ..families import Family, as_family
from ..formula import Design, as_table, build_design
from ..formula.latent import columns_of, is_grouped, split_latent
from ..formula.syntax import Node, parse
from ..graph.areas import Areas, find_areas, model_areas
from ..latent.priors import Prior
from ..latent.products import Walk
from ..latent.structures import Independent, Powers, Structure
from ..latent.terms import Term
from .defaults import Pilot, default_priors, read_priors, resolve_priors, run_pilot, warn_of_separation
from .further import BUILDERS, Context, build_term, check_terms
from .measurement import MeasurementError, match_uncertainty, true_value_priors
from .model import PRIOR_KEYS, Model, between_rows
from .options import Options
from .regression import Regression, build_regression

_SHARED = ("prior_only", "slx", "re", "ME", "centerx", "censor_point", "censored", "area", "weights")


@dataclass
class Request:
    """The arguments that all Stan models share, once the formula is read.

    Attributes
    ----------
    latent : list of Node
        The pieces of the formula that are terms.
    given : dict
        The user's priors.
    geostan : bool
        Whether the other priors are to be exactly geostan's.
    weak : dict
        The weak defaults of those priors that are not such, once `with_priors` has run.
    """

    formula: str
    design: Design
    latent: list[Node]
    data: Any
    family: Family
    options: Options
    given: dict[str, Any]
    geostan: bool
    prior_only: bool = False
    slx: str | None = None
    re: str | None = None
    ME: MeasurementError | None = None
    centerx: bool = False
    censor_point: Any = None
    censored: Any = None
    area: str | None = None
    weights: Any = None
    areas: Areas = field(init=False)
    pilot: Pilot | None = field(init=False, default=None)
    weak: dict[str, Prior] = field(init=False, default_factory=dict)

    @classmethod
    def read(cls, function: str, families: Iterable[str], arguments: Mapping[str, Any]) -> "Request":
        """Check the sampler's options, the family and the formula, among a model function's ``locals()``."""
        options, family = (
            Options.read(arguments["sampling"]),
            as_family(arguments["family"], families, function),
        )
        shared = {name: arguments[name] for name in _SHARED if name in arguments}
        formula, data = arguments["formula"], as_table(arguments["data"])
        fixed, latent = split_latent(formula, BUILDERS)
        if "." in columns_of(parse(fixed)[1]) and (latent or shared.get("area")):
            raise ValueError(
                "With `area` or latent terms, name the covariates: '.' would take in their columns too."
            )
        # A varying slope departs from an overall one.
        fixed += "".join(
            f" + {node.operands[0].text}" for node in latent if node.value == "svc" and node.operands
        )
        design = build_design(fixed, data, family, censored=shared.get("censor_point") is not None)
        return cls(formula, design, latent, data, family, options, *read_priors(arguments["prior"]), **shared)

    @property
    def has_structured_terms(self) -> bool:
        """Whether the formula has a term in time or space."""
        return not all(map(is_grouped, self.latent))

    def graph(self, C: GraphLike | None, style: str = "B") -> sparse.csr_array:
        """Match the rows to the areas, and return the graph between those."""
        self.areas, graph = model_areas(C, self.data, self.area, style=style)
        return graph

    def no_graph(self) -> None:
        """Find the areas of a model that has no graph."""
        self.areas = find_areas(self.data, self.area)

    def field(self, name: str, structure: Structure, multiplier: Powers, **more: Any) -> Term:
        """Return a term with a level for each area."""
        return Term(
            name, self.areas.ids, self.areas.codes, structure, multiplier, source={"areal": True}, **more
        )

    def model(
        self,
        graph: sparse.csr_array | None,
        spatial: Iterable[Term] = (),
        adjacency: sparse.csr_array | None = None,
        **more: Any,
    ) -> Model:
        """Check and assemble the data and the terms, with default priors.

        `graph` gives lagged covariates, and unless there is an `adjacency`, the terms that vary over the map.
        """
        if self.ME is not None and not isinstance(self.ME, MeasurementError):
            raise ValueError("`ME` must come from prep_me_data().")
        uncertainty = None if self.ME is None else match_uncertainty(self.ME, self.data, self.areas)
        regression = build_regression(
            self.design,
            self.data,
            self.family,
            None if graph is None or self.slx is None else between_rows(graph, self.areas),
            self.areas,
            **{
                name: getattr(self, name)
                for name in ("slx", "re", "centerx", "censor_point", "censored", "weights")
            },
            uncertain=None if uncertainty is None else list(uncertainty.se.columns),
        )
        context, terms = (
            Context(self.data, self.areas, graph if adjacency is None else adjacency),
            list(spatial),
        )
        if regression.groups is not None:
            terms.append(group_term(regression.groups, self.re))
        terms += [build_term(node, context) for node in self.latent]
        check_terms(terms, regression.X, noisy=not self.family.is_count and "error" not in more)
        if self.prior_only and any(isinstance(t.structure, Walk) and t.structure.order == 2 for t in terms):
            raise ValueError(
                "rw2() leaves a trend free, so its prior cannot be drawn from. Leave out `prior_only`."
            )
        model = Model(self.formula, regression, self.areas, graph, self._table(), terms, **more)
        model.uncertainty, model.prior_only = uncertainty, bool(self.prior_only)
        if not self.prior_only:
            _check_informative(regression)
            self.pilot = None if self.geostan else run_pilot(model)
        model.priors = default_priors(model, self.pilot)
        return model

    def with_priors(self, model: Model, defaults: Mapping[str, Prior] | None = None) -> Model:
        """Add further default priors, and put the user's in place."""
        labels = {"beta": model.regression.names[self.design.intercept :]}
        if model.correlated is not None:
            labels["car_scale"] = model.correlated.scales
        priors = model.priors | dict(defaults or {})
        if (
            "alpha_phi" in priors
            and isinstance(own := self.given.get("intercept"), Prior)
            and "scale" in own.parameters
        ):
            priors["alpha_phi"] = Prior("normal", {"location": 0.0, "scale": float(np.ravel(own.scale)[0])})
        weak = priors | (
            default_priors(model, run_pilot(model)) if self.geostan and not self.prior_only else {}
        )
        priors = resolve_priors(self.given, priors, labels)
        self.weak = {
            key: prior
            for key, prior in weak.items()
            if key in priors.keys() - {"beta_ev", "cor"}
            and (
                repr(prior) != repr(priors[key]) or key in {PRIOR_KEYS.get(name, name) for name in self.given}
            )
        }
        if self.ME is not None:
            priors |= true_value_priors(self.ME, model.regression.uncertain, self.geostan)
        model = replace(model, priors=priors)
        model.hyper  # noqa: B018  (it refuses a prior that does not fit its parameter)
        if self.pilot is not None:
            own_prior = np.array(
                [
                    ("intercept" if name == "intercept" else "beta") in self.given
                    for name in model.regression.names
                ],
                dtype=bool,
            )
            warn_of_separation(
                replace(self.pilot, looseness=self.pilot.looseness * ~own_prior), model.regression.names
            )
        return model

    def _table(self) -> pd.DataFrame:
        """Return the columns by which results may be grouped or named; with `slim`, only those in use."""
        names = {
            self.area,
            *self.design.data.columns,
            *(name for node in self.latent for name in columns_of(node)),
        }
        table = pd.DataFrame(self.data).loc[:, ~self.data.columns.duplicated()]
        kept = table.loc[
            :, [name in names or (not self.options.slim and _is_plain(table[name])) for name in table]
        ].copy()
        for level in (
            name for name in names if name is not None and name not in kept and name in kept.index.names
        ):
            kept.insert(0, level, kept.index.get_level_values(level))
        return kept


def group_term(groups: pd.Categorical, re: str | None) -> Term:
    """Return the varying intercepts that the argument `re` asks for."""
    levels, source = groups.categories, {} if re is None else {"re": re}
    return Term(
        "alpha_re",
        levels,
        groups.codes.astype(int),
        Independent(len(levels)),
        {"alpha_tau": -2},
        source=source,
    )


def _is_plain(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _is_plain(pd.Series(column.cat.categories))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM":
        return True
    return pd.api.types.infer_dtype(column) in (
        "string",
        "integer",
        "floating",
        "boolean",
        "period",
        "interval",
    )


def _check_informative(regression: Regression) -> None:
    """Refuse outcomes from which nothing can be estimated."""
    if not regression.informative.any():
        raise ValueError("Every outcome is missing. To draw from the priors, set `prior_only=True`.")
    if not regression.family.is_count:
        known = regression.observed
        y: Array = (regression.y - regression.design.offset)[known]
        X = regression.X[known] / np.maximum(np.abs(regression.X[known]).max(axis=0), 1e-300)
        if np.abs(y - X @ np.linalg.lstsq(X, y)[0]).max() <= 1e-12 * np.abs(y).max():
            raise ValueError(
                "The outcome is constant, or the covariates reproduce it exactly, so its scale cannot be "
                "estimated. Check the formula, and how many outcomes are observed."
            )
