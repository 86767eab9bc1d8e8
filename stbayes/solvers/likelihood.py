"""Generalised least squares and the Gaussian likelihood, written once for every solver."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from stbayes.covariance.kronecker import Covariance
from stbayes.runtime import Array, own_settings
from stbayes.solvers.dense import DenseSolver
from stbayes.solvers.interface import Factor, Solver


class Problem(NamedTuple):
    """y ~ Normal(Xβ, Σ): everything that the likelihood can be differentiated in."""

    covariance: Covariance
    design: Array  # X (n, p), where p may be 0
    response: Array  # y (n,)


class Working(NamedTuple):
    """Gaussian data that say of the surface what the counts say."""

    response: Array  # z (n,)
    noise: Array  # 1 / W (n,)


class Solution(NamedTuple):
    """Generalised least squares. The REML projection is P = Σ⁻¹ − CC′."""

    factor: Factor
    coefficients: jax.Array  # β̂ (p,)
    root: jax.Array  # L (p, p), with LL′ = (X′Σ⁻¹X)⁻¹
    correction: jax.Array  # C = Σ⁻¹XL (n, p)
    weights: jax.Array  # a = Py = Σ⁻¹(y − Xβ̂) (n,)
    quadratic: jax.Array  # y′Py
    working: Working | None = None  # for counts, the data that this is the solution for
    mode: Array | None = None  # and the surface's mode, from which a nearby search can start
    leverage: Array | None = None  # and each row's posterior variance there, over its noise


_Inputs = tuple[Problem, Solver, Solution]


def least_squares(solver: Solver, problem: Problem) -> Solution:
    """Factorise Σ and solve for β̂. Autodiff sees the result as a constant."""
    covariance, design, response = jax.lax.stop_gradient(problem)
    factor = solver.factor(covariance)
    solved = solver.solve(factor, jnp.column_stack([design, response]))
    return from_solves(factor, design, response, solved)


def solve_differentiably(
    solver: Solver, covariance: Covariance, factor: Factor, columns: Array
) -> jax.Array:
    """Σ⁻¹B, with derivatives in Σ and B by implicit differentiation."""
    multiply = functools.partial(solver.multiply, covariance)
    return jax.lax.custom_linear_solve(
        multiply, columns, lambda _, columns: solver.solve(factor, columns), symmetric=True
    )


def from_solves(factor: Factor, design: Array, response: Array, solved: jax.Array) -> Solution:
    """The solution, given Σ⁻¹[X, y]."""
    gram = jnp.matmul(design.T, solved[:, :-1])
    information = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
    root = solve_triangular(information, jnp.eye(len(information)), lower=True).T
    correction = solved[:, :-1] @ root
    score = response @ correction
    weights = solved[:, -1] - correction @ score
    return Solution(factor, root @ score, root, correction, weights, jnp.matmul(response, weights))


def _value(restricted: bool, solver: Solver, solution: Solution) -> jax.Array:
    """−2ℓ = log|Σ| + y′Py + n log 2π, and for REML also log|X′Σ⁻¹X| − p log 2π.

    Dumelle et al. (2021), equations 19 and 20.
    """
    deviance = solution.factor.log_det + solution.quadratic + solver.size * math.log(2 * math.pi)
    if restricted:
        deviance -= 2 * jnp.log(jnp.diagonal(solution.root) * math.sqrt(2 * math.pi)).sum()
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
    columns = solution.weights[:, None]
    in_design = columns * solution.coefficients
    if restricted:
        columns = jnp.column_stack([columns, solution.correction])
        in_design -= solution.correction @ solution.root.T
    in_covariance = solver.gradient(problem.covariance, solution.factor, columns)
    return Problem(jax.tree.map(lambda g: -g / 2, in_covariance), in_design, -solution.weights)


@_gradient.defjvp
@own_settings
def _second_derivative(
    restricted: bool, primals: _Inputs, tangents: _Inputs
) -> tuple[Problem, Problem]:
    """Hessians are rare, so they take plain autodiff through an n × n matrix on every solver."""
    problem, solver, _ = primals

    def plain(problem: Problem) -> jax.Array:
        covariance, design, response = problem
        if solver.cells.basis is None:
            matrix = DenseSolver(solver.cells, solver.size).matrix(covariance)
        else:
            real = jnp.diag(1.0 * solver.is_real)
            matrix = solver.multiply(covariance, real) + jnp.eye(len(real)) - real
        lower = jnp.linalg.cholesky(matrix)
        solved = jax.scipy.linalg.cho_solve((lower, True), jnp.column_stack([design, response]))
        factor = Factor(2 * jnp.log(jnp.diagonal(lower)).sum(), None)
        return _value(restricted, solver, from_solves(factor, design, response, solved))

    return jax.jvp(jax.grad(plain), (problem,), (tangents[0],))


def average_information(solver: Solver, solution: Solution, changes: Array) -> jax.Array:
    """½ a′ Σᵢ P Σⱼ a (k, k), given the columns Σᵢa (n, k) with Σᵢ = ∂Σ/∂θᵢ.

    It is the mean of the observed and expected information, less terms that average to zero, and
    needs no trace.
    """
    projected = solution.correction.T @ changes
    return (changes.T @ solver.solve(solution.factor, changes) - projected.T @ projected) / 2
