"""The files that a command reads."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from stbayes.cli.help import FILES, under

if TYPE_CHECKING:
    import pandas as pd

Encoding = Annotated[str | None, under(FILES, "Of a file that is not Unicode.")]
Decimal = Annotated[str | None, under(FILES, "The decimal mark, if in doubt.")]
DayFirst = Annotated[
    bool | None, under(FILES, "For dates like 01/02/2020.", "--day-first/--month-first")
]
Sheet = Annotated[
    str | None, under(FILES, "Of the first file. For any, write FILE:NAME.", "--sheet", "--layer")
]
Merge = Annotated[bool, under(FILES, "Take codes like h and H as one.", "--merge-spellings")]
Missing = Annotated[
    list[str] | None,
    under(
        FILES, "A code for no value, such as ND or count=99. Repeatable.", metavar="[COLUMN=]CODE"
    ),
]
Wide = Annotated[bool, under(FILES, "The first file has a column for each year.", "--wide")]
Crs = Annotated[str | None, under(FILES, "Of data that declare none, such as EPSG:4326.")]


def file_and_part(path: Path) -> tuple[Path, str | None]:
    """survey.gpkg:outline names a layer or a sheet."""
    file, _, part = str(path).rpartition(":")
    if file and not path.exists() and Path(file).expanduser().is_file():
        return Path(file), part
    return path, None


class Reader:
    """`codes` are the columns that name sites. With one file, every option must suit it."""

    def __init__(
        self,
        encoding: str | None,
        decimal: str | None,
        dayfirst: bool | None,
        merge_spellings: bool,
        missing: Sequence[str] | None,
        codes: Sequence[str] = (),
        has_one_file: bool = False,
    ) -> None:
        from stbayes.files.grids.missing import Missing
        from stbayes.files.reading import Options

        by_column: dict[str | None, list[str]] = {}
        for each in missing or ():
            column, _, code = each.rpartition("=")
            by_column.setdefault(column or None, []).append(code if column else each)
        # In any file, text becomes numbers once codes for no value are taken out.
        given = {"encoding": encoding, "decimal": None if missing else decimal}
        needed = [name for name, value in given.items() if has_one_file and value is not None]
        self.options = Options(
            encoding,
            decimal,
            dayfirst,
            merge_spellings,
            Missing(by_column),
            codes,
            ["sheet", *needed],
        )

    def plain(self, path: Path, part: str | None = None, **changes: Any) -> "pd.DataFrame":
        """A table whose rows messages name by their lines alone."""
        from stbayes.files.reading import read_by_line

        file, named = file_and_part(path)
        return read_by_line(file, named or part, replace(self.options, **changes))

    def named(self, path: Path, part: str | None = None) -> "pd.DataFrame":
        """One of several tables, so that messages name its file too."""
        from stbayes.tables.origins import marked

        return marked(self.plain(path, part), str(path))

    def wide(self, path: Path, part: str | None, formula: str, time: str | None) -> "pd.DataFrame":
        """The years' columns hold the response, or its parts if they are named for them."""
        from stbayes.files.wide import stacked

        response = re.findall(r"`([^`]+)`|([^\W\d][\w.]*+)(?!\s*\()", formula.partition("~")[0])
        values = "".join(response[0]) if len(response) == 1 else None
        return stacked(self.named(path, part), values, time, self.options.missing)
