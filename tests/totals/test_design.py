import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stbayes as stb
from tests.surveys import fixed_fit

POPULATION = pd.DataFrame({"zone": list("aaaabbb"), "n": [1.0, 4, 0, 9, 20, 31, 12]})


def sample(rows):
    return POPULATION.assign(n=POPULATION["n"].where(POPULATION.index.isin(rows)))


@pytest.mark.parametrize("strata", [None, "zone"])
def test_unbiased_with_an_unbiased_variance_over_every_possible_sample(strata):
    samples = [
        rows for rows in itertools.combinations(range(7), 4) if not strata or rows[1] < 4 <= rows[2]
    ]
    results = [stb.design_total(sample(rows), "n", strata=strata) for rows in samples]
    estimates = [float(result["estimate"]) for result in results]
    assert np.mean(estimates) == approx(77)
    assert np.mean([float(result["se"]) ** 2 for result in results]) == approx(np.var(estimates))


def test_a_census_even_of_strata_with_one_site():
    with pytest.warns(stb.StbayesWarning, match="taken as a census"):
        totals = stb.design_total(POPULATION.assign(zone=range(7)), "n", strata="zone")
    assert (totals["estimate"], totals["se"]) == (77, 0)


def test_no_answer_is_nan_with_a_warning():
    with pytest.warns(stb.StbayesWarning, match="only one site was surveyed in a stratum"):
        totals = stb.design_total(sample([0, 1, 4]), "n", strata="zone")
    assert totals["estimate"] == 70 and np.isnan(totals["se"])
    with pytest.warns(stb.StbayesWarning, match="no site was surveyed in a stratum"):
        assert np.isnan(stb.design_total(sample([0, 1]), "n", strata="zone")["estimate"])


def test_methods_side_by_side(table):
    reml, design = (
        fixed_fit(table).total(),
        stb.design_total(table.query("t > 0"), "count", time="t"),
    )
    both = stb.compare_totals(reml=reml, design=design)
    assert both["estimate"].dims == ("estimator", "t")
    assert both["se"].sel(estimator="reml").to_series().equals(reml["se"].to_series())
    assert both["se"].sel(estimator="design").to_series().dropna().equals(design["se"].to_series())
    assert stb.as_table(both).shape == (12, 7)


def test_unlike_totals_are_not_compared(table):
    fit = fixed_fit(table)
    for other, message in [
        (fit, "pass fit.total"),
        (fit.total(by="zone"), "grouped differently"),
        (fit.mean(), "different quantities"),
        (fit.total().assign_coords(t=list("abcdef")), "grouped differently"),
        (fit.total(level=0.5), "different levels"),
    ]:
        with pytest.raises(stb.InputError, match=message):
            stb.compare_totals(a=fit.total(), b=other)
