"""Draws of one stratum's parameters: from its posterior, or about a fit's estimates."""

import contextlib
import functools
import hashlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from stbayes.covariance import blocks
from stbayes.errors import InputError
from stbayes.families.latent import LatentFamily
from stbayes.inference import prior
from stbayes.inference.sampling import Draws, Sampler, Widened, draw_posterior
from stbayes.inference.surrogate.learning import MOST_PARAMETERS, SurrogateModel
from stbayes.inference.target import Target
from stbayes.parameters import site_name
from stbayes.progress import Advance, progress
from stbayes.runtime import Array, float64, in_parallel, pad, serial_blas
from stbayes.solvers.likelihood import Working
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.estimation.method import fails, is_prone
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.estimation.plausible import matched_sets, plausible_sets
from stbayes.spacetime.estimation.search import default_starts, interior_start
from stbayes.spacetime.marginal import Laplace, Marginal, declare
from stbayes.spacetime.sampling.integrated import Integrated
from stbayes.spacetime.sampling.limits import (
    SETS,
    SETS_IF_LARGE,
    USUAL_DRAWS,
    is_costly_to_draw,
)
from stbayes.spacetime.sampling.sparse import draw_sparse
from stbayes.spacetime.sampling.surface import SurfaceChain
from stbayes.spacetime.sampling.whitening import Whitened
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.cells import Cells

_BATCH, _FEW_STEPS, _FEW_DRAWS = 16, 800, 200
# NUTS draws the surface itself, which is then kriged as data with this little noise.
_JITTER = 1e-6
_site_values = jax.jit(Marginal.site_values)


class ParameterDraws:
    """Arrays of draws here have one leading axis, which runs through the chains in turn."""

    @float64
    def __init__(
        self,
        stratum: Stratum,
        declaration: Marginal,
        draws: Draws,
        sampler: Sampler,
        number: int,
        working: Sequence[Working | None] = (None,),
        bias: np.ndarray | None = None,
    ) -> None:
        self.stratum, self.size = stratum, math.prod(sampler.shape)
        self.declaration, self.draws, self._working = declaration, draws, working
        self.mean, self.entropy = (
            stratum.mean_for(declaration.coefficients),
            (*sampler.entropy, number),
        )
        self.is_of_fit = bias is not None
        # Whether totals take exp() of the field to first order, as sdmTMB's do.
        self.is_first_order = self.is_of_fit and any(
            t.is_first_order for t in stratum.structure.terms
        )
        # What is added to each draw of the surface (draws,), to scale a total to its sample.
        self.shifts: np.ndarray | None = None
        # Whether totals are the model's own means, with no such scaling and no care for forecasts.
        self.has_plain_means = False
        # B, such that draws of the mean at covariates x run high by exp(x′Bx).
        self.bias = np.zeros((stratum.matrix.shape[1],) * 2) if bias is None else bias
        self.on_device: Marginal = jax.device_put(declaration)

    @property
    def own_params(self) -> dict[str, np.ndarray]:
        """The family's parameters, and the slopes of variance= (draws,)."""
        names = (*self.stratum.structure.extra, *self.stratum.structure.log_sd)
        return {name: self.params[name] for name in names}

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Every parameter (draws,), fixed ones included."""
        known = self.stratum.fixed | self.draws.nodes
        return {n: np.resize(known[n], self.size) for n in self.stratum.structure.parameters}

    def values_at(self, node: int) -> dict[str, np.ndarray]:
        return {name: self.draws.nodes[name][node] for name in self.declaration.free}

    def conditional(self, node: int) -> Conditional:
        return Conditional.at(
            self.on_device, self.mean, self.values_at(node), self._working_at(node)
        )

    def at_medians(self) -> Conditional:
        medians = {name: np.median(self.draws.nodes[name]) for name in self.declaration.free}
        with serial_blas(not self.stratum.cost.threaded):
            return Conditional.at(self.on_device, self.mean, medians)

    def over_draws(
        self,
        description: str,
        task: Callable[..., Sequence[Array]],
        seed: np.random.SeedSequence,
        *arguments: object,
    ) -> list[np.ndarray]:
        """Run task(declaration, values, working, keys, *arguments) at each node, a key a draw."""
        count, repeats = self.draws.count, math.ceil(self.size / self.draws.count)
        keys = seed.generate_state(2 * count * repeats).reshape(count, repeats, 2)
        arguments, cost = jax.device_put(arguments), self.stratum.cost
        with progress(description, count) as advance, serial_blas(not cost.threaded):

            def batch(first: int) -> Iterator[Sequence[np.ndarray]]:
                for node in range(first, min(first + _BATCH, count)):
                    given = (self.values_at(node), self._working_at(node), keys[node])
                    yield jax.device_get(task(self.on_device, *given, *arguments))
                    advance(1)

            batches = in_parallel(batch, range(0, count, _BATCH), cost.suits_parallel_chains)
        outputs = zip(*(result for batch in batches for result in batch), strict=True)
        return [self.in_draw_order(output) for output in outputs]

    def in_draw_order(self, by_node: Collection[np.ndarray]) -> np.ndarray:
        """Each node's (repeats, k) as (draws, k)."""
        stacked = np.stack([*by_node], axis=1)
        return stacked.reshape(len(stacked) * len(by_node), *stacked.shape[2:])[: self.size]

    def seed(self, purpose: str, request: np.ndarray | bytes = b"") -> np.random.SeedSequence:
        """The same request gets the same draws, and another request independent ones."""
        digest = hashlib.sha256(purpose.encode() + np.asarray(request).tobytes()).digest()
        return np.random.SeedSequence([*self.entropy, int.from_bytes(digest)])

    def _working_at(self, node: int) -> Working | None:
        if "surface" not in self.draws.nodes:
            return self._working[node % len(self._working)]
        surface = pad(self.draws.nodes["surface"][node], len(self.declaration.offset))
        noise = blocks.of_diagonal(np.full(len(surface), _JITTER), self.stratum.family.predictors)
        return Working(surface, noise)


def sample(stratum: Stratum, sampler: Sampler, number: int, advance: Advance) -> ParameterDraws:
    stratum.require_covariance("sampling")
    if sampler.method == "prior":
        return from_prior(stratum, declare(stratum, with_priors=True), sampler, number)
    stratum.check_estimable(with_priors=True)
    if stratum.solver.is_sparse and stratum.family.is_latent:
        with serial_blas():
            posterior = Integrated(stratum)
            seed = np.random.SeedSequence([*sampler.entropy, number, 1])
            draws, working = draw_sparse(posterior, sampler, seed, advance)
        return ParameterDraws(stratum, posterior.declaration, draws, sampler, number, working)
    declaration, turn = declare(stratum, with_priors=True), {}
    for each in declaration.parameters:
        if each.is_periodic and each.name not in stratum.priors:
            turn[each.name] = angle = Optimum(stratum, "map").params[each.name]
            declaration = replace(declaration, scales=declaration.scales._replace(angle=angle))
    thetas = ParameterDraws(stratum, declaration, Draws({}, 1), sampler, number)
    is_exact = isinstance(declaration, Laplace) and sampler.method == "nuts"
    if not declaration.free and not is_exact:
        return thetas
    units = dict(declaration.scales.units)
    starts = [
        _site_values(thetas.on_device, interior_start(stratum, declaration, index) | turn)
        for index in range(max(default_starts(stratum) // 2, 1) if declaration.free else 0)
    ]

    def with_field(sites: Mapping[str, Array]) -> Widened:
        surface = Conditional.at(declaration, thetas.mean, sites).surface
        # Padding would add scores, and NUTS's steps shrink with their number.
        exact = replace(declare(stratum, with_priors=True, padded=False), scales=declaration.scales)
        model = jax.device_put(Whitened(cast(Laplace, exact), surface[: len(stratum.response)]))
        start = functools.partial(SurfaceChain, model, units)
        return Widened(Target(model, units), model.size, start)

    fit = _pilot_fit(stratum) if declaration.free else None
    if fit and fails(fit) and stratum.corrected().is_corrected:
        declaration = replace(cast(Laplace, declaration), is_corrected=True)
    elif fit and stratum.solver.is_sparse:
        # Each factorisation is dear, so the search for the mode starts from the fit's.
        near = interior_start(stratum, declaration, 0, fit.values)
        starts = [_site_values(thetas.on_device, near)]
    target = Target(jax.tree_util.Partial(type(declaration).integrated, declaration), units)
    how = (sampler, thetas.seed("chains"), stratum.cost.suits_parallel_chains, advance)
    with serial_blas(not stratum.cost.threaded):
        widen = with_field if isinstance(declaration, Laplace) else None
        surrogate_model = _surrogate_model(stratum, thetas.on_device, sampler)
        thetas.draws = draw_posterior(
            target, starts, *how, widen=widen, surrogate_model=surrogate_model
        )
    return thetas


@float64
def from_prior(
    stratum: Stratum, declaration: Marginal, sampler: Sampler, number: int
) -> ParameterDraws:
    thetas = ParameterDraws(stratum, declaration, Draws({}, 1), sampler, number)
    keys = thetas.seed("prior").generate_state(2 * thetas.size).reshape(-1, 2)
    thetas.draws = Draws(prior.draw(declaration.prior, {}, keys), thetas.size)
    return thetas


def _pilot_fit(stratum: Stratum) -> Optimum | None:
    """Where it shows a costly likelihood's mode, or whether Laplace's needs its correction."""
    if stratum.solver.is_sparse or is_prone(stratum):
        with contextlib.suppress(InputError):  # Without its priors, a model may have no optimum.
            return Optimum(stratum, "reml")
    return None


def _surrogate_model(
    stratum: Stratum, declaration: Marginal, sampler: Sampler
) -> SurrogateModel | None:
    """Unless the run is too short to repay learning the likelihood."""
    steps = sampler.chains * (sampler.draws + sampler.warmup)
    is_short = steps < _FEW_STEPS and steps * stratum.cost.seconds < 0.5
    if sampler.method == "laplace":
        is_short = sampler.chains * sampler.draws < _FEW_DRAWS
    if is_short or not 0 < len(declaration.free) <= MOST_PARAMETERS:
        return None
    structure = stratum.structure
    logged = [n for n in stratum.free if structure.parameters[n].limits == (0, math.inf)]
    offsets = {name: 0.0 for name in logged if structure.parameters[name].boundary == "absent"}
    inverted = [n for n in logged if n in structure.extra and structure.extra[n].is_like_nugget]
    return SurrogateModel(declaration.prior, tuple(logged), offsets, tuple(inverted))


def around(optimum: Optimum, cells: Cells, sampler: Sampler, number: int) -> ParameterDraws:
    """Parameters about a fit's estimates, for drawing the unsurveyed `cells`."""
    stratum, given, size = optimum.stratum, optimum.conditional, math.prod(sampler.shape)
    declaration = declare(stratum, with_priors=optimum.objective.method == "map")
    rng = np.random.default_rng(np.random.SeedSequence([*sampler.entropy, number]).spawn(1)[0])
    is_large = stratum.solver.is_sparse or is_costly_to_draw(stratum, cells, size)
    wanted = (SETS_IF_LARGE if is_large else SETS) * max(size, USUAL_DRAWS) // USUAL_DRAWS
    if stratum.solver.is_sparse:
        declaration = declaration.started_at(optimum.mode)
        sets = matched_sets(optimum)[:size]
    else:
        sets = plausible_sets(optimum, min(wanted, size, SETS if is_large else size), rng)
    # Coefficients that have priors are not integrated out, so each node needs a draw of them.
    count = min((SETS if is_large else 4 * wanted) if declaration.coefficients else len(sets), size)
    nodes = {n: np.resize([each.values[n] for each in sets], count) for n in stratum.free}
    scores = rng.normal(size=(count, given.root.shape[1]))
    drawn = given.coefficients + (scores - scores.mean(axis=0)) @ given.root.T
    nodes |= dict(zip(map(site_name, stratum.design.terms), drawn.T, strict=False))
    working = [each.working for each in sets]
    return ParameterDraws(
        stratum, declaration, Draws(nodes, count), sampler, number, working, _bias(optimum)
    )


def _bias(optimum: Optimum) -> np.ndarray:
    """A flat prior on the log mean of n clumped values raises the mean by a share of 1 / nk.

    With covariates, a row's leverage takes the place of 1 / n.
    """
    stratum, family = optimum.stratum, optimum.stratum.family
    bias, count = np.zeros((stratum.matrix.shape[1],) * 2), len(stratum.design.terms)
    if isinstance(family, LatentFamily):
        design = stratum.design.matrix[family.informs(stratum.observed)]
        # Two linear predictors repeat their columns, and rounding must not pass for a difference.
        norms = np.maximum(np.linalg.norm(design, axis=0), 1e-100)
        root = np.linalg.pinv(np.linalg.qr(design / norms, mode="r"), 1e-10) / norms[:, None]
        bias[:count, :count] = float(family.clumping(optimum.params)) * root @ root.T
    return bias
