"""Generalised least squares and the Gaussian likelihood, written once for every solver."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from stbayes.covariance.parts import square_root
from stbayes.covariance.total import Covariance
from stbayes.runtime import Array, own_settings
from stbayes.solvers.interface import Factor, Solver


class Problem(NamedTuple):
    """y ~ Normal(Zu + Xβ, Σ): everything that the likelihood can be differentiated in.

    The weights u of small dense terms, such as smooths, are independent and normal. They are solved
    for beside β, so that every solver has them and Σ stays as it is.
    """

    covariance: Covariance
    design: Array  # [Z, X] (n, k + p), where either may be 0
    response: Array  # y (n,)
    variances: Array  # of u (k,)


class Working(NamedTuple):
    """Gaussian data that say of the surface what the counts say."""

    response: Array  # z (n,)
    noise: Array  # 1 / W (n,)


class Solution(NamedTuple):
    """Penalised least squares for b = (u, β). The REML projection is P = Σ⁻¹ − CC′."""

    factor: Factor
    coefficients: jax.Array  # b̂
    root: jax.Array  # L, upper triangular, with LL′ the covariance of b
    correction: jax.Array  # C = Σ⁻¹[Z, X]L (n, k + p)
    weights: jax.Array  # a = Py = Σ⁻¹(y − [Z, X]b̂) (n,)
    quadratic: jax.Array  # y′Py
    log_pivots: jax.Array  # each column's share of the log determinant, once it is integrated out
    information: jax.Array  # diag(Z′Σ⁻¹Z) (k,)
    working: Working | None = None  # for counts, the data that this is the solution for
    mode: Array | None = None  # and the surface's mode, from which a nearby search can start
    leverage: Array | None = None  # and each row's posterior variance there, over its noise


_Inputs = tuple[Problem, Solver, Solution]


def least_squares(solver: Solver, problem: Problem) -> Solution:
    """Factorise Σ and solve for β̂. Autodiff sees the result as a constant."""
    problem = jax.lax.stop_gradient(problem)
    factor = solver.factor(problem.covariance)
    return solution_from(problem, factor, functools.partial(solver.solve, factor))


def solve_differentiably(
    solver: Solver, covariance: Covariance, factor: Factor, columns: Array
) -> jax.Array:
    """Σ⁻¹B, with derivatives in Σ and B by implicit differentiation."""
    multiply = functools.partial(solver.multiply, covariance)
    return jax.lax.custom_linear_solve(
        multiply, columns, lambda _, columns: solver.solve(factor, columns), symmetric=True
    )


def solution_from(problem: Problem, factor: Factor, solve: Callable[[Array], Array]) -> Solution:
    """`solve` gives Σ⁻¹B. The weights are in units of their standard deviations, which may be 0."""
    _, design, response, variances = problem
    solved, count = jnp.asarray(solve(jnp.column_stack([design, response]))), len(variances)
    gram, is_weight = jnp.matmul(design.T, solved[:, :-1]), np.arange(design.shape[1]) < count
    sd = jnp.ones(design.shape[1]).at[:count].set(square_root(variances))
    penalised = sd[:, None] * gram * sd + np.diag(1.0 * is_weight) if count else gram
    lower = jax.lax.linalg.cholesky(penalised, symmetrize_input=False)
    root = solve_triangular(lower, jnp.diag(sd), lower=True).T
    correction = solved[:, :-1] @ root
    score = response @ correction
    weights = solved[:, -1] - correction @ score
    log_pivots = 2 * jnp.log(jnp.diagonal(lower)) - math.log(2 * math.pi) * ~is_weight
    rest = jnp.matmul(response, weights), log_pivots, jnp.diagonal(gram)[:count]
    return Solution(factor, root @ score, root, correction, weights, *rest)


def slopes_in_variances(problem: Problem, solution: Solution, columns: Array) -> jax.Array:
    """As `Solver.gradient`, in the variances of u: diag(Z′(Σ⁻¹ − BB′)Z)."""
    penalised = problem.design[:, : len(problem.variances)]
    return solution.information - jnp.sum((penalised.T @ columns) ** 2, axis=1)


def multiply(solver: Solver, problem: Problem, vector: Array) -> jax.Array:
    """(Σ + Z cov(u) Z′) times a vector."""
    penalised = problem.design[:, : len(problem.variances)]
    product = solver.multiply(problem.covariance, vector[:, None])[:, 0]
    return product + penalised @ (problem.variances * (vector @ penalised))


def _integrated(restricted: bool, solution: Solution) -> slice:
    """The columns whose coefficients are integrated out: ML leaves β at its estimate."""
    return slice(None if restricted else len(solution.information))


def _value(restricted: bool, solver: Solver, solution: Solution) -> jax.Array:
    """−2ℓ = log|Σ| + y′Py + n log 2π, and for REML also log|X′Σ⁻¹X| − p log 2π.

    Dumelle et al. (2021), equations 19 and 20, whose Σ includes Z cov(u) Z′.
    """
    deviance = solution.factor.log_det + solution.quadratic + solver.size * math.log(2 * math.pi)
    deviance += solution.log_pivots[_integrated(restricted, solution)].sum()
    # A failed factorisation must repel optimisers and samplers, whatever numbers it left behind.
    # The quadratic of an exact fit may round to just below zero.
    is_sound = jnp.isfinite(deviance) & (solution.quadratic > -1e-10)
    return jnp.where(is_sound, -deviance / 2, -jnp.inf)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(
    restricted: bool, problem: Problem, solver: Solver, solution: Solution
) -> jax.Array:
    """ℓ with β integrated out under a flat prior (`restricted`), or else at β̂."""
    return _value(restricted, solver, solution)


@log_likelihood.defjvp
@own_settings
def _tangent(restricted: bool, primals: _Inputs, tangents: _Inputs) -> tuple[jax.Array, jax.Array]:
    gradient = _gradient(restricted, *primals)
    products = jax.tree.map(lambda slope, step: jnp.sum(slope * step), gradient, tangents[0])
    value = log_likelihood(restricted, *primals)
    return value, jnp.asarray(sum(jax.tree.leaves(products)), value.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(restricted: bool, problem: Problem, solver: Solver, solution: Solution) -> Problem:
    """∂ℓ/∂Σ = (aa′ − P) / 2, with Σ⁻¹ in place of P for ML."""
    a, chosen = solution.weights, _integrated(restricted, solution)
    correction, root = solution.correction[:, chosen], solution.root[:, chosen]
    columns = jnp.column_stack([a, correction])
    in_covariance = solver.gradient(problem.covariance, solution.factor, columns)
    return Problem(
        jax.tree.map(lambda slope: -slope / 2, in_covariance),
        a[:, None] * solution.coefficients - correction @ root.T,
        -a,
        -slopes_in_variances(problem, solution, columns) / 2,
    )


@_gradient.defjvp
@own_settings
def _second_derivative(
    restricted: bool, primals: _Inputs, tangents: _Inputs
) -> tuple[Problem, Problem]:
    """Hessians are rare, so they take plain autodiff through an n × n matrix on every solver."""
    problem, solver, _ = primals

    def plain(problem: Problem) -> jax.Array:
        lower = jnp.linalg.cholesky(solver.matrix(problem.covariance))
        factor = Factor(2 * jnp.log(jnp.diagonal(lower)).sum(), None)
        solve = functools.partial(cho_solve, (lower, True))
        return _value(restricted, solver, solution_from(problem, factor, solve))

    return jax.jvp(jax.grad(plain), (problem,), (tangents[0],))


def average_information(solver: Solver, solution: Solution, changes: Array) -> jax.Array:
    """½ a′ Σᵢ P Σⱼ a (k, k), given the columns Σᵢa (n, k) with Σᵢ = ∂Σ/∂θᵢ.

    It is the mean of the observed and expected information, less terms that average to zero, and
    needs no trace.
    """
    projected = solution.correction.T @ changes
    return (changes.T @ solver.solve(solution.factor, changes) - projected.T @ projected) / 2
