"""What the rest of the package asks of a term. All but `parameters` and `parts` is optional."""

import abc
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution, Normal

from stbayes.covariance.kronecker import Kronecker
from stbayes.covariance.parts import Part
from stbayes.covariance.total import Covariance
from stbayes.inference.plates import Shape, flattened, for_each_member, plate_shape
from stbayes.parameters import Parameter, Scales
from stbayes.runtime import Array, Params, Scalar
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings
from stbayes.tables.checks import Column


class Peak(NamedTuple):
    """Where a search ended. All but `params` is for the free parameters alone."""

    params: Params
    position: Mapping[str, float]
    curvature: Mapping[str, float]
    sides: Mapping[str, int]  # −1 or 1 on the lower or the upper bound, and otherwise 0
    scales: Scales


class ModelTerm(abc.ABC):
    """A Gaussian effect of mean zero on each row.

    Equal terms share compiled code, so data such as a mesh take no part in their comparison, and
    reach that code only through the cells' `loadings`.
    """

    name: str
    # What a summary and a report's methods say of it, if the formula does not show it.
    summary = methods = ""
    columns: tuple[str, ...] = ()  # those that it reads, beside the formula's
    borrowed: tuple[str, ...] = ()  # other terms' parameters that its parts may read
    # By this a saved result knows code that it does not hold: two sums of the covariance, and
    # then the parameters' values that gave them.
    signature: Sequence[float] = ()
    row_variance: str | None = None  # the parameter for what no two rows share
    predictor = 0  # the linear predictor that it belongs to, where a row has two
    starts = 4  # how many a search needs, for the modes that its likelihood may have
    # Whether a fit's totals take exp() of it to first order, as sdmTMB's do.
    is_first_order = False
    # Its name if it is a variogram that has no covariance, and so says nothing of the level.
    intrinsic: str | None = None

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]: ...

    @abc.abstractmethod
    def parts(self, params: Params) -> tuple[Part, ...]:
        """Its covariance at these values, which may be tracers, or arrays of draws."""

    def sample(self, cells: Cells, params: Params, white: bool = True) -> Array:
        """Its effect (n,) in a NumPyro model. `white` is whether it has each row's own error."""
        names = [each.name for each in self.parameters] + [n for n in self.borrowed if n in params]
        members, own = plate_shape(), {name: params[name] for name in names}
        covariance = Covariance(for_each_member(self.parts, own, members))
        return sample_sum(
            "field", covariance if white else covariance.without_white, cells, members
        )

    # Setting up

    def loadings(self, frame: Frame, rows: np.ndarray, cells: Cells) -> dict[str, Loadings]:
        """What its parts need of these rows of a frame, which lie in these cells."""
        return {}

    def reaches(self, sites: np.ndarray) -> np.ndarray:
        return np.ones(len(sites), bool)

    def over(self, cells: Cells) -> Self:
        """For these surveyed cells."""
        return self

    def scaled(self, scales: Scales, cells: Cells) -> Scales:
        return scales

    def check_times(self, frame: Frame, rows: np.ndarray, column: Column) -> None:  # noqa: B027
        """Refuse times that it cannot take."""

    def check(self, cells: Cells, free: Collection[str]) -> None:  # noqa: B027
        """Refuse free parameters that the surveyed cells say nothing of."""

    def implied_priors(self) -> dict[str, Distribution]:
        """Those that also move the starts, as a user's do."""
        return {}

    # Searching

    def coupled(self, free: Collection[str], pooled: Collection[str]) -> tuple[str, ...]:
        """The parameters that the search measures by their product with `decay`."""
        return ()

    def decay(self, name: str, params: Params, scales: Scales) -> Scalar:
        raise NotImplementedError

    def adjusted(self, start: Params, scales: Scales) -> Params:
        """Changes to a start, for parameters whose first value depends on another's."""
        return {}

    def restarts(self, peak: Peak, at_short_end: bool) -> Iterator[Params]:
        """Changes to the best values so far, where no gradient could lead to a better mode."""
        return iter(())

    def is_unresolved(self, params: Params, scales: Scales) -> bool:
        """Whether these values ask for more detail than it can hold."""
        return False

    # Results

    def notes(self, peak: Peak) -> Iterator[str]:
        return iter(())

    def doubts(self, params: Params, scales: Scales) -> Iterator[str]:
        """What anyone who uses the totals must be told."""
        return iter(())

    def derived(self, params: Params) -> dict[str, float]:
        """Multiples of its parameters that a summary also shows."""
        return {}

    def deviations(self, params: Params) -> dict[str, list[float]]:
        """For a summary: each effect's standard deviation, and correlation with each before."""
        return {}

    def stationary(self, params: Params) -> Kronecker | None:
        """Its covariance by distance and lag, for semivariograms, if it has one."""
        return None

    def forecast_variance(self, params: Params, seen: np.ndarray, time: float) -> float:
        """What a time that was not surveyed adds to every row alike, or adds without bound."""
        return 0.0

    def forecast_scale(self, cells: Cells) -> np.ndarray:
        """Each row's multiple (n,) of that."""
        return np.ones(len(cells))


def sample_sum(
    name: str, covariance: Covariance, cells: Cells, batch: Shape = (), absent: Collection[str] = ()
) -> Array:
    """The parts' effect in a NumPyro model, from a standard normal site for each but the `absent`.

    Inside plates each member has its own. The covariance's leaves start with the shape `batch`.
    """
    shapes = {key: s for key, s in covariance.score_shapes(cells).items() if key not in absent}
    scores = {
        key: numpyro.sample(f"{name}_{key}", Normal().expand(shape).to_event(len(shape)))
        for key, shape in shapes.items()
    }
    leading = (jnp.shape(scores[key])[: -len(shape)] for key, shape in shapes.items())
    if not (members := jnp.broadcast_shapes(batch, plate_shape(), *leading)):
        return covariance.colour(cells, scores)
    scores = {key: flattened(scores[key], members, len(shapes[key])) for key in shapes}
    if batch:
        covariance = jax.tree.map(lambda x: flattened(x, members, x.ndim - len(batch)), covariance)
    axes, size = (0 if batch else None, None, 0), math.prod(members)
    effects = jax.vmap(Covariance.colour, axes, axis_size=size)(covariance, cells, scores)
    return effects.reshape(*members, len(cells))
