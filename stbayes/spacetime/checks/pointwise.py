"""Each surveyed row's distribution given the others, at each draw of the parameters.

With the fields integrated out, this is what importance sampling needs to leave a row out
(Bürkner, Gabry and Vehtari 2021). A replicate must come from the same distribution, or its
weighted quantiles would not be those of leaving the row out.
"""

import functools
import math
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from stbayes.covariance import blocks
from stbayes.errors import quoted, warn
from stbayes.formulas.formula import Formula
from stbayes.inference.sampling import Sampler
from stbayes.posterior import Pointwise
from stbayes.progress import progress
from stbayes.runtime import Array, Params, float64, in_parallel, pad
from stbayes.solvers.likelihood import Working, least_squares
from stbayes.spacetime.estimation.unknowns import system_of
from stbayes.spacetime.marginal import Laplace, Marginal
from stbayes.spacetime.prediction.from_prior import FromPrior
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.tables import checks


@float64
def of_posterior(
    spec: Specification, sampler: Sampler, thetas_of: Mapping[Label, ParameterDraws]
) -> Pointwise:
    frame, family = spec.survey.frame, spec.family
    surveyed, rng = np.flatnonzero(frame.surveyed), np.random.default_rng([*sampler.entropy, 2**21])
    # A delta family's parts add their log densities, and multiply their draws.
    density = np.zeros((math.prod(sampler.shape), len(surveyed)))
    replicates = np.ones(density.shape)
    for thetas in thetas_of.values():
        stratum, seed = thetas.stratum, thetas.seed("checks")
        if "weights" in thetas.draws.nodes:
            found = _given_weights(thetas, rng)
        else:
            found = thetas.over_draws("Leaving each observation out", _left_out, seed)
        own, surfaces = found[0][:, : len(stratum.rows)], found[1][:, : len(stratum.response)]
        if not family.is_latent:
            own = own - np.log(stratum.areas if family.is_linear else stratum.counts)
        params = {name: draws[:, None] for name, draws in thetas.own_params.items()}
        surfaces, given = stratum.family.as_one(np.nan_to_num(surfaces), params)
        drawn = stratum.family.respond(rng, surfaces, stratum.areas, given)
        columns = np.searchsorted(surveyed, stratum.rows)
        density[:, columns] += own
        replicates[:, columns] *= np.where(np.isnan(own), np.nan, drawn)
    if spec.formula.is_transformed:
        slopes = spec.formula.log_slopes(frame.table.iloc[surveyed])
        density += slopes if np.isfinite(slopes).all() else 0
    return Pointwise(density, replicates)


def _given_weights(thetas: ParameterDraws, rng: np.random.Generator) -> list[np.ndarray]:
    """As `_left_out`. Many rows bear on each weight, so only own errors are integrated out."""
    stratum, nodes, declaration = thetas.stratum, thetas.draws.nodes, thetas.on_device
    system = system_of(declaration.solver)
    coefficients = thetas.mean.coefficients(nodes["solved"], nodes)
    surfaces = coefficients @ stratum.by_predictor(stratum.matrix).T + stratum.on_first(
        stratum.offset
    )
    densities = np.empty((thetas.size, len(stratum.rows)))

    def visit(draws: np.ndarray) -> Iterator[None]:
        for draw in draws:
            values = thetas.values_at(draw)
            params: Params = {**stratum.fixed, **values}
            covariance, scale = stratum.structure.covariance(params), stratum.scale(params)
            mixing = tuple(
                np.array(m) if (m := getattr(p, "mixing", ())) else None for p in covariance.parts
            )
            field = system.entries(mixing).design @ nodes["weights"][draw]
            surfaces[draw] += np.resize(scale, len(field)) * field
            own = np.hstack([each.diagonal * scale**2 for each in covariance.of_each_predictor()])
            at = (pad(each, len(declaration.offset)) for each in (surfaces[draw], own))
            found = _given_surface(declaration, values, *at, bool(stratum.like.diagonal))
            densities[draw], sds[draw] = np.asarray(found)[: len(stratum.rows)], np.sqrt(own)
            yield advance(1)

    sds = np.empty(surfaces.shape, np.float32)
    with progress("Leaving each observation out", thetas.size) as advance:
        in_parallel(visit, np.array_split(np.arange(thetas.size), 8))
    return [densities, rng.normal(surfaces, sds)]


@functools.partial(jax.jit, static_argnums=4)
def _given_surface(
    declaration: Laplace, values: Params, surface: Array, variances: Array, has_errors: bool
) -> Array:
    seen = declaration.latent(values).seen
    if not has_errors:
        return seen.distribution(surface).log_prob(seen.counts)
    variances = blocks.of_diagonal(jnp.maximum(variances, 1e-12), seen.family.predictors)
    return seen.family.log_mixed(seen.counts, surface, variances, seen.log_areas, seen.params)


def of_prior(spec: Specification, sampler: Sampler, drawn: FromPrior) -> Pointwise:
    """Whole new surveys, which have no log-likelihood."""
    surveyed, tasks = np.flatnonzero(spec.survey.frame.surveyed), []
    for label, each in spec.strata.items():
        columns, size = np.searchsorted(surveyed, each.rows), len(each.rows)
        by_row = each.areas, each.variance_design, each.offset, np.zeros((size, 0))
        alone = sparse.eye_array(size, format="csr")
        tasks.append((label, Task(label, columns, each.cells, each.matrix, alone, *by_row, False)))
    replicates = np.zeros((math.prod(sampler.shape), len(surveyed)))
    for parts in spec.wholes(tasks):
        replicates[:, parts[0].totals] = drawn.sums(parts)
    return Pointwise(np.zeros(0), replicates)


def warn_of(spec: Specification, thetas_of: Mapping[Label, ParameterDraws]) -> None:
    frame, lone = spec.survey.frame, []
    for thetas in thetas_of.values():
        basis = thetas.mean.basis
        leverage = np.sum(basis**2 / np.sum(basis**2, axis=0), axis=1)
        lone += list(np.resize(thetas.stratum.rows, len(basis))[leverage > 1 - 1e-9])
    if lone:
        warn(
            "The pointwise log-likelihood is NaN for "
            f"{checks.name_rows(frame.table, np.unique(lone))}, which the other rows cannot "
            "predict because a coefficient rests on it alone. Merge that factor level, or give its "
            "coefficient a prior."
        )
    if spec.formula.is_transformed:
        _warn_of_jacobian(spec.formula, frame.table[frame.surveyed])


def _warn_of_jacobian(formula: Formula, surveyed: pd.DataFrame) -> None:
    """It makes the density of log(count) one of count, which az.compare needs to be fair."""
    slopes, (first, *others) = formula.log_slopes(surveyed), formula.response_columns
    if (has_none := ~np.isfinite(slopes)).any():
        warn(
            f"'{formula.response}' has no finite, nonzero slope in '{first}' on "
            f"{checks.name_rows(surveyed, has_none)}, so the pointwise log-likelihood is that of "
            "the transformed values. Use az.compare only among models of this same response."
        )
    elif others:
        warn(
            f"The pointwise log-likelihood of '{formula.response}' is that of '{first}', given "
            f"{quoted(others)}. Use az.compare only among models of '{first}'."
        )


@jax.jit
def _left_out(
    declaration: Marginal, values: Params, working: Working | None, keys: Array
) -> list[Array]:
    """Each observation's log density, and draws of its surface: (draws, n) each.

    Given the others, yᵢ is normal with the residual aᵢ / Pᵢᵢ and the variance 1 / Pᵢᵢ.
    """
    solver, problem = declaration.solver, declaration.problem(values, working)
    solution = least_squares(solver, problem)
    inverse = solver.inverse_diagonal(solution.factor)
    precision = inverse - blocks.squares(solution.correction, declaration.family.predictors)
    # The others say nothing of a row that has a coefficient to itself.
    is_lone = blocks.determinants(precision) <= 1e-9 * blocks.determinants(inverse)
    variance = blocks.inverse(jnp.where(is_lone, jnp.nan, precision))
    errors = blocks.times(variance, solution.weights)
    mean = declaration.gaussian(values)[1] + problem.response - errors
    if isinstance(declaration, Laplace):
        # That is the surface's distribution, with the working noise. The count's is its mixture.
        seen = declaration.latent(values).seen
        variance = blocks.at_least(variance - problem.covariance.noise, 1e-12)  # type: ignore[operator]
        density = seen.family.log_mixed(seen.counts, mean, variance, seen.log_areas, seen.params)
    else:
        density = -(jnp.log(2 * jnp.pi * variance) + errors**2 / variance) / 2
    scores = jax.vmap(lambda key: jax.random.normal(key, mean.shape))(keys)
    surfaces = mean + blocks.times(blocks.root(variance), scores.T).T
    return [jnp.broadcast_to(density, (len(keys), len(density))), surfaces]
