"""Intensity fits on one scale of likelihood, so that they can be ranked."""

import math
from collections.abc import Mapping

import numpy as np

from stbayes.errors import InputError, quoted, unheard
from stbayes.families.quasi import OVERDISPERSION
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.fit import IntensityFit
from stbayes.runtime import float64


@float64
def figures(fits: Mapping[str, IntensityFit]) -> dict[str, tuple[float, int, float]]:
    """Each fit's log-likelihood, number of parameters and BIC.

    Quasi-likelihoods can be compared only at one overdispersion. As for QAIC, that is the
    fullest model's, which is the least.
    """
    _check_comparable(fits)
    first, logliks = next(iter(fits.values())), {name: fit.loglik for name, fit in fits.items()}
    is_one_family = len({fit.spec.family.name for fit in fits.values()}) == 1
    if not first.spec.published:
        least = min(fit.optimum.overdispersion for fit in fits.values())
        logliks = {name: _at_overdispersion(fit, least) for name, fit in fits.items()}
    elif first.method == "ml" and is_one_family:
        least = min(fit.overdispersion()["trimmed"].item() for fit in fits.values())
        logliks = {name: loglik / least for name, loglik in logliks.items()}
    counts = {name: round(fit.aic / 2 + fit.loglik) for name, fit in fits.items()}
    penalty = math.log(len(first.spec.survey.counts))
    return {n: (logliks[n], counts[n], penalty * counts[n] - 2 * logliks[n]) for n in fits}


def _at_overdispersion(fit: IntensityFit, factor: float) -> float:
    if factor == fit.optimum.overdispersion:
        return fit.loglik
    with unheard():
        fixed = {**(fit.model.arguments["fixed"] or {}), OVERDISPERSION: factor}
        return Optimum(fit.model.derived(fixed=fixed).spec, "map").log_likelihood


def _check_comparable(fits: Mapping[str, IntensityFit]) -> None:
    (name, first), *others = fits.items()
    for other, fit in others:
        ours, theirs, pair = first.spec, fit.spec, quoted([name, other])
        if not np.array_equal(ours.survey.counts, theirs.survey.counts):
            raise InputError(f"{pair} are of different counts. Fit both to the same plots.")
        if (first.method, ours.published) != (fit.method, theirs.published):
            raise InputError(f"{pair} were fitted in different ways. Use one method for both.")
        if first.method == "map" and ours.flights.size != theirs.flights.size:
            raise InputError(f"{pair} have different flights. Give both the same time=.")
        if not ours.published and ours.family is not theirs.family:
            raise InputError(
                f"{pair} have different families, and quasi-likelihoods cannot rank those. Compare "
                "the rmspe of each one's cross_validate()."
            )
