"""R's serialization format, versions 2 and 3, as plain objects. Code is passed over, never run.

The rdata package stops at some compiled functions, loses the attributes of compact vectors, and
allocates whatever size a file claims. So this is our own.
"""

import contextlib
import enum
import re
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from stbayes.files.r.streams import Ascii, Binary, DamageError

# Bytes are text whose encoding the file does not mark, and None is NA.
Text: TypeAlias = str | bytes | None
_Step: TypeAlias = Generator[Any, "RObject", "RObject"]


class Kind(enum.IntEnum):
    """By the numbers that R gives them."""

    SYMBOL = 1
    PAIRS = 2
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    TEXT = 16
    LIST = 19
    RAW = 24
    COMPACT = 238  # ALTREP: its values are the class's description and its state
    NULL = 254
    OTHER = 0


@dataclass(slots=True, eq=False, repr=False)
class RObject:
    kind: Kind
    values: Any = ()  # an array, a list of Text or of objects, or for PAIRS of (tag, object)
    attributes: dict[Text, "RObject"] = field(default_factory=dict)

    def __getitem__(self, attribute: str) -> "RObject":
        return self.attributes.get(attribute, NULL)


NULL, _OPAQUE = RObject(Kind.NULL), RObject(Kind.OTHER)

_HEADER = re.compile(rb"(RD[XAB][23]\r?\n)?([XB]\n|A\r?\n)")
_ARRAYS = {
    10: (Kind.LOGICAL, "i4", 1),
    13: (Kind.INTEGER, "i4", 1),
    14: (Kind.DOUBLE, "f8", 1),
    15: (Kind.COMPLEX, "f8", 2),
    24: (Kind.RAW, "u1", 1),
}
_CELLS = (2, 3, 5, 6, 17)  # pair lists, functions, promises, calls and `...`
_SINGLETONS = (241, 242, 250, 251, 252, 253)  # such as the global environment
_NAMED_ELSEWHERE = (247, 248, 249)  # such as a package's namespace
_PRIMITIVES = (7, 8)
_ENVIRONMENT, _EXPRESSION, _BYTECODE, _POINTER, _WEAK, _S4, _REFERENCE = 4, 20, 21, 22, 23, 25, 255
_CODE_CELLS, _CODE_CELLS_WITH_ATTRIBUTES, _SHARED_USE, _SHARED = (2, 6), (239, 240), 243, 244
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN_1, _IS_UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_DEEPEST = 50_000


class Reader:
    """Each step yields the steps within it, since R nests deeper than Python may recurse.

    Attributes:
        is_workspace: Whether `save` wrote the file, and not `saveRDS`.
        encoding: That of the R session which wrote it, if the file says.
    """

    def __init__(self, content: bytes, most_objects: int) -> None:
        if not (header := _HEADER.match(content)):
            raise DamageError("it does not start as R's files do")
        form, start = header[2][:1], header.end()
        self._stream: Ascii | Binary = Ascii(content, start)
        if form != b"A":
            self._stream = Binary(content, start, ">" if form == b"X" else "<")
        version, _, _ = (self._stream.integer() for _ in range(3))
        if version not in (2, 3):
            raise DamageError(f"its format has the unknown version {version}")
        self.is_workspace = bool(header[1])
        self.encoding = self._sized().decode("ascii") if version == 3 else None
        self._references: list[RObject] = []
        self._most_objects = most_objects

    def read(self) -> RObject:
        steps: list[_Step] = [self._object()]
        found: Any = None
        count = 0
        while steps:
            try:
                steps.append(steps[-1].send(found))
                found, count = None, count + 1
            except StopIteration as end:
                steps.pop()
                found = end.value
            if count > self._most_objects or len(steps) > _DEEPEST:
                raise DamageError("it holds too many objects for a file of its size")
        return found

    def _object(self, flags: int | None = None) -> _Step:
        flags = self._stream.integer() if flags is None else flags
        code = flags & 255
        if code == _REFERENCE:
            index = flags >> 8 or self._stream.integer()
            if not 0 < index <= len(self._references):
                raise DamageError("it refers to an object that it lacks")
            return self._references[index - 1]
        if code == 254:
            return NULL
        if code in _ARRAYS:
            kind, dtype, width = _ARRAYS[code]
            found = RObject(kind, self._stream.array(dtype, width * self._length()))
        elif code in _CELLS:
            return (yield from self._cells(flags))
        elif code == Kind.TEXT:
            found = RObject(Kind.TEXT, self._texts())
        elif code in (Kind.LIST, _EXPRESSION):
            found = RObject(Kind.LIST if code == Kind.LIST else Kind.OTHER, [])
            for _ in range(self._length()):
                found.values.append((yield self._object()))
        elif code == Kind.SYMBOL:
            self._references.append(RObject(Kind.SYMBOL, self._text(self._stream.integer())))
            return self._references[-1]
        elif code == Kind.COMPACT:
            found = RObject(Kind.COMPACT, [(yield self._object()), (yield self._object())])
            flags |= _HAS_ATTRIBUTES
        else:
            found = RObject(Kind.OTHER)
            yield from self._pass_over(flags)
        if flags & _HAS_ATTRIBUTES and (pairs := (yield self._object())).kind == Kind.PAIRS:
            found.attributes = dict(pairs.values)
        return found

    def _cells(self, flags: int) -> _Step:
        found = RObject(Kind.PAIRS if flags & 255 == Kind.PAIRS else Kind.OTHER, [])
        while flags & 255 in _CELLS:
            if flags & _HAS_ATTRIBUTES:
                yield self._object()
            tag = (yield self._object()) if flags & _HAS_TAG else NULL
            name = tag.values if tag.kind == Kind.SYMBOL else None
            found.values.append((name, (yield self._object())))
            flags = self._stream.integer()
        if flags != 254:
            found.values.append((None, (yield self._object(flags))))
        return found

    def _pass_over(self, flags: int) -> Generator[Any, RObject, None]:
        code = flags & 255
        if code in (_ENVIRONMENT, _POINTER, _WEAK, *_NAMED_ELSEWHERE):
            self._references.append(_OPAQUE)
        if code in (_ENVIRONMENT, _BYTECODE, *_NAMED_ELSEWHERE):
            self._stream.integer()
        if code in (_ENVIRONMENT, _POINTER):
            for _ in range(4 if code == _ENVIRONMENT else 2):
                yield self._object()
        elif code == _BYTECODE:
            yield self._compiled(code)
        elif code in _NAMED_ELSEWHERE:
            self._texts()
        elif code in _PRIMITIVES:
            self._sized()
        elif code == Kind.STRING:
            self._text(flags)
        elif code not in (_WEAK, _S4, *_SINGLETONS):
            raise DamageError(f"it has an object of the unknown type {code}")

    def _compiled(self, code: int) -> _Step:
        """Compiled code has a grammar of its own, so that its calls can share their parts."""
        if code == _SHARED_USE:
            self._stream.integer()
        elif code == _BYTECODE:
            yield self._object()
            for _ in range(self._length()):
                yield self._compiled(self._stream.integer())
        elif code in (_SHARED, *_CODE_CELLS, *_CODE_CELLS_WITH_ATTRIBUTES):
            if code == _SHARED:
                _, code = self._stream.integer(), self._stream.integer()
            for _ in range(1 + (code in _CODE_CELLS_WITH_ATTRIBUTES)):
                yield self._object()
            for _ in range(2):
                yield self._compiled(self._stream.integer())
        else:
            yield self._object()
        return _OPAQUE

    def _length(self) -> int:
        if (length := self._stream.integer()) < 0:
            raise DamageError("a vector is impossibly long")
        return length

    def _sized(self) -> bytes:
        return self._stream.string(self._length())

    def _texts(self) -> list[Text]:
        # Equal strings share their memory, as they do in R.
        seen: dict[Text, Text] = {}
        texts = (self._text(self._stream.integer()) for _ in range(self._length()))
        return [seen.setdefault(each, each) for each in texts]

    def _text(self, flags: int) -> Text:
        if flags & 255 != Kind.STRING:
            raise DamageError("something else stands in place of a string")
        if (length := self._stream.integer()) == -1:
            return None
        raw = self._stream.string(length)
        if raw.isascii():
            return raw.decode()
        with contextlib.suppress(UnicodeDecodeError):
            if flags & (_IS_UTF_8 | _IS_LATIN_1):
                # By "latin1", R means the Windows code page.
                return raw.decode("utf-8" if flags & _IS_UTF_8 else "cp1252")
        return raw
