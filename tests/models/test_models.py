"""Each program in models/ recovers the truth behind its own simulated data."""

import numpy as np
import pytest

from models import imperfect_detection, pooled_regions, shared_surface, two_species, zero_inflated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "by"),
    [
        (pooled_regions, ["region", "year"]),
        (imperfect_detection, "year"),
        (zero_inflated, "year"),
        (shared_surface, "survey"),
        (two_species, "species"),
    ],
)
def test_recovery(x64, program, by):
    data = program.simulate()
    data = data if isinstance(data, tuple) else (data,)
    samples, totals = program.analyse(*data, draws=200)
    for name, truth in program.TRUTH.items():
        # A short run cannot place a far quantile, but it can a mean and a standard deviation.
        draws = np.asarray(samples[name])
        assert np.all(abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0)), name
    truth = data[0].groupby(by)["truth"].sum().to_xarray()
    assert (abs(totals["estimate"] - truth) < 3.3 * totals["se"]).all()
    assert (totals["se"] < 0.2 * truth).all()
