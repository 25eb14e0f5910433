"""What the model functions share: their families, and the documentation of their arguments."""

from collections.abc import Callable
from typing import Any, TypeVar

from ...families import FAMILIES

F = TypeVar("F", bound=Callable[..., Any])

#: The families that the Stan programs have a branch for.
REGRESSION_FAMILIES = tuple(name for name, family in FAMILIES.items() if family.stan_code)
FIELD_FAMILIES = tuple(name for name in REGRESSION_FAMILIES if name != "student_t")

_PARAMETERS = {
    "formula": """formula : str
        As in R, such as ``"deaths ~ offset(log(population)) + income"``, or ``"cbind(y, n - y) ~ x"`` for
        binomial data. Outcomes may be missing, and covariates with `impute`. It may add the terms
        ``(1 | g)``, ``(1 + x | g)``, ``s(x)``, ``rw1(t)``, ``rw2(t)``, ``ar1(t)``, ``st(t, type=1)`` and
        ``svc(x)``.
    data : DataFrame or GeoDataFrame
        One row for each area, or with `area` any number. Results carry its index.""",
    "prior": """prior : dict or "geostan", optional
        Priors by the names of the summary's rows, with "beta" for all slopes and "tau" for ``alpha_tau``. The
        defaults are weak whatever the data's units. "geostan", or ``"defaults": "geostan"`` in the dict,
        gives exactly those of the R package.""",
    "area": """area : str, optional
        The column that holds each row's area, as an id of the graph. An area may then have many rows.""",
    "regression": """weights : str or array, optional
        For continuous outcomes, each row's precision: its noise has the scale ``sigma / sqrt(weights)``.
    se : str or array, optional
        The standard errors of an outcome that is a survey estimate, for a Fay-Herriot model. There is no
        ``sigma``, and `fitted` gives the true values, also where the estimate or its error is missing. Zero
        means exact. If no term gives each area an effect, the model gains ``area_effect``, of scale
        ``area_scale``. To model proportions on the logit scale, pass ``family="proportion"``.
    impute : list of str, optional
        Continuous covariates of the areas that have gaps. Each gets a regression on the other covariates and,
        if there is a graph, a CAR field. ``imputed()`` gives their values.
    time : str, optional
        With `area`, the column of periods within which `slx` and the lag of an SLM or SDLM act. By default it
        is that of the formula's terms in time.
    slx : str, optional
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
    "method": """method : {"nuts", "ep", "laplace", "auto"}
        Expectation propagation and the Laplace method give approximate draws, many times faster, and warn
        when they may be off. "auto" tries the first, and falls back on NUTS. They do not serve `ME`,
        `impute`, `prior_only`, or Gaussian CAR and SAR outcomes, which NUTS samples as fast.""",
    "sampling": """**sampling
        - ``chains=4``, ``thin=1``, and ``iter``, of which ``warmup`` (by default half) are discarded. With
          neither given, each chain warms up for as long as the model needs, and keeps 1,000 draws.
        - ``init``: starting values by the parameters' names, as one dict or one for each chain.
        - ``output_dir``: a folder in which to keep CmdStan's files.
        - ``seed``: the result does not depend on ``cores``, the number of chains run at once.
        - ``engine``: "cmdstan" or "embedded"; by default CmdStan if it is installed.
        - ``control``: a dict of ``adapt_delta``, ``max_treedepth``, ``metric`` and ``stepsize``.
        - ``refresh``: iterations between updates of the progress bar; 0 hides it.
        - ``quiet``: hide the bar and the printed default priors.
        - ``drop``: draws not to keep, among "phi", "theta", "alpha_re", "x_true", "beta_ev" and other terms;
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
