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
