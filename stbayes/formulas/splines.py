"""The bases of penalised smooths, and their form as a mixed model.

The spaces of functions and the penalties are those of mgcv's s(), from the equations in:

Wood (2003). Thin plate regression splines. J. R. Statist. Soc. B 65, 95-114.
Wood (2017). Generalized Additive Models: An Introduction with R, 2nd edition, chapter 5.

A saved fit rebuilds its basis from the data. So nothing here depends on the order of the rows, or
on which of several equally good eigenvectors a solver returns.
"""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from stbayes.errors import InputError, check_choice, check_count

KINDS = ("tp", "cr", "cc")
MOST_KNOTS = 2000

_BLOCK_CELLS = 2**17  # A block's widest array stays in the processor's cache.
_TIE = 1e-7  # Eigenvalues that differ by a smaller fraction count as equal.
_RESOLUTION = 1e-14  # An eigenvalue that is a smaller fraction of the largest is rounding error.


def default_size(kind: str, dimensions: int) -> int:
    """mgcv's default k."""
    _check_kind(kind, dimensions)
    return 10 if dimensions == 1 else 30


def least_size(kind: str, dimensions: int) -> int:
    """mgcv's smallest k."""
    _check_kind(kind, dimensions)
    return 4 if kind == "cc" else dimensions + 2


class Spline:
    """A thin plate ("tp"), cubic ("cr") or cyclic cubic ("cc") regression spline.

    `values` has a column for each covariate, and `size` is mgcv's k. The basis has `size` columns,
    or one fewer if it is cyclic. The period runs between `ends`, or else over the values' range.

    Attributes:
        knots: The knots, a row for each, in the covariates' units.
        penalty: S, where b'Sb is proportional to the wiggliness of the function with weights b.
        root: A matrix R with R'R = S.
        unpenalised: The weights that span the null space of S, a column for each.
    """

    def __init__(
        self, values: np.ndarray, kind: str, size: int, ends: tuple[float, float] | None = None
    ) -> None:
        points, _, counts = _distinct(_checked(values))
        self.kind, self.size, self.dimensions = kind, size, points.shape[1]
        check_count("k", size, least_size(kind, self.dimensions), MOST_KNOTS)
        if ends is not None:
            points, _, counts = _distinct(np.vstack([points, _checked_ends(ends, kind, points)]))
        if len(points) < size:
            raise InputError(
                f"a smooth with k={size} needs at least {size} distinct values, and there are "
                f"{len(points)}. Give a smaller k, or use the covariate without a smooth."
            )
        self.knots = _spread_subset(points) if kind == "tp" else _quantiles(points, size)
        self._centre = counts @ points / counts.sum()
        self._unit = float(np.abs(points - self._centre).max())
        knots = self._standardised(self.knots)
        self._functions: _ThinPlate | _Cubic = (
            _ThinPlate(knots, size, self._unit)
            if kind == "tp"
            else _Cubic(knots[:, 0], is_cyclic=kind == "cc")
        )
        self.root, self.unpenalised = self._functions.root, self._functions.unpenalised
        self.penalty = self.root.T @ self.root

    def basis(self, values: np.ndarray) -> np.ndarray:
        """The unconstrained basis at any values."""
        return self.evaluate(values, np.eye(len(self.penalty)))

    def evaluate(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`basis(values) @ weights`, worked out in blocks and once for each distinct value."""
        points, rows, _ = _distinct(_checked(values, self.dimensions))
        points = self._standardised(points)
        result = np.empty((len(points), weights.shape[1]))
        step = _BLOCK_CELLS // (self.size if self.dimensions == 1 else len(self.knots))
        for start in range(0, len(points), step):
            result[start : start + step] = self._functions(points[start : start + step]) @ weights
        return result[rows]

    def _standardised(self, points: np.ndarray) -> np.ndarray:
        # One unit for both covariates, since a thin plate is isotropic.
        return (points - self._centre) / self._unit


class MixedForm:
    """A smooth as fixed effects, and independent random effects with one variance.

    See Wood (2017), section 5.4. If `centred`, every column sums to zero over `values`.

    The penalised columns are orthogonal over `values`, largest first, and the mean of their rows'
    sums of squares is 1. Their weights in the spline's basis are orthogonal to those of the fixed
    columns, as in mgcv: REML is the same for any such split, but the ML likelihood is not.

    Attributes:
        means: The covariates' means over `values`.
        fixed_count: The number of fixed columns.
        penalised_count: The number of penalised columns.
    """

    def __init__(self, spline: Spline, values: np.ndarray, centred: bool) -> None:
        self.spline, self.centred = spline, centred
        points, _, counts = _distinct(_checked(values, spline.dimensions))
        shares = counts / counts.sum()
        self.means = shares @ points
        basis = spline.basis(points)
        excluded = spline.unpenalised
        if centred:
            excluded = _sum_to_zero(excluded, shares @ basis)
        weights = _whitened(null_space(excluded.T), spline.root)
        basis *= np.sqrt(shares)[:, None]
        weights, sizes = _principal_axes(weights, basis)
        weights = weights @ _settling(spline.evaluate(spline.knots, weights), sizes)
        self._weights = weights / np.linalg.norm(sizes)
        self.fixed_count = spline.unpenalised.shape[1] - int(centred)
        self.penalised_count = weights.shape[1]

    def fixed(self, values: np.ndarray) -> np.ndarray:
        """The null space: 1, unless centred; then the covariates less `means`, unless cyclic."""
        columns = _linear(_checked(values, self.spline.dimensions) - self.means)
        return columns[:, int(self.centred) : self.spline.unpenalised.shape[1]]

    def penalised(self, values: np.ndarray) -> np.ndarray:
        """The columns whose weights' sum of squares is proportional to the wiggliness."""
        return self.spline.evaluate(values, self._weights)


class _ThinPlate:
    """The radial functions, scaled to have a penalty of 1 each; then 1 and the covariates."""

    def __init__(self, knots: np.ndarray, size: int, unit: float) -> None:
        self._knots, self._unit = knots, unit
        _check_not_on_a_line(knots)
        self._weights = _radial_weights(_radial(knots, knots, unit), _linear(knots), size)
        self._moments = _signed_moments(knots, self._weights) if knots.shape[1] == 1 else None
        count = self._weights.shape[1]
        self.root, self.unpenalised = np.eye(size)[:count], np.eye(size)[:, count:]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self._moments is None:
            radial = _radial(points, self._knots, self._unit) @ self._weights
        else:
            passed = np.searchsorted(self._knots[:, 0], points[:, 0])
            radial = _sum_of_cubes(points, self._moments[:, passed])
        return np.hstack([radial, _linear(points)])


class _Cubic:
    """Cubic splines whose weights are their values at the knots (Wood 2017, 5.3.1 and 5.3.2)."""

    def __init__(self, knots: np.ndarray, is_cyclic: bool) -> None:
        if np.diff(knots).min() < _RESOLUTION:
            raise _too_uneven(len(knots))
        self._is_cyclic = is_cyclic
        heights = np.eye(len(knots) - is_cyclic)
        if is_cyclic:
            self._curves = CubicSpline(knots, np.vstack([heights, heights[0]]), bc_type="periodic")
            self.unpenalised = np.ones((len(heights), 1))
        else:
            self._curves = CubicSpline(knots, heights, bc_type="natural")
            self.unpenalised = _linear(knots)
        self.root = _curvature_root(self._curves)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self._is_cyclic:
            return self._curves(points[:, 0], extrapolate="periodic")
        nearest = np.clip(points[:, 0], *self._curves.x[[0, -1]])
        return self._curves(nearest) + (points - nearest[:, None]) * self._curves(nearest, 1)


def _curvature_root(curves: CubicSpline) -> np.ndarray:
    """R with |Rb|² = ∫ f''(x)² dx (Wood 2017, section 5.3.1).

    Between knots the integrand is a quadratic, so Gauss's rule with two points is exact.
    """
    halves = np.diff(curves.x) / 2
    nodes = curves.x[:-1] + halves + np.outer([-1, 1], halves) / math.sqrt(3)
    return np.vstack(np.sqrt(halves)[:, None] * curves(nodes, 2))


def _linear(points: np.ndarray) -> np.ndarray:
    """T, the functions with no second derivative (Wood 2003, section 2)."""
    return np.column_stack([np.ones(len(points)), points])


def _radial(points: np.ndarray, knots: np.ndarray, unit: float) -> np.ndarray:
    """η(r) for m = 2, up to a factor: r³ on a line, r² log r on a plane (Wood 2003, section 2).

    The logarithm is of r in the covariates' own units, as in mgcv. Another unit would give the same
    full spline, but other eigenvectors and so a slightly different truncated one.
    """
    squares = cdist(points, knots, "sqeuclidean")
    if knots.shape[1] == 1:
        return squares * np.sqrt(squares)
    logarithms = np.log(squares + np.finfo(float).tiny)
    logarithms += 2 * math.log(unit)
    return np.multiply(squares, logarithms, out=squares)


def _radial_weights(radial: np.ndarray, linear: np.ndarray, size: int) -> np.ndarray:
    """Columns δ in the span of E's leading eigenvectors, with T'δ = 0 and δ'Eδ = I.

    See Wood (2003), section 2.1 and appendix A.
    """
    largest, leading = _leading_eigenvectors(radial, size)
    weights = leading @ np.linalg.svd(linear.T @ leading)[2][linear.shape[1] :].T
    penalties, axes = np.linalg.eigh(weights.T @ radial @ weights)
    if penalties[0] < _RESOLUTION * largest:
        raise _too_uneven(size)
    weights = weights @ axes / np.sqrt(penalties)
    return weights @ _settling(weights, penalties)


def _leading_eigenvectors(matrix: np.ndarray, count: int) -> tuple[float, np.ndarray]:
    """The largest absolute eigenvalue, and the eigenvectors of the `count` largest."""
    wanted = count + 2  # The cut may fall between equal eigenvalues, as on a square grid.
    if len(matrix) < 10 * wanted:
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors = eigsh(matrix, wanted, v0=_probes(len(matrix), 1)[:, 0])
    order = np.argsort(-np.abs(values))[:wanted]
    values, vectors = values[order], vectors[:, order]
    return abs(values[0]), vectors @ _settling(vectors, values)[:, :count]


def _signed_moments(knots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mₚ = Σⱼ sign(x - xⱼ) xⱼᵖ δⱼ for p = 0 to 3, by the number of knots below x."""
    terms = knots ** np.arange(4)[:, None, None] * weights
    below = np.pad(np.cumsum(terms, axis=1), [(0, 0), (1, 0), (0, 0)])
    return 2 * below - below[:, -1:]


def _sum_of_cubes(x: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Σⱼ |x - xⱼ|³ δⱼ = M₀x³ - 3M₁x² + 3M₂x - M₃, at a cost that is the same for any knots."""
    return ((moments[0] * x - 3 * moments[1]) * x + 3 * moments[2]) * x - moments[3]


def _sum_to_zero(unpenalised: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The constraint 1'Xb = 0 (Wood 2017, 5.4.1), and the unpenalised weights that meet it."""
    return np.column_stack([means, unpenalised @ null_space([means @ unpenalised])])


def _whitened(weights: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Columns W with the same span and W'SW = I (Wood 2017, section 5.4.2)."""
    _, sizes, axes = np.linalg.svd(root @ weights, full_matrices=False)
    return weights @ axes.T / sizes


def _principal_axes(weights: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W rotated to make the columns of XW orthogonal, and those columns' lengths."""
    _, sizes, axes = np.linalg.svd(np.linalg.qr(basis, mode="r") @ weights)
    return weights @ axes.T, np.pad(sizes, (0, len(axes) - len(sizes)))


def _settling(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rotation that fixes eigenvectors' signs, and their directions where eigenvalues tie.

    It makes their products with fixed probes triangular, with a positive diagonal. A rule such as
    "the largest entry is positive" would be decided by rounding when the data are symmetric.
    """
    rotation = np.zeros((len(values), len(values)))
    breaks = np.flatnonzero(np.abs(np.diff(values)) > _TIE * np.abs(values[1:])) + 1
    for tied in np.split(np.arange(len(values)), breaks):
        q, r = np.linalg.qr(vectors[:, tied].T @ _probes(len(vectors), len(tied)))
        rotation[np.ix_(tied, tied)] = q * np.copysign(1, np.diag(r))
    return rotation


def _probes(length: int, count: int) -> np.ndarray:
    """Vectors with no symmetry, which owe nothing to a random generator's version."""
    return np.sin(np.outer(np.arange(1, length + 1) ** 2, np.arange(1, count + 1)))


def _quantiles(points: np.ndarray, count: int) -> np.ndarray:
    return np.quantile(points, np.linspace(0, 1, count), axis=0)


def _spread_subset(points: np.ndarray) -> np.ndarray:
    """One point from each of `MOST_KNOTS` equal runs of the sorted points, with the first and last.

    The place in the run advances by the golden ratio, since a constant stride could pick the same
    few rows from every column of a grid.
    """
    if len(points) <= MOST_KNOTS:
        return points
    edges = np.arange(MOST_KNOTS + 1) * len(points) // MOST_KNOTS
    places = np.arange(MOST_KNOTS) * ((math.sqrt(5) - 1) / 2) % 1
    chosen = edges[:-1] + (places * np.diff(edges)).astype(int)
    return points[np.append(chosen[:-1], -1)]


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows in order, each row's place among them, and their counts."""
    # Pairs sort as complex numbers several times faster than with axis=0.
    keys = np.ascontiguousarray(points).view(complex if points.shape[1] == 2 else float)[:, 0]
    keys, rows, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return keys.view(float).reshape(-1, points.shape[1]), rows, counts


def _checked(values: np.ndarray, dimensions: int | None = None) -> np.ndarray:
    points = np.asarray(values, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] not in (1, 2):
        raise InputError("a smooth takes one covariate or two.")
    if dimensions not in (None, points.shape[1]):
        raise InputError(f"the smooth has {dimensions} covariate(s), not {points.shape[1]}.")
    if not np.isfinite(points).all():
        raise InputError("a smooth's covariates must not be missing or infinite.")
    return points


def _check_kind(kind: str, dimensions: int) -> None:
    check_choice("bs", kind, KINDS)
    if kind != "tp" and dimensions != 1:
        raise InputError(f"bs='{kind}' takes one covariate. Use bs='tp' for two.")
    if dimensions not in (1, 2):
        raise InputError("a smooth takes one covariate or two.")


def _checked_ends(ends: tuple[float, float], kind: str, points: np.ndarray) -> np.ndarray:
    if kind != "cc":
        raise InputError("only a cyclic smooth, bs='cc', has a period with ends.")
    pair = np.asarray(ends, dtype=float)
    if pair.shape != (2,) or not np.isfinite(pair).all() or pair[0] >= pair[1]:
        raise InputError("the period's ends must be two finite numbers, the smaller first.")
    if (points < pair[0]).any() or (points > pair[1]).any():
        raise InputError(
            f"the values run from {points.min():g} to {points.max():g}, beyond the period's ends, "
            f"{pair[0]:g} and {pair[1]:g}."
        )
    return pair[:, None]


def _check_not_on_a_line(knots: np.ndarray) -> None:
    spans = np.ptp(knots, axis=0)
    spread = (knots - knots.mean(axis=0)) / np.where(spans > 0, spans, np.inf)
    if np.linalg.matrix_rank(spread, rtol=1e-8) < knots.shape[1]:
        raise InputError(
            "one of the smooth's covariates is constant, or a linear function of the other. "
            "Smooth only one of them."
        )


def _too_uneven(size: int) -> InputError:
    return InputError(
        f"the values are too unevenly spread for a smooth with k={size}. Look for outliers, "
        "transform or rescale the covariates, or give a smaller k."
    )
