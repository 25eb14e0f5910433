# %% [markdown]
# # Measuring spatial autocorrelation
#
# Nearby areas tend to be alike. This vignette measures how far that holds for crime in 49 neighbourhoods of
# Columbus, Ohio, finds where the pattern lies, and shows what it costs in information.

# %%
import numpy as np
from matplotlib.figure import Figure

import geostanpy as gs

columbus = gs.datasets.columbus()
crime = columbus.CRIME
W = gs.shape2mat(columbus, "W")

# %% [markdown]
# ## A first look
#
# `sp_diag` draws a histogram, a Moran scatter plot and a map. The scatter plot sets each value against the
# mean of its neighbours, and its slope is the Moran coefficient.
#
# ![Histogram, Moran scatter plot and map of crime](figures/autocorrelation_crime.png)

# %%
figure = gs.sp_diag(crime, columbus, name="Crimes per 1,000 households")
figure.savefig("autocorrelation_crime.png", dpi=200)

# %% [markdown]
# ## Global measures
#
# Without autocorrelation the Moran coefficient is near zero and the Geary ratio is near one. Shuffling the
# values over the map shows how much the coefficient varies by chance.

# %%
observed = gs.mc(crime, W)
rng = np.random.default_rng(1)
shuffled = np.array([gs.mc(rng.permutation(crime), W) for _ in range(999)])
print(f"Moran coefficient {observed:.3f}, Geary ratio {gs.gr(crime, W):.3f}")
print(f"Permutation p-value {(1 + (shuffled >= observed).sum()) / (1 + len(shuffled)):.3f}")

# %% [markdown]
# ## Local measures
#
# Local Moran's I is large inside a cluster of high (HH) or low (LL) values. The local Geary statistic is
# large where an area is unlike its neighbours. Both are for exploring, and neither is a test.
#
# ![Maps of local Moran's I and the local Geary statistic](figures/autocorrelation_local.png)

# %%
local = columbus.join(gs.lisa(crime, W)).assign(geary=gs.lg(crime, W))
print(local["type"].value_counts())

figure = Figure(figsize=(9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
look = {"edgecolor": "0.35", "linewidth": 0.3, "legend": True}
reach = local.Li.abs().max()
local.plot("Li", ax=left, cmap="RdBu_r", vmin=-reach, vmax=reach, **look)
local.plot("geary", ax=right, cmap="Purples", **look)
for ax, title in ((left, "Local Moran's I"), (right, "Local Geary")):
    ax.set_title(title, fontsize="medium")
    ax.set_axis_off()
figure.savefig("autocorrelation_local.png", dpi=200)

# %% [markdown]
# ## Effective sample size
#
# Autocorrelated observations repeat each other. `aple` approximates the SAR parameter rho, and `n_eff`
# turns it into the number of independent observations that would be as informative about the mean.

# %%
rho = gs.aple(crime, W)
print(f"rho is about {rho:.2f}, so 49 areas are worth about {gs.n_eff(49, rho):.0f} independent ones")

# %% [markdown]
# Simulation shows the danger. Pairs of unrelated maps with this much autocorrelation look significantly
# correlated far more often than the nominal 5%.

# %%
pairs = 2000
for dependence in (0, rho):
    first, second = gs.sim_sar(2 * pairs, rho=dependence, w=W, seed=1).reshape(2, pairs, 49)
    r = np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(first, second, strict=True)])
    print(f"rho = {dependence:.2f}: {np.mean(np.abs(r) > 0.2816):.0%} pass the usual test, |r| > 0.28")

# %% [markdown]
# ## Residuals
#
# What matters to a regression is the autocorrelation that its covariates leave. Residuals have a slightly
# negative Moran coefficient by construction, which `expected_mc` gives. Here the observed one is well above
# it, so a spatial model is called for.

# %%
X = columbus[["INC", "HOVAL"]].assign(intercept=1)
residuals = crime - X @ np.linalg.lstsq(X, crime)[0]
print(f"Residual Moran coefficient {gs.mc(residuals, W):.3f}, expected {gs.expected_mc(X, W):.3f}")
