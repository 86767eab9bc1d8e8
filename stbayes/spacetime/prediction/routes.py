"""The two ways from a stratum's counts to its unsurveyed cells. Its solver decides which it takes.

One works with covariances between cells, and the other with the weights of the terms.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from stbayes.progress import Advance, progress
from stbayes.runtime import float64, serial_blas
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.prediction.kernel_draws import KernelDraws
from stbayes.spacetime.prediction.kriging import KernelKriging
from stbayes.spacetime.prediction.requests import Moments, Request, Task
from stbayes.spacetime.prediction.sparse.draws import SparseDraws
from stbayes.spacetime.prediction.sparse.kriging import SparseKriging
from stbayes.spacetime.prediction.sums import Sums
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.stratum import Stratum


class Kriging(Protocol):
    """The moments of a task's sums, for any `Conditional`."""

    def __call__(self, given: Conditional, advance: Advance) -> Moments: ...

    def predict(self, given: Conditional, values: np.ndarray) -> np.ndarray:
        """The means (k, r) that the surveyed rows would give, if they held values (n, r)."""


class CellDraws(Protocol):
    """Draws that are made once, so that those of different totals belong together."""

    @property
    def coefficients(self) -> np.ndarray:
        """(draws, p)."""

    def is_large(self, task: Task) -> bool:
        """Whether its cells' draws are never all held at once."""

    def sums(
        self, parts: Sequence[Self], tasks: Sequence[Task], joint: bool, whole: Task | None
    ) -> Sums:
        """Over the product of a family's parts. The tasks may be a block of a `whole` one."""


class Route(NamedTuple):
    kriging: Callable[[Stratum, Task, bool], Kriging]
    draws: Callable[
        [ParameterDraws, np.ndarray], CellDraws
    ]  # given the model's own unsurveyed rows


def route_of(stratum: Stratum) -> Route:
    if stratum.solver.is_sparse:
        return Route(SparseKriging, SparseDraws)
    return Route(KernelKriging, KernelDraws)


def kriging_for(stratum: Stratum, task: Task, joint: bool) -> Kriging:
    return route_of(stratum).kriging(stratum, task, joint)


@float64
def krige(optima: Mapping[Label, Optimum], request: Request) -> list[Moments]:
    """Each task's share of the unsurveyed part of the totals."""
    parts = []
    with progress("Kriging", len(request.tasks)) as advance:
        for task in request.tasks:
            stratum, given = optima[task.stratum].stratum, optima[task.stratum].conditional
            with serial_blas(not stratum.cost.threaded):
                parts.append(kriging_for(stratum, task, request.joint)(given, advance))
    return parts


def add_up(parts: list[Moments], request: Request) -> Moments:
    count = request.groups.count
    mean, spread = np.zeros(count), np.zeros((count, count) if request.joint else count)
    for task, part in zip(request.tasks, parts, strict=True):
        mean[task.totals] += part.mean
        spread[np.ix_(*[task.totals] * spread.ndim)] += part.spread
    return Moments(mean, spread)
