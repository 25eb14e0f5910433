# %% [markdown]
# # From survey estimates to a smoothed map
#
# The American Community Survey gives each county an estimate and a margin of error. In small counties the
# margins are so wide that a map of the estimates shows much noise, and its extremes are mostly the least
# precise places. A Fay-Herriot model takes each estimate as the true value plus an error of known size, and
# lets imprecise counties borrow from the rest.
#
# The table here has the layout of a download from data.census.gov, and the real map of North Carolina. Its
# numbers are made up.

# %%
import numpy as np
from matplotlib.figure import Figure

import geostanpy as gs

folder = gs.datasets.nc_downloads()
survey = gs.read_table(folder / "made_up_poverty.csv", id="GEO_ID")
counties = gs.join_map([survey], gs.read_map(folder / "counties.gpkg", id="FIPS"), drop_outside=True)

# %% [markdown]
# ## The model
#
# The survey publishes percentages with 90% margins. `moe_to_se` turns a margin into a standard error. With
# `family="logit_normal"` the model works on the logit scale, so it takes proportions, and no interval can
# cross zero. For incomes, or any other amount, use `family="gaussian"`.
#
# The true values have a BYM2 field: a part that neighbours share, and a part that is each county's own.
# Covariates that are known exactly, from a census or from tax records, would narrow the intervals further.

# %%
counties["poverty"] = counties["S1701_C03_001E"] / 100
counties["se"] = gs.moe_to_se(counties["S1701_C03_001M"]) / 100
model = {"family": "logit_normal", "se": "se", "type": "bym2", "seed": 1, "quiet": True}
fit = gs.stan_icar("poverty ~ 1", counties, **model)
print(fit.summary().round(2))

# %% [markdown]
# ## The map
#
# `fitted`, `aggregate`, maps and reports all give proportions. The model leaves the broad pattern as it is,
# and draws in the extremes that rest on small samples.
#
# ![The survey's estimates, and the model's](figures/survey_estimates_map.png)

# %%
figure = Figure(figsize=(7.5, 5), layout="constrained")
upper, lower = figure.subplots(2, 1)
limits = counties["poverty"].min(), counties["poverty"].max()
fit.plot_map("fitted", limits=limits, ax=lower)
colours = lower.collections[0]
counties.plot("poverty", cmap=colours.get_cmap(), norm=colours.norm, ax=upper)
upper.set_axis_off()
upper.set_title("Survey")
lower.set_title("Model")
figure.savefig("survey_estimates_map.png", dpi=200)

# %% [markdown]
# ## How much the intervals shrink
#
# A precise estimate keeps its value and its interval. The less precise it is, the more the model moves it,
# and the more its interval shrinks.
#
# ![Widths of the intervals, and how far each estimate moved](figures/survey_estimates_intervals.png)

# %%
modelled = 100 * fit.fitted()
before, after = 2 * 1.96 * 100 * counties["se"], modelled["97.5%"] - modelled["2.5%"]
shrinkage = (1 - after / before).groupby(np.ceil(4 * before.rank(pct=True)).astype(int).rename("quarter"))
print("The share by which intervals shrink, from the most precise quarter of counties to the least:")
print(shrinkage.mean().round(2))

figure = Figure(figsize=(8, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(before, after, "o", ms=3.5)
left.axline((0, 0), slope=1, color="0.4", linestyle="--", linewidth=0.8)
left.set(xlabel="Width of the survey's 95% interval, in points", ylabel="Width of the model's")
right.vlines(before, 100 * counties["poverty"], modelled["mean"], color="0.7", linewidth=0.7)
right.plot(before, 100 * counties["poverty"], "o", mfc="white", color="0.4", ms=3.5, label="Survey")
right.plot(before, modelled["mean"], "o", ms=3.5, label="Model")
right.set(xlabel="Width of the survey's 95% interval, in points", ylabel="Percent in poverty")
right.legend(frameon=False)
figure.savefig("survey_estimates_intervals.png", dpi=200)

# %% [markdown]
# ## Counties without a sample
#
# A county whose estimate or standard error is missing is predicted from the others. Its interval is then as
# wide as the differences between neighbouring counties.

# %%
hidden = counties.index[::20]
partial = gs.stan_icar("poverty ~ 1", counties.assign(se=counties["se"].drop(hidden)), **model)
print(counties.loc[hidden, ["poverty"]].join(partial.fitted()[["mean", "2.5%", "97.5%"]]).round(3))
