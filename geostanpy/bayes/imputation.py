"""Covariates with gaps. A gap is an estimate with an infinite standard error, and a known value has none.

So they join the covariates of ``measurement.py``, and differ only in the prior of their true values: a
regression on the other covariates, plus a CAR field. The design holds a least-squares guess in each gap,
which the true value replaces in every draw.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from .._errors import listing
from .._types import Array
from ..formula import Design
from ..graph.areas import Areas
from ..latent.priors import Prior, gamma2, normal, student_t, uniform
from ..latent.terms import incidence
from .model import Model, Uncertainty
from .prep import prep_car_data, structure_of
from .regression import by_area, plain_covariates

_SPARE = 3  # known values beyond the regressors, without which the scale of a covariate's prior is unknown


def area_means(columns: Array, areas: Areas) -> Array:
    """Average each column over each area's rows, leaving out NaN."""
    pooling = incidence(areas.codes, len(areas.ids)).T
    with np.errstate(invalid="ignore"):
        return (pooling @ np.nan_to_num(columns)) / (pooling @ np.isfinite(columns).astype(float))


def whitened(columns: Array) -> Array:
    """Return uncorrelated columns of mean 0 and variance 1 that span these, beside a constant."""
    centred = np.nan_to_num(columns - np.nanmean(columns, axis=0))
    spread = centred.std(axis=0)
    varies = spread > 1e-12 * np.nanmax(np.abs(columns), axis=0)
    if not varies.any():
        return centred[:, varies]
    return linalg.orth(centred[:, varies] / spread[varies], 1e-9) * np.sqrt(len(columns))


def fill_gaps(impute: list[str], designs: list[Design], areas: Areas) -> pd.DataFrame:
    """Put a guess in each gap of the designs, and return which areas lack each covariate that has any."""
    names = list(dict.fromkeys(_covariate(name, designs) for name in impute))
    pairs = (zip(design.names, design.new_matrix(design.data).T, strict=True) for design in designs)
    rows = pd.DataFrame({name: column for own in pairs for name, column in own}, designs[0].index)
    means = pd.DataFrame(area_means(rows.to_numpy(), areas), areas.ids, rows.columns)
    gaps = {}
    for name in (name for name in rows if name in names):
        # An area's value may stand in only some of its rows.
        held = rows[name].to_numpy()
        spread = np.where(np.isnan(held), np.nan_to_num(means[name].to_numpy())[areas.codes], held)
        values = by_area(pd.DataFrame({name: spread}, rows.index), areas, "is imputed")[name].to_numpy()
        if (lacking := means[name].isna().to_numpy()).any():
            values = np.where(lacking, _guess(means[name], means.dropna(axis=1).to_numpy()), values)
            gaps[name], means[name] = lacking, values
        for design in (design for design in designs if name in design.names):
            design.X[:, design.names.index(name)] = values[areas.codes]
    return pd.DataFrame(gaps, index=areas.ids)


def _covariate(name: str, designs: list[Design]) -> str:
    """Return the covariate that `impute` names: as in the formula, or by a column that it reads."""
    readers = dict.fromkeys(term for design in designs for term in design.terms_reading(name))
    if name not in readers and len(readers) == 1:
        name = next(iter(readers))
    plain_covariates([name], designs, "`impute` names", "is imputed")
    return name


def _guess(values: pd.Series, others: Array) -> Array:
    """Return the least-squares fit of a covariate to the others."""
    known, X = values.notna().to_numpy(), np.column_stack([np.ones(len(values)), whitened(others)])
    if known.sum() < X.shape[1] + _SPARE:
        raise ValueError(
            f"{values.name!r} is known in only {known.sum()} areas, too few to impute it from "
            f"{X.shape[1] - 1} other covariates. Leave it out of the model."
        )
    if values.nunique() <= 2:
        raise ValueError(
            f"{values.name!r} takes only the values {listing(values.dropna().unique())}, and `impute` is for "
            "continuous covariates. Make it a factor, with a level for the areas where it is unknown."
        )
    return X @ np.linalg.lstsq(X[known], values.to_numpy()[known])[0]


def with_gaps(
    surveyed: Uncertainty | None, gaps: pd.DataFrame, graph: sparse.csr_array | None
) -> Uncertainty | None:
    """Add the covariates with `gaps` to any that are measured with error."""
    if gaps.columns.empty:
        return surveyed
    if surveyed is None:
        surveyed = Uncertainty(gaps.iloc[:, :0], np.zeros(0, dtype=bool), (-np.inf, np.inf), None)
    added = [name for name in gaps if name not in surveyed.se]
    se = surveyed.se.assign(**dict.fromkeys(added, 0.0))
    se = se.assign(**{name: np.where(gaps[name], np.inf, se[name]) for name in gaps})
    logit = np.r_[surveyed.logit, np.zeros(len(added), dtype=bool)]
    found = replace(surveyed, se=se, logit=logit, unsurveyed=added)
    if surveyed.structure is not None or graph is None or graph.nnz == 0:
        return found
    neighbours = sparse.csr_array((abs(graph) + abs(graph.T) > 0).astype(float))
    structure = structure_of(prep_car_data(neighbours, quiet=True), "car_rho_x_true")
    return replace(found, structure=structure, independent=[name for name in se if name not in gaps])


def imputation_priors(model: Model) -> dict[str, Prior]:
    """Return the priors of imputed covariates' true values, in each one's unit, where `ME` gives none."""
    priors: dict[str, Prior] = {}
    if (uncertainty := model.uncertainty) is None:
        return priors
    structure = uncertainty.structure
    for name in uncertainty.imputed:
        known = model.regression.uncertain[name][np.isfinite(uncertainty.se[name])]
        unit = 1.0 if structure is None else structure.unit
        own = {
            "location": normal(known.mean(), 10 * known.std()),
            "scale": student_t(10, 0, 2 * known.std() * unit),
        }
        if structure is None:
            own["df"] = gamma2(3, 0.2)
        else:
            own["car_rho"] = uniform(*structure.limits[structure.rho])
        for key, prior in own.items():
            if name in uncertainty.unsurveyed or f"ME_{key}" not in model.priors:
                priors[f"ME_{key}[{name}]"] = prior
    return priors
