"""An invented survey to spoil, and quick ways to hear what stbayes makes of it."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest

import stbayes as stb


def survey(years=(2024,)):
    """225 sites 2 km apart, three in ten of them counted each year. `truth` is known for all."""
    rng = np.random.default_rng(0)
    rows = [(400.0 + 2 * i, 5000.0 + 2 * j, t) for t in years for i in range(15) for j in range(15)]
    table = pd.DataFrame(rows, columns=["x", "y", "year"])
    table["depth"] = 5 * (table.x - 398) + rng.uniform(0, 9, len(table))
    table["truth"] = rng.poisson(np.exp(1 + np.sin(table.x / 5) + np.cos(table.y / 6)))
    return table.assign(count=table.truth.where(rng.random(len(table)) < 0.3))


def layer(table):
    points = geopandas.points_from_xy(table.x * 1000, (table.y + 2700) * 1000)
    return geopandas.GeoDataFrame(table[["count"]], geometry=points, crs=32606)


def spoil(table, column, value, count=1, surveyed=True):
    """The table with this value on its first surveyed, or unsurveyed, rows."""
    rows = table.index[table["count"].notna() == surveyed][:count]
    return table.assign(**{column: table[column].mask(table.index.isin(rows), value)})


def model(table, formula="count ~ 1", **options):
    """With independent errors, a total of `count ~ 1` is the mean count times the sites."""
    time = "year" if "year" in table and table.year.nunique() > 1 else None
    settings = {"x": "x", "y": "y", "time": time, "covariance": "independent"}
    return stb.SpaceTimeModel(formula, table, **{**settings, "fixed": {"nugget": 25.0}, **options})


def total(table, formula="count ~ 1", frame=None, **options):
    return model(table, formula, **options).fit().total(frame=frame)


def heard(function, *arguments, **options):
    """What a call returns, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", stb.StbayesWarning)
        result = function(*arguments, **options)
    messages = [str(each.message) for each in caught if each.category is stb.StbayesWarning]
    if hasattr(result, "attrs"):
        assert all(message in result.attrs["warning"] for message in messages)
    return result, " ".join(messages)


def refusal(check, function, *arguments, **options):
    """The warnings of a call that is refused, once that is accepted. They include its reason."""
    with pytest.raises(
        stb.InputError, match=rf'accept=\["{check}"\] \(--accept {check}\)'
    ) as error:
        says(function, *arguments, **options)
    text = says(function, *arguments, **options, accept=check)
    assert str(error.value).partition(" This is the check")[0] in text
    return text


def says(function, *arguments, **options):
    return heard(function, *arguments, **options)[1]
