"""A user's `Term`, checked and made into one of the forms that the solvers know."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from stbayes.covariance.parts import Part
from stbayes.covariance.weights import Kernel, Weights
from stbayes.errors import InputError
from stbayes.inference.prior_checks import support_limits
from stbayes.parameters import Parameter, Scales, Variance
from stbayes.runtime import Array, Params, Scalar, namespace
from stbayes.solvers.sparse.gmrf import Gmrf
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings, labels_of
from stbayes.tables import checks
from stbayes.terms.base import ModelTerm
from stbayes.terms.dense import Penalised

_MOST_PENALISED, _MOST_CHECKED, _MOST_POINTS = 500, 300, 50_000
# A direction with this many times the next one's variance is held by a ridge alone.
_GAP = 20
_IN_JAX = "use jax.numpy in place of numpy, math and 'if'"


@dataclass(frozen=True, kw_only=True)
class FromPrior(Parameter):
    """Its prior's support sets its limits, and the prior's quantiles its starts."""

    prior: dist.Distribution = field(compare=False)
    quantiles: tuple[float, ...]  # at 50%, 20%, 80%, 1% and 99%

    is_open = True

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        return self.prior

    def first_value(self, scales: Scales, index: int) -> float:
        return self.quantiles[index % 3]

    def unit(self, scales: Scales) -> float:
        return self.quantiles[2] - self.quantiles[1]

    def value_at(self, coordinate: Scalar, scales: Scales) -> Scalar:
        if self._is_logged:
            return self.limits[0] + namespace(coordinate).exp(coordinate)
        return super().value_at(coordinate, scales)

    def coordinate_of(self, value: float, scales: Scales) -> Scalar:
        return np.log(value - self.limits[0]) if self._is_logged else value / self.unit(scales)

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        (low, high), (*_, least, most) = self.limits, self.quantiles
        if self._is_logged:
            return low + (least - low) / 100, low + (most - low) * 100
        margin = 1e-4 * self.unit(scales)
        return low + margin, high - margin

    def stride(self, is_latent: bool) -> float:
        return 1.0

    @property
    def _is_logged(self) -> bool:
        return math.isfinite(self.limits[0]) and math.isinf(self.limits[1])


class Custom(ModelTerm):
    """Each is compared by its identity, since nothing is known of the code in it."""

    def __init__(self, term: Any, table: pd.DataFrame) -> None:
        self.term, self.name, self.columns = term, term.name, tuple(term.columns)
        self.own = tuple(self._parameter(*each) for each in term.parameters.items())
        self.first = {each.name: each.quantiles[0] for each in self.own}
        self.variance = f"{self.name}_var"
        # So that the units of the design change no start and no prior.
        self.level, spread = self._examined(self.rows_of(table))
        self.signature = [float(spread.trace()), float(spread.sum()), *self.first.values()]
        if not 0 < self.level < math.inf:
            raise self.error("is zero on every surveyed row. Check its columns")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return Variance(self.variance, level=self.level, pooled_level=self.level), *self.own

    @property
    def methods(self) -> str:  # type: ignore[override]
        return f"the further {self.summary}"

    def _examined(self, rows: pd.DataFrame) -> tuple[float, np.ndarray]:
        """For a variance of 1: that of a typical row, and the covariance of some rows."""
        raise NotImplementedError

    def at(self, table: pd.DataFrame) -> Loadings:
        raise NotImplementedError

    def loadings(self, frame: Frame, rows: np.ndarray, cells: Cells) -> dict[str, Loadings]:
        return {f"term {self.name}": self.at(frame.table.iloc[rows])}

    def rows_of(self, table: pd.DataFrame) -> pd.DataFrame:
        role = f"the term '{self.name}'"
        return pd.DataFrame(
            {n: checks.complete(table, n, role).array for n in self.columns}, table.index
        )

    def error(self, problem: str) -> InputError:
        return InputError(f"The term '{self.name}' {problem}.")

    def call(self, method: str, work: Callable[[], Any], advice: str) -> Any:
        try:
            return work()
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            reason = next(iter(str(error).splitlines()), "").rstrip(".")
            problem = f"failed in {method}() with {type(error).__name__}: {reason}"
            raise self.error(f"{problem}. It must {advice}") from error

    def _own_values(self, params: Params) -> dict[str, Scalar]:
        return {each.name: params[each.name] for each in self.own}

    def _parameter(self, name: str, prior: object) -> FromPrior:
        if not isinstance(prior, dist.Distribution) or prior.shape():
            raise self.error(
                f"gives its parameter '{name}' {prior!r}. That must be a NumPyro distribution of "
                "one number, such as Uniform(0, 1)"
            )
        try:
            draws = prior.sample(jax.random.key(0), (2001,))
        except NotImplementedError as error:
            raise self.error(f"needs a proper prior for '{name}', to start from") from error
        quantiles = tuple(np.quantile(np.asarray(draws), [0.5, 0.2, 0.8, 0.01, 0.99]).tolist())
        return FromPrior(name, support_limits(prior), prior=prior, quantiles=quantiles)


class CustomWeights(Custom):
    _width: int | None = None

    def _examined(self, rows: pd.DataFrame) -> tuple[float, np.ndarray]:
        design = self.design(rows)
        self._width = design.shape[1]
        self.summary = f"term '{self.name}' of {self._width:,} weights"
        for row in {0, len(rows) // 2, len(rows) - 1}:
            if abs(self.design(rows.iloc[[row]]) - design[[row]]).max() > 1e-9 * abs(design).max():
                raise self.error(
                    "has a design whose value on a row depends on the other rows, so it cannot be "
                    "carried over to unsurveyed ones. Work out any centre, scale or levels in "
                    "__init__"
                )
        matrices = self._checked_matrices()
        if self.own and self.term.precision(self.first) is None:
            raise self.error("has parameters, but no precision() for them to act on")
        self._gmrf = Gmrf(self.name, matrices)
        theta = [float(each) for each in self._theta(self.first)]
        matrix: Any = sum(each * matrix for each, matrix in zip(theta, matrices, strict=True))
        if not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max():
            raise self.error("has a precision that is not symmetric. Check each of its matrices")
        is_regular = math.isfinite(self._gmrf.log_det(theta))
        if not is_regular or self._gmrf.factor(theta).inverse.max() * matrix.max() > 1e11:
            raise self.error(
                f"has a precision that is not positive definite{_at(self.first)}. If it is "
                "singular, as a random walk's is, add 1e-6 to its diagonal"
            )
        used = design[np.flatnonzero(np.diff(design.indptr))]
        some = used[:: 1 + used.shape[0] // _MOST_CHECKED]
        spread = some @ splu(sparse.csc_array(matrix)).solve(some.T.toarray())
        return _without_ridge(spread) * used.shape[0] / len(rows), spread

    def design(self, table: pd.DataFrame) -> sparse.csr_array:
        rows, advice = self.rows_of(table), "take any rows, with the columns that the term lists"
        found = self.call("design", lambda: self.term.design(rows), advice)
        shape, wanted = np.shape(found), self._width or "the weights"
        if (
            len(shape) != 2
            or shape[0] != len(rows)
            or not shape[1]
            or self._width not in (None, shape[1])
        ):
            raise self.error(
                f"gives a design of shape {shape} for {len(rows):,} rows. It must be ({len(rows)}, "
                f"{wanted}), with the same columns whichever rows are given"
            )
        design = self.call("design", lambda: _as_sparse(found), "return numbers")
        if (bad := ~np.isfinite(abs(design).sum(axis=1))).any():
            raise self.error(f"has a design that is not finite on {checks.name_rows(table, bad)}")
        return design

    def at(self, table: pd.DataFrame) -> Loadings:
        labels = labels_of(self.rows_of(table))
        return Loadings.of_matrix(self.design(table), labels, self._gmrf.in_jax())

    def parts(self, params: Params) -> tuple[Part, ...]:
        own = {"theta": self._theta(params), "loadings": f"term {self.name}"}
        return (Weights(name=self.name, variance=params[self.variance], **own),)  # type: ignore[arg-type]

    def as_penalised(self) -> Penalised:
        assert self._width
        if self.term.precision(self.first) is not None or self._width > _MOST_PENALISED:
            raise self.error(
                f"has is_smooth, so it takes no precision() and at most {_MOST_PENALISED} weights"
            )
        features = lambda table: self.design(table).toarray()  # noqa: E731
        words = {"summary": self.summary, "methods": self.methods, "signature": self.signature}
        return Penalised(self.name, self._width, features, self.level, (), self.columns, **words)  # type: ignore[arg-type]

    def _pairs(self, params: Params) -> list[tuple[Scalar, Any]]:
        found = self.term.precision(self._own_values(params))
        if found is None:
            return [(1.0, sparse.eye_array(self._width))]
        return [(1.0, found)] if hasattr(found, "shape") else [(a, b) for a, b in found]

    def _theta(self, params: Params) -> tuple[Scalar, ...]:
        return tuple(1.0 * number for number, _ in self._pairs(params))

    def _checked_matrices(self) -> list[sparse.csr_array]:
        advice = (
            "return pairs of a number and a constant matrix, as in [(1, D), (-rho, W)], "
            f"and {_IN_JAX}"
        )

        def matrices(params: Params) -> list[sparse.csr_array]:
            pairs = self.call("precision", lambda: self._pairs(params), advice)
            return self.call("precision", lambda: [_as_sparse(m) for _, m in pairs], advice)

        ours, theirs = matrices(self.first), matrices({p.name: p.quantiles[1] for p in self.own})
        if (shapes := {each.shape for each in ours}) != {(self._width,) * 2}:
            raise self.error(
                f"has a design of {self._width:,} columns, but its precision has matrices of "
                f"shape {', '.join(map(str, shapes)) or '()'}"
            )
        if not all(np.isfinite(each.data).all() for each in ours):
            raise self.error("has a precision with NaN or an infinity in it")
        if len(ours) != len(theirs) or any((a != b).nnz for a, b in zip(ours, theirs, strict=True)):
            raise self.error(
                f"has a precision whose matrices change with its parameters. It must {advice}"
            )
        numbers = self.call("precision", lambda: jax.eval_shape(self._theta, self.first), advice)
        if any(each.shape for each in numbers):
            raise self.error(
                f"has a precision with an array in place of a number. It must {advice}"
            )
        return ours


class CustomKernel(Custom):
    def _examined(self, rows: pd.DataFrame) -> tuple[float, np.ndarray]:
        self.summary = f"term '{self.name}', a kernel of {', '.join(map(str, self.columns))}"
        points = np.unique(self.at(rows).features, axis=0)
        points = points[:: 1 + len(points) // _MOST_CHECKED]

        def both(points: Array, params: Params) -> tuple[Array, Params]:
            matrix_at = partial(self._kernel, points[:, None], points[None])
            return matrix_at(params), jax.jacfwd(matrix_at)(params) if params else {}

        advice = (
            f"work element by element, read only the columns that the term lists, and {_IN_JAX}"
        )
        found = self.call("kernel", lambda: jax.jit(both)(points, self.first), advice)
        matrix, slopes = jax.device_get(found)
        if not all(np.isfinite(each).all() for each in (matrix, *slopes.values())):
            raise self.error(
                f"has a kernel or a slope of it that is not finite{_at(self.first)}. Look for 0/0 "
                "where two rows are alike, and take any square root before a parameter enters it"
            )
        tolerance = 1e3 * np.finfo(matrix.dtype).eps * len(matrix) * abs(matrix).max()
        if abs(matrix - matrix.T).max() > tolerance or np.linalg.eigvalsh(matrix)[0] < -tolerance:
            raise self.error(
                f"has a kernel that is not symmetric and positive definite{_at(self.first)}, so "
                "some totals would have a negative variance"
            )
        return float(matrix.diagonal().mean()), matrix

    def at(self, table: pd.DataFrame) -> Loadings:
        role = f"the term '{self.name}'"
        features = np.column_stack([checks.numbers(table, name, role) for name in self.columns])
        found = Loadings.of_levels(labels_of(features), features)
        if found.width > _MOST_POINTS:
            raise self.error(
                f"would be needed at {found.width:,} distinct values of its columns, and the limit "
                f"is {_MOST_POINTS:,}. Round them, or write the term as weights"
            )
        return found

    def parts(self, params: Params) -> tuple[Part, ...]:
        kernel = Kernel(
            name=self.name,
            variance=params[self.variance],
            loadings=f"term {self.name}",
            function=self._kernel,
            params=self._own_values(params),
        )
        return (kernel,)

    def _kernel(self, a: Array, b: Array, params: Params) -> Array:
        first, second = ({n: each[..., i] for i, n in enumerate(self.columns)} for each in (a, b))
        found = jnp.asarray(self.term.kernel(first, second, params), float)
        return jnp.broadcast_to(found, np.broadcast_shapes(a.shape[:-1], b.shape[:-1]))


def _without_ridge(spread: np.ndarray) -> float:
    """The mean variance, less that of directions which an intrinsic precision leaves free.

    Those are as large as the ridge is small, and would put every start of the variance near zero.
    """
    sizes = np.linalg.eigvalsh(spread)[::-1]
    sizes = sizes[sizes > 1e-13 * sizes.max(initial=0)]
    gaps = np.flatnonzero((sizes[:-1] > _GAP * sizes[1:])[: len(sizes) // 2])
    return float(sizes[gaps.max(initial=-1) + 1 :].sum() / max(len(spread), 1))


def _as_sparse(matrix: Any) -> sparse.csr_array:
    return sparse.csr_array(
        matrix if sparse.issparse(matrix) else np.asarray(matrix, float), dtype=float
    )


def _at(params: Mapping[str, float]) -> str:
    return f" at {', '.join(f'{name} = {x:.3g}' for name, x in params.items())}" if params else ""
