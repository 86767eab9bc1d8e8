"""The sparse Cholesky factorisation against numpy.linalg on whole matrices."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import Delaunay

from stbayes.solvers.sparse import fronts, ordering
from stbayes.solvers.sparse.cholesky import Analysis


def canonical(matrix):
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


def indicators(levels, count):
    rows = np.arange(len(levels))
    return sparse.csr_array((np.ones(len(levels)), (rows, levels)), (len(levels), count))


def fields(vertices, years, *, persistence=0.0, vessels=0, sites=0, nugget=0.1):
    """The Hessian of a lasting and a changing field, with any effects, and the unknowns' places."""
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(vertices, 2))
    triangles = Delaunay(points).simplices
    corners = sum(indicators(corner, vertices) for corner in triangles.T)
    ring = corners.T @ corners
    root = sparse.diags_array(ring.sum(axis=1) + nugget) - ring
    space = root @ root
    time = np.eye(years) - persistence * (np.eye(years, k=1) + np.eye(years, k=-1))
    changing = sparse.kron(sparse.csr_array(time), space, "csr")
    each_year = (np.ones((years, 1)), sparse.eye_array(years))
    design = sparse.hstack([sparse.kron(each, corners, "csr") for each in each_year], "csr")
    hauls = design.shape[0]
    effects = [sparse.csr_array((hauls, 0))]
    if vessels:
        effects.append(indicators(rng.integers(vessels, size=hauls), vessels))
        effects.append(indicators(np.arange(hauls) // len(triangles), years))
    if sites:
        effects.append(indicators(np.arange(hauls) % len(triangles), len(triangles))[:, :sites])
    design = sparse.hstack([design, *effects], "csr")
    extra = sum(each.shape[1] for each in effects)
    prior = sparse.block_diag([space, changing, sparse.eye_array(extra)])
    weights = sparse.diags_array(rng.uniform(0.5, 2, hauls))
    times = np.repeat([np.nan, *range(years)], vertices)
    places = np.column_stack([np.tile(points, (years + 1, 1)), times])
    places = np.vstack([places, np.full((extra, 3), np.nan)])
    return canonical(prior + design.T @ weights @ design), places


def assert_close(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max(initial=0))


def assert_matches_dense(matrix, places):
    dense, size = matrix.toarray(), matrix.shape[0]
    inverse = np.linalg.inv(dense)
    factor = Analysis(matrix, places).factor(matrix.data)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-10, abs=1e-10)
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    assert_close(factor.inverse(), inverse[rows, matrix.indices])
    for count in (0, 1, 5):
        columns = np.random.default_rng(count).normal(size=(size, count))
        assert_close(factor.solve(columns), inverse @ columns)
        white = factor.whiten(columns)
        assert_close(white.T @ white, columns.T @ inverse @ columns)
    root = factor.draw(np.eye(size))
    assert_close(root @ root.T, inverse)


@pytest.mark.parametrize(
    ("vertices", "years", "options"),
    [
        (200, 4, {}),
        (150, 6, {"persistence": 0.4}),
        (600, 1, {}),
        (20, 50, {"persistence": 0.4}),
        (150, 4, {"vessels": 12}),
        (150, 4, {"vessels": 3, "sites": 250}),
    ],
)
def test_fields_match_dense_algebra(vertices, years, options):
    assert_matches_dense(*fields(vertices, years, **options))


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    size=st.integers(0, 90),
    degree=st.sampled_from([0, 0.5, 1, 2, 5, 200]),
    islands=st.integers(1, 4),
    hubs=st.integers(0, 2),
    distinct=st.sampled_from([1, 2, 1000]),
    missing=st.sampled_from([0, 0.3, 1]),
    leaf=st.sampled_from([1, 4, 16]),
    block=st.sampled_from([0, 400]),
    seed=st.integers(0, 2**32),
)
def test_any_pattern_matches_dense_algebra(
    size, degree, islands, hubs, distinct, missing, leaf, block, seed
):
    rng = np.random.default_rng(seed)
    linked = rng.uniform(size=(size, size)) * size < degree
    linked[:hubs] = True
    island = rng.integers(islands, size=size)
    dense = rng.normal(size=(size, size)) * (linked & (island[:, None] == island))
    dense += dense.T
    dense += np.diag(np.abs(dense).sum(axis=1) + 0.1)
    places = rng.integers(distinct, size=(size, 3)).astype(float)
    places[rng.uniform(size=places.shape) < missing] = np.nan
    # Tiny supernodes give small matrices the deep and ragged trees of large ones.
    with (
        mock.patch.multiple(ordering, _LEAF=leaf, _CALLS=0, _PASSING=0),
        mock.patch.multiple(fronts, _STRIP=3, _BLOCK=block),
    ):
        assert_matches_dense(canonical(dense), places)


@pytest.mark.parametrize("dense", [np.empty((0, 0)), np.array([[4.0]]), np.eye(150) + 1])
def test_empty_single_and_full_matrices(dense):
    assert_matches_dense(canonical(dense), np.zeros((len(dense), 3)))


@pytest.fixture(scope="module")
def case():
    matrix, places = fields(200, 4)
    return matrix, Analysis(matrix, places)


@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan, np.inf])
def test_a_bad_diagonal_entry_gives_no_factor(case, bad):
    matrix, analysis = case
    for row in range(0, matrix.shape[0], 111):
        spoilt = matrix.copy()
        spoilt[row, row] = bad
        assert analysis.factor(spoilt.data) is None


@pytest.mark.filterwarnings("error")
def test_overflow_gives_no_factor_and_no_warning(case):
    matrix, analysis = case
    assert analysis.factor(np.where(matrix.data < 0, -1e300, matrix.data)) is None


def test_numpys_settings_are_left_as_they_were(case):
    matrix, analysis = case
    with np.errstate(all="warn"):
        np.setbufsize(4096)
        analysis.factor(matrix.data)
        assert (np.getbufsize(), np.geterr()["over"]) == (4096, "warn")


def test_definiteness_is_judged_at_the_smallest_eigenvalue(case):
    matrix, analysis = case
    shift = np.linalg.eigvalsh(matrix.toarray())[0] * sparse.eye_array(matrix.shape[0])
    assert analysis.factor(canonical(matrix - 0.999 * shift).data) is not None
    assert analysis.factor(canonical(matrix - 1.001 * shift).data) is None


def test_a_nearly_singular_matrix_is_solved_with_a_small_residual():
    matrix, places = fields(200, 4, nugget=1e-4)
    columns = np.random.default_rng(0).normal(size=(len(places), 2))
    solved = Analysis(matrix, places).factor(matrix.data).solve(columns)
    assert np.abs(matrix @ solved - columns).max() < 1e-14 * matrix.max() * np.abs(solved).max()


@pytest.mark.parametrize("method", ["solve", "draw", "whiten"])
def test_arguments_of_any_layout_are_only_read(case, method):
    matrix, analysis = case
    apply = getattr(analysis.factor(matrix.data), method)
    whole = np.random.default_rng(0).integers(9, size=(matrix.shape[0], 4))
    expected = apply(whole)
    for columns in (
        whole * 1.0,
        np.asfortranarray(whole, float),
        (whole * 1.0).repeat(2, 1)[:, ::2],
    ):
        np.testing.assert_array_equal(apply(columns), expected)
        np.testing.assert_array_equal(columns, whole)


def test_threads_share_an_analysis_and_a_factor(case):
    matrix, analysis = case
    shared = analysis.factor(matrix.data)
    expected = shared.inverse()

    def work(scale):
        assert_close(analysis.factor(scale * matrix.data).inverse() * scale, expected)
        assert_close(shared.inverse(), expected)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(1, 7)))


def test_dissection_beats_dense_blocks_of_years():
    matrix, places = fields(700, 6)
    analysis = Analysis(matrix, places)
    assert analysis.flops < 0.2 * 6 * (7 / 3) * 700**3
    assert matrix.nnz / 2 < analysis.entries < 0.5 * 6 * 2 * 700**2


def test_a_graph_without_places_is_still_dissected():
    matrix, places = fields(1500, 1)
    assert Analysis(matrix, places * np.nan).flops < 0.2 * len(places) ** 3 / 3


def test_malformed_arguments_are_refused(case):
    matrix, analysis = case
    unsorted = sparse.csr_array((np.ones(4), [1, 0, 0, 1], [0, 2, 4]))
    for pattern in (canonical(np.tri(2)), canonical(1 - np.eye(2)), unsorted):
        with pytest.raises(ValueError, match="the pattern must be symmetric"):
            Analysis(pattern, np.zeros((2, 3)))
    with pytest.raises(ValueError, match="places must have the shape"):
        Analysis(matrix, np.zeros((2, 3)))
    with pytest.raises(ValueError, match="values must have the shape"):
        analysis.factor(matrix.data[1:])
    with pytest.raises(ValueError, match="expected a matrix of 1000 rows"):
        analysis.factor(matrix.data).solve(np.ones((1001, 1)))
