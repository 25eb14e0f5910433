"""Fit the transforms of ``stan/functions/transforms.stan`` to a Laplace approximation.

The sampler works on raw parameters that are close to independent standard normal. In order, they give the
hyperparameters, the coefficients, the small terms, the large fields, and the terms of independent groups.
Each is moved to its mean given those before it, and scaled to its standard deviation given them.
See "The sampler's transforms" in docs/methods.md.
"""

from .transform import BROAD, Transform

__all__ = ["BROAD", "Transform"]
