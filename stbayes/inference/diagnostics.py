"""Whether the chains can be trusted, in numbers and in plain words."""

from collections.abc import Iterator, Mapping

import numpy as np

from stbayes.errors import listing
from stbayes.inference.mixing import LEAST_ESS, MOST_R_HAT, Mixing
from stbayes.inference.sampling import Draws


def review(run: Draws, chains: Mapping[str, np.ndarray]) -> Iterator[str]:
    """What is wrong with a run of either method, given each parameter's draws (chains, draws)."""
    # Saved results may hold such draws. New ones give way to NUTS.
    if not run.found_mode:
        yield (
            "The search for the posterior's mode did not converge, so do not trust this "
            "approximation. Use method='nuts', or tighter priors."
        )
    if run.effective < LEAST_ESS / 4:
        yield (
            f"The Laplace approximation fits this posterior badly: its draws are worth only "
            f"{run.effective:.0f} independent ones. Use method='nuts'."
        )
    if run.statistics:
        yield from problems(chains, run.statistics["diverging"])


def problems(draws: Mapping[str, np.ndarray], diverging: np.ndarray) -> Iterator[str]:
    """What is wrong with these draws (chains, draws) of each parameter, and what to try."""
    if count := int(diverging.sum()):
        yield (
            f"{count} of {diverging.size:,} draws diverged, so the sampler may have missed part of "
            "the posterior. Try a higher target_accept, such as 0.99, or a tighter prior on a "
            "parameter that the data hardly determine."
        )
    found = {name: Mixing.of(values) for name, values in draws.items()}
    r_hats = {name: each.r_hat for name, each in found.items()}
    if high := [f"{name} ({r:.3f})" for name, r in r_hats.items() if not r <= MOST_R_HAT]:
        yield (
            f"The chains disagree: R-hat is above {MOST_R_HAT} for {listing(high)}. Do not rely on "
            "the totals yet. Try more draws and warmup=500, or a simpler model."
        )
    sizes = {name: each.effective for name, each in found.items()}
    if low := [f"{name} ({value:.0f})" for name, value in sizes.items() if not value >= LEAST_ESS]:
        yield (
            f"The effective sample size is below {LEAST_ESS} for {listing(low)}, in the bulk or "
            "the tails, so the ends of intervals are imprecise. Try more draws."
        )
