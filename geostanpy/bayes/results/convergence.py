"""Judge whether the sampler has done its job."""

from typing import Any

import numpy as np
import pandas as pd

from ..posterior import Posterior
from .predictor import is_auto, shape_of

R_HAT_LIMIT = 1.01
ESS_PER_CHAIN = 100


def health(fit: Posterior, summary: pd.DataFrame) -> dict[str, Any]:
    """Return the sampler's counts of trouble, and the worst measures of mixing in the summary."""
    return {
        "divergences": int(np.sum(fit._stats.get("diverging", 0))),
        "max_treedepth_hits": int(np.sum(fit._stats.get("tree_depth", -np.inf) >= fit._max_treedepth)),
        "max_r_hat": float(summary["r_hat"].max()),
        "min_ess_bulk": float(summary["ess_bulk"].min()),
        "min_ess_tail": float(summary["ess_tail"].min()),
        "approximate": fit.method == "laplace",
    }


def problems(fit: Posterior, summary: pd.DataFrame) -> list[tuple[str, str]]:
    """Return each sign that the draws are unreliable, with what to try."""
    if fit.method == "laplace":
        return []
    (chains, draws), state = shape_of(fit), health(fit, summary)
    longer = "raise `iter`"
    if fit.model in ("car", "sar") and not is_auto(fit):
        longer += ", or switch `zmp`"
    found = []
    if np.isnan(state["max_r_hat"]):
        found.append(("there are too few distinct draws to judge convergence", longer))
    if state["max_r_hat"] > R_HAT_LIMIT:
        worst = summary["r_hat"].idxmax()
        found.append((f"R-hat of {worst!r} is {state['max_r_hat']:.3f}, above {R_HAT_LIMIT}", longer))
    ess, needed = np.fmin(summary["ess_bulk"], summary["ess_tail"]), ESS_PER_CHAIN * chains
    if ess.min() < needed:
        found.append(
            (f"the effective sample size of {ess.idxmin()!r} is {int(ess.min())}, below {needed}", longer)
        )
    if state["divergences"]:
        remedy = "set control={'adapt_delta': 0.99}, or use tighter priors"
        found.append((f"{state['divergences']} of {chains * draws} draws diverged", remedy))
    return found


def warning_text(fit: Posterior, summary: pd.DataFrame) -> str | None:
    """Return one message for all problems, or None. Hitting the tree depth is slow but not invalid."""
    found = problems(fit, summary)
    opening = "The draws may be unreliable" if found else "Sampling was inefficient"
    if hits := health(fit, summary)["max_treedepth_hits"]:
        remedy = f"set centerx=True, or control={{'max_treedepth': {fit._max_treedepth + 2}}}"
        found.append((f"{hits} draws hit the largest tree depth", remedy))
    if not found:
        return None
    signs, remedies = zip(*found, strict=True)
    return f"{opening}: {'; '.join(signs)}. To mend this: {'; '.join(dict.fromkeys(remedies))}."
