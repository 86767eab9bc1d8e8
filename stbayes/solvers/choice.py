"""Picking a solver, and refusing at once what cannot fit in memory."""

import numpy as np

from stbayes import runtime
from stbayes.covariance.total import Covariance
from stbayes.errors import InputError, check_choice
from stbayes.solvers.dense import DenseSolver
from stbayes.solvers.diagonal import DiagonalSolver
from stbayes.solvers.filter import FilterSolver
from stbayes.solvers.grid import GridSolver
from stbayes.solvers.interface import Cost, Size, Solver
from stbayes.solvers.sparse.solver import SparseSolver
from stbayes.survey.cells import Cells

_EVERY = (DenseSolver, GridSolver, FilterSolver, DiagonalSolver, SparseSolver)
SOLVERS: dict[str, type[Solver]] = {solver.name: solver for solver in _EVERY}
OFFER_OF_A_MESH = "Use mesh=True (--mesh), whose cost grows only in step with the rows."


def size_of(cells: Cells) -> Size:
    return Size(len(cells), *cells.shape, int(np.bincount(cells.time_index).max()))


def choose_solver(name: str, like: Covariance, cells: Cells) -> type[Solver]:
    """The named solver, or for "auto" the quickest one that suits the model and the memory."""
    check_choice("solver", name, ["auto", *SOLVERS])
    if name != "auto" and (objection := SOLVERS[name].objection(like)):
        raise InputError(
            f"The {name} solver does not suit this model: {objection}. Use solver='auto'."
        )
    runtime.keep_freed_memory()
    size, available = size_of(cells), runtime.available_memory()
    suited = (solver for solver in SOLVERS.values() if not solver.objection(like))
    costs = {solver.name: solver.cost(size) for solver in suited}
    feasible = sorted((c.seconds, n) for n, c in costs.items() if c.memory <= available)
    for _, candidate in feasible:
        if name in ("auto", candidate):
            return SOLVERS[candidate]
    advice = f"Use solver='{feasible[0][1]}' or 'auto'." if feasible else _advice(like)
    asked = costs if name == "auto" else {name: costs[name]}
    raise InputError(f"{_too_large(size, asked, available)} {advice}")


def _too_large(size: Size, costs: dict[str, Cost], available: int) -> str:
    needs = ", ".join(f"{name} {cost.memory / 1e9:,.1f} GB" for name, cost in costs.items())
    return (
        f"This problem is too large: {size.observations:,} observations at {size.sites:,} sites "
        f"and {size.times:,} times. The memory needed, by solver, is: {needs}; "
        f"{available / 1e9:,.1f} GB is available."
    )


def _advice(like: Covariance) -> str:
    advice = f"{OFFER_OF_A_MESH} " if like.has_kronecker else ""
    advice += "Try fitting parts of the region separately with strata=, or merging nearby sites"
    if like.has_kronecker and like.kronecker.is_spatial:
        return advice + "."
    if FilterSolver.objection(like):
        advice += ", or time_corr='exponential', which allows the filter solver for long series"
    return advice + ", or keeping a nearly complete panel of sites and times."
