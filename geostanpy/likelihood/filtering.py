"""Classical spatial filtering: a generalised linear model with selected Moran eigenvectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._errors import ConvergenceWarning, check_between, check_choice, check_integer, warn
from .._fit import Diagnosis, wald_table
from .._saveable import saveable
from .._types import Array, GraphLike
from ..families import Family, as_family
from ..formula import Design, as_table, build_design, check_rank
from ..glm.deviance import glm_residuals
from ..glm.fit import FullLikelihoodFit
from ..glm.fitting import fit_glm
from ..graph.core import model_graph, per_graph
from ..graph.eigen import ProjectedGraph
from ..graph.moran import chun_count
from .stepwise import Stepwise

_FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial"]
_SCREENED = 300


@saveable("spatial_filter")
@dataclass(repr=False, eq=False)
class FilterFit(FullLikelihoodFit):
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

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the formula's covariates."""
        return self._estimates.iloc[: len(self._design.names)].copy().rename("coef")

    @property
    def _count(self) -> int:
        return len(self._estimates) + len(self.params)

    def summary(self, level: float = 0.95, *, eigenvectors: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients with Wald intervals and tests.

        Parameters
        ----------
        level : float
            The confidence level.
        eigenvectors : bool
            Whether to list the coefficients of the eigenvectors too.
        """
        df = self.nobs - len(self._estimates) if self._family == "gaussian" else None
        table = wald_table(self._estimates, np.sqrt(np.diag(self._covariance)), level=level, df=df)
        return table if eigenvectors else table.iloc[: len(self.coef)]

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients in `coef`."""
        names = self.coef.index
        return pd.DataFrame(self._covariance[: len(names), : len(names)], names, names, copy=True)

    def spatial(self) -> pd.Series:
        """Return the filter: the eigenvectors' part of the linear predictor."""
        weights = self._estimates.to_numpy()[len(self.coef) :]
        return self._by_area(self.eigenvectors.to_numpy() @ weights, "spatial")

    def _eta(self) -> Array:
        return self._design.X @ self.coef.to_numpy() + self.spatial().to_numpy() + self._design.offset

    def fitted(self) -> pd.Series:
        """Return each area's fitted mean (the probability, for binomial data), missing outcomes included."""
        return self._by_area(self.family.inverse_link(self._eta()), "fitted")

    def residuals(self, type: str = "deviance") -> pd.Series:
        """Return the residuals, which are NaN where the outcome is missing.

        Parameters
        ----------
        type : {"deviance", "pearson", "response"}
            As in R's ``glm``. Response residuals are observed minus fitted; proportions, if binomial.
        """
        design, dispersion = self._design, self.params.get("dispersion", 1.0)
        values = glm_residuals(self.family, design.y, self._eta(), design.trials, dispersion, type)
        return self._by_area(values, "residual")

    def _heading(self) -> list[str]:
        return [
            f"Spatial filter, {self._family} family: {self._design.formula}",
            f"{len(self._design.index)} areas, {self.nobs} observed. {self.eigenvectors.shape[1]} of "
            f"{self.n_candidates} candidate eigenvectors chosen (selection: {self.selection}).",
            ", ".join(f"{name} {value:.5g}" for name, value in {**self.params, "AIC": self.aic}.items())
            + ("" if self.converged else ". NOT CONVERGED."),
        ]

    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        columns = np.hstack([self._design.X, self.eigenvectors.to_numpy()])
        se = np.sqrt(np.einsum("ij,ij->i", columns @ self._covariance, columns))
        eta = self._eta()[:, None] + se[:, None] * special.ndtri([0.5, 0.025, 0.975])
        trials = 1.0 if self._design.trials is None else self._design.trials[:, None]
        return self._compared(self.family.inverse_link(eta) * trials, self.C, rates)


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
    """
    family = as_family(family, _FAMILIES, "spatial_filter")
    check_choice(selection, ["stepwise", "t_test", "t_test_stepwise", "none"], "selection")
    check_choice(direction, ["forward", "backward"], "direction")
    significance, screen = (
        check_between(significance, "significance", 0, 1),
        check_between(screen, "screen", 0, 1),
    )
    data = as_table(data)
    design = build_design(formula, data, family)
    graph, used = model_graph(C, data), design.informative
    X, y, offset = design.X[used], design.y[used], design.offset[used]
    trials = None if design.trials is None else design.trials[used]
    check_rank(X, design.names, " with an observed outcome")
    if not design.names:
        raise ValueError("The formula has no coefficients. Keep the intercept, or add a covariate.")

    screening = selection.startswith("t_test")
    basis = _candidates(design, family, graph, candidates, screening)
    chosen = np.arange(basis.shape[1])
    if screening:
        chosen = chosen[_t_tests(basis[used], y, trials) < screen]
    searching, finished = selection.endswith("stepwise"), True
    if direction == "backward" or not searching:
        _check_room(X, basis[used][:, chosen])
    if searching:
        # An orthonormal X spans the same models, and keeps the search's normal equations well conditioned.
        search = Stepwise(np.linalg.qr(X)[0], basis[used][:, chosen], y, trials, offset, family)
        kept, finished = search.select(significance, direction == "backward", quiet)
        chosen = chosen[kept]

    vectors = pd.DataFrame(basis[:, chosen], design.index, [f"EV{j + 1}" for j in chosen])
    result = fit_glm(np.hstack([X, vectors.to_numpy()[used]]), y, family, trials=trials, offset=offset)
    if not (finished and result.converged):
        warn(
            "The likelihood has no maximum with these covariates and eigenvectors, usually because they "
            'predict some outcomes perfectly. Use direction="forward", fewer `candidates`, or a lower '
            "`significance` or `screen`.",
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
        _estimates=pd.Series(result.coef, index=[*design.names, *vectors.columns]),
        _covariance=covariance,
        params=pd.Series(params, dtype=float),
        loglik=result.loglik,
        converged=finished and result.converged,
    )


@per_graph
def _leading(graph: sparse.csr_array, count: int) -> Array:
    n = graph.shape[0]
    return ProjectedGraph(graph, np.full((n, 1), n**-0.5)).leading(count)[0]


def _candidates(
    design: Design, family: Family, graph: sparse.csr_array, count: int | None, screening: bool
) -> Array:
    if count is not None:
        basis = _leading(graph, check_integer(count, "candidates", 0))
        if basis.shape[1] < count:
            raise ValueError(
                f"`candidates` is {count}, but only {basis.shape[1]} eigenvectors have positive eigenvalues."
            )
        return basis
    basis = _leading(graph, _SCREENED if screening else graph.shape[0])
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
