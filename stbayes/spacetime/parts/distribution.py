"""The parts for NumPyro models: the space-time distribution and the latent field."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from stbayes.covariance.kronecker import Covariance
from stbayes.covariance.structures import VARIANCES
from stbayes.errors import InputError, warn
from stbayes.formulas.formula import check_rank
from stbayes.runtime import Array, Params, in_float64
from stbayes.solvers import likelihood
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, Solution
from stbayes.spacetime.parts import field
from stbayes.spacetime.parts.layout import SpaceTimeLayout, check_layout
from stbayes.survey.cells import Cells


class Gaussian(NamedTuple):
    """Normal(loc + design β, Σ) over some cells, of which a solver's rows are all or part."""

    solver: Solver
    covariance: Covariance
    cells: Cells
    surveyed: Array | None  # the solver's rows among the cells, or None if they are the same
    loc: Array
    design: Array

    def seen(self, array: Array) -> jax.Array:
        return jnp.asarray(array if self.surveyed is None else array[self.surveyed], float)

    def problem(self, value: Array) -> Problem:
        return Problem(self.covariance, self.seen(self.design), value - self.seen(self.loc))

    def evaluate(self, value: Array, restricted: bool = True) -> tuple[jax.Array, Solution]:
        """The log density, with the least-squares solution that it came from."""
        # Under a user's `jit` the cells are constants, which XLA would spend seconds folding.
        solver, problem = jax.lax.optimization_barrier(self.solver), self.problem(value)
        solution = likelihood.least_squares(solver, problem)
        return likelihood.log_likelihood(restricted, problem, solver, solution), solution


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
    pytree_data_fields = ("spec",)

    def __init__(
        self,
        layout: SpaceTimeLayout,
        params: Params,
        loc: ArrayLike = 0.0,
        design: ArrayLike | None = None,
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
        is_traced = any(isinstance(each, jax.core.Tracer) for each in (given, layout.surveyed))
        if given is not None and not is_traced:
            names = [f"column {index}" for index in range(design.shape[1])]
            check_rank(np.asarray(given, dtype=float)[np.asarray(layout.surveyed)], names)
        spec, loc = layout.spec, jnp.broadcast_to(loc, (rows,))
        covariance = spec.covariance(params)
        self._set(Gaussian(spec.solver, covariance, spec.cells, layout.surveyed, loc, design))

    def _set(self, spec: Gaussian) -> None:
        _warn_of_float32()
        covariance = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), spec.covariance)
        self.spec = spec._replace(covariance=covariance)
        Distribution.__init__(self, event_shape=(len(spec.solver.cells),), validate_args=False)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        """−∞ where the covariance is singular or a variance is negative."""
        value = self._checked(value)
        rows = value.reshape(-1, value.shape[-1])
        density = _batched(lambda one: self.spec.evaluate(one)[0], rows)
        is_valid = jnp.stack(list(self.spec.covariance.weights.values())).min() >= 0
        return jnp.where(is_valid, density.reshape(value.shape[:-1]), -jnp.inf)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(key: Array) -> Array:
            return self.mean + field.draw(key, self.spec.covariance, self.spec.solver.cells)

        return _for_each_key(draw, key, sample_shape)

    def conditional(self, key: Array, value: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws (*sample_shape, rows) of every row of the layout, given the surveyed ones.

        The surveyed rows keep `value` exactly.
        """
        value = self._checked(value)
        if value.ndim > 1:
            raise InputError("conditional takes one vector of values. For several, use jax.vmap.")
        spec = self.spec
        rows = jnp.arange(len(value)) if spec.surveyed is None else spec.surveyed
        sampler = field.conditional_sampler(spec.solver, spec.problem(value), spec.cells, rows)

        def draw(key: Array) -> Array:
            coefficients, errors = sampler(key)
            errors *= 1 if spec.covariance.scale is None else spec.covariance.scale
            return jnp.asarray(spec.loc + spec.design @ coefficients + errors).at[rows].set(value)

        return _for_each_key(draw, key, sample_shape)

    @property
    def loc(self) -> Array:
        return self.spec.loc

    @property
    def design(self) -> Array:
        return self.spec.design

    @property
    def mean(self) -> Array:
        return self.spec.seen(self.loc)

    @property
    def variance(self) -> Array:
        scale = 1 if self.spec.covariance.scale is None else self.spec.covariance.scale
        covariance, cells = self.spec.covariance, self.spec.solver.cells
        if cells.basis is not None:
            raise NotImplementedError("On a mesh, take the variance of draws from sample().")
        return jnp.asarray(covariance.variances(cells)) * scale**2

    def _checked(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value, float)
        if value.shape[-1:] != self.event_shape:
            raise InputError(
                f"The value has shape {value.shape}, but the layout has {self.event_shape[0]:,} "
                "surveyed rows. Pass those rows alone, as in counts[layout.surveyed]."
            )
        return value


class OnSolver(SpaceTimeNormal):
    """The same distribution over a solver's own cells, which may be padded."""

    def __init__(self, solver: Solver, covariance: Covariance, loc: Array, design: Array) -> None:
        self._set(Gaussian(solver, covariance, solver.cells, None, loc, design))


def latent_field(name: str, layout: SpaceTimeLayout, params: Params) -> Array:
    """A zero-mean Gaussian field over every row of the layout, for use with any likelihood.

    It is non-centred: it samples standard normal sites whose names start with `name`, and records
    the field as the deterministic site `name`. A variance given as the number 0 adds no site.
    """
    check_layout(layout)
    _warn_of_float32()
    covariance = layout.spec.covariance(params)
    absent = [VARIANCES.get(n) for n, v in params.items() if isinstance(v, int | float) and v == 0]
    return field.sample_field(name, covariance, layout.spec.cells, absent)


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
