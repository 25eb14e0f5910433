# %% [markdown]
# # Spatial econometrics and impacts
#
# Does income in one neighbourhood bear on crime in the next? The data are burglaries and vehicle thefts per
# 1,000 households in 49 neighbourhoods of Columbus, Ohio, from Anselin (1988) as shipped with libpysal.
# Income and house value are in thousands of dollars.

# %%
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import geostanpy as gs


def plot_intervals(ax: Axes, rows: dict[str, pd.Series], reference: float, label: str) -> None:
    """Print and draw one row from each of several summaries, with a dashed line at `reference`."""
    names = {"mean": "estimate", "2.5%": "lower", "97.5%": "upper"}
    table = pd.DataFrame({model: row.rename(names) for model, row in rows.items()}).T[list(names.values())]
    print(f"{label}\n{table.round(2)}")
    ax.hlines(table.index, table["lower"], table["upper"])
    ax.plot(table["estimate"], table.index, "o")
    ax.axvline(reference, color="0.4", linestyle="--", linewidth=0.8)
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))


columbus = gs.datasets.columbus()
W = gs.shape2mat(columbus, "W", quiet=True)
formula, model = "CRIME ~ INC + HOVAL", {"C": W, "seed": 1, "quiet": True}

# %% [markdown]
# ## Is an ordinary regression enough?
#
# `W` is row-standardised, so `W @ x` is the mean of `x` among each area's neighbours. The residuals of an
# ordinary regression resemble their neighbours', so its assumption of independent errors is in doubt.
#
# ![Fitted values and residuals of the ordinary regression](figures/econometrics_residuals.png)

# %%
ordinary = gs.stan_glm(formula, columbus, **model)
gs.sp_diag(ordinary, columbus).savefig("econometrics_residuals.png", dpi=200)

# %% [markdown]
# ## Four accounts of the pattern
#
# | `type` | Model | A change of `x` in one area moves `y` |
# |---|---|---|
# | `"SEM"` | `y = X beta + u`, with `u = rho W u + e` | There only |
# | `"SDEM"` | The same, plus `W X gamma` | There and in its neighbours |
# | `"SLM"` | `y = rho W y + X beta + e` | Everywhere, fading with distance |
# | `"SDLM"` | The same, plus `W X gamma` | Everywhere, possibly with the opposite sign |
#
# Error models say that omitted causes are clustered. Lag models say that the outcome itself spreads.
#
# `compare` ranks fits by how well they predict each area from the rest. No difference here reaches two
# standard errors, so these data cannot settle the choice: it has to come from theory. The warning names an
# outlying area, for which the comparison's approximation is unreliable.

# %%
fits = {kind: gs.stan_sar(formula, columbus, type=kind, **model) for kind in ("SEM", "SDEM", "SLM", "SDLM")}
print(pd.DataFrame({kind: fit.summary()["mean"] for kind, fit in fits.items()}).round(2))
print(gs.compare(ordinary=ordinary, **fits)[["elpd_loo", "elpd_diff", "se_diff", "high_k"]].round(1))

# %% [markdown]
# ## Impacts
#
# In a lag model a coefficient is not the effect of its covariate. Higher income goes with less crime at home,
# which lowers crime next door, which feeds back. Report these averages instead:
#
# - **Direct:** the change in an area when its own covariate rises by one, feedback included.
# - **Indirect:** the change in an area when the covariate rises by one in all other areas.
# - **Total:** their sum, the change when it rises by one everywhere.
#
# Under the SLM, $1,000 more income everywhere goes with about 1.8 fewer crimes per 1,000 households, against
# a coefficient of -1.1. The SLM forces the indirect impact to have the sign of the direct one. The SDLM does
# not, and its interval for the indirect impact is much wider and includes zero. Impacts are causal only if
# the model is: a spatial term does not remove confounding.

# %%
impacts = {kind: fits[kind].impacts() for kind in ("SLM", "SDLM")}
print(impacts["SLM"])

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
rows = {
    f"{effect.capitalize()}, {kind}": result.summary.loc[("INC", effect)]
    for effect in ("direct", "indirect", "total")
    for kind, result in impacts.items()
}
plot_intervals(left, rows, 0, "Impact of $1,000 of income, with 95% interval")

# %% [markdown]
# ## Where one change goes
#
# Averages hide the geography. Predict crime twice, with and without $10,000 more income in one neighbourhood.
# The difference is largest there, is much smaller in its neighbours, and fades quickly beyond them.
#
# ![Average impacts, and the spread of one change](figures/econometrics_impacts.png)

# %%
lag, area = fits["SLM"], np.argmax(gs.n_nbs(W))
richer = columbus.assign(INC=columbus["INC"] + 10 * (columbus.index == area))
change = lag.predict(richer)["mean"] - lag.predict(columbus)["mean"]
print(f"Change there: {change[area]:.1f}; mean change in its neighbours: {(W @ change)[area]:.1f}")

columbus.plot(-change, norm="log", cmap="Blues", edgecolor="0.5", linewidth=0.3, ax=right)
figure.colorbar(right.collections[0], label="Fall in crimes per 1,000 households")
right.set_axis_off()
figure.savefig("econometrics_impacts.png", dpi=200)
