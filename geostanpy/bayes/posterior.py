"""What a Stan fit holds: the model and the draws."""

from dataclasses import dataclass, field
from typing import cast

from scipy import sparse

from .._types import Array
from ..latent.priors import Prior
from .model import Model
from .regression import Regression


@dataclass(repr=False, eq=False)
class Posterior:
    """The stored state of a Stan fit.

    Attributes
    ----------
    model : {"glm", "car", "sar", "icar", "esf", "sglmm"}
    type : str or None
        "WCAR", "ACAR", "DCAR" or "leroux"; "SEM", "SDEM", "SLM" or "SDLM"; "icar", "bym" or "bym2"; "RSR" or
        "BSF".
    engine : {"cmdstan", "embedded", "laplace", "ep"}
    engine_version : str
    method : {"nuts", "laplace", "ep"}
        The method that ran. Draws from the last two are independent but approximate.
    seed : int

    Notes
    -----
    ``_draws`` maps names to arrays of shape (chains, draws, ...). The linear predictor is the offset, plus
    ``X @ coef`` (with ``x_true`` in place of uncertain covariates), plus ``Z @ draws`` for each term, plus
    any patterns times ``beta_ev``. The manual's page on saved fits lists the rest.

    ``_dropped`` names what ``slim`` or ``drop`` removed. ``_stats`` has the sampler's statistics, each
    (chains, draws). ``_doubts`` are further reasons to distrust the draws, and ``_rows`` is what an
    approximate method knows of each row.
    """

    model: str
    type: str | None
    engine: str
    engine_version: str
    method: str
    seed: int
    _specification: Model
    _draws: dict[str, Array]
    _dropped: list[str] = field(default_factory=list)
    _stats: dict[str, Array] = field(default_factory=dict)
    _max_treedepth: int = 10
    _doubts: list[str] = field(default_factory=list)
    _rows: dict[str, Array] = field(default_factory=dict)

    # The `cores` of the call, which results may use. It is no field, so it is not saved.
    _cores = cast(int | None, None)

    @property
    def C(self) -> sparse.csr_array | None:
        """The weights of lagged covariates and of the spatial trend, between areas.

        They are the CAR's own C, the SAR's W, the row-standardised matrix for an ICAR or Leroux model, and
        otherwise the graph as given.
        """
        return self._specification.graph

    @property
    def EV(self) -> Array | None:
        """The eigenvectors of a spatial filter or of the sparse SGLMM."""
        return self._specification.patterns

    @property
    def priors(self) -> dict[str, Prior]:
        """The priors by name, defaults included."""
        return self._specification.priors

    @property
    def prior_only(self) -> bool:
        """Whether the outcomes were ignored."""
        return self._specification.prior_only

    @property
    def _regression(self) -> Regression:
        return self._specification.regression

    @property
    def _is_approximate(self) -> bool:
        return self.method != "nuts"
