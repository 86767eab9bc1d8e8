"""The declared model with its Gaussian terms and flat coefficients integrated out, on a solver.

Each stratum takes one of the two routes, which `declare` chooses by its family.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from stbayes.covariance.total import Covariance
from stbayes.declaration import Declaration
from stbayes.families.latent import LatentFamily
from stbayes.inference.plates import for_each_member, plate_shape
from stbayes.inference.prior_checks import support_limits
from stbayes.parameters import RESPONSE, Parameter, site_name
from stbayes.runtime import Array, Params, Scalar, pad
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, Solution, Working
from stbayes.solvers.scaled import ScaledSolver
from stbayes.spacetime.parts import laplace
from stbayes.spacetime.parts.distribution import OnSolver
from stbayes.spacetime.parts.laplace import Latent, Observations
from stbayes.spacetime.setup.stratum import Stratum


@dataclass(frozen=True, eq=False, kw_only=True)
class Marginal(Declaration, abc.ABC):
    """Coefficients that have sites are searched, or sampled, with the parameters."""

    @abc.abstractmethod
    def log_likelihood(self, values: Params, method: str) -> tuple[Array, Solution]:
        """With the flat coefficients integrated out or, for "ml", at their best."""

    @abc.abstractmethod
    def problem(self, values: Params, working: Working | None = None) -> Problem:
        """The Gaussian data that kriging conditions on."""

    @abc.abstractmethod
    def integrated(self) -> None:
        """As a NumPyro model of the parameters alone."""

    @property
    @abc.abstractmethod
    def for_users(self) -> Callable[[], None]:
        """The exact model that has the fewest sites."""

    def started_at(self, surface: Array | None) -> "Marginal":
        """For a route that must search for the surface's mode."""
        return self

    @property
    def solver(self) -> Solver:
        return cast(Solver, self.rows)

    @property
    def free(self) -> tuple[str, ...]:
        return (*super().free, *self.coefficients)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that are `free`."""
        return tuple(self.structure.parameters.get(name) or Parameter(name) for name in self.free)

    def gaussian(self, values: Params) -> tuple[Covariance, Array, Array]:
        """Σ, the mean of η, and the variances of the weights that stand beside the coefficients."""
        params = {**self.fixed, **values}
        covariance = self.structure.covariance(params)
        if self.structure.log_sd:
            covariance = replace(covariance, scale=self.scale(params))
        parts = covariance, self.offset + self.mean(values), self.structure.penalties(params)
        return jax.tree.map(lambda each: jnp.asarray(each, float), parts)

    @property
    def columns(self) -> Array:
        """[Z, X], of those weights and of the flat coefficients."""
        loadings, smooths = self.rows.cells.loadings, self.structure.penalised
        features = [self.on_predictor(loadings[t.name].features.T, t.predictor).T for t in smooths]
        if not features:
            return self.flat_design
        is_real = jnp.resize(self.rows.is_real, self.offset.shape)
        return jnp.hstack([*features, self.flat_design]) * is_real[:, None]

    def distribution(self, values: Params) -> OnSolver:
        """Of η, with the flat coefficients integrated out."""
        covariance, loc, variances = for_each_member(self.gaussian, values, plate_shape())
        return OnSolver(self.solver, covariance, loc, self.columns, variances)

    def site_values(self, values: Params) -> dict[str, Scalar]:
        """The values of the sample sites at which `sample_parameters` returns these values."""
        sites = {name: values[name] for name in self.free if name not in self.pooled}
        if self.pooled:
            variances = jnp.stack(self.shares_of(values))
            sites["total_sd"] = jnp.sqrt(variances.sum())
            if len(self.pooled) > 1:
                sites["shares"] = variances / jnp.where(variances.sum() > 0, variances.sum(), 1)
        return sites

    def shares_of(self, values: Params) -> list[Any]:
        """What each pooled variance adds to the square of `total_sd`."""
        return [values[n] * self.structure.variances[n].pooled_level for n in self.pooled]

    def allows_total(self, values: Params) -> bool:
        """Whether `total_sd` is in its prior's support, which no variance's bound ensures."""
        if "total_sd" not in self.priors:
            return True
        least, most = support_limits(self.priors["total_sd"])
        return least <= float(sum(self.shares_of(values))) ** 0.5 <= most


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Exact(Marginal):
    """For a response that is normal on the scale of its link."""

    def log_likelihood(self, values: Params, method: str) -> tuple[Array, Solution]:
        density, solution = self._normal(values).spec.evaluate(self.observed, method != "ml")
        return density + self.family.log_jacobian(self.observed), solution

    def problem(self, values: Params, working: Working | None = None) -> Problem:
        return self._normal(values).spec.problem(self.observed)

    def integrated(self) -> None:
        numpyro.sample(RESPONSE, self.distribution(self.sample_parameters()), obs=self.observed)
        if not self.family.is_linear:
            numpyro.factor("jacobian", self.family.log_jacobian(self.observed))

    @property
    def for_users(self) -> Callable[[], None]:
        return self.integrated

    def _normal(self, values: Params) -> OnSolver:
        """As `distribution`, but blind to any plate that the caller is in."""
        covariance, loc, variances = self.gaussian(values)
        return OnSolver(self.solver, covariance, loc, self.columns, variances)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Laplace(Marginal):
    """For a latent family. Its Gaussian data are working data."""

    start: Array  # a first guess at η
    # Whether the approximation is corrected row by row.
    is_corrected: bool = field(metadata={"static": True})

    def log_likelihood(self, values: Params, method: str) -> tuple[Array, Solution]:
        latent = self.latent(values)
        if method == "ml" and self.flat_design.shape[1]:
            latent = laplace.at_best_coefficients(self.solver, latent, self.start)
        return laplace.marginal(self.solver, latent, self.start)[:2]

    def problem(self, values: Params, working: Working | None = None) -> Problem:
        latent = self.latent(values)
        return latent.given(working or laplace.marginal(self.solver, latent, self.start)[2])

    def integrated(self) -> None:
        numpyro.factor(RESPONSE, self.log_likelihood(self.sample_parameters(), "reml")[0])

    @property
    def for_users(self) -> Callable[[], None]:
        return self

    def started_at(self, surface: Array | None) -> "Laplace":
        return self if surface is None else replace(self, start=surface)

    def latent(self, values: Params) -> Latent:
        covariance, loc, variances = self.gaussian(values)
        own = {n: jnp.asarray({**self.fixed, **values}[n], float) for n in self.structure.extra}
        family, data = cast(LatentFamily, self.family), (self.observed, self.log_areas)
        seen = Observations(family, *data, self.rows.is_real, own, self.is_corrected)
        return Latent(covariance, loc, self.columns, variances, seen)


def declare(
    stratum: Stratum, *, with_priors: bool, padded: bool = True, every_coefficient: bool = False
) -> Marginal:
    """Coefficients have sites if they have priors, or with `every_coefficient`.

    REML and ML take it without the user's priors.
    """
    solver = stratum.solver_for(padded)
    if stratum.variance:
        solver = ScaledSolver(solver.cells, solver.size, solver)
    priors = stratum.priors if with_priors else {}
    every = [site_name(term) for term in stratum.design.terms]
    mean = stratum.mean_for(every if every_coefficient else priors)
    sites, first = tuple(sorted(mean.columns)), dict(zip(every, mean.least_squares, strict=True))
    scales = stratum.scales._replace(
        first={**stratum.scales.first, **{name: float(first[name]) for name in sites}},
        units={**stratum.scales.units, **mean.standard_errors(stratum.scales.variance)},
    )
    by_row = {
        "log_areas": np.log(stratum.areas),
        "offset": mean.loc,
        "design": np.column_stack([mean.basis[:, :0], *(mean.columns[name] for name in sites)]),
        "flat_design": mean.basis,
        "variance_design": stratum.variance_design,
    }

    def lengthened(array: np.ndarray) -> np.ndarray:
        return pad(array, len(array) + len(solver.cells) - len(stratum.rows))

    given: dict[str, Any] = {name: lengthened(each) for name, each in by_row.items()}
    given |= {"structure": stratum.structure, "family": stratum.family, "fixed": stratum.fixed}
    given |= {"coefficients": sites, "priors": priors, "scales": scales, "rows": solver}
    response, observed = lengthened(stratum.response), lengthened(stratum.observed)
    if stratum.family.is_latent:
        return Laplace(
            **given, observed=observed, start=response, is_corrected=stratum.is_corrected
        )
    return Exact(**given, observed=response)
