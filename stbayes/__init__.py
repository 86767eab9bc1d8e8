"""Finite-population totals from space-time surveys.

Names are imported on first use, so that `import stbayes` and the command line start quickly.
`__init__.pyi` is the one list of them, which type checkers and editors read too.
"""

import importlib
import re
from pathlib import Path

from stbayes.version import __version__ as __version__

_STUB = Path(__file__).with_name("__init__.pyi").read_text("utf-8")
_HOMES = {name: module for module, name in re.findall(r"from (\S+) import ([^\W_]\w*)", _STUB)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'stbayes' has no attribute '{name}'")
    if _HOMES[name] == __name__:
        return importlib.import_module(f"{__name__}.{name}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
