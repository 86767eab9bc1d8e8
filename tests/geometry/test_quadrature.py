import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from stbayes.geometry.quadrature import grid_over, nodes_of


@given(st.integers(0, 1000))
def test_each_cell_has_its_exact_area_and_centroid(seed):
    rng = np.random.default_rng(seed)
    blobs = shapely.buffer(
        shapely.points(rng.uniform(0, 10, (8, 2))), rng.uniform(0.3, 2.5, 8), quad_segs=2
    )
    region = shapely.union_all(blobs[:6]).difference(blobs[6])
    piece = region.intersection(blobs[7])
    x, y = grid = grid_over(region, 30, [(np.array([[2.0, 3.0]]), 0.4)], 2)
    cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
    cut = shapely.intersection(cells, region.difference(blobs[7]))
    cut = cut[shapely.area(cut) > 1e-7]
    points, areas = nodes_of(grid, region, [piece])
    assert areas[areas > 1e-7] == pytest.approx(shapely.area(cut), abs=1e-12)
    assert points[areas > 1e-7] == pytest.approx(
        shapely.get_coordinates(shapely.centroid(cut)), abs=1e-5
    )
