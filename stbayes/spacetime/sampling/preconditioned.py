"""The declared model over its parameters and all its weights, in coordinates that NUTS can cross.

This is for a latent family on the sparse solver, and a step factorises nothing of the size of the
field (Monnahan et al., sparse NUTS). At the optimum θ̂ the weights are about normal, with a mean m
and the precision LL′. Elsewhere they are taken to be

    S = ρ r² m + r (J δ + L′⁻¹ z),

for scores z, the parameters' standard steps δ from θ̂, and the slopes J of what is left of the mean.
S is in each part's `Spectrum`, where one weight has the prior precision q(θ) and the data add ρ² d,
with ρ the part's standard deviation over that at θ̂. So r² = (q(θ̂) + d) / (q(θ) + ρ² d) is how its
variance changes. That is non-centred where the data say little, and centred where they say much.
The change of variables is exact, whatever its merits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from stbayes.covariance import blocks
from stbayes.covariance.parts import square_root
from stbayes.covariance.weights import Weights
from stbayes.inference.chebyshev import Chebyshev
from stbayes.inference.target import Target
from stbayes.parameters import RESPONSE
from stbayes.runtime import Array, Params, Scalar
from stbayes.solvers.likelihood import Working
from stbayes.solvers.sparse.root import Root
from stbayes.spacetime.marginal import Laplace
from stbayes.spacetime.sampling.solved import Solved
from stbayes.spacetime.sampling.spectrum import Spectrum
from stbayes.survey.loadings import Loadings

# Beyond about this many standard steps, the mean follows the parameters no further.
_REACH = 4.0


class Shrinkage(NamedTuple):
    """Of weights of variance 1, at θ̂."""

    mean: Array  # m
    prior: Scalar  # q
    data: Array  # d
    variance: Array  # that which multiplies them

    def __call__(self, prior: Scalar, variance: Scalar) -> tuple[Array, Array]:
        """ρ r² m, and r."""
        squared = (self.prior + self.data) / (prior + variance / self.variance * self.data)
        return self.growth(variance) * squared * self.mean, jnp.sqrt(squared)

    def growth(self, variance: Scalar) -> Scalar:
        """ρ."""
        return square_root(variance / self.variance)


class Effects(NamedTuple):
    values: Params  # of every site of the parameters
    weights: list[Array]  # each part's (steps, width), times its standard deviation
    solved: Array  # the smooths' weights and the flat coefficients, as a solver has them


class Design(NamedTuple):
    """What gives the surface at some rows."""

    loadings: list[Loadings]  # for each part that has weights
    time_index: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Preconditioned:
    """Its latent sites are all nearly standard normal."""

    declaration: Laplace
    prior: Target
    centre: Array  # of the parameters, as `prior` places them
    spread: Array  # a root of their covariance there
    has_weights: list[tuple[()] | None]  # () for each part of the covariance that has
    spectra: list[Spectrum]
    shrinkages: list[Shrinkage]  # for each of those
    slopes: list[Array]  # J (d, ...), likewise, and then for the scores of `solved`
    root: Root
    solved: Solved
    design: Design
    working: Working | None  # for any errors of the rows' own
    constant: Chebyshev | None  # what the family's density adds to its kernel, where that is dear

    def __call__(self) -> Effects:
        declaration = self.declaration
        steps, scores = _flat("steps", len(self.centre)), _flat("scores", self.size)
        with handlers.block():
            position = self.centre + self.spread @ steps
            values, density = self.prior.values(position), -self.prior.potential(position)
        effects, in_weights = self._effects(values, steps, scores)
        surface = (
            declaration.offset + declaration.mean(values) + declaration.columns @ effects.solved
        )
        scale = jnp.resize(declaration.scale({**declaration.fixed, **values}), (len(surface),))
        surface += scale * self.field(effects, self.design)
        if self.working is not None:
            surface, in_errors = self._with_errors(values, surface, scale, scores[-len(surface) :])
            density += in_errors
        seen = declaration.latent(values).seen
        if self.constant is None:
            density += seen.log_density(surface)
        else:
            extra = declaration.structure.extra
            at = [each.to_coordinate(values[n]) for n, each in extra.items() if n in values]
            density += seen.kernel(surface) + self.constant(jnp.array(at))
        numpyro.factor(RESPONSE, density + in_weights)
        return effects

    def recorded(self) -> None:
        """With sites for all that a posterior keeps."""
        values, weights, solved = self()
        flat = jnp.concatenate([np.zeros(0), *map(jnp.ravel, weights)]).astype(jnp.float32)
        for name, each in {**values, "weights": flat, "solved": solved}.items():
            numpyro.deterministic(name, each)

    @property
    def size(self) -> int:
        """The number of scores."""
        own = 0 if self.working is None else len(self.working.response)
        return len(self.root.places) + len(self.solved.mean) + own

    def parts(self, values: Params) -> list[Weights]:
        every = self.declaration.structure.covariance({**self.declaration.fixed, **values}).parts
        pairs = zip(every, self.has_weights, strict=True)
        return [cast(Weights, part) for part, flag in pairs if flag is not None]

    def field(self, effects: Effects, design: Design) -> Array:
        """The sum of the parts at some rows, for each predictor in turn."""
        sums = [jnp.zeros(len(design.time_index))] * self.declaration.family.predictors
        every = zip(self.parts(effects.values), effects.weights, design.loadings, strict=True)
        for part, weights, loadings in every:
            own = part.mixed(loadings)
            index = own.index + (weights.shape[1] * design.time_index[:, None] if part.time else 0)
            picked = jnp.ravel(weights).at[index].get(mode="promise_in_bounds")
            sums[part.predictor] += jnp.sum(own.values * picked, axis=1)
        return jnp.concatenate(sums)

    def variances(self, values: Params) -> Iterator[tuple[Scalar, Scalar]]:
        """q and the variance, for each of the `shrinkages`."""
        times = self.declaration.rows.cells.times
        for part, spectrum in zip(self.parts(values), self.spectra, strict=True):
            mixed = sum(each**2 for each in part.mixing) if part.mixing else 1
            yield spectrum.precisions(part, times), part.variance * mixed

    def penalties(self, values: Params) -> Array:
        """The variances of the smooths' weights."""
        return self.declaration.structure.penalties({**self.declaration.fixed, **values})

    def _effects(self, values: Params, steps: Array, scores: Array) -> tuple[Effects, Array]:
        """With their log prior density, and the log Jacobian."""
        count, times = len(self.root.places), self.declaration.rows.cells.times
        steps = _REACH * jnp.tanh(steps / _REACH)
        others, k = scores[count : count + len(self.solved.mean)], len(self.solved.sd)
        drift = steps @ self.slopes[-1]
        smooths, own, density = self.solved.smooths(self.penalties(values), others[:k] + drift[:k])
        others = jnp.append(own, others[k:])
        flat = rest = self.root(scores[:count]) - self.solved.moves @ others
        weights, unknowns = list[Array](), list[Array]([jnp.zeros(0)])
        every = self.parts(values), self.spectra, self.shrinkages, self.variances(values)
        for part, spectrum, shrinkage, at, slopes in zip(*every, self.slopes[:-1], strict=True):
            some, rest = jnp.split(rest, [shrinkage.mean.size])
            deviation = spectrum.turned(some.reshape(shrinkage.mean.shape))
            mean, ratio = shrinkage(*at)
            turned = mean + ratio * (jnp.tensordot(steps, slopes, 1) + deviation)
            density += jnp.log(ratio).sum() + spectrum.log_density(part, times, turned)
            weights.append(square_root(part.variance) * (plain := spectrum.weights(turned)))
            unknowns.append(shrinkage.growth(at[1]) * jnp.ravel(plain))
        others = others.at[k:].add(drift[k:])
        coefficients = self.solved.coefficients(others, jnp.concatenate(unknowns) - flat)
        return Effects(values, weights, jnp.append(smooths, coefficients)), density

    def _with_errors(
        self, values: Params, surface: Array, scale: Array, scores: Array
    ) -> tuple[Array, Array]:
        """Each row's own error is drawn about what the working data leave of the surface."""
        assert self.working is not None
        covariance = self.declaration.structure.covariance({**self.declaration.fixed, **values})
        variances = jnp.array([each.diagonal for each in covariance.of_each_predictor()], float)
        sd = scale * jnp.repeat(square_root(variances), len(surface) // len(variances))
        weights = blocks.inverse(self.working.noise)
        precision = 1 + sd**2 * blocks.diagonal(weights)
        errors = sd * blocks.times(weights, self.working.response - surface) / precision
        errors += scores / jnp.sqrt(precision)
        return surface + sd * errors, -jnp.sum(errors**2 + jnp.log(precision)) / 2


def _flat(name: str, size: int) -> Array:
    """Its density is the factor's. It is normal only so that NumPyro can start a chain from it."""
    return numpyro.sample(name, dist.Normal().expand((size,)).to_event(1).mask(False))
