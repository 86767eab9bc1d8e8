"""A report is passed on, so it leaves out the user's other columns and the names of folders."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from stbayes.survey import flags
from stbayes.survey.detection import detection_from
from stbayes.tables import names, origins
from stbayes.tables.checks import Column

FOLDER = "report"  # in place of the report's own
_PLACE = (
    r"(survey|sampl(e|ing)|grid)?(site|unit|plot|cell|station|block|quadrat|su|tow|haul|photo"
    r"|image|transect|segment|point|sample)s?"
)
_LABEL = re.compile(rf"{_PLACE}(id|no|nr|num|number|name|code|label)?|id({_PLACE})?")
_ROOT = r"(?:~|[A-Za-z]:)?[/\\]"
_QUOTED_FOLDERS = re.compile(rf"(?<=['\"])(?<!\w.){_ROOT}[^'\"\n]*[/\\]")
_BARE_FOLDERS = re.compile(rf"(?<![^\s=]){_ROOT}(?:(?:\\ |[^\s/\\'\"])+[/\\](?! ))+")


def only(table: pd.DataFrame, used: Iterable[Column]) -> pd.DataFrame:
    """These columns, and any that is named as the sites' labels are."""
    kept = {names.match(name, table.columns) for name in used if name is not None}
    words = (re.sub(r"[\W_]+", "", str(name).casefold()) for name in table.columns)
    is_label = [bool(_LABEL.fullmatch(each)) for each in words]
    return table.loc[:, table.columns.isin(kept) | is_label]


class Redaction:
    """A model's `arguments` with only the columns that `used` gives for each of its tables.

    Called on a message, it takes out folders and the values of the other columns.
    """

    def __init__(
        self,
        arguments: Mapping[str, Any],
        used: Mapping[str, Iterable[Column]],
        files: Iterable[str | os.PathLike[str]],
    ) -> None:
        self.arguments, self._private, paths = dict(arguments), set[str](), list(files)
        for name, columns in used.items():
            table = arguments[name]
            self.arguments[name] = kept = only(table, columns)
            rest = table.loc[:, ~table.columns.isin(kept.columns)]
            self._private |= _texts(rest) - _texts(kept) - {str(n).lower() for n in table}
            paths += [file[1:-1] for _, file in origins.files(table.index).values()]
        self._short = _short_names(paths)
        for name in used:
            table = self.arguments[name]
            levels = [self.paths(n) if isinstance(n, str) else n for n in table.index.names]
            self.arguments[name] = table.rename_axis(levels)
        if (detection := arguments.get("detection")) and "trials" in (given := detection.arguments):
            # Its table has only the columns that it used, but its index may name a file.
            trials = given["trials"].reset_index(drop=True)
            self.arguments["detection"] = detection_from(given | {"trials": trials}, False)

    def __call__(self, message: str) -> str:
        message = self.paths(message)
        folded = message.lower()
        for value in sorted(filter(folded.__contains__, self._private), key=len, reverse=True):
            quoted = rf"(?:(?<=')|(?<=, ))\s*{re.escape(value)}\s*(?='|, )"
            message = re.sub(quoted, "…", message, flags=re.IGNORECASE)
        return message

    def paths(self, text: str) -> str:
        for path, name in self._short.items():
            text = text.replace(path, name)
        return _QUOTED_FOLDERS.sub("", text)

    def command(self, text: str, folder: str | os.PathLike[str]) -> str:
        for path in _spellings(folder):
            if len(Path(path).parts) > 1:
                text = re.sub(rf"(?<![^\s='\"]){re.escape(path)}/?(?![^\s'\"])", FOLDER, text)
        return _BARE_FOLDERS.sub("", self.paths(text))


def _texts(table: pd.DataFrame) -> set[str]:
    """A warning about a flag's yes and no tells nothing private."""
    found: set[str] = set()
    for _, values in table.items():
        if values.dtype.kind == "O" and str(values.dtype) != "geometry":
            texts = pd.Series([*{each for each in values.tolist() if isinstance(each, str)}])
            if len(texts) and (len(texts) > 2 or pd.isna(flags.read(texts)).any()):
                found |= {each.strip().lower() for each in texts}
    return found - {""}


def _spellings(path: str | os.PathLike[str]) -> list[str]:
    """The longest first, since one may be the end of another."""
    whole = os.path.expanduser(path)
    forms = {os.fspath(path), str(Path(path)), whole, os.path.abspath(whole)}
    return sorted(forms, key=len, reverse=True)


def _short_names(paths: Iterable[str | os.PathLike[str]]) -> dict[str, str]:
    short = {form: Path(path).name for path in paths for form in _spellings(path)}
    return dict(sorted(short.items(), key=lambda pair: -len(pair[0])))
