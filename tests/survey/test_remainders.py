"""Plots that fall on a cell of another size."""

import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from tests.survey.slips.cases import heard, model, refusal, says, survey, total

CELLS = survey().head(100)[["x", "y", "depth"]].assign(area=1.0)
COUNTS = np.random.default_rng(0).poisson(10, 40)
PLOTS = CELLS.sample(40, random_state=0).assign(area=0.1, count=COUNTS)


def test_a_small_plot_counts_for_its_own_area():
    fit = model(PLOTS, area="area").fit()
    totals = fit.total(frame=CELLS)
    assert totals["observed"] == COUNTS.sum() and totals["surveyed"] == 40
    assert totals["estimate"] == pytest.approx(1000 * COUNTS.mean())
    # 60 whole cells, 40 remainders of 0.9, and the error of the mean over all 96 units of area.
    assert totals["se"] ** 2 == pytest.approx(25 * (60 + 40 * 0.81 + 96**2 / 40))
    for means in (fit.mean(frame=CELLS), fit.mean(frame=CELLS, per_area=True)):
        assert means["estimate"] == pytest.approx(10 * COUNTS.mean())
    assert fit.predict(CELLS)["estimate"].sum() == pytest.approx(totals["estimate"].item())


def test_the_remainder_shares_the_field_of_its_plot():
    fixed = {"space_var": 900.0, "space_range": 5.0, "nugget": 1e-6}
    fit = model(PLOTS, area="area", covariance="product_sum", fixed=fixed).fit()
    assert fit.predict(CELLS.loc[PLOTS.index])["estimate"].values == pytest.approx(
        10 * COUNTS, 0.01
    )


def test_a_frame_need_not_repeat_what_the_survey_says():
    frame = CELLS.assign(depth=CELLS["depth"].mask(CELLS.index.isin(PLOTS.index)))
    found, expected = (total(PLOTS, "count ~ depth", f, area="area") for f in (frame, CELLS))
    assert found["estimate"] == expected["estimate"]


def test_a_plot_larger_than_its_cell_does_not_add_its_whole_count():
    totals, text = heard(total, PLOTS.assign(area=4.0), frame=CELLS, area="area")
    assert totals["estimate"] == pytest.approx(25 * COUNTS.mean()) and totals["observed"] == 0
    assert "4 times as large as their cells" in text


def test_areas_in_another_unit():
    table = survey().assign(area=4.0)
    frame = table.assign(area=400.0)
    assert "100 times those" in refusal("areas", total, table, frame=frame, area="area")
    assert "3 times those" in says(total, table, frame=table.assign(area=12.0), area="area")


def test_a_cell_with_another_effort_than_its_plot_is_predicted():
    plots, cells = (each.rename(columns={"area": "effort"}) for each in (PLOTS, CELLS))
    settings = {"family": "poisson", "fixed": {"nugget": 0}}
    totals = model(plots, "count ~ offset(log(effort))", **settings).fit().total(frame=cells)
    assert totals["estimate"] == pytest.approx(1000 * COUNTS.mean(), rel=0.01)


@pytest.mark.long
def test_a_cell_with_more_trials_keeps_the_count_and_predicts_the_rest():
    settings = {"family": "binomial", "fixed": {"nugget": 0}, "trials": "n"}
    totals = model(PLOTS.assign(n=40), **settings).fit().total(frame=CELLS.assign(n=400))
    assert totals["estimate"] == pytest.approx(1000 * COUNTS.mean(), rel=0.01)
    assert totals["observed"] == COUNTS.sum()


SQUARE = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
TOWS = pd.DataFrame(np.random.default_rng(1).uniform(0, 10, (40, 2)), columns=["x", "y"])
TOWS = TOWS.assign(area=0.01, count=COUNTS)


@pytest.fixture(scope="module")
def trawl():
    return model(TOWS, area="area", repeats="units").fit()


@pytest.mark.parametrize("cell", [1.0, 3.0, (1.0, 2.5)])
def test_a_grid_holds_every_tow(trawl, cell):
    totals = trawl.total(frame=stb.make_grid(SQUARE, cell))
    assert totals["surveyed"] == 40 and totals["observed"] == COUNTS.sum()


def test_scattered_cells_hold_only_the_tows_in_them(trawl):
    grid = stb.make_grid(SQUARE, 2.0)
    some = grid.index.isin([0, 12, 24])
    alone, weighted = trawl.total(frame=grid[some]), trawl.total(weights=1.0 * some, frame=grid)
    for name in ("observed", "estimate", "se"):
        assert alone[name] == pytest.approx(weighted[name].item())
    beside = trawl.predict(TOWS[:4].assign(x=TOWS["x"] + 0.01))
    assert beside["estimate"].values == pytest.approx(COUNTS.mean()) and (beside["se"] > 0.05).all()


def test_cells_or_areas_that_count_twice(trawl):
    grid = stb.make_grid(SQUARE, 2.0)
    assert "each place 2 times" in says(trawl.total, frame=pd.concat([grid, grid]))
    assert "a second time, by about 4" in refusal("areas", trawl.total, frame=grid, weights="area")
