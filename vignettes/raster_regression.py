# %% [markdown]
# # Raster regression
#
# Satellite images and gridded exposures have many cells, but far less information than their number suggests,
# because adjacent cells are much alike. An ordinary regression counts each as new evidence.
#
# This example simulates summer temperature and tree cover, so the answer is known: one unit of cover cools a
# cell by 0.5 degrees.

# %%
import numpy as np
import pandas as pd
from matplotlib import colormaps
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


run = {"seed": 1, "quiet": True}
rows, columns = 100, 150

# %% [markdown]
# ## From grids to a table
#
# `prep_sar_data2` links each cell to the four that share a side with it, and `prep_car_data2` does so for a
# CAR model. Cells are numbered row by row, which is the order of NumPy's `ravel`. So a band read from an
# image becomes a column with `band.ravel()`, and a result becomes an image with `reshape(rows, columns)`.

# %%
parts = gs.prep_sar_data2(rows, columns, quiet=True)
rng = np.random.default_rng(1)
cover = gs.sim_sar(w=parts.W, rho=0.95, sigma=0.5, seed=rng)
temperature = gs.sim_sar(mu=25 - 0.5 * cover, w=parts.W, rho=0.95, sigma=0.5, seed=rng)
cells = pd.DataFrame({"cover": cover, "temperature": temperature})

# %% [markdown]
# ## With and without the dependence
#
# The spatial error model recovers the slope, `sar_rho` (0.95) and `sar_scale` (0.5). With complete Gaussian
# data, the cost of its sampling does not grow with the number of cells.

# %%
formula = "temperature ~ cover"
ordinary = gs.stan_glm(formula, cells, C=parts.W, **run)
spatial = gs.stan_sar(formula, cells, sar_parts=parts, **run)
print(spatial)

# %% [markdown]
# The ordinary regression leaves large patches in its residuals. The spatial model assigns them to its trend,
# and what remains is noise.
#
# ![The outcome, and the residuals of each model](figures/raster_residuals.png)

# %%
layers = {
    "Temperature": cells["temperature"],
    "Residuals, ordinary": ordinary.residuals()["mean"],
    "Residuals, spatial": spatial.residuals()["mean"],
}
figure = Figure(figsize=(9, 2.1), layout="constrained")
for ax, (name, values) in zip(figure.subplots(1, 3), layers.items(), strict=True):
    print(f"{name}: Moran coefficient {gs.mc(values, parts.W):.2f}")
    scale = {"vmin": values.mean() - 3, "vmax": values.mean() + 3, "cmap": colormaps["RdBu_r"].resampled(15)}
    image = ax.imshow(values.to_numpy().reshape(rows, columns), interpolation="none", **scale)
    figure.colorbar(image, shrink=0.8, extend="both")
    ax.set(title=name, xticks=[], yticks=[])
figure.savefig("raster_residuals.png", dpi=200)

# %% [markdown]
# ## Why it matters
#
# The two intervals are about equally wide, which hides the difference between them. Simulate the temperature
# 200 more times and fit least squares to each. Those slopes scatter several times more widely than the
# ordinary interval allows, so it would miss the truth more often than not. The spatial model's interval
# is narrow for a good reason: it learns from contrasts between adjacent cells, in which the patches cancel.
#
# ![Both intervals, and the real scatter of least-squares slopes](figures/raster_slopes.png)

# %%
repeats = gs.sim_sar(200, mu=25 - 0.5 * cover, w=parts.W, rho=0.95, sigma=0.5, seed=rng)
slopes = pd.Series(np.polyfit(cover, repeats.T, 1)[0])
claimed = ordinary.summary().loc["cover", "sd"]
print(f"Ordinary regression: claimed standard error {claimed:.3f}, real {slopes.std():.3f}")
print(f"Its 95% interval holds the truth in {(abs(slopes + 0.5) < 1.96 * claimed).mean():.0%} of the repeats")

intervals = {
    "Spatial model": spatial.summary().loc["cover"],
    "Ordinary regression": ordinary.summary().loc["cover"],
    "200 least-squares slopes": slopes.describe([0.025, 0.975]),
}
figure = Figure(figsize=(6, 2), layout="constrained")
plot_intervals(figure.subplots(), intervals, -0.5, "Slope, with 95% interval")
figure.savefig("raster_slopes.png", dpi=200)

# %% [markdown]
# ## Other rasters
#
# - **Gaps in the outcome**, such as clouds: leave them as NaN. The model then samples each missing cell,
#   which is slower.
# - **An irregular outline**, such as a coast: keep the cells inside it, with
#   `A = gs.adjacency_matrix(rows, columns)[inside][:, inside]`, and pass `C=gs.row_standardize(A)`.
# - **Counts**: `family="poisson"` adds a parameter for each cell. Try `method="laplace"` first, which is
#   approximate and much faster.
