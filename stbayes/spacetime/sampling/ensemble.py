"""One stratum's posterior: draws of its parameters, and everything that follows from them."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from stbayes.covariance.correlations import MARKOV
from stbayes.errors import InputError
from stbayes.families.counts import log_mixed
from stbayes.inference.sampling import Draws, Sampler, draw_posterior
from stbayes.inference.target import Target
from stbayes.progress import progress
from stbayes.runtime import Array, bucket, float64, in_parallel, pad, serial_blas
from stbayes.solvers.likelihood import least_squares
from stbayes.spacetime.declaration import Declaration, integrated_model
from stbayes.spacetime.estimation.coordinates import unit_of
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.estimation.plausible import plausible_sets
from stbayes.spacetime.estimation.search import default_starts, interior_start
from stbayes.spacetime.parts import field
from stbayes.spacetime.parts.latent import Working
from stbayes.spacetime.prediction.kriging import Conditional, Kriging, solve_model
from stbayes.spacetime.sampling.whitening import Exact
from stbayes.spacetime.setup.mean import site_name
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.cells import Cells

# Beyond these sizes whole fields cost more to draw, or to keep, than kriging each total does. A
# fit factorises the sites' correlation for few sets of parameters, so it can take more of them.
MOST_POINTS, MOST_POINTS_OF_A_FIT, MOST_GRID, MOST_VALUES = 1500, 5000, 10**6, 10**8
# A fit draws this many sets of parameters, and more in step with any draws beyond the usual.
SETS, SETS_IF_LARGE, _USUAL_DRAWS = 64, 16, 4000
_MOST_WORK = 2e12
_BATCH = 16
# NUTS draws the surface itself, which is then kriged as data with this little noise.
_JITTER = 1e-6


class Ensemble:
    """Arrays of draws here have one leading axis, which runs through the chains in turn."""

    def __init__(
        self,
        stratum: Stratum,
        declaration: Declaration,
        draws: Draws,
        sampler: Sampler,
        number: int,
        working: Sequence[Working | None] = (None,),
    ) -> None:
        self.stratum, self.size = stratum, math.prod(sampler.shape)
        self.declaration, self.draws, self._working = declaration, draws, working
        self._mean = stratum.mean_with_priors if declaration.columns else stratum.mean
        self._entropy = (int(sampler.seed), number)
        with jax.enable_x64():
            self._on_device = jax.device_put(declaration)

    @classmethod
    def sampled(
        cls, stratum: Stratum, sampler: Sampler, number: int, advance: Callable[[float], None]
    ) -> "Ensemble":
        stratum.require_covariance("sampling")
        stratum.check_estimable(with_priors=True)
        declaration, turn = stratum.declare(with_priors=True), {}
        if "space_angle" in stratum.free and "space_angle" not in stratum.priors:
            angle = Optimum(stratum, "map", None, lambda _: None).params["space_angle"]
            declaration = replace(declaration, scales=stratum.scales._replace(angle=angle))
            turn = {"space_angle": angle}
        ensemble = cls(stratum, declaration, Draws({}, 1), sampler, number)
        is_exact = stratum.has_counts and sampler.method == "nuts"
        if not declaration.free and not is_exact:
            return ensemble
        units = {name: unit_of(name, declaration) for name in declaration.columns}
        starts = [
            _site_values(ensemble._on_device, interior_start(stratum, declaration, index) | turn)
            for index in range(default_starts(stratum) // 2 if declaration.free else 0)
        ]

        def with_field(sites: Mapping[str, Array]) -> tuple[Target, int]:
            values = {name: sites[name] for name in declaration.free}
            solution = solve_model(declaration, values, "reml")[1]
            response, noise = solution.working
            # Padding would add scores, and NUTS's steps shrink with their number.
            exact = replace(
                stratum.declare(with_priors=True, padded=False), scales=declaration.scales
            )
            model = Exact(exact, (response - noise * solution.weights)[: len(stratum.rows)])
            return Target(model, units), model.size

        with serial_blas(not stratum.cost.threaded):
            ensemble.draws = draw_posterior(
                Target(integrated_model(declaration), units),
                starts,
                sampler,
                ensemble._seed("chains"),
                stratum.cost.suits_parallel_chains,
                advance,
                widen=with_field if is_exact else None,
            )
        return ensemble

    @classmethod
    def around(cls, optimum: Optimum, cells: Cells, sampler: Sampler, number: int) -> "Ensemble":
        """Parameters about a fit's estimates, for drawing the unsurveyed `cells`."""
        stratum, given, size = optimum.stratum, optimum.conditional, math.prod(sampler.shape)
        declaration = stratum.declare(with_priors=optimum.objective.method == "map")
        rng = np.random.default_rng(np.random.SeedSequence([int(sampler.seed), number]).spawn(1)[0])
        is_large = stratum.cost.seconds > 0.25 or not can_draw(stratum, cells, size, SETS + 1)
        wanted = (SETS_IF_LARGE if is_large else SETS) * max(size, _USUAL_DRAWS) // _USUAL_DRAWS
        sets = plausible_sets(optimum, min(wanted, size, SETS if is_large else size), rng)
        # Coefficients that have priors are not integrated out, so each node needs a draw of them.
        count = min((SETS if is_large else 4 * wanted) if declaration.columns else len(sets), size)
        nodes = {n: np.resize([each.values[n] for each in sets], count) for n in stratum.free}
        scores = rng.normal(size=(count, given.root.shape[1]))
        drawn = given.coefficients + (scores - scores.mean(axis=0)) @ given.root.T
        nodes |= dict(zip(map(site_name, stratum.design.terms), drawn.T, strict=True))
        working = [each.working for each in sets]
        return cls(stratum, declaration, Draws(nodes, count), sampler, number, working)

    def can_draw(self, cells: Cells) -> bool:
        return can_draw(self.stratum, cells, self.size, self.draws.count)

    def check_can_draw(self, cells: Cells) -> None:
        check_can_draw(self.stratum, cells, self.size, self.draws.count)

    @property
    def dispersions(self) -> Any:
        """One for each draw, a fixed one, or None."""
        if "dispersion" in self.draws.nodes:
            return np.resize(self.draws.nodes["dispersion"], self.size)
        return self.stratum.fixed.get("dispersion")

    def generators(self, places: Iterable[int]) -> Iterator[np.random.Generator]:
        return (np.random.default_rng([*self._entropy, int(place)]) for place in places)

    @float64
    def draw_field(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of β (draws, p) and of y − Xβ at unsurveyed cells (draws, n_u)."""
        seen, joined = len(self.stratum.rows), self.stratum.cells.join(cells)
        padded = joined.padded(*map(bucket, (len(joined), *joined.shape)))
        rows = pad(np.arange(seen), len(self.declaration.response), len(padded))
        seed = self._seed("field", cells.points)
        gamma, errors = self._over_draws("Drawing the unsurveyed cells", _field, seed, padded, rows)
        mean = self._mean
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
                given = Conditional.at(self._on_device, self._mean, values)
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
        """The free parameters (draws,) and the surface (draws, n), from the prior."""
        keys = self._seed("prior").generate_state(2 * self.size).reshape(-1, 2)
        values, response = jax.device_get(_prior(self._on_device, keys))
        return values, response[:, : len(self.stratum.rows)]

    def _over_draws(
        self, description: str, task: Any, seed: Any, *arguments: Any
    ) -> list[np.ndarray]:
        """Run task(declaration, values, working, keys, *arguments) at each node, a key a draw."""
        count, repeats = self.draws.count, math.ceil(self.size / self.draws.count)
        keys = seed.generate_state(2 * count * repeats).reshape(count, repeats, 2)
        arguments, cost = jax.device_put(arguments), self.stratum.cost
        with progress(description, count) as advance, serial_blas(not cost.threaded):

            def batch(first: int) -> Iterator[Any]:
                for node in range(first, min(first + _BATCH, count)):
                    values = {name: self.draws.nodes[name][node] for name in self.declaration.free}
                    yield jax.device_get(
                        task(
                            self._on_device, values, self._working_at(node), keys[node], *arguments
                        )
                    )
                    advance(1)

            batches = in_parallel(batch, range(0, count, _BATCH), cost.suits_parallel_chains)
        outputs = zip(*(result for batch in batches for result in batch), strict=True)
        return [self._in_draw_order(np.array(output)) for output in outputs]

    def _working_at(self, node: int) -> Working | None:
        if "surface" not in self.draws.nodes:
            return self._working[node % len(self._working)]
        surface = pad(self.draws.nodes["surface"][node], len(self.declaration.response))
        return Working(surface, np.full(len(surface), _JITTER))

    def _in_draw_order(self, by_node: np.ndarray) -> np.ndarray:
        """(nodes, repeats, k) as (draws, k)."""
        return np.concatenate(np.swapaxes(by_node, 0, 1))[: self.size]

    def _seed(self, purpose: str, request: Any = b"") -> np.random.SeedSequence:
        """The same request gets the same draws, and another request independent ones."""
        digest = hashlib.sha256(purpose.encode() + np.asarray(request).tobytes()).digest()
        return np.random.SeedSequence([*self._entropy, int.from_bytes(digest)])


def can_draw(stratum: Stratum, cells: Cells, size: int, nodes: int) -> bool:
    """Whether `size` whole fields over the surveyed cells and these are within reach."""
    sites, times = stratum.cells.join(cells).shape
    if stratum.structure.name == "independent":
        return size * (len(cells) + len(stratum.rows)) <= MOST_VALUES and sites * times <= MOST_GRID
    factorised = sites if stratum.structure.time_corr in MARKOV else max(sites, times)
    return (
        factorised <= (MOST_POINTS if nodes > SETS else MOST_POINTS_OF_A_FIT)
        and sites * times <= MOST_GRID
        and size * sites * times * factorised <= _MOST_WORK
        and size * len(cells) <= MOST_VALUES
    )


def check_can_draw(stratum: Stratum, cells: Cells, size: int, nodes: int) -> None:
    if not can_draw(stratum, cells, size, nodes):
        sites, times = stratum.cells.join(cells).shape
        raise InputError(
            f"This problem is too large for the {stratum.family} family, which draws every cell: "
            f"{size:,} draws of {len(cells):,} unsurveyed cells at {sites:,} sites and {times:,} "
            f"times. The limits are {MOST_VALUES:,} drawn values, and {MOST_POINTS_OF_A_FIT:,} "
            f"sites for a fit or {MOST_POINTS:,} for a posterior. Take fewer draws, split the "
            "region with strata=, or use the gaussian family."
        )


_site_values = jax.jit(Declaration.site_values)


@jax.jit
def _field(
    declaration: Declaration, values: Any, working: Any, keys: Array, cells: Cells, rows: Array
) -> Any:
    problem = declaration.problem(values, working)
    sampler = field.conditional_sampler(declaration.solver, problem, cells, rows)
    # Equal batches, each with about a million cells, so that one compiled step serves them all.
    batches = math.ceil(len(keys) * math.prod(cells.shape) / 10**6)
    order = np.resize(np.arange(len(keys)), (batches, math.ceil(len(keys) / batches)))
    drawn = jax.lax.map(jax.vmap(sampler), keys[order])
    return [each.reshape(order.size, each.shape[-1])[: len(keys)] for each in drawn]


@jax.jit
def _checks(
    declaration: Declaration, values: Any, working: Any, keys: Array
) -> tuple[Array, Array]:
    """Given the others, yᵢ is normal with the residual aᵢ / Pᵢᵢ and the variance 1 / Pᵢᵢ."""
    solver, problem = declaration.solver, declaration.problem(values, working)
    solution = least_squares(solver, problem)
    inverse = solver.inverse_diagonal(solution.factor)
    precision = inverse - jnp.sum(solution.correction**2, axis=1)
    density = (jnp.log(precision / (2 * jnp.pi)) - solution.weights**2 / precision) / 2
    if declaration.has_counts:
        # That is the surface's distribution, less the working noise. The count's is its mixture.
        _, loc, _, layer = declaration.latent(values)
        mean = layer.log_areas + loc + problem.response - solution.weights / precision
        variance = jnp.maximum(1 / precision - problem.covariance.noise, 1e-12)
        density = log_mixed(layer.counts, mean, variance, layer.dispersion)
    # The others say nothing of a row that has a coefficient to itself.
    density = jnp.where(precision > 1e-9 * inverse, density, jnp.nan)
    errors = jax.vmap(lambda key: field.draw(key, problem.covariance, solver.cells))(keys)
    return jnp.broadcast_to(density, errors.shape), errors


@jax.jit
def _prior(declaration: Declaration, keys: Array) -> Any:
    def draw(key: Array) -> Any:
        first, second = jax.random.split(key)
        values = handlers.seed(declaration.sample_parameters, first)()
        return values, declaration.distribution(values).sample(second)

    return jax.lax.map(draw, keys)
