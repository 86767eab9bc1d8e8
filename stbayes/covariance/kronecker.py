"""A sum of space ⊗ time terms: the form that the structured solvers are built for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.covariance.correlations import MARKOV, Correlation, distances
from stbayes.covariance.parts import Part, Sampler, Shapes, square_root
from stbayes.covariance.roots import colour_in_time, decays, jittered_root, root_of
from stbayes.errors import InputError
from stbayes.runtime import Array, Scalar
from stbayes.survey.cells import Cells

# How a term behaves along one axis, and so which matrix it has there.
SHARED = "shared"  # 11′: the same value everywhere
CORRELATED = "correlated"  # R
INDEPENDENT = "independent"  # I
KINDS = (SHARED, CORRELATED, INDEPENDENT)
NUGGET = (INDEPENDENT, INDEPENDENT)

# A Markov series longer than this is multiplied by recursion, and R_t is never formed.
LONG_SERIES = 128
MOST_GRID = 5 * 10**7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kronecker(Part):
    """Σ = Σᵢⱼ wᵢⱼ Mᵢ ⊗ Nⱼ, with M one of 11′, R_s and I, and N one of 11′, R_t and I.

    `weights` maps (kind in space, kind in time) to w, and holds only the terms that are present.
    This covers equations 11 and 14 of Dumelle et al. (2021).
    """

    weights: dict[tuple[str, str], Scalar]
    space: Correlation
    time: Correlation
    # Whether several rows may lie in one cell, and share its nugget.
    has_repeats: bool = field(default=False, metadata={"static": True})

    def weight(self, in_space: str, in_time: str) -> Scalar:
        return self.weights.get((in_space, in_time), 0.0)

    @property
    def is_independent(self) -> bool:
        return self.weights.keys() <= {NUGGET}

    @property
    def is_spatial(self) -> bool:
        return self.weights.keys() - {NUGGET} == {(CORRELATED, SHARED)}

    @property
    def has_field(self) -> bool:
        return any(in_space == CORRELATED for in_space, _ in self.weights)

    @property
    def sizes(self) -> dict[str, Scalar]:
        return {"_".join(kinds): self.weights[kinds] for kinds in sorted(self.weights)}

    @property
    def typical(self) -> Scalar:
        """Under a random walk, at a typical time."""
        level = self.time.typical
        return sum(w * level if j == CORRELATED else w for (_, j), w in self.weights.items())

    @property
    def white(self) -> Scalar:
        return 0.0 if self.has_repeats else self.weight(*NUGGET)

    @property
    def without_white(self) -> "Kronecker":
        weights = {k: w for k, w in self.weights.items() if k != NUGGET or self.has_repeats}
        return replace(self, weights=weights)

    @property
    def expected(self) -> "Kronecker":
        return replace(self, weights={**self.weights, NUGGET: 0.0})

    @property
    def rough(self) -> "Kronecker":
        return replace(self, weights={NUGGET: self.weight(*NUGGET)})

    def variances(self, cells: Cells) -> Array:
        in_time = self.time.variances(cells.times)[cells.time_index]
        terms = (w * in_time if j == CORRELATED else w for (_, j), w in self.weights.items())
        return sum(terms) + 0 * in_time

    def between_times(self, in_space: str, a: Array, b: Array) -> Array:
        """As `across_time`, between two sets of times. A random walk depends on more than lags."""
        shared, correlated, independent = (self.weight(in_space, kind) for kind in KINDS)
        return shared + correlated * self.time.between(a, b) + independent * (distances(a, b) == 0)

    def across_time(self, in_space: str, lag: Array) -> Array:
        """Σⱼ wᵢⱼ Nⱼ at the given lags: what multiplies the space matrix of kind i."""
        return _mix([self.weight(in_space, kind) for kind in KINDS], self.time, lag)

    def across_space(self, in_time: str, distance: Array) -> Array:
        """Σᵢ wᵢⱼ Mᵢ at the given distances: what multiplies the time matrix of kind j."""
        return _mix([self.weight(kind, in_time) for kind in KINDS], self.space, distance)

    def at(self, distance: Array, lag: Array) -> Array:
        """The covariance of two cells that lie this far apart in space and in time."""
        shared, correlated, independent = (self.across_time(kind, lag) for kind in KINDS)
        return shared + correlated * self.space(distance) + independent * (distance == 0)

    def tables(self, cells: Cells) -> list[Array]:
        """R_s (S, S), and then what multiplies each kind of space matrix (T, T)."""
        sites, times = jnp.asarray(cells.sites), jnp.asarray(cells.times)
        in_time = (self.between_times(kind, times, times) for kind in KINDS)
        return [self.space.between(sites, sites), *in_time]

    def matrix(self, cells: Cells) -> Array:
        (space, *in_time), site, time = self.tables(cells), cells.site_index, cells.time_index
        shared, correlated, independent = (table[time][:, time] for table in in_time)
        return shared + correlated * space[site][:, site] + independent * (site[:, None] == site)

    def multiply(self, cells: Cells, columns: Array) -> Array:
        sites = jnp.asarray(cells.sites)
        in_space = self.space.between(sites, sites)
        space: dict[str, Callable[[jax.Array], jax.Array]] = {
            SHARED: lambda grid: grid.sum(axis=0, keepdims=True),
            CORRELATED: lambda grid: jnp.tensordot(in_space, grid, axes=1),
            INDEPENDENT: lambda grid: grid,
        }
        grid = to_grid(cells, columns)
        time = {
            SHARED: grid.sum(axis=2, keepdims=True),
            CORRELATED: _correlate_in_time(self.time, jnp.asarray(cells.times), grid),
            INDEPENDENT: grid,
        }
        product = sum(w * space[i](time[j]) for (i, j), w in self.weights.items())
        return from_grid(cells, jnp.broadcast_to(product, grid.shape))

    def score_shapes(self, cells: Cells) -> Shapes:
        return {"_".join(kinds): self._shape(kinds, cells) for kinds in sorted(self.weights)}

    def colour(self, cells: Cells, scores: Mapping[str, Array]) -> Array:
        """Σ √w L_s Z L_t′ over the terms, at a cost of O(S³ + T³) at most."""
        effect = jnp.zeros(len(cells))
        given = {k: scores[name] for k in sorted(self.weights) if (name := "_".join(k)) in scores}
        if any(in_space == CORRELATED for in_space, _ in given):
            space_root = jittered_root(self.space.between(*[jnp.asarray(cells.sites)] * 2))
        for (i, j), values in given.items():
            values = space_root @ values if i == CORRELATED else values
            values = colour_in_time(self.time, cells.times, values) if j == CORRELATED else values
            if values.ndim == 2:
                values = from_grid(cells, jnp.broadcast_to(values, cells.shape)[:, None])[:, 0]
            effect += square_root(self.weights[i, j]) * values
        return effect

    def sampler(self, cells: Cells) -> Sampler:
        terms, (sites, times) = {k: w for k, w in self.weights.items() if w > 0}, cells.shape
        if sites * times > MOST_GRID:
            raise InputError(
                f"{sites:,} sites × {times:,} times are too many to simulate: the limit is "
                f"{MOST_GRID:,} cells. Round the times, or simulate parts of the region apart."
            )
        axes = ((self.space, cells.sites), (self.time, cells.times))
        roots = {i: root_of(*axes[i]) for i in (0, 1) if any(k[i] == CORRELATED for k in terms)}

        def draw(rng: np.random.Generator) -> np.ndarray:
            effect = np.zeros(len(cells))
            for (i, j), weight in sorted(terms.items()):
                values = rng.normal(0, weight**0.5, self._shape((i, j), cells))
                values = roots[0](values) if i == CORRELATED else values
                values = roots[1](values.T).T if j == CORRELATED else values
                if values.ndim == 2:
                    values = np.broadcast_to(values, cells.shape)[
                        cells.site_index, cells.time_index
                    ]
                effect += values
            return effect

        return draw

    def _shape(self, kinds: tuple[str, str], cells: Cells) -> tuple[int, ...]:
        if kinds == NUGGET and not self.has_repeats:
            return (len(cells),)
        return tuple(1 if k == SHARED else n for k, n in zip(kinds, cells.shape, strict=True))


def to_grid(cells: Cells, columns: Array) -> jax.Array:
    """Columns (n, k) as grids (S, k, T), with zeros in the cells that have no row."""
    grid = jnp.zeros((len(cells.sites), columns.shape[1], len(cells.times)))
    return grid.at[cells.site_index, :, cells.time_index].add(columns, mode="drop")


def from_grid(cells: Cells, grid: jax.Array) -> jax.Array:
    return grid.at[cells.site_index, :, cells.time_index].get(mode="fill", fill_value=0)


def _mix(weights: list[Scalar], correlation: Correlation, distance: Array) -> Array:
    shared, correlated, independent = weights
    return shared + correlated * correlation(distance) + independent * (distance == 0)


def _correlate_in_time(correlation: Correlation, times: Array, grid: jax.Array) -> jax.Array:
    if correlation.name not in MARKOV or len(times) <= LONG_SERIES:
        return grid @ correlation.between(times, times)

    def accumulate(
        total: jax.Array, inputs: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        decay, values = inputs
        return (decay * total + values,) * 2

    # A running sum in each direction gives the two triangles of R_t.
    series, decay = jnp.moveaxis(grid, 2, 0), decays(correlation, times)
    start = jnp.zeros_like(series[0])
    earlier = jax.lax.scan(accumulate, start, (jnp.roll(decay, 1), series))[1]
    later = jax.lax.scan(accumulate, start, (decay, series), reverse=True)[1]
    return jnp.moveaxis(earlier + later - series, 0, 2)
