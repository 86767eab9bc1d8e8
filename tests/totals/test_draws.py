import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stbayes as stb

FRAME = pd.DataFrame({"year": [1, 1, 2, 2], "n": [5, np.nan, np.nan, np.nan], "w": [2, 1, 1, -1]})
DRAWS = np.random.default_rng(0).normal(size=(2, 50, 4))


def test_counts_are_kept_and_draws_are_summed():
    totals = stb.total_from_draws(FRAME, DRAWS, observed="n", by="year", weights="w", level=0.5)
    expected = np.stack([10 + DRAWS[..., 1], DRAWS[..., 2] - DRAWS[..., 3]], axis=-1)
    assert_allclose(totals["draws"], expected)
    assert_allclose(totals["covariance"], np.cov(expected.reshape(100, 2).T))
    assert_allclose(totals["lower"], np.quantile(expected, 0.25, axis=(0, 1)))
    assert totals.equals(
        stb.total_from_draws(FRAME, DRAWS[..., 1:], observed="n", by="year", weights="w", level=0.5)
    )


def test_one_chain_and_one_total():
    assert_allclose(stb.total_from_draws(FRAME, DRAWS[0])["estimate"], DRAWS[0].sum(axis=1).mean())


def test_mistakes():
    with pytest.raises(stb.InputError, match="must have the shape"):
        stb.total_from_draws(FRAME, DRAWS[0].T)
    with pytest.raises(stb.InputError, match="NaN or infinite on row 2"):
        stb.total_from_draws(FRAME, DRAWS * [np.nan, 1, np.inf, 1], observed="n")
