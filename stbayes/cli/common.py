"""The options and steps that the commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import stbayes as stb
from stbayes.errors import listening

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from stbayes.loading import Loaded

SAMPLERS = ("nuts", "laplace")
Fixed = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Repeatable.")]
Level = Annotated[float, Option(help="The coverage of the intervals.")]
Encoding = Annotated[str | None, Option(help="Of a file that is not Unicode.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, if in doubt.")]
DayFirst = Annotated[
    bool | None, Option("--day-first/--month-first", help="For dates like 01/02/2020.")
]
Sheet = Annotated[str | None, Option("--sheet", "--layer", help="In a file that has several.")]
Merge = Annotated[bool, Option("--merge-spellings", help="Take High and HIGH as one level.")]
Crs = Annotated[str | None, Option(help="Of data that declare none, such as EPSG:4326.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write a report, tables and the result.")]
Summary = Annotated[bool, Option("--summary", help="Also describe the fit.")]
Json = Annotated[bool, Option("--json", help="Print the totals as JSON.")]


def fixed_values(settings: list[str] | None) -> dict[str, float]:
    values = {}
    for setting in settings or []:
        name, _, value = setting.partition("=")
        try:
            values[name.strip()] = float(value)
        except ValueError:
            raise stb.InputError(f"--fixed must read like nugget=2.5, not '{setting}'.") from None
    return values


def show(
    result: "Loaded",
    totals: "xr.Dataset",
    summary: bool,
    json: bool,
    out: Path | None,
    **report: Any,
) -> None:
    from stbayes.output.text import bullets, totals_json, totals_table

    if summary:
        print(result.summary(), end="\n\n", file=sys.stderr if json else sys.stdout)
    print(totals_json(totals) if json else totals_table(totals), flush=True)
    shown = {*result.model.notes, *result.raised}  # as warnings
    if (notes := [note for note in result.notes if note not in shown]) and not summary:
        print(f"\nNotes\n{bullets(notes)}", file=sys.stderr)
    if out is not None:
        print(f"\nReport: {result.report(out, totals, **report)}", file=sys.stderr)


def read(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    dayfirst: bool | None = None,
    part: str | None = None,
    merge: bool = False,
) -> tuple["pd.DataFrame", list[str]]:
    """A table, and the warnings that reading it gave, which belong in the report too."""
    from stbayes.files.reading import read_by_line

    file, _, name = str(path).rpartition(":")
    if file and not path.exists() and Path(file).is_file():
        path, part = Path(file), name
    with listening() as heard:
        return read_by_line(path, encoding, decimal, dayfirst, part, merge), heard
