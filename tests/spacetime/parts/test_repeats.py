"""Repeated rows, where there is no model: the error's advice works."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import stbayes as stb
from tests.surveys import SPATIAL

ROWS = pd.DataFrame({"x": [0.0, 0, 1, 4, 4, 4], "y": [0.0, 0, 2, 1, 1, 1]})
PLACE = {"x": "x", "y": "y"}
GAPS = cdist(ROWS, ROWS)
FIELD = 2 * np.exp(-GAPS / 3)
CASES = [
    ("units", SPATIAL, FIELD + 0.7 * np.eye(6)),
    ("visits", {**SPATIAL, "visit_var": 0.4}, FIELD + 0.7 * (GAPS == 0) + 0.4 * np.eye(6)),
]


@pytest.mark.long
@pytest.mark.parametrize(("repeats", "params", "covariance"), CASES)
def test_a_layout_takes_repeats(repeats, params, covariance, x64):
    with pytest.raises(stb.InputError, match=f"repeats='{repeats}'"):
        stb.SpaceTimeLayout(ROWS, **PLACE)
    seen, values = np.arange(6) != 4, np.array([0.3, -1, 0.5, 2, 1.2])
    layout = stb.SpaceTimeLayout(ROWS, **PLACE, surveyed=seen, repeats=repeats)
    expected = stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(values)
    assert stb.SpaceTimeNormal(layout, params).log_prob(values) == pytest.approx(expected)


@pytest.mark.parametrize(("repeats", "params", "covariance"), CASES)
def test_a_simulated_field_takes_repeats(repeats, params, covariance):
    drawn = stb.simulate_field(ROWS, params, **PLACE, repeats=repeats, draws=8000).values
    assert np.cov(drawn.T) == pytest.approx(covariance, abs=0.25)


@pytest.mark.long
@pytest.mark.parametrize("repeats", ["visits", "units"])
def test_repeated_rows_share_a_latent_field(repeats, x64):
    from numpyro import handlers

    layout = stb.SpaceTimeLayout(ROWS, **PLACE, nugget=False, repeats=repeats)
    params = {"space_var": 2.0, "space_range": 3.0}
    field = np.asarray(handlers.seed(stb.latent_field, 0)("field", layout, params))
    assert ((field[:, None] == field) == (GAPS == 0)).all()
