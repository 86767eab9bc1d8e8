"""A term of your own, as a kernel: sites at a like elevation are alike, however far apart."""

import jax.numpy as jnp
import numpyro.distributions as dist

import stbayes as stb


class SimilarHabitat(stb.Term):
    """The correlation is exp(−(difference in elevation / range)²)."""

    name = "habitat"
    columns = ("elevation",)

    def __init__(self, typical_range: float) -> None:
        self.parameters = {"habitat_range": dist.LogNormal(jnp.log(typical_range), 1.0)}

    def kernel(self, a: dict, b: dict, params: dict) -> jnp.ndarray:
        return jnp.exp(-(((a["elevation"] - b["elevation"]) / params["habitat_range"]) ** 2))
