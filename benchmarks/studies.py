"""The cost of a replicate, the gain from a second worker, and simulating a million cells."""

import jax
import numpy as np
import pandas as pd
import psutil
from common import PARAMS, clock, heading, row

import stbayes as stb


def on_one_core(scenario, estimators) -> float:
    compilations, memory = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compilations.extend([name] * ("backend_compile" in name))
    )

    def watched(rng: np.random.Generator):
        memory.append(psutil.Process().memory_info().rss / 1e6)
        return scenario(rng)

    stb.run_study(scenario, estimators, 2, seed=1, workers=1)
    first = len(compilations)
    seconds = clock(lambda: stb.run_study(watched, estimators, 1000, workers=1)["bias"].values)
    row("a Higham replicate at n = 250, three estimators, one core", f"{seconds / 1000:.2f} s")
    row(
        "compilations in the first 2 replicates; in the next 1,000",
        f"{first}; {len(compilations) - first}",
    )
    row("memory at replicates 100 and 1,000", f"{memory[100]:.0f} and {memory[-1]:.0f} MB")
    return seconds


def main() -> None:
    heading("case", "measured")
    scenarios, estimators = stb.published_study("higham")
    scenario, process = scenarios["all-dev 250 normal"], psutil.Process()
    two = clock(lambda: stb.run_study(scenario, estimators, 1000, workers=2)["bias"].values)
    cores = process.cpu_affinity()
    process.cpu_affinity(cores[:1])
    one = on_one_core(scenario, estimators)
    process.cpu_affinity(cores)
    row(
        "1,000 replicates on two workers, their start included",
        f"{two:.0f} s, {one / two:.2f} × as fast",
    )

    for sites, times in ((1000, 1000), (50_000, 20)):
        frame = pd.DataFrame(np.random.default_rng(0).uniform(0, 5, (sites, 2)), columns=["x", "y"])
        frame = frame.merge(pd.DataFrame({"t": range(times)}), how="cross")
        seconds = clock(
            lambda f=frame: stb.simulate_field(f, PARAMS, x="x", y="y", time="t").values
        )
        row(f"simulating {sites:,} sites × {times:,} times", f"{seconds:.1f} s")


if __name__ == "__main__":
    main()
