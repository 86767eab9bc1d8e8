"""The one form that every covariance structure takes: a sum of space ⊗ time terms."""

from dataclasses import dataclass

import jax

from stbayes.covariance.correlations import Correlation
from stbayes.runtime import Array, Scalar

# How a term behaves along one axis, and so which matrix it has there.
SHARED = "shared"  # 11′: the same value everywhere
CORRELATED = "correlated"  # R
INDEPENDENT = "independent"  # I
KINDS = (SHARED, CORRELATED, INDEPENDENT)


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
    # A further variance (n,) for each surveyed row. Only the dense and diagonal solvers take it.
    noise: Array | None = None
    # d (n,), which makes the surveyed rows' covariance D Σ D. Only `ScaledSolver` takes it.
    scale: Array | None = None

    def weight(self, in_space: str, in_time: str) -> Scalar:
        return self.weights.get((in_space, in_time), 0.0)

    @property
    def variance(self) -> Scalar:
        """The variance of a single cell."""
        return sum(self.weights.values())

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
