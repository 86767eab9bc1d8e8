import json
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure
from scipy import sparse, special
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import stbayes as stb
from stbayes.output.codec import Decoder, Encoder

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 3, 2]]


def uneven(origin=(0, 0)):
    """A rectangle of 3 by 2, whose triangles span four orders of size and turn either way."""
    rng = np.random.default_rng(0)
    inner = np.vstack([1 + size * rng.uniform(-1, 1, (60, 2)) for size in (0.99, 0.03, 0.001)])
    vertices = np.vstack([np.multiply(SQUARE, [3, 2]), inner])
    return stb.Mesh(vertices + origin, rng.permuted(Delaunay(vertices).simplices, axis=1))


def test_mass_and_stiffness_integrate_linear_functions():
    mesh = uneven()
    linear, stiffness = mesh.vertices @ [2, -5], mesh.stiffness
    assert mesh.mass.sum() == pytest.approx(6)
    assert mesh.mass @ linear == pytest.approx(6 * (2 * 1.5 - 5))
    assert isinstance(stiffness, sparse.csr_array) and abs(stiffness - stiffness.T).max() < 1e-9
    np.testing.assert_allclose(stiffness.sum(axis=1), 0, atol=1e-9)
    assert linear @ stiffness @ linear == pytest.approx(6 * (2**2 + 5**2))


def test_the_field_approaches_the_matern_covariance():
    kappa, errors = np.sqrt(8) / 0.4, []
    for cutoff in (0.08, 0.02):
        mesh = stb.make_mesh(SQUARE, cutoff=cutoff, margin=0.5, boundary=SQUARE)
        c, g = mesh.mass, mesh.stiffness
        precision = kappa**4 * sparse.diags_array(c) + 2 * kappa**2 * g
        precision += g @ sparse.diags_array(1 / c) @ g
        centre = np.linalg.norm(mesh.vertices - 0.5, axis=1).argmin()
        covariance = 4 * np.pi * kappa**2 * spsolve(precision.tocsc(), np.arange(len(c)) == centre)
        scaled = kappa * np.linalg.norm(mesh.vertices - mesh.vertices[centre], axis=1) + 1e-12
        errors.append(abs(covariance - scaled * special.k1(scaled)).max())
    assert errors[1] < min(0.015, errors[0] / 4)


@pytest.mark.parametrize("origin", [(0, 0), (446_000, 5_793_000)])
def test_projection_reproduces_linear_functions(origin):
    mesh, rng = uneven(origin), np.random.default_rng(1)
    ends = mesh.vertices[mesh.triangles]
    scattered = [1 + size * rng.uniform(-1, 1, (500, 2)) + origin for size in (1, 0.002)]
    points = np.vstack([*scattered, mesh.vertices, *(0.3 * ends + 0.7 * np.roll(ends, 1, axis=1))])
    corners, weights, is_inside = mesh.project(points)
    assert is_inside.all() and weights.min() >= 0
    found = np.einsum("nk,nkd->nd", weights, (mesh.vertices - origin)[corners])
    np.testing.assert_allclose(found, points - origin, atol=1e-8)


def test_holes_and_bays_are_outside(monkeypatch):
    monkeypatch.setattr("stbayes.geometry.mesh._PAIRS_AT_ONCE", 1000)
    region = shapely.box(0, 0, 9, 9) - shapely.Point(3, 3).buffer(2) - shapely.box(6, 5, 7, 9)
    parts = shapely.get_parts(shapely.constrained_delaunay_triangles(region))
    places = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3].reshape(-1, 2)
    vertices, corners = np.unique(places, axis=0, return_inverse=True)
    mesh = stb.Mesh(vertices, corners.reshape(-1, 3))
    points = np.vstack([np.random.default_rng(2).uniform(-1, 10, (3000, 2)), [[9 + 1e-6, 4]]])
    corners, weights, is_inside = mesh.project(points)
    np.testing.assert_array_equal(is_inside, shapely.contains_xy(region, *points.T))
    assert not corners[~is_inside].any() and not weights[~is_inside].any()
    assert mesh.project(shapely.get_coordinates(region.segmentize(0.07))).is_inside.all()
    assert mesh.project(np.empty((0, 2))).weights.shape == (0, 3)


def test_edge_near_measures_the_triangles_that_hold_points():
    mesh = stb.Mesh([[0, 0], [3, 0], [0, 4], [-30, 0]], [[0, 1, 2], [0, 2, 3]])
    assert mesh.edge_near([[1, 1], [1, 2], [-5, 1], [99, 99]]) == pytest.approx(4)
    with pytest.raises(stb.InputError, match="None of the points"):
        mesh.edge_near([[99, 99]])


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (np.zeros((4, 3)), HALVES, r"2 columns.*\(4, 3\)"),
        (SQUARE, [0, 1, 2], "3 columns"),
        (SQUARE, np.empty((0, 3)), "no rows"),
        ([["a", "b"]], HALVES, "numbers"),
        ([*SQUARE[:3], [0, np.nan]], HALVES, "missing or infinite on row 3"),
        (SQUARE, [[0, 1, 2], [0, 2.5, 3]], "fractional corner on row 1"),
        (SQUARE, np.add(HALVES, 1), "subtract 1"),
        (SQUARE, [[0, 1, 2], [0, 2, -1]], "none of the 4 vertices on row 1"),
        ([*SQUARE, [2, 0]], [*HALVES, [0, 1, 4]], "no area, on row 2"),
        (SQUARE, [*HALVES, [2, 1, 0]], "repeats an earlier triangle on row 2"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap on rows 0 and 1"),
        (SQUARE, HALVES[:1], "no triangle uses on row 3"),
    ],
)
def test_a_bad_mesh_is_refused(vertices, triangles, message):
    with pytest.raises(stb.InputError, match=message):
        stb.Mesh(vertices, triangles)


def test_it_keeps_its_own_arrays_through_pickles_and_files():
    given = np.array(SQUARE, float)
    mesh = stb.Mesh(given, pd.DataFrame(HALVES, dtype=float))
    given[:] = 0
    encode = Encoder()
    saved = json.loads(json.dumps(encode(mesh, "mesh")))
    for copy in (mesh, pickle.loads(pickle.dumps(mesh)), Decoder(encode.arrays, {})(saved)):
        assert repr(copy) == "Mesh(4 vertices, 2 triangles)"
        assert copy.vertices.tolist() == SQUARE and copy.triangles.tolist() == HALVES
        assert copy.triangles.dtype.kind == "i"
        assert not copy.vertices.flags.writeable and not copy.triangles.flags.writeable


def test_the_plot_has_edges_and_points():
    ax = stb.Mesh(SQUARE, HALVES).plot(Figure().subplots(), points=[[0.2, 0.4]])
    assert ax.get_aspect() == 1 and np.isfinite(ax.lines[0].get_xdata()).sum() == 2 * 5
    assert ax.collections[0].get_offsets().tolist() == [[0.2, 0.4]]
