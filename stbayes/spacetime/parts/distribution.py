"""The parts for NumPyro models: the space-time distribution and the latent field."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from stbayes.covariance.kronecker import Covariance
from stbayes.covariance.structures import VARIANCES
from stbayes.errors import InputError, warn
from stbayes.formulas.formula import check_rank
from stbayes.runtime import Array, in_float64
from stbayes.solvers import likelihood
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, Solution
from stbayes.spacetime.parts import field
from stbayes.spacetime.parts.layout import SpaceTimeLayout, check_layout


class SpaceTimeNormal(Distribution):
    """Normal(loc + design β, Σ) over a layout's surveyed rows, on an exact structured solver.

    β has a flat prior and is integrated out, so with a `design` the density is the restricted
    likelihood. `sample` then draws at β = 0, and `conditional` allows for β's uncertainty.

    Args:
        layout: A `SpaceTimeLayout`.
        params: One number for each of `layout.parameters`.
        loc: One number, or one for each row of the layout, surveyed or not.
        design: A matrix with a row for each row of the layout. Its columns must be
            independent on the surveyed rows.
    """

    support = constraints.real_vector
    pytree_data_fields = ("_solver", "_covariance", "_cells", "_surveyed", "loc", "design")

    _surveyed: Array  # the solver's rows among the cells, or None if they are the same

    def __init__(
        self, layout: SpaceTimeLayout, params: Mapping[str, Any], loc: Any = 0.0, design: Any = None
    ) -> None:
        check_layout(layout)
        rows, given = len(layout), design
        loc = jnp.asarray(loc, float)
        design = jnp.zeros((rows, 0)) if design is None else jnp.asarray(design, float)
        if loc.shape not in ((), (rows,)) or design.ndim != 2 or len(design) != rows:
            raise InputError(
                f"loc and design need a row for each of the layout's {rows:,} rows, surveyed or "
                f"not, but their shapes are {loc.shape} and {design.shape}."
            )
        if given is not None and not any(
            isinstance(a, jax.core.Tracer) for a in (given, layout.surveyed)
        ):
            names = [f"column {index}" for index in range(design.shape[1])]
            check_rank(np.asarray(given, dtype=float)[np.asarray(layout.surveyed)], names)
        self._set(
            layout._solver, layout._covariance(params), jnp.broadcast_to(loc, (rows,)), design
        )
        self._cells, self._surveyed = layout._cells, layout.surveyed

    def _set(self, solver: Solver, covariance: Covariance, loc: Array, design: Array) -> None:
        _warn_of_float32()
        self._solver, self.loc, self.design = solver, loc, design
        self._covariance = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), covariance)
        self._cells, self._surveyed = solver.cells, None
        Distribution.__init__(self, event_shape=(len(solver.cells),), validate_args=False)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        """−∞ where the covariance is singular or a variance is negative."""
        value = self._checked(value)
        density = _batched(lambda one: evaluate(self, one)[0], value.reshape(-1, value.shape[-1]))
        is_valid = jnp.stack(list(self._covariance.weights.values())).min() >= 0
        return jnp.where(is_valid, density.reshape(value.shape[:-1]), -jnp.inf)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(key: Array) -> Array:
            return self.mean + field.draw(key, self._covariance, self._solver.cells)

        return _for_each_key(draw, key, sample_shape)

    def conditional(self, key: Array, value: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws (*sample_shape, rows) of every row of the layout, given the surveyed ones.

        The surveyed rows keep `value` exactly.
        """
        value = self._checked(value)
        if value.ndim > 1:
            raise InputError("conditional takes one vector of values. For several, use jax.vmap.")
        rows = jnp.arange(len(value)) if self._surveyed is None else self._surveyed
        sampler = field.conditional_sampler(self._solver, self._problem(value), self._cells, rows)

        def draw(key: Array) -> Array:
            coefficients, errors = sampler(key)
            return (self.loc + self.design @ coefficients + errors).at[rows].set(value)

        return _for_each_key(draw, key, sample_shape)

    @property
    def mean(self) -> Array:
        return self._seen(self.loc)

    @property
    def variance(self) -> Array:
        return jnp.full(self.event_shape, self._covariance.variance)

    def _problem(self, value: Array) -> Problem:
        return Problem(self._covariance, self._seen(self.design), value - self.mean)

    def _seen(self, array: Array) -> Array:
        return jnp.asarray(array if self._surveyed is None else array[self._surveyed], float)

    def _checked(self, value: Any) -> Array:
        value = jnp.asarray(value, float)
        if value.shape[-1:] != self.event_shape:
            raise InputError(
                f"The value has shape {value.shape}, but the layout has {self.event_shape[0]:,} "
                "surveyed rows. Pass those rows alone, as in counts[layout.surveyed]."
            )
        return value


def on_solver(solver: Solver, covariance: Covariance, loc: Array, design: Array) -> SpaceTimeNormal:
    """The distribution over a solver's own cells, which may be padded."""
    distribution = SpaceTimeNormal.__new__(SpaceTimeNormal)
    distribution._set(solver, covariance, loc, design)
    return distribution


def evaluate(
    distribution: SpaceTimeNormal, value: Array, restricted: bool = True
) -> tuple[Array, Solution]:
    """The log density, with the least-squares solution that it came from."""
    # Under a user's `jit` the cells are constants, which XLA would spend seconds folding.
    solver, problem = (
        jax.lax.optimization_barrier(distribution._solver),
        distribution._problem(value),
    )
    solution = likelihood.least_squares(solver, problem)
    return likelihood.log_likelihood(restricted, problem, solver, solution), solution


def latent_field(name: str, layout: SpaceTimeLayout, params: Mapping[str, Any]) -> Array:
    """A zero-mean Gaussian field over every row of the layout, for use with any likelihood.

    It is non-centred: it samples standard normal sites whose names start with `name`, and records
    the field as the deterministic site `name`. A variance given as the number 0 adds no site.
    """
    check_layout(layout)
    _warn_of_float32()
    covariance = layout._covariance(params)
    absent = [VARIANCES.get(n) for n, v in params.items() if isinstance(v, int | float) and v == 0]
    return field.sample_field(name, covariance, layout._cells, absent)


def _warn_of_float32() -> None:
    if not in_float64():
        warn(
            "JAX is computing in float32, in which covariance matrices lose most of their digits "
            "or fail to factorise. Call numpyro.enable_x64() at the start of your program."
        )


def _batched(function: Callable[[Array], Array], items: Array) -> Array:
    return function(items[0])[None] if len(items) == 1 else jax.vmap(function)(items)


def _for_each_key(draw: Callable[[Array], Array], key: Array, shape: tuple[int, ...]) -> Array:
    draws = _batched(draw, jax.random.split(key, math.prod(shape)))
    return draws.reshape(*shape, draws.shape[-1])
