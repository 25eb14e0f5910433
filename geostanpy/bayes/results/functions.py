"""Methods of fits as functions, so that R's ``waic(fit)`` reads the same in Python."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ..._fit import Fit
from . import areas, criteria, export, prediction, spillover

F = TypeVar("F", bound=Callable[..., Any])


def _generic(method: F) -> F:
    """Return a function that calls the method of this name on any kind of fit that has one."""
    name = method.__name__

    @functools.wraps(method, assigned=("__name__", "__qualname__", "__doc__"))
    def call(fit: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(fit, Fit):
            raise ValueError(f"{name}() takes a fitted model first, not {type(fit).__name__}.")
        if not callable(getattr(fit, name, None)):
            raise ValueError(
                f"{name}() applies to fits from the stan_* functions, not to {type(fit).__name__}."
            )
        return getattr(fit, name)(*args, **kwargs)

    return cast(F, call)


as_array = _generic(export.as_array)
as_data_frame = _generic(export.as_data_frame)
as_matrix = _generic(export.as_matrix)
dic = _generic(criteria.dic)
fitted = _generic(areas.fitted)
impacts = _generic(spillover.impacts)
log_lik = _generic(criteria.log_lik)
loo = _generic(criteria.loo)
posterior_predict = _generic(prediction.posterior_predict)
predict = _generic(prediction.predict)
residuals = _generic(areas.residuals)
spatial = _generic(areas.spatial)
waic = _generic(criteria.waic)
