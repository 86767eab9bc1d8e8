import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import stbayes as stb
from stbayes.geometry.projection import distorts


def cells(south, north, crs, west=10):
    edges = np.linspace(south, north, 11)
    boxes = shapely.box(west, edges[:-1], west + 1, edges[1:])
    counts = [3, None, 5, 1, None, 8, 2, None, 4, 6]
    return geopandas.GeoDataFrame({"count": counts}, geometry=boxes, crs=4326).to_crs(crs)


@pytest.mark.parametrize(
    ("south", "north", "crs", "west", "expected"),
    [
        (-20, 20, 3857, 10, True),
        (-5, 5, 3857, 10, False),
        (0, 70, 32632, 10, False),
        (55, 70, 3338, -150, False),
        (20, 60, "+proj=lcc +lat_1=20 +lat_2=60 +lon_0=10", 10, True),
    ],
)
def test_distortion_is_judged_everywhere(south, north, crs, west, expected):
    layer = cells(south, north, crs, west)
    assert distorts(layer.crs, layer.get_coordinates().to_numpy()) == expected


def test_mercator_cells_across_the_equator_get_their_true_areas():
    layer = cells(-20, 20, 3857)
    with pytest.warns(stb.StbayesWarning, match="equal-area"):
        model = stb.SpaceTimeModel("count ~ 1", layer)
    globe = pyproj.Geod(ellps="WGS84")
    true = [abs(globe.geometry_area_perimeter(g)[0]) / 1e6 for g in layer.to_crs(4326).geometry]
    np.testing.assert_allclose(model.spec.survey.frame.table["polygon_area"], true, rtol=1e-3)


@pytest.mark.parametrize("time", [None, "year"])
@pytest.mark.parametrize("name", ["geometry", "shape"])
def test_build_frame_keeps_geometry(time, name):
    sites = cells(0, 1, 32632).drop(columns="count").assign(site=range(10))
    sites = sites if name == "geometry" else sites.rename_geometry(name)
    counts = pd.DataFrame({"site": [4, 2], "year": 2020, "count": [1, 5]})
    frame = stb.build_frame(sites, counts, site="site", time=time, times=time and [2021])
    assert frame.crs == sites.crs and frame.geometry.name == name
    assert frame.geometry.tolist() == sites.geometry[frame["site"]].tolist()
