"""Families whose response scatters about a function of η, so that η must be integrated out."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy.special import ndtri

from stbayes.families.base import Family, Surface, as_floats
from stbayes.parameters import Extra
from stbayes.runtime import Array, Params, Scalar, at_each

# Equally likely values of a standard normal.
SCORES, _MANY_SCORES = (ndtri((np.arange(n)[:, None] + 0.5) / n) for n in (200, 2000))
# Jeffreys's prior for a rate or a chance is worth half an event.
HALF = 0.5


def dispersion(at_limit: str) -> Extra:
    """k, which adds μ² / k to the variance. So 1 / k acts like a nugget, and can reach zero."""
    return Extra(
        "dispersion",
        limits=(0, np.inf),
        search_limits=(1e-3, 1e5),
        starts=(2.0, 20.0),
        prior=lambda _: dist.LogNormal(1.0, 2.0, validate_args=False),
        to_coordinate=_flip,
        from_coordinate=_flip,
        at_limit=at_limit,
    )


def _flip(value: Scalar) -> Scalar:
    return -1 / value


def shared_out(amount: float, areas: np.ndarray) -> np.ndarray:
    return amount * areas / areas.sum()


def normal_scores(rng: np.random.Generator, tails: np.ndarray) -> np.ndarray:
    """Those of a uniform draw within each value's step of its distribution function."""
    (below, step, above), share = tails, rng.random(tails.shape[1])
    below, above = below + share * step, above + (1 - share) * step
    return np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), 1e-300))


def drawn_interval(
    rng: np.random.Generator,
    surface: Surface,
    level: float,
    respond: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """The ends (2, n), from `respond(a generator, draws of η on some rows, those rows)`."""
    sd = np.broadcast_to(np.sqrt(surface.variance), surface.mean.shape)
    blocks, seed = np.array_split(np.arange(len(sd)), 1 + len(sd) // 250), int(rng.integers(2**62))
    ranks = np.rint((len(_MANY_SCORES) - 1) * np.array([1 - level, 1 + level]) / 2).astype(int)

    def ends(block: int) -> np.ndarray:
        rows, own = blocks[block], np.random.default_rng([seed, block])
        drawn = respond(own, surface.mean[rows] + sd[rows] * _MANY_SCORES, rows)
        return np.sort(drawn, axis=0)[ranks]

    return np.hstack(at_each(ends, range(len(blocks)), len(blocks) > 1))


class LatentFamily(Family):
    """A subclass gives the four abstract methods. For μ = area × exp(η), the rest follows."""

    modelled, is_latent = "log mean {}", True
    allows_zeros: ClassVar[bool] = False  # as a value that a low enough η makes certain

    @abc.abstractmethod
    def distribution(self, log_mean: Array, params: Params) -> dist.Distribution: ...

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray: ...

    @abc.abstractmethod
    def variance(self, mean: np.ndarray, params: Params, spread: Scalar = 0.0) -> Array:
        """Var(y | μ), averaged over a lognormal μ with this mean and the squared CV `spread`."""

    @abc.abstractmethod
    def tails(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        """The chances (3, n) of a response below, at and above each value."""

    def needs_nugget(self, areas: np.ndarray) -> bool:
        """Not if it has a scatter of its own, which a nugget could hardly be told from."""
        return not self.parameters

    def clumping(self, params: Params) -> Scalar:
        """The squared CV about a large mean."""
        return 0.0

    def given(self, surface: Array, log_areas: Array, params: Params) -> dist.Distribution:
        """The response given η. Its density takes pseudo-counts, and zeros on rows of padding."""
        return self.distribution(log_areas + surface, params)

    def kernel(self, values: Array, surface: Array, log_areas: Array, params: Params) -> Array:
        """The log density of each value, up to terms that are free of η."""
        return self.given(surface, log_areas, params).log_prob(values)

    def extremes(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """−1 where the likelihood rises for ever as η falls, +1 as η rises, and otherwise 0."""
        return np.where((values == 0) & self.informs(values), -1, 0)

    def pseudo_counts(
        self, values: np.ndarray, areas: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        """Values for the masked `rows`, if their own would give their level no finite estimate."""
        return None

    def scatter(self, mean: np.ndarray, areas: np.ndarray, params: Params) -> np.ndarray:
        mean = as_floats(mean)
        own = {each.name: np.asarray(params[each.name], mean.dtype) for each in self.parameters}
        most = np.finfo(mean.dtype).max
        with np.errstate(over="ignore"):
            return np.clip(self.variance(np.clip(mean, 0, most**0.5 / 2), own), 0, most)

    def tails_in_blocks(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        """`tails` in bounded memory, however many nodes it takes for each row."""

        def of(block: tuple[slice, Surface]) -> np.ndarray:
            return self.tails(values[block[0]], block[1], params)

        return np.hstack(at_each(of, surface.blocks(2048), len(values) > 2048))

    def fitted(self, surface: Surface) -> np.ndarray:
        return surface.lognormal_mean

    def residuals(self, values: np.ndarray, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
        return values - (fitted := self.fitted(surface)), fitted

    def residual_variance(self, surface: Surface, params: Params) -> Array:
        mean, spread = surface.lognormal_mean, np.expm1(surface.variance)
        return self.variance(mean, params, spread) + mean**2 * spread

    def quantile_residuals(
        self, rng: np.random.Generator, values: np.ndarray, surface: Surface, params: Params
    ) -> np.ndarray:
        return normal_scores(rng, self.tails_in_blocks(values, surface, params))

    def predict(
        self, rng: np.random.Generator, surface: Surface, params: Params, level: float
    ) -> np.ndarray:
        def respond(rng: np.random.Generator, drawn: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return self.respond(rng, drawn, surface.areas[rows], params)

        se = self.residual_variance(surface, params) ** 0.5
        return np.array([self.fitted(surface), se, *drawn_interval(rng, surface, level, respond)])

    def log_mixed(
        self, values: Array, mean: Array, variance: Array, log_areas: Array, params: Params
    ) -> jax.Array:
        """The log density of each value when η is normal, by adaptive Gauss-Hermite."""

        def prior(at: Array) -> jax.Array:
            return norm.logpdf(at, mean, jnp.sqrt(variance))

        def height(at: Array) -> jax.Array:
            return jnp.sum(prior(at) + self.kernel(values, at, log_areas, params))

        def step(centre: Array, _: None) -> tuple[Array, Array]:
            slope, bend = jax.jvp(jax.grad(height), (centre,), (jnp.ones_like(centre),))
            return centre + jnp.clip(-slope / bend, -1, 1), jax.lax.rsqrt(-bend)

        centre, widths = jax.lax.scan(step, mean, length=15)
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        at = centre + nodes[:, None] * widths[-1]
        joint = prior(at) + self.given(at, log_areas, params).log_prob(values)
        terms = joint.T + np.log(weights) + nodes**2 / 2
        return jax.nn.logsumexp(terms, axis=1) + jnp.log(widths[-1])
