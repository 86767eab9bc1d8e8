"""The space-time model, declared once in NumPyro. Fits optimise it and NUTS samples it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from stbayes.covariance.kronecker import Covariance
from stbayes.covariance.parameters import Scales
from stbayes.covariance.structures import VARIANCES, Structure
from stbayes.families.counts import COUNT_FAMILIES
from stbayes.inference.prior_checks import support_limits
from stbayes.runtime import Array
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem
from stbayes.spacetime.parts.distribution import SpaceTimeNormal, on_solver
from stbayes.spacetime.parts.field import sample_field
from stbayes.spacetime.parts.latent import Latent, Layer, Working, marginal
from stbayes.spacetime.setup.priors import default_prior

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
    family: str = field(metadata={"static": True})
    counts: Array = None  # for the count families, whose `response` is a first guess at the surface
    log_areas: Array = None

    def __call__(self) -> None:
        values = self.sample_parameters()
        if not self.has_counts:
            numpyro.sample(RESPONSE, self.distribution(values), obs=self.response)
            if self.family == "lognormal":
                numpyro.factor("jacobian", self.log_jacobian)
            return
        covariance, loc, basis, layer = self.latent(values)
        surface = loc + sample_field("field", covariance, self.solver.cells)
        if basis.shape[1]:
            surface += basis @ numpyro.sample("flat_coefficients", _flat(basis.shape[1:]))
        numpyro.sample(RESPONSE, layer.distribution(surface), obs=self.counts)

    def integrated(self) -> None:
        """The same model, with any latent field integrated out by Laplace's approximation."""
        if not self.has_counts:
            return self()
        latent = self.latent(self.sample_parameters())
        numpyro.factor(RESPONSE, marginal(self.solver, latent, self.response)[0])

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
        return on_solver(self.solver, *self._gaussian(values), self.basis)

    def latent(self, values: Mapping[str, Array]) -> Latent:
        """The same Gaussian layer, under counts."""
        covariance, loc = jax.tree.map(lambda x: jnp.asarray(x, float), self._gaussian(values))
        dispersion = {**self.fixed, **values}.get("dispersion")
        dispersion = None if dispersion is None else jnp.asarray(dispersion, float)
        layer = Layer(self.counts, self.log_areas, self.solver.is_real, dispersion)
        return Latent(covariance, loc, self.basis, layer)

    def problem(self, values: Mapping[str, Array], working: Working | None = None) -> Problem:
        """The Gaussian data that kriging conditions on. For counts they are working data."""
        if not self.has_counts:
            return self.distribution(values)._problem(self.response)
        latent = self.latent(values)
        if working is None:
            working = marginal(self.solver, latent, self.response)[1].working
        return latent.given(working)

    def site_values(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """The values of the sample sites at which `sample_parameters` returns these values."""
        sites = {name: values[name] for name in self.free if name not in self.pooled}
        if self.pooled:
            variances = jnp.stack([values[name] for name in self.pooled])
            sites["total_sd"] = jnp.sqrt(variances.sum())
            if len(self.pooled) > 1:
                sites["shares"] = variances / jnp.where(variances.sum() > 0, variances.sum(), 1)
        return sites

    def allows_total(self, values: Mapping[str, float]) -> bool:
        """Whether `total_sd` is in its prior's support, which no variance's bound ensures."""
        if "total_sd" not in self.priors:
            return True
        least, most = support_limits(self.priors["total_sd"])
        return least <= sum(values[name] for name in self.pooled) ** 0.5 <= most

    @property
    def has_counts(self) -> bool:
        return self.family in COUNT_FAMILIES

    @property
    def log_jacobian(self) -> Array:
        """From the density of the response's log to that of the response."""
        return -jnp.sum(self.response) if self.family == "lognormal" else 0.0

    @property
    def free(self) -> tuple[str, ...]:
        """The covariance parameters that are not fixed, then any sampled coefficients."""
        free = (name for name in self.structure.parameters if name not in self.fixed)
        return (*free, *sorted(self.columns))

    @property
    def pooled(self) -> tuple[str, ...]:
        return tuple(name for name in self.free if name in VARIANCES and name not in self.priors)

    def _gaussian(self, values: Mapping[str, Array]) -> tuple[Covariance, Array]:
        loc = self.loc + sum(values[name] * column for name, column in self.columns.items())
        return self.structure.covariance({**self.fixed, **values}), loc

    def _sample(self, name: str) -> Array:
        if name in self.priors:
            return numpyro.sample(name, self.priors[name])
        if name in self.columns:
            return numpyro.sample(name, _flat(()))
        return numpyro.sample(name, default_prior(name, self.scales, len(self.pooled)))


def _flat(shape: tuple[int, ...]) -> dist.Distribution:
    return dist.ImproperUniform(constraints.real, (), shape, validate_args=False)


def integrated_model(declaration: Declaration) -> Any:
    """`Declaration.integrated` as a pytree."""
    return jax.tree_util.Partial(Declaration.integrated, declaration)
