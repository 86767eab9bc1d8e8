"""NUTS, in the coordinates that the Laplace approximation makes round."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import build_adaptation_schedule
from numpyro.infer.util import ParamInfo

from stbayes.inference.laplace import Approximation, evaluate
from stbayes.inference.target import Target
from stbayes.progress import Advance
from stbayes.runtime import Array, in_parallel, namespace

# Steps between returns to Python, where progress is shown and an interrupt is heard.
_CHUNK = 10
# A shorter warm-up learns a worse mass matrix than the Laplace approximation supplies.
_WARMUP_TO_ADAPT_MASS = 400

_Position = TypeVar("_Position", np.ndarray, jax.Array)
_Frame = tuple[Array, Array]  # the approximation's mode and root
_Progress = tuple[HMCState, dict[str, jax.Array]]  # with the record of the steps


class Tuning(NamedTuple):
    warmup: int
    target_accept: float
    scores: int = 0  # further coordinates, after the approximation's, that need no whitening


def run_chains(
    target: Target,
    approximation: Approximation,
    tuning: Tuning,
    shape: tuple[int, int],
    seed: np.random.SeedSequence,
    parallel: bool,
    advance: Advance,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Positions (chains, draws, d), and the sampler's statistics under ArviZ's names."""
    chains, draws = shape
    frame, length = (approximation.mode, approximation.root), tuning.warmup + draws

    def chain(seed: np.random.SeedSequence) -> Iterator[dict[str, np.ndarray]]:
        rng = np.random.default_rng(seed)
        key = jax.random.PRNGKey(rng.integers(2**31))
        state = _begin(_scatter(target, frame, tuning.scores, rng), key, tuning)
        for _ in range(chunks := math.ceil(length / _CHUNK)):
            state, record = _continue(target, frame, state, tuning)
            yield jax.device_get(record)
            advance(1 / (chains * chunks))

    runs = in_parallel(chain, seed.spawn(chains), parallel)
    record, kept = {}, slice(tuning.warmup, length)
    for name in runs[0][0]:
        record[name] = np.array([np.concatenate([c[name] for c in run])[kept] for run in runs])
    record["tree_depth"] = np.floor(np.log2(record["n_steps"])).astype(int) + 1
    return _place(frame, record.pop("position")), record


def _place(frame: _Frame, whitened: _Position) -> _Position:
    mode, root = frame
    parts = [mode + whitened[..., : len(mode)] @ root.T, whitened[..., len(mode) :]]
    return namespace(*parts).concatenate(parts, axis=-1)


def _scatter(target: Target, frame: _Frame, scores: int, rng: np.random.Generator) -> ParamInfo:
    """A start about a standard deviation from the mode, so that R-hat can tell chains apart."""
    count = len(frame[0])
    offset = rng.normal(size=count + scores)
    for start in (offset, offset / 4, 0 * offset):
        value, gradient = evaluate(target, _place(frame, start))
        if np.isfinite(value):
            break
    whitened = np.append(gradient[:count] @ frame[1], gradient[count:])
    return ParamInfo(start, np.float64(value), whitened)


def _kernel(
    potential: Callable[[jax.Array], jax.Array], start: ParamInfo, key: jax.Array, tuning: Tuning
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    initialise, step = hmc(potential, algo="NUTS")
    state = initialise(
        start,
        tuning.warmup,
        step_size=0.3,
        adapt_mass_matrix=tuning.warmup >= _WARMUP_TO_ADAPT_MASS,
        dense_mass=not tuning.scores,
        target_accept_prob=tuning.target_accept,
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


@functools.partial(jax.jit, static_argnames="tuning")
def _begin(start: ParamInfo, key: jax.Array, tuning: Tuning) -> HMCState:
    state = _kernel(jnp.sum, start, key, tuning)[0]  # The start brings its own potential.
    if tuning.warmup >= _WARMUP_TO_ADAPT_MASS:
        return state
    # NumPyro restarts the step size's tuning in each window, which leaves only the last few steps
    # to settle it. With no mass matrix to learn, the whole warm-up can be that last window.
    last = len(build_adaptation_schedule(tuning.warmup)) - 1
    adapting = state.adapt_state
    return state._replace(adapt_state=adapting._replace(window_idx=adapting.window_idx + last))


@functools.partial(jax.jit, static_argnames="tuning")
def _continue(target: Target, frame: _Frame, state: HMCState, tuning: Tuning) -> _Progress:
    def potential(whitened: jax.Array) -> jax.Array:
        return target.potential(_place(frame, whitened))

    # NumPyro's step function takes its settings from a call to its initialiser.
    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernel(potential, here, state.rng_key, tuning)[1]

    def advance(state: HMCState, _: None) -> _Progress:
        state = step(state)
        return state, {
            "position": state.z,
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }

    return jax.lax.scan(advance, state, length=_CHUNK)
