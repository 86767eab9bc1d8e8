"""The space-time model, declared once in NumPyro. Fits optimise it and NUTS samples it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from stbayes.covariance.kronecker import Covariance
from stbayes.covariance.structures import Structure
from stbayes.families.base import Family
from stbayes.families.latent import LatentFamily
from stbayes.inference.plates import Flat, for_each_member, plate_shape
from stbayes.inference.prior_checks import support_limits
from stbayes.parameters import RESPONSE, Priors, site_name
from stbayes.runtime import Array, Params, Scalar, pad
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, Working
from stbayes.solvers.scaled import ScaledSolver
from stbayes.spacetime.parts.distribution import OnSolver
from stbayes.spacetime.parts.field import sample_field
from stbayes.spacetime.parts.latent import Latent, Layer, marginal
from stbayes.spacetime.setup.priors import Scales, default_prior
from stbayes.spacetime.setup.stratum import Stratum


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Declaration:
    """A NumPyro model that is also a pytree, so that its data can be an argument under `jit`."""

    structure: Structure = field(metadata={"static": True})
    fixed: Mapping[str, float]
    priors: Priors  # those that the user gave, by site name
    scales: Scales
    solver: Solver
    response: Array
    loc: Array
    basis: Array
    columns: dict[str, Array]
    variance_design: Array
    family: Family = field(metadata={"static": True})
    # For a latent family, whose `response` is a first guess at the surface: the data and log areas.
    observed: tuple[Array, Array] | None
    # Whether Laplace's approximation is corrected row by row.
    is_corrected: bool = field(default=False, metadata={"static": True})

    def __call__(self) -> None:
        values = self.sample_parameters()
        members = plate_shape()  # none, unless a user's own model puts this one in a plate
        if not self.family.is_latent:
            covariance, loc = for_each_member(self._gaussian, values, members)
            response = OnSolver(self.solver, covariance, loc, self.basis)
            numpyro.sample(RESPONSE, response, obs=self.response)
            if not self.family.is_linear:
                numpyro.factor("jacobian", self.family.log_jacobian(self.response))
            return
        covariance, loc, _, layer = for_each_member(self.latent, values, members)
        if members:
            layer = replace(layer, params={n: v[..., None] for n, v in layer.params.items()})
        surface = loc + sample_field("field", covariance, self.solver.cells, batch=members)
        if self.basis.shape[1]:
            surface += (
                numpyro.sample("flat_coefficients", Flat(self.basis.shape[1:])) @ self.basis.T
            )
        counts = layer.distribution(surface).to_event(int(bool(members)))
        numpyro.sample(RESPONSE, counts, obs=layer.counts)

    def integrated(self) -> None:
        """The same model, with any latent field integrated out by Laplace's approximation."""
        if not self.family.is_latent:
            return self()
        latent = self.latent(self.sample_parameters())
        numpyro.factor(RESPONSE, marginal(self.solver, latent, self.response)[0])

    def sample_parameters(self) -> dict[str, Array]:
        """Variances with no prior of their own share out one total; the rest stand alone."""
        values = {name: self._sample(name) for name in self.free if name not in self.pooled}
        if self.pooled:
            total = self._sample("total_sd") ** 2
            shares = self._sample("shares") if len(self.pooled) > 1 else np.ones(1)
            for index, name in enumerate(self.pooled):
                values[name] = numpyro.deterministic(name, total * shares[..., index])
        return values

    def distribution(self, values: Params) -> OnSolver:
        """The distribution of the response, with the flat-prior coefficients integrated out."""
        return OnSolver(self.solver, *self._gaussian(values), self.basis)

    def latent(self, values: Params) -> Latent:
        """The same Gaussian layer, under a latent family's."""
        assert isinstance(self.family, LatentFamily) and self.observed is not None
        own = {name: {**self.fixed, **values}[name] for name in self.structure.extra}
        parts = (*self._gaussian(values), own)
        covariance, loc, own = jax.tree.map(lambda x: jnp.asarray(x, float), parts)
        layer = Layer(self.family, *self.observed, self.solver.is_real, own, self.is_corrected)
        return Latent(covariance, loc, self.basis, layer)

    def covariance(self, values: Params) -> Covariance:
        params, slopes = {**self.fixed, **values}, self.structure.log_sd
        if not slopes:
            return self.structure.covariance(params)
        scale = jnp.exp(self.variance_design @ jnp.array([params[name] for name in slopes], float))
        return replace(self.structure.covariance(params), scale=scale)

    def problem(self, values: Params, working: Working | None = None) -> Problem:
        """The Gaussian data that kriging conditions on. For a latent family, working data."""
        if not self.family.is_latent:
            return self.distribution(values).spec.problem(self.response)
        latent = self.latent(values)
        if working is None:
            working = marginal(self.solver, latent, self.response)[2]
        return latent.given(working)

    def site_values(self, values: Params) -> dict[str, Scalar]:
        """The values of the sample sites at which `sample_parameters` returns these values."""
        sites = {name: values[name] for name in self.free if name not in self.pooled}
        if self.pooled:
            variances = jnp.stack([values[name] for name in self.pooled])
            sites["total_sd"] = jnp.sqrt(variances.sum())
            if len(self.pooled) > 1:
                sites["shares"] = variances / jnp.where(variances.sum() > 0, variances.sum(), 1)
        return sites

    def allows_total(self, values: Params) -> bool:
        """Whether `total_sd` is in its prior's support, which no variance's bound ensures."""
        if "total_sd" not in self.priors:
            return True
        least, most = support_limits(self.priors["total_sd"])
        return least <= sum(float(values[name]) for name in self.pooled) ** 0.5 <= most

    @property
    def free(self) -> tuple[str, ...]:
        """The covariance parameters that are not fixed, then any sampled coefficients."""
        free = (name for name in self.structure.parameters if name not in self.fixed)
        return (*free, *sorted(self.columns))

    @property
    def pooled(self) -> tuple[str, ...]:
        return tuple(n for n in self.structure.variances if n not in {*self.fixed, *self.priors})

    def _gaussian(self, values: Params) -> tuple[Covariance, Array]:
        loc = self.loc + sum(values[name] * column for name, column in self.columns.items())
        return self.covariance(values), loc

    def _sample(self, name: str) -> Array:
        if name in self.priors:
            return numpyro.sample(name, self.priors[name])
        if name in self.columns:
            return numpyro.sample(name, Flat())
        prior = default_prior(name, self.structure, self.family, self.scales, len(self.pooled))
        return numpyro.sample(name, prior)


def declare(
    stratum: Stratum, *, with_priors: bool, padded: bool = True, every_coefficient: bool = False
) -> Declaration:
    """Coefficients have sites if they have priors, or with `every_coefficient`.

    REML and ML take it without the user's priors.
    """
    solver = stratum.solver_for(padded)
    if stratum.variance:
        solver = ScaledSolver(solver.cells, solver.size, solver)
    priors = stratum.priors if with_priors else {}
    every = [site_name(term) for term in stratum.design.terms]
    mean = stratum.mean_for(every if every_coefficient else priors)

    def fit(array: np.ndarray) -> np.ndarray:
        return pad(array, len(solver.cells))

    return Declaration(
        stratum.structure,
        stratum.fixed,
        priors,
        stratum.scales,
        solver,
        fit(stratum.response),
        fit(mean.loc),
        fit(mean.basis),
        {name: fit(column) for name, column in mean.columns.items()},
        fit(stratum.variance_design),
        stratum.family,
        (fit(stratum.observed), fit(np.log(stratum.areas))) if stratum.family.is_latent else None,
        stratum.is_corrected,
    )
