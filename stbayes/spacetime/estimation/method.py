"""Fitting every stratum, by the method that was asked for or else by the one that suits."""

import contextlib
from typing import NamedTuple

from stbayes.errors import InputError
from stbayes.progress import progress
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification

# Above this variance on the log scale, a fifth of the sites hold over four fifths of the total.
_MOST_VARIANCE = 3.0


class Estimates(NamedTuple):
    method: str
    optima: dict[Label, Optimum]
    reason: str = ""  # for a method that is not the usual default


def estimate(spec: Specification, method: str | None, starts: int | None) -> Estimates:
    """By default, sparse counts are fitted by MAP.

    Many zeros drive ML's variance up, as does Laplace's error on them. The counts then say nothing
    of the upper tail, which through exp() decides the total. The prior holds the variance in check.
    """
    found = _by(spec, method or spec.default_method, starts)
    # A smooth field with no nugget cannot chase single zeros, and a logit has no tail to fear.
    is_prone = spec.family.link_name == "log" and spec.structure.has_nugget and not spec.mesh
    if method is not None or not spec.family.is_discrete or not is_prone:
        return found
    free = (each for each in found.optima.values() if each.objective.declaration.pooled)
    variance = max((float(each.conditional.covariance.variance) for each in free), default=0)
    if variance > _MOST_VARIANCE:
        reason = (
            f"Maximum likelihood gave the log mean a variance of {variance:.3g}, as it does for "
            "sparse counts, and totals from that run high. So this fit is by MAP, with the priors. "
            "fit('ml') gives the plain one."
        )
        with contextlib.suppress(InputError):  # The user's priors may have no mode.
            return _by(spec, "map", starts)._replace(reason=reason)
    return found


def _by(spec: Specification, method: str, starts: int | None) -> Estimates:
    optima = {}
    with progress("Fitting", len(spec.strata)) as advance:
        for label, stratum in spec.strata.items():
            with spec.naming(label):
                optima[label] = Optimum(stratum, method, starts, advance)
    return Estimates(method, optima)
