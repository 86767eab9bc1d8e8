import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stbayes as stb
from tests import photos
from tests.surveys import fixed_fit

plt.switch_backend("agg")


@pytest.mark.parametrize("dates", [False, True])
def test_methods_stand_side_by_side(table, dates):
    if dates:
        table["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["t"], unit="D")
    both = stb.compare_totals(
        reml=fixed_fit(table).total(), design=stb.design_total(table, "count", time="t")
    )
    ax = stb.plot_totals(both)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["reml", "design"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "total of count (90% interval)")
    assert_allclose([line.get_ydata() for line in ax.lines], both["estimate"])
    assert_allclose([bar[1, 1] for bar in ax.collections[1].get_segments()], both["upper"][1])
    assert (ax.lines[0].get_xdata() < ax.lines[1].get_xdata()).all()


def test_other_groupings(table):
    fit = fixed_fit(table)
    whole = stb.compare_totals(a=fit.total(by=[]), b=fit.total(by=[]))
    for totals, labels in [(fit.total(by="zone"), ["east", "west"]), (whole, ["a", "b"])]:
        assert [label.get_text() for label in stb.plot_totals(totals).get_xticklabels()] == labels
    with pytest.raises(stb.InputError, match="Select all but one"):
        stb.plot_totals(fit.total(by=["t", "zone"]))


def test_the_intensity_map_and_residual_plots():
    fit = photos.model(photos.simulate(herd=3)).fit()
    ax = fit.plot_map()
    assert ax.collections[0].get_array().max() == fit.surface(300)["estimate"].max()
    assert ax.collections[-1].get_offsets().tolist() == photos.KNOTS[1].tolist()
    left, right = fit.plot_residuals()
    assert left.lines[1].get_ydata()[0] == fit.overdispersion()["trimmed"]
    assert "count" in right.get_xlabel()


def test_the_plots_of_a_fit_carry_the_users_names(table):
    table = table.assign(count=table["count"].where(table["t"] != 2))
    table = table.rename(columns={"count": "elk", "x": "east", "t": "US$ year$"})
    fit = fixed_fit(table, "elk ~ cover", x="east", time="US$ year$")
    assert (
        fit.plot().patches[0].get_x() == 1.5 and fit.plot().patches[0].get_label() == "not surveyed"
    )

    ax, chosen = fit.plot_map("se", time=4), table["US$ year$"] == 4
    assert ax.collections[0].get_array().tolist() == pytest.approx(
        fit.predict()["se"].values[chosen]
    )
    assert len(ax.collections[1].get_offsets()) == table["elk"][chosen].count()
    assert ax.get_xlabel() == "east" and ax.get_title().startswith(r"US\$ year\$ 4")

    assert fit.plot_covariance(lags=[0, 3]).lines[1].get_ydata() == pytest.approx(5.8)
    assert "elk" in fit.plot_variogram().get_ylabel()
    axes = fit.plot_residuals()
    assert axes[1].get_ylabel() == "elk"
    axes[0].figure.canvas.draw()
