"""Writing files safely. The command line imports this before a fit, so it must stay light."""

import contextlib
import csv
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from stbayes.errors import InputError
from stbayes.output.ownership import ALWAYS, PAGE, is_saved_result, own_files, seal

if TYPE_CHECKING:
    import pandas as pd

# Where a spreadsheet in another locale would start a new cell.
_OTHER_DELIMITER = re.compile(r"[;\t]")
_Path = str | os.PathLike[str]


def check_folder(path: _Path, optional: Sequence[str] = (), inputs: Iterable[_Path] = ()) -> None:
    """Raise an `InputError` unless a report can be written there. Nothing is left behind.

    `optional` are the further files that it will have, such as "composition.csv". `inputs` are
    files that it must not replace.
    """
    folder = _as_folder(path)
    with _staging(folder) as stage:
        (stage / PAGE).write_bytes(b"stbayes")
        _check_names(folder, optional, inputs)


@contextlib.contextmanager
def whole_folder(path: _Path, optional: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a place to write a report's files. They all enter the folder at the end, or none."""
    folder = _as_folder(path)
    with _staging(folder) as stage:
        yield stage
        seal(stage, names := [*ALWAYS, *optional])
        _swap(stage, folder, names, _check_names(folder, optional, ()))


def check_result_path(path: Path) -> None:
    """Raise an `InputError` if a result that was saved there would destroy anything else."""
    target = Path(os.path.expanduser(path))
    # An empty file is how a program reserves a temporary name.
    is_free = not os.path.exists(target) or (target.is_file() and not target.stat().st_size)
    if not is_free and not is_saved_result(target):
        raise InputError(
            f"Cannot write '{path}': it exists, and is not a saved stbayes result. Move it, or "
            "choose another name."
        )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` only once it is whole."""
    path = Path(os.path.realpath(path.expanduser()))
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch(0o600 if path.exists() else 0o666)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            _copy_permissions(path, draft)
        os.replace(draft, path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write '{path}': {cause}. Check the path.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """With a byte-order mark, without which Excel garbles accents."""
    safe = table.rename(columns=_inert)
    texts = list(safe.columns)
    for index in (i for i, kind in enumerate(safe.dtypes) if kind.kind == "O"):
        safe.isetitem(index, values := safe.iloc[:, index].astype(object).map(_inert))
        texts += values.tolist()
    could_split = any(isinstance(each, str) and _OTHER_DELIMITER.search(each) for each in texts)
    quoting = csv.QUOTE_NONNUMERIC if could_split else csv.QUOTE_MINIMAL
    with replacing(path) as draft:
        safe.to_csv(
            draft, index=False, encoding="utf-8-sig", lineterminator="\r\n", quoting=quoting
        )


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    shutil.copystat(old, new)  # Unlike copymode, this brings any access control list.
    os.utime(new)
    if hasattr(os, "chown"):
        try:
            os.chown(new, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
        except OSError:
            # Another group must not gain the old one's rights.
            if new.stat().st_gid != status.st_gid:
                new.chmod(stat.S_IMODE(status.st_mode) & ~stat.S_IRWXG)


def _inert(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    text = value if isinstance(value, str) else ""
    is_live = text.lstrip().startswith(tuple("=+-@")) or text.startswith(("\t", "\r"))
    return f"'{value}" if is_live else value


def _as_folder(path: _Path) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"A report's folder must be a path, such as 'report', not {path!r}.")
    return Path(os.path.expanduser(path))


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """A hidden folder within this one, and so on its disk. Folders that stay empty go again."""
    stage, made = folder / f".{uuid.uuid4().hex}.part", []
    try:
        for each in (*reversed(folder.parents), folder):
            if not os.path.lexists(each):
                each.mkdir(exist_ok=True)
                made.append(each)
            elif not each.is_dir():
                raise _refusal(folder, f"'{each}' is not a folder. Move it, or choose another name")
        # The files may be meant to stay private. On Windows they would keep this mode for good.
        stage.mkdir(0o700 if os.name == "posix" else 0o777)
        yield stage
    except (OSError, InputError) as error:
        # A file's own error would name the hidden folder.
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        why = os.strerror(cause.errno) if cause.errno else cause
        cure = "Choose a folder that you may write in and that has room, and close its open files"
        raise _refusal(folder, f"{why}. Nothing there was changed. {cure}") from cause
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        for each in reversed(made):
            with contextlib.suppress(OSError):
                each.rmdir()


def _check_names(folder: Path, optional: Sequence[str], inputs: Iterable[_Path]) -> list[str]:
    """Returns the files of the earlier report, which are to be replaced or removed."""
    read, earlier = {os.path.realpath(os.path.expanduser(n)) for n in inputs}, own_files(folder)
    for name in (*ALWAYS, *optional, *earlier):
        path, cure = folder / name, "Move it, or choose another folder"
        if path.is_dir():
            raise _refusal(folder, f"its '{name}' is a folder, where a file must go. {cure}")
        if os.path.realpath(path) in read:
            raise _refusal(folder, f"it would replace the input file '{name}'. {cure}")
        if name not in earlier and os.path.lexists(path):
            which = "that no report wrote, or that has been changed since"
            raise _refusal(folder, f"it would replace a '{name}' {which}. {cure}")
    return earlier


def _swap(stage: Path, folder: Path, names: Sequence[str], earlier: Sequence[str]) -> None:
    """The page leaves first and comes last, so even a crash leaves none beside the wrong files."""
    old = sorted(earlier, key=lambda name: name != PAGE)
    for name in names if old else ():
        _copy_permissions(folder / (name if name in old else old[0]), stage / name)
    # Apart from the stage, so that the earlier files outlive even a failure to put them back.
    (aside := stage.with_suffix(".old")).mkdir()
    moves = [(folder / name, aside / name) for name in old]
    moves += [(stage / name, folder / name) for name in reversed(names)]
    begun = []
    try:
        for move in moves:
            begun.append(move)
            os.replace(*move)
    except BaseException:
        try:
            for source, target in reversed(begun):
                if os.path.lexists(target) and not os.path.lexists(source):
                    os.replace(target, source)
            aside.rmdir()
        except OSError:
            why = f"its files could not be moved. Those of the earlier report are in '{aside}'"
            raise _refusal(folder, why) from None
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _refusal(folder: Path, why: str) -> InputError:
    return InputError(f"Cannot write the report in '{folder}': {why}.")
