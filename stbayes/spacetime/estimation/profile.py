"""A stratum's log-likelihood as a function that users can trace and differentiate."""

import functools
from dataclasses import replace

import jax

from stbayes.inference.precision import call_precisely, split_traced
from stbayes.parameters import check_complete, check_name
from stbayes.runtime import Array, Params, Scalar
from stbayes.spacetime.estimation.objective import log_likelihood
from stbayes.spacetime.marginal import Marginal, declare
from stbayes.spacetime.setup.stratum import Stratum


def log_likelihood_at(stratum: Stratum, params: Params, method: str) -> Scalar:
    structure, (known, traced) = stratum.structure, split_traced({} if stratum.is_empty else params)
    if method == "ml":
        stratum.require_covariance("the full likelihood")
    stratum.check_estimable(with_priors=False)
    for name in traced:
        check_name("params", name, structure.parameters, f"the {structure.name}")
    fixed = {**stratum.fixed, **structure.checked("params", known)}
    check_complete({*fixed, *traced}, structure.parameters)
    fixed = {name: value for name, value in fixed.items() if name not in traced}
    declaration = replace(declare(stratum, with_priors=False), fixed=fixed)
    return call_precisely(lambda values: _value(declaration, values, method), traced)


@functools.partial(jax.jit, static_argnames="method")
def _value(declaration: Marginal, values: Params, method: str) -> Array:
    return log_likelihood(declaration, values, method)[0]
