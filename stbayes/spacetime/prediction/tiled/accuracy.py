"""The error that tiles make in a total, worked out exactly and with no draws."""

from typing import NamedTuple

import numpy as np

from stbayes.covariance.correlations import Correlation
from stbayes.errors import InputError
from stbayes.progress import each_of
from stbayes.solvers.sums.choice import Sums
from stbayes.spacetime.prediction.tiled.tiling import JITTER, Tile

# The other variation of each site, as a share of the field's.
_NUGGET = 0.2
_WORST = 0.1


class Errors(NamedTuple):
    """For the sum over all the sites of a field with a nugget, given the surveyed ones."""

    shift: float  # the root mean square error of its mean, in standard errors
    se: float  # the relative error of its standard error


def errors_of(space: Correlation, sites: np.ndarray, tiles: list[Tile], surveyed: int) -> Errors:
    """The sites start with the surveyed ones, and then the other anchors."""
    # From the last tile back, each passes its weights on to the sites that it is drawn from.
    weights, fresh = np.ones(len(sites)), _NUGGET * len(sites)
    for members, given in each_of("Checking tiles", tiles[::-1]):
        both, split = sites[np.append(given, members)], len(given)
        matrix = space.between(both, both) + JITTER * np.eye(len(both))
        carried = np.linalg.solve(matrix[:split, :split], matrix[:split, split:] @ weights[members])
        own = np.append(-carried, weights[members])
        fresh += own @ matrix @ own
        weights[given] += carried
    anchors = sites[: len(sites) - sum(len(tile.members) for tile in tiles)]
    weights, prior = weights[: len(anchors)], np.asarray(space.between(anchors, anchors))
    quick = Sums(sites, sites, np.ones((len(sites), 1)))
    estimates = (each for each, _ in quick.estimates(space, lambda _: None))
    if (sums := next(estimates, quick(space, lambda _: None))) is None:
        blocks = np.array_split(sites, 1 + len(sites) // 32)
        sums = np.concatenate([space.between(block, sites).sum(axis=1) for block in blocks])
    data, true = prior[:surveyed, :surveyed] + _NUGGET * np.eye(surveyed), sums.ravel()[:surveyed]

    def explained(cross: np.ndarray) -> float:
        return cross @ np.linalg.solve(data, cross)

    cross, exact = prior[:surveyed] @ weights, _NUGGET * len(sites) + sums.sum() - explained(true)
    tiled = fresh + weights @ prior @ weights - explained(cross)
    return Errors((explained(cross - true) / exact) ** 0.5, (tiled / exact) ** 0.5 - 1)


def check(space: Correlation, sites: np.ndarray, tiles: list[Tile], surveyed: int) -> None:
    if not (worst := np.abs(errors_of(space, sites, tiles, surveyed)).max()) <= _WORST:
        raise InputError(
            f"A frame of {len(sites):,} sites is drawn tile by tile, which does not suit the "
            f"'{space.name}' correlation at a range of {float(space.parameter):.3g}: totals would "
            f"be off by {worst:.0%} of their standard error. Use a space_corr such as "
            "'exponential' or 'matern52', or larger cells."
        )
