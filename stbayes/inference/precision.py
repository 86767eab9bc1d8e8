"""Computing in float64 for callers who may be tracing in float32."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from stbayes.runtime import Scalar, float64, in_float64, own_settings

T = TypeVar("T")
_Values = Mapping[str, jax.Array]


def call_precisely(function: Callable[[_Values], jax.Array], traced: _Values) -> Scalar:
    """A scalar function of some tracers, in the caller's precision but worked out in float64."""

    def precise(values: _Values) -> jax.Array:
        return function(_cast(dict(values), jnp.float64))

    if not traced:
        return np.float64(float64(precise)({}))
    if in_float64():
        return precise(traced)

    @jax.custom_jvp
    @float64
    def rounded(values: _Values) -> jax.Array:
        return _cast(precise(values), jnp.float32)

    # JAX runs a backward pass after this function has returned, when float64 is off again, so the
    # whole gradient is worked out in the forward pass.
    @rounded.defjvp
    @own_settings
    def tangent(primals: tuple[_Values], tangents: tuple[_Values]) -> tuple[jax.Array, jax.Array]:
        with jax.enable_x64():
            value, gradient = _cast(jax.value_and_grad(precise)(primals[0]), jnp.float32)
        return value, jnp.asarray(sum(gradient[name] * tangents[0][name] for name in gradient))

    return rounded({name: jnp.asarray(value, float) for name, value in traced.items()})


def split_traced(params: Mapping[str, T]) -> tuple[dict[str, T], _Values]:
    """The values that can be checked, and those that JAX is tracing."""
    traced = {name: value for name, value in params.items() if isinstance(value, jax.core.Tracer)}
    return {name: value for name, value in params.items() if name not in traced}, traced


def _cast(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
