"""What a raster's attributes declare: its codes for no data, and its coordinate system."""

from collections.abc import Mapping
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError
from stbayes.geometry.projection import read_crs
from stbayes.tables import checks, names
from stbayes.tables.checks import Column

# As the CF conventions, GDAL, rasterio and ESRI's grids name it.
_CODES = ("_fillvalue", "missing_value", "nodata", "nodatavals", "nodata_value")


def as_declared(
    raster: xr.Dataset | xr.DataArray,
    table: pd.DataFrame,
    used: list[str],
    columns: tuple[Column, Column],
) -> pd.DataFrame:
    """The raster's table without its cells of no data, and as points if it has a system."""
    layers = raster.to_dataset() if isinstance(raster, xr.DataArray) else raster
    is_gap, systems = np.zeros(len(table), bool), []
    for name in used:
        if (found := names.match(name, pd.Index(list(layers.data_vars)))) not in layers.data_vars:
            continue
        layer = layers[found]
        # Packed values were compared with their code before they were unpacked.
        is_packed = {"scale_factor", "add_offset"} & {*layer.encoding}
        for attributes in (layers.attrs, layer.attrs, {} if is_packed else layer.encoding):
            is_gap |= _is_no_data(table[name].to_numpy(), attributes, name)
        mapping = {**layer.encoding, **layer.attrs}.get("grid_mapping", "spatial_ref")
        if mapping in layers.variables and "crs_wkt" in layers[mapping].attrs:
            systems.append(layers[mapping].attrs["crs_wkt"])
    table = table[~is_gap]
    if not systems:
        return table
    centres = [checks.numbers(table, column, "the centres of covariates") for column in columns]
    points = geopandas.points_from_xy(*centres, crs=read_crs(systems[0]))
    return geopandas.GeoDataFrame(table, geometry=points)


def _is_no_data(values: np.ndarray, attributes: Mapping[Any, Any], name: str) -> np.ndarray:
    is_gap = np.zeros(len(values), bool)
    if values.dtype.kind not in "iuf":
        return is_gap
    for key, given in attributes.items():
        kind = str(key).lower()
        if kind not in (*_CODES, "valid_min", "valid_max", "valid_range") or given is None:
            continue
        try:
            numbers = np.array(given, dtype=float).ravel()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The attribute {key} of covariate '{name}' is {given!r}, which is not a number. "
                "Correct it, or delete it from .attrs."
            ) from error
        # A raster of single precision holds its codes rounded.
        with np.errstate(over="ignore"):
            rounded = numbers.astype(np.float32)
        if kind in _CODES:
            is_gap |= np.isin(values, [*numbers, *rounded])
        if kind in ("valid_min", "valid_range"):
            is_gap |= values < min(numbers[0], rounded[0])
        if kind in ("valid_max", "valid_range"):
            is_gap |= values > max(numbers[-1], rounded[-1])
    return is_gap
