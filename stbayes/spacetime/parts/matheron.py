"""Matheron's rule in JAX: draw the terms from their prior, then krige what that draw misses."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from stbayes.covariance import blocks
from stbayes.runtime import Array
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, solution_from, solve_differentiably
from stbayes.survey.cells import Cells


def conditional_sampler(
    solver: Solver, problem: Problem, cells: Cells, rows: Array, is_expected: bool = False
) -> Callable[[Array], tuple[Array, Array]]:
    """A function from a key to a draw of the coefficients, and of the errors at `cells`.

    `rows` says which of the cells the solver's rows are. The errors are those of Σ₀, so the caller
    multiplies them by any scale of its own cells. With `is_expected` they leave out the nugget.
    """
    covariance, design, response, _ = problem
    factor = solver.factor(jax.lax.stop_gradient(covariance))
    solve = partial(solve_differentiably, solver, covariance, factor)
    solution = solution_from(problem, factor, solve)
    drawn = replace(covariance, scale=None).for_target(is_expected)
    if (count := covariance.predictors) > 1:
        rows = jnp.append(rows, len(cells) + rows)
    is_real = jnp.tile(solver.is_real, count)
    scale = jnp.ones(len(response)) if covariance.scale is None else covariance.scale

    def sample(key: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        shift = jax.random.normal(first, solution.coefficients.shape)
        coefficients = solution.coefficients + solution.root @ shift
        errors = drawn.draw(second, cells)
        seen = scale * errors.at[rows].get(mode="fill", fill_value=0)
        if is_expected:
            seen += is_real * covariance.rough.draw(jax.random.fold_in(key, 2), solver.cells)
        missed = response - design @ coefficients - seen
        if covariance.noise is not None:
            scores = jax.random.normal(jax.random.fold_in(key, 1), missed.shape)
            missed -= is_real * blocks.times(blocks.root(covariance.noise), scores)
        weights = scale[:, None] * solve(missed[:, None])
        spread = jnp.zeros((count * len(cells), 1)).at[rows].set(weights, mode="drop")
        return coefficients, errors + drawn.multiply(cells, spread)[:, 0]

    return sample
