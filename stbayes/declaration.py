"""The model, declared once in NumPyro, for every term and family.

Every fit and sampler is this model. The fast ones integrate its Gaussian terms out, exactly or by
Laplace's approximation.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from stbayes.families.base import Family
from stbayes.inference.plates import Flat, plate_shape
from stbayes.parameters import RESPONSE, FlatDirichlet, Priors, Scales
from stbayes.runtime import Array, Params, Scalar
from stbayes.survey.cells import Rows
from stbayes.terms.structure import Structure


@dataclass(frozen=True, eq=False, kw_only=True)
class Declaration:
    """A NumPyro model that is also a pytree, so that its data can be an argument under `jit`."""

    structure: Structure = field(metadata={"static": True})
    family: Family = field(metadata={"static": True})
    coefficients: tuple[str, ...] = field(metadata={"static": True})  # the sites of β
    fixed: Mapping[str, float]
    priors: Priors  # by site, in place of the defaults
    scales: Scales
    rows: Rows
    observed: Array  # y (n,), on the scale of the link unless the family is latent
    log_areas: Array  # (n,)
    offset: Array  # (n,)
    design: Array  # X (n, p)
    flat_design: Array  # further columns (n, q), whose coefficients have a flat prior and no name
    variance_design: Array  # (n, r), of the log standard deviation

    def __call__(self) -> None:
        self.observe(self.sample_parameters())

    def observe(self, values: Params) -> None:
        """η = offset + Xβ + the sum of the terms, and y follows the family given η."""
        params, cells = {**self.fixed, **values}, self.rows.cells
        surface = self.offset + self.sample_mean(params)
        for dense in self.structure.dense:
            features = cells.loadings[dense.name].features
            effect = dense.effect(features, params, self.priors.get(dense.site))
            surface += self.on_predictor(effect, dense.predictor)
        for term in self.structure.random:
            # Without a scatter of the family's own, each row's own error is that scatter.
            effect = self.scale(params) * term.sample(cells, params, self.family.is_latent)
            surface += self.on_predictor(effect, term.predictor)
        self.respond(surface, params)

    def respond(self, surface: Array, params: Params) -> None:
        if self.family.predictors > 1:
            surface = jnp.stack(jnp.split(surface, self.family.predictors, axis=-1))
        response = self.family.given(surface, self.log_areas, self.for_family(params))
        response = response.mask(self.rows.is_real).to_event(int(bool(plate_shape())))
        numpyro.sample(RESPONSE, response, obs=self.observed)

    def on_predictor(self, effect: Array, predictor: int) -> Array:
        """An effect (..., n) among the rows of every predictor, which come one after another."""
        sides = range(self.family.predictors)
        return jnp.concatenate([effect if s == predictor else 0 * effect for s in sides], axis=-1)

    def sample_parameters(self) -> dict[str, Array]:
        """Variances with no prior of their own share out one total; the rest stand alone."""
        values: dict[str, Array] = {}
        for name in (name for name in self.free if name not in self.pooled):
            values[name] = numpyro.sample(name, self._prior(name, values))
        if self.pooled:
            total = numpyro.sample("total_sd", self._prior("total_sd", values)) ** 2
            shares = np.ones(1)
            if len(self.pooled) > 1:
                shares = numpyro.sample("shares", self._prior("shares", values))
            for index, name in enumerate(self.pooled):
                share = shares[..., index] / self.structure.variances[name].pooled_level
                values[name] = numpyro.deterministic(name, total * share)
        return values

    @property
    def prior(self) -> Callable[[], Params]:
        """`sample_parameters`, as a pytree."""
        return jax.tree_util.Partial(Declaration.sample_parameters, self)

    def sample_mean(self, params: Params) -> Scalar:
        """Xβ, with any coefficient that is not among the `params` sampled here."""
        beta = {
            name: params[name] if name in params else numpyro.sample(name, self._prior(name, {}))
            for name in self.coefficients
        }
        if not self.flat_design.shape[1]:
            return self.mean(beta)
        flat = numpyro.sample("flat_coefficients", Flat(self.flat_design.shape[1:]))
        return self.mean(beta) + flat @ self.flat_design.T

    def mean(self, values: Params) -> Scalar:
        return _linear(self.design, self.coefficients, values)

    def scale(self, params: Params) -> Array:
        """Each row's standard deviation over the average row's."""
        return jnp.exp(_linear(self.variance_design, self.structure.log_sd, params))

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.structure.parameters if name not in self.fixed)

    @property
    def pooled(self) -> tuple[str, ...]:
        return tuple(n for n in self.structure.variances if n not in {*self.fixed, *self.priors})

    def _prior(self, name: str, values: Params) -> dist.Distribution:
        if name in self.priors:
            return self.priors[name]
        if name == "total_sd":
            centre = jnp.log(self.scales.variance) / 2
            return dist.LogNormal(centre, self.scales.vagueness, validate_args=False)
        if name == "shares":
            return FlatDirichlet(np.ones(len(self.pooled)), validate_args=False)
        if name in self.coefficients:
            return Flat()
        return self.structure.parameters[name].default_prior(self.scales, {**self.fixed, **values})

    def for_family(self, params: Params) -> Params:
        """Inside a plate, each member's values stand against all the rows."""
        own = {name: jnp.asarray(params[name])[..., None] for name in self.structure.extra}
        if self.family.is_latent:
            return own
        white = jnp.asarray(self.structure.covariance(params).white)[..., None]
        return {**own, "row_sd": self.scale(params) * jnp.sqrt(white)}


def _linear(design: Array, names: tuple[str, ...], values: Params) -> Scalar:
    if not names:
        return 0.0
    return jnp.stack(jnp.broadcast_arrays(*(values[name] for name in names)), -1) @ design.T
