"""Writing files safely."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from stbayes.errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` only once it is whole."""
    path = Path(os.path.realpath(path.expanduser()))
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write '{path}': {cause}. Check the path.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """With a byte-order mark, without which Excel garbles accents."""
    safe = table.rename(columns=_inert)
    for index in (i for i, kind in enumerate(safe.dtypes) if kind.kind == "O"):
        safe.isetitem(index, safe.iloc[:, index].astype(object).map(_inert))
    with replacing(path) as draft:
        safe.to_csv(draft, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _inert(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    text = value if isinstance(value, str) else ""
    is_live = text.lstrip().startswith(tuple("=+-@")) or text.startswith(("\t", "\r"))
    return f"'{value}" if is_live else value
