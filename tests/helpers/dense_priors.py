"""The priors as their documentation states them, from scipy.stats and the definition of a PC prior."""

import numpy as np
from scipy import optimize, stats

POWERS = {None: 1, "variance": 2, "precision": -2}
_DISTRIBUTIONS = {
    "normal": lambda p: (stats.norm, p.location, p.scale),
    "student_t": lambda p: (stats.t, p.df, p.location, p.scale),
    "cauchy": lambda p: (stats.cauchy, p.location, p.scale),
    "gamma2": lambda p: (stats.gamma, p.alpha, 0, 1 / p.beta),
    "exponential": lambda p: (stats.expon, 0, 1 / p.rate),
    "lognormal": lambda p: (stats.lognorm, p.scale, 0, np.exp(p.location)),
    "inv_gamma": lambda p: (stats.invgamma, p.shape, 0, p["scale"]),
    "beta2": lambda p: (stats.beta, p.a, p.b),
    "uniform": lambda p: (stats.uniform, p.lower, p.upper - p.lower),
}


def log_prior(prior, x):
    """Truncation to a parameter's range changes only the constant. A PC prior here is that of a scale."""
    power = POWERS[prior.on]
    if prior.dist == "fixed":
        np.testing.assert_allclose(x**power, prior.value, atol=1e-12)
        return 0.0
    if prior.dist == "pc":
        beyond = prior.prob if power > 0 else 1 - prior.prob  # a high precision is a low scale
        return stats.expon.logpdf(x, 0, -(prior.upper ** (1 / power)) / np.log(beyond)).sum()
    family, *arguments = _DISTRIBUTIONS[prior.dist](prior)
    return np.sum(family.logpdf(x**power, *arguments) + np.log(np.abs(power * x ** (power - 1))))


def _exponential_on(distance, rate, x):
    """The derivative is a complex step, so it is exact to rounding."""
    return -rate * distance(x) + np.log(np.abs(distance(x + 1e-30j).imag * 1e30))


def log_pc_share(prior, x, variances):
    """`variances` gives the eigenvalues of the covariance at a share; the base model has the identity."""

    def distance(share):
        return np.sqrt(np.sum(variances(share) - 1 - np.log(variances(share))))

    return _exponential_on(distance, -np.log(prior.prob) / distance(prior.upper), x)


def log_pc_correlation(prior, x, lower):
    """The base model is a correlation of 1 wherever such a prior exists, and otherwise 0."""

    def from_one(rho):
        return np.sqrt(1 - rho)

    def from_zero(rho):
        return np.sqrt(-np.log(1 - rho**2))

    def excess(rate):
        return np.expm1(-rate * from_one(prior.upper)) / np.expm1(-rate * from_one(lower)) - prior.prob

    if excess(1e-9) < 0:
        return _exponential_on(from_one, optimize.brentq(excess, 1e-9, 1e4), x)
    both_tails = prior.prob * (2 if lower < 0 else 1)
    return _exponential_on(from_zero, -np.log(both_tails) / from_zero(prior.upper), x)


def correlation_matrix(pairs):
    """Fill a correlation matrix from its upper triangle, row by row."""
    count = round((1 + np.sqrt(1 + 8 * len(pairs))) / 2)
    upper = np.zeros((count, count))
    upper[np.triu_indices(count, 1)] = pairs
    return np.eye(count) + upper + upper.T
