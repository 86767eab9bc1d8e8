import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import stbayes as stb

REGION = shapely.Point(50, 50).buffer(48)
X, Y = np.indices((8, 8)).reshape(2, -1) * 8 + 22
PLOTS = pd.DataFrame({"x": X, "y": Y, "count": (X + Y) % 5})
AXIS = np.arange(1.0, 100, 2)
ICE = xr.DataArray(np.tile(AXIS + 100, (50, 1)), {"y": AXIS, "x": AXIS}, name="ice")
INSIDE = shapely.contains_xy(REGION, *np.meshgrid(AXIS, AXIS))


def covariates(raster, **options):
    settings = {"width": 1, "knots": (0, 0), "covariates": raster, **options}
    return stb.IntensityModel("count ~ ice", PLOTS, REGION, **settings).spec.covariates[0]


@pytest.mark.parametrize(
    ("attributes", "code", "kind"),
    [
        ({"_FillValue": -9999}, -9999, float),
        ({"missing_value": [-1, -9999]}, -9999, "int16"),
        ({"nodata": 255}, 255, "uint8"),
        ({"nodatavals": (-3.4e38,)}, -3.4e38, "float32"),
        ({"NODATA_value": "0"}, 0, float),
        ({"valid_range": [0, 200]}, 251, "uint8"),
    ],
)
def test_a_declared_code_is_no_value(attributes, code, kind):
    raster = ICE.where(INSIDE, code).astype(kind).assign_attrs(attributes)
    for given in (raster, raster.to_dataset()):
        kept = covariates(given).source["ice"]["ice"]
        np.testing.assert_array_equal(kept, ICE.values[INSIDE])


def test_a_raster_is_taken_in_its_own_system():
    centres = geopandas.points_from_xy([50], [50], crs=32631).to_crs(4326)
    steps = np.linspace(-1e-3, 1e-3, 41)
    axes = {"y": centres.y[0] + steps, "x": centres.x[0] + steps}
    raster = xr.DataArray(np.tile(steps, (41, 1)), axes, name="ice")
    raster.coords["spatial_ref"] = ((), 0, pyproj.CRS(4326).to_cf())
    found = covariates(raster, crs=32631).at(np.array([[50.0, 50], [94.5, 50]]))["ice"]
    np.testing.assert_allclose(found, [0, 4e-4], atol=1e-9)
