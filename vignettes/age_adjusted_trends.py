# %% [markdown]
# # Age-adjusted trends, with suppressed counts
#
# Mortality comes by county, year and age, and counts below 10 are withheld. This example simulates such a
# table over the map of North Carolina, so the truth is known. Rates fall by 3% a year, but less in the west.

# %%
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import geostanpy as gs

counties = gs.datasets.nc_sids()[["FIPS", "BIR79", "geometry"]]
rng = np.random.default_rng(1)
counties["region"] = np.where(counties.bounds["minx"] < -80, "west", "east")
counties["level"] = gs.sim_sar(w=gs.shape2mat(counties, "W", quiet=True), rho=0.8, sigma=0.1, seed=2)
ages = {"age": ["0-44 years", "45-64 years", "65+ years"], "risk": [0.0002, 0.002, 0.012], "size": [6, 3, 2]}
years = pd.DataFrame({"year": range(2013, 2021)})
table = counties.merge(years, how="cross").merge(pd.DataFrame(ages), how="cross")
table["population"] = table["BIR79"] * table["size"]
change = np.where(table["region"] == "west", -0.005, -0.03) * (table["year"] - 2013)
table["true"] = table["population"] * table["risk"] * np.exp(table["level"] + change)
table["deaths"] = pd.Series(rng.poisson(table["true"])).where(lambda deaths: deaths > 9)
print(f"Suppressed: {table['deaths'].isna().mean():.0%} of {len(table):,} rows")

# %% [markdown]
# ## The model
#
# `area` says that rows share counties. The county's level is a BYM2 field, `rw1` is the state's trend, and
# `st` lets each county depart from it smoothly, much as its neighbours do. A suppressed count enters as the
# probability of 0 to 9. Expectation propagation checks itself, and warns if it may be off.

# %%
fit = gs.stan_icar(
    "deaths ~ offset(log(population)) + age + rw1(year) + st(year, type=4)",
    table,
    area="FIPS",
    type="bym2",
    censor_point=9,
    method="ep",
    seed=1,
    quiet=True,
)
print(fit)

# %% [markdown]
# ## Age-adjusted rates
#
# `aggregate` weights the age groups by a standard population within each draw, so the intervals allow for
# the dependence between counties and years. Direct standardisation could not use the suppressed rows at all.
# The dashed lines are the truth.
#
# ![Age-adjusted rates by region, with the truth dashed](figures/trends_regions.png)

# %%
standard = {"by": ["region", "year"], "standard": "us2000", "per": 100_000}
rates = fit.aggregate(age="age", **standard)
truth = gs.direct_rates(table.assign(true=table["true"].round()), "true", "population", "age", **standard)
figure = Figure(figsize=(5.5, 3.2), layout="constrained")
ax = figure.subplots()
for region in ("west", "east"):
    own = rates.loc[region]
    ax.fill_between(own.index, own["2.5%"], own["97.5%"], alpha=0.3)
    ax.plot(own["mean"], label=region)
    ax.plot(truth.loc[region, "rate"], "k--", linewidth=0.8)
ax.set(xlabel="Year", ylabel="Age-adjusted deaths per 100,000")
ax.legend(frameon=False)
figure.savefig("trends_regions.png", dpi=200)

by_county = fit.aggregate(["FIPS", "year"], age="age", standard="us2000", per=100_000)
print(f"County rates too uncertain to publish: {by_county['unreliable'].sum()} of {len(by_county)}")

# %% [markdown]
# ## Where the trend differs
#
# The interaction is each county's departure from the state's trend. The west starts below it and ends above.
#
# ![The interaction in the first and the last year](figures/trends_interaction.png)

# %%
fit.plot_effect("st", time=[2013, 2020]).savefig("trends_interaction.png", dpi=200)
