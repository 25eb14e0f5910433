"""Latent Gaussian models: terms, priors, the mode finder and the search over hyperparameters."""
