"""The parts for NumPyro models: the space-time distribution and the latent field."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, Normal, constraints

from stbayes.covariance.parts import square_root
from stbayes.covariance.total import Covariance
from stbayes.errors import InputError, warn
from stbayes.formulas.formula import check_rank
from stbayes.inference import plates
from stbayes.inference.plates import Shape
from stbayes.runtime import Array, Params, in_float64, own_settings, own_settings_throughout
from stbayes.solvers import likelihood
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, Solution
from stbayes.spacetime.parts.layout import SpaceTimeLayout, check_layout
from stbayes.spacetime.parts.matheron import conditional_sampler
from stbayes.survey.cells import Cells
from stbayes.terms.base import sample_sum


class Gaussian(NamedTuple):
    """Normal(loc + design β, Σ) over some cells, of which a solver's rows are all or part."""

    solver: Solver
    covariance: Covariance
    cells: Cells
    surveyed: Array | None  # the solver's rows among the cells, or None if they are the same
    loc: Array
    design: Array
    variances: Array  # of the weights of its first columns, as in `Problem`

    def seen(self, array: Array) -> jax.Array:
        return jnp.asarray(array if self.surveyed is None else array[self.surveyed], float)

    def problem(self, value: Array) -> Problem:
        rest = self.seen(self.design), value - self.seen(self.loc), self.variances
        return Problem(self.of_seen, *rest)

    @property
    def of_seen(self) -> Covariance:
        scale = self.covariance.scale
        return (
            self.covariance if scale is None else replace(self.covariance, scale=self.seen(scale))
        )

    @property
    def penalised(self) -> jax.Array:
        """The columns that have weights, times their standard deviations."""
        return self.seen(self.design)[:, : len(self.variances)] * square_root(self.variances)

    def evaluate(self, value: Array, restricted: bool = True) -> tuple[jax.Array, Solution]:
        """The log density, with the least-squares solution that it came from."""
        # Under a user's `jit` the cells are constants, which XLA would spend seconds folding.
        solver, problem = jax.lax.optimization_barrier(self.solver), self.problem(value)
        solution = likelihood.least_squares(solver, problem)
        return likelihood.log_likelihood(restricted, problem, solver, solution), solution


@own_settings_throughout
class SpaceTimeNormal(Distribution):
    """Normal(loc + design β, Σ) over a layout's surveyed rows, on an exact structured solver.

    β has a flat prior and is integrated out, so with a `design` the density is the restricted
    likelihood. `sample` then draws at β = 0, and `conditional` allows for β's uncertainty.
    Inside a plate, `params` and `loc` may differ between its members.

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
        is_whole = loc.shape[-1:] in ((), (1,), (rows,)) or plates.fits(
            loc.shape, plates.plate_shape()
        )
        if not is_whole or design.ndim != 2 or len(design) != rows:
            raise InputError(
                f"loc and design need a row for each of the layout's {rows:,} rows, surveyed or "
                f"not, but their shapes are {loc.shape} and {design.shape}."
            )
        is_traced = any(isinstance(each, jax.core.Tracer) for each in (given, layout.surveyed))
        if given is not None and not is_traced:
            names = [f"column {index}" for index in range(design.shape[1])]
            check_rank(np.asarray(given, dtype=float)[np.asarray(layout.surveyed)], names)
        if plates.is_by_member("loc", loc.shape, rows, "row"):
            loc = loc[..., None]
        spec, params = layout.spec, layout.spec.checked(params)
        members = jnp.broadcast_shapes(plates.shape_of(params), loc.shape[:-1])
        covariance, variances = plates.for_each_member(spec.gaussian, params, members)
        loc = jnp.broadcast_to(loc, (*members, rows))
        rest = layout.surveyed, loc, jnp.hstack([spec.penalised, design]), variances
        self._set(Gaussian(spec.solver, covariance, spec.cells, *rest))

    def _set(self, spec: Gaussian) -> None:
        """`loc`, `variances` and each leaf of the covariance start with the batch's shape."""
        _warn_of_float32()
        covariance = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), spec.covariance)
        self.spec = spec._replace(covariance=covariance)
        shapes = jnp.shape(spec.loc)[:-1], (len(spec.solver.cells),)
        Distribution.__init__(self, *shapes, validate_args=False)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        """−∞ where the covariance is singular or a variance is negative."""

        def density(spec: Gaussian, one: Array) -> Array:
            is_valid = jnp.array([0, *spec.covariance.sizes.values()]).min() >= 0
            return jnp.where(is_valid, spec.evaluate(one)[0], -jnp.inf)

        value = self._checked(value)
        shape = jnp.broadcast_shapes(value.shape[:-1], self.batch_shape)
        return self._over(shape, density, plates.flattened(value, shape, 1))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        def draw(spec: Gaussian, key: Array) -> Array:
            scores = jax.random.normal(jax.random.fold_in(key, 1), spec.variances.shape)
            errors = spec.of_seen.draw(key, spec.solver.cells)
            return spec.seen(spec.loc) + spec.penalised @ scores + errors

        shape = (*sample_shape, *self.batch_shape)
        return self._over(shape, draw, jax.random.split(key, math.prod(shape)))

    def conditional(self, key: Array, value: Array, sample_shape: Shape = ()) -> Array:
        """Draws (*sample_shape, rows) of every row of the layout, given the surveyed ones.

        The surveyed rows keep `value` exactly. With a vector of values for each member of a plate,
        the draws are (*sample_shape, members, rows).
        """

        def draws(spec: Gaussian, one: Array, key: Array) -> Array:
            rows = jnp.arange(len(one)) if spec.surveyed is None else spec.surveyed
            sampler = conditional_sampler(spec.solver, spec.problem(one), spec.cells, rows)

            def draw(key: Array) -> Array:
                coefficients, errors = sampler(key)
                errors *= 1 if spec.covariance.scale is None else spec.covariance.scale
                return jnp.asarray(spec.loc + spec.design @ coefficients + errors).at[rows].set(one)

            return _batched(draw, jax.random.split(key, math.prod(sample_shape)))

        value = self._checked(value)
        shape = jnp.broadcast_shapes(value.shape[:-1], self.batch_shape)
        keys = jax.random.split(key, math.prod(shape)) if shape else key[None]
        found = self._over(shape, draws, plates.flattened(value, shape, 1), keys)
        return jnp.moveaxis(found, -2, 0).reshape(*sample_shape, *shape, found.shape[-1])

    def _over(self, shape: Shape, function: Callable[..., Array], *items: Array) -> Array:
        """`function` of each of the items, which run over `shape`, with its member of the batch."""
        spec, batch = self.spec, self.batch_shape
        if not batch:
            found = _batched(lambda *each: function(spec, *each), *items)
            return found.reshape((*shape, *found.shape[1:]))

        def of_member(inputs: tuple[Array, tuple[Array, ...]]) -> Array:
            index = jnp.unravel_index(inputs[0], batch)
            batched = {name: getattr(spec, name) for name in ("covariance", "loc", "variances")}
            own = jax.tree.map(lambda leaf: leaf[index], batched)
            return function(spec._replace(**own), *inputs[1])

        # One at a time, since each has a factorisation of its own.
        members = plates.flattened(np.arange(math.prod(batch)).reshape(batch), shape)
        found = jax.lax.map(of_member, (members, items))
        return found.reshape((*shape, *found.shape[1:]))

    @property
    def loc(self) -> Array:
        return self.spec.loc

    @property
    def design(self) -> Array:
        return self.spec.design[:, self.spec.variances.shape[-1] :]

    @property
    def mean(self) -> Array:
        return self._over(self.batch_shape, lambda spec, _: spec.seen(spec.loc), self._numbers)

    @property
    def variance(self) -> Array:
        def variances(spec: Gaussian, _: Array) -> Array:
            scale = 1 if spec.of_seen.scale is None else spec.of_seen.scale
            errors = spec.covariance.variances(spec.solver.cells) * scale**2
            return errors + jnp.sum(spec.penalised**2, axis=1)

        if any(each.prior for each in self.spec.cells.loadings.values()):
            raise NotImplementedError(
                "With a mesh or a precision, take the variance of draws from sample()."
            )
        return self._over(self.batch_shape, variances, self._numbers)

    @property
    def _numbers(self) -> np.ndarray:
        return np.arange(math.prod(self.batch_shape))

    def _checked(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value, float)
        if value.shape[-1:] != self.event_shape:
            raise InputError(
                f"The value has shape {value.shape}, but the layout has {self.event_shape[0]:,} "
                "surveyed rows. Pass those rows alone, as in counts[layout.surveyed]."
            )
        pairs = zip(reversed(value.shape[:-1]), reversed(self.batch_shape), strict=False)
        if any(1 not in pair and pair[0] != pair[1] for pair in pairs):
            raise InputError(
                f"The value has shape {value.shape}, but the batch has {self.batch_shape}. Give "
                "one vector for each member of the plate."
            )
        return value


class OnSolver(SpaceTimeNormal):
    """The same distribution over a solver's own cells, which may be padded."""

    def __init__(
        self, solver: Solver, covariance: Covariance, loc: Array, design: Array, variances: Array
    ) -> None:
        self._set(Gaussian(solver, covariance, solver.cells, None, loc, design, variances))


@own_settings
def latent_field(name: str, layout: SpaceTimeLayout, params: Params) -> Array:
    """A zero-mean Gaussian field over every row of the layout, for use with any likelihood.

    It is non-centred: it samples standard normal sites whose names start with `name`, and records
    the field as the deterministic site `name`. A variance given as the number 0 adds no site.
    Inside a plate it is (members, rows), and `params` may differ between the members.
    """
    check_layout(layout)
    _warn_of_float32()
    spec, checked = layout.spec, layout.spec.checked(params)
    given = (*spec.fixed, *params.items())
    zeros = {n: 0.0 for n, value in given if isinstance(value, int | float) and value == 0}
    absent = [key for key, size in spec.structure.like(zeros).sizes.items() if size == 0]
    batch = plates.shape_of(checked)
    covariance, variances = plates.for_each_member(spec.gaussian, checked, batch)
    field = sample_sum(name, covariance, spec.cells, batch, absent)
    if count := variances.shape[-1]:
        scores = numpyro.sample(f"{name}_smooths", Normal().expand((count,)).to_event(1))
        field += (scores * square_root(variances)) @ spec.penalised.T
    return numpyro.deterministic(name, field)


def _warn_of_float32() -> None:
    if not in_float64():
        warn(
            "JAX is computing in float32, in which covariance matrices lose most of their digits "
            "or fail to factorise. Call numpyro.enable_x64() at the start of your program."
        )


def _batched(function: Callable[..., Array], *items: Array) -> Array:
    if len(items[0]) == 1:
        return function(*(each[0] for each in items))[None]
    return jax.vmap(function)(*items)
