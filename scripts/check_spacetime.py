"""Fit the cases of ../shared/reference/spacetime.json at default settings, and compare with their answers.

python scripts/check_spacetime.py [--method nuts] [CASE ...]
"""

import argparse
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
import spacetime_cases


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=spacetime_cases.NAMES)
    parser.add_argument("--method", default="nuts")
    arguments, passed = parser.parse_args(), True
    for name in arguments.cases:
        (call, data), start = spacetime_cases.call(name), time.process_time()
        fit = call(method=arguments.method, seed=1)
        seconds, errors, checks = (
            time.process_time() - start,
            spacetime_cases.errors(name, fit, data),
            fit.diagnostic,
        )
        good = fit.converged and errors["excess"].max() < 0.1
        passed &= good
        print(
            f"{name:24} {'agrees' if good else 'FAILS':6} {seconds:5.1f} s  "
            f"means within {errors['mean'].abs().max():.2f} sd, "
            f"sds within {(errors['sd'] - 1).abs().max():.0%}  R-hat {checks['max_r_hat']:.3f}  "
            f"ESS {checks['min_ess_bulk']:.0f}  divergences {checks['divergences']}",
            flush=True,
        )
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
