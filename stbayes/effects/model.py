"""The declared model as a function of its "effects": the coefficients and weights in one vector."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from stbayes.declaration import Declaration
from stbayes.parameters import RESPONSE
from stbayes.runtime import Array, Params, namespace, running_model
from stbayes.survey.cells import Rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Included(Rows):
    """Rows of which any may be left out of the likelihood."""

    mask: Array

    @property
    def is_real(self) -> jax.Array:
        return jnp.asarray(self.mask)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Effects(Declaration):
    @property
    def free(self) -> tuple[str, ...]:
        """From the last term's to the first's, since a later one's may bound an earlier one's."""
        return super().free[::-1]

    def log_densities(self, values: Params, effects: Array) -> tuple[jax.Array, jax.Array]:
        """Of the response given the effects, and of the effects."""
        # Blocking keeps the sites out of any NumPyro model that the caller is in the middle of.
        with running_model, handlers.block():
            model = handlers.substitute(self.observe, self.sites(effects))
            trace = handlers.trace(model).get_trace(values)
        terms = {name: site["fn"].log_prob(site["value"]).sum() for name, site in trace.items()}
        return terms.pop(RESPONSE), sum(terms.values(), jnp.zeros(()))

    def matrix(self, values: Params) -> Array:
        features = {name: each.features for name, each in self.rows.cells.loadings.items()}
        return self.matrix_at(values, self.design, features)

    def matrix_at(self, values: Params, design: Array, features: Mapping[str, Array]) -> Array:
        """[X, Z₁, Z₂, …], which gives η from the effects."""
        others = [term.design(features[term.name], values) for term in self.structure.dense]
        return namespace(design, *others).concatenate([design, *others], axis=1)

    def sites(self, effects: Array) -> dict[str, Array]:
        """The effects (..., q) by the names of their sample sites."""
        sites = {name: effects[..., index] for index, name in enumerate(self.coefficients)}
        ends = len(sites) + np.cumsum([0, *(term.size for term in self.structure.dense)])
        for term, start, end in zip(self.structure.dense, ends, ends[1:], strict=False):
            sites[term.site] = effects[..., start:end]
        return sites
