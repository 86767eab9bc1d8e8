"""The mesh solver: exact for the field on the mesh, at a cost that is linear in the rows."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.covariance.kronecker import Covariance
from stbayes.covariance.structures import Structure
from stbayes.runtime import Array, serial_blas
from stbayes.solvers.host import call_host, like
from stbayes.solvers.interface import Cost, Factor, Size, Solver
from stbayes.solvers.mesh.registry import Keeper
from stbayes.solvers.mesh.spde import OnMesh, Spde
from stbayes.solvers.mesh.system import Numbers, State, System, variances_of
from stbayes.survey.cells import Cells

_Host = Numbers[np.ndarray]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeshSolver(Solver[Numbers[Array]]):
    """The sparse factor stays with its `System`, which finds it again by its numbers.

    BLAS has one thread here. NumPy's and SciPy's take turns, and their idle threads would collide.
    """

    name = "mesh"

    token: np.int32
    keeper: Keeper = field(metadata={"static": True})

    @classmethod
    def build(cls, cells: Cells, padded: bool, like: Covariance | None = None) -> "MeshSolver":
        assert isinstance(cells.basis, OnMesh) and like is not None
        system = System(Spde.find(cells.basis.token), cells, like)
        return cls(
            cls.laid_out(cells, padded), np.asarray(len(cells)), system.token, Keeper(system)
        )

    @staticmethod
    def cost(size: Size) -> Cost:
        """That of the rows alone. `measured_cost` adds the mesh's."""
        return Cost(seconds=1e-3 + 1e-6 * size.observations, memory=3e3 * size.observations)

    @property
    def measured_cost(self) -> Cost:
        system = System.find(self.token)
        analysis, rows = system.pattern.analysis, self.cost(Size(int(self.size), 0, 0, 0))
        seconds = rows.seconds + 1e-10 * analysis.flops + 3e-8 * analysis.entries
        memory = rows.memory + 50.0 * analysis.entries + 200.0 * len(system.pattern.keys)
        return Cost(seconds, memory)

    @staticmethod
    def objection(structure: Structure) -> str | None:
        return None if structure.on_mesh else "it needs mesh="

    def factor(self, covariance: Covariance) -> Factor[Numbers[Array]]:
        numbers = self._numbers(covariance)
        return Factor(call_host(_log_det, like(()), self.token, numbers), numbers)

    def solve(self, factor: Factor[Numbers[Array]], columns: Array) -> jax.Array:
        return call_host(_solve, like(columns.shape), self.token, factor.parts, columns)

    def inverse_diagonal(self, factor: Factor[Numbers[Array]]) -> jax.Array:
        return call_host(_inverse_diagonal, like((len(self.cells),)), self.token, factor.parts)

    def gradient(
        self, covariance: Covariance, factor: Factor[Numbers[Array]], columns: Array
    ) -> Covariance:
        shapes = Numbers(*(like(each.shape) for each in factor.parts))
        slopes = call_host(_gradient, shapes, self.token, factor.parts)

        def linear(covariance: Covariance) -> Array:
            log_det = sum(map(jnp.vdot, slopes, self._numbers(covariance)))
            return log_det - jnp.sum(columns * self.multiply(covariance, columns))

        return jax.grad(linear)(covariance)

    def state(self, factor: Factor[Numbers[Array]]) -> State:
        """Outside `jit`: the factorisation itself."""
        return self.system.at(Numbers(*map(np.asarray, factor.parts)))

    @property
    def system(self) -> System:
        return System.find(self.token)

    def _numbers(self, covariance: Covariance) -> Numbers[Array]:
        times = jnp.asarray(self.cells.times)
        noise = jnp.zeros(len(self.cells)) if covariance.noise is None else covariance.noise
        variances = jnp.array(list(variances_of(covariance).values()), float)
        scale = jnp.asarray(covariance.space.parameter, float)
        return Numbers(variances, scale, covariance.time.between(times, times), noise)


def _state(token: np.ndarray, numbers: _Host) -> State:
    return System.find(token).at(numbers)


def _fill(output: np.ndarray, values: np.ndarray) -> None:
    """With zeros in the padding."""
    output[...] = 0
    output[tuple(slice(length) for length in values.shape)] = values


@serial_blas()
def _log_det(output: np.ndarray, token: np.ndarray, numbers: _Host) -> None:
    output[...] = _state(token, numbers).log_det


@serial_blas()
def _solve(output: np.ndarray, token: np.ndarray, numbers: _Host, columns: np.ndarray) -> None:
    output[...] = np.nan
    if (state := _state(token, numbers)).precision:
        _fill(output, state.solve(columns[: len(state.weights)]))


@serial_blas()
def _inverse_diagonal(output: np.ndarray, token: np.ndarray, numbers: _Host) -> None:
    output[...] = np.nan
    if (state := _state(token, numbers)).precision:
        _fill(output, state.inverse_diagonal())


@serial_blas()
def _gradient(outputs: _Host, token: np.ndarray, numbers: _Host) -> None:
    for output in outputs:
        output[...] = np.nan
    if (state := _state(token, numbers)).precision:
        for output, slope in zip(outputs, state.gradient(), strict=True):
            _fill(output, slope)
