"""The calibration of posteriors: python -m benchmarks.calibration [surveys] [sites | mesh]

If the posterior is right, the truth's rank among its draws is uniform.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import common
from tests.calibration import rank_of_truth, ranks_on_mesh


def on_sites(seed: int, method: str, draws: int) -> dict[str, float]:
    names = "a surveyed time's total", "an unsurveyed time's"
    return dict(zip(names, rank_of_truth(seed, method, draws), strict=True))


# With this many draws, NUTS on sites is steered as it is by default.
CASES = {"sites": (on_sites, 700), "mesh": (ranks_on_mesh, 400)}

if __name__ == "__main__":
    seeds = 1000 + np.arange(int(sys.argv[1]) if sys.argv[1:] else 300)
    common.heading("survey", "method", "of", "by tenth of rank", "uniformity p", "90% coverage")
    for case in sys.argv[2:] or CASES:
        rank, draws = CASES[case]
        for method in ("nuts", "laplace"):
            for name, ranks in pd.DataFrame(rank(int(s), method, draws) for s in seeds).items():
                tenths = np.histogram(ranks, bins=10, range=(0, 1))[0]
                p, coverage = stats.chisquare(tenths).pvalue, np.mean(abs(ranks - 0.5) < 0.45)
                counts = " ".join(map(str, tenths))
                common.row(case, method, name, counts, f"{p:.2f}", f"{coverage:.3f}")
