"""Real surveys, with tidy names. Each table's credit is in its `attrs`."""

import pandas as pd

from stbayes.datasets.download import SHA256, fetch
from stbayes.files.reading import read_table


def moose() -> pd.DataFrame:
    """Moose in the Taylor Corridor, Alaska: 381 sites from 2014 to 2020, with no flight in 2016.

    Collected by the Alaska Department of Fish and Game, and published under CC0 with Higham et al.
    (2023). `x` and `y` are in km. `stratum` is each year's, and `stratum_2020` the last year's.
    """
    names = {
        "xcoords": "x",
        "ycoords": "y",
        "Surveyyear": "year",
        "strat_origin": "stratum",
        "newstrat": "stratum_2020",
        "totalmoosena": "count",
    }
    table = _tidy(read_table(fetch("moose_14_20.rda")), names, "Alaska Department of Fish and Game")
    table.insert(0, "site", table.groupby(["x", "y"], sort=False).ngroup() + 1)
    return table


def oregon() -> pd.DataFrame:
    """Daily maximum `temperature` (°F) in Oregon, July 2019, split by `set` into TRAIN and TEST.

    From NOAA's Global Historical Climatology Network, and published under the MIT licence with
    Dumelle et al. (2021). `x` and `y` are in km, `elevation` in m and `precipitation` in mm.
    """
    names = {
        "STATION": "station",
        "NAME": "name",
        "LONGITUDE": "x",
        "LATITUDE": "y",
        "TIMES": "day",
        "ELEVATION": "elevation",
        "PRCP": "precipitation",
        "TMAX": "temperature",
        "TYPE": "set",
    }
    credit = "NOAA Global Historical Climatology Network"
    return _tidy(read_table(fetch("or_data.rda")), names, credit)


def seals() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Harbor seals in Icy Bay, Alaska: 2,080 photographs with their `count`, and the boundary.

    Collected by NOAA's National Marine Mammal Laboratory, and published under GPL-2 with Ver Hoef
    and Jansen (2015). Both are GeoDataFrames in metres.
    """
    files = {n.removeprefix("seals/"): fetch(n) for n in SHA256 if n.startswith("seals/")}
    crs, credit = files["extent.prj"].read_text(), "NOAA National Marine Mammal Laboratory"
    plots, outline = (read_table(files[f"{n}.shp"]).set_crs(crs) for n in ("plots", "outline"))
    photos = _tidy(plots, {"counts": "count", "geometry": "geometry"}, credit)
    return photos, _tidy(outline, {"geometry": "geometry"}, credit)


def cod() -> pd.DataFrame:
    """Pacific cod in Queen Charlotte Sound: 2,143 trawl tows in nine years from 2003 to 2017.

    Collected by Fisheries and Oceans Canada, and published under GPL-3 with the R package sdmTMB.
    `x` and `y` are in km, `depth` in m and `density` in kg per km².
    """
    names = {"year": "year", "X": "x", "Y": "y", "depth": "depth", "density": "density"}
    table = _tidy(read_table(fetch("trawl/pcod.rda")), names, "Fisheries and Oceans Canada")
    return table.astype({"year": int})


def cod_grid() -> pd.DataFrame:
    """The 7,314 cells of the region that `cod` samples, from the same source.

    `x` and `y` are in km, `depth` in m and `area` in km².
    """
    names = {"X": "x", "Y": "y", "depth": "depth"}
    table = _tidy(read_table(fetch("trawl/qcs_grid.rda")), names, "Fisheries and Oceans Canada")
    return table.assign(area=4.0)


def _tidy(table: pd.DataFrame, names: dict[str, str], credit: str) -> pd.DataFrame:
    table = table[list(names)].rename(columns=names)
    table.attrs["credit"] = credit
    return table
