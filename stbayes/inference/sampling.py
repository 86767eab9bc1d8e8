"""Draws from a NumPyro model's posterior, by NUTS or by the Laplace approximation."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import InputError, check_choice, check_count, check_probability
from stbayes.inference import importance, laplace, nuts
from stbayes.inference.mixing import LEAST_ESS, Mixing
from stbayes.inference.surrogate import correction, steering
from stbayes.inference.surrogate.learning import Learner, SurrogateModel
from stbayes.inference.target import Target
from stbayes.progress import Advance, part_of, progress
from stbayes.runtime import Array, Params, at_each, available_memory

LAPLACE_NODES, MOST_DRAWS = 256, 1_000_000
_LIMITS = {"draws": (8, MOST_DRAWS), "warmup": (0, 100_000), "chains": (1, 64), "seed": (0,)}

_NAMES = {"nuts": "NUTS", "laplace": "Laplace (approximate)", "prior": "the prior alone"}
# A run of at least the default length that falls short is made this many times as long, at most.
_USUAL_DRAWS, _MOST_RUNS = 2000, 4
_LONGEST_VECTOR = 64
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
        check_choice("method", self.method, list(_NAMES))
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

        Only NUTS's order means anything. Laplace's go round their nodes, and so are shuffled.
        """
        if self.method == "laplace" and self.stream:
            draws = draws[np.random.default_rng(self.entropy).permutation(len(draws))]
        return draws.reshape(*self.shape, *draws.shape[1:])

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.chains), int(self.draws)

    @property
    def name(self) -> str:
        return _NAMES[self.method]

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
    is_weighed: bool = False  # or else from importance sampling that passed its check

    def by_chain(self, name: str, shape: tuple[int, int]) -> np.ndarray:
        return self.nodes[name][np.arange(shape[0] * shape[1]).reshape(shape) % self.count]

    def scalars(self, shape: tuple[int, int]) -> Iterator[np.ndarray]:
        """The chains of each site. A long vector, such as a surface, stands by its mean."""
        for name in self.nodes:
            columns = self.by_chain(name, shape).reshape(*shape, -1)
            is_long = columns.shape[2] > _LONGEST_VECTOR
            yield from [columns.mean(axis=2)] if is_long else np.moveaxis(columns, 2, 0)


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
        size, is_sound = math.prod(sampler.shape), True
        if (learnt := learner.nodes(surrogate, LAPLACE_NODES) if surrogate else None) is not None:
            positions = learnt[:size]
        elif resample:
            positions, effective = laplace.resample(target, approximation, size, _CANDIDATES, rng)
            is_sound = effective >= LEAST_ESS / 4
        else:
            potential = functools.partial(laplace.potential_at, target)
            each = functools.partial(at_each, potential, parallel=parallel)
            weighed = importance.weigh(each, approximation.mode, approximation.root, rng)
            positions = weighed.positions[weighed.chosen(min(LAPLACE_NODES, size), rng)]
            is_sound = weighed.is_sound
        if is_sound:  # If not, NUTS takes over.
            advance(1)
            nodes = jax.device_get(_values(target, positions))
            return Draws(
                nodes, len(positions), is_learnt=learnt is not None, is_weighed=learnt is None
            )

    wide = Widened(target, 0, functools.partial(steering.Direct, target))
    if widen:
        at_mode = _values(target, approximation.mode[None])
        wide = widen({name: values[0] for name, values in at_mode.items()})
    tuning = nuts.Tuning.of(sampler.warmup, sampler.target_accept)

    def run(advance: Advance) -> Draws:
        nonlocal surrogate
        how = sampler.shape, seed, parallel, advance  # Each run spawns seeds of its own.
        for left in reversed(range(_ATTEMPTS)):
            if surrogate is None:
                break
            guide = surrogate
            if widen:
                guide = correction.corrected(surrogate, wide.start, rng, parallel)
            found = steering.run_chains(guide, wide.start, tuning, *how)
            if not isinstance(found, steering.Stuck):
                return draws_of(target, found)
            surrogate = learner.learn_near(surrogate, found.position) if left else None
        record = nuts.run_chains(
            wide.target, approximation, tuning._replace(scores=wide.scores), *how
        )
        return draws_of(wide.target, record)

    return until_mixed(run, sampler.shape, advance)


def until_mixed(run: Callable[[Advance], Draws], shape: tuple[int, int], advance: Advance) -> Draws:
    """Chains that fall a little short run again, and all is thinned to the length asked for."""
    runs = [found := run(advance)]
    while math.prod(shape) >= _USUAL_DRAWS and len(runs) < _MOST_RUNS:
        mixing = [Mixing.of(each) for each in found.scalars(shape)]
        reach = _MOST_RUNS / len(runs) * min((each.effective for each in mixing), default=0)
        is_hopeless = found.statistics["diverging"].any() or not reach > 0.75 * LEAST_ESS
        if is_hopeless or all(each.is_enough for each in mixing):
            break
        with progress("Sampling further") as further:
            runs.append(run(further))
        found = _thinned(runs, shape)
    return found


def _thinned(runs: Sequence[Draws], shape: tuple[int, int]) -> Draws:
    def joined(by_chain: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([*by_chain], axis=1)[:, :: len(runs)]

    names = [name for name in runs[0].nodes if all(name in each.nodes for each in runs)]
    nodes = {n: np.concatenate(joined(each.by_chain(n, shape) for each in runs)) for n in names}
    statistics = {n: joined(each.statistics[n] for each in runs) for n in runs[0].statistics}
    # No divergence may be thinned away.
    diverging = np.hstack([each.statistics["diverging"] for each in runs])
    statistics["diverging"] = diverging.reshape(*shape, len(runs)).max(axis=2)
    return Draws(nodes, runs[0].count, statistics)


def draws_of(target: Target, record: dict[str, np.ndarray]) -> Draws:
    others = {n: np.concatenate(record.pop(n)) for n in [*record] if record[n].ndim > 2}
    positions = others.pop("position")
    return Draws(jax.device_get(_values(target, positions)) | others, len(positions), record)


@jax.jit
def _values(target: Target, positions: Array) -> dict[str, jax.Array]:
    values = jax.lax.map(target.values, positions)
    return {name: value for name, value in values.items() if name not in ("scores", "steps")}
