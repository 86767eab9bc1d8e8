"""Checks on random draws that right code passes whatever the seed.

A seed is no shield: rounding on another processor sends a chain elsewhere. So each check here
fails by chance about once in 100,000 seeds, and gets its power from the number of draws.
"""

import re
import warnings
from unittest import mock

import numpy as np
from scipy import stats

from stbayes.inference import diagnostics, mixing

RARE = 1e-5


def assert_within(found, expected, error, freedom=np.inf):
    """The bound is 4.4 Monte Carlo errors for one value, 5.3 for 100 and 6.1 for 10,000."""
    gaps = abs(np.asarray(found) - np.asarray(expected)) / (np.asarray(error) + 1e-9)
    bound = stats.t.isf(RARE / 2 / gaps.size, freedom)
    assert gaps.max() < bound, f"{gaps.max():.1f} Monte Carlo errors away, over {bound:.1f}"


def assert_moments(mean, covariance, exact_mean, exact, count):
    """Those of `count` independent Gaussian draws."""
    exact = np.asarray(exact)
    variances = np.diagonal(exact).clip(0)
    assert_within(mean, exact_mean, np.sqrt(variances / count))
    errors = np.sqrt((np.outer(variances, variances) + exact**2) / count)
    assert_within(covariance, exact, errors)


def assert_totals(totals, estimate, covariance):
    """The totals of independent Gaussian draws have these moments."""
    found = totals["estimate"].values.ravel(), totals["covariance"].values
    assert_moments(*found, estimate, covariance, totals.sizes["chain"] * totals.sizes["draw"])


def assert_gaussian(draws, mean, covariance):
    """Entry by entry, and then pooled, which shows a small error that many entries share."""
    errors = np.asarray(draws) - mean
    assert_moments(errors.mean(axis=0), errors.T @ errors / len(errors), 0, covariance, len(errors))
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors.T)
    assert_within(np.mean(white**2), 1, np.sqrt(2 / white.size))


def assert_chain_mean(values, mean, sd, least):
    """For values (chains, draws). They must be worth `least` draws, or the check would be idle."""
    effective = min(mixing.ess(np.asarray(values, float)), values.size)
    assert effective > least
    # The effective size is itself an estimate, hence Student's bound.
    assert_within(values.mean(), mean, sd / effective**0.5, freedom=100)


def assert_posterior(draws, grid, density, least):
    """Draws (chains, draws) have the mean and the variance of a density on an even grid."""
    draws, centre = np.asarray(draws), np.average(grid, weights=density)
    for power in (1, 2):
        exact = (grid - centre) ** power
        mean, variance = np.average(exact, weights=density), np.cov(exact, aweights=density, ddof=0)
        assert_chain_mean((draws - centre) ** power, mean, variance**0.5, least)


def sample(model, *method, **settings):
    """A sound posterior, by limits that a sound run cannot cross, as it may cross the library's."""
    limits = mock.patch.multiple(diagnostics, MOST_R_HAT=1.05, LEAST_ESS=200)
    with limits, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", r"\d+ of [\d,]+ draws diverged")
        posterior = model.sample(*method, **settings)
        said = " ".join(str(each.message) for each in caught)
        diverged = sum(map(int, re.findall(r"(\d+) of \S+ draws diverged", said)))
        assert posterior.converged == (not diverged) and diverged < 10
    return posterior


class Grid:
    """In place of a generator: its uniform numbers are evenly spaced, and repeat after `count`."""

    def __init__(self, count):
        self.chances = (np.arange(count) + 0.5) / count

    def uniform(self, size):
        return np.resize(self.chances, size)
