"""NUTS runs on the surrogate, and the true density accepts or refuses where it ends.

Transitions that are reversible for the surrogate make a proposal whose Metropolis ratio is that of
the true density to the surrogate (Liu 2001, section 9.4). So the draws are exact whatever the
surrogate's error, and each costs one value of the likelihood in place of some sixteen gradients.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from stbayes.inference import nuts
from stbayes.inference.laplace import potential_at
from stbayes.inference.surrogate.learning import Surrogate
from stbayes.inference.surrogate.population import spread_of
from stbayes.inference.target import Target
from stbayes.progress import Advance
from stbayes.runtime import in_parallel

TRANSITIONS = 5  # of NUTS, in each proposal
# A draw takes as many proposals as it needs to have moved with this chance, up to a limit.
_CHANCE, _MOST_PROPOSALS = 0.8, 8
# A chain that stays put for this many draws has met a place that the surrogate gets wrong.
_LONGEST_STAY = 25


class Exact(Protocol):
    """The true posterior at one chain's place. It may have unknowns besides the parameters."""

    @property
    def potential(self) -> float: ...

    @property
    def kept(self) -> dict[str, np.ndarray]:
        """What a draw records of those unknowns."""

    def propose(self, position: np.ndarray) -> float:
        """The potential with the parameters moved there."""

    def settle(self, is_accepted: bool, is_tuning: bool) -> None:
        """Take the proposal or leave it, and move any other unknowns."""


Starter = Callable[[np.ndarray, np.random.Generator], Exact]  # from a chain's first position


class Direct:
    """The `Exact` posterior of a target that has only its parameters."""

    def __init__(self, target: Target, position: np.ndarray, _: np.random.Generator) -> None:
        self._target, self.kept = target, dict[str, np.ndarray]()
        self.potential = self.propose(position)

    def propose(self, position: np.ndarray) -> float:
        self._proposed = potential_at(self._target, position)
        return self._proposed

    def settle(self, is_accepted: bool, is_tuning: bool) -> None:
        self.potential = self._proposed if is_accepted else self.potential


class Stuck(NamedTuple):
    """A chain that the surrogate cannot move."""

    draw: int
    chain: int
    position: np.ndarray


def run_chains(
    surrogate: Surrogate,
    start: Starter,
    tuning: nuts.Tuning,
    shape: tuple[int, int],
    seed: np.random.SeedSequence,
    parallel: bool,
    advance: Advance,
) -> dict[str, np.ndarray] | Stuck:
    """Each draw's `position` and statistics (chains, draws, ...), or the first chain to stick."""
    (chains, draws), target, positions = shape, surrogate.target, surrogate.positions
    frame, length = (positions.mean(axis=0), spread_of(positions)), tuning.warmup + draws
    steps, seeds = tuning._replace(warmup=TRANSITIONS * tuning.warmup), seed.spawn(chains)
    stuck: list[Stuck] = []

    def chain(number: int) -> Iterator[dict[str, np.ndarray]]:
        rng = np.random.default_rng(seeds[number])
        here = nuts.Chain(target, frame, steps, rng)
        exact, proposals, stay = start(here.position, rng), 1, 0
        chances: list[float] = []
        for draw in range(length):
            if draw == tuning.warmup and len(late := chances[len(chances) // 3 :]):
                refused = min(max(1 - np.mean(late), 1e-9), 1 - 1e-9)
                proposals = math.ceil(math.log(1 - _CHANCE) / math.log(refused))
                stay //= proposals
            stay += 1
            if proposals > _MOST_PROPOSALS or stay > _LONGEST_STAY * (1 + (draw < tuning.warmup)):
                stuck.append(Stuck(draw, number, here.position))
            # Each runs as far as the first, so that which is first does not depend on threads.
            if any(each.draw <= draw for each in stuck):
                advance(-draw / (chains * length))
                return
            for _ in range(proposals):
                there, record = here.after(TRANSITIONS)
                gain = exact.potential - exact.propose(there.position)
                gain -= here.potential - there.potential
                chances.append(math.exp(min(gain, 0)) if math.isfinite(exact.potential) else 1)
                is_accepted = rng.random() < chances[-1]
                here, stay = (there, 0) if is_accepted else (there.back_at(here), stay)
                exact.settle(is_accepted, draw < tuning.warmup)
            kinetic = record["energy"] + record["lp"]
            true = {"lp": -exact.potential, "energy": exact.potential + kinetic}
            yield {**record, **true, **exact.kept, "position": here.position}
            advance(1 / (chains * length))

    runs = in_parallel(chain, range(chains), parallel)
    return min(stuck) if stuck else nuts.gathered(runs, tuning.warmup)
