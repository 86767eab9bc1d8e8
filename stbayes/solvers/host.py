"""Calling NumPy from compiled JAX code, on XLA's own buffers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback


def like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    """An output of floats, in the precision that JAX is using."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def call_host(step: Callable[..., None], shapes: object, *arguments: object) -> Any:
    """Run step(outputs, *arguments), which fills the outputs and uses no JAX operation."""
    return buffer_callback(_on_buffers(step), shapes, vmap_method="sequential")(*arguments)


@functools.cache  # JAX recognises a callback, and reuses its compiled code, by identity.
def _on_buffers(step: Callable[..., None]) -> Callable[..., None]:
    def callback(_context: object, *buffers: object) -> None:
        step(*jax.tree.map(np.asarray, buffers))

    return callback
