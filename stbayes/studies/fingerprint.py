"""A digest of a study's settings, which is the same in every process."""

import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.result import Result
from stbayes.tables import foreign

_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]))


def fingerprint(thing: object) -> str:
    """It follows a function's code, defaults and closure, and the globals and classes it uses."""
    digest = hashlib.sha256()
    for part in _parts(thing, []):
        digest.update(part if isinstance(part, bytes) else repr(part).encode() + b";")
    return digest.hexdigest()


def _parts(thing: object, within: list[int]) -> Iterator[object]:
    if thing is None or isinstance(thing, str | bytes | int | float | complex | range | Path):
        yield thing
    elif id(thing) not in within:
        yield type(thing).__name__
        for member in _members(thing):
            yield from _parts(member, [*within, id(thing)])


def _members(thing: object) -> Sequence[object]:
    if isinstance(thing, types.ModuleType):
        return [thing.__name__]
    if isinstance(thing, type):
        own = (each for each in thing.__mro__ if not _is_installed(each))
        return [thing.__name__, *(_settings_of(each) for each in own)]
    if isinstance(thing, property | staticmethod | classmethod):
        return [thing.fget if isinstance(thing, property) else thing.__func__]
    if isinstance(thing, Result):  # Its notes grow as it is asked questions.
        model, found = cast(tuple[object, dict[str, object]], thing.__reduce__()[1])
        return [model, {name: value for name, value in found.items() if name != "notes"}]
    if isinstance(thing, xr.Dataset | xr.DataArray):
        return [thing.to_dict("array")]
    if type(thing).__name__ == "LazyFrame":  # Its plan is the same when its file has changed.
        thing = foreign.in_pandas(thing, "A table")
    if isinstance(thing, pd.DataFrame):
        return [thing.index, *thing.items()]
    if isinstance(thing, np.ndarray | np.generic | pd.Series | pd.Index) or hasattr(thing, "dtype"):
        array = np.asarray(thing)
        return [array.shape, array.tolist() if array.dtype == object else array.tobytes()]
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(map(fingerprint, thing))
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, types.FunctionType):
        closure = [cell.cell_contents for cell in thing.__closure__ or ()]
        if thing.__code__.co_filename.startswith(_LIBRARIES):
            return [thing.__module__, thing.__qualname__, closure]
        used = {n: thing.__globals__[n] for n in _names(thing.__code__) if n in thing.__globals__}
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, closure, used]
    try:
        reduced = thing.__reduce_ex__(4)
    except TypeError:  # Such as a ufunc; or a lock or an open file, which is no setting.
        return [getattr(thing, "__name__", None)]
    state = [reduced] if isinstance(reduced, str) else reduced[1:3]
    return [type(thing), getattr(thing, "__wrapped__", None), *state]


def _is_installed(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    package = kind.__module__.partition(".")[0]
    return package in sys.stdlib_module_names or file.startswith(_LIBRARIES)


def _settings_of(kind: type) -> dict[str, object]:
    """A class's methods and values, without Python's own bookkeeping."""
    return {
        name: value
        for name, value in vars(kind).items()
        if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc"))
    }


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return sorted(set(code.co_names).union(*inner))
