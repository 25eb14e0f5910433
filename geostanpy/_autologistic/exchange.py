"""The posterior, by the exchange algorithm with fixed-width stopping."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from tqdm import tqdm

from .._errors import ConvergenceWarning, check_between, check_integer, check_memory, listing, warn
from .._runtime import progress_bar
from .._types import Array
from ..formula import Design
from ..glm.fitting import whiten
from ..native import autologistic as native
from .sampler import Sampler, random_keys

_BLOCK = 500
_LEAST_ESS = 100
#: The default prior's standard deviation for whitened covariates.
_WIDE = 1000.0
#: By default a Monte Carlo error must be below the first of these, or the second times the posterior sd.
_TOL, _RELATIVE_TOL = 0.01, 0.02


@dataclass
class ExchangeSettings:
    """The prior and the length of the run."""

    trainit: int
    tol: float | None
    minit: int
    maxit: int
    sigma: float | None
    eta_max: float

    def __post_init__(self) -> None:
        self.trainit = check_integer(self.trainit, "trainit", 0)
        self.minit = check_integer(self.minit, "minit", 100)
        self.maxit = check_integer(self.maxit, "maxit", self.minit)
        check_memory(20.0 * self.minit, f"{self.minit:,} draws", "Lower `minit`.")
        self.tol = None if self.tol is None else check_between(self.tol, "tol", 0)
        self.sigma = None if self.sigma is None else check_between(self.sigma, "sigma", 0)
        self.eta_max = check_between(self.eta_max, "eta_max", 0, 500)

    def shortfall(self, chain: Array) -> Array:
        """Return each parameter's Monte Carlo error over its tolerance."""
        return batch_means_mcse(chain) / (self.tol or np.maximum(_TOL, _RELATIVE_TOL * chain.std(axis=0)))


def batch_means_mcse(chain: Array) -> Array:
    """Return the Monte Carlo standard error of each column's mean, from batches of sqrt(N) draws."""
    size = math.isqrt(len(chain))
    means = chain[: len(chain) // size * size].reshape(-1, size, chain.shape[1]).mean(axis=1)
    return np.sqrt(size * means.var(axis=0, ddof=1) / len(chain))


def effective_size(chain: Array) -> Array:
    """Return the number of independent draws that would give the same Monte Carlo error."""
    return chain.var(axis=0) / np.maximum(batch_means_mcse(chain) ** 2, np.finfo(float).tiny)


class Chain:
    """A random-walk chain in which an exact auxiliary draw cancels the normalising constant."""

    def __init__(
        self,
        design: Design,
        sampler: Sampler,
        settings: ExchangeSettings,
        rng: np.random.Generator,
        quiet: bool,
    ) -> None:
        self.design, self.sampler, self.settings = design, sampler, settings
        self.rng, self.quiet, self.sigma = rng, quiet, settings.sigma or _WIDE
        # The chain runs on orthogonal covariates. A user's prior allows a rotation, but no rescaling.
        axes = whiten(design.X)[1] if settings.sigma is None else np.linalg.svd(design.X, False)[2].T
        self.X, self.basis = np.ascontiguousarray(design.X @ axes), linalg.block_diag(axes, 1.0)

    def run(self, estimate: Array | None) -> Array:
        """Train from the pseudolikelihood `estimate`, if there is a finite one, and return the main run."""
        settings, X = self.settings, self.X
        start = np.zeros(X.shape[1] + 1) if estimate is None else np.linalg.solve(self.basis, estimate)
        start[-1] = np.clip(start[-1], 0.01 * settings.eta_max, 0.9 * settings.eta_max)
        # A first guess: logistic regression at even odds, and a twentieth of the prior's range for eta.
        covariance = np.zeros((len(start), len(start)))
        covariance[:-1, :-1] = np.diag(1 / (np.sum(X**2, axis=0) / 4 + self.sigma**-2))
        covariance[-1, -1] = min(4 / len(X), (settings.eta_max / 20) ** 2)
        start, covariance = self._train(start, covariance)
        with progress_bar("Sampling", self.quiet, total=settings.minit) as bar:
            chain = self._advance(start, covariance, settings.minit, bar)
            while (
                len(chain) < settings.maxit and (gap := settings.shortfall(chain @ self.basis.T).max()) >= 1
            ):
                bar.total = int(min(settings.maxit, len(chain) * max(gap**2, 1.1)))
                more = min(max(len(chain) // 10, _BLOCK), settings.maxit - len(chain))
                chain = np.concatenate([chain, self._advance(chain[-1], covariance, more, bar)])
        return chain @ self.basis.T

    def _train(self, start: Array, covariance: Array) -> tuple[Array, Array]:
        """Learn the posterior's covariance in rounds of doubling length, forgetting the early ones."""
        left, length, trust = self.settings.trainit, 100, 3 * len(start)
        with progress_bar("Training", self.quiet, total=left) as bar:
            while left:
                length = left if left < 3 * length else length
                chain = self._advance(start, covariance, length, bar)
                moves = np.count_nonzero(np.diff(chain[:, -1]))
                deviations = chain - chain.mean(axis=0)
                if moves < 0.05 * length:
                    covariance = covariance / 4
                else:
                    seen = deviations.T @ deviations / length
                    covariance = (moves * seen + trust * covariance) / (moves + trust)
                start, left, length = chain[-1], left - length, 2 * length
        return start, covariance

    def _advance(self, theta: Array, covariance: Array, length: int, bar: tqdm) -> Array:
        design, sampler, settings = self.design, self.sampler, self.settings
        data = sampler.graph, self.X, design.offset, design.y.astype(np.uint8)
        # The auxiliary draw doubles the variance of the log ratio, hence steps below the usual 2.38.
        root = np.linalg.cholesky(covariance) * 1.7 / np.sqrt(len(theta))
        chain = np.empty((length, len(theta)))
        for first in range(0, length, _BLOCK):
            count = min(_BLOCK, length - first)
            steps = self.rng.standard_normal((count, len(theta))) @ root.T
            chance = -self.rng.standard_exponential(count), random_keys(self.rng, count)
            with sampler.explained("Lower `eta_max` below that value, or raise `max_sweeps`."):
                chain[first : first + count] = native.exchange(
                    *data, theta, steps, *chance, self.sigma, settings.eta_max, sampler.max_sweeps
                )
            theta = chain[first + count - 1]
            bar.update(count)
        return chain


def check_prior(coef: Array, information_inverse: Array, names: list[str], sigma: float) -> None:
    """Warn if a user's prior moves the pseudolikelihood estimate `coef` by half a standard error."""
    se = np.sqrt(np.diag(information_inverse))
    pull = information_inverse @ np.linalg.solve(information_inverse + sigma**2 * np.eye(len(coef)), coef)
    if (moved := np.abs(pull) > se / 2).any():
        warn(
            f"The prior sigma={sigma:g} fights the data, and pulls {listing(np.array(names)[moved])} towards "
            f"0. Leave `sigma` out, or raise it to {20 * np.linalg.norm(np.abs(coef) + se):.1g}."
        )


def check_chain(chain: Array, names: list[str], settings: ExchangeSettings) -> bool:
    """Warn of a short run or a binding prior, and tell whether the run was long enough."""
    labels = np.array(names)
    wide, sticky = settings.shortfall(chain) >= 1, effective_size(chain) < _LEAST_ESS
    if wide.any():
        warn(
            f"After maxit={settings.maxit:,} iterations the Monte Carlo error of {listing(labels[wide])} is "
            "above the tolerance. Raise `maxit`, or `tol`, which is in the parameters' units.",
            ConvergenceWarning,
        )
    elif sticky.any():
        warn(
            f"The effective sample size of {listing(labels[sticky])} is below {_LEAST_ESS}. "
            "Raise `minit` and `trainit`.",
            ConvergenceWarning,
        )
    if np.mean(chain[:, -1] > 0.95 * settings.eta_max) > 0.025:
        warn(
            f"The posterior of eta is cut off by its prior at eta_max={settings.eta_max:g}. Raise `eta_max`."
        )
    return not (wide.any() or sticky.any())
