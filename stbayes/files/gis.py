"""Reading shapefiles, GeoPackages and GeoJSON."""

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyogrio
import shapely

from stbayes.errors import InputError, listing, quoted
from stbayes.files.dbase import undeclared_encoding
from stbayes.files.decoding import decode
from stbayes.files.grids import columns, numerals
from stbayes.files.parts import choose_part
from stbayes.tables import checks, limits, names
from stbayes.tables.systems import declared

_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}


def read_layer(
    path: Path, layer: str | None, encoding: str | None, decimal: str | None, codes: Sequence[str]
) -> pd.DataFrame:
    try:
        if path.suffix.lower() in _SIGNATURES:
            _check_signature(path)
            if path.suffix.lower() == ".shp":
                fields = _fields_file(path)
                encoding = encoding or undeclared_encoding(fields)
            layers = [name for name, _ in pyogrio.list_layers(path.resolve())]
            name = choose_part(path, "layer", layers, layer)
            table = _read(path.resolve(), layer=name, encoding=encoding)
        else:
            table = _read_geojson(path, encoding)
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.GEOSException,
    ) as error:
        raise InputError(
            f"'{path}' cannot be read as a GIS file ({error}). Export it again."
        ) from error
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"The text in '{path}' cannot be decoded. Give its encoding= (--encoding)."
        ) from error
    if checks.has_geometry(table) and table.crs and not declared(table.crs):
        table = table.set_crs(None, allow_override=True)
    named = [names.match(name, table.columns) for name in codes]
    for name, values in list(table.items()):
        if names.is_text(values):
            fields = values.astype(object).fillna("").map(str.strip)
            table[name] = _text(fields) if name in named else _text_or_numbers(fields, decimal)
    return table


def _text(fields: pd.Series) -> pd.Series:
    return fields.astype(object).mask(fields.str.lower().isin(numerals.MISSING)).infer_objects()


def _text_or_numbers(fields: pd.Series, decimal: str | None) -> pd.Series:
    """Text stays text, but for two cases in which no two codes would become one number.

    One "NA" makes a GIS keep a whole column of counts as text. And `decimal` has no other use here.
    """
    text = _text(fields)
    if decimal is None and not (text.isna() & (fields != "")).any():
        return text
    mark = decimal or columns.decimal_mark(fields.to_frame(), ",", ())
    typed = columns.typed_table(fields.to_frame(), mark, ())[fields.name]
    return typed if typed.dtype.kind in "iuf" and typed.nunique() == text.nunique() else text


def _read(source: Path | bytes, **options: str | None) -> pd.DataFrame:
    """With the declared types of fields that have gaps, which would all come as floats."""
    table = pyogrio.read_dataframe(source, **options)
    info = pyogrio.read_info(source, **options)
    for name, kind in zip(info["fields"], info["dtypes"], strict=True):
        if name not in table.columns or (values := table[name]).dtype.kind not in "fO":
            continue
        if kind == "bool":
            table[name] = values.astype("boolean")
        elif kind == "int64" and (values.abs() >= 2**53).any():
            present = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
            exact = pyogrio.read_dataframe(source, where=present, **options)[name]
            table[name] = exact.astype("Int64").set_axis(values.dropna().index)
    return table


def _read_geojson(path: Path, encoding: str | None) -> pd.DataFrame:
    text = decode(path, encoding)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "its brackets nest too deeply" if isinstance(error, RecursionError) else error
        raise InputError(
            f"'{path}' cannot be read as a GIS file ({cause}). Export it again."
        ) from error
    is_geojson = isinstance(content, dict) and (
        "coordinates" in content or str(content.get("type")).startswith(("Feature", "Geometry"))
    )
    crs = is_geojson and (content.get("crs") or {})
    _require_kind(path, isinstance(crs, dict) and crs.get("type", "name") == "name")
    features = content.get("features")
    # GDAL would leave these out without a word.
    numbered = list(enumerate(features if isinstance(features, list) else [], 1))
    if skipped := [n for n, f in numbered if not isinstance(f, dict) or f.get("type") != "Feature"]:
        raise InputError(
            f"In '{path}', the type of feature {listing(skipped)} is not \"Feature\". Correct it, "
            "or export the file again."
        )
    # It would also leave out any ring that has such a coordinate.
    if spoilt := [n for n, f in numbered or [(1, content)] if not _has_only_numbers(f)]:
        raise InputError(
            f"In '{path}', the coordinates of feature {listing(spoilt)} are not all numbers. "
            "Take off any quotation marks, or export the file again."
        )
    # GDAL would take 15/06/20, and codes such as 01-02-03, for dates that start with the year.
    return _read(text.encode(), DATE_AS_STRING="YES")


def _has_only_numbers(feature: object) -> bool:
    waiting = [feature]
    while waiting:
        if isinstance(part := waiting.pop(), dict):
            waiting += filter(None, map(part.get, ("geometry", "geometries", "coordinates")))
        elif isinstance(part, list):
            waiting += part
        elif type(part) not in (int, float):
            return False
    return True


def _require_kind(path: Path, is_right: bool) -> None:
    """GDAL goes by content, and some of its formats point to other files or to servers."""
    if not is_right:
        raise InputError(
            f"'{path}' is not the kind of GIS file that its name says. Export it again."
        )


def _check_signature(path: Path) -> None:
    with path.open("rb") as file:
        _require_kind(path, file.read(16).startswith(_SIGNATURES[path.suffix.lower()]))


def _fields_file(path: Path) -> Path:
    """A shapefile's .dbf."""
    beside = {f.suffix.lower(): f for f in path.parent.iterdir() if f.stem == path.stem}
    if absent := [each for each in (".shx", ".dbf") if each not in beside]:
        raise InputError(
            f"A shapefile is several files, and '{path}' lacks its {quoted(absent)}. Copy them "
            "all into one folder."
        )
    fields = beside[".dbf"]
    limits.check_size(f"'{fields}'", fields.stat().st_size, limits.MOST_BYTES, "bytes")
    return fields
