"""Plots that fall on a cell of another size."""

import numpy as np
import pytest

from tests.survey.slips.cases import heard, model, says, survey, total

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
    assert "100 times those" in says(total, table, frame=table.assign(area=400.0), area="area")
