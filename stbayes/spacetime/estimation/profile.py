"""A stratum's log-likelihood as a function that users can trace and differentiate."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax

from stbayes.covariance.parameters import check_name, check_values
from stbayes.errors import InputError, quoted
from stbayes.inference.precision import call_precisely, split_traced
from stbayes.runtime import Array
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.estimation.objective import log_likelihood
from stbayes.spacetime.setup.stratum import Stratum


def log_likelihood_at(stratum: Stratum, params: Mapping[str, Any], method: str) -> Array:
    structure, (known, traced) = stratum.structure, split_traced(params)
    if method == "ml":
        stratum.require_covariance("the full likelihood")
    stratum.check_estimable(with_priors=False)
    for name in traced:
        check_name("params", name, structure.parameters, structure)
    fixed = {**stratum.fixed, **check_values("params", known, structure)}
    if missing := [name for name in structure.parameters if name not in {*fixed, *traced}]:
        raise InputError(f"params lacks {quoted(missing)}. Give every parameter that is not fixed.")
    declaration = replace(
        stratum.flat_declaration, fixed={k: v for k, v in fixed.items() if k not in traced}
    )
    return call_precisely(lambda values: _value(declaration, values, method), traced)


@functools.partial(jax.jit, static_argnames="method")
def _value(declaration: Declaration, values: dict[str, Array], method: str) -> Array:
    return log_likelihood(declaration, values, method)[0]
