"""Σ = Z Q⁻¹ Z′ + D in NumPy: the covariance's parts as sparse unknowns, and a diagonal rest.

Each part has unknowns of variance 1, and its standard deviation in Z, so it may be zero. With
W = D⁻¹ and H = Q + Z′WZ, Woodbury's identity gives Σ⁻¹ = W − W Z H⁻¹ Z′ W and |Σ| = |H| |D| / |Q|.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from stbayes.covariance import blocks
from stbayes.covariance.parts import Diagonal
from stbayes.covariance.total import Covariance
from stbayes.covariance.weights import Weights
from stbayes.solvers.sparse.gmrf import Gmrf
from stbayes.solvers.sparse.precision import Pattern, Precision
from stbayes.solvers.sparse.registry import Registered
from stbayes.survey.cells import Cells
from stbayes.survey.loadings import Loadings

# A variance of zero stands in as this share of D, where its slope is not yet 0 / 0.
_LEAST = 1e-14


class Numbers(NamedTuple):
    """All that Σ depends on. All but the last have an entry for each part."""

    variances: Any
    theta: tuple[Any, ...]  # vectors, or None
    in_time: tuple[Any, ...]  # R_t (T, T), or None
    mixing: tuple[Any, ...]  # vectors, or None
    noise: Any  # as `blocks`


class Entries(NamedTuple):
    """Z, for variances of 1."""

    values: np.ndarray  # (n, w)
    design: sparse.csr_array
    squares: sparse.csr_array  # row i holds z_i z_i′ on the pattern, for each pair of predictors


class Block:
    """One part's unknowns: `width` of them, for each of `steps` times, from `first` on."""

    def __init__(self, number: int, part: Weights, first: int, cells: Cells) -> None:
        self.number, self.first, self.predictor = number, first, part.predictor
        self.name, own = part.loadings, cells.loadings[part.loadings]
        self.prior: Gmrf | None = own.prior and own.prior.host
        if self.prior:
            places, self.pairs = (
                self.prior.places,
                (self.prior.pattern.rows, self.prior.pattern.columns),
            )
        else:
            own = own.relabelled(own.labels)
            places, self.pairs = _places_of(own, cells), (np.arange(own.width),) * 2
        self.loadings, self.in_time = own, part.time is not None
        self.steps, self.width = len(cells.times) if self.in_time else 1, len(places)
        self.places, self.index = (
            np.tile(places, (self.steps, 1)),
            first + own.index.astype(np.int64),
        )
        self.unknowns = slice(first, first + self.steps * self.width)
        if self.in_time:
            self.places[:, 2] = np.repeat(np.arange(self.steps), self.width)
            self.index += self.width * cells.time_index[:, None]
        steps, band = (
            np.arange(self.steps),
            int(bool(part.time and part.time.name != "independent")),
        )
        self.time_pairs = np.nonzero(abs(steps[:, None] - steps) <= band)

    def values(self, mixing: np.ndarray | None) -> np.ndarray:
        own = self.loadings
        return own.values if mixing is None else own.values * (own.covariates @ mixing)[:, None]

    def keys(self, order: int) -> np.ndarray:
        """Of Q_t ⊗ Q_s (time pairs, space pairs)."""
        rows, columns = (
            self.first + self.width * times[:, None] + nodes
            for times, nodes in zip(self.time_pairs, self.pairs, strict=True)
        )
        return rows * order + columns

    def keys_with(self, other: "Block", order: int) -> np.ndarray:
        """The pairs of two fields' weights that any row may load on, surveyed or not."""
        assert self.prior
        rows, columns = (b.first + b.width * np.arange(b.steps)[:, None] for b in (self, other))
        return (rows + self.prior.neighbours.rows) * order + columns + self.prior.neighbours.columns


def _places_of(levels: Loadings, cells: Cells) -> np.ndarray:
    """Levels that each lie at one site are best eliminated with their neighbours."""
    places, sites = np.full((levels.width, 3), np.nan), np.zeros(levels.width, int)
    sites[levels.index[:, 0]] = cells.site_index
    if (sites[levels.index[:, 0]] == cells.site_index).all():
        places[:, :2] = cells.sites[sites]
    return places


class System(Registered):
    """The unknowns of some surveyed cells. A part that is zero in `like` has none."""

    def __init__(self, cells: Cells, like: Covariance) -> None:
        super().__init__()
        self.cells, self.blocks, order = cells, list[Block](), 0
        self.predictors, rows = like.predictors, len(cells)
        # For each predictor, which parts are in D.
        self.on_diagonal = np.zeros((self.predictors, len(like.parts)))
        for number, part in enumerate(like.parts):
            self.on_diagonal[part.predictor, number] = isinstance(part, Diagonal)
            if isinstance(part, Weights) and part.variance != 0:
                self.blocks.append(Block(number, part, order, cells))
                order = self.blocks[-1].unknowns.stop
        self.of_blocks = [block.number for block in self.blocks]
        self.owner = np.repeat(np.arange(len(self.blocks)), [len(b.places) for b in self.blocks])
        blank = np.zeros((rows, 0), np.int64)
        index = np.hstack([blank, *(block.index for block in self.blocks)])
        # Each row's unknowns (n, w), and for each of those w columns its block and its predictor.
        self.index = index
        self.columns = np.array([i for i, b in enumerate(self.blocks) for _ in b.index.T], int)
        self.sides = np.array([b.predictor for b in self.blocks], int)[self.columns]
        in_data = (index[:, :, None] * order + index[:, None]).reshape(rows, -1)
        in_prior = [block.keys(order) for block in self.blocks]
        pairs = itertools.permutations(self.blocks, 2)
        shared = [a.keys_with(b, order) for a, b in pairs if a.prior and a.prior is b.prior]
        keys = np.concatenate([each.ravel() for each in (in_data, *in_prior, *shared)])
        places = np.vstack([np.zeros((0, 3)), *(block.places for block in self.blocks)])
        self.pattern = pattern = Pattern(keys, places)
        self.in_prior = [pattern.find(each) for each in in_prior]
        self.owners = self.owner[pattern.rows], self.owner[pattern.columns]
        self.in_data = pattern.find(in_data)
        self._last: tuple[bytes, Entries] | None = None

    def entries(self, mixing: tuple[Any, ...]) -> Entries:
        """They are found only once, unless some part's `mixing` changes."""
        key = b"".join(each.tobytes() for each in jax.tree.leaves(mixing))
        if (last := self._last) is None or last[0] != key:
            last = self._last = key, self._entries(mixing)
        return last[1]

    def _entries(self, mixing: tuple[Any, ...]) -> Entries:
        rows, count, sides = len(self.cells), self.predictors, self.sides
        values = np.hstack(
            [np.zeros((rows, 0)), *(b.values(mixing[b.number]) for b in self.blocks)]
        )
        products = (values[:, :, None] * values[:, None]).reshape(rows, -1)
        both, shape = count * sides[:, None] + sides, (count**2, len(self.pattern.keys))
        design = _by_row(values, sides, self.index, (count, self.pattern.order))
        return Entries(values, design, _by_row(products, both.ravel(), self.in_data, shape))

    def at(self, numbers: Numbers) -> "State":
        """The factorisation, which a value, its solves and its gradient share."""
        rows, times = len(self.cells), len(self.cells.times)
        in_time = jax.tree.map(lambda each: each[:times, :times], numbers.in_time)
        real = numbers._replace(in_time=in_time, noise=numbers.noise[..., :rows])
        leaves, layout = jax.tree.flatten(real)
        return self._states(layout, *((a.shape, a.astype(float).tobytes()) for a in leaves))

    @functools.cached_property
    def _states(self) -> Callable[..., "State"]:
        def state(layout: Any, *leaves: tuple[tuple[int, ...], bytes]) -> State:
            return State(self, layout.unflatten(np.frombuffer(b).reshape(s) for s, b in leaves))

        return functools.lru_cache(3)(state)


def _by_row(
    values: np.ndarray, sides: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """A matrix (sides × n, width) from entries (n, w), of which each column goes to one side."""
    matrices = []
    for is_own in (sides == side for side in range(shape[0])):
        starts = is_own.sum() * np.arange(len(values) + 1)
        entries = values[:, is_own].ravel(), columns[:, is_own].ravel(), starts
        matrices.append(sparse.csr_array(entries, shape=(len(values), shape[1])))
    return sparse.vstack(matrices, format="csr")


class State:
    """A system at some numbers. If Σ is singular, `log_det` is NaN and `precision` is None."""

    def __init__(self, system: System, numbers: Numbers) -> None:
        self._system, self._numbers = system, numbers
        self.precision: Precision | None = None
        self.log_det, added = math.nan, system.on_diagonal @ numbers.variances
        diagonal = numbers.noise + (added[0] if len(added) == 1 else np.diag(added)[..., None])
        # A row's 2 × 2 block need not be positive definite, so long as H is.
        sizes = diagonal if diagonal.ndim == 1 else np.abs(blocks.determinants(diagonal))
        is_finite = all(np.isfinite(each).all() for each in jax.tree.leaves(numbers))
        if not (is_finite and sizes.min() > 0 and numbers.variances.min(initial=0) >= 0):
            return
        self.weights = blocks.inverse(diagonal)
        is_pure = [numbers.mixing[number] is not None for number in system.of_blocks]
        least = _LEAST / np.where(is_pure, 1, self.weights.max())
        self._variances = np.maximum(numbers.variances[system.of_blocks], least)
        roots = np.sqrt(self._variances)
        self.sd = roots[system.owner]  # of each unknown's part
        self._scaling = roots[system.owners[0]] * roots[system.owners[1]]
        self._entries = system.entries(numbers.mixing)
        self._from_data = self._scaling * (self.weights.ravel() @ self._entries.squares)
        values, log_det = self._from_data.copy(), np.log(sizes).sum()
        self._time_precisions = {}
        for block, places in zip(system.blocks, system.in_prior, strict=True):
            if block.in_time:
                sign, in_time = np.linalg.slogdet(numbers.in_time[block.number])
                if sign <= 0:
                    return
                self._time_precisions[block] = np.linalg.inv(numbers.in_time[block.number])
                log_det += block.width * in_time
            if block.prior:
                log_det -= block.steps * block.prior.log_det(numbers.theta[block.number])
            values[places] += np.outer(*self._prior(block))
        if math.isfinite(log_det) and (precision := system.pattern.factor(values)):
            self.precision, self.log_det = precision, log_det + precision.cholesky.log_det

    def loads(self, columns: np.ndarray) -> np.ndarray:
        """Z′WB."""
        return self.sd[:, None] * (self._entries.design.T @ blocks.times(self.weights, columns))

    def unknowns(self, columns: np.ndarray) -> np.ndarray:
        """H⁻¹Z′WB: their mean, were each column the data."""
        assert self.precision
        return self.precision.cholesky.solve(self.loads(columns))

    def solve(self, columns: np.ndarray) -> np.ndarray:
        fitted = self._entries.design @ (self.sd[:, None] * self.unknowns(columns))
        return np.asarray(blocks.times(self.weights, columns - fitted))

    def inverse_diagonal(self) -> np.ndarray:
        assert self.precision
        weights, variances = (
            self.weights,
            self._entries.squares @ (self._scaling * self.precision.inverse),
        )
        leverage = blocks.product(variances.reshape(weights.shape), weights)
        return np.asarray(blocks.product(weights, blocks.identity(weights) - leverage))

    def gradient(self) -> Numbers:
        """Of log|Σ|. It needs H⁻¹ only where H has entries."""
        assert self.precision
        system, inverse, in_noise = self._system, self.precision.inverse, self.inverse_diagonal()
        in_variances = np.diagonal(np.atleast_2d(in_noise.sum(axis=-1))) @ system.on_diagonal
        traces = np.bincount(system.owners[0], inverse * self._from_data, len(system.blocks))
        in_variances[system.of_blocks] = traces / self._variances
        _, in_theta, in_time, in_mixing, _ = jax.tree.map(np.zeros_like, self._numbers)
        for block, places in zip(system.blocks, system.in_prior, strict=True):
            (times, nodes), entries = self._prior(block), inverse[places]
            if block.prior:
                theta = self._numbers.theta[block.number]
                in_theta[block.number][:] = block.prior.slopes(theta) @ (times @ entries)
                in_theta[block.number][:] -= block.steps * block.prior.log_det_slopes(theta)
            if block.in_time:
                # The series is Markov, so its precision changes only within its band.
                q = self._time_precisions[block]
                in_precision = np.zeros_like(q)
                in_precision[block.time_pairs] = entries @ nodes
                in_time[block.number][:] = block.width * q - q @ in_precision @ q
            if in_mixing[block.number] is not None:
                in_mixing[block.number][:] = self._in_slopes(block) @ block.loadings.covariates
        return Numbers(in_variances, in_theta, in_time, in_mixing, in_noise)

    def _in_slopes(self, block: Block) -> np.ndarray:
        """In each row's multiple (n,) of a block's values. That in Z is 2WZH⁻¹."""
        assert self.precision
        system, (rows, width) = self._system, self._entries.values.shape
        places = system.in_data.reshape(rows, width, width)
        places = places[:, system.columns == system.blocks.index(block)]
        weights = self.weights.reshape(system.predictors, system.predictors, rows)
        weighted = weights[block.predictor, system.sides].T * self._entries.values
        inverse = self._scaling[places] * self.precision.inverse[places]
        return 2 * np.einsum("ia,iab,ib->i", block.loadings.values, inverse, weighted)

    def _prior(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The entries of Q_t and of Q_s."""
        times = self._time_precisions[block][block.time_pairs] if block.in_time else np.ones(1)
        if block.prior is None:
            return times, np.ones(block.width)
        return times, block.prior.values(self._numbers.theta[block.number])
