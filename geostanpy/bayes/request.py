"""Turn the arguments that all Stan models share into a `Model`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import as_list
from .._types import Array, GraphLike
from ..families import Family
from ..formula import Design, as_table, build_design
from ..formula.latent import columns_of, split_latent
from ..formula.rows import ModelRows
from ..formula.syntax import Node, parse
from ..graph.areas import Areas, find_areas, model_areas
from ..graph.scaling import warn_if_binary
from ..latent.priors import Prior
from ..latent.structures import Independent, Powers, Structure
from ..latent.terms import PRIOR_KEYS, Term, time_column
from ..terms import BUILDERS, Context, build_terms
from ..terms.areal import AreaTerm
from ..terms.building import builder_of
from ..terms.duplicates import check_terms
from ..terms.groups import varying_intercepts, warn_of_origin
from .defaults import Pilot, default_priors, read_priors, resolve_priors, run_pilot, warn_of_separation
from .imputation import fill_gaps, imputation_priors, with_gaps
from .measurement import MeasurementError, match_uncertainty, true_value_priors
from .model import Model
from .options import Options
from .panels import LagCells, Periods
from .regression import Regression, build_regression, lagged_design
from .survey import check_arguments, check_exact, read_se, tells_apart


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
    se: Array | None = None
    time: str | None = None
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
        se: Any = None,
        impute: str | Sequence[str] | None = None,
        **shared: Any,
    ) -> "Request":
        """Check the sampler's options, and read the formula and the priors.

        The `shared` arguments are the request's own fields, from `prior_only` to `time`.
        """
        options, data = Options.read(sampling), as_table(data)
        area, censored = shared.get("area"), shared.get("censor_point") is not None
        fixed, latent = split_latent(formula, BUILDERS)
        if "." in columns_of(parse(fixed)[1]) and (latent or area):
            raise ValueError(
                "With `area` or latent terms, name the covariates: '.' would take in their columns too."
            )
        implied = [text for node in latent for text in builder_of(node).covariates(node, latent)]
        impute = as_list(impute) if impute is None or np.iterable(impute) else [impute]
        if not all(isinstance(name, str) for name in impute):
            raise ValueError(f"`impute` must list covariates by name, as in ['income']; got {impute!r}.")
        check_arguments(se, family, shared.get("weights"))
        if shared.get("time") is not None and area is None:
            raise ValueError("`time` needs `area`: give a long table, with a row for each area and period.")
        design = build_design(
            " + ".join([fixed, *implied]), data, family, censored=censored, incomplete=impute
        )
        given, geostan = read_priors(prior)
        errors = None if se is None else read_se(se, design, data, family)
        return cls(formula, design, latent, data, family, options, given, geostan, se=errors, **shared)

    @property
    def has_structured_terms(self) -> bool:
        """Whether the formula has a term in time or space."""
        return any(builder_of(node).structured for node in self.latent)

    @property
    def needs_graph(self) -> bool:
        """Whether a lag, an imputation or a term of the formula needs a graph."""
        by_argument = self.slx is not None or bool(self.design.incomplete)
        return by_argument or any(builder_of(node).needs_graph for node in self.latent)

    @property
    def rows(self) -> ModelRows:
        """The rows as the terms read them, once their areas are found."""
        return ModelRows(self.data, self.areas, self.data)

    def graph(self, C: GraphLike | None, style: str = "B") -> sparse.csr_array:
        """Match the rows to the areas, and return the graph between those."""
        self.areas, graph = model_areas(C, self.data, self.area, style=style)
        return graph

    def no_graph(self) -> None:
        """Find the areas of a model that has no graph."""
        self.areas = find_areas(self.data, self.area)

    def periods(self, graph: sparse.csr_array | None) -> Periods | None:
        """Return the periods within which lags act: those of `time`, or else of the terms in time."""
        if self.time is not None:
            return Periods.read(self.data, self.time)
        if self.area is None or not self.has_structured_terms:
            return None
        context = Context(self.rows, graph, self.latent, self.design.observed, self.design.X)
        column = time_column(build_terms(context))
        return Periods.read(self.data, column) if column is not None and column in self.data else None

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
        neighbours = graph if adjacency is None else adjacency
        lagged = None if self.slx is None else lagged_design(self.slx, self.data, self.design)
        if self.design.incomplete:
            designs = [self.design] if lagged is None else [self.design, lagged]
            gaps = fill_gaps(self.design.incomplete, designs, self.areas)
            uncertainty = with_gaps(uncertainty, gaps, neighbours)
        regression = build_regression(
            self.design,
            self.data,
            self.family,
            graph,
            self.areas,
            lagged=lagged,
            re=self.re,
            centerx=self.centerx,
            censor_point=self.censor_point,
            censored=self.censored,
            weights=self.weights,
            uncertain=None if uncertainty is None else list(uncertainty.se.columns),
            se=self.se,
            periods=self._lag_periods(lagged, neighbours, more.get("lagged_outcome", False)),
        )
        self._refuse_exact_use(regression)
        terms = list(spatial)
        if regression.groups is not None:
            terms.append(varying_intercepts(regression.groups, self.re))
        terms += build_terms(Context(self.rows, neighbours, self.latent, regression.used, regression.X))
        if self.se is not None:
            if not tells_apart(terms, self.areas.codes):
                terms.append(self.field("area_effect", Independent(len(self.areas.ids)), {"area_scale": -2}))
            check_exact(self.se, self.design, terms)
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

    def _lag_periods(
        self, lagged: Design | None, graph: sparse.csr_array | None, lagged_outcome: bool
    ) -> Periods | None:
        """Return the periods, if `time` names them or if something that changes over time is lagged."""
        if self.time is not None and lagged is None and not lagged_outcome:
            raise ValueError(
                "`time` names the periods within which `slx` or the lag of an SLM acts, and this model has "
                f"neither. Leave it out. For a pattern that changes, add st({self.time}) to the formula."
            )
        changes = lagged is not None and LagCells(self.areas.ids, self.areas.codes).differing(lagged.X).any()
        return self.periods(graph) if self.time is not None or changes else None

    def _refuse_exact_use(self, regression: Regression) -> None:
        """Refuse a term of the formula that reads a covariate which is measured with error."""
        for name in regression.uncertain:
            read = {name} if name in self.data else set(columns_of(parse(f"~ {name}")[1]))
            role, remedy = "is measured with error", "leave the covariate out of `ME`"
            if self.ME is None or name not in self.ME.se:
                role, remedy = "is imputed", "fill in the gaps"
            for node in self.latent:
                if read & set(columns_of(node)):
                    raise ValueError(
                        f"{name!r} {role}, so it cannot also enter {node.text}, which would "
                        f"take it as exact. Remove that term, or {remedy}."
                    )

    def _has_free_noise(self, regression: Regression) -> bool:
        """Tell whether all rows have noise of one unknown scale."""
        known = self.se is not None or getattr(self.given.get("sigma"), "dist", None) == "fixed"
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
            priors |= true_value_priors(self.ME, model.regression.uncertain[self.ME.se.columns], self.geostan)
        model = replace(model, priors=priors)
        model.priors |= imputation_priors(model)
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
            self.time,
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
        y: Array = (regression.response - regression.design.offset)[known]
        X = regression.X[known] / np.maximum(np.abs(regression.X[known]).max(axis=0), 1e-300)
        if np.abs(y - X @ np.linalg.lstsq(X, y)[0]).max() <= 1e-12 * np.abs(y).max():
            raise ValueError(
                "The outcome is constant, or the covariates reproduce it exactly, so its scale cannot be "
                "estimated. Check the formula, and how many outcomes are observed."
            )
