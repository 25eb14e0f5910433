"""Example maps. ``georgia`` and ``sentencing`` are downloaded once; the others need no network."""

import importlib.util
import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from ._files import replacing
from .io.download import cached_file

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

__all__ = ["columbus", "georgia", "nc_downloads", "nc_sids", "sentencing"]

_SOURCE = (
    "https://raw.githubusercontent.com/ConnorDonegan/geostan/0b23aee82ebe6db03bf486ead189ae65f03b74bc/data"
)
_SHA256 = {
    "georgia": "2822585cc918c6c288c5f09c7aacc5c90aebbc9272c3bfd94a822ee7e61c29eb",
    "sentencing": "1a36ba31311dacebe27db6feaf3b9b224987e92d100bb1f490e859b1155dab47",
}
_FLORIDA_ALBERS = (
    "+proj=aea +lat_0=24 +lon_0=-84 +lat_1=24 +lat_2=31.5 +x_0=400000 +y_0=0 +ellps=GRS80 +units=m +no_defs"
)


def __dir__() -> list[str]:
    return __all__


def nc_sids() -> "GeoDataFrame":
    """Return sudden infant deaths in the 100 counties of North Carolina.

    ``SID74``, ``BIR74`` and ``NWBIR74`` count deaths, births and non-white births in 1974-78. ``SIDR74`` and
    ``NWR74`` are rates per 1,000 births. The columns ending in 79 cover 1979-84. ``NAME`` and ``FIPS``
    identify the county. Coordinates are NAD27 longitude and latitude.

    The data are from Cressie (1993), Statistics for Spatial Data, as shipped with libpysal.

    Returns
    -------
    GeoDataFrame
    """
    return _libpysal_map("sids2").set_crs(4267)


def nc_downloads(folder: str | PathLike[str] = "nc_downloads") -> Path:
    """Write made-up downloads for the real map of North Carolina's counties, to practise on.

    Every count, population and estimate is simulated, and says nothing about the real counties.

    ``made_up_deaths.txt`` has the layout of a CDC WONDER export. Counts from 1 to 9 are suppressed, and it
    has three counties of another state. ``made_up_poverty.csv`` has the layout of a download from
    data.census.gov: ``S1701_C03_001E`` is the percentage in poverty, and ``S1701_C03_001M`` its margin of
    error. The death rate is 60 per 100,000 at 15% poverty, and its log rises by 0.03 a point.
    ``counties.gpkg`` is the map of `nc_sids`, with ``FIPS`` and ``NAME``.

    Parameters
    ----------
    folder : str or path
        Where to write. It is created if need be. A map that is there already is kept.

    Returns
    -------
    pathlib.Path
        The folder.
    """
    import numpy as np

    counties, rng = nc_sids(), np.random.Generator(np.random.PCG64(1))
    ids = [*counties["FIPS"], "45001", "45003", "45005"]
    names = [f"{name} County, NC" for name in counties["NAME"]]
    names += [f"{name} County, SC" for name in ("Abbeville", "Aiken", "Allendale")]
    bounds = counties.bounds.to_numpy()
    east, north = np.pad((bounds[:, :2] + bounds[:, 2:]) / 2, ((0, 3), (0, 0)), "edge").T
    people = (np.r_[counties["BIR79"], 1500, 9000, 800] * rng.uniform(12, 16, len(ids))).astype(int)
    poverty = np.clip(15 - 3 * (north - 35.5) + rng.normal(0, 4, len(ids)), 4, None)
    trend = 0.2 * np.sin(1.2 * east) + rng.normal(0, 0.05, len(ids))
    deaths = rng.poisson(people * 6e-4 * np.exp(0.03 * (poverty - 15) + trend))
    errors = 0.3 + 120 / np.sqrt(people)

    wonder = ['"Notes"\t"County"\t"County Code"\tDeaths\tPopulation']
    survey = [
        '"GEO_ID","NAME","S1701_C03_001E","S1701_C03_001M",',
        '"Geography","Geographic Area Name","Estimate!!Percent below poverty level (made up)",'
        '"Margin of Error!!Percent below poverty level (made up)",',
    ]
    for k in np.argsort(ids):
        count, estimate = "Suppressed" if 0 < deaths[k] < 10 else deaths[k], rng.normal(poverty[k], errors[k])
        wonder.append(f'\t"{names[k]}"\t"{ids[k]}"\t{count}\t{people[k]}')
        survey.append(f'"0500000US{ids[k]}","{names[k]}","{estimate:.1f}","{1.645 * errors[k]:.1f}",')
    wonder += [f'"Total"\t\t\t{deaths.sum()}\t{people.sum()}', '"---"', '"Dataset: made up by geostanpy"']
    wonder += ['"Show Suppressed: True"', '"Show Zero Values: True"', '"---"']

    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    for name, lines in {"made_up_deaths.txt": wonder, "made_up_poverty.csv": survey}.items():
        with replacing(folder / name) as partial:
            partial.write_text("\n".join(lines) + "\n", encoding="utf-8")
    if not (folder / "counties.gpkg").exists():
        with replacing(folder / "counties.gpkg") as partial:
            counties[["FIPS", "NAME", "geometry"]].to_file(partial, layer="counties")
    return folder


def columbus() -> "GeoDataFrame":
    """Return crime in 49 neighbourhoods of Columbus, Ohio, in 1980.

    ``CRIME`` is burglaries and vehicle thefts per 1,000 households. ``INC`` and ``HOVAL`` are household
    income and house value in thousands of dollars. Coordinates are in arbitrary units, so there is no CRS.

    The data are from Anselin (1988), Spatial Econometrics, as shipped with libpysal.

    Returns
    -------
    GeoDataFrame
    """
    return _libpysal_map("columbus")


def georgia() -> "GeoDataFrame":
    """Return mortality at ages 55-64 in the 159 counties of Georgia, 2014-2018.

    ``deaths.male``, ``pop.at.risk.male`` and ``rate.male`` have ``female`` counterparts, where suppressed
    counts are NaN. The survey estimates ``ICE``, ``income``, ``college`` and ``insurance`` have standard
    errors in columns ending in ``.se``. ``GEOID`` and ``NAME`` identify the county.

    The file is downloaded from the R package geostan (GPL >= 3) on first use, checked and cached. Set
    ``GEOSTANPY_DATA`` to a folder that holds ``georgia.rda`` to read it from there instead.

    Credit: CDC WONDER and the US Census Bureau, compiled by Donegan, Chun and Griffith (2021), Modeling
    community health with areal data, Int. J. Environ. Res. Public Health 18, 6856.

    Returns
    -------
    GeoDataFrame
    """
    return _geostan_map("georgia", "EPSG:4269")


def sentencing() -> "GeoDataFrame":
    """Return state prison sentences in the 47 counties of Florida, 1905-1910.

    ``sents`` and ``expected_sents`` are the observed and expected counts, and ``sir_raw`` their ratio.
    ``wpop`` and ``bpop`` are the white and Black populations, ``pct_ag_1910`` is the percentage of land that
    was farmed, and ``plantation_belt`` is 0 or 1.

    The file is downloaded from the R package geostan (GPL >= 3) on first use, checked and cached. Set
    ``GEOSTANPY_DATA`` to a folder that holds ``sentencing.rda`` to read it from there instead.

    Credit: Donegan (2019), The making of Florida's "criminal class", Florida Historical Quarterly 97,
    408-434. Boundaries are from Mullen and Bratt (2018), USAboundaries.

    Returns
    -------
    GeoDataFrame
    """
    return _geostan_map("sentencing", _FLORIDA_ALBERS)


def _libpysal_map(name: str) -> "GeoDataFrame":
    import geopandas

    # Finding the folder, rather than importing libpysal, saves seconds.
    spec = importlib.util.find_spec("libpysal")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("This map ships with libpysal. Install it with `pip install libpysal`.")
    return geopandas.read_file(Path(spec.origin).parent / "examples" / name / f"{name}.shp")


def _geostan_map(name: str, crs: str) -> "GeoDataFrame":
    import geopandas
    import pandas as pd
    import rdata
    import shapely

    path = cached_file(f"{name}.rda", f"{_SOURCE}/{name}.rda", _SHA256[name])
    with warnings.catch_warnings():
        # rdata reports each class of sf that it returns as a plain list, which is what is wanted here.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        table = rdata.read_rda(path)[name].reset_index(drop=True)
    shapes = [shapely.MultiPolygon([(part[0], part[1:]) for part in area]) for area in table.pop("geometry")]
    columns = {
        str(label): values.to_numpy() if pd.api.types.is_numeric_dtype(values) else values.tolist()
        for label, values in table.items()
    }
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs)
