"""NUTS, in the coordinates that the Laplace approximation makes round."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from stbayes.inference.laplace import Approximation, evaluate
from stbayes.inference.target import Target
from stbayes.progress import Advance
from stbayes.runtime import Array, in_parallel, namespace

# A shorter warm-up learns a worse mass matrix than the Laplace approximation supplies.
WARMUP_TO_LEARN_MASS = 400

_Position = TypeVar("_Position", np.ndarray, jax.Array)
_Frame = tuple[Array, Array]  # the approximation's mode and root
_Record = dict[str, np.ndarray]  # of one transition, under ArviZ's names


class Tuning(NamedTuple):
    warmup: int
    target_accept: float
    learns_mass: bool
    scores: int = 0  # further coordinates, after the approximation's, that need no whitening

    @classmethod
    def of(cls, warmup: int, target_accept: float, scores: int = 0) -> "Tuning":
        return cls(int(warmup), float(target_accept), warmup >= WARMUP_TO_LEARN_MASS, scores)

    @property
    def first_step(self) -> int:
        """The number that the chain counts its transitions from.

        NumPyro restarts the step size's tuning in each window, which leaves only the last few
        steps to settle it. A chain that starts past the end of the first window never leaves it.
        """
        return 0 if self.learns_mass else 1000


class Chain:
    """Where one chain stands, with its tuning so far."""

    def __init__(
        self, target: Target, frame: _Frame, tuning: Tuning, rng: np.random.Generator
    ) -> None:
        self.target, self.frame, self.tuning = target, frame, tuning
        key = jax.random.PRNGKey(rng.integers(2**31))
        self.state = _begin(_scatter(target, frame, tuning.scores, rng), key, tuning)

    @property
    def position(self) -> np.ndarray:
        return _place(self.frame, np.asarray(self.state.z))

    @property
    def potential(self) -> float:
        return float(np.asarray(self.state.potential_energy))

    def after(self, transitions: int) -> tuple["Chain", _Record]:
        """With the record of the last."""
        moved = copy.copy(self)
        moved.state = state = _continue(
            self.target, self.frame, self.state, transitions, self.tuning
        )
        record = {
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "lp": -moved.potential,
        }
        return moved, {name: np.array(value) for name, value in record.items()}

    def out_of_resonance(self) -> "Chain":
        """With a step such that a path cannot double from under half an orbit to a whole one.

        In many round dimensions NUTS would then see no U-turn, and go round and round.
        """
        moved, tuned = copy.copy(self), self.state.adapt_state
        step = float(tuned.step_size)
        steps = next((n for n in 2 ** np.arange(1, 11) - 1 if n * step > 1.05 * np.pi), 1)
        shorter = np.float64(min(step, 1.7 * np.pi / steps))
        moved.state = self.state._replace(adapt_state=tuned._replace(step_size=shorter))
        return moved

    def back_at(self, other: "Chain") -> "Chain":
        """With its own tuning and random numbers."""
        moved, names = copy.copy(self), ("z", "z_grad", "potential_energy")
        moved.state = self.state._replace(**{name: getattr(other.state, name) for name in names})
        return moved


def run_chains(
    target: Target,
    approximation: Approximation,
    tuning: Tuning,
    shape: tuple[int, int],
    seed: np.random.SeedSequence,
    parallel: bool,
    advance: Advance,
) -> _Record:
    """Each draw's `position` and statistics (chains, draws, ...)."""
    chains, draws = shape
    frame, length = (approximation.mode, approximation.root), tuning.warmup + draws

    def run(seed: np.random.SeedSequence) -> Iterator[_Record]:
        chain = Chain(target, frame, tuning, np.random.default_rng(seed))
        for number in range(length):
            if number == tuning.warmup and tuning.scores:
                chain = chain.out_of_resonance()
            chain, record = chain.after(1)
            yield {**record, "position": chain.position}
            advance(1 / (chains * length))

    return gathered(in_parallel(run, seed.spawn(chains), parallel), tuning.warmup)


def gathered(runs: list[list[_Record]], warmup: int) -> _Record:
    record = {n: np.array([[each[n] for each in run[warmup:]] for run in runs]) for n in runs[0][0]}
    return record | {"tree_depth": np.floor(np.log2(record["n_steps"])).astype(int) + 1}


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
        tuning.first_step + tuning.warmup,
        step_size=0.3,
        adapt_mass_matrix=tuning.learns_mass,
        dense_mass=not tuning.scores,
        target_accept_prob=tuning.target_accept,
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


@functools.partial(jax.jit, static_argnames="tuning")
def _begin(start: ParamInfo, key: jax.Array, tuning: Tuning) -> HMCState:
    state = _kernel(jnp.sum, start, key, tuning)[0]  # The start brings its own potential.
    return state._replace(i=state.i + tuning.first_step)


@functools.partial(jax.jit, static_argnames="tuning")
def _continue(
    target: Target, frame: _Frame, state: HMCState, transitions: int, tuning: Tuning
) -> HMCState:
    def potential(whitened: jax.Array) -> jax.Array:
        return target.potential(_place(frame, whitened))

    # NumPyro's step function takes its settings from a call to its initialiser.
    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernel(potential, here, state.rng_key, tuning)[1]
    return jax.lax.fori_loop(0, transitions, lambda _, state: step(state), state)
