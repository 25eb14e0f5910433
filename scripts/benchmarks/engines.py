"""The same fits on each installed engine, once the programs are compiled."""

import sys

from _measure import baselines, measure, model_call, show

from geostanpy.bayes.engines import engine_versions


def main(quick: bool = False) -> None:
    for engine, version in engine_versions().items():
        print(engine, version or "is not installed")
        for model in ("sem", "car", "bym2")[: 1 if quick else 3] if version else ():
            call = model_call(model, baselines().case("georgia"))
            measure(call, iter=100, engine=engine)
            show(f"  {model}, georgia", measure(call, seed=1, engine=engine)[0])


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
