# %% [markdown]
# # Two diseases at once
#
# A rare disease gives a noisy map. If it shares causes with a common one, a joint model lets it borrow from
# that map. The counts here are simulated over North Carolina, with log risks that are correlated at 0.8.

# %%
import numpy as np
import pandas as pd

import geostanpy as gs

counties = gs.datasets.nc_sids()[["FIPS", "BIR79", "geometry"]]
rng = np.random.default_rng(1)
first, second = gs.sim_sar(m=2, w=gs.shape2mat(counties, "W", quiet=True), rho=0.7, sigma=0.3, seed=2)
diseases = {"lung": (0.02, first), "oral": (0.001, 0.8 * first + 0.6 * second)}
table = pd.concat(
    [
        counties.assign(cause=cause, expected=rate * counties["BIR79"], true=np.exp(log_risk))
        for cause, (rate, log_risk) in diseases.items()
    ],
    ignore_index=True,
)
table["cases"] = rng.poisson(table["expected"] * table["true"])

# %% [markdown]
# ## The model
#
# The table is long: a row for each county and cause. `outcome` gives each cause its own field, and `cause` in
# the formula its own intercept. `cor[lung,oral]` is the correlation between the fields. Expectation
# propagation is approximate, and warns if it may be off.

# %%
run = {"area": "FIPS", "family": "poisson", "type": "leroux", "method": "ep", "seed": 1, "quiet": True}
joint = gs.stan_car("cases ~ offset(log(expected)) + cause", table, outcome="cause", **run)
print(joint)

# %% [markdown]
# ## What the rare disease gains
#
# Against a model of oral cancer alone, the joint one is nearer to the true risks, and its intervals are
# narrower.
#
# ![Relative risks of both diseases](figures/two_diseases.png)

# %%
oral = table[table["cause"] == "oral"]
alone = gs.stan_car("cases ~ offset(log(expected))", oral, **run)
for name, fit in {"alone": alone, "joint": joint}.items():
    risk = fit.fitted().loc[oral.index]
    error, width = np.log(risk["mean"] / oral["true"]), risk["97.5%"] - risk["2.5%"]
    print(f"{name}: error of the log risk {np.sqrt(np.mean(error**2)):.2f}, mean width {width.mean():.2f}")
joint.plot_map(threshold=1).savefig("two_diseases.png", dpi=200)
