"""Reading shapefiles, GeoPackages and GeoJSON."""

import json
from pathlib import Path

import geopandas
import pandas as pd
import pyogrio
import shapely

from stbayes.errors import InputError, quoted
from stbayes.survey import delimited, limits, names
from stbayes.survey.reading import choose_part

_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}


def read_layer(
    path: Path, layer: str | None, encoding: str | None, decimal: str | None
) -> pd.DataFrame:
    try:
        _check_kind(path)
        name = choose_part(
            path, "layer", [n for n, _ in pyogrio.list_layers(path.resolve())], layer
        )
        table = geopandas.read_file(path.resolve(), layer=name, encoding=encoding)
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.GEOSException,
        json.JSONDecodeError,
    ) as error:
        raise InputError(
            f"'{path}' cannot be read as a GIS file ({error}). Export it again."
        ) from error
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(f"The text in '{path}' cannot be decoded. Give its encoding.") from error
    # One "NA" makes a GIS keep a whole column of counts as text.
    text = [name for name, values in table.items() if names.is_text(values)]
    fields = table[text].astype(object).fillna("").map(str.strip)
    for name, values in delimited.typed_table(
        fields, decimal or delimited.decimal_mark(fields, ",")
    ).items():
        table[name] = values
    return table


def _check_kind(path: Path) -> None:
    """GDAL goes by content, and some of its formats point to other files or to servers."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        if suffix in _SIGNATURES:
            is_right = file.read(16).startswith(_SIGNATURES[suffix])
        else:
            content = json.load(file)
            is_right = isinstance(content, dict) and (
                "coordinates" in content
                or str(content.get("type")).startswith(("Feature", "Geometry"))
            )
            is_right = is_right and (content.get("crs") or {}).get("type", "name") == "name"
    if not is_right:
        raise InputError(
            f"'{path}' is not the kind of GIS file that its name says. Export it again."
        )
    if suffix == ".shp":
        beside = {f.suffix.lower(): f for f in path.parent.iterdir() if f.stem == path.stem}
        if absent := [each for each in (".shx", ".dbf") if each not in beside]:
            raise InputError(
                f"A shapefile is several files, and '{path}' lacks its {quoted(absent)}. Copy "
                "them all into one folder."
            )
        limits.check_size(
            f"'{beside['.dbf']}'", beside[".dbf"].stat().st_size, limits.MOST_BYTES, "bytes"
        )
