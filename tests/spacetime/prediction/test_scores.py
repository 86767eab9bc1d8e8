import numpy as np
import pytest
from scipy import stats

from stbayes.spacetime.prediction.scores import quick_scores


def test_quick_scores_are_independent_and_normal():
    scores = quick_scores(np.random.default_rng(0), (100_001, 5)).astype(float)
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.01
    assert np.cov(scores.T) == pytest.approx(np.eye(5), abs=0.015)
    assert np.exp(scores).mean() == pytest.approx(np.exp(0.5), rel=0.006)
