"""Finite-population totals from space-time surveys.

Names are imported on first use, so that `import stbayes` and the command line start quickly.
`__init__.pyi` is the one list of them, which type checkers and editors read too.
"""

import lazy_loader

from stbayes.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
