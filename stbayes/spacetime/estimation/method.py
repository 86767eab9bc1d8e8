"""Fitting every stratum, by the method that was asked for or else by the one that suits."""

from stbayes.progress import progress
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.setup.specification import Label, Specification


def estimate(
    spec: Specification, method: str | None, starts: int | None
) -> tuple[str, dict[Label, Optimum]]:
    chosen, optima = method or spec.default_method, {}
    with progress("Fitting", len(spec.strata)) as advance:
        for label, stratum in spec.strata.items():
            with spec.naming(label):
                optima[label] = Optimum(stratum, chosen, starts, advance)
    return chosen, optima
