"""Contrasts and trends of totals that a user has changed in xarray."""

import pytest
import xarray as xr
from pytest import approx

import stbayes as stb
from tests.surveys import model, simulate

FIGURES = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def totals():
    return model(simulate()).fit().total(["t", "zone"])


@pytest.mark.parametrize("factor", [100, 1 / 305])
def test_a_change_of_units_carries_through(totals, factor):
    years = {"t": 8}, {"t": 0}
    for contrast, scale in ((stb.difference, factor), (stb.ratio, 1)):
        found, expected = (contrast(each, *years)[FIGURES] for each in (totals * factor, totals))
        xr.testing.assert_allclose(found, expected * scale)
    xr.testing.assert_allclose(stb.trend(totals * factor, time="t"), stb.trend(totals, time="t"))


def test_a_factor_for_each_total_is_warned_of(totals):
    uneven = (totals / (totals["t"] + 1)).assign_attrs(totals.attrs)
    with pytest.warns(stb.StbayesWarning, match="does not match their standard errors"):
        stb.trend(uneven, time="t")


def test_a_sum_over_both_sides_keeps_its_covariance(totals):
    summed = totals.sum(["zone", "zone_other"], keep_attrs=True)
    with pytest.warns(stb.StbayesWarning, match="does not match"):
        found = stb.difference(summed, 8, 0, own_level=False)  # which each zone has by itself
    whole = model(simulate()).fit().total()
    assert found["se"] == approx(stb.difference(whole, 8, 0, own_level=False)["se"])


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda t: t.sel(zone="east", drop=True), "'zone_other', which matches none"),
        (lambda t: t.sum("zone", keep_attrs=True), "'zone_other', which matches none"),
        (lambda t: t.sel(zone="east").rename(t="year"), "'t_other', which matches none"),
        (lambda t: t.sel(zone="east").assign_coords(t=t["t"].values + 1), "labels of 't'"),
    ],
)
def test_a_covariance_that_has_lost_its_labels_is_refused(totals, step, message):
    with pytest.raises(stb.InputError, match=message):
        stb.difference(step(totals), 5, 2)
    with pytest.raises(stb.InputError, match=message):
        stb.trend(step(totals))
