"""Functions of a declared model, compiled only as well as their work repays."""

from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import jax

from stbayes.runtime import HASTY_COMPILE, QUICK_COMPILE
from stbayes.spacetime.marginal import Marginal

P = ParamSpec("P")
R = TypeVar("R")

# On the sparse solver NumPy does the rest, so plain code costs only some microseconds a row.
MOST_HASTY_ROWS = 20_000


class Compiled(Generic[P, R]):
    """As `jax.jit`, but never inside another."""

    def __init__(self, function: Callable[Concatenate[Marginal, P], R], *static: str) -> None:
        self._quick, self._hasty = (
            jax.jit(function, static_argnames=static, compiler_options=options)
            for options in (QUICK_COMPILE, HASTY_COMPILE)
        )

    def __call__(self, declaration: Marginal, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._for(declaration)(declaration, *args, **kwargs)

    def lower(self, declaration: Marginal, *args: P.args, **kwargs: P.kwargs) -> jax.stages.Lowered:
        """Once that is compiled, a call with like arguments waits for nothing."""
        return self._for(declaration).lower(declaration, *args, **kwargs)

    def _for(self, declaration: Marginal) -> Any:
        is_hasty = declaration.solver.is_sparse and len(declaration.observed) <= MOST_HASTY_ROWS
        return self._hasty if is_hasty else self._quick
