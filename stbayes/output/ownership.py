"""Which files stbayes wrote, and so may replace. A name alone proves nothing."""

import codecs
import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

PAGE, RESULT, COMPOSITION = "report.html", "result.nc", "composition.csv"
ALWAYS = (PAGE, "totals.csv", "predictions.csv", RESULT)
_TABLES = ("totals.csv", "predictions.csv", COMPOSITION)
_LISTED = re.compile(rb'<meta name="stbayes-files" content="([^"]*)"')
_SEAL = re.compile(rb"<!-- stbayes-sha256 ([0-9a-z.= ]*) -->")
_HEADER = re.compile(
    rb"(.*,)?estimate,se,lower,upper"
    rb"(,(median|observed|cv|surveyed|total_area|area_unit|\w+_variance|(density|design)\w*))*\r\n"
)
# Copying a folder gives its files new times, in any order.
_SECONDS_TO_COPY = 60


def is_saved_result(path: Path) -> bool:
    if not path.is_file():
        return False
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return "stbayes_format" in file.attrs
    except OSError:
        return False


def seal(folder: Path, names: Sequence[str]) -> None:
    """End the page with its own checksum and its tables', which an edited file will not match."""
    sums = " ".join(f"{name}={sha256_of(folder / name)}" for name in names if name != RESULT)
    with (folder / PAGE).open("ab") as page:
        page.write(f"<!-- stbayes-sha256 {sums} -->".encode())


def own_files(folder: Path) -> list[str]:
    """Those of a report's names that are still as stbayes wrote them. It writes no links."""
    there = [n for n in (*ALWAYS, COMPOSITION) if (folder / n).is_file()]
    there = [name for name in there if not (folder / name).is_symlink()]
    own = [RESULT] if RESULT in there and is_saved_result(folder / RESULT) else []
    page = (folder / PAGE).read_bytes() if PAGE in there else b""
    if sealed := _SEAL.search(page):
        sums = {name: sha256_of(folder / name) for name in _TABLES if name in there}
        sums[PAGE] = hashlib.sha256(page.replace(sealed[0], b"")).hexdigest()
        recorded = sealed[1].decode().split()
        return own + [name for name, each in sums.items() if f"{name}={each}" in recorded]
    if listed := _LISTED.search(page[:2000]):
        tables = (name for name in _TABLES if name in there and name.encode() in listed[1].split())
        return [*own, PAGE, *(name for name in tables if _came_with(folder / name, folder / PAGE))]
    return own


def _came_with(table: Path, page: Path) -> bool:
    """Beside a page with no checksums, a table must have a report's header and be no newer."""
    with table.open("rb") as file:
        mark, header = file.read(len(codecs.BOM_UTF8)), file.readline(1_000_000)
    is_newer = table.stat().st_mtime > page.stat().st_mtime + _SECONDS_TO_COPY
    return mark == codecs.BOM_UTF8 and bool(_HEADER.fullmatch(header)) and not is_newer


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
