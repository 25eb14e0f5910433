"""The arguments that the model functions share: reading them, and their documentation."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from ...families import FAMILIES, as_family
from ...formula import as_table, build_design
from ..options import Options
from ..pipeline import Request

F = TypeVar("F", bound=Callable[..., Any])

COUNTS = ("poisson", "binomial", "negative_binomial")
REGRESSION_FAMILIES = ("gaussian", "student_t", *COUNTS)

_PARAMETERS = {
    "formula": """formula : str
        As in R, such as ``"deaths ~ offset(log(population)) + income"``, or ``"cbind(y, n - y) ~ x"`` for
        binomial data. Outcomes may be missing; covariates may not.
    data : DataFrame or GeoDataFrame
        One row for each area. Results carry its index.""",
    "regression": """slx : str, optional
        Covariates to add in spatially lagged form, as in ``"~ x1 + x2"``. Their coefficients are named
        ``w.x1`` and so on, and come before the others, also in the prior "beta".
    re : str, optional
        A grouping variable for varying intercepts, as in ``"~ state"``. They are normal with scale
        ``alpha_tau``, whose prior is named "tau".
    ME : MeasurementError, optional
        From `prep_me_data`, for covariates that are survey estimates.
    centerx : bool
        Whether to centre the covariates (their true values, under `ME`) on their means.
    prior_only : bool
        Whether to ignore the outcomes and draw from the priors.
    censor_point : int or pair of int, optional
        Censored counts lie between 0 and this value, or within this range, ends included.
    censored : str or array of bool, optional
        The censored rows, or a column that marks them. By default every missing count is censored.""",
    "zmp": """zmp : bool, optional
        For counts: how the sampler holds the field, which does not change the model. True scales it by its
        prior (for small counts) and False does not (for large ones). By default each area gets the blend
        that suits its data, which is usually fastest.""",
    "method": """method : {"nuts", "laplace"}
        "laplace" gives approximate draws for counts, many times faster, with the same priors. It is poor
        where most counts are 0 or 1, and does not serve `ME`, censoring or `prior_only`.""",
    "sampling": """**sampling
        - ``chains=4``, ``iter=2000`` (of which ``warmup``, by default half, are discarded), ``thin=1``.
        - ``seed``: the result does not depend on ``cores``, the number of chains run at once.
        - ``engine``: "cmdstan" or "embedded"; by default CmdStan if it is installed.
        - ``control``: a dict of ``adapt_delta``, ``max_treedepth``, ``metric`` and ``stepsize``.
        - ``refresh``: iterations between updates of the progress bar; 0 hides it.
        - ``quiet``: hide the bar and the printed default priors.
        - ``drop``: draws not to keep, among "phi", "theta", "alpha_re", "x_true" and "beta_ev";
          ``slim=True`` drops them all. Results that need them are then refused.
        - ``pars``: names to keep despite ``slim``, or of the sampler's own parameters (such as
          "field_raw"); ``keep_all=True`` keeps all of the latter.

    Returns
    -------
    StanFit""",
}


def documented(function: F) -> F:
    """Fill the shared parameters into a model function's docstring."""
    if function.__doc__:
        # Python 3.13 removes the indentation of docstrings.
        indented = "\n    Parameters" in function.__doc__
        for name, text in _PARAMETERS.items():
            function.__doc__ = function.__doc__.replace(
                f"{{{name}}}", text if indented else text.replace("\n    ", "\n")
            )
    return function


def shared_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick from a model function's ``locals()`` the arguments that the pipeline reads."""
    names = ("prior", "prior_only", "slx", "re", "ME", "centerx", "censor_point", "censored")
    return {name: arguments[name] for name in names}


def read_request(
    model: str,
    formula: str,
    data: Any,
    family: Any,
    allowed: Iterable[str],
    sampling: Mapping[str, Any],
    shared: Mapping[str, Any],
) -> Request:
    """Check the sampler's options, the family and the formula."""
    options, chosen = Options.read(sampling), as_family(family, allowed, model)
    if "auto_gaussian" in allowed and chosen.name == "gaussian":
        chosen = FAMILIES["auto_gaussian"]
    table = as_table(data)
    return Request(build_design(formula, table, chosen), table, chosen, options, **shared)
