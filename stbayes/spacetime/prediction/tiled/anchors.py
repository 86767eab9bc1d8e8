"""Exact draws of each part of the field, at the surveyed sites and at some hundreds of others.

Arrays of draws here end in (nodes, times, repeats): each set of parameters has several draws.
"""

import math
from collections.abc import Iterator

import numpy as np

from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, KINDS, NUGGET, SHARED
from stbayes.covariance.total import Covariance
from stbayes.covariance.weights import Unrolled
from stbayes.errors import InputError
from stbayes.progress import progress
from stbayes.runtime import Params, float64, in_parallel, serial_blas
from stbayes.solvers import lapack
from stbayes.spacetime.prediction.tiled.tiling import spread_out
from stbayes.spacetime.sampling.limits import knots_for
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.survey.cells import Cells, place_of

# Its rounding is far below the draws' own error, and it halves their memory.
SINGLE = np.float32
# Smooth correlations are singular to rounding.
_JITTER = 1e-8


class Anchors:
    """Matheron's rule: draw each part from its prior, and krige what their sum misses."""

    @float64
    def __init__(self, thetas: ParameterDraws, cells: Cells, is_expected: bool) -> None:
        self.thetas, self._is_expected, seen = thetas, is_expected, thetas.stratum.cells
        self.seed = thetas.seed("anchors", cells.points).generate_state(4).tolist()
        like, nodes = thetas.stratum.like, thetas.draws.count
        self.has_field = like.kronecker.has_field
        new = cells.sites[place_of(cells.sites, seen.sites) < 0]
        knots = spread_out(new, knots_for(thetas.stratum, len(new), nodes))
        self.sites = np.vstack([seen.sites, new[knots]]) if self.has_field else seen.sites
        self.times, self._all_times = cells.times, np.union1d(cells.times, seen.times)
        # Only surveyed sites that are wanted need what is independent from site to site.
        self._revisited = np.flatnonzero(place_of(seen.sites, cells.sites) >= 0)
        self.revisited = seen.sites[self._revisited]
        shape = nodes, len(self.times), math.ceil(thetas.size / nodes)
        self.field = np.empty((len(self.sites) * self.has_field, *shape), SINGLE)
        self.at_revisited = np.empty((len(self.revisited), *shape), SINGLE)
        self.shared = np.empty(shape, SINGLE)
        # The other parts are drawn whole, over the weights that either set of cells has.
        self.others = [Unrolled.over(part, seen, cells) for part in like.weighted]
        self._at_seen = [each.design(seen) for each in self.others]
        self.weights = [np.empty((z.shape[1], nodes, shape[2]), SINGLE) for z in self._at_seen]
        self._coefficients = np.empty((nodes, shape[2], thetas.stratum.matrix.shape[1]))
        cost = thetas.stratum.cost
        with progress("Drawing the field", nodes) as advance, serial_blas(not cost.threaded):

            def draw(node: int) -> Iterator[None]:
                self._draw(node, np.random.default_rng([*self.seed, node]))
                yield advance(1)

            in_parallel(draw, range(nodes), not cost.threaded)

    @property
    def coefficients(self) -> np.ndarray:
        """Draws (draws, p) of β."""
        return self.thetas.in_draw_order(self._coefficients)

    def covariance(self, node: int) -> Covariance:
        """Of what is drawn, which for an expected value leaves out the nugget."""
        stratum = self.thetas.stratum
        values: Params = {**stratum.fixed, **self.thetas.values_at(node)}
        covariance = stratum.structure.covariance({n: float(v) for n, v in values.items()})
        return covariance.for_target(self._is_expected)

    def _draw(self, node: int, rng: np.random.Generator) -> None:
        stratum, given = self.thetas.stratum, self.thetas.conditional(node)
        seen, whole, times = stratum.cells, self.covariance(node), self._all_times
        drawn, others = whole.kronecker, list(zip(self.others, whole.weighted, strict=True))
        site, time = seen.site_index, np.searchsorted(times, seen.times)[seen.time_index]
        surveyed, repeats = len(seen.sites), self.shared.shape[2]
        in_time = {kind: np.asarray(drawn.between_times(kind, times, times)) for kind in KINDS}

        def scores(*shape: int) -> np.ndarray:
            return rng.standard_normal((*shape, repeats))

        shared = square_root(in_time[SHARED]) @ scores(len(times))
        apart = square_root(in_time[INDEPENDENT]) @ scores(surveyed, len(times))
        effects = [each.draw(part, scores) for each, part in others]
        errors = shared[time] + apart[site, time]
        errors += sum(z @ each for z, each in zip(self._at_seen, effects, strict=True))
        if self.has_field:
            in_space = np.asarray(drawn.space.between(self.sites, self.sites))
            field = square_root(in_time[CORRELATED]) @ scores(len(self.sites), len(times))
            field = np.tensordot(np.triu(factorised(in_space.copy(), _JITTER)).T, field, 1)
            errors += field[site, time]
        errors += math.sqrt(given.covariance.diagonal) * scores(len(seen))
        if self._is_expected:
            cell = np.unique(seen.codes, return_inverse=True)[1]
            errors += (
                math.sqrt(given.covariance.kronecker.weight(*NUGGET)) * scores(len(seen))[cell]
            )
        errors *= (scale := stratum.scale(given.params)[:, None])
        if (working := given.solution.working) is not None:
            errors += np.sqrt(np.asarray(working.noise)[: len(seen), None]) * scores(len(seen))

        shift = scores(given.root.shape[1])
        self._coefficients[node] = given.coefficients + (given.root @ shift).T
        weights = scale * (given.weights[:, None] - given.correction @ shift - given.solve(errors))
        grid, wanted = np.zeros_like(apart), np.searchsorted(times, self.times)
        np.add.at(grid, (site, time), weights)
        self.shared[node] = (shared + in_time[SHARED] @ grid.sum(axis=0))[wanted]
        kriged = in_time[INDEPENDENT] @ grid[self._revisited]
        self.at_revisited[:, node] = (apart[self._revisited] + kriged)[:, wanted]
        if self.has_field:
            kriged = np.tensordot(in_space[:, :surveyed], in_time[CORRELATED][wanted] @ grid, 1)
            self.field[:, node] = field[:, wanted] + kriged
        for number, (each, part) in enumerate(others):
            kriged = each.covary(part, self._at_seen[number].T @ weights)
            self.weights[number][:, node] = effects[number] + kriged


def square_root(matrix: np.ndarray) -> np.ndarray:
    """Of covariance matrices (..., T, T), which may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def factorised(correlations: np.ndarray, jitter: float) -> np.ndarray:
    """U, with U′U the matrix, in place. The lower triangle is neither read nor written."""
    correlations.ravel()[:: len(correlations) + 1] += jitter
    if not lapack.cholesky(correlations):
        raise InputError(
            "The spatial correlation is not positive definite over this frame. Use a space_corr "
            "such as 'exponential'."
        )
    return correlations
