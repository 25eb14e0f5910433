# %% [markdown]
# # Spatial weights
#
# Every areal model needs to know which areas are neighbours. This vignette builds that graph for the 100
# counties of North Carolina, inspects it, edits it, and hands it on with labels.

# %%
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import geostanpy as gs

counties = gs.datasets.nc_sids().set_index("NAME")

# %% [markdown]
# ## Three kinds of neighbour
#
# Queen neighbours share at least a point, and rook neighbours share a line. Nearest neighbours go by
# distance between centroids, so they also work for points. Each result is a sparse matrix in the map's row
# order.

# %%
graphs = {
    "Queen": gs.shape2mat(counties),
    "Rook": gs.shape2mat(counties, method="rook"),
    "Three nearest": gs.shape2mat(counties, method="knn", k=3),
}

# %% [markdown]
# Always look at a graph before you model with it. Given the shapes, `edges` returns lines to draw.
#
# ![Queen, rook and nearest-neighbour links between counties](figures/spatial_weights_graphs.png)

# %%
figure = Figure(figsize=(5, 5.6), layout="constrained")
for ax, (name, C) in zip(figure.subplots(3), graphs.items(), strict=True):
    links = gs.edges(C, shape=counties)
    counties.plot(ax=ax, color="0.96", edgecolor="0.7", linewidth=0.4)
    links.plot(ax=ax, color="#27496d", linewidth=0.6)
    ax.set_title(f"{name}: {len(links)} linked pairs", fontsize="medium")
    ax.set_axis_off()
figure.savefig("spatial_weights_graphs.png", dpi=200)

# %% [markdown]
# Check the areas with the fewest neighbours too. An island, with none, is often a gap in the digitising,
# which a larger `snap` closes.

# %%
A = graphs["Queen"]
print(pd.Series(gs.n_nbs(A), index=counties.index).nsmallest(5))

# %% [markdown]
# ## Binary or row-standardised
#
# CAR, ICAR and filtering models take the binary matrix. SAR models take one whose rows sum to one, so that
# `W @ x` is the mean of each area's neighbours.

# %%
W = gs.row_standardize(A)
print(counties.assign(neighbours=W @ counties.SIDR74)[["SIDR74", "neighbours"]].head())

# %% [markdown]
# ## Editing a graph
#
# Suppose that a ferry makes Hyde and Carteret neighbours. Add the link in both directions.

# %%
i, j = counties.index.get_indexer(["Hyde", "Carteret"])
edited = A.tolil()
edited[i, j] = edited[j, i] = 1
print("Pairs before and after:", len(gs.edges(A)), len(gs.edges(edited)))

# %% [markdown]
# ## Labels
#
# A plain matrix is matched to data by position, so sorting the data afterwards gives a wrong answer. A model
# can notice only if the data has shapes. A labelled graph (from `ids=`, a DataFrame, or a libpysal `Graph` or
# `W`) is matched by id.

# %%
labelled = gs.shape2mat(counties, "W", ids=counties.index, quiet=True)
alphabetical = counties.SIDR74.sort_index()
print(f"Original order:       {gs.mc(counties.SIDR74, W):.3f}")
print(f"Sorted, with labels:  {gs.mc(alphabetical, labelled):.3f}")
print(f"Sorted, plain matrix: {gs.mc(alphabetical, W):.3f} (wrong)")

# %% [markdown]
# ## Space and time
#
# Give the map once, with the number of periods. The rows of the data must list every county for the first
# period, then every county for the second.

# %%
both_periods = gs.shape2mat(counties, t=2)
rates = np.concatenate([counties.SIDR74, counties.SIDR79])
print(f"Moran coefficient over space and time: {gs.mc(rates, both_periods):.3f}")
