"""Measuring the coordinates of a `Preconditioned` model, at and around the optimum."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.inference.chebyshev import Chebyshev
from stbayes.runtime import Array, Params
from stbayes.solvers.sparse.root import Root
from stbayes.solvers.sparse.system import System
from stbayes.spacetime.estimation.unknowns import Unknowns
from stbayes.spacetime.marginal import Laplace, declare
from stbayes.spacetime.sampling.integrated import Integrated
from stbayes.spacetime.sampling.preconditioned import Design, Preconditioned, Shrinkage
from stbayes.spacetime.sampling.solved import Solved
from stbayes.spacetime.sampling.spectrum import Spectrum
from stbayes.survey.cells import Cells
from stbayes.survey.loadings import Loadings

# The weights' variances at the optimum come from this many draws.
_DRAWS = 400
# From this many rows, a family's dear constant is interpolated over so many standard deviations.
_MANY_ROWS, _WIDEST = 500, 10.0


def preconditioned(posterior: Integrated) -> Preconditioned:
    stratum, (centre, spread) = posterior.stratum, posterior.normal
    exact = declare(stratum, with_priors=True, padded=False)
    assert isinstance(exact, Laplace)
    exact = replace(exact, scales=posterior.declaration.scales)
    values, given = posterior.given(centre)
    at = Unknowns.of(stratum, given)
    system, parts = at.system, given.covariance.parts
    spectra = [Spectrum.of(b, parts[b.number], stratum.cells.times) for b in system.blocks]  # type: ignore[arg-type]
    mean, root = np.asarray(given.solution.coefficients), np.asarray(given.solution.root)
    solved = Solved.of(mean, root, stratum.structure.penalties(given.params), at)

    def in_spectra(unknowns: np.ndarray) -> list[np.ndarray]:
        """Each part's (..., steps, width), from (..., N)."""
        pairs = zip(system.blocks, spectra, strict=True)
        shape = unknowns.shape[:-1]
        return [
            np.asarray(s.turned(unknowns[..., b.unknowns].reshape(*shape, b.steps, b.width)))
            for b, s in pairs
        ]

    working = given.solution.working
    assert working is not None
    size = len(stratum.response)
    model = Preconditioned(
        declaration=exact,
        prior=posterior.prior,
        centre=centre,
        spread=spread,
        has_weights=[() if number in system.of_blocks else None for number in range(len(parts))],
        spectra=spectra,
        shrinkages=[],
        slopes=[],
        root=Root.of(at.precision.cholesky),
        solved=solved,
        design=design_at(system, stratum.cells),
        working=jax.tree.map(lambda x: np.asarray(x)[..., :size], working)
        if stratum.like.diagonal
        else None,
        constant=_constant(posterior, exact),
    )
    rng = np.random.default_rng(0)
    drawn = at.precision.cholesky.draw(rng.normal(size=(len(at.mean), _DRAWS)))
    drawn -= solved.moves @ rng.normal(size=(len(mean), _DRAWS))
    variances = [np.mean(each**2, axis=0) for each in in_spectra(drawn.T)]
    shrinkages = [
        Shrinkage(mean, prior, np.maximum(1 / variance - prior, 0), np.maximum(multiplier, 1e-300))
        for mean, variance, (prior, multiplier) in zip(
            in_spectra(at.mean), variances, jax.device_get(_variances(model, values)), strict=True
        )
    ]
    model = replace(model, shrinkages=shrinkages)

    def left(position: np.ndarray) -> list[np.ndarray]:
        values, given = posterior.given(position)
        unknowns, solution = Unknowns.of(stratum, given).mean, given.solution.coefficients
        shrunk, (scores, moved) = jax.device_get(_shrunk(model, values, solution, unknowns))
        every = zip(in_spectra(unknowns), shrunk, in_spectra(moved), strict=True)
        found = [(mean - own) / ratio + move for mean, (own, ratio), move in every]
        return [np.nan_to_num(each) for each in (*found, scores)]

    slopes = [np.zeros((len(centre), *m.shape)) for m in (*in_spectra(at.mean), mean)]
    for axis, step in enumerate(spread.T):
        for slope, above, below in zip(
            slopes, left(centre + step), left(centre - step), strict=True
        ):
            slope[axis] = (above - below) / 2
    return replace(model, slopes=slopes)  # type: ignore[arg-type]


def design_at(system: System, cells: Cells) -> Design:
    """For cells at surveyed times. A level that was not surveyed has no weight."""
    loadings = []
    for block in system.blocks:
        own = cells.loadings[block.name]
        found = Loadings.of_matrix(block.loadings.design(own), None, None)  # type: ignore[arg-type]
        loadings.append(replace(found, covariates=own.covariates))
    return Design(loadings, np.searchsorted(system.cells.times, cells.times)[cells.time_index])


def _constant(posterior: Integrated, declaration: Laplace) -> Chebyshev | None:
    """What the density adds to its kernel is a smooth function of the family's parameters."""
    extra = {n: each for n, each in declaration.structure.extra.items() if n in declaration.free}
    if not declaration.family.has_dear_density or len(declaration.observed) < _MANY_ROWS:
        return None
    centre, spread = posterior.normal
    around = [posterior.values(centre + step) for step in (0, *spread.T)]
    at = np.array([[each.to_coordinate(v[n]) for n, each in extra.items()] for v in around])
    reach = _WIDEST * np.linalg.norm(at[1:] - at[0], axis=0)

    def exact(point: np.ndarray) -> float:
        own = {
            n: each.from_coordinate(x) for (n, each), x in zip(extra.items(), point, strict=True)
        }
        return float(_beyond_kernel(declaration, {**around[0], **own}))

    return Chebyshev.of(exact, at[0] - reach, at[0] + reach)


@jax.jit
def _beyond_kernel(declaration: Laplace, values: Params) -> Array:
    seen = declaration.latent(values).seen
    return seen.log_density(declaration.start) - seen.kernel(declaration.start)


@jax.jit
def _variances(model: Preconditioned, values: Params) -> list[tuple[object, object]]:
    return [*model.variances(values)]


@jax.jit
def _shrunk(
    model: Preconditioned, values: Params, solved: Array, unknowns: Array
) -> tuple[list[tuple[Array, Array]], tuple[Array, Array]]:
    pairs = [*zip(model.shrinkages, model.variances(values), strict=True)]
    growth = [jnp.full(each.mean.size, each.growth(at[1])) for each, at in pairs]
    unknowns = unknowns * jnp.concatenate([jnp.zeros(0), *growth])
    scores = model.solved.scores_of(model.penalties(values), solved, unknowns)
    return [each(*at) for each, at in pairs], scores
