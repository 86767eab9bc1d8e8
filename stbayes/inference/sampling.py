"""Draws from a NumPyro model's posterior, by NUTS or by the Laplace approximation."""

import functools
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import InputError, check_choice, check_count, check_probability
from stbayes.inference import laplace, nuts
from stbayes.inference.surrogate import correction, steering
from stbayes.inference.surrogate.learning import Learner, SurrogateModel
from stbayes.inference.target import Target
from stbayes.progress import Advance, part_of
from stbayes.runtime import Array, Params, available_memory

LAPLACE_NODES, MOST_DRAWS = 256, 1_000_000
_LIMITS = {"draws": (8, MOST_DRAWS), "warmup": (0, 100_000), "chains": (1, 64), "seed": (0,)}

# Points of the approximation that are weighed for each draw, where it is resampled.
_CANDIDATES = 8
# A steered run that sticks starts again, with the likelihood learnt at that place too.
_ATTEMPTS = 3


@dataclass(frozen=True)
class Sampler:
    """The user's settings, checked."""

    method: str
    draws: int
    warmup: int
    chains: int
    seed: int
    target_accept: float
    # With the seed, it sets the random numbers, so that those of other results are unrelated.
    stream: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["nuts", "laplace"])
        for name, limits in _LIMITS.items():
            check_count(name, getattr(self, name), *limits)
        check_count("draws × chains", self.draws * self.chains, 1, MOST_DRAWS)
        check_probability("target_accept", self.target_accept, "0.95")

    def of(self, *description: object) -> Self:
        """With the stream of the result that these arrays and texts describe."""
        digest = hashlib.sha256(self.method.encode())
        for each in description:
            is_array = isinstance(each, np.ndarray)
            digest.update(np.asarray(each, "<f4").tobytes() if is_array else str(each).encode())
        return replace(self, stream=1 + int.from_bytes(digest.digest()[:6]))

    @property
    def entropy(self) -> tuple[int, ...]:
        return (int(self.seed), self.stream) if self.stream else (int(self.seed),)

    @property
    def settings(self) -> dict[str, object]:
        """The arguments of `sample`."""
        return {name: value for name, value in vars(self).items() if name != "stream"}

    def in_chains(self, draws: np.ndarray) -> np.ndarray:
        """(chains × draws, ...) as (chains, draws, ...).

        Only NUTS's order means anything. The others go round their nodes, and so are shuffled.
        """
        if self.method != "nuts" and self.stream:
            draws = draws[np.random.default_rng(self.entropy).permutation(len(draws))]
        return draws.reshape(*self.shape, *draws.shape[1:])

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.chains), int(self.draws)

    @property
    def name(self) -> str:
        return "NUTS" if self.method == "nuts" else "Laplace (approximate)"

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {"chain": np.arange(self.chains), "draw": np.arange(self.draws)}

    def label(self, draws: np.ndarray, **coords: ArrayLike) -> xr.DataArray:
        """Draws (chains × draws, ...) over `chain`, `draw` and the named dimensions."""
        coords = {**self.coords, **coords}
        return xr.DataArray(self.in_chains(draws), coords, list(coords))

    def check_memory(self, columns: int) -> None:
        needed, available = 32 * math.prod(self.shape) * columns, available_memory()
        if needed > available:
            raise InputError(
                f"These draws would need {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB is "
                "available. Sample with fewer draws."
            )


@dataclass(frozen=True)
class Draws:
    """Draw number i, counting through the chains in turn, has the parameters of node i mod m."""

    nodes: dict[str, np.ndarray]  # each site's values (m, ...)
    count: int  # m
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # of NUTS (chains, draws)
    found_mode: bool = True
    effective: float = math.inf  # the effective size of the sample that they were resampled from
    is_learnt: bool = False  # whether Laplace nodes come from the learnt likelihood

    def by_chain(self, name: str, shape: tuple[int, int]) -> np.ndarray:
        return self.nodes[name][np.arange(shape[0] * shape[1]).reshape(shape) % self.count]


class Widened(NamedTuple):
    """A target with the same sites, and then "scores" that are nearly standard normal."""

    target: Target
    scores: int
    start: steering.Starter


def draw_posterior(
    target: Target,
    starts: Sequence[Params],
    sampler: Sampler,
    seed: np.random.SeedSequence,
    parallel: bool,
    advance: Advance,
    resample: bool = False,
    widen: Callable[[Mapping[str, jax.Array]], Widened] | None = None,
    surrogate_model: SurrogateModel | None = None,
) -> Draws:
    """With `resample`, for targets that are cheap, Laplace draws are importance-resampled.

    `widen` takes the sites' values at the mode, and gives NUTS another target. With a
    `surrogate_model` the likelihood is interpolated first, and both methods use that if close.
    """
    target, rng = jax.device_put(target), np.random.default_rng(seed)
    approximation, surrogate = laplace.approximate(target, starts, parallel), None
    share = 0.0 if surrogate_model is None else 0.15 if sampler.method == "nuts" else 0.6
    if surrogate_model is not None:
        learner = Learner(target, approximation, rng, parallel)
        surrogate = learner.learn(surrogate_model, part_of(advance, share))
    advance = part_of(advance, 1 - share)
    if sampler.method == "laplace":
        size, effective = math.prod(sampler.shape), math.inf
        if (learnt := learner.nodes(surrogate, LAPLACE_NODES) if surrogate else None) is not None:
            positions = learnt[:size]
        elif resample:
            positions, effective = laplace.resample(target, approximation, size, _CANDIDATES, rng)
        else:
            positions = laplace.nodes(approximation, LAPLACE_NODES, rng)[:size]
        advance(1)
        nodes = jax.device_get(_values(target, positions))
        return Draws(
            nodes, len(positions), {}, approximation.converged, effective, learnt is not None
        )

    wide = Widened(target, 0, functools.partial(steering.Direct, target))
    if widen:
        at_mode = _values(target, approximation.mode[None])
        wide = widen({name: values[0] for name, values in at_mode.items()})
    warmup, run = int(sampler.warmup), (sampler.shape, seed, parallel)
    tuning = nuts.Tuning(warmup, float(sampler.target_accept), warmup >= nuts.WARMUP_TO_LEARN_MASS)
    for left in reversed(range(_ATTEMPTS)):
        if surrogate is None:
            break
        guide = correction.corrected(surrogate, wide.start, rng, parallel) if widen else surrogate
        found = steering.run_chains(guide, wide.start, tuning, *run, advance)
        if not isinstance(found, steering.Stuck):
            return _draws_of(target, found)
        surrogate = learner.learn_near(surrogate, found.position) if left else None
    tuning = tuning._replace(scores=wide.scores)
    return _draws_of(
        wide.target, nuts.run_chains(wide.target, approximation, tuning, *run, advance)
    )


def _draws_of(target: Target, record: dict[str, np.ndarray]) -> Draws:
    others = {n: np.concatenate(record.pop(n)) for n in [*record] if record[n].ndim > 2}
    positions = others.pop("position")
    return Draws(jax.device_get(_values(target, positions)) | others, len(positions), record)


@jax.jit
def _values(target: Target, positions: Array) -> dict[str, jax.Array]:
    values = jax.lax.map(target.values, positions)
    return {name: value for name, value in values.items() if name != "scores"}
