"""The columns of an R data frame, by their classes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stbayes.errors import warn
from stbayes.files.r import times
from stbayes.files.r.objects import NULL, Kind, RObject
from stbayes.files.r.streams import DamageError
from stbayes.files.r.vectors import NUMERIC, UnreadableError, Vectors
from stbayes.tables import limits

_Columns = Iterator[tuple[str, pd.Series]]

_TIMES = {"Date": times.dates, "POSIXct": times.instants, "POSIXlt": times.clock_times}
# Classes whose stored values are what R's own models use.
_AS_STORED = {
    *("AsIs", "numeric", "integer", "double", "logical", "character", "matrix", "array", "table"),
    *("ts", "zoo", "yearmon", "yearqtr", "difftime", "Duration", "ITime", "units", "labelled"),
    *("haven_labelled", "glue", "noquote", "list"),
}
# Classes whose stored values are not the values that they show.
_PACKED = {"Period", "Interval", "vctrs_rcrd", "bit", "bitwhich", "nanotime", "float32"}


def row_count(vectors: Vectors, frame: RObject) -> int:
    names = vectors.whole(frame["row.names"])
    # The usual 1, 2, ... are kept as NA and their number.
    if names.kind in NUMERIC and len(names.values) == 2 and np.isnan(vectors.numbers(names)[0]):
        return abs(int(names.values[1]))
    return len(names.values)


def of_frame(vectors: Vectors, frame: RObject, rows: int, prefix: str = "") -> _Columns:
    for position, (given, column) in enumerate(vectors.members(frame), 1):
        name = prefix + (given or f"column_{position}")
        try:
            for part, values in _of_column(vectors, name, vectors.whole(column), rows):
                if len(values) != rows:
                    raise DamageError(f"column '{part}' has {len(values)} rows, and not {rows}")
                yield part, values
        except UnreadableError as error:
            warn(
                f"Column '{name}' is left out, because it holds {error}. If it is needed, make it "
                "plain numbers, text or dates in R."
            )


def _of_column(vectors: Vectors, name: str, column: RObject, rows: int) -> _Columns:
    """A matrix or a data frame within a column is spread out, as write.csv does."""
    classes = vectors.texts(column["class"])
    if "data.frame" in classes:
        yield from of_frame(vectors, column, rows, f"{name}.")
        return
    values, shape = _series(vectors, name, column, classes), vectors.numbers(column["dim"])
    if len(shape) < 2 or len(values) == rows:
        yield name, values
        return
    if len(shape) > 2:
        raise UnreadableError(f"an array of {len(shape)} dimensions")
    limits.check_size(f"Column '{name}'", width := int(shape[1]), limits.MOST_COLUMNS, "columns")
    labels = [vectors.texts(each) for _, each in vectors.members(column["dimnames"])[1:]]
    for at in range(width):
        label = labels[0][at] if labels and labels[0] else None
        part = values.iloc[at * rows : (at + 1) * rows].reset_index(drop=True)
        yield f"{name}.{label or at + 1}", part


def _series(vectors: Vectors, name: str, column: RObject, classes: list[str | None]) -> pd.Series:
    if packed := _PACKED.intersection(classes):
        raise UnreadableError(f"values of the class '{min(packed)}'")
    if "sfc" in classes:
        from stbayes.files.r.features import geometry_column

        return geometry_column(vectors, name, column)
    if "factor" in classes:
        return _factor(vectors, column, "ordered" in classes)
    if "integer64" in classes:
        return _long_integers(column)
    for kind, read in _TIMES.items():
        if kind in classes:
            return read(vectors, name, column)
    if classes and not _AS_STORED.intersection(set(classes) - {"AsIs"} or classes):
        if column.kind not in (*NUMERIC, Kind.TEXT):
            raise UnreadableError(f"objects of the class '{classes[0]}'")
        warn(
            f"Column '{name}' has the R class '{classes[0]}', and is read as unclass() shows it. "
            "If that is wrong, make it plain numbers, text or dates in R."
        )
    values = _list(vectors, name, column) if column.kind == Kind.LIST else _atomic(vectors, column)
    return _without_codes(vectors, column, values) if "haven_labelled_spss" in classes else values


def _atomic(vectors: Vectors, column: RObject) -> pd.Series:
    if column.kind == Kind.TEXT:
        texts = [np.nan if each is None else each for each in vectors.texts(column)]
        return pd.Series(texts, dtype=object).infer_objects()
    if column.kind == Kind.COMPLEX:
        return pd.Series(column.values.astype(float).view(complex))
    if column.kind not in NUMERIC:
        raise UnreadableError("functions or other objects that are not data")
    values = pd.Series(vectors.numbers(column))
    if column.kind == Kind.LOGICAL:
        return (
            (values != 0).astype("boolean").mask(values.isna()) if values.hasnans else values != 0
        )
    # R keeps whole numbers, such as years, as doubles.
    return values.astype("int64") if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values


def _factor(vectors: Vectors, column: RObject, is_ordered: bool) -> pd.Series:
    # addNA() makes a level of NA, and old versions of R let a level stand twice.
    labels = ["<NA>" if each is None else each for each in vectors.texts(column["levels"])]
    place, levels = pd.factorize(pd.Index(labels))
    codes = np.nan_to_num(vectors.numbers(column)).astype(int)
    if ((codes < 0) | (codes > len(labels))).any():
        raise DamageError("a factor has a code with no level")
    return pd.Series(pd.Categorical.from_codes(np.append(-1, place)[codes], levels, is_ordered))


def _long_integers(column: RObject) -> pd.Series:
    """bit64 keeps each in the bits of a double."""
    if column.kind != Kind.DOUBLE:
        raise DamageError("a 64-bit integer has the wrong size")
    values = column.values.astype(float).view("int64")
    if (values == np.array(np.nan).view("int64")).any():
        raise UnreadableError("negative 64-bit integers, which R loses when ascii = TRUE")
    if not (is_missing := values == np.iinfo("int64").min).any():
        return pd.Series(values)
    exact = pd.Series(pd.arrays.IntegerArray(values, is_missing))
    return exact if (exact.abs() > 2**53).any() else exact.astype(float)


def _list(vectors: Vectors, name: str, column: RObject) -> pd.Series:
    """Lists of values. If no row has more than one, an ordinary column."""
    vectors.reserve(200 * len(column.values))
    cells: list[list[object]] = []
    for cell in map(vectors.whole, column.values):
        if classes := vectors.texts(cell["class"]):
            if cell.kind not in (*NUMERIC, Kind.TEXT):
                raise UnreadableError(f"a list of objects of the class '{classes[0]}'")
            cells.append(_series(vectors, name, cell, classes).tolist())
        elif cell.kind == Kind.TEXT:
            cells.append([*vectors.texts(cell)])
        elif cell.kind in NUMERIC or cell is NULL:
            numbers = vectors.numbers(cell).tolist()
            is_logical = cell.kind == Kind.LOGICAL
            cells.append([bool(n) if is_logical and not np.isnan(n) else n for n in numbers])
        else:
            raise UnreadableError("a list of lists, or of objects that are not data")
    if any(len(each) > 1 for each in cells):
        return pd.Series(cells, dtype=object)
    return pd.Series([each[0] if each else np.nan for each in cells], dtype=object).infer_objects()


def _without_codes(vectors: Vectors, column: RObject, values: pd.Series) -> pd.Series:
    """Data from SPSS declare their own codes for a missing value, which R's is.na() honours."""
    read = vectors.texts if column.kind == Kind.TEXT else vectors.numbers
    is_code = values.isin(list(read(column["na_values"])))
    if len(bounds := read(column["na_range"])):
        is_code |= values.between(*bounds)
    return values.mask(is_code)
