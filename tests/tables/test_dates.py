import pandas as pd
import pytest

import stbayes as stb
from stbayes.tables import dates


@pytest.mark.parametrize(
    "text", ["15-Nov-72", "15/11/72", "11/15/72 10:30", "Nov 15, 72", "15Nov72"]
)
def test_two_digit_years_come_with_a_notice(text):
    with pytest.warns(stb.StbayesWarning, match="is read as 1972-11-15"):
        assert dates.as_times(pd.DataFrame({"t": [text]}), "t")[0].year == 1972


def test_winters_are_not_taken_for_months():
    with pytest.raises(stb.InputError, match="a month or a winter"):
        dates.as_times(pd.DataFrame({"t": ["2009-10", "2010-11"]}), "t")


@pytest.mark.parametrize("frequency, days", [("Y", 366), ("Q", 91), ("M", 31)])
def test_a_period_is_its_first_day(frequency, days):
    table = pd.DataFrame({"t": pd.period_range("2020-01-01", periods=2, freq=frequency)})
    times, are_dates = dates.times(table, "t")
    assert are_dates and list(times) == [18262, 18262 + days]
