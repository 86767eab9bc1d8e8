"""The calibration of posterior totals: python -m benchmarks.calibration [surveys] [method]

If the posterior is right, the true total's rank among its draws is uniform.
"""

import sys

import numpy as np
from scipy import stats

from benchmarks import common
from tests.calibration import rank_of_truth

if __name__ == "__main__":
    surveys = int(sys.argv[1]) if sys.argv[1:] else 300
    common.heading("method", "time", "surveys by tenth of rank", "uniformity p", "90% coverage")
    for method in sys.argv[2:] or ("nuts", "laplace"):
        # With this many draws, NUTS is steered as it is by default.
        ranks = np.array([rank_of_truth(1000 + seed, method, 700) for seed in range(surveys)])
        for name, column in zip(("surveyed", "unsurveyed"), ranks.T, strict=True):
            tenths = np.histogram(column, bins=10, range=(0, 1))[0]
            coverage = np.mean(abs(column - 0.5) < 0.45)
            common.row(
                method,
                name,
                " ".join(map(str, tenths)),
                f"{stats.chisquare(tenths).pvalue:.2f}",
                f"{coverage:.3f}",
            )
