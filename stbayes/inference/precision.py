"""Computing in float64 for callers who may be tracing in float32."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.runtime import Array, float64, in_float64

Scalar = Callable[[dict[str, Array]], Array]


def call_precisely(function: Scalar, traced: Mapping[str, Array]) -> Array:
    """A scalar function of some tracers, in the caller's precision but worked out in float64."""

    def precise(values: Mapping[str, Array]) -> Array:
        return function(_cast(dict(values), jnp.float64))

    if not traced:
        return np.float64(float64(precise)({}))
    if in_float64():
        return precise(traced)

    @jax.custom_jvp
    @float64
    def rounded(values: dict[str, Array]) -> Array:
        return _cast(precise(values), jnp.float32)

    # JAX runs a backward pass after this function has returned, when float64 is off again, so the
    # whole gradient is worked out in the forward pass.
    @rounded.defjvp
    def tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
        with jax.enable_x64():
            value, gradient = _cast(jax.value_and_grad(precise)(primals[0]), jnp.float32)
        return value, sum(gradient[name] * tangents[0][name] for name in gradient)

    return rounded({name: jnp.asarray(value, float) for name, value in traced.items()})


def split_traced(params: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The values that can be checked, and those that JAX is tracing."""
    traced = {name: value for name, value in params.items() if isinstance(value, jax.core.Tracer)}
    return {name: value for name, value in params.items() if name not in traced}, traced


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
