import geopandas
import numpy as np
import pytest
import shapely

import stbayes as stb
from tests.geotiffs import as_rioxarray, centres, write

X, Y = centres()
SQUARE = shapely.box(0, 0, 100, 100)


def test_a_cell_takes_the_mean_or_the_commonest_class(tmp_path):
    ice = write(tmp_path / "ice.tif", X**2)
    # The middle of each cell is in the rarer class.
    habitat = write(tmp_path / "h.tif", np.where(X % 10 == 5, 7.0, 1 + (X > 50)))
    grid = stb.make_grid(SQUARE, 10, covariates={"ice": ice, "habitat": habitat})
    np.testing.assert_allclose(grid["ice"], grid["x"] ** 2 + 8)
    assert grid["habitat"].tolist() == (1 + (grid["x"] > 50)).tolist()
    assert grid["habitat"].dtype.kind == "i"
    assert stb.make_grid(SQUARE, 3, covariates=ice)["ice"][0] == pytest.approx((2 + 9) / 3)
    assert stb.make_grid(SQUARE, 0.5, covariates=ice)["ice"][4] == pytest.approx(9)


def test_a_clipped_raster_in_another_system_or_from_xarray(tmp_path):
    disc = shapely.Point(50, 50).buffer(48)
    values = np.where(shapely.contains_xy(disc, X, Y), X + 0.5, np.nan)
    outline = geopandas.GeoSeries([disc], crs=32631)
    file, array = write(tmp_path / "ice.tif", values, crs=32631), as_rioxarray(values)
    for source in ({"ice": array}, array.rename("ice").to_dataset()):
        grid = stb.make_grid(outline, 12, covariates=source)
        np.testing.assert_allclose(grid["ice"], grid["x"] + 0.5, atol=2)
    grid = stb.make_grid(outline.to_crs(4326), 0.012, covariates=file)
    np.testing.assert_allclose(grid["ice"], grid.to_crs(32631).geometry.x + 0.5, atol=2)
    with pytest.raises(stb.InputError, match="needs a name"):
        stb.make_grid(outline, 12, covariates=array)
    with pytest.raises(stb.InputError, match="does not cover the region"):
        stb.make_grid(SQUARE, 12, covariates={"ice": values_with_hole(array)})


def values_with_hole(array):
    return array.fillna(0).where(abs(array["x"] - 50) > 10)
