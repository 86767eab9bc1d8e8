"""The report's files, written together or not at all."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import xarray as xr

from stbayes.output.contents import Contents
from stbayes.output.files import replacing, whole_folder, write_csv
from stbayes.output.ownership import ALWAYS, COMPOSITION, PAGE, RESULT
from stbayes.output.report import estimates
from stbayes.output.report.order import Order
from stbayes.output.report.page import Account, render
from stbayes.totals.results import as_table


def write_report(
    order: Order,
    totals: xr.Dataset,
    contents: Contents,
    account: Account,
    save: Callable[[Path], None],
) -> Path:
    tables: dict[str, pd.DataFrame] = {
        "totals.csv": estimates.for_csv(totals, contents.extent, order.compare),
        "predictions.csv": contents.predictions,
    }
    if order.composition is not None:
        tables[COMPOSITION] = as_table(order.composition)
    page = render(order, totals, contents, account, [*ALWAYS, *order.optional])
    with whole_folder(order.folder, order.optional) as stage:
        save(stage / RESULT)
        for name, table in tables.items():
            write_csv(table, stage / name)
        with replacing(stage / PAGE) as draft:
            draft.write_text(page, "utf-8", errors="replace")
    return Path(order.folder).expanduser() / PAGE
