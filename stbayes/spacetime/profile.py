"""A stratum's log-likelihood as a function that users can trace and differentiate."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.errors import InputError, quoted
from stbayes.runtime import Array, float64, in_float64
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.objective import log_likelihood
from stbayes.spacetime.parameters import check_name, check_values
from stbayes.spacetime.stratum import Stratum


def log_likelihood_at(stratum: Stratum, params: Mapping[str, Any], method: str) -> Array:
    structure = stratum.structure
    traced = {name: value for name, value in params.items() if isinstance(value, jax.core.Tracer)}
    for name in traced:
        check_name("params", name, structure.parameters, structure)
    known = {name: value for name, value in params.items() if name not in traced}
    fixed = {**stratum.fixed, **check_values("params", known, structure)}
    if missing := [name for name in structure.parameters if name not in {*fixed, *traced}]:
        raise InputError(f"params lacks {quoted(missing)}. Give every parameter that is not fixed.")
    declaration = replace(
        stratum.flat_declaration, fixed={k: v for k, v in fixed.items() if k not in traced}
    )
    if not traced:
        return np.float64(float64(_value)(declaration, {}, method))
    if in_float64():
        return _value(declaration, traced, method)
    return _from_float32(declaration, method, {k: jnp.asarray(v, float) for k, v in traced.items()})


@functools.partial(jax.jit, static_argnames="method")
def _value(declaration: Declaration, values: dict[str, Array], method: str) -> Array:
    return log_likelihood(declaration, _cast(values, jnp.float64), method)[0]


def _from_float32(declaration: Declaration, method: str, values: dict[str, Array]) -> Array:
    """Compute in float64 for a caller in float32.

    JAX runs a backward pass after this function has returned, when float64 is off again, so the
    whole gradient is worked out in the forward pass.
    """

    @jax.custom_jvp
    @float64
    def function(values: dict[str, Array]) -> Array:
        return _cast(_value(declaration, values, method), jnp.float32)

    @function.defjvp
    def tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
        with jax.enable_x64():
            both = jax.value_and_grad(_value, argnums=1)(declaration, primals[0], method)
            value, gradient = _cast(both, jnp.float32)
        return value, sum(gradient[name] * tangents[0][name] for name in gradient)

    return function(values)


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
