"""A NumPyro model's prior: draws from it, its density, and how far an answer leans on it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from stbayes.errors import quoted
from stbayes.inference.plates import CannotDrawError, Flat
from stbayes.runtime import Array, Params, running_model

# A total is sensitive if an end of its interval moves by this share of its error.
SENSITIVE = 0.3


def held(terms: list[str]) -> list[str]:
    """The note for draws from the prior, if these coefficients have flat ones."""
    if not (terms := list(dict.fromkeys(terms))):
        return []
    return [
        f"A flat prior cannot be drawn from, so these draws hold {quoted(terms)} at a plain "
        "estimate from the counts. To draw a coefficient too, give it a prior, as in "
        f"priors={{'{terms[0]}': Normal(0, 5)}}."
    ]


def draw(model: Callable[[], object], values: Params, keys: Array) -> dict[str, np.ndarray]:
    """Each site's values (draws, ...). The model is a pytree. Flat sites take these values."""
    try:
        return jax.device_get(_draw(model, values, keys))
    except NotImplementedError as error:
        raise CannotDrawError(
            "One of priors= is improper, so it cannot be drawn from. Give a proper one."
        ) from error


@jax.jit
def _draw(model: Callable[[], object], values: Params, keys: Array) -> dict[str, Array]:
    def hold(site: dict[str, Any]) -> object:
        return values[site["name"]] if isinstance(site.get("fn"), Flat) else None

    def one(key: Array) -> dict[str, Array]:
        trace = _trace(handlers.seed(handlers.substitute(model, substitute_fn=hold), key))
        return {name: site["value"] for name, site in trace.items() if not site.get("is_observed")}

    return jax.vmap(one)(keys)


@jax.jit
def log_densities(model: Callable[[], object], values: Params) -> dict[str, Array]:
    """Of each site (draws,), on the scale on which its prior is stated."""

    def one(values: Params) -> dict[str, Array]:
        trace = _trace(handlers.substitute(model, dict(values)))
        sites = (site for site in trace.values() if site["type"] == "sample")
        return {site["name"]: site["fn"].log_prob(site["value"]).sum() for site in sites}

    return jax.vmap(one)(values)


def _trace(model: Callable[[], object]) -> dict[str, Any]:
    with running_model, handlers.block():
        return handlers.trace(model).get_trace()


def sensitivity(answers: np.ndarray, posterior: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """How far (k, p) an end of each 90% interval moves if each prior is shifted by its own spread.

    The unit is the answer's standard error. The draws are of the answers (draws, k), and of the
    parameters (draws, p), whose logs are taken if they are positive. A shift tilts the posterior by
    the parameter's standard score, so the move is a covariance with that score (Giordano, Broderick
    and Jordan 2018). Unlike raising the prior to a power, this also moves a uniform one.
    """
    is_positive = (prior > 0).all(axis=0)
    posterior, prior = (
        np.where(is_positive, np.log(np.maximum(each, 1e-300)), each) for each in (posterior, prior)
    )
    low, high = np.quantile(prior, [0.16, 0.84], axis=0)
    scores = 2 * (posterior - posterior.mean(axis=0)) / (high - low) / len(answers)
    deviations = answers - answers.mean(axis=0)
    # The mean deviation, 0.8 of a normal's standard one, is steadier where the tails are heavy.
    deviations /= np.maximum(abs(deviations).mean(axis=0), 1e-300)
    ends = (0.8 * deviations + side * 1.645 * (abs(deviations) - 1) for side in (-1, 1))
    # Less the Monte Carlo variance, which would add up over the parameters.
    squares = [np.maximum((end.T @ scores) ** 2 - end.T**2 @ scores**2, 0) for end in ends]
    return np.sqrt(np.where((squares[0] - squares[1]).sum(axis=1, keepdims=True) > 0, *squares))
