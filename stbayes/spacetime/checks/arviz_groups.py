"""What ArviZ needs beside a posterior's draws: predictive draws, log-likelihoods and the prior."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from numpyro import handlers

from stbayes.errors import quoted, warn
from stbayes.formulas.formula import Formula
from stbayes.inference.sampling import Sampler
from stbayes.parameters import site_name
from stbayes.runtime import Array, Params, float64
from stbayes.solvers.likelihood import Working, least_squares
from stbayes.spacetime.marginal import Laplace, Marginal
from stbayes.spacetime.prediction.predictive import Predictive
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.tables import checks

# Strata are sampled apart. This is how their statistics stand for one joint sampler's.
_JOINED_BY: dict[str, Callable[..., np.ndarray]] = {
    "diverging": np.any,
    "acceptance_rate": np.mean,
    "step_size": np.min,
    "tree_depth": np.max,
}


def joint_statistics(thetas_of: Mapping[Label, ParameterDraws]) -> dict[str, np.ndarray]:
    runs = [each.draws.statistics for each in thetas_of.values() if each.draws.statistics]
    names = runs[0] if runs else ()
    return {n: _JOINED_BY.get(n, np.sum)([run[n] for run in runs], axis=0) for n in names}


@float64
def groups_of(
    spec: Specification,
    sampler: Sampler,
    thetas_of: Mapping[Label, ParameterDraws],
    drawn: Predictive,
) -> tuple[dict[str, np.ndarray], xr.Dataset | None]:
    """Groups (draws, surveyed rows) on the scale of the counts, and any draws from the prior."""
    frame, family, rng = (
        spec.survey.frame,
        spec.family,
        np.random.default_rng([*sampler.entropy, 2**21]),
    )
    surveyed, size = np.flatnonzero(frame.surveyed), math.prod(sampler.shape)
    # A delta family's parts add their log densities, and multiply their draws.
    density, (replicate, expected) = (
        np.zeros((size, len(surveyed))),
        np.ones((2, size, len(surveyed))),
    )

    def respond(into: np.ndarray, stratum: Stratum, surfaces: np.ndarray, params: Params) -> None:
        own = {name: np.reshape(params[name], (-1, 1)) for name in stratum.structure.extra}
        drawn = stratum.family.respond(rng, surfaces[:, : len(stratum.rows)], stratum.areas, own)
        into[:, np.searchsorted(surveyed, stratum.rows)] *= drawn

    for label, thetas in thetas_of.items():
        stratum, seed = thetas.stratum, thetas.seed("checks")
        both = thetas.over_draws("Leaving each observation out", _pointwise, seed)
        left_out, errors = (each[:, : len(stratum.rows)] for each in both)
        if not family.is_latent:
            left_out = left_out - np.log(stratum.areas if family.is_linear else stratum.counts)
        density[:, np.searchsorted(surveyed, stratum.rows)] += left_out
        surfaces = drawn.coefficients(label) @ stratum.matrix.T + stratum.offset + errors
        respond(replicate, stratum, surfaces, thetas.own_params)
    if (lone := np.isnan(density).any(axis=0)).any():
        warn(
            "The pointwise log-likelihood is NaN for "
            f"{checks.name_rows(frame.table, surveyed[lone])}, which the other rows cannot predict "
            "because a coefficient rests on it alone. Merge that factor level, or give its "
            "coefficient a prior."
        )
    if spec.formula.is_transformed:
        density += _log_jacobian(spec.formula, frame.table.iloc[surveyed])
    groups, parts = {"posterior_predictive": replicate, "log_likelihood": density}, []
    for thetas in thetas_of.values():
        stratum, keys = thetas.stratum, thetas.seed("prior").generate_state(2 * size)
        try:
            values, surfaces = jax.device_get(_prior(thetas.on_device, keys.reshape(-1, 2)))
        except NotImplementedError:
            warn(
                "A prior cannot be sampled, so the prior and prior predictive groups are left out."
            )
            return groups, None
        respond(expected, stratum, surfaces, {**stratum.fixed, **values})
        parts.append(xr.Dataset({name: sampler.label(values[name]) for name in stratum.free}))
        if terms := [term for term in stratum.design.terms if site_name(term) in values]:
            stacked = np.column_stack([values[site_name(term)] for term in terms])
            parts[-1]["coefficients"] = sampler.label(stacked, term=np.array(terms, dtype=object))
    return {**groups, "prior_predictive": expected}, spec.join(parts)


def _log_jacobian(formula: Formula, surveyed: pd.DataFrame) -> np.ndarray | float:
    """It makes the density of log(count) one of count, which az.compare needs to be fair."""
    slopes, (first, *others) = formula.log_slopes(surveyed), formula.response_columns
    if (has_none := ~np.isfinite(slopes)).any():
        warn(
            f"'{formula.response}' has no finite, nonzero slope in '{first}' on "
            f"{checks.name_rows(surveyed, has_none)}, so the pointwise log-likelihood is that of "
            "the transformed values. Use az.compare only among models of this same response."
        )
        return 0.0
    if others:
        warn(
            f"The pointwise log-likelihood of '{formula.response}' is that of '{first}', given "
            f"{quoted(others)}. Use az.compare only among models of '{first}'."
        )
    return slopes


@jax.jit
def _pointwise(
    declaration: Marginal, values: Params, working: Working | None, keys: Array
) -> tuple[Array, Array]:
    """Each observation's log density given the others, and fresh errors: (draws, n) each.

    Given the others, yᵢ is normal with the residual aᵢ / Pᵢᵢ and the variance 1 / Pᵢᵢ.
    """
    solver, problem = declaration.solver, declaration.problem(values, working)
    solution = least_squares(solver, problem)
    inverse = solver.inverse_diagonal(solution.factor)
    precision = inverse - jnp.sum(solution.correction**2, axis=1)
    density = (jnp.log(precision / (2 * jnp.pi)) - solution.weights**2 / precision) / 2
    if isinstance(declaration, Laplace) and problem.covariance.noise is not None:
        # That is the surface's distribution, less the working noise. The count's is its mixture.
        _, loc, _, _, seen = declaration.latent(values)
        mean = loc + problem.response - solution.weights / precision
        variance = jnp.maximum(1 / precision - problem.covariance.noise, 1e-12)
        density = seen.family.log_mixed(seen.counts, mean, variance, seen.log_areas, seen.params)
    # The others say nothing of a row that has a coefficient to itself.
    density = jnp.where(precision > 1e-9 * inverse, density, jnp.nan)
    errors = jax.vmap(lambda key: problem.covariance.draw(key, solver.cells))(keys)
    return jnp.broadcast_to(density, errors.shape), errors


@jax.jit
def _prior(declaration: Marginal, keys: Array) -> tuple[Params, Array]:
    def draw(key: Array) -> tuple[Params, Array]:
        first, second = jax.random.split(key)
        values = handlers.seed(declaration.sample_parameters, first)()
        return values, declaration.distribution(values).sample(second)

    return jax.lax.map(draw, keys)
