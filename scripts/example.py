"""Fit a Poisson CAR and a Gaussian SAR model to real maps, and write their diagnostic figures.

The figures go to the folder given as an argument, or else to ``output``.
"""

import sys
from pathlib import Path

import geostanpy as gs

output = Path(sys.argv[1] if sys.argv[1:] else "output")
output.mkdir(parents=True, exist_ok=True)

counties = gs.datasets.nc_sids()  # sudden infant deaths in North Carolina, 1974-78
car = gs.stan_car("SID74 ~ offset(log(BIR74)) + I(NWBIR74 / BIR74)", counties, family="poisson", seed=1)
print(car, end="\n\n")
gs.sp_diag(car, counties).savefig(output / "car.png")

columbus = gs.datasets.columbus()  # crime in the neighbourhoods of Columbus, Ohio, 1980
sar = gs.stan_sar("CRIME ~ INC + HOVAL", columbus, seed=1)
print(sar, end="\n\n")
gs.sp_diag(sar, columbus).savefig(output / "sar.png")

print(f"Wrote {output / 'car.png'} and {output / 'sar.png'}")
