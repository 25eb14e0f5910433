"""Turn the arguments that all Stan models share into a `Model`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array, GraphLike
from ..families import Family
from ..formula import Design, as_table, build_design
from ..formula.latent import columns_of, split_latent
from ..formula.rows import Table
from ..formula.syntax import Node, parse
from ..graph.areas import Areas, find_areas, model_areas
from ..graph.scaling import warn_if_binary
from ..latent.priors import Prior
from ..latent.structures import Powers, Structure
from ..latent.terms import PRIOR_KEYS, Term
from ..terms import BUILDERS, Context, build_terms
from ..terms.areal import AreaTerm
from ..terms.building import builder_of
from ..terms.duplicates import check_terms
from ..terms.groups import varying_intercepts, warn_of_origin
from .defaults import Pilot, default_priors, read_priors, resolve_priors, run_pilot, warn_of_separation
from .measurement import MeasurementError, match_uncertainty, true_value_priors
from .model import Model, between_rows
from .options import Options
from .regression import Regression, build_regression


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
    def read(
        cls,
        formula: str,
        data: Any,
        family: Family,
        prior: Any,
        sampling: Mapping[str, Any],
        *,
        prior_only: bool = False,
        slx: str | None = None,
        re: str | None = None,
        ME: MeasurementError | None = None,
        centerx: bool = False,
        censor_point: Any = None,
        censored: Any = None,
        area: str | None = None,
        weights: Any = None,
    ) -> "Request":
        """Check the sampler's options, and read the formula and the priors."""
        options, data = Options.read(sampling), as_table(data)
        fixed, latent = split_latent(formula, BUILDERS)
        if "." in columns_of(parse(fixed)[1]) and (latent or area):
            raise ValueError(
                "With `area` or latent terms, name the covariates: '.' would take in their columns too."
            )
        implied = [text for node in latent for text in builder_of(node).covariates(node, latent)]
        design = build_design(" + ".join([fixed, *implied]), data, family, censored=censor_point is not None)
        given, geostan = read_priors(prior)
        return cls(
            formula,
            design,
            latent,
            data,
            family,
            options,
            given,
            geostan,
            prior_only=prior_only,
            slx=slx,
            re=re,
            ME=ME,
            centerx=centerx,
            censor_point=censor_point,
            censored=censored,
            area=area,
            weights=weights,
        )

    @property
    def has_structured_terms(self) -> bool:
        """Whether the formula has a term in time or space."""
        return any(builder_of(node).structured for node in self.latent)

    @property
    def needs_graph(self) -> bool:
        """Whether a lag or a term of the formula needs a graph."""
        return self.slx is not None or any(builder_of(node).needs_graph for node in self.latent)

    @property
    def rows(self) -> Table:
        """The rows as the terms read them, once their areas are found."""
        return Table(self.data, self.areas, self.data)

    def graph(self, C: GraphLike | None, style: str = "B") -> sparse.csr_array:
        """Match the rows to the areas, and return the graph between those."""
        self.areas, graph = model_areas(C, self.data, self.area, style=style)
        return graph

    def no_graph(self) -> None:
        """Find the areas of a model that has no graph."""
        self.areas = find_areas(self.data, self.area)

    def field(
        self,
        name: str,
        structure: Structure,
        multiplier: Powers,
        kind: type[AreaTerm] = AreaTerm,
        **more: Any,
    ) -> Term:
        """Return a term with a level for each area."""
        return kind(name, self.areas.ids, structure, multiplier, **more).on(self.rows)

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
            slx=self.slx,
            re=self.re,
            centerx=self.centerx,
            censor_point=self.censor_point,
            censored=self.censored,
            weights=self.weights,
            uncertain=None if uncertainty is None else list(uncertainty.se.columns),
        )
        self._refuse_exact_use(regression)
        terms = list(spatial)
        if regression.groups is not None:
            terms.append(varying_intercepts(regression.groups, self.re))
        neighbours = graph if adjacency is None else adjacency
        terms += build_terms(Context(self.rows, neighbours, self.latent, regression.used, regression.X))
        warn_of_origin(terms)
        check_terms(terms, regression.X, "error" not in more and self._has_free_noise(regression))
        for term in terms:
            if self.prior_only and term.structure.unpenalised.size:
                raise ValueError(
                    f"{term.text} leaves a trend free, so its prior cannot be drawn from. "
                    "Leave out `prior_only`."
                )
        model = Model(self.formula, regression, self.areas, graph, self._table(), terms, **more)
        if graph is not None and model.lag_scaling is not None:
            warn_if_binary(graph, "this model's spatial lag")
        model.uncertainty, model.prior_only = uncertainty, bool(self.prior_only)
        if not self.prior_only:
            _check_informative(regression)
            self.pilot = None if self.geostan else run_pilot(model)
        model.priors = default_priors(model, self.pilot)
        return model

    def _refuse_exact_use(self, regression: Regression) -> None:
        """Refuse a term of the formula that reads a covariate which is measured with error."""
        for name in regression.uncertain:
            read = {name} if name in self.data else set(columns_of(parse(f"~ {name}")[1]))
            for node in self.latent:
                if read & set(columns_of(node)):
                    raise ValueError(
                        f"{name!r} is measured with error, so it cannot also enter {node.text}, which would "
                        "take it as exact. Remove that term, or leave the covariate out of `ME`."
                    )

    def _has_free_noise(self, regression: Regression) -> bool:
        """Tell whether all rows have noise of one unknown scale."""
        known = getattr(self.given.get("sigma"), "dist", None) == "fixed"
        unequal = regression.weights is not None and np.ptp(regression.weights) > 0
        return not (self.family.is_count or known or unequal)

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
