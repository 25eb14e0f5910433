# %% [markdown]
# # Batch fitting
#
# A county table usually holds many data sets: one for each cause, sex and year. `fit_many` fits a model to
# each, saves every fit as it finishes, and returns one table. This example uses the map of North Carolina
# and simulated deaths, in which the effect of poverty on heart disease grows over the years.

# %%
import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import geostanpy as gs

workspace = tempfile.TemporaryDirectory()
folder = Path(workspace.name)
counties = gs.datasets.nc_sids()[["FIPS", "BIR79", "geometry"]]
years = range(2015, 2023)


def true_effect(cause: str, year: int) -> float:
    return 0.1 + 0.025 * (year - 2015) if cause == "Heart disease" else 0.05


rng = np.random.default_rng(1)
poverty = rng.normal(size=100).round(2)
trend = gs.sim_sar(w=gs.shape2mat(counties, "W", quiet=True), rho=0.6, sigma=0.2, seed=2)
population, parts = 5 * counties["BIR79"], []
for cause, year in itertools.product(["Heart disease", "Cancer"], years):
    log_rate = -6 + true_effect(cause, year) * poverty + trend
    columns = {
        "population": population,
        "poverty": poverty,
        "deaths": rng.poisson(population * np.exp(log_rate)),
    }
    parts.append(counties[["FIPS"]].assign(cause=cause, year=year, **columns))
pd.concat(parts).to_csv(folder / "deaths.csv", sep=";", decimal=",", index=False, encoding="utf-16")

# %% [markdown]
# ## Read the file
#
# The file is in UTF-16, with semicolons and decimal commas. `read_table` finds all that by itself, and keeps
# the FIPS codes as text. `join_map` gives each row its county's shape, and refuses ids on one side only.

# %%
table = gs.join_map(gs.read_table(folder / "deaths.csv"), counties, id="FIPS")
print(table.drop(columns="geometry").head())

# %% [markdown]
# ## Fit every group
#
# Any model function will do, and further arguments go to it. Here it is a Poisson CAR model fitted by Laplace
# REML; for the Bayesian one, pass `gs.stan_car`. The neighbours are found once. Leave out `cores` to use all
# of them, or pass `client=` for a Dask cluster: the results are the same.


# %%
def run(data: pd.DataFrame) -> pd.DataFrame:
    return gs.fit_many(
        gs.spgautor,
        "deaths ~ offset(log(population)) + poverty",
        data,
        by=["cause", "year"],
        family="poisson",
        spcov_type="car",
        output=folder / "results",
        cores=1,
    )


estimates = run(table)
effects = estimates[estimates["parameter"] == "poverty"]
print(effects[["cause", "year", "estimate", "lower", "upper", "converged"]])

# %%
figure = Figure(figsize=(6, 3.4), layout="constrained")
ax = figure.subplots()
for cause, colour, shift in [("Heart disease", "#d55e00", -0.08), ("Cancer", "#0072b2", 0.08)]:
    rows = effects[effects["cause"] == cause]
    spread = [rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]]
    ax.errorbar(rows["year"] + shift, rows["estimate"], spread, fmt="o", color=colour, label=cause)
    ax.plot(years, [true_effect(cause, year) for year in years], "--", color=colour, linewidth=0.8)
ax.set(xlabel="Year", ylabel="Effect of poverty on the log rate", xticks=years)
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False, loc="upper left")
figure.savefig("batch_fitting_effects.png", dpi=200)

# %% [markdown]
# ![Estimates and 95% intervals by year, with the true effects dashed](figures/batch_fitting_effects.png)
#
# ## Run it again
#
# A second call skips each job whose rows and specification are unchanged, so an interrupted batch picks up
# where it stopped. After a correction to one count, only that group is fitted again, and its old fit moves to
# `replaced/`.

# %%
corrected = (table.index == "37001") & (table["cause"] == "Cancer") & (table["year"] == 2015)
table.loc[corrected, "deaths"] += 3
estimates = run(table)
print([file.name for file in (folder / "results" / "replaced").iterdir()])

# %% [markdown]
# ## Open one fit
#
# The column `file` names each job's saved fit. A job that failed has no file: its `status` is `"failed"`, and
# `error` says why.

# %%
fit = gs.load(folder / "results" / estimates["file"].iloc[0])
print(fit)
workspace.cleanup()
