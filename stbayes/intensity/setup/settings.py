"""The user's `fixed=` and `priors=`, checked against a model's parameters."""

import math
from collections.abc import Collection, Mapping
from typing import TypeVar

import numpy as np
import numpyro.distributions as dist

from stbayes.errors import InputError, warn
from stbayes.families.quasi import OVERDISPERSION
from stbayes.inference.prior_checks import check_is_distribution, check_support, support_limits
from stbayes.intensity.setup.knots import SCALES, spacing
from stbayes.parameters import Parameter, Priors, by_name, check_name, site_name
from stbayes.survey.plots import PlotSurvey

T = TypeVar("T")


class Overdispersion(Parameter):
    rule = "a finite number, 1 or more"


def checked_values(
    argument: str,
    values: Mapping[str, object] | None,
    parameters: Mapping[str, Parameter],
    has_basis: bool,
) -> dict[str, float]:
    allowed = {**parameters, OVERDISPERSION: Overdispersion(OVERDISPERSION, (1, math.inf))}
    known = _known(argument, values, allowed, has_basis)
    return {name: allowed[name].check(argument, value) for name, value in known.items()}


def checked_priors(
    priors: Priors | None,
    parameters: Collection[str],
    fixed: Collection[str],
    weights: Collection[str],
    terms: Collection[str],
    has_basis: bool,
) -> dict[str, dist.Distribution]:
    """By the names of their sites."""
    if OVERDISPERSION in by_name("priors", priors):
        raise InputError(
            f"'{OVERDISPERSION}' comes from the residuals, and takes no prior. Give it in fixed=."
        )
    checked, names = {}, (*parameters, *weights, *terms)
    for name, prior in _known("priors", priors, names, has_basis).items():
        check_is_distribution(name, prior)
        if name in fixed:
            raise InputError(f"'{name}' is fixed and also has a prior. Remove one of the two.")
        is_parameter = name in parameters
        check_support(name, prior, (0 if is_parameter else -math.inf, math.inf))
        if not is_parameter and support_limits(prior) != (-math.inf, math.inf):
            raise InputError(
                f"The prior for '{name}' must cover all real numbers, as a Normal does."
            )
        checked[name if is_parameter or name in weights else site_name(name)] = prior
    return checked


def warn_of_odd_ranges(
    fixed: Mapping[str, float], knots: Mapping[str, np.ndarray], survey: PlotSurvey
) -> None:
    for scale, points in knots.items():
        apart, name = spacing(points, survey.region), f"{scale}_range"
        if not apart / 50 < fixed.get(name, apart) < 50 * apart:
            unit = " km" if survey.plane.projection else ""
            warn(
                f"{name} is fixed at {fixed[name]:g}{unit}, but its knots are "
                f"{apart:.3g}{unit} apart. Check its unit."
            )


def _known(
    argument: str, values: Mapping[str, T] | None, names: Collection[str], has_basis: bool
) -> dict[str, T]:
    values = by_name(argument, values)
    for name in values:
        # Settings that serve many surveys must not fail on one that lacks such a term.
        if name != "spacing_sd" and (has_basis or not str(name).startswith(SCALES)):
            check_name(argument, name, names)
    return {name: value for name, value in values.items() if name in names}
