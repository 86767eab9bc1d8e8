"""The intensity model, declared once in NumPyro. Fits optimise it and NUTS samples it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from stbayes.families.counts import Counts, dispersion_prior
from stbayes.intensity.parts.basis import basis_field, gaussian_basis
from stbayes.intensity.setup.knots import SCALES
from stbayes.runtime import Array, namespace, running_model

RESPONSE = "response"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Declaration:
    """log λ(s) = w(s)′β + z_C(s)′γ_C + z_F(s)′γ_F, and a plot's mean is its area times λ.

    Ver Hoef and Jansen (2015), equations 3 and 5. The "effects" θ are β, γ_C and γ_F in one
    vector; the "parameters" are the ranges and any dispersion.
    """

    parameters: tuple[str, ...] = field(metadata={"static": True})
    terms: tuple[str, ...] = field(metadata={"static": True})  # the coefficients' sites
    fixed: dict[str, Array]
    priors: dict[str, dist.Distribution]  # for every effect, and as given for the parameters
    bounds: dict[str, Array]  # of each range
    knots: dict[str, Array]
    points: Array  # (n, 2)
    design: Array  # (n, p)
    log_areas: Array  # (n,)
    counts: Array  # (n,)
    included: Array  # (n,): False for padding

    def __call__(self) -> None:
        self.observe(self.sample_parameters())

    def sample_parameters(self) -> dict[str, Array]:
        values = dict(self.fixed)
        for name in self.free:
            if name in self.priors:
                prior = self.priors[name]
            elif name == "dispersion":
                prior = dispersion_prior()
            else:
                prior = dist.Uniform(*self.limits(name, values), validate_args=False)
            values[name] = numpyro.sample(name, prior)
        return values

    def observe(self, values: Mapping[str, Array]) -> None:
        coefficients = jnp.stack([numpyro.sample(name, self.priors[name]) for name in self.terms])
        log_mean = self.log_areas + self.design @ coefficients
        for scale in self.scales:
            site, reach = f"{scale}_weights", values[f"{scale}_range"]
            log_mean += basis_field(site, self.points, self.knots[scale], reach, self.priors[site])
        counts = Counts(log_mean, values.get("dispersion"))
        numpyro.sample(RESPONSE, counts.mask(self.included), obs=self.counts)

    def log_densities(self, values: Mapping[str, Array], effects: Array) -> tuple[Array, Array]:
        """Of the counts given the effects, and of the effects."""
        # Blocking keeps the sites out of any NumPyro model that the caller is in the middle of.
        with running_model, handlers.block():
            model = handlers.substitute(self.observe, self.sites(effects))
            trace = handlers.trace(model).get_trace(values)
        terms = {name: site["fn"].log_prob(site["value"]).sum() for name, site in trace.items()}
        return terms.pop(RESPONSE), sum(terms.values())

    def limits(self, name: str, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """A range's bounds. The coarse one is no shorter than the fine one."""
        low, high = self.bounds[name]
        if name == "coarse_range" and "fine_range" in values:
            low = values["fine_range"]
        return low, namespace(low, high).maximum(high, 1.05 * low)

    def matrix(self, values: Mapping[str, Array], points: Array, design: Array) -> Array:
        """X = [W | Z_C | Z_F] (m, q) at any points."""
        bases = [gaussian_basis(points, self.knots[s], values[f"{s}_range"]) for s in self.scales]
        return namespace(design, *bases).concatenate([design, *bases], axis=1)

    def sites(self, effects: Array) -> dict[str, Array]:
        """θ (..., q) by the names of its sample sites."""
        sites = {name: effects[..., index] for index, name in enumerate(self.terms)}
        ends = len(self.terms) + np.cumsum([0, *(len(self.knots[s]) for s in self.scales)])
        for index, scale in enumerate(self.scales):
            sites[f"{scale}_weights"] = effects[..., ends[index] : ends[index + 1]]
        return sites

    @property
    def scales(self) -> list[str]:
        return [scale for scale in SCALES if scale in self.knots]

    @property
    def free(self) -> list[str]:
        """The fine range comes first, since it bounds the coarse one."""
        return [name for name in reversed(self.parameters) if name not in self.fixed]
