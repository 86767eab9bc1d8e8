"""Reading Parquet and GeoParquet, which need pyarrow."""

from pathlib import Path

import pandas as pd

from stbayes.errors import InputError
from stbayes.files.grids import layout
from stbayes.tables import foreign, limits


def read_parquet(path: Path) -> pd.DataFrame:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"'{path}' is a Parquet file, and reading one needs pyarrow. Install it with "
            "'pip install pyarrow', or save the table as CSV or GeoPackage."
        ) from error
    try:
        with path.open("rb") as file:
            facts = pyarrow.parquet.read_metadata(file)
            limits.check_size(f"'{path}'", facts.num_rows, limits.MOST_ROWS, "rows")
            limits.check_size(f"'{path}'", facts.num_columns, limits.MOST_COLUMNS, "columns")
            groups = map(facts.row_group, range(facts.num_row_groups))
            stored = sum(group.total_byte_size for group in groups)
            size = max(stored, 8 * facts.num_rows * facts.num_columns)
            limits.check_size(f"'{path}', once unpacked,", size, limits.MOST_BYTES, "bytes")
            if b"geo" in (facts.metadata or {}):
                import geopandas

                table = geopandas.read_parquet(file)
            else:
                table = pyarrow.parquet.ParquetFile(file).read().to_pandas()
    except (InputError, MemoryError):
        raise
    # Besides its own errors, pyarrow lets through those of reading what pandas stored.
    except Exception as error:
        raise InputError(
            f"'{path}' cannot be read as Parquet ({error}). Copy or save it again."
        ) from error
    layout.check_names(table.columns, path)
    # An index with a name is data, such as the sites' names.
    kept = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(kept) if kept else table
    for name, values in list(table.items()):
        if str(values.dtype) != "geometry":
            table[name] = foreign.plain(values)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))
