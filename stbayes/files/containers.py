"""The one file that a zip archive or a compressed file holds, unpacked to a temporary folder."""

import contextlib
import re
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath

from stbayes.errors import InputError, quoted, unheard, warn
from stbayes.files import archives
from stbayes.files.parts import choose_part

_ABOUT = re.compile(r"(?i)read[ _-]?me|licen[cs]e|meta[ _-]?data|citation|notes?\b")


@contextlib.contextmanager
def decompressed(path: Path) -> Iterator[Path]:
    """survey.csv.gz as survey.csv."""
    is_named = path.suffix.lower() in (".gz", ".gzip", ".bgz", ".bz2", ".xz")
    with _scratch(f"table{Path(path.stem if is_named else path).suffix}", str(path)) as file:
        file.write_bytes(archives.unpacked(path))
        yield file


def is_workbook(path: Path) -> bool:
    with contextlib.suppress(*archives.DAMAGE), zipfile.ZipFile(path) as archive:
        return bool({"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & {*archive.namelist()})
    return False


@contextlib.contextmanager
def unzipped(
    path: Path, asked: str | None, suffixes: Collection[str]
) -> Iterator[tuple[Path, str | None]]:
    """The member, and what is still to be asked of it: a sheet, say, if it is the only one."""
    with archives.checked_zip(path) as archive:
        members = {PurePosixPath(name.replace("\\", "/")): name for name in archive.namelist()}
        tables = _tables(list(members), suffixes)
        if not tables:
            held = f"only {quoted(members)}" if members else "nothing"
            raise InputError(f"'{path}' holds {held}, and no table. Unpack it, and name the file.")
        named = [each for each in members if asked in (str(each), each.name)]
        named = named or [each for each in tables if each.stem == asked]
        if len(named) == 1:
            chosen, asked = named[0], None
        elif len(tables) == 1:
            chosen = tables[0]
        else:
            chosen = PurePosixPath(choose_part(path, "file", list(map(str, tables)), asked))
        # Under names of our own, since a member's name may point anywhere.
        with _scratch(f"table{chosen.suffix.lower()}", f"{path}/{chosen}") as file:
            for each, name in members.items():
                # A shapefile is several files of one name. A folder may have that name too.
                if _without_suffix(each) == _without_suffix(chosen) and not name.endswith("/"):
                    file.with_suffix(each.suffix.lower()).write_bytes(archive.read(name))
            yield file, asked


def _tables(members: list[PurePosixPath], suffixes: Collection[str]) -> list[PurePosixPath]:
    # macOS adds a hidden twin of each file.
    found = [m for m in members if m.suffix.lower() in suffixes and not m.name.startswith(".")]
    shapefiles = {_without_suffix(each) for each in found if each.suffix.lower() == ".shp"}
    found = [m for m in found if m.suffix.lower() != ".dbf" or _without_suffix(m) not in shapefiles]
    return [each for each in found if not _ABOUT.match(each.stem)] or found


def _without_suffix(member: PurePosixPath) -> str:
    return str(member).removesuffix(member.suffix).lower()


@contextlib.contextmanager
def _scratch(name: str, shown: str) -> Iterator[Path]:
    """A place for a file, which errors and warnings call by the name that the user knows."""
    with tempfile.TemporaryDirectory(prefix="stbayes-", ignore_cleanup_errors=True) as folder:
        file = Path(folder).resolve() / name
        try:
            with unheard() as heard:
                yield file
        except InputError as error:
            raise InputError(str(error).replace(str(file), shown)) from error
    for message in heard:
        warn(message.replace(str(file), shown))
