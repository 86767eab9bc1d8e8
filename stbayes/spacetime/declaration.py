"""The space-time model, declared once in NumPyro. Fits optimise it and NUTS samples it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from stbayes.covariance.structures import VARIANCES, Structure
from stbayes.runtime import Array
from stbayes.solvers.interface import Solver
from stbayes.spacetime.distribution import SpaceTimeNormal, on_solver
from stbayes.spacetime.parameters import Scales
from stbayes.spacetime.priors import default_prior

RESPONSE = "response"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Declaration:
    """A NumPyro model that is also a pytree, so that its data can be an argument under `jit`."""

    structure: Structure = field(metadata={"static": True})
    fixed: dict[str, Array]
    priors: dict[str, dist.Distribution]  # those that the user gave, by site name
    scales: Scales
    solver: Solver
    response: Array
    loc: Array
    basis: Array
    columns: dict[str, Array]

    def __call__(self) -> None:
        numpyro.sample(RESPONSE, self.distribution(self.sample_parameters()), obs=self.response)

    def sample_parameters(self) -> dict[str, Array]:
        """Variances with no prior of their own share out one total; the rest stand alone."""
        values = {name: self._sample(name) for name in self.free if name not in self.pooled}
        if self.pooled:
            total = self._sample("total_sd") ** 2
            shares = self._sample("shares") if len(self.pooled) > 1 else [1.0]
            for index, name in enumerate(self.pooled):
                values[name] = numpyro.deterministic(name, total * shares[index])
        return values

    def distribution(self, values: Mapping[str, Array]) -> SpaceTimeNormal:
        """The distribution of the response, with the flat-prior coefficients integrated out."""
        covariance = self.structure.covariance({**self.fixed, **values})
        loc = self.loc + sum(values[name] * column for name, column in self.columns.items())
        return on_solver(self.solver, covariance, loc, self.basis)

    def site_values(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """The values of the sample sites at which `sample_parameters` returns these values."""
        sites = {name: values[name] for name in self.free if name not in self.pooled}
        if self.pooled:
            variances = jnp.stack([values[name] for name in self.pooled])
            sites["total_sd"] = jnp.sqrt(variances.sum())
            if len(self.pooled) > 1:
                sites["shares"] = variances / jnp.where(variances.sum() > 0, variances.sum(), 1)
        return sites

    @property
    def free(self) -> tuple[str, ...]:
        """The covariance parameters that are not fixed, then any sampled coefficients."""
        free = (name for name in self.structure.parameters if name not in self.fixed)
        return (*free, *sorted(self.columns))

    @property
    def pooled(self) -> tuple[str, ...]:
        return tuple(name for name in self.free if name in VARIANCES and name not in self.priors)

    def _sample(self, name: str) -> Array:
        if name in self.priors:
            return numpyro.sample(name, self.priors[name])
        return numpyro.sample(name, default_prior(name, self.scales, len(self.pooled)))
