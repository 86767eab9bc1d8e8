"""The bands of GeoTIFF files and of xarray rasters, whose cells are read only when asked for."""

import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, quoted
from stbayes.tables.names import match

RasterLike: TypeAlias = str | os.PathLike[str] | xr.DataArray | xr.Dataset

# As the CF conventions, GDAL, rasterio and ESRI's grids name it.
_CODES = ("_fillvalue", "missing_value", "nodata", "nodatavals", "nodata_value")
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_AT_ONCE = 4_000_000  # cells


class Band(NamedTuple):
    shape: tuple[int, int]  # rows and columns
    transform: np.ndarray  # (2, 3), from a corner's column, row and 1 to its x and y
    crs: str | None
    read: Callable[[np.ndarray, np.ndarray], np.ma.MaskedArray]  # of some rows and columns


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def bands_of(source: object, axes: tuple[Hashable, Hashable]) -> dict[str, Band]:
    """By name. xarray data have none unless they lie on an even grid, over `axes` or x and y."""
    if isinstance(source, str | os.PathLike):
        return _of_file(Path(os.path.expanduser(source)))
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=name_of(source))
    if not isinstance(source, xr.Dataset):
        raise InputError(
            "A raster in covariates must be the path of a GeoTIFF, or xarray data, not "
            f"{type(source).__name__}."
        )
    bands = {str(name): _of_array(source, name, axes) for name in source.data_vars}
    return {name: band for name, band in bands.items() if band}


def name_of(array: xr.DataArray) -> str:
    """rioxarray gives no name, and puts a band's description in `long_name`."""
    return str(array.attrs.get("long_name", "") if array.name is None else array.name)


def band_for(name: str, bands: Mapping[str, Band]) -> Band:
    """The only band, or the one of this name."""
    if not bands:
        refuse_layout(name)
    found = next(iter(bands)) if len(bands) == 1 else match(name, bands)
    if found not in bands:
        raise InputError(
            f"The raster for '{name}' has the bands {quoted(bands)}. Use one of those names, or "
            "save the band as a file of its own."
        )
    return bands[str(found)]


def refuse_layout(name: Hashable) -> NoReturn:
    raise InputError(
        f"The raster for '{name}' must hold numbers on an even grid over x and y alone. Select one "
        "band or time with .sel(), or rename its dimensions."
    )


def _of_file(path: Path) -> dict[str, Band]:
    with _opened(path) as file:
        if file.transform.is_identity or file.transform.is_degenerate:
            raise InputError(
                f"'{path}' does not say where its cells lie. Export it from a GIS as a GeoTIFF."
            )
        if any("complex" in kind for kind in file.dtypes):
            raise InputError(f"'{path}' holds complex numbers. Save the part that you need.")
        grid = (
            file.shape,
            np.reshape(file.transform[:6], (2, 3)),
            file.crs.wkt if file.crs else None,
        )
        numbers = [n for n in file.indexes if file.colorinterp[n - 1].name != "alpha"]
        names = [file.descriptions[n - 1] or "" for n in numbers]
    if not all(names) or len(set(names)) < len(names):
        names = [path.stem] if len(names) == 1 else [f"{path.stem}_{n}" for n in numbers]
    return {
        name: Band(*grid, partial(_from_file, path, number))
        for name, number in zip(names, numbers, strict=True)
    }


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """GDAL follows URLs and other files wherever it finds them, so it gets only a local TIFF."""
    if not os.path.isfile(path) or str(whole := path.resolve()).startswith("/vsi"):
        raise InputError(
            f"Cannot read '{path}': there is no such file. Check the path. A raster must be a "
            "GeoTIFF on this computer, so download or unpack it first."
        )
    try:
        if not _is_tiff(whole):
            raise InputError(
                f"'{path}' is not a GeoTIFF. Save a raster as one, as terra::writeRaster() does, "
                "or read a table with stb.read_table(path)."
            )
        try:
            import rasterio
        except ImportError as error:
            raise InputError(
                f"Reading '{path}' needs rasterio, which is the extra stbayes[raster]. Install it "
                "with: pip install rasterio"
            ) from error
        # GDAL opens masks and overviews with any of its drivers.
        beside = {f"{whole.name}{end}".lower() for end in (".msk", ".ovr")}
        refers = any(p.name.lower() in beside and not _is_tiff(p) for p in whole.parent.iterdir())
        with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=2**28):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(whole, driver="GTiff") as file:
                if refers or file.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
                    raise InputError(
                        f"'{path}' has a mask or overviews that refer to other files, which are "
                        "not followed. Save it again as one GeoTIFF, under a new name."
                    )
                yield file
    except OSError as error:
        raise InputError(
            f"Cannot read '{path}' ({error.__cause__ or error}). Copy or save it again."
        ) from error


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _TIFF


def _from_file(path: Path, band: int, rows: np.ndarray, columns: np.ndarray) -> np.ma.MaskedArray:
    """GDAL's own thinning would use the file's overviews, which may have averaged its classes."""
    left, right = int(columns.min()), int(columns.max()) + 1
    at_once = max(_MOST_AT_ONCE // (right - left), 1)
    parts = []
    with _opened(path) as file:
        for some in np.split(rows, np.flatnonzero(np.diff(rows // at_once)) + 1):
            window = (int(some[0]), int(some[-1]) + 1), (left, right)
            block = file.read(band, window=window, masked=True)
            parts.append(block[np.ix_(some - some[0], columns - left)])
        values = np.ma.concatenate(parts)
        # A file's own mask hides its code for no data from GDAL.
        if (code := file.nodatavals[band - 1]) is not None:
            values = np.ma.masked_where(values.data == code, values)
        return _unpacked(values, file.scales[band - 1], file.offsets[band - 1])


def _unpacked(values: np.ma.MaskedArray, scale: float, offset: float) -> np.ma.MaskedArray:
    if (scale, offset) != (1, 0):
        values = values.astype(float) * scale + offset
    return np.ma.masked_where(~np.isfinite(values.data), values)


def _of_array(layers: xr.Dataset, name: Hashable, axes: tuple[Hashable, Hashable]) -> Band | None:
    layer = layers[name]
    x, y = (match(axis, layer.dims) for axis in axes)
    x, y = (x, y) if {x, y} <= {*layer.dims} else ("x", "y")
    layer = layer.squeeze([d for d, size in layer.sizes.items() if size == 1 and d not in (x, y)])
    if {*layer.dims} != {x, y} or layer.dtype.kind not in "iuf":
        return None
    layer, mapping = layer.transpose(y, x), grid_mapping(layers, name)
    if x in layer.coords and y in layer.coords:
        across, down = _steps(layer[x].values), _steps(layer[y].values)
        if across is None or down is None:
            return None
        transform = np.array([[across[0], 0, across[1]], [0, *down]])
    elif "GeoTransform" in mapping:  # rioxarray gives a rotated raster no axes.
        transform = np.array(mapping["GeoTransform"].split(), float).reshape(2, 3)[:, [1, 2, 0]]
    else:
        return None

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ma.MaskedArray:
        values = layer.isel({y: rows, x: columns}).values
        known = np.ma.masked_array(values, is_no_data(values, layers, name))
        return _unpacked(
            known, layer.attrs.get("scale_factor", 1), layer.attrs.get("add_offset", 0)
        )

    return Band((layer.shape[0], layer.shape[1]), transform, mapping.get("crs_wkt"), read)


def _steps(centres: np.ndarray) -> tuple[float, float] | None:
    """The step and the first edge of an even axis."""
    if len(centres) < 2 or centres.dtype.kind not in "iuf" or not pd.Index(centres).is_unique:
        return None
    even, step = np.linspace(float(centres[0]), float(centres[-1]), len(centres), retstep=True)
    return (float(step), even[0] - step / 2) if abs(centres - even).max() < abs(step) / 20 else None


def grid_mapping(layers: xr.Dataset, name: Hashable) -> Mapping[str, Any]:
    """The attributes that give a layer's coordinate system."""
    mapping = {**layers[name].encoding, **layers[name].attrs}.get("grid_mapping", "spatial_ref")
    return layers[mapping].attrs if mapping in layers.variables else {}


def is_no_data(values: np.ndarray, layers: xr.Dataset, name: Hashable) -> np.ndarray:
    """Which values of a layer its attributes declare to be none."""
    is_gap, layer = np.zeros(values.shape, bool), layers[name]
    if values.dtype.kind not in "iuf":
        return is_gap
    # Packed values were compared with their code before they were unpacked.
    encoding = {} if {"scale_factor", "add_offset"} & {*layer.encoding} else layer.encoding
    for key, given in (*layers.attrs.items(), *layer.attrs.items(), *encoding.items()):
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
