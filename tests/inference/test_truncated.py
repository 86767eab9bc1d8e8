"""The truncated Gaussian, against rejection sampling and SciPy."""

import numpy as np
import pytest
from scipy import stats

from stbayes.inference.truncated import truncated_normal
from tests import chance


@pytest.mark.parametrize("correlation", [0, 0.9, 0.999])
def test_it_agrees_with_rejection_from_a_corner_and_along_a_ridge(correlation):
    rng, units = np.random.default_rng(0), np.array([1e-3, 1, 1e3])
    precision = np.array([[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]])
    gradient, lower, upper = np.array([0.5, 0.5, 1]), np.array([0, -6, 0]), np.array([np.inf, 1, 2])
    covariance = np.linalg.inv(precision)
    whole = rng.multivariate_normal(-covariance @ gradient, covariance, 500_000)
    expected = whole[((lower <= whole) & (whole <= upper)).all(axis=1)]
    scaled = (gradient / units, precision / np.outer(units, units), lower * units, upper * units)
    found = truncated_normal(*scaled, 4000, rng) / units
    for direction in (*np.eye(3), [1, 1, 0]):
        assert stats.ks_2samp(found @ direction, expected @ direction).pvalue > chance.RARE


@pytest.mark.parametrize("side", [-1, 1])
def test_a_bound_far_out_in_a_tail(side):
    ends = np.sort([[0], [side * np.inf]], axis=0)
    grid = chance.Grid(200)
    draws = truncated_normal(side * np.array([60.0]), np.eye(1), *ends, 200, grid)
    expected = stats.truncnorm(60, np.inf).ppf(grid.chances) - 60
    assert np.sort(side * draws[:, 0]) == pytest.approx(expected, abs=1e-9)
