"""Polars and Arrow tables as pandas ones. Neither library is needed unless one is passed."""

import sys
from typing import Any

import pandas as pd

from stbayes.errors import InputError
from stbayes.tables import limits


def in_pandas(given: Any, argument: str) -> Any:
    """Such a table with NumPy's types, and anything else as it is."""
    if isinstance(given, pd.DataFrame):
        return _without_arrow_types(given)
    polars = sys.modules.get("polars")
    if polars and isinstance(given, polars.DataFrame | polars.LazyFrame):
        return _from_polars(given, argument)
    # Single columns offer Arrow's stream too, and have one type.
    is_table = hasattr(type(given), "__arrow_c_stream__")
    is_table = is_table and not any(hasattr(type(given), name) for name in ("dtype", "type"))
    return _from_arrow(given, argument) if is_table else given


def plain(values: pd.Series) -> pd.Series:
    """Decimals, days and logical values with gaps would otherwise be Python objects."""
    kind = pd.api.types.infer_dtype(values) if values.dtype == object else None
    if kind == "date":
        return pd.to_datetime(values)
    if kind == "decimal":
        return values.astype(float)
    return values.astype("boolean") if kind == "boolean" else values


def _from_polars(given: Any, argument: str) -> pd.DataFrame:
    """By way of Python's values, since to_pandas() needs pyarrow, in Narwhals too."""
    polars = sys.modules["polars"]
    try:
        table = given.lazy().head(limits.MOST_ROWS + 1).collect()
    except (polars.exceptions.PolarsError, OSError) as error:
        raise InputError(f"{argument} is a Polars query that fails: {error}") from error
    columns = {name: pd.Series(values) for name, values in table.to_dict(as_series=False).items()}
    for name, kind in table.schema.items():
        if kind in (polars.Enum, polars.Categorical):
            levels = list(kind.categories) if kind == polars.Enum else None
            columns[name] = columns[name].astype(pd.CategoricalDtype(levels))
    return pd.DataFrame({name: plain(values) for name, values in columns.items()})


def _from_arrow(given: Any, argument: str) -> pd.DataFrame:
    try:
        import pyarrow
    except ImportError as error:
        raise InputError(
            f"{argument} is a {type(given).__name__}, and reading one needs pyarrow. Install it "
            "with 'pip install pyarrow', or pass a pandas DataFrame."
        ) from error
    table = pyarrow.table(given)
    limits.check_size(argument, table.num_rows, limits.MOST_ROWS, "rows")
    kinds = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in table.schema)
    if any(kind.startswith(b"geoarrow") for kind in kinds):
        import geopandas

        found = geopandas.GeoDataFrame.from_arrow(table)
    else:
        found = table.to_pandas()
    for at in range(found.shape[1]):
        found.isetitem(at, plain(found.iloc[:, at]))
    return _without_arrow_types(found)


def _without_arrow_types(table: pd.DataFrame) -> pd.DataFrame:
    """As from dtype_backend="pyarrow", whose NaN is not missing and whose text is not `object`."""
    places = [at for at, kind in enumerate(table.dtypes) if isinstance(kind, pd.ArrowDtype)]
    table = table.copy() if places else table
    for at in places:
        values = sys.modules["pyarrow"].array(table.iloc[:, at]).to_pandas()
        table.isetitem(at, plain(values).array)
    return table
