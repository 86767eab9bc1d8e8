"""From a system's unknowns to cells that were not surveyed, at times that may not have been."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from stbayes.covariance.correlations import Correlation
from stbayes.covariance.kronecker import Covariance
from stbayes.solvers.cross import indicators
from stbayes.solvers.mesh.precision import Precision
from stbayes.solvers.mesh.system import Block, System, labels_of, variances_of
from stbayes.survey.cells import Cells


class Bridge(NamedTuple):
    """A series at U times is `carried` × the series at the T surveyed ones + `root` × scores."""

    carried: np.ndarray  # (U, T)
    root: np.ndarray  # (U, new times)
    new_times: np.ndarray

    @classmethod
    def of(cls, correlation: Correlation, surveyed: np.ndarray, wanted: np.ndarray) -> "Bridge":
        carried, is_new = 1.0 * (wanted[:, None] == surveyed), ~np.isin(wanted, surveyed)
        new, root = wanted[is_new], np.zeros((len(wanted), is_new.sum()))
        if len(new):
            cross = correlation.between(surveyed, new)
            slopes = np.linalg.solve(correlation.between(surveyed, surveyed), cross)
            rest = correlation.between(new, new) - cross.T @ slopes
            # In a Markov series only the two neighbours count, and the rest is rounding.
            carried[is_new] = np.where(abs(slopes) > 1e-9, slopes, 0).T
            root[is_new] = np.linalg.cholesky(rest + 1e-12 * np.eye(len(new)))
        return cls(carried, root, new)


def levels_of(block: Block, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Each row's level of a block of independent ones, or −1; and the labels of any new levels.

    The new levels follow the block's own.
    """
    labels = labels_of(block.term, cells)
    known = pd.MultiIndex.from_arrays(list(block.labels.T))
    index = known.get_indexer(pd.MultiIndex.from_arrays(list(labels.T)))
    is_new = (index < 0) & ~(isinstance(block.term, int) & (labels[:, 0] < 0))
    new, places = np.unique(labels[is_new], axis=0, return_inverse=True)
    index[is_new] = block.width + places.ravel()
    return index, new


class Reach(NamedTuple):
    """The field at n cells is `known` × the unknowns, plus parts that no count says anything of."""

    known: sparse.csr_array  # (n, unknowns)
    # Each is a matrix, and the precision of what it multiplies: None for independent scores.
    fresh: list[tuple[sparse.csr_array, Precision | None]]

    @classmethod
    def of(cls, system: System, covariance: Covariance, cells: Cells) -> "Reach":
        variances, known, fresh = variances_of(covariance), [sparse.csr_array((len(cells), 0))], []
        bridge = Bridge.of(covariance.time, system.cells.times, cells.times)
        for block in system.blocks:
            sd = float(variances[block.term]) ** 0.5
            own, *others = (sd * each for each in _matrices(system, block, bridge, cells))
            known.append(own)
            prior = (
                system.spde.q(float(covariance.space.parameter))
                if block.in_space and others
                else None
            )
            fresh += [(each, prior) for each in others]
        rough = sum(float(variances[system.terms[index]]) for index in system.on_diagonal)
        fresh.append((rough**0.5 * sparse.eye_array(len(cells), format="csr"), None))
        return cls(sparse.hstack(known, format="csr"), fresh)


def _matrices(
    system: System, block: Block, bridge: Bridge, cells: Cells
) -> Iterator[sparse.csr_array]:
    """The matrix for a block's own unknowns, and then those for its fresh parts."""
    if not block.in_space and not block.in_time:
        index, new = levels_of(block, cells)
        members = indicators(index, block.width + len(new))
        yield from (members[:, : block.width], members[:, block.width :])
        return
    nodes = (
        system.spde.design(cells) if block.in_space else sparse.csr_array(np.ones((len(cells), 1)))
    )
    if not block.in_time:
        yield nodes
        return
    entries = nodes.tocoo()
    places = entries.row, cells.time_index[entries.row] * block.width + entries.col
    shape = len(cells), len(cells.times) * block.width
    by_time = sparse.csr_array((entries.data, places), shape=shape)
    for mixing in (bridge.carried, *bridge.root.T[:, :, None]):
        yield by_time @ sparse.kron(sparse.csr_array(mixing), sparse.eye_array(block.width), "csr")
