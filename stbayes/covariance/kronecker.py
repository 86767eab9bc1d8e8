"""The one form that every covariance structure takes: a sum of space ⊗ time terms."""

from dataclasses import dataclass, replace

import jax

from stbayes.covariance.correlations import Correlation, distances
from stbayes.runtime import Array, Scalar
from stbayes.survey.cells import Cells

# How a term behaves along one axis, and so which matrix it has there.
SHARED = "shared"  # 11′: the same value everywhere
CORRELATED = "correlated"  # R
INDEPENDENT = "independent"  # I
KINDS = (SHARED, CORRELATED, INDEPENDENT)
NUGGET = (INDEPENDENT, INDEPENDENT)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariance:
    """Σ = Σᵢⱼ wᵢⱼ Mᵢ ⊗ Nⱼ, with M one of 11′, R_s and I, and N one of 11′, R_t and I.

    `weights` maps (kind in space, kind in time) to w, and holds only the terms that are present.
    This covers equations 11 and 14 of Dumelle et al. (2021).
    """

    weights: dict[tuple[str, str], Scalar]
    space: Correlation
    time: Correlation
    # A further variance (n,) for each surveyed row. The grid and filter solvers take none.
    noise: Array | None = None
    # d (n,), which makes the surveyed rows' covariance D Σ D. Only `ScaledSolver` takes it.
    scale: Array | None = None
    # The variance of the random intercept of each of the cells' groupings.
    effects: tuple[Scalar, ...] = ()
    # Where rows may share a cell: the variance that each has to itself.
    own: Scalar | None = None

    def weight(self, in_space: str, in_time: str) -> Scalar:
        return self.weights.get((in_space, in_time), 0.0)

    @property
    def variance(self) -> Scalar:
        """The variance of a single cell: under a random walk, at a typical time."""
        level = self.time.shape if self.time.is_walk else None
        terms = (w if level is None or j != CORRELATED else w * level for (_, j), w in self._terms)
        return sum(terms) + sum(self.effects) + self._own

    def variances(self, cells: Cells, in_space: Array | float = 1.0) -> Array:
        """Each row's (n,). `in_space` is the diagonal of R_s, which on a mesh is not quite 1."""
        in_time, total = self.time.variances(cells.times)[cells.time_index], self._own
        for (i, j), weight in self._terms:
            weight = weight * in_space if i == CORRELATED else weight
            total = total + (weight * in_time if j == CORRELATED else weight)
        grouped = (v * (codes >= 0) for v, codes in zip(self.effects, cells.groups, strict=False))
        return total + sum(grouped) + 0 * in_time

    @property
    def smooth(self) -> "Covariance":
        """Without the variation that no other cell shares, which an expected value leaves out."""
        own = None if self.own is None else 0.0
        return replace(self, weights={**self.weights, NUGGET: 0.0}, own=own)

    @property
    def rough(self) -> "Covariance":
        """The rest."""
        return replace(self, weights={NUGGET: self.weight(*NUGGET)}, effects=())

    @property
    def _terms(self) -> list[tuple[tuple[str, str], Scalar]]:
        return list(self.weights.items())

    @property
    def _own(self) -> Scalar:
        return 0.0 if self.own is None else self.own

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


def _mix(weights: list[Scalar], correlation: Correlation, distance: Array) -> Array:
    shared, correlated, independent = weights
    return shared + correlated * correlation(distance) + independent * (distance == 0)
