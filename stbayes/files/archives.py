"""Compressed files and zip archives, opened only if they unpack to a sane size."""

import bz2
import contextlib
import copy
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from stbayes.errors import InputError
from stbayes.tables import limits

# A packed file may always grow to SMALL bytes, and beyond that to MOST_RATIO times its size.
SMALL = 10**8
MOST_RATIO = 200

_CHUNK = 2**20
_OPENERS: dict[bytes, Callable[..., IO[bytes]]] = {
    rb"\x1f\x8b": gzip.open,  # type: ignore[dict-item]
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_OTHERS = {rb"\x28\xb5\x2f\xfd": "Zstandard", rb"7z\xbc\xaf": "7-Zip", rb"Rar!\x1a": "RAR"}
# zipfile raises the last three for a password, a method that it lacks, and a garbled name.
DAMAGE = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile),
    *(RuntimeError, NotImplementedError, ValueError),
)


def unpacked(path: Path) -> bytes:
    """The file's content. Its first bytes tell whether gzip, bzip2 or xz has packed it."""
    with path.open("rb") as file:
        start = file.read(10)
    for signature, method in _OTHERS.items():
        if re.match(signature, start):
            raise InputError(
                f"'{path}' is packed with {method}. Unpack it, or pack it with gzip, bzip2 or xz."
            )
    opener = next((each for mark, each in _OPENERS.items() if re.match(mark, start)), None)
    if opener is None:
        return path.read_bytes()
    with _damage_named(path), opener(path) as file:
        # Measured before it is kept, so that a refusal costs no memory.
        _measure(path, file)
        file.seek(0)
        return file.read()


@contextlib.contextmanager
def checked_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    """An archive whose members have all been found whole, and within the limit together."""
    with _damage_named(path):
        archive = zipfile.ZipFile(path)
    with archive:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()))
        size = 0
        for member in map(copy.copy, archive.infolist()):
            # The stated size may be false, and other libraries read past it.
            declared, member.file_size, before = member.file_size, 2**62, size
            with _damage_named(path), archive.open(member) as file:
                size = _measure(path, file, size)
                if size - before != declared:
                    raise zipfile.BadZipFile(f"'{member.filename}' has the wrong size")
        yield archive


def check_unpacked(path: Path, size: int) -> None:
    limits.check_size(f"'{path}', once unpacked,", size, limits.MOST_BYTES, "bytes")
    if size > SMALL and size > (most := max(SMALL, MOST_RATIO * path.stat().st_size)):
        raise InputError(
            f"'{path}' unpacks to {size:,} bytes or more, and the limit for a file of its size is "
            f"{most:,}. If it really is a survey, save it without compression."
        )


def _measure(path: Path, file: IO[bytes], size: int = 0) -> int:
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        check_unpacked(path, size)
    return size


@contextlib.contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        if "password" in str(error):
            raise InputError(f"'{path}' has a password. Save it without one.") from error
        raise InputError(
            f"'{path}' cannot be unpacked ({error}). It may be cut short: copy or save it again."
        ) from error
