# %% [markdown]
# # Suppressed counts and survey error
#
# Public data on small areas have two common faults. Agencies withhold small counts, and covariates come from
# surveys with wide margins of error. Ignoring either biases the results.
#
# This example gives both faults to complete data, so that each remedy can be checked against the full answer.
# The data are sudden infant deaths in North Carolina in 1974-78, from Cressie (1993) as shipped with
# libpysal.

# %%
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import geostanpy as gs


def plot_intervals(ax: Axes, rows: dict[str, pd.Series], reference: float, label: str) -> None:
    """Print and draw one row from each of several summaries, with a dashed line at `reference`."""
    names = {"mean": "estimate", "2.5%": "lower", "97.5%": "upper"}
    table = pd.DataFrame({model: row.rename(names) for model, row in rows.items()}).T[list(names.values())]
    print(f"{label}\n{table.round(2)}")
    ax.hlines(table.index, table["lower"], table["upper"])
    ax.plot(table["estimate"], table.index, "o")
    ax.axvline(reference, color="0.4", linestyle="--", linewidth=0.8)
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))


counties = gs.datasets.nc_sids().set_index("NAME")
A = gs.shape2mat(counties, quiet=True)
model = {"C": A, "family": "poisson", "seed": 1, "quiet": True}

# %% [markdown]
# ## Suppressed counts
#
# Suppose that counts from 1 to 9 are withheld, which hides 64 of the 100 counties. They are not missing at
# random: they are missing because they are low. Treating them as unknown leaves mostly high counts in view,
# and overstates the deaths in the hidden counties.
#
# A withheld count is known to lie between 1 and 9. With `censor_point`, the likelihood of such a county is
# the probability of that range. Check your source's rule: if zeros are withheld too, use `censor_point=9`.
# For a CDC WONDER export, `gs.read_wonder` gives a column to pass as `censored="suppressed"`, which keeps
# those rows apart from ones that are simply missing.

# %%
hidden = counties["SID74"].between(1, 9)
counties["published"] = counties["SID74"].mask(hidden)
formula = "published ~ offset(log(BIR74))"
complete = gs.stan_icar("SID74 ~ offset(log(BIR74))", counties, type="bym2", **model)
fits = {
    "Treated as missing": gs.stan_icar(formula, counties, type="bym2", **model),
    "Treated as censored": gs.stan_icar(formula, counties, type="bym2", censor_point=(1, 9), **model),
}
print(f"{hidden.sum()} hidden counties had {counties['SID74'][hidden].sum():.0f} deaths")
for name, fit in fits.items():
    print(f"{name}: {fit.fitted(rates=False)['mean'][hidden].sum():.0f} fitted")

# %% [markdown]
# The censored model gets the hidden total about right, and most of its rates are close to those from the
# complete data. It cannot find a cluster that lies within the hidden counties: their highest rates come out
# too low.
#
# ![Rates from suppressed data against rates from complete data](figures/suppressed_counts.png)

# %%
figure = Figure(figsize=(8, 3.8), layout="constrained")
full = 1000 * complete.fitted()["mean"]
for ax, (name, fit) in zip(figure.subplots(1, 2, sharex=True, sharey=True), fits.items(), strict=True):
    rates = 1000 * fit.fitted()["mean"]
    ax.plot(full[hidden], rates[hidden], "o", ms=4, label="Count withheld")
    ax.plot(full[~hidden], rates[~hidden], "o", ms=4, mfc="white", color="0.4", label="Count published")
    ax.axline((2, 2), slope=1, color="0.4", linestyle="--", linewidth=0.8)
    ax.set(title=name, xlabel="From complete data", ylabel="Deaths per 1,000 births")
    ax.label_outer()
ax.legend(frameon=False)
figure.savefig("suppressed_counts.png", dpi=200)

# %% [markdown]
# ## Survey error
#
# Now suppose that the share of non-white births came from a survey with large errors, largest in small
# counties. Noise in a covariate pulls its coefficient towards zero.
#
# `prep_me_data` takes the standard errors, in columns named after the covariates. The model then treats the
# true values as unknown. With `car_parts`, it expects them to be alike in neighbouring counties, as most
# social variables are. The American Community Survey publishes 90% margins of error, which `gs.moe_to_se`
# converts. The simulated errors here are normal and unbounded; `bounds` and `logit` keep true values within a
# range.

# %%
counties["share"] = counties["NWBIR74"] / counties["BIR74"]
se = 0.18 * (counties["BIR74"] / counties["BIR74"].median()) ** -0.2
survey = counties.assign(share=np.random.default_rng(1).normal(counties["share"], se))
ME = gs.prep_me_data({"share": se}, car_parts=gs.prep_car_data(A, quiet=True))

formula = "SID74 ~ offset(log(BIR74)) + share"
model["family"] = "negative_binomial"  # allows for more variation between counties than the share explains
fits = {
    "True covariate": gs.stan_glm(formula, counties, **model),
    "Survey, error ignored": gs.stan_glm(formula, survey, **model),
    "Survey, error modelled": gs.stan_glm(formula, survey, ME=ME, **model),
}

# %% [markdown]
# Ignoring the error gives a coefficient that is too small, with a narrow interval. Modelling it brings the
# coefficient back near the one from the true covariate, and widens the interval to reflect what was lost.
#
# ![The coefficient under each treatment of the covariate](figures/survey_error_coefficient.png)

# %%
figure = Figure(figsize=(6, 2), layout="constrained")
rows = {name: fit.summary().loc["share"] for name, fit in fits.items()}
plot_intervals(figure.subplots(), rows, rows["True covariate"]["mean"], "Coefficient, with 95% interval")
figure.savefig("survey_error_coefficient.png", dpi=200)

# %% [markdown]
# `me_diag` shows how far the model moved each estimate. The moves should show little autocorrelation, as
# here. Otherwise the model has shifted whole regions, and its prior for the true values needs thought.
# In this example the truth is known, and the modelled values are nearer to it than the survey's.
#
# ![Modelled values against survey estimates, and their differences](figures/survey_error_diagnostics.png)

# %%
corrected = fits["Survey, error modelled"]
gs.me_diag(corrected, "share").savefig("survey_error_diagnostics.png", dpi=200)
for name, values in {"Survey": survey["share"], "Model": corrected.as_matrix("x_true").mean(axis=0)}.items():
    print(f"{name}: root mean squared error {np.sqrt(np.mean((values - counties['share']) ** 2)):.3f}")
