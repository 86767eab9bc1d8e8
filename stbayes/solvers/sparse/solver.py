"""The sparse solver: exact for terms that have sparse precisions, at a cost linear in the rows."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.covariance.total import Covariance
from stbayes.runtime import Array, serial_blas
from stbayes.solvers.host import call_host, like
from stbayes.solvers.interface import Cost, Factor, Size, Solver
from stbayes.solvers.sparse.registry import Keeper
from stbayes.solvers.sparse.system import Numbers, State, System
from stbayes.survey.cells import Cells

DEAR_FLOPS = 4e9


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSolver(Solver[Numbers]):
    """The sparse factor stays with its `System`, which finds it again by its numbers.

    BLAS has one thread here. NumPy's and SciPy's take turns, and their idle threads would collide.
    """

    name, is_sparse = "mesh", True

    token: np.int32
    keeper: Keeper = field(metadata={"static": True})
    is_large: bool = field(metadata={"static": True})

    @classmethod
    def build(cls, cells: Cells, padded: bool, like: Covariance | None = None) -> "SparseSolver":
        assert like is not None
        system = System(cells, like)
        rows = cls.laid_out(cells, padded), np.asarray(len(cells))
        return cls(*rows, system.token, Keeper(system), system.pattern.analysis.flops > DEAR_FLOPS)

    @property
    def has_dear_factor(self) -> bool:
        return self.is_large

    @staticmethod
    def cost(size: Size) -> Cost:
        """That of the rows alone. `measured_cost` adds the factor's."""
        return Cost(seconds=1e-3 + 1e-6 * size.observations, memory=3e3 * size.observations)

    @property
    def measured_cost(self) -> Cost:
        pattern, rows = self.system.pattern, self.cost(Size(int(self.size), 0, 0, 0))
        seconds = rows.seconds + 1e-10 * pattern.analysis.flops + 3e-8 * pattern.analysis.entries
        memory = rows.memory + 50.0 * pattern.analysis.entries + 200.0 * len(pattern.keys)
        return Cost(seconds, memory)

    @staticmethod
    def objection(like: Covariance) -> str | None:
        if not all(part.has_precision for part in like.weighted):
            return "it takes no kernel term"
        return "it needs mesh=" if like.has_kronecker else None

    def factor(self, covariance: Covariance) -> Factor[Numbers]:
        numbers = self._numbers(covariance)
        return Factor(call_host(_log_det, like(()), self.token, numbers), numbers)

    def solve(self, factor: Factor[Numbers], columns: Array) -> jax.Array:
        sides = columns.reshape(len(columns) // len(self.cells), len(self.cells), columns.shape[1])
        solved = call_host(_solve, like(sides.shape), self.token, factor.parts, sides)
        return solved.reshape(columns.shape)

    def inverse_diagonal(self, factor: Factor[Numbers]) -> jax.Array:
        return call_host(
            _inverse_diagonal, like(factor.parts.noise.shape), self.token, factor.parts
        )

    def gradient(
        self, covariance: Covariance, factor: Factor[Numbers], columns: Array
    ) -> Covariance:
        shapes = jax.tree.map(lambda each: like(each.shape), factor.parts)
        slopes = call_host(_gradient, shapes, self.token, factor.parts)

        def linear(covariance: Covariance) -> Array:
            log_det = sum(
                jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, self._numbers(covariance)))
            )
            return log_det - jnp.sum(columns * self.multiply(covariance, columns))

        return jax.grad(linear)(covariance)

    def state(self, factor: Factor[Numbers]) -> State:
        """Outside `jit`: the factorisation itself."""
        return self.system.at(jax.device_get(factor.parts))

    @property
    def system(self) -> System:
        return System.find(self.token)

    def _numbers(self, covariance: Covariance) -> Numbers:
        times, parts = jnp.asarray(self.cells.times), covariance.parts
        thetas, series, mixings = (
            [getattr(part, name, None) for part in parts] for name in ("theta", "time", "mixing")
        )
        return Numbers(
            jnp.array([sum(part.sizes.values()) for part in parts], float),
            tuple(jnp.array(theta, float) if theta else None for theta in thetas),
            tuple(each and each.between(times, times) for each in series),
            tuple(jnp.array(mixing, float) if mixing else None for mixing in mixings),
            jnp.zeros(len(self.cells)) if covariance.noise is None else covariance.noise,
        )


def _state(token: np.ndarray, numbers: Numbers) -> State:
    return System.find(token).at(numbers)


def _fill(output: np.ndarray, values: np.ndarray) -> None:
    """With zeros in the padding."""
    output[...] = 0
    output[tuple(slice(length) for length in values.shape)] = values


@serial_blas()
def _log_det(output: np.ndarray, token: np.ndarray, numbers: Numbers) -> None:
    output[...] = _state(token, numbers).log_det


@serial_blas()
def _solve(output: np.ndarray, token: np.ndarray, numbers: Numbers, sides: np.ndarray) -> None:
    output[...] = np.nan
    if (state := _state(token, numbers)).precision:
        real = sides[:, : state.weights.shape[-1]]
        _fill(output, state.solve(np.concatenate(real)).reshape(real.shape))


@serial_blas()
def _inverse_diagonal(output: np.ndarray, token: np.ndarray, numbers: Numbers) -> None:
    output[...] = np.nan
    if (state := _state(token, numbers)).precision:
        _fill(output, state.inverse_diagonal())


@serial_blas()
def _gradient(outputs: Numbers, token: np.ndarray, numbers: Numbers) -> None:
    for output in jax.tree.leaves(outputs):
        output[...] = np.nan
    if (state := _state(token, numbers)).precision:
        jax.tree.map(_fill, outputs, state.gradient())
