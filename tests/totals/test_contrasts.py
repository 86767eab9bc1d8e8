import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import stbayes as stb
from tests.surveys import fixed_fit, floats


def contrast(fit, table, factor, **settings):
    return fit.total(weights=(table["t"] == 5) - factor * (table["t"] == 2), **settings)


def test_a_difference_is_a_total_with_signed_weights(table):
    fit = fixed_fit(table)
    found = floats(stb.difference(fit.total(), 5, 2))
    assert found == approx(
        floats(contrast(fit, table, 1, by=[])[["estimate", "se", "lower", "upper"]])
    )


def test_dimensions_that_are_not_named_stay(table):
    fit = fixed_fit(table)
    totals, expected = fit.total(by=["t", "zone"]), contrast(fit, table, 1, by="zone")
    assert_allclose(stb.difference(totals, {"t": 5}, {"t": 2})["se"], expected["se"])
    assert_allclose(
        stb.difference(totals.sel(zone="west"), 5, 2)["se"], expected["se"].sel(zone="west")
    )
    both = stb.compare_totals(a=fit.total(), b=fit.total(weights=np.full(len(table), 2)))
    assert_allclose(
        stb.difference(both, 5, 2)["se"],
        np.array([1, 2]) * float(contrast(fit, table, 1, by=[])["se"]),
    )


def test_ratio_has_the_delta_error_and_fiellers_interval(table):
    fit = fixed_fit(table)
    totals = fit.total()
    ratio, (below, above) = floats(stb.ratio(totals, 5, 2)), totals["estimate"].sel(t=[2, 5]).values
    assert ratio["estimate"] == approx(above / below)
    assert ratio["se"] == approx(
        float(contrast(fit, table, ratio["estimate"], by=[])["se"]) / below
    )
    assert contrast(fit, table, ratio["lower"], by=[])["lower"] == approx(0, abs=1e-9)
    assert contrast(fit, table, ratio["upper"], by=[])["upper"] == approx(0, abs=1e-9)


def test_a_ratio_to_a_total_that_may_be_zero_is_unbounded(table):
    centre = float(fixed_fit(table).mean()["estimate"].sel(t=2))
    totals = fixed_fit(table.assign(count=table["count"] - centre + 1e-3)).total()
    with pytest.warns(stb.StbayesWarning, match="includes zero"):
        ratio = stb.ratio(totals, 5, 2)
    assert (ratio["lower"], ratio["upper"]) == (-np.inf, np.inf)


def test_unknown_labels(table):
    fit = fixed_fit(table)
    with pytest.raises(stb.InputError, match="no total for t 3"):
        stb.difference(fit.total(), 5, 3)
    with pytest.raises(stb.InputError, match="dictionary"):
        stb.ratio(fit.total(by=["t", "zone"]), 5, 2)
