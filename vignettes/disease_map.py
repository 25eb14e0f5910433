# %% [markdown]
# # A disease map from start to finish
#
# Where in North Carolina was the risk of sudden infant death high in 1974-78? The data are deaths and births
# in 100 counties, from Cressie (1993) as shipped with libpysal. Your own data need the same form: one row for
# each area, with a count, a population and a polygon.

# %%
import numpy as np
from matplotlib.figure import Figure

import geostanpy as gs

run = {"seed": 1, "quiet": True}

# %% [markdown]
# ## Crude ratios
#
# A county's expected count is what it would have at the state's rate. With counts by age and sex, you would
# add that up over the strata. Observed over expected is the standardised mortality ratio (SMR).
#
# A map of SMRs misleads, because deaths are few. Thirteen counties had none, and no one believes that their
# risk was zero. Yet the Moran coefficient is positive: neighbours are alike, so they say something about each
# other.

# %%
counties = gs.datasets.nc_sids().set_index("NAME")
counties["expected"] = counties["BIR74"] * counties["SID74"].sum() / counties["BIR74"].sum()
counties["SMR"] = counties["SID74"] / counties["expected"]
A = gs.shape2mat(counties)
print(f"Counties with no deaths: {(counties['SID74'] == 0).sum()}")
print(f"Moran coefficient of the SMR: {gs.mc(counties['SMR'], gs.row_standardize(A)):.2f}")

# %% [markdown]
# ## The model
#
# Deaths are Poisson, with a mean of the expected count times a relative risk. In the BYM2 model, the log of
# that risk has a part that neighbours share and a part that is the county's own. `spatial_scale` is the
# standard deviation of their sum, and `rho` is the shared part's fraction of its variance. Most of the
# variation is probably shared, but the interval of `rho` is wide.
#
# Read the heading before the numbers: it says whether the chains passed their convergence checks.

# %%
fit = gs.stan_icar("SID74 ~ offset(log(expected))", counties, C=A, type="bym2", **run)
print(fit)

# %% [markdown]
# ## Checks
#
# The left panel shows what smoothing does. The model moves a ratio far where few deaths were expected, and
# little where many were. On the right, the observed ratios lie among those that the model simulates. The
# residuals keep little autocorrelation.
#
# ![Crude and modelled ratios, and a posterior predictive check](figures/disease_map_checks.png)

# %%
risk = fit.fitted()
figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.vlines(counties["expected"], counties["SMR"], risk["mean"], color="0.7", linewidth=0.7)
left.plot(counties["expected"], counties["SMR"], "o", mfc="white", color="0.4", ms=3.5, label="Crude")
left.plot(counties["expected"], risk["mean"], "o", ms=3.5, label="Modelled")
left.set(xscale="log", xlabel="Expected deaths", ylabel="Relative risk")
left.legend(frameon=False)
fit.plot_predictive(seed=1, ax=right)
figure.savefig("disease_map_checks.png", dpi=200)
print(f"Moran coefficient of the residuals: {fit.diagnostic['residual_mc']:.2f}")

# %% [markdown]
# ## The map
#
# Publish the estimate with its uncertainty. The lower map is the probability that a county's risk is above
# the state's. Two clusters stand out, in the north-east and along the southern border. The table lists the
# highest risks with their 95% intervals. Anson is first, though its crude ratio of 4.7 is about halved.
#
# ![Relative risk, and the probability that it is above 1](figures/disease_map_risk.png)

# %%
figure = Figure(figsize=(7.5, 5), layout="constrained")
upper, lower = figure.subplots(2, 1)
fit.plot_map("fitted", threshold=1, limits=(0.4, 2.5), ax=upper)
fit.plot_map("exceedance", threshold=1, ax=lower)
figure.savefig("disease_map_risk.png", dpi=200)

results = counties[["SID74", "expected", "SMR"]].join(risk[["mean", "2.5%", "97.5%"]])
results["P(risk > 1)"] = fit.exceedance(1)
print(results.nlargest(6, "mean").round(2))

# %% [markdown]
# ## A covariate
#
# Risk was about a fifth higher for each ten points in the percentage of births recorded as non-white. That
# covariate accounts for part of the map, so `spatial_scale` falls. This is an association between counties.
# It does not give the risk of any infant, nor a cause.

# %%
counties["nonwhite"] = 100 * counties["NWBIR74"] / counties["BIR74"]
adjusted = gs.stan_icar("SID74 ~ offset(log(expected)) + nonwhite", counties, C=A, type="bym2", **run)
ratio = np.quantile(np.exp(10 * adjusted.as_matrix("nonwhite")), [0.5, 0.025, 0.975])
print("Risk ratio for ten points: {:.2f} (95% interval {:.2f} to {:.2f})".format(*ratio))
print(adjusted.summary("spatial_scale")[["mean", "2.5%", "97.5%"]].round(2))

# %% [markdown]
# To keep the work, `fit.save(path)` writes a file that `gs.load(path)` reads, and `results.to_csv(path)`
# writes the table.
