import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import stbayes as stb
from stbayes.errors import unheard
from stbayes.survey.intake import Intake

POINTS = np.random.default_rng(0).uniform(0, 1, (80, 2))
DEGREES = pd.DataFrame(np.add(POINTS, [-130, 51]), columns=["lon", "lat"])
REGION = shapely.box(-131, 50.5, -129, 52)


def spatial(table, crs):
    return geopandas.GeoDataFrame(geometry=shapely.points(table.to_numpy()), crs=crs)


def test_arrays_tables_and_geometry_give_one_mesh():
    table, mesh = pd.DataFrame(POINTS, columns=["e", "n"]), stb.make_mesh(POINTS)
    assert len(mesh.vertices) == pytest.approx(150, rel=0.1)
    for other in (stb.make_mesh(table, "e", "n"), stb.make_mesh(spatial(table, None))):
        np.testing.assert_array_equal(other.vertices, mesh.vertices)


@pytest.mark.parametrize(
    "boundary",
    [
        REGION,
        shapely.get_coordinates(REGION),
        pd.DataFrame(REGION.exterior.coords, columns=["lon", "lat"])[["lat", "lon"]],
        geopandas.GeoSeries([REGION], crs=4326).to_crs(32609),
    ],
)
def test_degrees_and_their_boundary_go_to_the_models_plane(boundary):
    with pytest.warns(stb.StbayesWarning, match="projected"):
        mesh = stb.make_mesh(DEGREES, "lon", "lat", cutoff=8, margin=0, boundary=boundary)
    with unheard():
        intake = Intake(DEGREES, "lon", "lat", None, None, None, [])
        grid = stb.make_grid(REGION, 5, x="lon", y="lat")
    cells = intake(grid)[[intake.x, intake.y]]
    assert mesh.project(cells).is_inside.all() and mesh.edge_near(cells) == pytest.approx(8)
    assert 1 < mesh.mass.sum() / grid["area"].sum() < 1.2


def test_a_boundary_follows_projected_sites():
    sites, boundary = spatial(DEGREES, 4326).to_crs(32609), geopandas.GeoSeries([REGION], crs=4326)
    table, corners = sites.get_coordinates(), boundary.to_crs(32609).get_coordinates()
    assert stb.make_mesh(sites, boundary=boundary).project(corners).is_inside.all()
    mesh = stb.make_mesh(table, "x", "y", boundary=boundary, crs=32609)
    assert mesh.project(corners).is_inside.all()
    with pytest.raises(stb.InputError, match=r"far from the sites.*crs="):
        stb.make_mesh(table, "x", "y", boundary=boundary)


def test_bad_tables_are_refused():
    with pytest.raises(stb.InputError, match="Name the coordinate columns"):
        stb.make_mesh(DEGREES)
    with pytest.raises(stb.InputError, match=r"'x'.*missing on row 1"):
        stb.make_mesh(pd.DataFrame({"x": [0, None], "y": 1}), "x", "y")
    with pytest.raises(stb.InputError, match="not a polygon"):
        stb.make_mesh(POINTS, boundary=shapely.Point(0, 0))
