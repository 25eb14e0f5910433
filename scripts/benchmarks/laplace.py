"""``method="laplace"`` against NUTS: the largest errors of coefficients and rates, and the speed-up."""

import sys

import pandas as pd
from _measure import baselines, measure, model_call, show


def errors(approximate: pd.DataFrame, exact: pd.DataFrame) -> tuple[float, float]:
    """Return the largest error of a mean, in posterior sds, and the largest relative error of an sd."""
    gap = (approximate["mean"] - exact["mean"]) / exact["sd"]
    return gap.abs().max(), (approximate["sd"] / exact["sd"] - 1).abs().max()


def main(quick: bool = False) -> None:
    for place in ("georgia",) if quick else ("georgia", "counties"):
        for model in ("car", "bym2"):
            measure(model_call(model, baselines().case("florida")), iter=100)  # imports, and stanc
            call = model_call(model, baselines().case(place))
            (slow, exact), (fast, approximate) = (
                measure(call, seed=1),
                measure(call, seed=1, method="laplace"),
            )
            names = exact.coef.index
            coef = errors(approximate.summary().loc[names], exact.summary().loc[names])
            rates = errors(approximate.fitted(), exact.fitted())
            figures = dict(
                zip(["coef mean", "coef sd", "rate mean", "rate sd"], (*coef, *rates), strict=True)
            )
            speed = {"seconds": fast["seconds"], "speed-up": slow["seconds"] / fast["seconds"]}
            show(f"{model}, {place}", figures | speed)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
