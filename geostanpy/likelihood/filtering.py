"""Classical spatial filtering: a generalised linear model with selected Moran eigenvectors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import ConvergenceWarning, check_between, check_choice, check_integer, warn
from .._fit import wald_table
from .._saveable import saveable
from .._types import Array, GraphLike, Seed
from ..families import FAMILIES, Family, as_family
from ..formula import Design, as_table, build_design, check_rank
from ..glm.deviance import glm_residuals
from ..glm.fit import FullLikelihoodFit, PredictorFit, hide_outcomes, masked, quadratic_forms, with_limits
from ..glm.fitting import fit_glm
from ..glm.predictive import log_predictive
from ..glm.separation import ARBITRARY, separation_note
from ..graph.areas import Areas, model_areas
from ..graph.moran import chun_count, leading_patterns
from .stepwise import Stepwise

_FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial"]
_SCREENED = 300


@saveable("spatial_filter")
@dataclass(repr=False, eq=False)
class FilterFit(PredictorFit, FullLikelihoodFit):
    """A fit of `spatial_filter`. Its intervals and tests treat the chosen eigenvectors as fixed in advance.

    Attributes
    ----------
    eigenvectors : DataFrame
        The chosen eigenvectors, named by rank as in `make_EV`.
    n_candidates : int
        How many leading eigenvectors they were chosen from.
    selection : str
    C : csr_array
        The graph, in the order of the data.
    params : Series
        ``sigma`` for Gaussian outcomes and ``dispersion`` for negative binomial ones; otherwise empty.
    loglik : float
        `aic` and `bic` count each chosen eigenvector as a parameter.
    converged : bool
    """

    _design: Design
    C: sparse.csr_array
    _family: str
    selection: str
    n_candidates: int
    eigenvectors: pd.DataFrame
    _estimates: pd.Series
    _covariance: Array
    params: pd.Series
    loglik: float
    converged: bool
    _options: dict[str, Any] | None = None  # the arguments that steer the selection
    _unbounded: Array | None = None  # which coefficients have no finite estimate
    _areas: Areas | None = field(default=None, kw_only=True)

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the formula's covariates."""
        return self._estimates.iloc[: len(self._design.names)].copy().rename("coef")

    @property
    def _count(self) -> int:
        return len(self._estimates) + len(self.params)

    @property
    def _df(self) -> int | None:
        return self.nobs - len(self._estimates) if self._family == "gaussian" else None

    def summary(self, level: float = 0.95, *, eigenvectors: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients with Wald intervals and tests.

        Parameters
        ----------
        level : float
            The confidence level.
        eigenvectors : bool
            Whether to list the coefficients of the eigenvectors too.
        """
        se = np.sqrt(np.diag(masked(self._covariance, self._unbounded)))
        table = wald_table(self._estimates, se, level=level, df=self._df)
        return table if eigenvectors else table.iloc[: len(self.coef)]

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients in `coef`."""
        names, covariance = self.coef.index, masked(self._covariance, self._unbounded)
        return pd.DataFrame(covariance[: len(names), : len(names)], names, names)

    def spatial(self) -> pd.Series:
        """Return the filter: the eigenvectors' part of the linear predictor."""
        weights = self._estimates.to_numpy()[len(self.coef) :]
        return self._by_area(self.eigenvectors.to_numpy() @ weights, "spatial")

    def predict(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        type: str = "response",
        spatial: bool = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict the mean (the probability, for binomial data) of the fitted areas, or of new rows.

        Parameters
        ----------
        newdata : DataFrame, optional
            Covariates and offset. With `spatial`, its index names fitted areas.
        type : {"response", "link"}
            The scale. Intervals are made on the link scale; a response's ``se`` is by the delta method.
        spatial : bool
            Whether to include the filter.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, given the chosen eigenvectors.
        """
        return self._predict(newdata, type, spatial, level, self._df)

    def residuals(self, type: str = "deviance") -> pd.Series:
        """Return the residuals, which are NaN where the outcome is missing.

        Parameters
        ----------
        type : {"deviance", "pearson", "response"}
            As in R's ``glm``. Response residuals are observed minus fitted; proportions, if binomial.
        """
        design, dispersion = self._design, self.params.get("dispersion", 1.0)
        values = glm_residuals(
            self.family, design.y, self._linear_predictor(), design.trials, dispersion, type
        )
        return self._by_area(values, "residual")

    def _heading(self) -> list[str]:
        return [
            f"Spatial filter, {self._family} family: {self._design.formula}",
            f"{len(self._design.index)} areas, {self.nobs} observed. {self.eigenvectors.shape[1]} of "
            f"{self.n_candidates} candidate eigenvectors chosen (selection: {self.selection}).",
            ", ".join(f"{name} {value:.5g}" for name, value in {**self.params, "AIC": self.aic}.items())
            + ("" if self.converged else ". NOT CONVERGED."),
        ]

    def _linear_predictor(self) -> Array:
        return self._design.X @ self.coef.to_numpy() + self.spatial().to_numpy() + self._design.offset

    def _link(self, newdata: pd.DataFrame | None, spatial: bool) -> tuple[Array, Array]:
        X = self._matrix(newdata)
        X = np.c_[X, self.eigenvectors.to_numpy()[self._locate(newdata)]] if spatial else X
        own = slice(X.shape[1])
        return X @ self._estimates.to_numpy()[own], quadratic_forms(X, self._covariance[own, own])

    def _graph(self) -> sparse.csr_array:
        return self.C

    def _spatial_effect(self) -> pd.DataFrame:
        own = slice(len(self.coef), None)
        variance = quadratic_forms(self.eigenvectors.to_numpy(), self._covariance[own, own])
        return with_limits(self.spatial().to_numpy(), variance, self._design.index)

    def _held_out(self, rows: Array, seed: Seed = None) -> Array:
        """Select and fit without the outcomes of `rows`, and return their log predictive densities."""
        if self._options is None:
            raise ValueError("This fit was saved without the settings of its selection. Fit the model again.")
        design = self._design
        fit = _filter(hide_outcomes(design, rows), self.C, self.family, self._options, None, True)
        mean, variance = fit._link(None, True)
        y, mean, sd = design.y[rows], (mean + design.offset)[rows], np.sqrt(np.maximum(variance[rows], 0))
        if fit._df is not None:
            scale = np.hypot(sd, fit.params["sigma"])
            return FAMILIES["student_t"].log_density(y, mean, None, (scale, fit._df))
        trials = None if design.trials is None else design.trials[rows]
        return log_predictive(self.family, y, mean, sd, trials, fit.params.get("dispersion"))


def spatial_filter(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    family: Any = "gaussian",
    selection: str = "stepwise",
    direction: str = "forward",
    candidates: int | None = None,
    significance: float = 0.2,
    screen: float = 0.1,
    quiet: bool = False,
) -> FilterFit:
    """Fit a generalised linear model in which selected Moran eigenvectors absorb spatial pattern.

    The model is ``g(mu) = offset + X beta + F eta``, where F holds some leading eigenvectors of
    ``(I - 11'/n) C (I - 11'/n)``. The covariates always stay in. Standard errors take F as given, so they
    leave out the uncertainty of choosing it; `stan_esf` and `sparse_sglmm` shrink instead of choosing.

    Parameters
    ----------
    formula : str
        The model, which may have offsets. Areas with a missing outcome get fitted values only.
    data : DataFrame or GeoDataFrame
    C : matrix, DataFrame, or libpysal Graph or W, optional
        The adjacency matrix. By default, queen contiguity of the data's polygons.
    family : str or Family
        Gaussian, binomial, Poisson or negative binomial.
    selection : {"stepwise", "t_test", "t_test_stepwise", "none"}
        ``"stepwise"`` adds eigenvectors by score tests and drops them by Wald tests (t tests, for Gaussian
        outcomes). ``"t_test"``, for an outcome of 0 and 1, keeps each eigenvector whose mean differs between
        the two groups by Welch's test. ``"t_test_stepwise"`` does that and then the stepwise search.
        ``"none"`` keeps every candidate.
    direction : {"forward", "backward"}
        Whether the stepwise search starts with no eigenvectors or with all the candidates. With binary data
        the full model often has no maximum.
    candidates : int, optional
        How many leading eigenvectors to choose from. By default the t tests screen 300. Otherwise it is the
        count of Chun and others, from the z score of Moran's I of the outcome (as a rate, for counts) and
        the number of positive eigenvalues. That needs them all, so give a number for a large map.
    significance : float
        The level at which an eigenvector enters and stays in the stepwise search.
    screen : float
        The level of the t tests.
    quiet : bool
        Whether to hide the progress bar of a long search.

    Returns
    -------
    FilterFit

    References
    ----------
    Chun, Griffith, Lee and Sinha (2016). Eigenvector selection with stepwise regression techniques to
    construct eigenvector spatial filters. Journal of Geographical Systems 18, 67-85.

    Hughes (2017). Spatial regression and the Bayesian filter, section 6.1.

    Examples
    --------
    >>> import geostanpy as gs
    >>> fit = gs.spatial_filter("CRIME ~ INC + HOVAL", gs.datasets.columbus())
    >>> table = fit.summary()
    """
    family = as_family(family, _FAMILIES, "spatial_filter")
    check_choice(selection, ["stepwise", "t_test", "t_test_stepwise", "none"], "selection")
    check_choice(direction, ["forward", "backward"], "direction")
    options = {
        "selection": selection,
        "backward": direction == "backward",
        "candidates": None if candidates is None else check_integer(candidates, "candidates", 0),
        "significance": check_between(significance, "significance", 0, 1),
        "screen": check_between(screen, "screen", 0, 1),
    }
    data = as_table(data)
    design, (areas, graph) = build_design(formula, data, family), model_areas(C, data)
    return _filter(design, graph, family, options, areas, quiet)


def _filter(
    design: Design,
    graph: sparse.csr_array,
    family: Family,
    options: dict[str, Any],
    areas: Areas | None,
    quiet: bool,
) -> FilterFit:
    used, selection = design.informative, options["selection"]
    X, y, offset = design.X[used], design.y[used], design.offset[used]
    trials = None if design.trials is None else design.trials[used]
    check_rank(X, design.names, " with an observed outcome")
    if not design.names:
        raise ValueError("The formula has no coefficients. Keep the intercept, or add a covariate.")

    screening = selection.startswith("t_test")
    basis = _candidates(design, family, graph, options["candidates"], screening)
    chosen = np.arange(basis.shape[1])
    if screening:
        chosen = chosen[_t_tests(basis[used], y, trials) < options["screen"]]
    searching, finished = selection.endswith("stepwise"), True
    if options["backward"] or not searching:
        _check_room(X, basis[used][:, chosen])
    if searching:
        plain = fit_glm(X, y, family, trials=trials, offset=offset)
        # Whitened covariates keep the search well conditioned. Rows that they separate have no say in it.
        finite, flat = np.hsplit(X @ plain.basis, [plain.rank])
        at = np.abs(flat).max(axis=1, initial=0) < 1e-7
        search = Stepwise(
            finite[at],
            basis[used][at][:, chosen],
            y[at],
            None if trials is None else trials[at],
            offset[at],
            family,
        )
        kept, finished = (
            search.select(options["significance"], options["backward"], quiet) if at.any() else ([], True)
        )
        chosen = chosen[kept]

    vectors = pd.DataFrame(basis[:, chosen], design.index, [f"EV{j + 1}" for j in chosen])
    result = fit_glm(np.hstack([X, vectors.to_numpy()[used]]), y, family, trials=trials, offset=offset)
    names = [*design.names, *vectors.columns]
    if result.unbounded.any() and not result.unbounded[len(design.names) :].any():
        warn(separation_note(np.array(names)[result.unbounded]) + ARBITRARY, ConvergenceWarning)
    elif not (finished and result.converged):
        warn(
            "Separation: the covariates and eigenvectors separate some outcomes perfectly, so the likelihood "
            'has no maximum. Use direction="forward", fewer `candidates`, or a lower `significance` or '
            "`screen`.",
            ConvergenceWarning,
        )
    covariance, params = result.vcov, {} if result.dispersion is None else {"dispersion": result.dispersion}
    if family.name == "gaussian":
        unbiased = len(y) / (len(y) - len(result.coef))
        covariance, params = covariance * unbiased, {"sigma": params["dispersion"] * np.sqrt(unbiased)}
    return FilterFit(
        _design=design,
        C=graph,
        _family=family.name,
        selection=selection,
        n_candidates=basis.shape[1],
        eigenvectors=vectors,
        _estimates=pd.Series(result.coef, names),
        _covariance=covariance,
        params=pd.Series(params, dtype=float),
        loglik=result.loglik,
        converged=finished and result.converged,
        _options=options,
        _unbounded=result.unbounded,
        _areas=areas,
    )


def _candidates(
    design: Design, family: Family, graph: sparse.csr_array, count: int | None, screening: bool
) -> Array:
    keys = design.row_keys  # they settle ties among eigenvalues
    if count is not None:
        basis = leading_patterns(graph, count, keys)
        if basis.shape[1] < count:
            raise ValueError(
                f"`candidates` is {count}, but only {basis.shape[1]} eigenvectors have positive eigenvalues."
            )
        return basis
    basis = leading_patterns(graph, _SCREENED if screening else graph.shape[0], keys)
    if basis.shape[1] == 0:
        raise ValueError("`C` allows no pattern of positive autocorrelation. Check that it has links.")
    if screening:
        return basis
    response = design.y / family.exposure(design.offset, design.trials)
    response = response if family.is_count else response - design.offset
    used = design.informative
    z = _moran_z(response[used], graph[used][:, used])
    return basis[:, : round(chun_count(z, basis.shape[1]))]


def _moran_z(x: Array, w: sparse.csr_array) -> float:
    """Return the z score of Moran's I, with Cliff and Ord's moments under normality."""
    if w.nnz == 0 or np.ptp(x) == 0:
        raise ValueError(
            "The outcome is constant, or no two observed areas are neighbours: nothing to filter."
        )
    n, z, both = len(x), x - x.mean(), w + w.T
    s0, s1, s2 = w.sum(), (both.data**2).sum() / 2, (both.sum(axis=1) ** 2).sum()
    variance = (n * n * s1 - n * s2 + 3 * s0**2) / ((n * n - 1) * s0**2) - 1 / (n - 1) ** 2
    return float((n / s0 * (z @ (w @ z)) / (z @ z) + 1 / (n - 1)) / np.sqrt(max(variance, 1e-12)))


def _t_tests(basis: Array, y: Array, trials: Array | None) -> Array:
    from scipy.stats import ttest_ind

    if trials is None or (trials != 1).any() or min(y.sum(), (1 - y).sum()) < 2:
        raise ValueError(
            'The t-test screen needs family="binomial" and an outcome of 0 and 1, with at least two of each. '
            'Use selection="stepwise".'
        )
    return ttest_ind(basis[y == 1], basis[y == 0], equal_var=False).pvalue


def _check_room(X: Array, vectors: Array) -> None:
    columns = np.hstack([np.linalg.qr(X)[0], vectors])
    if columns.shape[1] >= len(X) or np.abs(np.diag(np.linalg.qr(columns, mode="r"))).min() < 1e-7:
        raise ValueError(
            f"The covariates and all {vectors.shape[1]} eigenvectors cannot be estimated together from "
            f"{len(X)} outcomes. Use fewer `candidates`, or a forward stepwise search."
        )
