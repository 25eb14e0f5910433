"""Classical spatial filtering: a generalised linear model with selected Moran eigenvectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._errors import ConvergenceWarning, check_between, check_choice, check_integer, warn
from .._fit import Diagnosis, Fit, wald_table
from .._saveable import saveable
from .._types import Array, GraphLike
from ..families import FAMILIES, Family, as_family
from ..formula import Design, build_design, check_rank
from ..graph.core import model_graph, per_graph
from ..graph.eigen import ProjectedGraph
from ..graph.moran import chun_count
from .glm import fit_glm, unit_deviance
from .stepwise import Stepwise

_FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial"]
_SCREENED = 300


@saveable("spatial_filter")
@dataclass(repr=False, eq=False)
class FilterFit(Fit):
    """A fit of `spatial_filter`. Its intervals and tests treat the chosen eigenvectors as fixed in advance.

    Attributes
    ----------
    eigenvectors : DataFrame
        The chosen eigenvectors, named by rank as in `make_EV`.
    n_candidates : int
        How many leading eigenvectors they were chosen from.
    estimates : Series
        The coefficients of the covariates, then of the eigenvectors.
    params : Series
        ``sigma`` for Gaussian outcomes and ``dispersion`` for negative binomial ones; otherwise empty.
    loglik : float
    converged : bool
    """

    design: Design
    graph: sparse.csr_array
    family: str
    selection: str
    n_candidates: int
    eigenvectors: pd.DataFrame
    estimates: pd.Series
    covariance: Array
    params: pd.Series
    loglik: float
    converged: bool

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the formula's covariates."""
        return self.estimates.iloc[: len(self.design.names)]

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting each chosen eigenvector as a parameter."""
        return 2 * (len(self.estimates) + len(self.params) - self.loglik)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting each chosen eigenvector as a parameter."""
        return float(np.log(self._n) * (len(self.estimates) + len(self.params)) - 2 * self.loglik)

    @property
    def _n(self) -> int:
        return int(_informative(self.design).sum())

    def summary(self, level: float = 0.95, *, eigenvectors: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients with Wald intervals and tests.

        Parameters
        ----------
        level : float
            The confidence level.
        eigenvectors : bool
            Whether to list the coefficients of the eigenvectors too.
        """
        df = self._n - len(self.estimates) if self.family == "gaussian" else None
        table = wald_table(self.estimates, np.sqrt(np.diag(self.covariance)), level=level, df=df)
        return table if eigenvectors else table.iloc[: len(self.coef)]

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients in `coef`."""
        names = self.coef.index
        return pd.DataFrame(self.covariance[: len(names), : len(names)], index=names, columns=names)

    def spatial(self) -> pd.Series:
        """Return the filter: the eigenvectors' part of the linear predictor."""
        weights = self.estimates.to_numpy()[len(self.coef) :]
        return pd.Series(self.eigenvectors.to_numpy() @ weights, index=self.design.index, name="spatial")

    def _eta(self) -> Array:
        return self.design.X @ self.coef.to_numpy() + self.spatial().to_numpy() + self.design.offset

    def fitted(self) -> pd.Series:
        """Return each area's fitted mean (the probability, for binomial data), missing outcomes included."""
        return pd.Series(
            FAMILIES[self.family].inverse_link(self._eta()), index=self.design.index, name="fitted"
        )

    def residuals(self, type: str = "deviance") -> pd.Series:
        """Return the residuals, which are NaN where the outcome is missing.

        Parameters
        ----------
        type : {"deviance", "pearson", "response"}
            As in R's ``glm``. Response residuals are observed minus fitted; proportions, if binomial.
        """
        check_choice(type, ["deviance", "pearson", "response"], "type")
        family, y, eta = FAMILIES[self.family], self.design.y, self._eta()
        trials = 1.0 if self.design.trials is None else self.design.trials
        dispersion = self.params.get("dispersion", 1.0)
        gap = y - trials * family.inverse_link(eta)
        with np.errstate(divide="ignore", invalid="ignore"):
            if type == "deviance":
                values = np.sign(gap) * np.sqrt(np.abs(unit_deviance(family, y, eta, trials, dispersion)))
            else:
                values = gap / (
                    trials if type == "response" else np.sqrt(family.variance(eta, trials, dispersion))
                )
        return pd.Series(values, index=self.design.index, name="residual")

    def _heading(self) -> list[str]:
        return [
            f"Spatial filter, {self.family} family: {self.design.formula}",
            f"{len(self.design.index)} areas, {self._n} observed. {self.eigenvectors.shape[1]} of "
            f"{self.n_candidates} candidate eigenvectors chosen (selection: {self.selection}).",
            ", ".join(f"{name} {value:.5g}" for name, value in {**self.params, "AIC": self.aic}.items())
            + ("" if self.converged else ". Not converged."),
        ]

    def _diagnosis(self, rates: bool = True) -> Diagnosis:
        family, trials = FAMILIES[self.family], self.design.trials
        size = _exposure(self.design, family) if rates else 1.0
        observed = pd.Series(self.design.y / size, index=self.design.index)
        columns = np.hstack([self.design.X, self.eigenvectors.to_numpy()])
        se = np.sqrt(np.einsum("ij,ij->i", columns @ self.covariance, columns))
        eta = self._eta()[:, None] + se[:, None] * special.ndtri([0.5, 0.025, 0.975])
        factor = np.reshape((1.0 if trials is None else trials) / size, (-1, 1))
        fitted = pd.DataFrame(family.inverse_link(eta) * factor, observed.index, ["mean", "2.5%", "97.5%"])
        return Diagnosis(observed, fitted, (observed - fitted["mean"]).to_frame("mean"), self.graph)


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
    design = build_design(formula, data, family)
    graph, used = model_graph(C, pd.DataFrame(data) if isinstance(data, dict) else data), _informative(design)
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
        kept, finished = search.select(significance, direction == "backward")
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
        design=design,
        graph=graph,
        family=family.name,
        selection=selection,
        n_candidates=basis.shape[1],
        eigenvectors=vectors,
        estimates=pd.Series(result.coef, index=[*design.names, *vectors.columns]),
        covariance=covariance,
        params=pd.Series(params, dtype=float),
        loglik=result.loglik,
        converged=finished and result.converged,
    )


def _informative(design: Design) -> Array:
    return design.observed if design.trials is None else design.observed & (design.trials > 0)


def _exposure(design: Design, family: Family) -> Any:
    """Return what a count is divided by to give a rate."""
    if design.trials is not None:
        return np.where(design.trials > 0, design.trials, np.nan)
    return np.exp(design.offset) if family.is_count else 1.0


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
    response = design.y / _exposure(design, family) if family.is_count else design.y - design.offset
    used = _informative(design)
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
