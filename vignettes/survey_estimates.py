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
# `family="proportion"` the model works on the logit scale, so it takes proportions, and no interval can
# cross zero. For incomes, or any other amount, use `family="gaussian"`.
#
# The true values have a BYM2 field: a part that neighbours share, and a part that is each county's own.
# Covariates that are known exactly, from a census or from tax records, would narrow the intervals further.

# %%
counties["poverty"] = counties["S1701_C03_001E"] / 100
counties["se"] = gs.moe_to_se(counties["S1701_C03_001M"]) / 100
model = {"family": "proportion", "se": "se", "type": "bym2", "seed": 1, "quiet": True}
fit = gs.stan_icar("poverty ~ 1", counties, **model)
print(fit.summary().round(2))

# %% [markdown]
# ## A smaller sample
#
# These estimates are precise beside the differences between counties, so the model has little to add. It
# earns its keep with smaller samples: tracts, single years, or a group such as young children. To see that,
# take the fitted values as the truth, and survey them again with a twelfth of the sample.

# %%
truth = fit.fitted()["mean"]
size = np.ceil(truth * (1 - truth) / counties["se"] ** 2 / 12).astype(int)
share = np.random.default_rng(1).binomial(size, truth) / size
small = counties.assign(poverty=share, se=np.sqrt(np.maximum(share * (1 - share), 0.5 / size) / size))
smoothed = gs.stan_icar("poverty ~ 1", small, **model)
for name, values in {"Survey": share, "Model": smoothed.fitted()["mean"]}.items():
    print(f"{name}: root mean squared error {100 * np.sqrt(np.mean((values - truth) ** 2)):.1f} points")

# %% [markdown]
# ## The map
#
# `fitted`, `aggregate`, maps and reports all give proportions. The model leaves the broad pattern as it is,
# and draws in the extremes that rest on small samples.
#
# ![The smaller survey's estimates, and the model's](figures/survey_estimates_map.png)

# %%
figure = Figure(figsize=(7.5, 5.4), layout="constrained")
upper, lower = figure.subplots(2, 1)
smoothed.plot_map("fitted", limits=(share.min(), share.max()), ax=lower)
colours = lower.collections[0]
small.plot("poverty", cmap=colours.get_cmap(), norm=colours.norm, edgecolor="0.4", linewidth=0.3, ax=upper)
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
figure = Figure(figsize=(8, 3.6), layout="constrained")
left, right = figure.subplots(1, 2, sharex=True)
for name, table, own in [("Smaller sample", small, smoothed), ("Whole sample", counties, fit)]:
    modelled = 100 * own.fitted()
    before, after = 2 * 1.96 * 100 * table["se"], modelled["97.5%"] - modelled["2.5%"]
    left.plot(before, after, "o", ms=3.5, label=name)
    print(
        f"{name}: the mean width of 95% intervals goes from {before.mean():.1f} to {after.mean():.1f} points"
    )
left.axline((0, 0), slope=1, color="0.4", linestyle="--", linewidth=0.8)
left.set(ylabel="Width of the model's interval")

width, estimate, modelled = 2 * 1.96 * 100 * small["se"], 100 * share, 100 * smoothed.fitted()["mean"]
right.vlines(width, estimate, modelled, color="0.7", linewidth=0.7)
right.plot(width, estimate, "o", mfc="white", color="0.4", ms=3.5, label="Smaller survey")
right.plot(width, modelled, "o", ms=3.5, label="Model")
right.set(ylabel="Percent in poverty")
for ax in (left, right):
    ax.set_xlabel("Width of the survey's 95% interval, in points")
    ax.legend(frameon=False)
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
