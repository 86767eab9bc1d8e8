"""What lets a part of a NumPyro model stand inside plates, once for each of their members."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, primitives
from numpyro.distributions import constraints

from stbayes.errors import InputError
from stbayes.runtime import Array

Shape: TypeAlias = tuple[int, ...]


def plate_shape() -> Shape:
    """The batch shape that the open plates give a site. NumPyro has no public way to ask."""
    sizes: dict[int, int] = {}
    for handler in reversed(primitives._PYRO_STACK):  # noqa: SLF001
        if isinstance(handler, handlers.block) and handler.hide_fn({"type": "sample", "name": ""}):
            break
        if isinstance(handler, primitives.plate):
            sizes[handler.dim] = handler.subsample_size
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


def fits(shape: Shape, within: Shape) -> bool:
    """Whether the one broadcasts to the other."""
    pairs = zip(reversed(shape), reversed(within), strict=False)
    return len(shape) <= len(within) and all(size in (1, whole) for size, whole in pairs)


def is_by_member(argument: str, shape: Shape, count: int, each: str) -> bool:
    """Whether a shape is over the plates' members, or else ends in one for `each` of `count`."""
    if math.prod(shape) == 1:
        return False
    plates = plate_shape()
    is_member = fits(shape, plates)
    is_item = shape[-1] in (1, count) and fits(shape[:-1], plates)
    if is_member and is_item and shape[-1] == count:
        raise InputError(
            f"{argument} has the shape {shape}, which could be for each {each} or for each member "
            f"of a plate. Give it the shape {(*plates, 1)} for members, as value[..., None] does, "
            f"or {(*[1] * len(plates), count)} for {each}s."
        )
    if not (is_member or is_item):
        around = f"the plates have the shape {plates}" if plates else "no plate"
        raise InputError(
            f"{argument} has the shape {shape}, but there are {count:,} {each}s, and {around}."
        )
    return is_member


def flattened(value: Any, shape: Shape, event_dims: int = 0) -> jax.Array:
    """With one first axis over all the members of that shape."""
    event = np.shape(value)[np.ndim(value) - event_dims :]
    return jnp.broadcast_to(value, (*shape, *event)).reshape(math.prod(shape), *event)


def for_each_member(function: Callable[[Any], Any], values: Any, shape: Shape) -> Any:
    """A function of single numbers. Each leaf of its result gains the members' shape in front."""
    if not shape:
        return function(values)
    members = jax.tree.map(lambda each: flattened(each, shape), values)
    results = jax.vmap(function, axis_size=math.prod(shape))(members)
    return jax.tree.map(lambda each: each.reshape(*shape, *each.shape[1:]), results)


def shape_of(values: Any) -> Shape:
    return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(values)))


class CannotDrawError(InputError, NotImplementedError):
    """NumPyro's ways to start a chain catch the latter."""


class Flat(dist.ImproperUniform):
    def __init__(self, event_shape: Shape = ()) -> None:
        super().__init__(constraints.real, (), event_shape, validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        raise CannotDrawError(
            "A coefficient with a flat prior cannot be drawn from. Give Predictive the draws of a "
            "sampler, or give each term a prior, as in priors={'Intercept': Normal(0, 5)}."
        )


class Repeated(dist.Distribution):
    """A vector of independent draws for each member of a batch of scalar distributions."""

    pytree_data_fields = ("base",)

    def __init__(self, base: dist.Distribution, count: int) -> None:
        self.base = base
        super().__init__(base.batch_shape, (count,), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        bounds = jax.tree.map(lambda b: b[..., None] if np.ndim(b) else b, self.base.support)
        return constraints.independent(bounds, 1)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return jnp.moveaxis(self.base.sample(key, (*self.event_shape, *sample_shape)), 0, -1)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return jax.vmap(self.base.log_prob, -1)(value).sum(axis=0)
