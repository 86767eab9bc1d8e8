"""Reading a data frame from an R data file. No R code runs."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from stbayes.errors import InputError, listing
from stbayes.files import archives
from stbayes.files.grids import layout
from stbayes.files.parts import choose_part
from stbayes.files.r import columns
from stbayes.files.r.objects import Kind, Reader, RObject
from stbayes.files.r.vectors import Vectors
from stbayes.tables import limits

# A file may hold this many R objects, and so many more for each byte that it takes on disk.
_OBJECTS, _OBJECTS_PER_BYTE = 10**6, 20
# What the wrong object in the wrong place raises. RuntimeError covers endless nesting.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError)


def read_frame(path: Path, name: str | None, encoding: str | None) -> pd.DataFrame:
    content = archives.unpacked(path)
    try:
        with np.errstate(all="ignore"):
            reader = Reader(content, _OBJECTS + _OBJECTS_PER_BYTE * path.stat().st_size)
            found, vectors = reader.read(), Vectors(path, encoding, reader.encoding)
            if reader.is_workspace:
                objects = {str(vectors.decoded(tag)): each for tag, each in found.values}
            else:
                objects = _members(vectors, found) or {path.stem: found}
            return _table(vectors, path, _chosen(vectors, path, objects, name))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"'{path}' cannot be read as R data ({error}). Save the data frame again with "
            "saveRDS(), or write it as CSV."
        ) from error


def _members(vectors: Vectors, group: RObject) -> dict[str, RObject]:
    """Of a plain list. The frame within a fitted model lacks the rows that were not surveyed."""
    if not set(vectors.texts(group["class"])) <= {"list"}:
        return {}
    return {name or str(at): each for at, (name, each) in enumerate(vectors.members(group), 1)}


def _chosen(vectors: Vectors, path: Path, objects: dict[str, RObject], name: str | None) -> RObject:
    """Frames within lists, and bare geometry, are offered only by name or for want of others."""
    inner = {
        f"{outer}${key}": each
        for outer, group in objects.items()
        if group.kind == Kind.LIST
        for key, each in _members(vectors, group).items()
    }
    every = inner | objects
    classes = {key: vectors.texts(each["class"]) for key, each in every.items()}
    tables = [key for key in every if {"data.frame", "sfc"}.intersection(classes[key])]
    frames = [key for key in objects if "data.frame" in classes[key]]
    if objects and (not tables or (name in every and name not in tables)):
        shown = [name] if name is not None and name in every else list(objects)
        held = listing(f"'{key}' ({next(iter(classes[key]), 'no class')})" for key in shown)
        raise InputError(
            f"In '{path}', no data frame is found: only {held}. In R, convert it with "
            "as.data.frame(), or with sf::st_as_sf() if it is spatial, and save that."
        )
    offered = tables if name is not None or not frames else frames
    key = choose_part(path, "data frame", offered, name)
    if "data.frame" in classes[key]:
        return every[key]
    rows = RObject(Kind.INTEGER, np.arange(len(vectors.members(every[key]))))
    names = RObject(Kind.TEXT, ["geometry"])
    return RObject(Kind.LIST, [every[key]], {"names": names, "row.names": rows})


def _table(vectors: Vectors, path: Path, frame: RObject) -> pd.DataFrame:
    rows = columns.row_count(vectors, frame)
    limits.check_size(f"'{path}'", rows, limits.MOST_ROWS, "rows")
    found = list(itertools.islice(columns.of_frame(vectors, frame, rows), limits.MOST_COLUMNS + 1))
    limits.check_size(f"'{path}'", len(found), limits.MOST_COLUMNS, "columns")
    layout.check_names([name for name, _ in found], path)
    table = pd.DataFrame(dict(found), pd.RangeIndex(rows)).set_axis(pd.RangeIndex(1, rows + 1))
    if not (spatial := [name for name, values in found if str(values.dtype) == "geometry"]):
        return table
    import geopandas

    active = [name for name in vectors.texts(frame["sf_column"]) if name in spatial]
    return geopandas.GeoDataFrame(table, geometry=(active or spatial)[0])
