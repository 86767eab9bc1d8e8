"""Data over a latent Gaussian field: the Laplace approximation to their marginal likelihood.

Near a surface η, they act like Gaussian working data z = η + g / W with the variance 1 / W,
where g and −W are the first two derivatives of their log density. So each Newton step is one
Gaussian problem with the covariance K = Σ + W⁻¹, on the usual solver, and Σ may be singular.

The approximation rewards a huge variance for any effect that only a few zeros, or 0/1 values,
inform. For such data it is corrected by integrating each row's own likelihood over its posterior
(Cseke and Heskes 2011), which is exact if the rows are independent.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from stbayes.covariance.kronecker import Covariance
from stbayes.errors import InputError
from stbayes.families.latent import LatentFamily
from stbayes.runtime import Array, Params, Scalar, own_settings
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, Solution, Working, from_solves, least_squares

_MOST_STEPS, _TOLERANCE, _LEAST_WEIGHT = 60, 1e-8, 1e-9
# A trapezoid rule in asinh of a standard score: fine near the mode, and ten deviations wide.
_GRID = np.linspace(-3, 3, 49)[:, None]
_SCORES, _LOG_WIDTHS = np.sinh(_GRID), np.log(np.cosh(_GRID) / 8 / math.sqrt(2 * math.pi))
# The step in W for the difference that gives the correction's gradient.
_STEP = 1e-5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layer:
    """The observation layer. The surface η is the family's link of the mean for each unit."""

    family: LatentFamily = field(metadata={"static": True})
    counts: Array
    log_areas: Array
    is_real: Array
    params: Params  # the family's own
    is_corrected: bool = field(default=False, metadata={"static": True})

    def distribution(self, surface: Array) -> Distribution:
        return self.family.given(surface, self.log_areas, self.params).mask(self.is_real)

    def log_density(self, surface: Array) -> jax.Array:
        return self.distribution(surface).log_prob(self.counts).sum()

    def kernel(self, surface: Array) -> jax.Array:
        """The log density, up to terms that are free of the surface and may be costly."""
        terms = self.family.kernel(self.counts, surface, self.log_areas, self.params)
        return jnp.sum(jnp.where(self.is_real, terms, 0))

    def slopes(self, surface: Array) -> tuple[Array, Array]:
        """g and W, each (n,)."""
        slope, bend = jax.jvp(jax.grad(self.kernel), (surface,), (jnp.ones_like(surface),))
        return slope, jnp.where(self.is_real, jnp.maximum(-bend, _LEAST_WEIGHT), 1)

    def working(self, surface: Array) -> Working:
        slope, weight = self.slopes(surface)
        return Working((surface + slope / weight) * self.is_real, 1 / weight)

    def correction(self, mode: Array, variances: Array) -> jax.Array:
        """Σ log E[p(yᵢ | η) / its quadratic stand-in], for η normal about the mode."""
        slope, weight = self.slopes(mode)
        steps = jnp.sqrt(variances) * _SCORES
        at, centre = (
            self.family.kernel(self.counts, each, self.log_areas, self.params)
            for each in (jnp.minimum(mode + steps, mode + 100), mode[None])
        )
        excess = at - centre - slope * steps + weight * steps**2 / 2
        by_row = jax.nn.logsumexp(excess - _SCORES**2 / 2 + _LOG_WIDTHS, axis=0)
        return jnp.sum(jnp.where(self.is_real, by_row, 0))


class Latent(NamedTuple):
    """η ~ Normal(loc + design β, Σ) under the layer, with a flat prior on β."""

    covariance: Covariance
    loc: Array
    design: Array
    layer: Layer

    def given(self, working: Working) -> Problem:
        covariance = replace(self.covariance, noise=working.noise)
        return Problem(covariance, self.design, working.response - self.loc)


class _Mode(NamedTuple):
    surface: Array  # η̂
    working: Working
    solution: Solution
    value: Array


# The surface and its weights, the point to expand about, the last change, the steps, the solution.
_State: TypeAlias = tuple[Array, Array, Array, Scalar, int, tuple[Working, Solution]]


class _Skew(NamedTuple):
    """How log|I + WΣ| depends on the mode, since W does."""

    leverage: Array  # h = W × the posterior variance of η
    shift: Array  # s / W, with s = −½ h ∂log W/∂η
    weights: Array  # u = P s / W


class _Correction(NamedTuple):
    """The correction depends on the posterior variances v, as c′v to first order.

    v is the gradient in W of the log determinant of η's precision. So every derivative of c′v is
    a difference between the solutions at W and at W − εc.
    """

    variances: Array
    nudged: Covariance  # with the noise 1 / (W − εc)
    solution: Solution  # for that


def marginal(solver: Solver, latent: Latent, start: Array) -> tuple[Array, Solution, Working]:
    """The log marginal likelihood, and the Gaussian problem that stands for η given the counts.

    That problem's data are shifted so that it has the posterior's mean to first order, and not its
    mode. The mode lies higher, and would inflate totals.
    """
    held = jax.lax.stop_gradient(latent)
    mode = _find_mode(solver, held, start)
    leverage, factor = _leverage(solver, mode.solution, mode.working.noise), mode.solution.factor
    skew = _skew(solver, held.layer, mode, leverage)
    working = mode.working._replace(response=mode.working.response + skew.shift)
    _, design, response = held.given(working)
    solved = solver.solve(factor, jnp.column_stack([design, response]))
    solution = from_solves(factor, design, response, solved)._replace(
        working=working, mode=mode.surface, leverage=leverage
    )
    correction = None
    if held.layer.is_corrected:
        mode, skew, correction = _corrected(solver, held, mode, skew)
    return _value(latent, solver, mode, skew, correction), solution, working


@jax.jit
def laplace_error(layer: Layer, mode: Array, leverage: Array) -> jax.Array:
    """By how much the plain approximation overstates the log likelihood."""
    return -layer.correction(mode, _variances(leverage, layer.working(mode).noise))


def best_loc(solver: Solver, latent: Latent, start: Array) -> Array:
    """The mean at the β that maximises the marginal likelihood, by Fisher scoring."""
    latent = jax.lax.stop_gradient(latent)

    def advance(state: tuple[Array, Scalar, int]) -> tuple[Array, Scalar, int]:
        loc, _, count = state
        at = latent._replace(loc=loc, design=latent.design[:, :0])
        working = marginal(solver, at, start)[2]
        step = least_squares(solver, latent._replace(loc=loc).given(working)).coefficients
        return loc + latent.design @ step, jnp.abs(latent.design @ step).max(), count + 1

    first: tuple[Array, Scalar, int] = (latent.loc, jnp.inf, 0)
    last = jax.lax.while_loop(lambda s: (s[1] > _TOLERANCE) & (s[2] < _MOST_STEPS), advance, first)
    return last[0]


def _find_mode(solver: Solver, latent: Latent, start: Array) -> _Mode:
    """Newton's method with step-halving on log p(y | η) − ½ a′(η − loc), with Σa = η − loc − Xβ."""
    layer = latent.layer

    def height(surface: Array, weights: Array) -> jax.Array:
        return layer.kernel(surface) - weights @ (surface - latent.loc) / 2

    def solve(around: Array) -> tuple[Working, Solution]:
        return (working := layer.working(around)), least_squares(solver, latent.given(working))

    def advance(state: _State) -> _State:
        surface, weights, around, _, count, _ = state
        working, solution = solve(around)
        target = working.response - working.noise * solution.weights

        def at(length: Scalar) -> tuple[Array, Array]:
            moved = weights + length * (solution.weights - weights)
            return surface + length * (target - surface), moved

        floor = height(surface, weights)
        floor -= 1e-9 * (1 + jnp.abs(floor))
        length = jax.lax.while_loop(
            lambda t: (t > 1e-9) & ~(height(*at(t)) >= floor), lambda t: t / 2, 1.0
        )
        change = jnp.abs(target - around).max()
        return *at(length), at(length)[0], change, count + 1, (working, solution)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(solve, start))
    first: _State = (latent.loc, jnp.zeros_like(start), start, jnp.inf, 0, blank)
    surface, weights, _, change, _, (working, solution) = jax.lax.while_loop(
        lambda state: (state[3] > _TOLERANCE) & (state[4] < _MOST_STEPS), advance, first
    )
    value = height(surface, weights) - (solution.factor.log_det - jnp.log(working.noise).sum()) / 2
    value += layer.log_density(surface) - layer.kernel(surface)
    value += jnp.log(jnp.diagonal(solution.root) * math.sqrt(2 * math.pi)).sum()
    is_found = (change < 1e-4) & jnp.isfinite(value)
    return _Mode(surface, working, solution, jnp.where(is_found, value, -jnp.inf))


def _leverage(solver: Solver, solution: Solution, noise: Array) -> Array:
    precision = solver.inverse_diagonal(solution.factor) - jnp.sum(solution.correction**2, axis=1)
    return (1 - noise * precision) * solver.is_real


def _variances(leverage: Array, noise: Array) -> Array:
    return jnp.maximum(leverage * noise, 1e-12)


def _skew(solver: Solver, layer: Layer, mode: _Mode, leverage: Array, slope: Scalar = 0) -> _Skew:
    """`slope` is that in the mode of any further term of the log likelihood."""
    solution, noise = mode.solution, mode.working.noise
    growth = jax.grad(lambda surface: jnp.log(layer.slopes(surface)[1]).sum())(mode.surface)
    shift = (slope - leverage * growth / 2) * noise
    solved = solver.solve(solution.factor, shift[:, None])[:, 0]
    return _Skew(leverage, shift, solved - solution.correction @ (shift @ solution.correction))


def _corrected(
    solver: Solver, latent: Latent, mode: _Mode, skew: _Skew
) -> tuple[_Mode, _Skew, _Correction]:
    """The mode with the corrected value, and what that value's gradient needs."""
    layer, noise = latent.layer, mode.working.noise
    variances = _variances(skew.leverage, noise)
    value, (in_mode, c) = jax.value_and_grad(layer.correction, (0, 1))(mode.surface, variances)
    other = noise / jnp.maximum(1 - _STEP * c * noise, 0.5)
    problem = latent.given(mode.working._replace(noise=other))
    solution = least_squares(solver, problem)
    in_log_weight = (skew.leverage - _leverage(solver, solution, other) * other / noise) / _STEP
    return (
        mode._replace(value=jnp.where(jnp.isfinite(value), mode.value + value, -jnp.inf)),
        _skew(solver, layer, mode, skew.leverage - 2 * in_log_weight, in_mode),
        _Correction(variances, problem.covariance, solution),
    )


_Arguments: TypeAlias = tuple[Latent, Solver, _Mode, _Skew, _Correction | None]


@jax.custom_jvp
def _value(
    latent: Latent, solver: Solver, mode: _Mode, skew: _Skew, correction: _Correction | None
) -> Array:
    return mode.value


@_value.defjvp
@own_settings
def _tangent(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    change = tangents[0]
    steps = (change.covariance, change.loc, change.layer.params)
    products = jax.tree.map(lambda slope, step: jnp.sum(slope * step), _gradient(*primals), steps)
    return _value(*primals), sum(jax.tree.leaves(products), jnp.zeros(()))


@jax.custom_jvp
def _gradient(
    latent: Latent, solver: Solver, mode: _Mode, skew: _Skew, correction: _Correction | None
) -> tuple[object, ...]:
    """In Σ, loc and the family's parameters. Terms in u differentiate the mode implicitly.

    The mode solves η = loc + Xβ + Σg(η), so dη = W⁻¹P (dloc + dΣ a) + (W⁻¹ − W⁻¹PW⁻¹) dg.
    """
    a, u = mode.solution.weights, skew.weights

    def through_mode(covariance: Covariance) -> Array:
        return u @ solver.multiply(covariance, a[:, None])[:, 0]

    def in_layer(params: Params) -> Array:
        layer = replace(latent.layer, params=params)
        slope, weight = layer.slopes(mode.surface)
        direct = layer.log_density(mode.surface) - skew.leverage @ jnp.log(weight) / 2
        if correction:
            direct += layer.correction(mode.surface, correction.variances)
        return direct + (skew.shift - mode.working.noise * u) @ slope

    def of_deviance(noisy: Covariance, solution: Solution) -> Covariance:
        columns = jnp.column_stack([a, solution.correction])
        return replace(solver.gradient(noisy, solution.factor, columns), noise=None)

    direct = of_deviance(latent.given(mode.working).covariance, mode.solution)
    if correction:
        nudged = of_deviance(correction.nudged, correction.solution)
        direct = jax.tree.map(lambda here, there: here - 2 * (here - there) / _STEP, direct, nudged)
    both = (direct, jax.grad(through_mode)(latent.covariance))
    in_covariance = jax.tree.map(lambda first, second: second - first / 2, *both)
    return in_covariance, a + u, jax.grad(in_layer)(latent.layer.params)


@_gradient.defjvp
@own_settings
def _no_second_derivative(primals: _Arguments, tangents: _Arguments) -> NoReturn:
    raise InputError(
        "The Laplace approximation has first derivatives only. Take differences of jax.grad."
    )
