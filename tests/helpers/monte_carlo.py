"""Compare posterior summaries, allowing for their Monte Carlo error."""

import numpy as np
import pandas as pd

from geostanpy.bayes.results.mixing import mixing_table

#: Standard errors. Over the few thousand comparisons of a run, a false alarm then has a chance near 1%.
SIGMAS = 4.6


def summarise(draws, chains, index=None):
    """Tabulate the mean and sd of each column of draws, with the Monte Carlo error of both."""
    draws = np.asarray(draws, dtype=float).reshape(len(draws), -1)
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    errors = (mixing_table(x.T.reshape(len(mean), chains, -1))[:, 0] for x in (draws, (draws - mean) ** 2))
    columns = {"mean": mean, "sd": sd, "mcse": next(errors), "mcse_sd": next(errors) / (2 * sd)}
    return pd.DataFrame(columns, index)


def chains_of(fit):
    return fit._draws["coef"].shape[0]


def parameters(fit, names=None):
    draws = fit.as_data_frame(list(fit.summary().index if names is None else names))
    return summarise(draws, chains_of(fit), draws.columns)


def fitted(fit, **options):
    return summarise(fit.fitted(summary=False, **options), chains_of(fit), fit.data.index)


def assert_close(ours, theirs, mean=0.0, sd=0.0):
    """Means and sds agree, but for Monte Carlo error and a stated share of the sd."""
    for column, error, slack in (("mean", "mcse", mean), ("sd", "mcse_sd", sd)):
        if slack is not None:
            noise = np.hypot(np.asarray(ours.get(error, 0)), np.asarray(theirs.get(error, 0)))
            # Draws that happen to spread too little understate their own error, in proportion.
            noise = noise * np.maximum(theirs["sd"].to_numpy() / ours["sd"].to_numpy(), 1)
            gap = np.abs(ours[column].to_numpy() - theirs[column].to_numpy())
            excess = pd.Series((gap - SIGMAS * noise) / theirs["sd"].to_numpy(), ours.index)
            assert (excess < slack).all(), (
                f"The {column} is off, beyond noise, by so many sds:\n{excess[excess >= slack]}"
            )
