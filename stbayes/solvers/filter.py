"""The filter solver, for long series with many gaps: a Kalman filter, O(TS³) at most.

With Markov correlation in time, Σ = K ⊗ 11′ + A ⊗ R_t + B ⊗ I is a state-space model. The state
has two parts over the sites: one that decays by φ = r(step) between times, with stationary
covariance A, and one that stays, with covariance K. Each time observes their sum at w or fewer
sites, with noise of covariance B. Steps may be uneven.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from stbayes.covariance.correlations import MARKOV, Correlation
from stbayes.covariance.kronecker import KINDS
from stbayes.covariance.roots import decays
from stbayes.covariance.total import Covariance
from stbayes.runtime import Array, bucket
from stbayes.solvers.interface import Cost, Factor, Size, Solver, why_not_plain
from stbayes.survey.cells import Cells

_Pair = tuple[jax.Array, jax.Array]
_Arrays = tuple[jax.Array, ...]


class _Step(NamedTuple):
    """What the filter keeps of each time. F is the covariance of that time's innovations."""

    sites: jax.Array  # (w,), outside the grid where fewer sites were surveyed
    decay: jax.Array  # φ, on to the next time
    whiten: jax.Array  # W (w, w), with W′W = F⁻¹
    gain: jax.Array  # G (w, 2S), so that the update takes G′G off the state's covariance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FilterSolver(Solver[_Step]):
    name = "filter"

    rows: Array  # (T, w): the rows observed at each time, then an index past the last row

    @classmethod
    def build(cls, cells: Cells, padded: bool, like: Covariance | None = None) -> "FilterSolver":
        size, (sites, times) = len(cells), cells.shape
        length = bucket(size) if padded else size
        counts = np.bincount(cells.time_index, minlength=times)
        rows = np.full((times, min(4 * math.ceil(counts.max() / 4), sites)), length)
        rows[np.arange(rows.shape[1]) < counts[:, None]] = np.argsort(cells.time_index)
        return cls(cells.padded(length, sites, times), np.asarray(size), rows)

    @staticmethod
    def cost(size: Size) -> Cost:
        s, times, w = float(size.sites), size.times, size.widest
        return Cost(
            seconds=5e-4 + times * (1e-5 + 2e-8 * s**2 + 8e-10 * w * s * (s + w)),
            memory=8 * (3 * times * w * (w + 2 * s) + 40 * s**2 + 100 * s * times),
        )

    @staticmethod
    def objection(like: Covariance) -> str | None:
        if reason := why_not_plain(like):
            return reason
        if like.kronecker.is_spatial:
            return "it needs a model with times"
        if (name := like.kronecker.time.name) not in MARKOV:
            return f"it needs time_corr 'exponential' or 'ar1', not '{name}'"
        return None

    def factor(self, covariance: Covariance) -> Factor[_Step]:
        staying, decaying, noise = self._across_space(covariance)
        stationary, count = block_diag(decaying, staying), len(noise)
        floor = self.rows.shape[1] * jnp.finfo(noise.dtype).eps * covariance.typical

        def step(state: jax.Array, inputs: _Pair) -> tuple[jax.Array, tuple[jax.Array, _Step]]:
            sites, decay = inputs
            pick, seen = jax.nn.one_hot(sites, count), sites < count
            cross = pick @ (state[:count] + state[count:])
            innovation = (cross[:, :count] + cross[:, count:] + pick @ noise) @ pick.T
            lower = jnp.linalg.cholesky(innovation + jnp.diag(~seen))
            whiten = solve_triangular(lower, jnp.diag(seen.astype(lower.dtype)), lower=True)
            gain = whiten @ cross
            scale = _transition(decay, count)
            state = stationary + scale[:, None] * (state - gain.T @ gain - stationary) * scale
            pivots = jnp.diagonal(lower) ** 2
            log_det = jnp.log(jnp.where(seen & (pivots <= floor), jnp.nan, pivots)).sum()
            return state, (log_det, _Step(sites, decay, whiten, gain))

        sites = jnp.asarray(self.cells.site_index).at[self.rows].get(mode="fill", fill_value=count)
        inputs = sites, decays(covariance.kronecker.time, self.cells.times)
        outputs = jax.lax.scan(step, stationary, inputs)[1]
        return Factor(outputs[0].sum(), outputs[1])

    def solve(self, factor: Factor[_Step], columns: Array) -> jax.Array:
        """The filter whitens the columns, and the smoother applies the transpose of that."""
        count = len(self.cells.sites)

        def forward(mean: jax.Array, inputs: tuple[_Step, jax.Array]) -> _Pair:
            step, values = inputs
            predicted = jax.nn.one_hot(step.sites, count) @ (mean[:count] + mean[count:])
            white = step.whiten @ (values - predicted)
            return _transition(step.decay, count)[:, None] * (mean + step.gain.T @ white), white

        def backward(later: jax.Array, inputs: tuple[_Step, jax.Array]) -> _Pair:
            step, white = inputs
            later *= _transition(step.decay, count)[:, None]
            solved = step.whiten.T @ (white - step.gain @ later)
            return later + jnp.tile(jax.nn.one_hot(step.sites, count).T @ solved, (2, 1)), solved

        start = jnp.zeros((2 * count, columns.shape[1]))
        values = jnp.asarray(columns).at[self.rows].get(mode="fill", fill_value=0)
        white = jax.lax.scan(forward, start, (factor.parts, values))[1]
        return self._by_row(jax.lax.scan(backward, start, (factor.parts, white), reverse=True)[1])

    def inverse_diagonal(self, factor: Factor[_Step]) -> jax.Array:
        return self._by_row(self._smooth(factor.parts, jnp.zeros(len(self.rows)))[2])

    def gradient(self, covariance: Covariance, factor: Factor[_Step], columns: Array) -> Covariance:
        def decay(parameter: jax.Array) -> jax.Array:
            return decays(Correlation(covariance.kronecker.time.name, parameter), self.cells.times)

        parameter = jnp.asarray(covariance.kronecker.time.parameter)
        decay_slopes = jax.jvp(decay, (parameter,), (jnp.ones_like(parameter),))[1]
        in_matrices, in_parameter, _ = self._smooth(factor.parts, decay_slopes)

        def linearised(covariance: Covariance) -> jax.Array:
            log_det = sum(map(jnp.vdot, in_matrices, self._across_space(covariance)))
            log_det += in_parameter * covariance.kronecker.time.parameter
            return log_det - jnp.vdot(columns, self.multiply(covariance, columns))

        return jax.grad(linearised)(covariance)

    def _smooth(self, steps: _Step, decay_slopes: Array) -> tuple[_Arrays, jax.Array, jax.Array]:
        """The derivatives of log|Σ| in (K, A, B) and in the time parameter, and diag(Σ⁻¹).

        This is the disturbance smoother. `info` is the derivative of the later times' part of
        log|Σ| in the state's covariance. The time parameter acts on everything that the updates
        have taken off that covariance, ΣG′G; `adjoint` carries its weight back to each G.
        """
        count = len(self.cells.sites)
        is_decaying = (jnp.arange(2 * count) < count)[:, None]

        def backward(carry: _Arrays, inputs: tuple[_Step, Array]) -> tuple[_Arrays, _Pair]:
            info, adjoint, in_decaying, in_noise = carry
            step, slope = inputs
            scale = _transition(step.decay, count)
            in_decaying += (1 - step.decay**2) * info[:count, :count]
            adjoint = (scale[:, None] * adjoint - 2 * slope * is_decaying * info) * scale
            info = scale[:, None] * info * scale
            spread = step.gain @ info
            inner = jnp.eye(len(spread)) + spread @ step.gain.T
            load = step.whiten @ jax.nn.one_hot(step.sites, count)
            # `half` and its transpose add up to the update, which keeps `info` symmetric.
            precision = load.T @ (inner @ load)
            half = jnp.tile(jnp.tile(precision / 2, (1, 2)) - load.T @ spread, (2, 1))
            carry = (info + (half + half.T), adjoint, in_decaying, in_noise + precision)
            diagonal = jnp.sum(step.whiten * (inner @ step.whiten), axis=0)
            return carry, (jnp.vdot(step.gain @ adjoint, step.gain), diagonal)

        large, small = jnp.zeros((2 * count, 2 * count)), jnp.zeros((count, count))
        start: _Arrays = (large, large, small, small)
        end, by_time = jax.lax.scan(backward, start, (steps, decay_slopes), reverse=True)
        (info, _, in_decaying, in_noise), (in_parameter, diagonal) = end, by_time
        in_matrices = info[count:, count:], in_decaying + info[:count, :count], in_noise
        return in_matrices, in_parameter.sum(), diagonal

    def _across_space(self, covariance: Covariance) -> list[Array]:
        """K, A and B."""
        distance = covariance.kronecker.space.distances(*[jnp.asarray(self.cells.sites)] * 2)
        return [covariance.kronecker.across_space(kind, distance) for kind in KINDS]

    def _by_row(self, by_time: jax.Array) -> jax.Array:
        by_row = jnp.zeros((len(self.cells), *by_time.shape[2:]))
        return by_row.at[self.rows].set(by_time, mode="drop")


def _transition(decay: jax.Array, sites: int) -> jax.Array:
    """The diagonal (2S,) of the matrix that moves the state on by one time."""
    return jnp.where(jnp.arange(2 * sites) < sites, decay, 1)
