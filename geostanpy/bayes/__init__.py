"""Bayesian models: priors, Stan data, engines and the fit object."""
