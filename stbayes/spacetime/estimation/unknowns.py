"""The sparse solver's unknowns, given the data."""

from typing import NamedTuple, cast

import numpy as np

from stbayes.solvers.interface import Solver
from stbayes.solvers.scaled import ScaledSolver
from stbayes.solvers.sparse.precision import Precision
from stbayes.solvers.sparse.solver import SparseSolver
from stbayes.solvers.sparse.system import System
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.setup.stratum import Stratum


class Unknowns(NamedTuple):
    """Given the data, and β = β̂ + Lξ, they are normal about mean − slopes ξ."""

    system: System
    mean: np.ndarray  # (N,)
    slopes: np.ndarray  # (N, q)
    loads: np.ndarray  # the precision times the slopes
    precision: Precision
    sd: np.ndarray  # (N,): that of each one's term, which they are in units of

    @classmethod
    def of(
        cls, stratum: Stratum, given: Conditional, values: np.ndarray | None = None
    ) -> "Unknowns":
        """`values` (n, r) stand in for what the data leave of their mean, and give r means."""
        solver, factor, design = (
            given.solver,
            given.solution.factor,
            stratum.by_predictor(stratum.matrix),
        )
        if isinstance(solver, ScaledSolver):
            solver, factor = solver.inner, factor.parts.inner
        assert isinstance(solver, SparseSolver)
        if values is None:
            working = given.solution.working
            data = stratum.response if working is None else np.asarray(working.response)
            values = (
                data[: len(design)] - stratum.on_first(stratum.offset) - design @ given.coefficients
            )
        state, columns = solver.state(factor), np.column_stack([values, design @ given.root])
        loads = state.loads(columns / np.resize(stratum.scale(given.params), len(design))[:, None])
        assert state.precision
        count = values.size // len(design)
        mean, slopes = np.hsplit(state.precision.cholesky.solve(loads), [count])
        mean = mean.reshape(-1, *values.shape[1:])
        return cls(solver.system, mean, slopes, loads[:, count:], state.precision, state.sd)


def system_of(solver: Solver) -> System:
    return cast(SparseSolver, solver.inner if isinstance(solver, ScaledSolver) else solver).system
