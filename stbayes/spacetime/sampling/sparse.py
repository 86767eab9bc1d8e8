"""The posterior of a latent family on the sparse solver, by either method."""

import math

import jax
import numpy as np

from stbayes.inference import importance, nuts
from stbayes.inference.laplace import approximate
from stbayes.inference.sampling import Draws, Sampler, draws_of, until_mixed
from stbayes.inference.target import Target
from stbayes.progress import Advance
from stbayes.runtime import at_each
from stbayes.solvers.likelihood import Working
from stbayes.spacetime.sampling.integrated import Integrated
from stbayes.spacetime.sampling.preconditioned import Preconditioned
from stbayes.spacetime.sampling.preconditioner import preconditioned

# Each costs a factorisation to draw the weights from, unless it repeats the last.
_NODES = 128


def draw_sparse(
    posterior: Integrated, sampler: Sampler, seed: np.random.SeedSequence, advance: Advance
) -> tuple[Draws, list[Working | None]]:
    """With the working data at each node, if those are known."""
    if sampler.method == "laplace" and (found := _by_importance(posterior, sampler, seed, advance)):
        return found
    model = preconditioned(posterior)
    sampler.check_memory(model.size)
    target = jax.device_put(Target(jax.tree_util.Partial(Preconditioned.recorded, model), {}))
    tuning = nuts.Tuning.of(sampler.warmup, sampler.target_accept, len(model.centre) + model.size)

    def run(advance: Advance) -> Draws:
        how = sampler.shape, seed, True, advance
        return draws_of(target, nuts.run_chains(target, approximate(target, []), tuning, *how))

    return until_mixed(run, sampler.shape, advance), [None]


def _by_importance(
    posterior: Integrated, sampler: Sampler, seed: np.random.SeedSequence, advance: Advance
) -> tuple[Draws, list[Working | None]] | None:
    """None if that fails its check, or if the weights are far from normal."""
    if posterior.stratum.is_corrected:
        return None
    if not posterior.declaration.free:
        return Draws({}, 1), [None]
    rng, working = np.random.default_rng(seed), list[Working | None]()

    def visit(position: np.ndarray) -> tuple[float, Working | None]:
        value, solution = posterior.potential(position)
        advance(1 / 100)
        return value, jax.device_get(solution.working)

    def potentials(positions: np.ndarray) -> list[float]:
        found = at_each(visit, positions, posterior.stratum.cost.suits_parallel_chains)
        working.extend(each for _, each in found)
        return [value for value, _ in found]

    weighed = importance.weigh(potentials, *posterior.normal, rng)
    if not weighed.is_sound:
        return None
    chosen = weighed.chosen(min(_NODES, math.prod(sampler.shape)), rng)
    values = [posterior.values(weighed.positions[each]) for each in chosen]
    nodes = {name: np.array([each[name] for each in values]) for name in values[0]}
    return Draws(nodes, len(chosen), is_weighed=True), [working[i] for i in chosen]
