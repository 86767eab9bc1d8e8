"""The rasters that supply a formula's covariates."""

from collections.abc import Mapping
from typing import Any

import geopandas
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, quoted
from stbayes.files.rasters import band_for, bands_of, grid_mapping, is_no_data, is_path
from stbayes.geometry.projection import read_crs
from stbayes.survey.plots import PlotSurvey
from stbayes.survey.rasters import Raster, check_systems, is_raster_table
from stbayes.tables import checks
from stbayes.tables.checks import Column
from stbayes.tables.names import match


def rasters_of(source: object, names: list[str], survey: PlotSurvey) -> dict[str, Raster] | None:
    """One for each name that is not a coordinate, or None if the source is to be a table."""
    is_array = isinstance(source, xr.Dataset | xr.DataArray)
    if not (is_array or is_path(source) or isinstance(source, Mapping)):
        return None
    is_named = isinstance(source, Mapping) and not is_array
    given: Any = source if is_named else bands_of(source, survey.columns)
    wanted = [name for name in names if name not in survey.columns or name in given]
    is_open = is_path(source) or (isinstance(source, xr.DataArray) and source.name is None)
    if is_open and len(given) == len(wanted) == 1:
        given = {wanted[0]: next(iter(given.values()))}
    if absent := [name for name in wanted if match(name, given) not in given]:
        if is_array:  # Such as text, or values on an uneven grid.
            return None
        raise InputError(
            f"The formula uses {quoted(absent)}, which the total needs over the whole region, but "
            f"covariates has only {quoted(given) or 'nothing'}. Give a raster for each, as in "
            f"covariates={{'{absent[0]}': '{absent[0]}.tif'}}."
        )
    chosen = {name: given[match(name, given)] for name in wanted}
    bands = {
        name: band_for(name, bands_of(each, survey.columns)) if is_named else each
        for name, each in chosen.items()
        if not is_raster_table(each)
    }
    over = (survey.plane, survey.region)
    rasters = {
        name: Raster.read(name, bands[name], *over, survey.centres)
        if name in bands
        else Raster(name, each, *over)
        for name, each in chosen.items()
    }
    check_systems((each.placing.crs for each in rasters.values()), survey.plane)
    return rasters


def as_declared(
    raster: xr.Dataset | xr.DataArray,
    table: pd.DataFrame,
    used: list[str],
    columns: tuple[Column, Column],
) -> pd.DataFrame:
    """The table of xarray data without its cells of no data, and as points if it has a system."""
    layers = raster.to_dataset() if isinstance(raster, xr.DataArray) else raster
    systems: list[str] = []
    for name in used:
        if (found := match(name, layers.data_vars)) in layers.data_vars:
            table = table[~is_no_data(table[name].to_numpy(), layers, found)]
            systems += filter(None, [grid_mapping(layers, found).get("crs_wkt")])
    if not systems:
        return table
    centres = [checks.numbers(table, column, "the centres of covariates") for column in columns]
    points = geopandas.points_from_xy(*centres, crs=read_crs(systems[0]))
    return geopandas.GeoDataFrame(table, geometry=points)
