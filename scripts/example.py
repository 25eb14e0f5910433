"""Go from downloads to a report with a Poisson CAR model, and fit a Gaussian SAR model.

The downloads are made up, in the layouts of CDC WONDER and data.census.gov, over the real map of North
Carolina. All files go to the folder given as an argument, or else to ``output``.
"""

import sys
from pathlib import Path

import geostanpy as gs

output = Path(sys.argv[1] if sys.argv[1:] else "output")

folder = gs.datasets.nc_downloads(output / "downloads")
deaths = gs.read_wonder(folder / "made_up_deaths.txt", id="County Code")
survey = gs.read_table(folder / "made_up_poverty.csv", id="GEO_ID")
data = gs.join_map([deaths, survey], gs.read_map(folder / "counties.gpkg", id="FIPS"), drop_outside=True)
ME = gs.prep_me_data({"S1701_C03_001E": gs.moe_to_se(data["S1701_C03_001M"])})
formula = "Deaths ~ offset(log(Population)) + S1701_C03_001E"
car = gs.stan_car(formula, data, family="poisson", ME=ME, censored="suppressed", censor_point=(1, 9), seed=1)
print(car, end="\n\n")
car.report(output / "deaths.html", names=data["County"], title="Made-up deaths in North Carolina")
gs.sp_diag(car, data).savefig(output / "car.png")

columbus = gs.datasets.columbus()  # crime in the neighbourhoods of Columbus, Ohio, 1980
sar = gs.stan_sar("CRIME ~ INC + HOVAL", columbus, seed=1)
print(sar, end="\n\n")
gs.sp_diag(sar, columbus).savefig(output / "sar.png")

print(f"Wrote deaths.html, car.png and sar.png to {output}")
