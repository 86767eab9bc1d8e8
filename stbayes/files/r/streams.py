"""The numbers and strings of an R file, in its binary and its ASCII form.

Every length is checked against what is left of the file before anything is made of that size.
"""

import re
import struct

import numpy as np

NA_INTEGER = -(2**31)

_WORD = re.compile(rb"\s*+(\S++)")
_ESCAPE = re.compile(rb"\\([0-7]{1,3}|.)", re.DOTALL)
_CONTROLS = dict(zip(b"ntvbrfa", b"\n\t\v\b\r\f\a", strict=True))


class DamageError(ValueError):
    """The bytes are not what R writes."""


class Binary:
    def __init__(self, content: bytes, start: int, order: str) -> None:
        self._content, self._at, self._order = content, start, order
        self._unpack = struct.Struct(f"{order}i").unpack_from

    def integer(self) -> int:
        return self._unpack(self._content, self._take(4))[0]

    def array(self, kind: str, count: int) -> np.ndarray:
        start = self._take(count * int(kind[1]))
        return np.frombuffer(self._content, self._order + kind, count, start)

    def string(self, length: int) -> bytes:
        return self._content[self._take(length) : self._at]

    def _take(self, size: int) -> int:
        start = self._at
        self._at += size
        if size < 0 or self._at > len(self._content):
            raise DamageError("it ends too soon")
        return start


class Ascii:
    def __init__(self, content: bytes, start: int) -> None:
        self._content, self._at = content, start

    def integer(self) -> int:
        return NA_INTEGER if (word := self._word()) == b"NA" else int(word)

    def array(self, kind: str, count: int) -> np.ndarray:
        if not 0 <= 2 * count <= len(self._content) - self._at:
            raise DamageError("it ends too soon")
        read = {"i4": self.integer, "f8": self._real, "u1": lambda: int(self._word(), 16)}[kind]
        return np.fromiter((read() for _ in range(count)), kind, count)

    def string(self, length: int) -> bytes:
        """R escapes even spaces, so a string is one word."""
        text = _ESCAPE.sub(_unescaped, self._word()) if length else b""
        if len(text) != length:
            raise DamageError("a string has the wrong length")
        return text

    def _real(self) -> float:
        word = self._word().decode("ascii").replace("NA", "nan")
        return float.fromhex(word) if "x" in word else float(word)

    def _word(self) -> bytes:
        if not (found := _WORD.match(self._content, self._at)):
            raise DamageError("it ends too soon")
        self._at = found.end()
        return found[1]


def _unescaped(escape: re.Match[bytes]) -> bytes:
    first = escape[1][0]
    return bytes([int(escape[1], 8) if first in b"01234567" else _CONTROLS.get(first, first)])
