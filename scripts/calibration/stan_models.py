"""Simulation-based calibration of the Stan models.

If parameters come from the prior and data from the model, the rank of each true value among the posterior
draws is uniform. So is the rank of any function of the parameters and data, such as the log likelihood.
"""

import contextlib
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import geostanpy as gs
from geostanpy.bayes import pipeline
from geostanpy.bayes.engines import programs

from .prior_draws import PATTERNS, Case, Dataset, Values

DRAWS, THIN, WARMUP = 99, 4, 150
FALSE_ALARM = 0.01  # the chance that a whole run of correct models fails
NB = "negative_binomial"
CASES = {
    "glm-gaussian": Case("glm", "gaussian", re=True, slx=True, missing=True, me=("t", "exact")),
    "glm-student": Case("glm", "student_t", centerx=True, me=("t",), bounds=(-1.5, np.inf)),
    "glm-poisson": Case("glm", "poisson", re=True, me=("car", "logit")),
    "glm-binomial": Case("glm", "binomial", missing=True, censor=(1, 9), me=("t", "logit")),
    "glm-negbin": Case("glm", NB, censor=(2, 14)),
    "car-gaussian": Case("car", "gaussian", "WCAR", slx=True),
    "car-gaussian-missing": Case("car", "gaussian", "ACAR", re=True, missing=True, me=("car",)),
    "car-poisson": Case("car", "poisson", "WCAR", missing=True, censor=(1, 9)),
    "car-binomial": Case("car", "binomial", "ACAR", re=True, options={"zmp": True}),
    "car-negbin": Case("car", NB, "WCAR", slx=True, centerx=True, me=("car", "exact")),
    "sar-gaussian-sem": Case("sar", "gaussian", "SEM", graph="nearest"),
    "sar-gaussian-sdlm": Case("sar", "gaussian", "SDLM", centerx=True),
    "sar-gaussian-missing": Case("sar", "gaussian", "SLM", "nearest", re=True, missing=True, me=("t",)),
    "sar-poisson": Case("sar", "poisson", "SDEM", "nearest"),
    "sar-binomial": Case("sar", "binomial", "SEM", me=("t",), bounds=(-2, 2.5)),
    "sar-negbin": Case("sar", NB, "SEM", missing=True),
    "icar-negbin": Case("icar", NB, "icar", slx=True, missing=True, me=("t",)),
    "bym-binomial": Case("icar", "binomial", "bym", censor=(0, 9)),
    "bym2-poisson": Case("icar", "poisson", "bym2", re=True),
    "esf-gaussian": Case("esf", "gaussian", missing=True),
    "esf-student": Case("esf", "student_t"),
    "esf-poisson": Case("esf", "poisson", re=True, censor=(0, 9)),
    "esf-binomial": Case("esf", "binomial", me=("car",)),
    "esf-negbin": Case("esf", NB),
    "sglmm-gaussian": Case("sglmm", "gaussian", "RSR", "connected"),
    "sglmm-poisson": Case("sglmm", "poisson", "BSF", "connected", options={"heterogeneity": True}),
    "sglmm-binomial": Case("sglmm", "binomial", "RSR", "connected", missing=True),
    "sar-gaussian-large": Case(
        "sar", "gaussian", "SEM", "nearest", areas=100, priors={"sar_rho": ("uniform", 0.2, 0.95)}
    ),
    "terms-knorr-held": Case(
        "icar",
        "poisson",
        "bym2",
        censor=(1, 4),
        panel=True,
        terms=("rw1(t)", "st(t, type=4)"),
        priors={"rho": ("pc", 0.5, 1 / 3), "spatial_scale": ("pc", 1, 0.01)},
    ),
    "terms-slopes": Case(
        "car",
        "gaussian",
        "leroux",
        panel=True,
        weights=True,
        terms=("rw2(t)", "(0 + z | g)", "st(t, type=2, order=2)"),
    ),
    "terms-ar1": Case(
        "glm", "zero_inflated_poisson", censor=(0, 3), panel=True, terms=("ar1(t)", "st(t, type='ar1')")
    ),
    "terms-svc": Case(
        "icar", "gaussian", "icar", missing=True, panel=True, terms=("svc(z)", "st(t, type=3)")
    ),
    "terms-groups": Case(
        "glm", f"zero_inflated_{NB}", panel=True, terms=("(1 | g)", "(1 | area)", "st(t, type=1)")
    ),
    "terms-outcomes": Case("car", "binomial", "leroux", panel=True, outcomes=3),
    "terms-rows": Case("sar", "gaussian", "SEM", slx=True, missing=True, me=("t",), panel=True),
    "laplace-car": Case("car", "poisson", "WCAR", options={"method": "laplace"}),
    "laplace-bym2": Case("icar", "binomial", "bym2", missing=True, options={"method": "laplace"}),
}
#: Cases that must fail: each is a case above, with a file of the Stan source and a change to it.
WRONG = {
    "wrong-determinant": (
        "sar-gaussian-large",
        ("functions/spatial.stan", "return dot_product(series,", "return 0.5 * dot_product(series,"),
    ),
    "wrong-icar": (
        "icar-negbin",
        ("functions/fields.stan", "return -rank * log(scale) - 0.5 *", "return -rank * log(scale) - 1.0 *"),
    ),
}
#: Which element of each latent vector is ranked. Area 3 is an island; areas 2 and 3 may be missing; and
#: time 2 has no rows.
WATCHED: dict[str, Any] = {"phi": [0, 3], "theta": [0], "alpha_re": [0], "x_true": [0], "y_missing": [0, 1]}
WATCHED |= dict.fromkeys(["iid_g", "iid_g_z", "iid_area", "rw1_t", "rw2_t", "ar1_t"], (0, 2))
WATCHED |= {"st": [0, 3, 45], "svc_z": [0, 3], "cor": [0, 1, 2], "car_scale": [0, 1, 2]}


@dataclass
class Result:
    """The ranks of a case (data sets by quantities), and its trouble."""

    ranks: pd.DataFrame
    divergences: np.ndarray
    failures: list[str]

    def p_values(self) -> pd.Series:
        """Apply Neyman's smooth test of uniformity, which sees bias, wrong spread, skew and wrong tails.

        Its chi-squared approximation needs some 50 data sets.
        """
        basis = np.linalg.qr(np.vander(np.linspace(-1, 1, DRAWS + 1), 5, increasing=True))[0][:, 1:]
        scores = basis[self.ranks.to_numpy()].sum(axis=0) * np.sqrt((DRAWS + 1) / len(self.ranks))
        return pd.Series(stats.chi2.sf((scores**2).sum(axis=1), 4), self.ranks.columns)

    def coverage(self) -> float:
        """Return the share of true values within their central 90% intervals."""
        return float((np.abs(self.ranks.to_numpy() - DRAWS / 2) < 0.45 * (DRAWS + 1)).mean())


def as_priors(priors: dict[str, tuple]) -> dict[str, Any]:
    def made(kind: str, *arguments: Any) -> Any:
        if isinstance(arguments[-1], str):
            return getattr(gs, kind)(*arguments[:-1], on=arguments[-1])
        return getattr(gs, kind)(*arguments)

    return {name: made(*prior) for name, prior in priors.items()}


def fit_dataset(made: Dataset, seed: int) -> Any:
    case = made.case
    options: dict[str, Any] = {"family": case.family, "prior": as_priors(made.priors), **case.options}
    if case.model == "sglmm":
        options |= {"C": made.A, "method": case.type, "attractive": PATTERNS}
    else:
        options |= {"re": "~ g" if case.re else None, "slx": "~ x" if case.slx else None}
        options |= {"centerx": case.centerx, "C": made.A if case.model == "icar" else made.W}
    if case.type == "leroux":
        options["C"] = made.A
    elif case.model == "car":
        options |= {"C": None, "car_parts": gs.prep_car_data(made.A, case.type, quiet=True)}
    if case.model in ("sar", "icar") or case.type == "leroux":
        options["type"] = case.type
    if case.panel:
        options |= {"area": "area", "C": None if options["C"] is None else pd.DataFrame(options["C"])}
    options |= {"weights": "w"} if case.weights else {}
    options |= {"outcome": "k"} if case.outcomes > 1 else {}
    if case.model == "esf":
        options["EV"] = made.basis
    if case.censor:
        options |= {"censor_point": case.censor, "censored": "hidden"}
    if case.me:
        parts = gs.prep_car_data(made.A, quiet=True) if "car" in case.me else None
        details = {"prior": as_priors(made.me_priors), "logit": "logit" in case.me, "bounds": case.bounds}
        options["ME"] = gs.prep_me_data({"x": made.se[made.area]}, parts, **details)
    options |= {"chains": 1, "iter": WARMUP + DRAWS * THIN, "warmup": WARMUP, "thin": THIN, "seed": seed}
    formula = "cbind(y, n - y) ~ x + z" if case.family == "binomial" else "y ~ x + z + offset(o)"
    model = gs.sparse_sglmm if case.model == "sglmm" else getattr(gs, f"stan_{case.model}")
    # Warnings do not change the draws, and looking for priors that fight the data is slow.
    with warnings.catch_warnings(action="ignore"), mock.patch.object(pipeline, "warn_of_conflicts"):
        return model(" + ".join([formula, *case.terms]), made.data, quiet=True, **options)


def posterior(made: Dataset, fit: Any) -> Values:
    """Return the draws of everything in the truth, in its shapes."""
    values = {}
    for name, true in made.truth.items():
        if name in made.to_rows or name == "phi":
            draws = fit.effect(name, summary=False)
        else:
            draws = np.asarray(fit.as_matrix(made.names if name == "coef" else name))
        values[name] = draws.reshape(DRAWS, *true.shape[1:])
    if made.basis is not None:  # the fit's own patterns may differ in order and sign
        values["beta_ev"] = values["beta_ev"] @ fit.EV.T @ made.basis
    return values


def quantities(made: Dataset, values: Values) -> Values:
    found = dict(zip(made.names, values["coef"].T, strict=True))
    for name, draws in values.items():
        if draws.ndim == 1:
            found[name] = draws
        else:
            found |= {f"{name}[{i}]": draws[:, i] for i in WATCHED.get(name, []) if i < draws.shape[1]}
    if "beta_ev" in values:
        found |= {"beta_ev[0]": values["beta_ev"][:, 0], "|beta_ev|": np.abs(values["beta_ev"]).sum(axis=1)}
    return found | {"log_lik": made.log_likelihood(values)}


@contextlib.contextmanager
def altered_programs(file: str, old: str, new: str) -> Iterator[None]:
    """Make the models run a temporary copy of the Stan programs, with one change."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(programs.stan_directory(), Path(folder, "stan")))
        source = (copy / file).read_text(encoding="utf-8")
        if source.count(old) != 1:
            raise ValueError(f"{file} no longer has {old!r} exactly once. Update WRONG.")
        (copy / file).write_text(source.replace(old, new), encoding="utf-8")
        with mock.patch.object(programs, "stan_directory", return_value=copy):
            yield


def calibrate(name: str, datasets: int, seed: int) -> Result:
    """Simulate and fit the data sets of one of `CASES` or `WRONG`."""
    base, change = WRONG.get(name, (name, None))
    ranks, divergences, failures = [], [], []
    with altered_programs(*change) if change else contextlib.nullcontext():
        for number in range(datasets):
            rng = np.random.default_rng([seed, zlib.crc32(base.encode()), number])
            made = Dataset(CASES[base], rng)
            try:
                fit = fit_dataset(made, int(rng.integers(2**31)))
            except (ValueError, RuntimeError) as error:
                failures.append(f"{name}, data set {number}: {error}")
                continue
            true, draws = quantities(made, made.truth), quantities(made, posterior(made, fit))
            ranks.append({key: int((draws[key] < true[key]).sum()) for key in true})
            divergences.append(fit.diagnostic["divergences"])
    return Result(pd.DataFrame(ranks), np.array(divergences), failures)


def report(results: dict[str, Result]) -> bool:
    """Print a row for each case. Tell whether all the right models passed and all the wrong ones failed."""
    tests = sum(result.ranks.shape[1] for result in results.values())
    threshold, rows = FALSE_ALARM / max(tests, 1), {}
    for name, result in results.items():
        row = rows[name] = {"fits": len(result.ranks), "failed": len(result.failures), "verdict": "FAIL"}
        if len(result.ranks):
            p = result.p_values()
            if name in WRONG:
                verdict = "caught" if p.min() < threshold else "FAIL"
            else:
                verdict = "FAIL" if p.min() < threshold or result.failures else "pass"
            row |= {"tests": len(p), "worst": p.idxmin(), "p": f"{p.min():.2g}"}
            row |= {"in 90%": f"{result.coverage():.3f}", "divergent": result.divergences.sum()}
            row |= {"in fits": np.count_nonzero(result.divergences), "verdict": verdict}
    table = pd.DataFrame(rows.values(), index=list(rows))
    print(table[[*table.columns.drop("verdict"), "verdict"]].to_string())
    print(
        f"\nA case fails by a failed fit or a p-value below {FALSE_ALARM} / {tests} tests = {threshold:.1e}."
        f"\nDivergences are counted among the {DRAWS} draws kept from each fit."
    )
    for failure in (failure for result in results.values() for failure in result.failures):
        print(failure)
    return bool((table["verdict"] != "FAIL").all())
