"""Hyperparameters and the terms of a formula, drawn as their definitions read, with NumPy and SciPy alone."""

import re
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special, stats
from scipy.sparse.csgraph import connected_components

#: Draws the hyperparameter of a given name. A share also needs the eigenvalues of its covariance.
Hyper = Callable[..., float]
Variances = Callable[[float], np.ndarray]


def draw(rng: np.random.Generator, prior: tuple, size: int = 1, positive: bool = True) -> np.ndarray:
    """Draw from a distribution and its arguments, of which the last may be "variance" or "precision"."""
    kind, *arguments = prior
    if isinstance(arguments[-1], str):
        return draw(rng, prior[:-1], size) ** {"variance": 0.5, "precision": -0.5}[prior[-1]]
    direct = {
        "gamma2": lambda shape, rate: rng.gamma(shape, 1 / rate, size),
        "inv_gamma": lambda shape, scale: scale / rng.gamma(shape, 1, size),
        "uniform": lambda lower, upper: rng.uniform(lower, upper, size),
        "beta2": lambda a, b: rng.beta(a, b, size),
        "lognormal": lambda location, scale: rng.lognormal(location, scale, size),
        "exponential": lambda rate: rng.exponential(1 / rate, size),
        "pc": lambda upper, prob: rng.exponential(-upper / np.log(prob), size),
    }
    if kind in direct:
        return direct[kind](*arguments)
    while True:
        noise = rng.normal(size=size) if kind == "normal" else rng.standard_t(arguments[0], size)
        values = arguments[-2] + arguments[-1] * noise
        if not positive or (values > 0).all():
            return values


def pc_share(rng: np.random.Generator, upper: float, prob: float, variances: Variances) -> float:
    """Draw a share whose distance from independence is exponential, and whose logit is below 12."""

    def distance(logit: float) -> float:
        own = variances(special.expit(logit))
        return np.sqrt(np.sum(own - 1 - np.log(own)))

    while True:
        wanted = rng.exponential(-distance(special.logit(upper)) / np.log(prob))
        if distance(-12) < wanted < distance(12):
            return special.expit(optimize.brentq(lambda t, d: distance(t) - d, -12, 12, (wanted,)))


def pc_correlation(rng: np.random.Generator, upper: float, prob: float, lower: float) -> float:
    """Draw a correlation whose distance from 1, the root of their difference, is exponential."""
    near, far = np.sqrt(1 - upper), np.sqrt(1 - lower)
    rate = optimize.brentq(lambda rate: np.expm1(-rate * near) / np.expm1(-rate * far) - prob, 1e-9, 1e4)
    return 1 - (np.log1p(rng.uniform() * np.expm1(-rate * far)) / rate) ** 2


def lkj_matrix(rng: np.random.Generator, eta: float, count: int) -> np.ndarray:
    """Draw from LKJ(eta), as the correlations of a Wishart matrix."""
    S = stats.wishart.rvs(2 * eta + count - 1, np.eye(count), random_state=rng)
    return S / np.sqrt(np.outer(S.diagonal(), S.diagonal()))


def root_of(precision: np.ndarray) -> np.ndarray:
    """Return the matrix that turns independent noise into a normal vector, within its precision's range."""
    values, vectors = np.linalg.eigh(precision)
    kept = values > 1e-10 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def correlated(rng: np.random.Generator, precision: np.ndarray) -> np.ndarray:
    root = root_of(precision)
    return root @ rng.normal(size=root.shape[1])


def scaled_root(precision: np.ndarray) -> np.ndarray:
    root = root_of(precision)
    return root / np.sqrt(stats.gmean((root**2).sum(axis=1)))


def icar_root(A: np.ndarray) -> np.ndarray:
    """Scale each component to a typical variance of one, which is also an island's."""
    labels, laplacian = connected_components(A)[1], np.diag(A.sum(axis=1)) - A
    parts = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    roots = [scaled_root(laplacian[np.ix_(part, part)]) if len(part) > 1 else np.eye(1) for part in parts]
    return linalg.block_diag(*roots)[np.argsort(np.concatenate(parts))]


def leroux_root(A: np.ndarray, hyper: Hyper, name: str) -> np.ndarray:
    roughness, axes = np.linalg.eigh(np.diag(A.sum(axis=1)) - A)
    rho = hyper(name, variances=lambda rho: 1 / (rho * roughness + 1 - rho))
    return axes / np.sqrt(rho * roughness + 1 - rho)


def _walk_root(count: int, order: int) -> np.ndarray:
    differences = np.diff(np.eye(count), order, axis=0)
    return scaled_root(differences.T @ differences)


def _ar1_root(count: int, rho: float) -> np.ndarray:
    return np.tril(linalg.toeplitz(rho ** np.arange(count)))


def with_trends(terms: tuple[str, ...]) -> list[str]:
    """Add the areas' linear trends, which come with an interaction of order 2."""
    return [*terms, *(f"trend of {text}" for text in terms if "order=2" in text)]


def draw_term(
    rng: np.random.Generator, text: str, columns: dict[str, np.ndarray], A: np.ndarray, hyper: Hyper
) -> tuple[str, np.ndarray, np.ndarray]:
    """Return a term's name, its effects, and the matrix that takes them to the rows.

    Groups, areas and the times in "t" are numbered from 0.
    """
    area, t = columns["area"], columns["t"]
    T, slope, codes = t.max() + 1, np.ones(len(t)), t
    if grouped := re.fullmatch(r"\((?:1|0 \+ (\w+)) \| (\w+)\)", text):
        name = "_".join(filter(None, ["iid", grouped[2], grouped[1]]))
        codes, slope = columns[grouped[2]], columns.get(grouped[1], slope)
        root = np.eye(codes.max() + 1)
    elif text == "svc(z)":
        name, codes, slope = "svc_z", area, columns["z"] - columns["z"].mean()
        root = leroux_root(A, hyper, "svc_z_rho")
    elif text.startswith("trend of st("):
        name, codes, slope = "st_trend", area, t - (T - 1) / 2
        root = icar_root(A) if "type=4" in text else np.eye(len(A))
    elif text == "ar1(t)":
        name, rho = "ar1_t", hyper("ar1_t_rho")
        root = _ar1_root(T, rho) * np.r_[1, np.full(T - 1, np.sqrt(1 - rho**2))]
    elif text in ("rw1(t)", "rw2(t)"):
        name, root = f"{text[:3]}_t", _walk_root(T, int(text[2]))
    elif text == "st(t, type='ar1')":
        name, codes = "st", t * len(A) + area
        root = np.kron(_ar1_root(T, hyper("st_rho_time")), leroux_root(A, hyper, "st_rho_space"))
    else:
        name, codes, kind = "st", t * len(A) + area, text.partition("type=")[2][0]
        in_time = _walk_root(T, 1 + ("order=2" in text)) if kind in "24" else np.eye(T)
        root = np.kron(in_time, icar_root(A) if kind in "34" else np.eye(len(A)))
    effects = hyper(f"{name}_scale") * root @ rng.normal(size=root.shape[1])
    if text == "rw2(t)":  # for Gaussian data, a flat prior on the trend is calibrated at any true trend
        effects += 0.3 * (np.arange(T) - (T - 1) / 2)
    return name, effects, slope[:, None] * np.eye(len(effects))[codes]
