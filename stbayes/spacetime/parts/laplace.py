"""Data over a latent Gaussian field: the Laplace approximation to their marginal likelihood.

Near a surface η, they act like Gaussian working data z = η + g / W with the variance 1 / W,
where g and −W are the first two derivatives of their log density. So each Newton step is one
Gaussian problem with the covariance K = Σ + W⁻¹, on the usual solver, and Σ may be singular.
Where a row has two linear predictors, η holds one after the other, and W has a block for each row.
Such a block need not be positive definite. The likelihood takes it as it is, but the working data
that others draw from do not.

The approximation rewards a huge variance for any effect that only a few zeros, or 0/1 values,
inform. For such data it is corrected by integrating each row's own likelihood over its posterior
(Cseke and Heskes 2011), which is exact if the rows are independent.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from stbayes.covariance import blocks
from stbayes.covariance.total import Covariance
from stbayes.errors import InputError
from stbayes.families.latent import LatentFamily
from stbayes.runtime import Array, Params, Scalar, own_settings
from stbayes.solvers import likelihood
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, Solution, Working, least_squares

_MOST_STEPS, _TOLERANCE, _LEAST_WEIGHT = 60, 1e-8, 1e-9
# Of a block's pivots, which rounding would swamp: as they are, and when made positive definite.
_LEAST_PIVOTS = 1e-7, 1e-4
# Dividing by such pivots leaves rounding of nearly this size in every step.
_BLOCK_TOLERANCE, _ROUNDING = 1e-6, 1e-5
# A block is made positive definite until Newton's steps are shorter than this.
_NEAR = 0.5
# A trapezoid rule in asinh of a standard score: fine near the mode, and ten deviations wide.
_GRID = np.linspace(-3, 3, 49)[:, None]
_SCORES, _LOG_WIDTHS = np.sinh(_GRID), np.log(np.cosh(_GRID) / 8 / math.sqrt(2 * math.pi))
# The step in W for the difference that gives the correction's gradient.
_STEP = 1e-5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """The counts and their family. The surface η is the family's link of the mean for each unit."""

    family: LatentFamily = field(metadata={"static": True})
    counts: Array
    log_areas: Array
    is_real: Array
    params: Params  # the family's own
    is_corrected: bool = field(default=False, metadata={"static": True})

    def distribution(self, surface: Array) -> Distribution:
        return self.family.given(self._apart(surface), self.log_areas, self.params).mask(
            self.is_real
        )

    def log_density(self, surface: Array) -> jax.Array:
        return self.distribution(surface).log_prob(self.counts).sum()

    def kernel(self, surface: Array) -> jax.Array:
        """The log density, up to terms that are free of the surface and may be costly."""
        terms = self.family.kernel(self.counts, self._apart(surface), self.log_areas, self.params)
        return jnp.sum(jnp.where(self.is_real, terms, 0))

    @jax.jit  # Traced once, for its many uses.
    def slopes(self, surface: Array, is_exact: Array | bool = True) -> tuple[Array, Array]:
        """g, and W as `blocks`."""
        slope, bend = jax.linearize(jax.grad(self.kernel), surface)
        if self.family.predictors == 1:
            weight = blocks.at_least(-bend(jnp.ones_like(surface)), _LEAST_WEIGHT)
        else:
            sides = np.repeat(np.eye(2), len(self.counts), axis=1)
            weight = -jnp.stack([self._apart(bend(side)) for side in sides])
            weight = blocks.at_least(weight, jnp.where(is_exact, *_LEAST_PIVOTS), is_exact)
        return slope, jnp.where(self.is_real, weight, blocks.identity(weight))

    def working(self, surface: Array, is_exact: Array | bool = False) -> Working:
        slope, weight = self.slopes(surface, is_exact)
        is_real, noise = jnp.tile(self.is_real, self.family.predictors), blocks.inverse(weight)
        return Working((surface + blocks.times(noise, slope)) * is_real, noise)

    def _apart(self, surface: Array) -> Array:
        return surface if self.family.predictors == 1 else surface.reshape(2, -1)

    def correction(self, mode: Array, variances: Array) -> jax.Array:
        """Σ log E[p(yᵢ | η) / its quadratic approximation], for η normal about the mode."""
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
    """η ~ Normal(loc + design b, Σ), with b as in `Problem`, and what was seen of it."""

    covariance: Covariance
    loc: Array
    design: Array
    variances: Array
    seen: Observations

    def given(self, working: Working) -> Problem:
        covariance = replace(self.covariance, noise=working.noise)
        return Problem(covariance, self.design, working.response - self.loc, self.variances)


class _Mode(NamedTuple):
    surface: Array  # η̂
    working: Working
    solution: Solution
    value: Array


# The surface and its weights, the point to expand about, the last change, the steps, the solution.
_State: TypeAlias = tuple[Array, Array, Array, Scalar, int, tuple[Working, Solution]]
_Chord: TypeAlias = tuple[Array, Array, Scalar]  # the first two of those, and the last change


class _Skew(NamedTuple):
    """How log|I + WΣ| depends on the mode, since W does."""

    leverage: Array  # h = W × the posterior variance of η
    shift: Array  # W⁻¹s, with s = −½ tr(W⁻¹h ∂W/∂η)
    weights: Array  # u = P W⁻¹s


class _Correction(NamedTuple):
    """The correction depends on the posterior variances v, as c′v to first order.

    v is the gradient in W of the log determinant of η's precision. So every derivative of c′v is
    a difference between the solutions at W and at W − εc.
    """

    variances: Array
    nudged: Problem  # with the noise 1 / (W − εc)
    solution: Solution  # for that


def marginal(solver: Solver, latent: Latent, start: Array) -> tuple[Array, Solution, Working]:
    """The log marginal likelihood, and the Gaussian problem that stands for η given the counts.

    That problem's data are shifted so that it has the posterior's mean to first order, and not its
    mode. The mode lies higher, and would inflate totals.
    """
    held = jax.lax.stop_gradient(latent)
    mode = _find_mode(solver, held, start)
    leverage, factor = _leverage(solver, mode.solution, mode.working.noise), mode.solution.factor
    skew = _skew(solver, held.seen, mode, leverage)
    working = mode.working._replace(response=mode.working.response + skew.shift)
    solution = likelihood.solution_from(held.given(working), factor, partial(solver.solve, factor))
    if held.seen.family.predictors > 1:
        noise = held.seen.working(mode.surface).noise  # The mean stays, if Σ⁻¹(z − loc) does.
        working = Working(
            working.response + blocks.times(noise - working.noise, solution.weights), noise
        )
    solution = solution._replace(working=working, mode=mode.surface, leverage=leverage)
    correction = None
    if held.seen.is_corrected:
        mode, skew, correction = _corrected(solver, held, mode, skew)
    return _value(latent, solver, mode, skew, correction), solution, working


def laplace_error(seen: Observations, mode: Array, leverage: Array) -> jax.Array:
    """By how much the plain approximation overstates the log likelihood."""
    return -seen.correction(mode, _variances(leverage, seen.working(mode).noise))


def at_best_coefficients(solver: Solver, latent: Latent, start: Array) -> Latent:
    """With β held where it maximises the marginal likelihood, by Fisher scoring."""
    given, latent, count = latent, jax.lax.stop_gradient(latent), len(latent.variances)
    penalised, fixed = latent.design[:, :count], latent.design[:, count:]

    def advance(state: tuple[Array, Scalar, int]) -> tuple[Array, Scalar, int]:
        loc, _, steps = state
        working = marginal(solver, latent._replace(loc=loc, design=penalised), start)[2]
        solution = least_squares(solver, latent._replace(loc=loc).given(working))
        change = fixed @ solution.coefficients[count:]
        return loc + change, jnp.abs(change).max(), steps + 1

    first: tuple[Array, Scalar, int] = (latent.loc, jnp.inf, 0)
    last = jax.lax.while_loop(lambda s: (s[1] > _TOLERANCE) & (s[2] < _MOST_STEPS), advance, first)
    return given._replace(loc=last[0], design=penalised)


def _find_mode(solver: Solver, latent: Latent, start: Array) -> _Mode:
    """Newton's method with step-halving on log p(y | η) − ½ a′(η − loc), with Σa = η − loc − Xβ."""
    seen = latent.seen
    tolerance = _TOLERANCE if seen.family.predictors == 1 else _BLOCK_TOLERANCE

    def height(surface: Array, weights: Array) -> jax.Array:
        return seen.kernel(surface) - weights @ (surface - latent.loc) / 2

    def floor_of(surface: Array, weights: Array) -> jax.Array:
        found = height(surface, weights)
        return found - 1e-9 * (1 + jnp.abs(found))

    def solve(around: Array, is_exact: Array | bool = True) -> tuple[Working, Solution]:
        working = seen.working(around, is_exact)
        return working, least_squares(solver, latent.given(working))

    def refined(surface: Array, weights: Array, noise: Array, solution: Solution) -> _Chord:
        """Further steps on the same factor, for as long as they climb and shrink quickly."""

        def step(state: _Chord) -> _Chord:
            surface, weights, last = state
            move = blocks.times(noise, jax.grad(seen.kernel)(surface))
            response = (surface + move) * jnp.tile(seen.is_real, seen.family.predictors)
            rest = response - latent.loc
            solved = solver.solve(solution.factor, rest[:, None])[:, 0]
            solved -= solution.correction @ (rest @ solution.correction)
            target = response - blocks.times(noise, solved)
            change = jnp.abs(target - surface).max()
            is_good = (change < 0.6 * last) & (height(target, solved) >= floor_of(surface, weights))
            return jax.tree.map(
                partial(jnp.where, is_good), (target, solved, change), (*state[:2], 0)
            )

        first: _Chord = (surface, weights, jnp.inf)
        return jax.lax.while_loop(lambda s: s[2] > tolerance / 3, step, first)

    def advance(state: _State) -> _State:
        surface, weights, around, last, count, _ = state
        working, solution = solve(around, is_exact := last < _NEAR)
        target = working.response - blocks.times(working.noise, solution.weights)

        def at(length: Scalar) -> tuple[Array, Array]:
            moved = weights + length * (solution.weights - weights)
            return surface + length * (target - surface), moved

        floor = floor_of(surface, weights)
        length = jax.lax.while_loop(
            lambda t: (t > 1e-9) & ~(height(*at(t)) >= floor), lambda t: t / 2, 1.0
        )
        change = jnp.abs(target - around).max()
        reached = at(length)
        if solver.has_dear_factor:
            reached = refined(*reached, working.noise, solution)[:2]
        moved = *reached, reached[0]
        if seen.family.predictors > 1:
            # The last step must be an exact one, and one that failed is taken again as the other.
            has_failed = is_exact & ~(
                jnp.isfinite(solution.factor.log_det + change) & (length > 1e-9)
            )
            moved = jax.tree.map(partial(jnp.where, has_failed), (surface, weights, around), moved)
            change = jnp.where(has_failed, _NEAR, jnp.where(is_exact, change, change + 1e-3))
        is_rounding = (last <= change) & (change < _ROUNDING)
        return *moved, jnp.where(is_rounding, 0, change), count + 1, (working, solution)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(solve, start))
    first: _State = (latent.loc, jnp.zeros_like(start), start, _NEAR / 2, 0, blank)
    surface, weights, _, change, _, (working, solution) = jax.lax.while_loop(
        lambda state: (state[3] > tolerance) & (state[4] < _MOST_STEPS), advance, first
    )
    log_det = solution.factor.log_det - jnp.log(jnp.abs(blocks.determinants(working.noise))).sum()
    value = height(surface, weights) - (log_det + solution.log_pivots.sum()) / 2
    value += seen.log_density(surface) - seen.kernel(surface)
    is_found = (change < 1e-4) & jnp.isfinite(value)
    return _Mode(surface, working, solution, jnp.where(is_found, value, -jnp.inf))


def _leverage(solver: Solver, solution: Solution, noise: Array) -> Array:
    explained = blocks.squares(solution.correction, blocks.predictors(noise))
    precision = solver.inverse_diagonal(solution.factor) - explained
    return (blocks.identity(noise) - blocks.product(precision, noise)) * solver.is_real


def _variances(leverage: Array, noise: Array) -> Array:
    return jnp.maximum(leverage * noise, 1e-12)


def _skew(
    solver: Solver, seen: Observations, mode: _Mode, leverage: Array, slope: Scalar = 0
) -> _Skew:
    """`slope` is that in the mode of any further term of the log likelihood."""
    solution, noise = mode.solution, mode.working.noise
    variances = blocks.product(noise, leverage)
    growth = jax.grad(lambda surface: jnp.sum(variances * seen.slopes(surface)[1]))(mode.surface)
    shift = blocks.times(noise, slope - growth / 2)
    solved = solver.solve(solution.factor, shift[:, None])[:, 0]
    return _Skew(leverage, shift, solved - solution.correction @ (shift @ solution.correction))


def _corrected(
    solver: Solver, latent: Latent, mode: _Mode, skew: _Skew
) -> tuple[_Mode, _Skew, _Correction]:
    """The mode with the corrected value, and what that value's gradient needs."""
    seen, noise = latent.seen, mode.working.noise
    variances = _variances(skew.leverage, noise)
    value, (in_mode, c) = jax.value_and_grad(seen.correction, (0, 1))(mode.surface, variances)
    other = noise / jnp.maximum(1 - _STEP * c * noise, 0.5)
    problem = latent.given(mode.working._replace(noise=other))
    solution = least_squares(solver, problem)
    in_log_weight = (skew.leverage - _leverage(solver, solution, other) * other / noise) / _STEP
    return (
        mode._replace(value=jnp.where(jnp.isfinite(value), mode.value + value, -jnp.inf)),
        _skew(solver, seen, mode, skew.leverage - 2 * in_log_weight, in_mode),
        _Correction(variances, problem, solution),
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
    steps = (change.covariance, change.variances, change.loc, change.seen.params)
    products = jax.tree.map(lambda slope, step: jnp.sum(slope * step), _gradient(*primals), steps)
    return _value(*primals), sum(jax.tree.leaves(products), jnp.zeros(()))


@jax.custom_jvp
def _gradient(
    latent: Latent, solver: Solver, mode: _Mode, skew: _Skew, correction: _Correction | None
) -> tuple[object, ...]:
    """In Σ, the weights' variances, loc and the family's parameters.

    Terms in u differentiate the mode implicitly.
    The mode solves η = loc + Xβ + Σg(η), so dη = W⁻¹P (dloc + dΣ a) + (W⁻¹ − W⁻¹PW⁻¹) dg.
    """
    a, u, noise = mode.solution.weights, skew.weights, mode.working.noise
    problem = latent.given(mode.working)

    def through_mode(covariance: Covariance, variances: Array) -> Array:
        changed = problem._replace(covariance=covariance, variances=variances)
        return u @ likelihood.multiply(solver, changed, a)

    def in_family(params: Params) -> Array:
        seen = replace(latent.seen, params=params)
        slope, weight = seen.slopes(mode.surface)
        direct = seen.log_density(mode.surface)
        direct -= jnp.sum(blocks.product(noise, skew.leverage) * weight) / 2
        if correction:
            direct += seen.correction(mode.surface, correction.variances)
        return direct + (skew.shift - blocks.times(noise, u)) @ slope

    def of_deviance(noisy: Problem, solution: Solution) -> tuple[Covariance, Array]:
        columns = jnp.column_stack([a, solution.correction])
        in_covariance = solver.gradient(noisy.covariance, solution.factor, columns)
        in_variances = likelihood.slopes_in_variances(noisy, solution, columns)
        return replace(in_covariance, noise=None), in_variances

    direct = of_deviance(problem, mode.solution)
    if correction:
        nudged = of_deviance(correction.nudged, correction.solution)
        direct = jax.tree.map(lambda here, there: here - 2 * (here - there) / _STEP, direct, nudged)
    both = direct, jax.grad(through_mode, (0, 1))(latent.covariance, latent.variances)
    in_terms = jax.tree.map(lambda first, second: second - first / 2, *both)
    return *in_terms, a + u, jax.grad(in_family)(latent.seen.params)


@_gradient.defjvp
@own_settings
def _no_second_derivative(primals: _Arguments, tangents: _Arguments) -> NoReturn:
    raise InputError(
        "The Laplace approximation has first derivatives only. Take differences of jax.grad."
    )
