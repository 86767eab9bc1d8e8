"""From a system's unknowns to cells that were not surveyed, at times that may not have been."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stbayes.covariance.correlations import Correlation
from stbayes.covariance.total import Covariance
from stbayes.covariance.weights import Weights
from stbayes.solvers.sparse.precision import Precision
from stbayes.solvers.sparse.system import Block, System
from stbayes.survey.cells import Cells
from stbayes.survey.loadings import NO_LEVEL, Loadings, in_copies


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


def new_levels(block: Block, cells: Cells) -> Loadings | None:
    """The cells' loadings on levels that were not surveyed, if they have any."""
    own = cells.loadings[block.name]
    if not own.has_levels:
        return None
    labels = np.where(np.isin(own.labels, block.loadings.labels), NO_LEVEL, own.labels)
    return own.relabelled(labels) if (labels != NO_LEVEL).any() else None


class Extension(NamedTuple):
    """The terms at n cells are `known` × the unknowns, plus parts that no count informs."""

    known: sparse.csr_array  # (n, unknowns)
    # Each is a matrix, and the precision of what it multiplies: None for independent scores.
    fresh: list[tuple[sparse.csr_array, Precision | None]]

    @classmethod
    def of(cls, system: System, covariance: Covariance, cells: Cells) -> "Extension":
        known = [sparse.csr_array((len(cells), 0))]
        fresh: list[tuple[sparse.csr_array, Precision | None]] = []
        for block in system.blocks:
            part = covariance.parts[block.number]
            assert isinstance(part, Weights)
            sd = float(part.variance) ** 0.5
            design = sd * block.loadings.design(part.within(cells))
            if new := new_levels(block, cells):
                fresh.append((sd * part.mixed(new).design(), None))
            if part.time:
                bridge = Bridge.of(part.time, system.cells.times, cells.times)
                design, *later = _at_times(design, cells, bridge)
                fresh += [
                    (x, block.prior.factor(part.theta) if block.prior else None) for x in later
                ]
            known.append(design)
        rough = float(covariance.diagonal) ** 0.5 * sparse.eye_array(len(cells), format="csr")
        return cls(sparse.hstack(known, format="csr"), [*fresh, (rough, None)])


def _at_times(design: sparse.csr_array, cells: Cells, bridge: Bridge) -> list[sparse.csr_array]:
    """The design for the weights at the surveyed times, and then for what each new time adds."""
    width, by_time = design.shape[1], in_copies(design, cells.time_index, len(cells.times))
    mixings = map(sparse.csr_array, (bridge.carried, *bridge.root.T[:, :, None]))
    return [by_time @ sparse.kron(each, sparse.eye_array(width), "csr") for each in mixings]
