"""Invented surveys, which need no download."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from stbayes.tables.arithmetic import quiet_arithmetic


@quiet_arithmetic
def simulated_survey(seed: int = 0) -> pd.DataFrame:
    """An invented aerial moose survey: about 300 sites from 2018 to 2025, with no flight in 2021.

    Counts are overdispersed and skewed, so the Gaussian model is as inexact here as it is in
    the field. The herd grows until a hard winter before the 2024 survey.

    Returns:
        One row for each `site` and `year`, with `x` and `y` in km, `elevation` in m, `stratum`,
        `count` (missing where the site was not flown) and `true_count`, which no survey has.
    """
    rng = np.random.default_rng(seed)
    x, y = (axis.ravel() for axis in np.meshgrid(4.2 * np.arange(28), 3.7 * np.arange(20)))
    from_river = abs(y - 35 - 13 * np.sin(x / 19))
    x, y, from_river = (values[from_river < 20] for values in (x, y, from_river))
    years = np.arange(2018, 2026)
    distance = cdist(*[np.column_stack([x, y])] * 2)
    in_time = np.linalg.cholesky(0.6 ** abs(years[:, None] - years))

    def patches(size: float, count: int) -> np.ndarray:
        return np.linalg.cholesky(np.exp(-distance / size)) @ rng.normal(size=(len(x), count))

    elevation = 450 + 22 * from_river + 70 * patches(15, 1)[:, 0]
    habitat = 0.6 * patches(10, 1)[:, 0] - (elevation - 670) / 450
    is_high = habitat + 0.7 * rng.normal(size=len(x)) > np.quantile(habitat, 0.55)
    herd = np.array([0.9, 0.95, 1.0, 1.07, 1.13, 1.2, 0.85, 0.9])
    density = np.exp(habitat[:, None] + 0.35 * patches(7, len(years)) @ in_time.T)
    true_count = rng.poisson(rng.gamma(6, 7.5 * herd * density / density.mean(axis=0) / 6))

    flown = np.zeros(true_count.shape, dtype=bool)
    for index in np.flatnonzero(years != 2021):
        for members, effort in ((is_high, 42), (~is_high, 26)):
            flown[rng.choice(np.flatnonzero(members), effort, replace=False), index] = True

    names = [f"S{number:03}" for number in range(1, len(x) + 1)]
    sites = pd.DataFrame({"site": names, "x": x.round(1), "y": y.round(1)})
    sites = sites.assign(elevation=elevation.round(), stratum=np.where(is_high, "high", "low"))
    survey = sites.merge(pd.DataFrame({"year": years}), how="cross")
    count = np.where(flown, true_count, np.nan)
    return survey.assign(count=count.ravel(), true_count=true_count.ravel())


@quiet_arithmetic
def simulated_photo_survey(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An invented aerial survey of seals, in small groups on the ice of a fjord with an island.

    Transects lie closer together toward the glacier, where the seals are, so the photographs are
    no random sample.

    Returns:
        Two GeoDataFrames in metres: the photographs with their `count`, and the boundary with
        its `true_count`, which no survey has.
    """
    import geopandas
    import shapely

    rng = np.random.default_rng(seed)
    region = _fjord()
    centres, spreads = np.array([[9800, 2300], [7600, 2000], [2200, 3900]]), np.array([8, 6, 7])
    patch = rng.choice(3, 1100, p=[0.55, 0.33, 0.12])
    groups = centres[patch] + 100 * spreads[patch, None] * rng.normal(size=(len(patch), 2))
    seals = np.repeat(groups, rng.geometric(0.4, len(groups)), axis=0)
    seals += rng.normal(0, 8, seals.shape)
    seals = shapely.points(seals[shapely.contains_xy(region, *seals.T)])

    transects = 12_000 * np.linspace(0.002, 0.99, 44) ** 0.8
    x, y = (axis.ravel() for axis in np.meshgrid(transects, np.arange(500, 5600, 110.0)))
    x, y = x + rng.normal(0, 10, len(x)), y + rng.normal(0, 5, len(y))
    photos = shapely.box(x - 50, y - 40, x + 50, y + 40)[shapely.contains_xy(region, x, y)]
    counts = np.bincount(shapely.STRtree(seals).query(photos, "contains")[0], minlength=len(photos))
    return (
        geopandas.GeoDataFrame({"count": counts}, geometry=photos),
        geopandas.GeoDataFrame({"true_count": [len(seals)]}, geometry=[region]),
    )


@quiet_arithmetic
def simulated_flights(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame, xr.DataArray]:
    """Five invented summer surveys of that fjord, in which the seals fall by a tenth a year.

    They keep to two bays, and to the ice, which reaches farther from the glacier in some years.

    Returns:
        The photographs, with their `year`, `line` and `count`; the boundary; and a raster of the
        share of `ice` over `year`, `y` and `x`. All are in metres.
    """
    import geopandas
    import shapely

    rng, region, years, tables = np.random.default_rng(seed), _fjord(), range(2021, 2026), []
    x, y = np.arange(50, 12_000, 100.0), np.arange(550, 5500, 100.0)
    east, north = np.meshgrid(x, y)
    edges = rng.uniform(4500, 8000, (len(years), 1, 1)) + 600 * np.sin(north / 500)
    ice = 1 / (1 + np.exp((edges - east) / 900))
    bays = 0.15 + sum(
        np.exp(-((np.hypot(east - a, north - b) / 1100) ** 2))
        for a, b in ((9800, 2300), (6200, 2200))
    )
    for age, year in enumerate(years):
        chances = (bays * np.exp(2 * ice[age]) * shapely.contains_xy(region, east, north)).ravel()
        cells = rng.choice(len(chances), round(1200 * 0.9**age), p=chances / chances.sum())
        groups = np.column_stack([east.flat[cells], north.flat[cells]]) + rng.uniform(
            -50, 50, (len(cells), 2)
        )
        seals = shapely.points(np.repeat(groups, rng.geometric(0.4, len(groups)), axis=0))
        line, step = np.mgrid[:30, :46].reshape(2, -1)
        across, along = 400 * line + rng.uniform(50, 350), 500 + 110.0 * step
        is_in = shapely.contains_xy(region, across, along)
        photos = shapely.box(across - 50, along - 40, across + 50, along + 40)[is_in]
        counts = np.bincount(
            shapely.STRtree(seals).query(photos, "contains")[0], minlength=len(photos)
        )
        tables.append(
            geopandas.GeoDataFrame(
                {"year": year, "line": line[is_in], "count": counts}, geometry=photos
            )
        )
    raster = xr.DataArray(ice, {"year": list(years), "y": y, "x": x}, name="ice")
    return pd.concat(tables, ignore_index=True), geopandas.GeoDataFrame(geometry=[region]), raster


def _fjord() -> Any:
    import shapely

    along = np.linspace(1500, 10_500, 40)
    fjord = shapely.linestrings(along, 3000 + 900 * np.sin(along / 1900)).buffer(1500)
    return fjord.difference(shapely.Point(4300, 3700).buffer(450))


@quiet_arithmetic
def simulated_trawl_survey(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An invented trawl survey of a shelf 100 km square: 120 tows at new places in each of 4 years.

    Catches are Tweedie with the power 1.5, and about 40% are zero. The log of their mean has a
    lasting field and a smaller one for each year, both Matérn with a practical range of 40 km, a
    peak at a depth of 150 m, and a small effect of the vessel.

    Returns:
        The tows, with `year`, `x` and `y` in km, `depth` in m, `vessel`, the area `swept` in km²,
        `catch` in kg and `density` in kg per km²; and a grid of 400 cells, with `x`, `y`, `depth`
        and `area`.
    """
    rng = np.random.default_rng(seed)
    year = np.repeat(np.arange(4), 120)
    places = rng.uniform(0, 100, (len(year), 2)).round(2)

    def depth_at(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (70 + 1.8 * x + 35 * np.sin(y / 13 + x / 40)).round()

    def field() -> np.ndarray:
        # Waves whose frequencies follow a t with two degrees of freedom sum to a Matérn with ν = 1.
        frequencies = rng.normal(size=(2, 500)) / np.sqrt(rng.chisquare(2, 500)) * np.sqrt(8) / 40
        return np.cos(places @ frequencies + rng.uniform(0, 2 * np.pi, 500)).sum(axis=1) / 250**0.5

    depth, vessel = depth_at(*places.T), rng.integers(5, size=len(year))
    swept = (0.05 * rng.lognormal(0, 0.15, len(year))).round(4)
    yearly = np.choose(year, [level + 0.4 * field() for level in (0.0, 0.2, -0.2, 0.1)])
    habitat = 0.8 * field() - 1.5 * np.log(depth / 150) ** 2
    efficiency = np.array([-0.2, -0.1, 0.0, 0.1, 0.2])[vessel]
    mean = 200 * swept * np.exp(habitat - habitat.mean() + yearly + efficiency)
    # A Tweedie catch is a Poisson number of shoals, which at this power have exponential weights.
    dispersion = 7.0
    shoals = rng.poisson(2 * np.sqrt(mean) / dispersion)
    catch = np.ceil(100 * rng.gamma(shoals, dispersion * np.sqrt(mean) / 2)) / 100

    names = np.array(["Auk", "Fulmar", "Gannet", "Petrel", "Skua"])
    tows = pd.DataFrame({"year": 2021 + year, "x": places[:, 0], "y": places[:, 1], "depth": depth})
    tows = tows.assign(vessel=names[vessel], swept=swept, catch=catch, density=catch / swept)
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(2.5, 100, 5)] * 2))
    return tows, pd.DataFrame({"x": x, "y": y, "depth": depth_at(x, y), "area": 25.0})
