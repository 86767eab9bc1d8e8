"""The files that a command reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
Merge = Annotated[bool, under(FILES, "Take High and HIGH as one level.", "--merge-spellings")]
Crs = Annotated[str | None, under(FILES, "Of data that declare none, such as EPSG:4326.")]


def file_and_part(path: Path) -> tuple[Path, str | None]:
    """survey.gpkg:outline names a layer or a sheet."""
    file, _, part = str(path).rpartition(":")
    if file and not path.exists() and Path(file).expanduser().is_file():
        return Path(file), part
    return path, None


@dataclass(frozen=True)
class Reader:
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    merge_spellings: bool = False
    codes: Sequence[str] = ()  # the columns that name sites

    def plain(self, path: Path, part: str | None = None) -> "pd.DataFrame":
        """A table whose rows messages name by their lines alone."""
        from stbayes.files.reading import read_by_line

        file, named = file_and_part(path)
        options = (self.dayfirst, named or part, self.merge_spellings, self.codes)
        return read_by_line(file, self.encoding, self.decimal, *options)

    def named(self, path: Path, part: str | None = None) -> "pd.DataFrame":
        """One of several tables, so that messages name its file too."""
        from stbayes.tables.origins import marked

        return marked(self.plain(path, part), str(path))
