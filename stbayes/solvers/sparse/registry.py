"""NumPy objects that compiled code finds by a number, so that it serves every mesh of a size."""

import secrets
import weakref
from typing import Self, cast

import numpy as np

_known: "weakref.WeakValueDictionary[int, Registered]" = weakref.WeakValueDictionary()


class Registered:
    """A pytree carries `token` as data, and a `Keeper` so that the object stays alive."""

    def __init__(self) -> None:
        while (number := secrets.randbelow(2**31)) in _known:
            pass
        self.token, _known[number] = np.int32(number), self

    def __getstate__(self) -> dict[str, object]:
        return {name: each for name, each in vars(self).items() if not hasattr(each, "cache_clear")}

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
