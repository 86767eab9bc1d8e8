"""Is solver="auto" near the best across the crossovers? python benchmarks/crossovers.py

Times one value and gradient on each solver, leaving out any that is forecast to take over
30 times as long as the best. With --raw it also prints each time beside its forecast, for
refitting the solvers' cost models.
"""

import sys

import common
import jax

from stbayes.solvers.choice import SOLVERS, size_of

# Each panel is thinned from complete to sparse, which crosses from grid to filter to dense.
PANELS = {
    (33, 30): (1.0, 0.98, 0.9, 0.75, 0.4, 0.2),
    (380, 7): (1.0, 0.97, 0.85, 0.55, 0.2),
    (123, 121): (0.998, 0.99, 0.97, 0.3, 0.1, 0.05),
    (20, 600): (1.0, 0.99, 0.3, 0.07),
    (250, 30): (0.99, 0.95, 0.5, 0.2),
    (80, 300): (1.0, 0.997, 0.05),
}
NAMES = ("dense", "grid", "filter")

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    common.heading(
        "sites × times", "surveyed", *(f"{n} (ms)" for n in NAMES), "auto", "auto / best"
    )
    for (sites, times), shares in PANELS.items():
        for share in shares:
            shape = (sites, times, round(share * sites * times))
            stratum = common.simulated_model(*shape).spec.strata[None]
            size, auto = size_of(stratum.cells), stratum.solver.name
            seconds = {}
            for name in NAMES:
                forecast = SOLVERS[name].cost(size).seconds
                if forecast < min(30 * stratum.cost.seconds, 1.5):
                    work = common.gradient_of(
                        common.simulated_model(*shape, solver=name).log_likelihood
                    )
                    seconds[name] = common.median_seconds(work, 3 if forecast > 0.1 else 15)
                    if "--raw" in sys.argv:
                        print(name, *size, seconds[name], forecast, file=sys.stderr)
            shown = (f"{1e3 * seconds[n]:.1f}" if n in seconds else "" for n in NAMES)
            ratio = seconds[auto] / min(seconds.values())
            common.row(f"{sites} × {times}", f"{share:.1%}", *shown, auto, f"{ratio:.2f}")
