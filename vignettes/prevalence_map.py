# %% [markdown]
# # From survey points to a risk map and district totals
#
# A survey tests children in some villages. Planners need a map of prevalence, and a figure for each county
# with an honest interval. This example simulates a survey over the real map of North Carolina, so that the
# truth is known. The people, the elevations and the disease are made up.

# %%
import geopandas
import numpy as np
import shapely
import xarray
from matplotlib.figure import Figure
from scipy.special import expit

import geostanpy as gs

rng = np.random.default_rng(4)
counties = gs.datasets.nc_sids().set_index("NAME").to_crs(32119)  # in metres

# %% [markdown]
# ## A raster of covariates and people
#
# The grid is an xarray Dataset with cells of 10 km. Cells that touch no county are masked with NaN. Real
# covariates often come as GeoTIFFs, and a dict of their paths, such as `{"elevation": "dem.tif"}`, can stand
# wherever `grid` does below.

# %%
size = 10_000
west, south, east, north = counties.total_bounds
axes = {
    "y": np.arange(north - size / 2, south - size / 2, -size),
    "x": np.arange(west + size / 2, east + size / 2, size),
}
grid = xarray.Dataset(coords=axes, attrs={"crs": counties.crs.to_wkt()})
cells = grid.to_dataframe(["y", "x"]).reset_index()
cells = geopandas.GeoDataFrame(cells, geometry=geopandas.points_from_xy(cells.x, cells.y), crs=counties.crs)
squares = cells.buffer(size / 2, cap_style="square").to_numpy()
shares = shapely.area(shapely.intersection(counties.geometry.to_numpy()[:, None], squares)) / size**2
cells["children"] = (100 * counties["BIR74"] / counties.area * 1e6).to_numpy() @ shares
cells["elevation"] = np.exp(-(cells.x - west) / 200_000) * rng.lognormal(0, 0.2, len(cells))  # in km
on_land = shares.any(axis=0)
for name in ("children", "elevation"):
    grid[name] = ("y", "x"), cells[name].where(on_land).to_numpy().reshape(len(grid.y), len(grid.x))

# %% [markdown]
# ## The survey
#
# The log odds falls with elevation, and has a smooth pattern besides. The 200 villages lie where children
# live, and 30 are tested in each.

# %%
land = cells[on_land].copy()
pattern = gs.sprnorm(gs.spcov_params("matern", de=0.6, ie=0, range=90_000, extra=1), land, seed=rng)
land["prevalence"] = expit(-0.8 - 1.5 * land["elevation"] + pattern)
villages = land.iloc[rng.choice(len(land), 200, p=land["children"] / land["children"].sum())]
villages = villages.reset_index(drop=True).assign(positive=lambda x: rng.binomial(30, x["prevalence"]))

# %% [markdown]
# ## The model
#
# `gp()` is a Matérn field over the geometry. There is no mesh to draw. Its range is in metres, as the map is.

# %%
formula = "cbind(positive, 30 - positive) ~ elevation + gp()"
fit = gs.stan_glm(formula, villages, family="binomial", method="ep", seed=1)
print(fit)

# %% [markdown]
# ## The map
#
# `surface` gives each cell's prevalence, its uncertainty, and the probability that it is above 30%. With the
# package rioxarray imported, `risk.rio.to_raster("risk.tif")` writes them for a GIS.
#
# ![Prevalence, its uncertainty, and the probability of being above 30%](figures/prevalence_surface.png)

# %%
risk = fit.surface(grid, threshold=0.3, seed=1)
gs.plot_surface(risk, borders=counties).savefig("prevalence_surface.png", dpi=200)

# %% [markdown]
# ## Counties
#
# A county's prevalence weights each cell by the children in the part of it that lies inside. The sum is taken
# within each draw: neighbouring cells err together, so their intervals cannot be averaged. Counties without a
# village get an estimate too.
#
# ![Each county's estimate, and its interval against the truth](figures/prevalence_counties.png)

# %%
table = fit.aggregate(counties, newdata=grid, population="children", threshold=0.3, seed=1)
print(table.nlargest(5, "count")[["mean", "2.5%", "97.5%", "exceedance", "count"]].round(2))
print(fit.aggregate(newdata=grid, population="children", rates=False, seed=1).round())

weights = shares[:, on_land] * land["children"].to_numpy()
truth = weights @ land["prevalence"].to_numpy() / weights.sum(axis=1)
held = (table["2.5%"] < truth) & (truth < table["97.5%"])
print(f"The 95% intervals hold the truth in {held.sum()} of {len(counties)} counties")

figure = Figure(figsize=(10, 3), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[2, 1])
gs.plot_surface(table, "mean", ax=left)
right.vlines(truth, table["2.5%"], table["97.5%"], color=np.where(held, "0.6", "firebrick"), linewidth=0.8)
right.plot(truth, table["mean"], ".", color="black", markersize=3)
right.axline((0.2, 0.2), slope=1, color="black", linewidth=0.6)
right.set(xlabel="True prevalence", ylabel="Estimate and 95% interval")
figure.savefig("prevalence_counties.png", dpi=200)

# %% [markdown]
# ## A page to hand on
#
# The report holds the maps, the table and the model. It does not show where the villages are.

# %%
fit.report("prevalence.html", surface=risk, districts=table, title="Prevalence in children")
