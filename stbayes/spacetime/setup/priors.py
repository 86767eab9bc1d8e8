"""The checks on the priors that a user gives."""

import math
from collections.abc import Mapping, Sequence

import numpyro.distributions as dist
from numpyro.distributions import constraints

from stbayes.errors import InputError, quoted
from stbayes.inference.prior_checks import check_is_distribution, check_support
from stbayes.parameters import Parameter, Priors, check_name, site_name
from stbayes.priors import StandardDeviationPrior
from stbayes.terms.structure import Structure


def check_priors(
    priors: Priors, structure: Structure, fixed: Mapping[str, float], terms: Sequence[str]
) -> dict[str, dist.Distribution]:
    """The user's priors, by the name of their NumPyro site."""
    own = (*structure.parameters, "total_sd", "shares")
    pooled = [n for n in structure.variances if n not in {*fixed, *priors}]
    variances, checked = [*structure.variances, *(t.variance for t in structure.penalised)], {}
    for name, prior in priors.items():
        check_name("priors", name, (*own, *terms), f"the {structure.name}")
        check_is_distribution(name, prior)
        if name in own and name in terms:
            raise InputError(f"'{name}' is both a parameter and a covariate. Rename the column.")
        if name in fixed:
            raise InputError(f"'{name}' is fixed and also has a prior. Remove one of the two.")
        if len(pooled) < {"total_sd": 1, "shares": 2}.get(name, 0):
            raise InputError(
                f"The prior for '{name}' would have nothing to act on, since too few variances "
                "are left that are not fixed and have no prior of their own. Remove it."
            )
        if name == "shares":
            _check_shares(prior, pooled)
        else:
            parameter = structure.parameters.get(name) or Parameter(name)
            check_support(name, prior, (0, math.inf) if name == "total_sd" else parameter.limits)
        if isinstance(prior, StandardDeviationPrior) and name in variances:
            prior = prior.on_variance()
        checked[name if name in own else site_name(name)] = prior
    return checked


def _check_shares(prior: dist.Distribution, pooled: list[str]) -> None:
    if not isinstance(prior.support, type(constraints.simplex)) or prior.shape() != (len(pooled),):
        raise InputError(
            f"The prior for 'shares' must be a distribution, such as a Dirichlet, over "
            f"{len(pooled)} shares that add up to 1: those of {quoted(pooled)}, in that order."
        )
