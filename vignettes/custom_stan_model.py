# %% [markdown]
# # A custom Stan model
#
# When no built-in model fits the question, write your own in Stan and let geostanpy supply the spatial part.
# The `prep_*` functions turn a graph into Stan data, and `functions/spatial.stan` has the matching densities.
#
# Did the geography of sudden infant death in North Carolina persist from 1974-78 to 1979-84? The model below
# gives both periods one map of log risks, `phi`, and multiplies it by `persistence` in the second. A value of
# 1 means the same contrasts between counties, and 0 that they vanished. The data are from Cressie (1993), as
# shipped with libpysal.

# %%
import os
import tempfile
from pathlib import Path

import cmdstanpy
import numpy as np
import pandas as pd
import stanli
from arviz_stats.base import array_stats
from matplotlib.figure import Figure

import geostanpy as gs

chains, length = 4, 1500

# %% [markdown]
# ## The program
#
# The first group of data has the names that `prep_car_data` gives. `log_determinant_at` evaluates the CAR
# model's normalising term from a short series, so no eigenvalues are needed. `z` is a CAR field of unit
# scale. Scaling it afterwards suits small counts; with large ones, put the CAR prior on `phi` itself.
#
# The same file has `sar_normal_lpdf` for `prep_sar_data`, and `icar_normal_lpdf` for `prep_icar_data`.

# %%
PROGRAM = """
functions {
  #include functions/spatial.stan
}
data {
  int n;
  vector[n] M_inv;
  int A_nnz;
  vector[A_nnz] A_w;
  array[A_nnz] int A_v;
  array[n + 1] int A_u;
  vector[2] rho_lims;
  int n_logdet;
  vector[n_logdet] logdet_series;
  vector[2] logdet_window;

  array[2, n] int deaths;
  array[2] vector[n] log_births;
}
parameters {
  vector[2] level;
  real persistence;
  real<lower=0> scale;
  real<lower=0, upper=rho_lims[2]> rho;
  vector[n] z;
}
transformed parameters {
  vector[n] phi = scale * (z - mean(z));
}
model {
  real logdet = log_determinant_at(rho, rho_lims, logdet_series, logdet_window);
  target += car_normal_lpdf(z | rep_vector(0, n), 1, rho, logdet, M_inv, A_w, A_v, A_u);
  level ~ normal(-6, 2);
  persistence ~ normal(0.5, 1);
  scale ~ normal(0, 1);
  deaths[1] ~ poisson_log(log_births[1] + level[1] + phi);
  deaths[2] ~ poisson_log(log_births[2] + level[2] + persistence * phi);
}
"""

# %% [markdown]
# ## The data
#
# Add your own entries to the prepared ones with `|`. Stan knows no labels, so they must be in the order of
# the graph's rows.

# %%
counties = gs.datasets.nc_sids()
data = gs.prep_car_data(gs.shape2mat(counties, quiet=True)) | {
    "deaths": counties[["SID74", "SID79"]].to_numpy(int).T,
    "log_births": np.log(counties[["BIR74", "BIR79"]].to_numpy()).T,
}

# %% [markdown]
# ## Sampling
#
# Give the compiler `gs.stan_directory()` as its include path. cmdstanpy needs CmdStan and a C++ compiler.
# Without them, the same program runs on stanli, which installs with geostanpy.


# %%
def on_cmdstan() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "persistence.stan")
        path.write_text(PROGRAM)
        model = cmdstanpy.CmdStanModel(stan_file=path, stanc_options={"include-paths": [gs.stan_directory()]})
        fit = model.sample(data, chains=chains, iter_warmup=length, iter_sampling=length, seed=1)
        print(f"Divergent draws: {fit.divergences.sum()}")
        return fit.draws_pd()


def on_stanli() -> pd.DataFrame:
    model = stanli.Model(stan_code=PROGRAM, data=data, include_paths=gs.stan_directory())
    fit = model.sample(chains=chains, warmup=length, samples=length, seed=1, refresh=0)
    print(f"Divergent draws: {fit.divergences.sum()}")
    return pd.DataFrame(dict(fit.items()))


try:
    sample = on_stanli if os.environ.get("GEOSTANPY_ENGINE") == "embedded" else on_cmdstan
    cmdstanpy.cmdstan_path()
except ValueError:
    print("CmdStan is not installed, so the program runs on stanli.")
    sample = on_stanli
draws = sample()

# %% [markdown]
# ## Results
#
# No one checks convergence for you here. Look for no divergent draws, R-hat of at most 1.01, and effective
# sample sizes in the hundreds.
#
# `persistence` is about 0.6: clearly above 0, and probably below 1. So the shared pattern was there in both
# periods, but weaker in the second. The model cannot show new clusters: that would take a second field.
#
# ![The shared map, and how much of it persisted](figures/custom_stan_model.png)

# %%
main = draws[["level[1]", "level[2]", "persistence", "scale", "rho"]]
by_chain = main.to_numpy().T.reshape(-1, chains, length)
table = main.describe([0.025, 0.975]).T[["mean", "std", "2.5%", "97.5%"]]
print(table.assign(ess=array_stats.ess(by_chain), r_hat=array_stats.rhat(by_chain)).round(2))

figure = Figure(figsize=(9.5, 2.6), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[2.4, 1])
phi = draws.filter(like="phi[").mean().to_numpy()
counties.plot(phi, cmap="RdBu_r", vmin=-1, vmax=1, edgecolor="0.5", linewidth=0.3, ax=left)
figure.colorbar(left.collections[0], label="Log relative risk, 1974-78", shrink=0.8)
left.set_axis_off()
right.hist(draws["persistence"], bins=40)
right.set(xlabel="Persistence", ylabel="Draws")
figure.savefig("custom_stan_model.png", dpi=200)

# %% [markdown]
# ## Editing a built-in model
#
# For a smaller change, start from a fit. `stan_code()` is its whole program and `stan_data()` its data, and
# the priors stand at the top of the `model` block. Here the scale gets a Weibull prior, which `prior=` does
# not offer. It favours small scales, so the posterior mean falls. The same text runs under cmdstanpy.

# %%
fit = gs.stan_car("SID74 ~ offset(log(BIR74))", counties, family="poisson", seed=1, quiet=True)
code = fit.stan_code().replace("car_scale ~ prior(hyper_prior[1]);", "car_scale ~ weibull(2, 0.3);")
edited = stanli.Model(stan_code=code, data=fit.stan_data()).sample(chains=2, seed=1, refresh=0)
print(
    f"car_scale: {fit.as_matrix('car_scale').mean():.2f} by default, {edited['car_scale'].mean():.2f} edited"
)
