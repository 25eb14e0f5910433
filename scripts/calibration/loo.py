"""`loo` for BYM2 on North Carolina, against a NUTS fit without each of the 100 counties in turn.

python scripts/calibration/loo.py
"""

import warnings

import geostanpy as gs

FORMULA = "SID74 ~ offset(log(BIR74)) + I(NWBIR74 / BIR74)"


def main() -> None:
    counties, options = gs.datasets.nc_sids(), {"type": "bym2", "seed": 1, "quiet": True}
    with warnings.catch_warnings(action="error", category=gs.GeostanpyWarning):
        for method in ("nuts", "ep"):
            found = gs.stan_icar(FORMULA, counties, method=method, **options).loo(pointwise=True)
            print(f"loo by {method}: {found['elpd_loo'].sum():.2f}, with no warning", flush=True)
    refitted = gs.kfold(gs.stan_icar(FORMULA, counties, chains=1, **options), k=len(counties), seed=1)
    print(f"Refitting: {refitted['elpd_kfold']:.2f}")


if __name__ == "__main__":
    main()
