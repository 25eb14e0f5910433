"""What a Stan fit holds: the model, its data and the draws."""

from dataclasses import dataclass
from typing import Any

from scipy import sparse

from .._types import Array
from .priors import Prior
from .regression import Regression


@dataclass(repr=False, eq=False)
class Posterior:
    """The stored state of a Stan fit.

    Attributes
    ----------
    model : {"glm", "car", "sar", "icar", "esf", "sglmm"}
    type : str or None
        "WCAR", "ACAR" or "DCAR"; "SEM", "SDEM", "SLM" or "SDLM"; "icar", "bym" or "bym2"; "RSR" or "BSF".
    C : csr_array or None
        The weights of lagged covariates and of the spatial trend: the CAR's own C, the SAR's W, the
        row-standardised matrix for an ICAR model, and otherwise the graph as given.
    EV : ndarray or None
        The eigenvectors of a spatial filter or of the sparse SGLMM.
    priors : dict
    engine : {"cmdstan", "embedded", "laplace"}
    engine_version : str
    method : {"nuts", "laplace"}
        Draws from "laplace" are independent but approximate.
    seed : int
    prior_only : bool

    Notes
    -----
    ``_draws`` maps names to arrays of shape (chains, draws, ...). The linear predictor is the offset, plus
    ``X @ coef`` (with ``x_true`` in place of uncertain covariates), plus whichever exist of ``alpha_re`` by
    group, ``phi``, ``theta`` and ``EV @ beta_ev``.

    - ``coef``: one for each column of ``_regression.X``.
    - Scalars: ``sigma``, ``nu``, ``dispersion``, ``alpha_tau``, ``car_rho``, ``car_scale``, ``sar_rho``,
      ``sar_scale``, ``spatial_scale``, ``theta_scale``, ``rho``, ``tau_s``, ``tau_h``.
    - ``phi``, ``theta``: one for each area. ``phi`` includes ``alpha_phi``, the intercepts of further
      components. Gaussian CAR and SAR models have no ``phi``, but ``y_missing`` for each missing outcome.
    - ``x_true`` (covariates by areas), and for each covariate ``mu_x_true``, ``sigma_x_true``, and
      ``nu_x_true`` or ``car_rho_x_true``.
    - With ``keep_all`` or ``pars``, the sampler's own parameters, whose names end in ``_raw``.

    ``_dropped`` names what ``slim`` or ``drop`` removed. ``_stats`` has the sampler's statistics, each
    (chains, draws), and is empty for "laplace". ``_M_inv`` is the inverse diagonal of a CAR model's M.
    ``_geometry`` is the data's GeoSeries, if it had one.
    """

    model: str
    type: str | None
    C: sparse.csr_array | None
    EV: Array | None
    priors: dict[str, Prior]
    engine: str
    engine_version: str
    method: str
    seed: int
    prior_only: bool
    _regression: Regression
    _M_inv: Array | None
    _geometry: Any
    _draws: dict[str, Array]
    _dropped: list[str]
    _stats: dict[str, Array]
    _max_treedepth: int
