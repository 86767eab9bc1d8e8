"""Cressie's weighted least squares on the semivariogram: Dumelle et al. (2021), section 3.4."""

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.covariance.semivariogram import Classes, empirical
from stbayes.errors import InputError
from stbayes.runtime import Array, bucket, pad
from stbayes.solvers.likelihood import Solution
from stbayes.spacetime.estimation.coordinates import Coordinates
from stbayes.spacetime.estimation.objective import Objective, solve_model
from stbayes.spacetime.marginal import Marginal
from stbayes.spacetime.setup.stratum import Stratum

# The semivariogram cannot see that a nugget of zero may make Σ singular.
_LEAST_NUGGET = 1e-6


def regression_means(stratum: Stratum) -> np.ndarray:
    """The fitted values of a Poisson regression, by iteratively reweighted least squares."""
    design, areas = stratum.design.matrix, stratum.areas * np.exp(stratum.offset)
    mean, used = (
        stratum.family.mean(stratum.response, stratum.areas),
        stratum.family.informs(stratum.observed),
    )
    for _ in range(25):
        root, working = used * np.sqrt(mean), np.log(mean / areas) + stratum.observed / mean - 1
        mean = areas * np.exp(design @ np.linalg.lstsq(root[:, None] * design, root * working)[0])
    return mean


def first_residuals(stratum: Stratum) -> np.ndarray:
    """The residuals of least squares or, for a latent family, y / μ − 1 from that regression."""
    if stratum.family.is_latent:
        return stratum.counts / regression_means(stratum) - 1
    return stratum.response - stratum.mean.loc


class WeightedSquares(Objective):
    """Σ N (γ̂ / γ − 1)² over the default classes, for the residuals of ordinary least squares."""

    def __init__(self, declaration: Marginal, stratum: Stratum) -> None:
        super().__init__(declaration, "reml")
        if stratum.like.kronecker.space.anisotropy:
            raise InputError("fit('wls') pools all directions. For anisotropy, use REML.")
        if stratum.variance:
            raise InputError("fit('wls') takes one variance for all rows. For variance=, use REML.")
        classes = Classes.of(stratum.cells, swings=stratum.like.kronecker.time.swings)
        table = empirical(stratum.cells, first_residuals(stratum), classes, False)
        used = table.pairs > 0
        if used.sum() < len(declaration.free):
            raise InputError(
                f"Only {used.sum()} classes of the semivariogram hold any pairs, too few for "
                f"{len(declaration.free)} parameters. Use REML."
            )
        length = bucket(table.pairs.size)
        rows = pad(np.arange(used.sum()), length)
        columns = [column[used][rows] for column in table[:1] + table[2:]]
        self._table = jax.device_put((*columns, pad(table.pairs[used], length)))
        if "nugget" in declaration.free:
            self.box.lower[declaration.free.index("nugget")] = _LEAST_NUGGET

    def solve(self, position: np.ndarray) -> tuple[Array, Solution]:
        """Feasible generalised least squares, and the restricted likelihood there."""
        values = {name: np.float64(v) for name, v in self.coordinates.values(position).items()}
        return solve_model(self.declaration, values, "reml")

    def _evaluate(self, position: np.ndarray) -> Array:
        return _squares(self._on_device[1], self._table, position)


@jax.jit
def _squares(coordinates: Coordinates, table: tuple[Array, ...], position: Array) -> Array:
    """Equation 21 with its gradient and its Gauss-Newton curvature, scaled as a likelihood is."""
    semivariance, distance, lag, pairs = table

    def misfit(at: Array) -> Array:
        params = {**coordinates.fixed, **coordinates.values(at)}
        covariance = coordinates.structure.stationary(params)
        fitted = covariance.typical - covariance.at(distance, lag)
        return jnp.sqrt(pairs / 2) * (semivariance / fitted - 1)

    errors, slopes = misfit(position), jax.jacfwd(misfit)(position)
    return jnp.hstack([errors @ errors / 2, errors @ slopes, (slopes.T @ slopes).ravel()])
