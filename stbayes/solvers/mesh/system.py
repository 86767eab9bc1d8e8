"""Σ = Z Q⁻¹ Z′ + D in NumPy: the covariance's terms as sparse unknowns, and a diagonal rest.

Each term has unknowns of variance 1, and its standard deviation in Z, so it may be zero. With
W = D⁻¹ and H = Q + Z′WZ, Woodbury's identity gives Σ⁻¹ = W − W Z H⁻¹ Z′ W and |Σ| = |H| |D| / |Q|.
"""

import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from stbayes.covariance.kronecker import CORRELATED, NUGGET, SHARED, Covariance
from stbayes.runtime import Scalar
from stbayes.solvers.mesh.precision import Pattern, Precision
from stbayes.solvers.mesh.registry import Recent, Registered
from stbayes.solvers.mesh.spde import Spde
from stbayes.survey.cells import Cells

Number = TypeVar("Number")
# A term is a pair of kinds in space and time, the number of a random intercept, or OWN.
Term = tuple[str, str] | int | str
OWN = "own"
# A variance of zero stands in as this share of D, where its slope is not yet 0 / 0.
_LEAST = 1e-14


def variances_of(covariance: Covariance) -> dict[Term, Scalar]:
    terms: dict[Term, Scalar] = {
        term: covariance.weights[term] for term in sorted(covariance.weights)
    }
    terms.update(enumerate(covariance.effects))
    return terms if covariance.own is None else {**terms, OWN: covariance.own}


class Numbers(NamedTuple, Generic[Number]):
    """All that Σ depends on."""

    variances: Number  # of each term
    scale: Number  # the range
    in_time: Number  # R_t (T, T)
    noise: Number  # (n,)


def labels_of(term: Term, cells: Cells) -> np.ndarray:
    """For a term whose levels are independent: a row of numbers (n, c) that names each's level."""
    if isinstance(term, int):
        return cells.groups[term][:, None].astype(float)
    return cells.points[:, [0, 1] * (term[0] != SHARED) + [2] * (term[1] != SHARED)] + 0.0


class Block:
    """One term's unknowns: `width` of them, for each of `steps` times, from `first` on."""

    def __init__(self, term: Term, first: int, spde: Spde, cells: Cells, is_banded: bool) -> None:
        self.term, self.first = term, first
        self.in_space = isinstance(term, tuple) and term[0] == CORRELATED
        self.in_time = isinstance(term, tuple) and term[1] == CORRELATED
        self.steps, self.labels = len(cells.times) if self.in_time else 1, np.zeros((0, 0))
        self.weights, index = np.ones((len(cells), 1)), np.zeros((len(cells), 1), np.int64)
        places, self.pairs = np.full((1, 3), np.nan), (np.zeros(1, np.int64),) * 2
        if self.in_space:
            assert cells.basis is not None
            self.weights, index = cells.basis.weights, cells.basis.corners.astype(np.int64)
            places, self.pairs = spde.places, (spde.pattern.rows, spde.pattern.columns)
        elif not self.in_time:
            found = np.unique(
                labels_of(term, cells), axis=0, return_index=True, return_inverse=True
            )
            self.labels, index = found[0], found[2].reshape(-1, 1)
            places, self.pairs = (
                np.full((len(found[0]), 3), np.nan),
                (np.arange(len(found[0])),) * 2,
            )
            if isinstance(term, tuple) and term[0] != SHARED:
                places[:, :2] = cells.points[found[1], :2]
        self.width, self.places = len(places), np.tile(places, (self.steps, 1))
        self.unknowns = slice(first, first + self.steps * self.width)
        if self.in_time:
            self.places[:, 2] = np.repeat(np.arange(self.steps), self.width)
            index = index + self.width * cells.time_index[:, None]
        self.index = first + index
        steps = np.arange(self.steps)
        self.time_pairs = np.nonzero(abs(steps[:, None] - steps) <= is_banded)

    def keys(self, order: int) -> np.ndarray:
        """Of Q_t ⊗ Q_s (time pairs, space pairs)."""
        rows, columns = (
            self.first + self.width * times[:, None] + nodes
            for times, nodes in zip(self.time_pairs, self.pairs, strict=True)
        )
        return rows * order + columns


class System(Registered):
    """The unknowns of some surveyed cells. A term that is zero in `like` has none."""

    def __init__(self, spde: Spde, cells: Cells, like: Covariance) -> None:
        super().__init__()
        self.spde, self.cells, self.terms = spde, cells, list(variances_of(like))
        is_diagonal = [t == OWN or (t == NUGGET and like.own is None) for t in self.terms]
        self.on_diagonal, self.blocks, order = np.flatnonzero(is_diagonal), list[Block](), 0
        for (term, variance), is_plain in zip(variances_of(like).items(), is_diagonal, strict=True):
            if variance != 0 and not is_plain:
                self.blocks.append(Block(term, order, spde, cells, like.time.name != "independent"))
                order = self.blocks[-1].unknowns.stop
        self.of_blocks = [self.terms.index(block.term) for block in self.blocks]
        self.owner = np.repeat(np.arange(len(self.blocks)), [len(b.places) for b in self.blocks])
        blank = np.zeros((len(cells), 0), np.int64)
        index = np.hstack([blank, *(block.index for block in self.blocks)])
        weights = np.hstack([1.0 * blank, *(block.weights for block in self.blocks)])
        self.design = _by_row(weights, index, order)  # Z, for variances of 1
        in_data = (index[:, :, None] * order + index[:, None]).reshape(len(cells), -1)
        in_prior = [block.keys(order) for block in self.blocks]
        keys = [each.ravel() for each in (in_data, *in_prior, *self._between_fields(order))]
        places = np.vstack([np.zeros((0, 3)), *(block.places for block in self.blocks)])
        self.pattern = pattern = Pattern(np.concatenate(keys), places)
        self.in_prior = [pattern.find(each) for each in in_prior]
        products = (weights[:, :, None] * weights[:, None]).reshape(len(cells), -1)
        # Row i holds z_i z_i′ on the pattern.
        self.squares = _by_row(products, pattern.find(in_data), len(pattern.keys))
        self.owners = self.owner[pattern.rows], self.owner[pattern.columns]
        self._states: Recent[State] = Recent(3)

    def at(self, numbers: Numbers[np.ndarray]) -> "State":
        """The factorisation, which a value, its solves and its gradient share."""
        rows, times = len(self.cells), len(self.cells.times)
        real = *numbers[:2], numbers.in_time[:times, :times], numbers.noise[:rows]
        own = Numbers(*(np.array(each, float) for each in real))
        return self._states.get(b"".join(each.tobytes() for each in own), lambda: State(self, own))

    def _between_fields(self, order: int) -> list[np.ndarray]:
        """The pairs that a prediction needs in any triangle, whether it was surveyed or not."""
        fields = [block for block in self.blocks if block.in_space]
        if len(fields) < 2:
            return []
        near, keys = self.spde.neighbours, []
        for one, other in (fields, fields[::-1]):
            rows, columns = (b.first + b.width * np.arange(b.steps)[:, None] for b in (one, other))
            keys.append((rows + near.rows) * order + columns + near.columns)
        return keys


def _by_row(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    starts = values.shape[1] * np.arange(len(values) + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))


class State:
    """A system at some numbers. If Σ is singular, `log_det` is NaN and `precision` is None."""

    def __init__(self, system: System, numbers: Numbers[np.ndarray]) -> None:
        self._system, self.scale = system, float(numbers.scale)
        self.precision: Precision | None = None
        self.log_det = math.nan
        diagonal = numbers.noise + numbers.variances[system.on_diagonal].sum()
        is_finite = all(np.isfinite(each).all() for each in numbers)
        if not (
            is_finite and diagonal.min() > 0 and numbers.variances.min() >= 0 and self.scale > 0
        ):
            return
        self.weights, self._in_time = 1 / diagonal, numbers.in_time
        self._variances = np.maximum(numbers.variances[system.of_blocks], _LEAST * diagonal.min())
        roots = np.sqrt(self._variances)
        self.sd = roots[system.owner]  # of each unknown's term
        self._scaling = roots[system.owners[0]] * roots[system.owners[1]]
        self._from_data = self._scaling * (self.weights @ system.squares)
        sign, log_det_in_time = np.linalg.slogdet(self._in_time)
        if sign <= 0:
            return
        self._time_precision = np.linalg.inv(self._in_time)
        values, log_det = self._from_data.copy(), np.log(diagonal).sum()
        for block, places in zip(system.blocks, system.in_prior, strict=True):
            values[places] += np.outer(*self._prior(block))
            log_det += block.in_time * block.width * log_det_in_time
            log_det -= block.steps * system.spde.log_det(self.scale) if block.in_space else 0
        if precision := system.pattern.factor(values):
            self.precision, self.log_det = precision, log_det + precision.cholesky.log_det

    def unknowns(self, columns: np.ndarray) -> np.ndarray:
        """H⁻¹Z′WB: their mean, were each column the data."""
        assert self.precision
        loads = self._system.design.T @ (self.weights[:, None] * columns)
        return self.precision.cholesky.solve(self.sd[:, None] * loads)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        fitted = self._system.design @ (self.sd[:, None] * self.unknowns(columns))
        return self.weights[:, None] * (columns - fitted)

    def inverse_diagonal(self) -> np.ndarray:
        assert self.precision
        variances = self._system.squares @ (self._scaling * self.precision.inverse)
        return self.weights * (1 - self.weights * variances)

    def gradient(self) -> Numbers[np.ndarray]:
        """Of log|Σ|. It needs H⁻¹ only where H has entries."""
        assert self.precision
        system, inverse, in_noise = self._system, self.precision.inverse, self.inverse_diagonal()
        in_variances, in_scale, in_time = np.zeros(len(system.terms)), 0.0, 0 * self._in_time
        traces = np.bincount(system.owners[0], inverse * self._from_data, len(system.blocks))
        in_variances[system.of_blocks] = traces / self._variances
        in_variances[system.on_diagonal] = in_noise.sum()
        for block, places in zip(system.blocks, system.in_prior, strict=True):
            (times, nodes), entries = self._prior(block), inverse[places]
            if block.in_space:
                in_scale += times @ entries @ system.spde.slopes(self.scale)
                in_scale -= block.steps * system.spde.log_det_slope(self.scale)
            if block.in_time:
                # The series is Markov, so its precision changes only within its band.
                in_precision, q = 0 * in_time, self._time_precision
                in_precision[block.time_pairs] = entries @ nodes
                in_time += block.width * q - q @ in_precision @ q
        return Numbers(in_variances, np.array(in_scale), in_time, in_noise)

    def _prior(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The entries of Q_t and of Q_s."""
        times = self._time_precision[block.time_pairs] if block.in_time else np.ones(1)
        return times, self._system.spde.values(self.scale) if block.in_space else np.ones(
            block.width
        )
