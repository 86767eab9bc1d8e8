"""One stratum's posterior: draws of its parameters, and everything that follows from them."""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from stbayes.covariance.correlations import MARKOV
from stbayes.inference.sampling import Draws, Sampler, draw_posterior
from stbayes.inference.target import Target
from stbayes.progress import progress
from stbayes.runtime import Array, bucket, float64, in_parallel, pad, serial_blas
from stbayes.spacetime import field
from stbayes.spacetime.coordinates import unit_of
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.kriging import Conditional, Kriging
from stbayes.spacetime.objective import log_likelihood
from stbayes.spacetime.optimum import Optimum
from stbayes.spacetime.search import default_starts, interior_start
from stbayes.spacetime.stratum import Stratum
from stbayes.survey.cells import Cells

# Beyond these sizes whole fields cost more to draw, or to keep, than kriging each total does.
MOST_POINTS, MOST_GRID, MOST_VALUES = 1500, 10**6, 10**8
_BATCH = 16


class Ensemble:
    """Arrays of draws here have one leading axis, which runs through the chains in turn."""

    def __init__(
        self, stratum: Stratum, sampler: Sampler, number: int, advance: Callable[[float], None]
    ) -> None:
        self.stratum, self.size = stratum, math.prod(sampler.shape)
        self._entropy = (int(sampler.seed), number)
        stratum.require_covariance("sampling")
        declaration, turn = stratum.declare(with_priors=True), {}
        if "space_angle" in stratum.free and "space_angle" not in stratum.priors:
            turn = {
                "space_angle": Optimum(stratum, "reml", None, lambda _: None).params["space_angle"]
            }
            declaration = replace(
                declaration, scales=stratum.scales._replace(angle=turn["space_angle"])
            )
        self.declaration = declaration
        self._on_device = jax.device_put(declaration)
        self.draws = Draws({}, 1)
        if declaration.free:
            units = {name: unit_of(name, declaration) for name in declaration.columns}
            starts = [
                _site_values(self._on_device, interior_start(stratum, declaration, index) | turn)
                for index in range(default_starts(stratum) // 2)
            ]
            with serial_blas(not stratum.cost.threaded):
                self.draws = draw_posterior(
                    Target(declaration, units),
                    starts,
                    sampler,
                    self._seed("chains"),
                    stratum.cost.suits_parallel_chains,
                    advance,
                )

    def can_draw(self, cells: Cells) -> bool:
        sites, times = self.stratum.cells.join(cells).shape
        factorised = sites if self.stratum.structure.time_corr in MARKOV else max(sites, times)
        is_small = factorised <= MOST_POINTS and sites * times <= MOST_GRID
        return is_small and self.size * len(cells) <= MOST_VALUES

    @float64
    def draw_field(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of β (draws, p) and of y − Xβ at unsurveyed cells (draws, n_u)."""
        seen, joined = len(self.stratum.rows), self.stratum.cells.join(cells)
        padded = joined.padded(*map(bucket, (len(joined), *joined.shape)))
        rows = pad(np.arange(seen), len(self.declaration.response), len(padded))
        seed = self._seed("field", cells.points)
        gamma, errors = self._over_draws("Drawing the unsurveyed cells", _field, seed, padded, rows)
        mean = self.stratum.mean_with_priors
        sampled = {name: np.resize(self.draws.nodes[name], self.size) for name in mean.columns}
        return mean.coefficients(gamma, sampled), errors[:, seen : len(joined)]

    @float64
    def draw_totals(self, kriging: Kriging, request: np.ndarray) -> np.ndarray:
        """Draws (draws, k) from each node's kriging distribution, for frames too large to draw."""
        count, repeats = self.draws.count, math.ceil(self.size / self.draws.count)
        rng, draws = np.random.default_rng(self._seed("totals", request)), []
        with progress("Kriging", count) as advance, serial_blas(not self.stratum.cost.threaded):
            for node in range(count):
                values = {name: self.draws.nodes[name][node] for name in self.declaration.free}
                given = Conditional.at(self._on_device, self.stratum.mean_with_priors, values)
                mean, spread = kriging(given, advance)
                noise = rng.normal(size=(repeats, len(mean)))
                if spread.ndim == 2:
                    spread, axes = np.linalg.eigh(spread)
                    draws.append(mean + noise * np.sqrt(np.maximum(spread, 0)) @ axes.T)
                else:
                    draws.append(mean + noise * np.sqrt(np.maximum(spread, 0)))
        return self._in_draw_order(np.array(draws))

    @float64
    def check(self) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's log density given the others, and fresh errors: (draws, n) each."""
        both = self._over_draws("Leaving each observation out", _checks, self._seed("checks"))
        return both[0][:, : len(self.stratum.rows)], both[1][:, : len(self.stratum.rows)]

    @float64
    def draw_prior(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The free parameters (draws,) and the response (draws, n), from the prior."""
        keys = self._seed("prior").generate_state(2 * self.size).reshape(-1, 2)
        values, response = jax.device_get(_prior(self._on_device, keys))
        return values, response[:, : len(self.stratum.rows)]

    def _over_draws(
        self, description: str, task: Any, seed: Any, *arguments: Any
    ) -> list[np.ndarray]:
        """Run task(declaration, values, keys, *arguments) at each node, with one key a draw."""
        count, repeats = self.draws.count, math.ceil(self.size / self.draws.count)
        keys = seed.generate_state(2 * count * repeats).reshape(count, repeats, 2)
        arguments, cost = jax.device_put(arguments), self.stratum.cost
        with progress(description, count) as advance, serial_blas(not cost.threaded):

            def batch(first: int) -> Iterator[Any]:
                for node in range(first, min(first + _BATCH, count)):
                    values = {name: self.draws.nodes[name][node] for name in self.declaration.free}
                    yield jax.device_get(task(self._on_device, values, keys[node], *arguments))
                    advance(1)

            batches = in_parallel(batch, range(0, count, _BATCH), cost.suits_parallel_chains)
        outputs = zip(*(result for batch in batches for result in batch), strict=True)
        return [self._in_draw_order(np.array(output)) for output in outputs]

    def _in_draw_order(self, by_node: np.ndarray) -> np.ndarray:
        """(nodes, repeats, k) as (draws, k)."""
        return np.concatenate(np.swapaxes(by_node, 0, 1))[: self.size]

    def _seed(self, purpose: str, request: Any = b"") -> np.random.SeedSequence:
        """The same request gets the same draws, and another request independent ones."""
        digest = hashlib.sha256(purpose.encode() + np.asarray(request).tobytes()).digest()
        return np.random.SeedSequence([*self._entropy, int.from_bytes(digest)])


_site_values = jax.jit(Declaration.site_values)


@jax.jit
def _field(declaration: Declaration, values: Any, keys: Array, cells: Cells, rows: Array) -> Any:
    problem = declaration.distribution(values)._problem(declaration.response)
    return jax.vmap(field.conditional_sampler(declaration.solver, problem, cells, rows))(keys)


@jax.jit
def _checks(declaration: Declaration, values: Any, keys: Array) -> tuple[Array, Array]:
    """Given the others, yᵢ is normal with the residual aᵢ / Pᵢᵢ and the variance 1 / Pᵢᵢ."""
    solver, solution = declaration.solver, log_likelihood(declaration, values, "reml")[1]
    inverse = solver.inverse_diagonal(solution.factor)
    precision = inverse - jnp.sum(solution.correction**2, axis=1)
    density = (jnp.log(precision / (2 * jnp.pi)) - solution.weights**2 / precision) / 2
    # The others say nothing of a row that has a coefficient to itself.
    density = jnp.where(precision > 1e-9 * inverse, density, jnp.nan)
    covariance = declaration.structure.covariance({**declaration.fixed, **values})
    errors = jax.vmap(lambda key: field.draw(key, covariance, solver.cells))(keys)
    return jnp.broadcast_to(density, errors.shape), errors


@jax.jit
def _prior(declaration: Declaration, keys: Array) -> Any:
    def draw(key: Array) -> Any:
        first, second = jax.random.split(key)
        values = handlers.seed(declaration.sample_parameters, first)()
        return values, declaration.distribution(values).sample(second)

    return jax.lax.map(draw, keys)
