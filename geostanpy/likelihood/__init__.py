"""Laplace, h-likelihood and copula fits."""
