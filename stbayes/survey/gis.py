"""Reading shapefiles, GeoPackages and GeoJSON."""

from pathlib import Path

import geopandas
import pandas as pd
import pyogrio

from stbayes.errors import InputError, quoted


def read_layer(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    if not path.is_file():
        raise InputError(f"Cannot read '{path}': there is no such file. Check the path.")
    if path.suffix.lower() == ".shp":
        beside = {each.suffix.lower() for each in path.parent.iterdir() if each.stem == path.stem}
        if absent := [suffix for suffix in (".shx", ".dbf") if suffix not in beside]:
            raise InputError(
                f"A shapefile is several files, and '{path}' lacks its {quoted(absent)}. Copy "
                "them all into one folder."
            )
    try:
        names = [name for name, _ in pyogrio.list_layers(path.resolve())]
        if (layer is None and len(names) > 1) or (layer is not None and layer not in names):
            raise InputError(f"'{path}' has the layers {quoted(names, 20)}. Name one with layer=.")
        return geopandas.read_file(path.resolve(), layer=layer, encoding=encoding)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"'{path}' cannot be read as a GIS file: {error} Export it again."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"The text in '{path}' is not UTF-8. Give its encoding.") from error
