# %% [markdown]
# # Kriging and likelihood fits
#
# `splm` and `spglm` fit spatial models to points, and `spautor` and `spgautor` to areas. They maximise a
# likelihood instead of sampling. This example kriges house prices in Baltimore, predicts a probability
# from simulated presences, and predicts infant death rates in counties of North Carolina.

# %%
import geopandas
import libpysal
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import geostanpy as gs

side = 60

# %% [markdown]
# ## Prices at points
#
# The data are 211 house sales, from Dubin (1992) as shipped with libpysal. Coordinates come from the
# geometry. REML fits with the same covariates can be compared by AIC and by a likelihood ratio.

# %%
houses = geopandas.read_file(libpysal.examples.get_path("baltim.shp"))
formula = "log(PRICE) ~ log(SQFT) + log(LOTSZ) + NBATH"
prices = gs.splm(formula, houses, spcov_type="exponential")
independent = prices.update(spcov_type="none")
print(prices)
smooth = prices.update(spcov_type="gaussian")
print(gs.glances(exponential=prices, gaussian=smooth, none=independent)[["logLik", "AIC"]].round(2))
print(prices.anova(independent))
print(pd.DataFrame({"spatial": prices.loocv(), "independent": independent.loocv()}).round(3))

# %% [markdown]
# ## Kriging
#
# `predict` gives the log price of the same typical house at each point of a grid. Its standard error
# includes the nugget, so it is for one sale. It is smallest where sales are dense.
#
# ![The semivariogram, the kriged price and its standard error](figures/kriging_prices.png)

# %%
west, south, east, north = houses.total_bounds
x, y = np.meshgrid(np.linspace(west, east, side), np.linspace(south, north, side))
typical = houses[["SQFT", "LOTSZ", "NBATH"]].median().to_dict()
grid = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(x.ravel(), y.ravel())).assign(**typical)
kriged = prices.predict(grid, interval="prediction")

figure = Figure(figsize=(11, 3), layout="constrained")
first, *maps = figure.subplots(1, 3)
gs.plot_esv(gs.esv(formula, houses, bins=10, cutoff=50), prices, ax=first)
layers = {"Price ($1,000)": np.exp(kriged["fit"]), "Standard error of log price": kriged["se"]}
for ax, (label, values) in zip(maps, layers.items(), strict=True):
    figure.colorbar(ax.pcolormesh(x, y, values.to_numpy().reshape(x.shape)), label=label, shrink=0.8)
    ax.plot(houses.geometry.x, houses.geometry.y, ".", color="white", markersize=2)
    ax.set(aspect="equal", xticks=[], yticks=[])
figure.savefig("kriging_prices.png", dpi=200)

# %% [markdown]
# The diagnostics use residuals from which the spatial correlation has been removed. A few very cheap houses
# lie far below the rest.
#
# ![Residuals, their quantiles, influence and the fitted covariance](figures/kriging_diagnostics.png)

# %%
prices.plot().savefig("kriging_diagnostics.png", dpi=200)
print(prices.augment().nlargest(3, "cooksd")[["PRICE", "fitted", "std_resid", "cooksd"]].round(2))

# %% [markdown]
# ## Proportions at points
#
# Simulate a survey of 200 sites, each visited five times, and leave the outcome out at 100 more. Rows with a
# missing outcome are what `predict` returns when it is given no new data. Its intervals are for the
# probability at a site, which is known here.

# %%
rng = np.random.default_rng(3)
sites = pd.DataFrame({"east": rng.uniform(0, 10, 300), "north": rng.uniform(0, 10, 300)})
sites["habitat"] = rng.choice(["forest", "meadow", "shrub"], 300)
where = {"xcoord": "east", "ycoord": "north"}
trend = sites["habitat"].map({"forest": -0.5, "meadow": 0.5, "shrub": 0.0})
covariance = gs.spcov_params("exponential", de=1, ie=0.3, range=1.5)
log_odds = gs.sprnorm(covariance, sites, mean=trend, seed=rng, **where)
sites["seen"] = gs.sprbinom(gs.spcov_params("none"), sites, mean=log_odds, size=5, seed=rng).astype(float)
sites.loc[200:, "seen"] = np.nan

survey = gs.spglm("cbind(seen, 5 - seen) ~ habitat", sites, family="binomial", **where)
print(survey.anova())
print(survey.emmeans("habitat", type="response").round(3))
print(survey.pairs("habitat").round(3))
unseen, truth = survey.predict(type="response", interval="prediction"), 1 / (1 + np.exp(-log_odds[200:]))
held = (unseen["lower"] < truth) & (truth < unseen["upper"])
print(f"The 95% intervals hold the truth at {held.sum()} of 100 sites")

# %% [markdown]
# ## Counts in areas
#
# With polygons and no `C`, `spgautor` builds queen contiguity. Counties whose count is missing stay in the
# graph. Their predictions include the offset, so on the response scale they are expected counts.

# %%
counties = gs.datasets.nc_sids().set_index("NAME")
hidden = ["Wake", "Robeson", "Buncombe"]
counties["deaths"] = counties["SID74"].mask(counties.index.isin(hidden))
deaths = gs.spgautor("deaths ~ I(NWBIR74 / BIR74) + offset(log(BIR74))", counties, family="poisson")
print(deaths)
print(deaths.predict(type="response", interval="prediction").assign(actual=counties["SID74"]).round(2))

# %% [markdown]
# `hglm` fits a similar model by extended quasi-likelihood. Its CAR effect is not row-standardised, so only
# the coefficients are comparable.

# %%
similar = gs.hglm(deaths.formula, counties, family="poisson", random=[gs.CAR()], fix_disp=1, method="EQL1")
print(pd.DataFrame({"spgautor": deaths.coef, "hglm": similar.coef}).round(3))
