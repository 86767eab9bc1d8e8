import numpy as np
import pytest
import shapely
from scipy.spatial import ConvexHull, KDTree

import stbayes as stb
from stbayes.geometry.meshing import default_mesh, default_size, triangulate

rng = np.random.default_rng(0)
along = rng.uniform(0, 100, 600)
SURVEYS = {
    "even": rng.uniform(0, 100, (600, 2)),
    "clumps": (rng.uniform(0, 100, (4, 1, 2)) + rng.normal(size=(4, 150, 2))).reshape(-1, 2),
    "transects": np.column_stack([25 * rng.integers(5, size=600), along]),
    "lattice": 10.0 * np.indices((11, 11)).reshape(2, -1).T,
    "line": np.column_stack([along, along]),
    "pair": np.array([[0.0, 3], [100, 3]]),
    "lone": np.array([[5.0, 3]]),
}


def angles(mesh):
    corners = (mesh.vertices @ [1, 1j])[mesh.triangles]
    turns = (np.roll(corners, 1, axis=1) - corners) / (np.roll(corners, 2, axis=1) - corners)
    return abs(np.angle(turns, deg=True))


@pytest.mark.parametrize("margin", [None, 0])
@pytest.mark.parametrize("name", SURVEYS)
def test_any_survey_is_covered_by_good_triangles(name, margin):
    mesh = triangulate(SURVEYS[name], vertices=400, margin=margin)
    assert len(mesh.vertices) == pytest.approx(400, rel=0.1)
    assert mesh.project(SURVEYS[name]).is_inside.all()
    assert angles(mesh).min() > 20 and angles(mesh).max() < 125
    assert mesh.mass.sum() == pytest.approx(ConvexHull(mesh.vertices).volume)


def test_cutoff_and_margin_are_distances():
    mesh = triangulate(SURVEYS["lattice"], cutoff=3, margin=40)
    inside = np.random.default_rng(1).uniform(0, 100, (200, 2))
    assert [mesh.edge_near([point]) for point in inside[:20]] == pytest.approx([3] * 20, rel=0.1)
    assert KDTree(mesh.vertices).query(mesh.vertices, k=[2])[0].min() > 0.7 * 3
    assert mesh.vertices.min() == pytest.approx(-40, abs=1)
    assert mesh.edge_near([[-35, 50]]) > 9


@pytest.mark.parametrize("name", ["even", "lattice", "line"])
def test_order_unit_and_origin_leave_no_trace(name):
    points = SURVEYS[name]
    moved = 1000 * np.vstack([points[::-1], points[:5]]) + [446_000, 5_793_000]
    for settings in ({}, {"cutoff": 7, "margin": 10}):
        mesh = triangulate(points, **settings)
        other = triangulate(moved, **{key: 1000 * value for key, value in settings.items()})
        np.testing.assert_array_equal(other.triangles, mesh.triangles)
        np.testing.assert_allclose(other.vertices, 1000 * mesh.vertices + [446_000, 5_793_000])


def test_vertices_go_where_the_data_are():
    clumps, even = (triangulate(SURVEYS[name], vertices=500) for name in ("clumps", "even"))
    assert clumps.edge_near(SURVEYS["clumps"]) < even.edge_near(SURVEYS["even"]) / 3


def test_a_boundary_is_fine_throughout():
    boundary = shapely.box(0, 0, 100, 100) - shapely.box(20, 20, 100, 100)
    mesh = triangulate([[5, 5], [-30, 5]], cutoff=3, margin=0, boundary=boundary)
    assert mesh.project([*boundary.exterior.coords, [-30, 5]]).is_inside.all()
    assert mesh.edge_near([[90, 10], [10, 90]]) == pytest.approx(3, rel=0.01)
    assert mesh.edge_near([[50, 50]]) > 6


def test_the_default_suits_the_data_and_covers_other_sites():
    sizes = [
        default_size(*each) for each in [(3, 1), (400, 5), (10**5, 20), (10**6, 1), (999, 999)]
    ]
    assert sizes == [150, 300, 1000, 5000, 150]
    surveyed, others = SURVEYS["even"] / 3, SURVEYS["lattice"]
    mesh = default_mesh(surveyed, others, times=3)
    assert len(mesh.vertices) == pytest.approx(default_size(600, 3), rel=0.1)
    assert mesh.project(others).is_inside.all()
    assert 1.5 < mesh.edge_near(others) / mesh.edge_near(surveyed) < 2.5


def test_the_cod_mesh_is_fine_over_its_grid(data_folder):
    tows, grid = (t[["x", "y"]] for t in (stb.datasets.cod(), stb.datasets.cod_grid()))
    mesh = default_mesh(tows, np.empty((0, 2)), times=9)
    assert 600 <= len(mesh.vertices) <= 800 and mesh.project(grid).is_inside.all()
    assert mesh.edge_near(grid) == pytest.approx(mesh.edge_near(tows))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cutoff": 5, "vertices": 100}, "only one"),
        ({"cutoff": 0}, "above zero"),
        ({"cutoff": 1e-9}, "too fine"),
        ({"cutoff": 0.01}, "too fine"),
        ({"cutoff": 5000}, "longer than the survey"),
        ({"vertices": 2}, "10 or more"),
        ({"vertices": 10**6}, "at most 200,000"),
        ({"margin": -1}, "zero or more"),
        ({"margin": 50_000}, "far wider"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(stb.InputError, match=message):
        triangulate(SURVEYS["even"], **settings)
