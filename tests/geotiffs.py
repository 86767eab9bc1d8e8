"""Small GeoTIFF files for the tests."""

import numpy as np
import pyproj
import rasterio
import xarray as xr

# Cells of 2 by 2 over the square from 0 to 100, with north up.
NORTH_UP = rasterio.Affine(2, 0, 0, 0, -2, 100)


def centres(transform=NORTH_UP, shape=(50, 50)):
    row, column = np.indices(shape) + 0.5
    a, b, c, d, e, f = transform[:6]
    return a * column + b * row + c, d * column + e * row + f


def write(path, values, transform=NORTH_UP, crs=None, nodata=None, mask=None, **attributes):
    bands = values.reshape(-1, *values.shape[-2:])
    count, height, width = bands.shape
    profile = {"transform": transform, "crs": crs, "nodata": nodata, "dtype": bands.dtype}
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as file:
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
        for name, value in attributes.items():
            setattr(file, name, value)
    return path


def as_rioxarray(values, crs=32631, **attributes):
    x, y = centres()
    system = ((), 0, pyproj.CRS(crs).to_cf())
    coords = {"band": [1], "y": y[:, 0], "x": x[0], "spatial_ref": system}
    return xr.DataArray(values[None], coords, ("band", "y", "x"), attrs=attributes)
