"""Finite-population block kriging: the distribution of weighted sums of unsurveyed cells."""

import functools

import numpy as np
from scipy import sparse

from stbayes.covariance.total import Covariance
from stbayes.progress import Advance, part_of
from stbayes.solvers.cross import CrossProduct
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.prediction.requests import Moments, Task
from stbayes.spacetime.prediction.sites import of_single_cells
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.spacetime.setup.variance import scale_at

# Totals are taken in blocks, so that no array over the cells has more entries than this.
BLOCK_ENTRIES = 2**23
# The share of a total's variance that a tree's errors may be, even if they all had one sign.
_TREE_ERROR = 0.02


class KernelKriging:
    """Predicts B′y over unsurveyed cells, for weights B (n_u, k). It serves any `Conditional`.

    With C = Σ_ou B and H = X_u′B − X_o′Σ⁻¹C, equations 13 and 14 of Higham et al. (2023) become

        mean = B′X_u β̂ + C′Σ⁻¹(y − X_o β̂),
        covariance = B′Σ_uu B − C′Σ⁻¹C + H′ cov(β̂) H.

    Surveyed cells do not enter, so a census has a variance of exactly zero.
    """

    def __init__(self, stratum: Stratum, task: Task, joint: bool) -> None:
        self._stratum, self._task, self._joint = stratum, task, joint
        self._observed, self._cells = stratum.cells, task.cells
        # The model is of count / area, so each row's weight takes its area back.
        self._weights = sparse.csc_array(sparse.diags_array(task.areas) @ task.weights)
        self._design_sums, self._unscaled = self._weights.T @ task.design, self._weights
        count = task.weights.shape[1]
        longest = max(len(stratum.rows), len(task.cells) if joint else 0, int(BLOCK_ENTRIES**0.5))
        step = max(BLOCK_ENTRIES // longest, 1)
        self._blocks = [range(i, min(i + step, count)) for i in range(0, count, step)]
        # A posterior calls this for every draw, and nearly always with a single block.
        self._products = functools.lru_cache(maxsize=2)(self._product)

    def __call__(self, given: Conditional, advance: Advance) -> Moments:
        stratum, task = self._stratum, self._task
        if self._joint or task.weights.nnz > len(task.totals) or stratum.family.predictors > 1:
            return self.in_blocks(given, advance)
        moments, is_left = of_single_cells(stratum, task, given, advance)
        if is_left.all():
            return self.in_blocks(given, advance)
        if is_left.any():
            rest = KernelKriging(stratum, task.take(np.flatnonzero(is_left)), False)
            found = rest.in_blocks(given, part_of(advance, is_left.mean()))
            moments.mean[is_left], moments.spread[is_left] = found
        return moments

    def in_blocks(self, given: Conditional, advance: Advance) -> Moments:
        count, scale = self._weights.shape[1], self._rescale(given)
        covariance = given.covariance.for_target(self._task.is_expected)
        mean = self._design_sums @ given.coefficients + self._task.offset @ self._unscaled
        drift = self._design_sums @ given.root  # H′L (k, q)
        spread = np.zeros((count, count) if self._joint else count)
        for number, block in enumerate(self._blocks):

            def report(done: float, share: float = len(block) / count) -> None:
                advance(done * share)

            cross = self._products(block, True)(covariance, lambda done: report(0.1 * done))
            solved = given.solve(cross := scale * cross)
            mean[block] += given.weights @ cross
            drift[block] -= cross.T @ given.correction
            explained = np.sum(cross * solved, axis=0)
            spared = explained - np.sum(drift[block] ** 2, axis=1)
            prior = self._prior(block, covariance, spared, lambda done: report(0.9 * done))
            if not self._joint:
                spread[block] = prior - explained
                continue
            spread[:, block] = prior
            for earlier in self._blocks[:number]:
                other = scale * self._products(earlier, True)(covariance, lambda _: None)
                spread[np.ix_(earlier, block)] -= other.T @ solved
            spread[np.ix_(block, block)] -= cross.T @ solved
        if not self._joint:
            return Moments(mean, spread + np.sum(drift**2, axis=1))
        return Moments(mean, np.triu(spread) + np.triu(spread, 1).T + drift @ drift.T)

    def predict(self, given: Conditional, values: np.ndarray) -> np.ndarray:
        weights = self._rescale(given) * given.project(values)
        mean = self._design_sums @ given.root @ (given.correction.T @ values)
        covariance = given.covariance.for_target(self._task.is_expected)
        for block in self._blocks:
            mean[block] += self._products(block, True)(covariance, lambda _: None).T @ weights
        return mean

    def _rescale(self, given: Conditional) -> np.ndarray:
        """With variance=, C = D_o Σ_ou (D_u B). This takes D_u into B, and returns d_o (n, 1)."""
        if slopes := self._stratum.structure.log_sd:
            scale = scale_at(self._task.variance_design, slopes, given.params)
            self._weights = sparse.csc_array(sparse.diags_array(scale) @ self._unscaled)
            self._products.cache_clear()
        return np.resize(self._stratum.scale(given.params), len(given.weights))[:, None]

    def _prior(
        self, block: range, covariance: Covariance, spared: np.ndarray, advance: Advance
    ) -> np.ndarray:
        """A block's columns of B′Σ_uu B, or only their diagonal entries.

        The data may have `spared` all but a millionth of each, so its error is judged by the rest.
        """
        weights = self._weights[:, block.start : block.stop]
        if self._joint:
            products = self._products(block, False)
        else:
            used, weights = self._used(block)
            cells = self._cells.take(used)
            if weights.nnz == len(block):
                advance(1)
                return covariance.variances(cells) @ weights.power(2)
            products = CrossProduct(cells, cells, weights)
        for product, errors in products.estimates(covariance, advance):
            if covariance.diagonal:
                product += covariance.diagonal * weights.toarray()
            variances = weights.multiply(product).sum(axis=0)
            if (errors * abs(weights).sum(axis=0) <= _TREE_ERROR * (variances - spared)).all():
                break
        return self._weights.T @ product if self._joint else variances

    def _product(self, block: range, with_observed: bool) -> CrossProduct:
        used, weights = self._used(block)
        rows = self._observed if with_observed else self._cells
        return CrossProduct(rows, self._cells.take(used), weights)

    def _used(self, block: range) -> tuple[np.ndarray, sparse.csc_array]:
        """The cells that a block of totals gives weight to, and those weights."""
        weights = self._weights[:, block.start : block.stop]
        used = np.unique(weights.indices)
        return used, weights[used]
