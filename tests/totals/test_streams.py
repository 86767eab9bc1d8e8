"""Draws of different results are unrelated, and those of one result are exchangeable."""

import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from tests import photos
from tests.families.test_patchy import GRID, PLACE, points

# Over 4,000 independent draws, a correlation is beyond this once in a thousand million times.
CHANCE = 0.1


def survey(seed):
    table, rng = points(60, seed)
    return table.assign(d=np.exp(np.sin(table["x"] / 15) + rng.normal(0, 0.3, 60)))


def draws_of(table, seed=0, frame=GRID[::10], **settings):
    fit = stb.SpaceTimeModel("d ~ 1", table, **PLACE, **settings).fit(seed=seed)
    return fit.total(frame=frame, target="expected")["draws"].values.ravel()


@pytest.mark.filterwarnings("ignore:The mesh's edges")
@pytest.mark.parametrize(
    "settings",
    [
        {"family": "lognormal", "covariance": "independent"},
        pytest.param({"family": "gamma", "mesh": True}, marks=pytest.mark.slow),
    ],
)
def test_draws_of_separate_fits(settings):
    first, second = (draws_of(survey(seed), **settings) for seed in (1, 2))
    assert abs(np.corrcoef(first, second)[0, 1]) < CHANCE
    assert max(abs(pd.Series(first).autocorr(lag)) for lag in range(1, 70)) < CHANCE
    assert first == pytest.approx(draws_of(survey(1)[::-1], **settings), rel=1e-3)
    assert abs(np.corrcoef(first, draws_of(survey(1), seed=1, **settings))[0, 1]) < CHANCE


@pytest.mark.long
def test_a_posteriors_totals_stay_paired_with_its_parameters():
    table = pd.concat([survey(1), GRID.assign(d=np.nan)], ignore_index=True)
    found = []
    for each in (table, table.assign(d=table["d"] ** 2)):
        model = stb.SpaceTimeModel("d ~ 1", each, **PLACE, covariance="independent")
        posterior = model.sample("laplace", draws=2000)
        found.append(posterior.total()["draws"].values.ravel())
        level = posterior.draws["coefficients"].values.ravel()
        assert np.corrcoef(found[-1], level)[0, 1] > 0.85
    assert abs(np.corrcoef(found)[0, 1]) < CHANCE


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"draws": 10**9}, "draws is 1,000,000,000, and the limit is 1,000,000"),
        ({"warmup": 10**9}, "limit is 100,000"),
        ({"chains": 10**9}, "limit is 64"),
        ({"draws": 10**6, "chains": 4}, "draws × chains is 4,000,000"),
    ],
)
def test_a_run_past_the_limits_is_refused(settings, message):
    for model in (stb.SpaceTimeModel("d ~ 1", survey(1), **PLACE), photos.model(photos.simulate())):
        with pytest.raises(stb.InputError, match=message):
            model.sample(**settings)


def test_the_advice_for_too_many_totals_works():
    frame = pd.DataFrame({"x": np.arange(4001) / 40, "y": 0.5, "site": np.arange(4001)})
    fit = stb.SpaceTimeModel("d ~ 1", survey(1), **PLACE, covariance="independent").fit()
    with pytest.warns(stb.StbayesWarning):
        totals = fit.total("site", frame=frame)
    with pytest.raises(stb.InputError, match="a frame= with only their rows"):
        stb.difference(totals, 7, 8)
    change = stb.difference(fit.total("site", frame=frame[7:9]), 7, 8)
    assert change["se"] == pytest.approx((2 * float(fit.params["nugget"])) ** 0.5)
