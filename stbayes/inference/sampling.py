"""Draws from a NumPyro model's posterior, by NUTS or by the Laplace approximation."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from stbayes.errors import InputError, check_choice, check_count
from stbayes.inference import laplace, nuts
from stbayes.inference.target import Target
from stbayes.runtime import Array

LAPLACE_NODES = 256

_values = jax.jit(jax.vmap(Target.values, in_axes=(None, 0)))


@dataclass(frozen=True)
class Sampler:
    """The user's settings, checked."""

    method: str
    draws: int
    warmup: int
    chains: int
    seed: int
    target_accept: float

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["nuts", "laplace"])
        for name, least in (("draws", 8), ("warmup", 0), ("chains", 1), ("seed", 0)):
            check_count(name, getattr(self, name), least)
        accept: Any = self.target_accept
        if not isinstance(accept, numbers.Real) or not 0 < float(accept) < 1:
            raise InputError(
                f"target_accept must lie between 0 and 1, such as 0.95, not {accept!r}."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.chains), int(self.draws)


@dataclass(frozen=True)
class Draws:
    """Draw number i, counting through the chains in turn, has the parameters of node i mod m."""

    nodes: dict[str, np.ndarray]  # each site's values (m, ...)
    count: int  # m
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # of NUTS (chains, draws)
    found_mode: bool = True

    def by_chain(self, name: str, shape: tuple[int, int]) -> np.ndarray:
        return self.nodes[name][np.arange(shape[0] * shape[1]).reshape(shape) % self.count]


def draw_posterior(
    target: Target,
    starts: Sequence[Mapping[str, Array]],
    sampler: Sampler,
    seed: np.random.SeedSequence,
    parallel: bool,
    advance: Callable[[float], None],
) -> Draws:
    target = jax.device_put(target)
    approximation = laplace.approximate(target, starts)
    if sampler.method == "laplace":
        positions = laplace.nodes(approximation, LAPLACE_NODES, np.random.default_rng(seed))
        positions = positions[: sampler.chains * sampler.draws]
        advance(1)
        nodes = jax.device_get(_values(target, positions))
        return Draws(nodes, len(positions), found_mode=approximation.converged)
    tuning = nuts.Tuning(int(sampler.warmup), float(sampler.target_accept))
    positions, statistics = nuts.run_chains(
        target, approximation, tuning, sampler.shape, seed, parallel, advance
    )
    positions = positions.reshape(-1, positions.shape[-1])
    return Draws(jax.device_get(_values(target, positions)), len(positions), statistics)
