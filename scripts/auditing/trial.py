"""Run a law's lines of Python and keep them, so that the script of a failure is exactly what was run."""

import copy
import warnings

import numpy as np

import geostanpy as gs

from .gaps import PROBS, effective_size, gaps, quantiles
from .model import Model

#: For a comparison of two posteriors in which every quantity is off by all of its slack. If they are off by
#: half of it, that adds two standard errors or more, and a run's thousand comparisons give no false alarm.
FALSE_ALARM = 0.01
#: What short chains may show and still be compared, since the comparison allows for their effective size.
#: Below the least size, the chains have too few draws in a tail to tell their own error there.
MOST_R_HAT, MOST_DIVERGENCES, LEAST_ESS = 1.05, 10, 100
CHAIN_WARNINGS = ("The draws may be unreliable", "Sampling was inefficient")
#: Warnings that cast no doubt on the numbers, and so excuse nothing.
REMARKS = (
    "no rows",
    "no intercept of its own",
    "on a boundary",
    "on its bound",
    "estimated as zero",
    "lag are binary",
    "beyond the data",
)


def has_missed(warning: str) -> bool:
    """Tell whether a warning says that the chains may have missed a part of the posterior."""
    return "second peak" in warning or "have not reached" in warning


class Broken(Exception):
    """A law does not hold. The arguments are the reason and a script that shows it."""


class Excused(Exception):
    """A fit has warned, so no law binds it."""


class Trial:
    """A model, the lines run on it so far, and the variables that they made."""

    def __init__(self, model: Model) -> None:
        self.model, self.lines, self.names = model, [], {}
        self.run(*model.setup())

    def __getitem__(self, expression: str) -> object:
        return eval(expression, self.names)

    def branch(self) -> "Trial":
        """Return a copy in which a law may change the tables and the graph."""
        other = copy.copy(self)
        other.lines = list(self.lines)
        other.names = self.names | {name: self[name].copy() for name in ("data", "graph")}
        return other

    def fail(self, reason: str, *last_lines: str) -> None:
        heading = f'"""Model {self.model.seed}: {reason}"""'
        raise Broken(reason, "\n".join([heading, *self.lines, *last_lines, ""]))

    def run(self, *lines: str, may_refuse: bool = False) -> list[str]:
        """Run lines, and return the package's warnings. Any other warning, or an error, breaks the law."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for line in lines:
                self.lines.append(line)
                try:
                    exec(line, self.names)
                except Exception as error:  # noqa: BLE001
                    if may_refuse and type(error) is ValueError:
                        raise Excused(str(error)) from None
                    self.fail(f"{type(error).__name__}: {error}")
        for warning in caught:
            if issubclass(warning.category, RuntimeWarning):
                self.fail(f"a raw warning: {warning.message}")
        return [str(w.message) for w in caught if issubclass(w.category, gs.GeostanpyWarning)]

    def fit(self, name: str, call: str, route: str = "") -> None:
        """Give a name to the fit that a call makes, perhaps on a route from `routes.forcing`."""
        texts = self.run(f"{route}{name} = {call}")
        texts = [text for text in texts if not any(remark in text for remark in REMARKS)]
        if self.model.bayesian and self[name].method == "nuts":
            found = self[name].diagnostic
            mixed = found["max_r_hat"] < MOST_R_HAT and effective_size(self[name]) >= LEAST_ESS
            if mixed and found["divergences"] <= MOST_DIVERGENCES:
                texts = [text for text in texts if not text.startswith(CHAIN_WARNINGS) or has_missed(text)]
        if texts:
            raise Excused(texts[0])

    def same_posterior(self, what: str, ours: str, theirs: str, slack: float) -> None:
        """Hold draws from `fit` and from `other` to within `slack` sds, beyond Monte Carlo error."""
        self.run(f"ours, theirs = np.asarray({ours}), np.asarray({theirs})")
        first, second = (
            quantiles(self[draws], effective_size(self[fit]), FALSE_ALARM)
            for draws, fit in (("ours", "fit"), ("theirs", "other"))
        )
        seen, beyond_error = (
            np.minimum(*pair) for pair in zip(gaps(first, second), gaps(second, first), strict=True)
        )
        if not beyond_error.max() <= slack:
            at, k = np.unravel_index(np.argmax(beyond_error), beyond_error.shape)
            self.fail(
                f"{what} differ by {seen[at, k]:.2g} sd, at the {PROBS[at]:.1%} point of column {k}",
                f"print(np.quantile(ours[:, {k}], {PROBS.tolist()}))",
                f"print(np.quantile(theirs[:, {k}], {PROBS.tolist()}))  # should be the same",
            )

    def same_numbers(self, what: str, ours: str, theirs: str, tolerance: float = 1e-6) -> None:
        """Hold two arrays equal, to within `tolerance` times the first's spread, or a z value's size."""
        self.run(f"ours, theirs = np.asarray({ours}, float), np.asarray({theirs}, float)")
        first, second = self["ours"], self["theirs"]
        if first.shape != second.shape:
            self.fail(f"{what} differ in shape", "print(ours.shape, theirs.shape)")
        scale = np.nanstd(first) if first.size > 1 else max(np.abs(first), 1)
        if not np.allclose(first, second, rtol=1e-9, atol=tolerance * scale, equal_nan=True):
            self.fail(
                f"{what} differ by {np.nanmax(np.abs(first - second)) / scale:.2g} of their scale",
                "print(ours, theirs, sep='\\n')  # should be the same",
            )
