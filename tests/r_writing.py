"""rdata's writers, which cannot take the text that pandas keeps in pyarrow."""

import pandas as pd
import rdata


def write_rds(path, table, **options):
    rdata.write_rds(path, without_arrow(table), **options)


def write_rda(path, tables, **options):
    rdata.write_rda(path, {name: without_arrow(table) for name, table in tables.items()}, **options)


def without_arrow(table):
    text = [name for name, kind in table.dtypes.items() if isinstance(kind, pd.StringDtype)]
    return table.astype(dict.fromkeys(text, pd.StringDtype("python")))
