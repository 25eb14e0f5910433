"""Judge whether the sampler has done its job."""

from typing import Any

import numpy as np
import pandas as pd

from ..posterior import Posterior
from .predictor import shape_of

R_HAT_LIMIT = 1.01
ESS_PER_CHAIN = 100


def health(fit: Posterior, summary: pd.DataFrame) -> dict[str, Any]:
    """Return the sampler's counts of trouble, and the worst measures of mixing in the summary."""
    return {
        "divergences": _divergences(fit),
        "max_treedepth_hits": _depth_hits(fit),
        "max_r_hat": float(summary["r_hat"].max()),
        "min_ess_bulk": float(summary["ess_bulk"].min()),
        "min_ess_tail": float(summary["ess_tail"].min()),
        "approximate": fit._is_approximate,
    }


def problems(fit: Posterior, summary: pd.DataFrame) -> list[tuple[str, str]]:
    """Return each sign that the draws are unreliable, with what to try."""
    better = 'use method="ep" or "nuts"' if fit.method == "laplace" else 'use method="nuts"'
    doubts = [(doubt, better if fit._is_approximate else "") for doubt in fit._doubts]
    if fit._is_approximate:
        return doubts
    chains, draws = shape_of(fit)
    r_hat, bulk, tail = (summary[name].to_numpy() for name in ("r_hat", "ess_bulk", "ess_tail"))
    ess, needed = np.fmin(bulk, tail), ESS_PER_CHAIN * chains
    longer = "raise `iter`"
    if fit._specification.zmp is not None:
        longer += ", with `zmp` left unset"
    found = doubts
    if np.isnan(r_hat).all():
        found.append(("there are too few distinct draws to judge convergence", longer))
    if (r_hat > R_HAT_LIMIT).any():
        k = np.nanargmax(r_hat)
        found.append((f"R-hat of {summary.index[k]!r} is {r_hat[k]:.3f}, above {R_HAT_LIMIT}", longer))
    if (ess < needed).any():
        k = np.nanargmin(ess)
        sign = f"the effective sample size of {summary.index[k]!r} is {int(ess[k])}, below {needed}"
        found.append((sign, longer))
    if divergences := _divergences(fit):
        remedy = "set control={'adapt_delta': 0.99}, or use tighter priors"
        found.append((f"{divergences} of {chains * draws} draws diverged", remedy))
    return found


def warning_text(fit: Posterior, summary: pd.DataFrame) -> str | None:
    """Return one message for all problems, or None. Hitting the tree depth is slow but not invalid."""
    found = problems(fit, summary)
    opening = "The draws may be unreliable" if found else "Sampling was inefficient"
    if hits := _depth_hits(fit):
        remedy = f"set centerx=True, or control={{'max_treedepth': {fit._max_treedepth + 2}}}"
        found.append((f"{hits} draws hit the largest tree depth", remedy))
    if not found:
        return None
    signs, remedies = zip(*found, strict=True)
    advice = "; ".join(dict.fromkeys(filter(None, remedies)))
    return f"{opening}: {'; '.join(signs)}." + f" To mend this: {advice}." * bool(advice)


def _divergences(fit: Posterior) -> int:
    return int(np.sum(fit._stats.get("diverging", 0)))


def _depth_hits(fit: Posterior) -> int:
    return int(np.sum(fit._stats.get("tree_depth", -np.inf) >= fit._max_treedepth))
