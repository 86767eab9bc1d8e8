"""NumPy objects that compiled code finds by a number, so that it serves every mesh of a size."""

import secrets
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, Self, TypeVar, cast

import numpy as np

T = TypeVar("T")

_known: "weakref.WeakValueDictionary[int, Registered]" = weakref.WeakValueDictionary()


class Registered:
    """A pytree carries `token` as data, and a `Keeper` so that the object stays alive."""

    def __init__(self) -> None:
        while (number := secrets.randbelow(2**31)) in _known:
            pass
        self.token, _known[number] = np.int32(number), self

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        _known.setdefault(int(self.token), self)

    @classmethod
    def find(cls, token: np.ndarray | np.integer) -> Self:
        return cast(Self, _known[int(token)])


class Keeper:
    """All keepers are equal, or JAX would compile again for each."""

    def __init__(self, kept: Registered) -> None:
        self._kept = kept

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keeper)

    def __hash__(self) -> int:
        return 0


class Recent(Generic[T]):
    """The last few results of some work. Any thread may ask."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._results: OrderedDict[Hashable, T] = OrderedDict()

    def __reduce__(self) -> tuple[object, ...]:
        return Recent, (self._most,)

    def get(self, key: Hashable, work: Callable[[], T]) -> T:
        with self._lock:
            if key in self._results:
                self._results.move_to_end(key)
                return self._results[key]
            while len(self._results) >= self._most:
                self._results.popitem(last=False)
        result = work()
        with self._lock:
            self._results[key] = result
        return result
