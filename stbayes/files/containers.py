"""The one file that a zip archive or a compressed file holds, unpacked to a temporary folder."""

import contextlib
import re
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath

from stbayes.errors import InputError, quoted, unheard, warn
from stbayes.files import archives
from stbayes.files.parts import choose_part

_BESIDE_A_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_ABOUT = re.compile(r"(?i)read[ _-]?me|licen[cs]e|meta[ _-]?data|citation|notes?\b")


@contextlib.contextmanager
def decompressed(path: Path) -> Iterator[Path]:
    """survey.csv.gz as survey.csv."""
    is_named = path.suffix.lower() in (".gz", ".gzip", ".bgz", ".bz2", ".xz")
    with _scratch(f"table{Path(path.stem if is_named else path).suffix}", str(path)) as file:
        file.write_bytes(content := archives.unpacked(path))
        if content[257:262] == b"ustar":
            raise InputError(f"'{path}' is a tar archive. Unpack it, or pack the table with zip.")
        del content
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
    if path.suffix.lower() in suffixes and not zipfile.is_zipfile(path):
        raise InputError(f"'{path}' is not a text table, nor a whole zip archive. Save it again.")
    with archives.checked_zip(path) as archive:
        members = {
            PurePosixPath(each.filename.replace("\\", "/")): each
            for each in archive.infolist()
            if not each.is_dir()
        }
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
        suffix = chosen.suffix.lower()
        wanted = _BESIDE_A_SHAPEFILE if suffix == ".shp" else (".dbf", ".cpg") * (suffix == ".dbf")
        key = _without_suffix(chosen)
        beside = [m for m in members if _without_suffix(m) == key and m.suffix.lower() in wanted]
        # Under names of our own, since a member's name may point anywhere.
        with _scratch(f"table{suffix * (suffix in suffixes)}", f"{path}/{chosen}") as file:
            for each, name in {
                chosen: file,
                **{m: file.with_suffix(m.suffix.lower()) for m in beside},
            }.items():
                with archive.open(members[each]) as source, name.open("wb") as target:
                    shutil.copyfileobj(source, target)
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
