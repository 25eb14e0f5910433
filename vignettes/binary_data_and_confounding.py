# %% [markdown]
# # Binary data and spatial confounding
#
# A disease is present in some cells of a grid and absent from others, and the cases cluster. Perhaps it
# spreads between neighbours. Perhaps neighbours share a cause that was not measured. The two call for
# different models, and the second limits what any model can say about a covariate.
#
# Both are simulated here, with an exposure that rises from west to east and has a true coefficient of 1.

# %%
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit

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


side, patterns = 30, 75
axis = np.linspace(-1, 1, side)
east, north = np.tile(axis, side), np.repeat(axis, side)
A = gs.adjacency_matrix(side, side)
cells = pd.DataFrame({"exposure": east})
stan = {"C": A, "family": "binomial", "seed": 1, "quiet": True}

# %% [markdown]
# ## When the outcome spreads
#
# In the autologistic model, each further neighbour with the disease adds `eta` to a cell's log odds. The fit
# recovers `eta`, which is 0.8, and the exposure's coefficient. That coefficient is conditional on the
# neighbours' outcomes.
#
# Logistic regression and `copcar` estimate something else, the trend in prevalence, which here is flatter.
# Logistic regression takes the cells for independent evidence, so its interval is too narrow. `copcar` puts
# the dependence in a copula, which leaves the estimate much the same and widens the interval. The left panel
# of the last figure shows all three.

# %%
cells["spread"] = gs.rautologistic(cells[["exposure"]], A, [1, 0.8], seed=5)
formula = "spread ~ exposure"
spreading = {
    "Logistic": gs.stan_glm(formula, cells, **stan),
    "Autologistic": gs.autologistic(formula, cells, C=A, seed=1, quiet=True),
    "copCAR": gs.copcar(formula, cells, C=A, family="binomial", bootit=200, seed=1, quiet=True),
}
print(spreading["Autologistic"])

# %% [markdown]
# ## When a cause is missing
#
# Now the cells are independent, but their risk also depends on an unmeasured cause. It has patches, and it
# rises to the east, as the exposure does. That trend adds 0.6 to the exposure's apparent coefficient.
#
# A spatial term can stand in for the missing cause. But a smooth term can also imitate a smooth exposure, and
# the data cannot tell them apart. This is spatial confounding, and each model takes a side:
#
# - **ICAR** lets the spatial term take any pattern, including the exposure's.
# - **Restricted spatial regression (RSR)** keeps the exposure's pattern out of the spatial term.
# - **Bayesian spatial filtering (BSF)** builds the term from a limited number of smooth patterns, which may
#   overlap the exposure's.

# %%
unmeasured = 0.6 * east + 1.5 * np.cos(2 * np.pi * east) * np.cos(1.5 * np.pi * north)
risk = expit(cells["exposure"] + unmeasured)
cells["present"] = np.random.default_rng(1).binomial(1, risk)
formula = "present ~ exposure"
confounded = {
    "Logistic": gs.stan_glm(formula, cells, **stan),
    "ICAR": gs.stan_icar(formula, cells, **stan),
    "BSF": gs.sparse_sglmm(formula, cells, method="BSF", attractive=patterns, **stan),
    "RSR": gs.sparse_sglmm(formula, cells, method="RSR", attractive=patterns, **stan),
}

# %% [markdown]
# For mapping risk, all three spatial models improve on logistic regression.
#
# ![The data, the true risk and two estimates of it](figures/binary_risk.png)

# %%
fitted = {name: fit.fitted()["mean"] for name, fit in confounded.items()}
for name, values in fitted.items():
    print(f"{name}: root mean squared error of the risks {np.sqrt(np.mean((values - risk) ** 2)):.3f}")

layers = {"Cases": cells["present"], "True risk": risk, "Logistic": fitted["Logistic"], "RSR": fitted["RSR"]}
figure = Figure(figsize=(9.5, 2.5), layout="constrained")
for ax, (name, values) in zip(figure.subplots(1, 4), layers.items(), strict=True):
    image = ax.imshow(values.to_numpy().reshape(side, side), origin="lower", vmin=0, vmax=1, cmap="Blues")
    ax.set(title=name, xticks=[], yticks=[])
figure.colorbar(image, label="Probability")
figure.savefig("binary_risk.png", dpi=200)

# %% [markdown]
# ## What can be said of the exposure
#
# No model removes the bias: every estimate in the right panel is above 1. RSR credits the whole eastward
# trend to the exposure, so its interval is narrow and misses the truth. It describes the trend, and not the
# exposure's effect. ICAR and BSF admit that the trend could have another source, and give wider intervals.
# `adjusted_coef` adds the same doubt to an RSR fit.
#
# If a conclusion holds under RSR alone, it rests on assuming that nothing unmeasured shares the exposure's
# pattern. Say so, and show the wider interval too.
#
# ![The exposure's coefficient under each model](figures/binary_coefficients.png)

# %%
figure = Figure(figsize=(9, 2.8), layout="constrained")
left, right = figure.subplots(1, 2)
spread, missing = (
    {name: fit.summary().loc["exposure"] for name, fit in fits.items()} for fits in (spreading, confounded)
)
missing["RSR, adjusted"] = confounded["RSR"].adjusted_coef(seed=1).loc["exposure"]
for ax, rows, title in (left, spread, "The outcome spreads"), (right, missing, "A cause is missing"):
    plot_intervals(ax, rows, 1, "Coefficient, with 95% interval")
    ax.set_title(title)
figure.savefig("binary_coefficients.png", dpi=200)
