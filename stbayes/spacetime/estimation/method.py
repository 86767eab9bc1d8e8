"""Fitting every stratum, by the method that was asked for or else by the one that suits."""

import contextlib
from collections.abc import Collection
from typing import Any, NamedTuple, cast

from stbayes.errors import InputError
from stbayes.families.latent import LatentFamily
from stbayes.progress import progress
from stbayes.runtime import Array, Params
from stbayes.spacetime.estimation.compiled import Compiled
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.marginal import Laplace, Marginal
from stbayes.spacetime.parts.laplace import laplace_error
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.stratum import Stratum

# The error in the log likelihood that is borne for each row that is not a zero. Trawl surveys with
# half their tows empty have under a third of it, and a field that chases single zeros ten times it.
_MOST_ERROR = 0.05
_BY_MAP = (
    "These data are too patchy for plain maximum likelihood, which gives the field a variance that "
    "only follows single rows. So this fit is by MAP, with the priors, and with Laplace's "
    "approximation corrected row by row. fit('ml') gives the plain one."
)


class Estimates(NamedTuple):
    method: str
    optima: dict[Label, Optimum]
    reason: str = ""  # for a method that is not the usual default


def estimate(spec: Specification, method: str | None, starts: int | None) -> Estimates:
    """By default, data on which Laplace's approximation fails are fitted by MAP, with it corrected.

    They say little of the field's upper tail or, as 0/1 values, of its size. The prior holds those.
    """
    found = _by(spec, method or spec.default_method, starts)
    if method not in (None, "map") or not spec.family.is_latent:
        return found
    if failed := [label for label, each in found.optima.items() if fails(each)]:
        with contextlib.suppress(InputError):  # The user's priors may have no mode.
            return _by(spec, "map", starts, failed)._replace(reason="" if method else _BY_MAP)
    return found


def is_prone(stratum: Stratum) -> bool:
    """Whether over a third of its rows bound the surface on one side only, as zeros do."""
    family = stratum.family
    is_bounded = isinstance(family, LatentFamily) and family.allows_zeros
    return is_bounded and _informative_rows(stratum) < 2 / 3 * len(stratum.rows)


def fails(optimum: Optimum) -> bool:
    """Whether a latent family's search was led astray by the approximation, or found no end."""
    stratum, declaration = optimum.stratum, optimum.objective.declaration
    if not declaration.pooled or not isinstance(declaration, Laplace):
        return False
    terms, values = stratum.structure.terms, optimum.values
    if not optimum.converged or any(term.is_unresolved(values, stratum.scales) for term in terms):
        return True
    if not is_prone(stratum):
        return False
    error = float(_error(declaration, values, optimum.mode, optimum.leverage))
    return not abs(error) < _MOST_ERROR * _informative_rows(stratum)


@Compiled
def _error(declaration: Marginal, values: Params, mode: Any, leverage: Any) -> Array:
    return laplace_error(cast(Laplace, declaration).latent(values).seen, mode, leverage)


def _informative_rows(stratum: Stratum) -> int:
    """All but the zeros, or all but the rows with every success, if those are more."""
    assert isinstance(stratum.family, LatentFamily)
    sides = stratum.family.extremes(stratum.counts, stratum.areas)
    return len(sides) - max(int((sides < 0).sum()), int((sides > 0).sum()))


def _by(
    spec: Specification, method: str, starts: int | None, corrected: Collection[Label] = ()
) -> Estimates:
    optima = {}
    with progress("Fitting", len(spec.strata)) as advance:
        for label, stratum in spec.strata.items():
            with spec.naming(label):
                own = stratum.corrected() if label in corrected else stratum
                optima[label] = Optimum(own, method, starts, advance)
    return Estimates(method, optima)
