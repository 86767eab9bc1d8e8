"""Exports compare fairly and save, whatever their response is and is called."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import stbayes as stb
from stbayes.inference.export import netcdf_name, to_arviz
from tests.surveys import model, simulate

TABLE = simulate().assign(count=lambda table: table["count"].abs() + 1)


def exported(formula, table=TABLE, nugget=0.1, **settings):
    settings |= {"covariance": "independent", "fixed": {"nugget": nugget}}
    return model(table, formula, **settings).sample(draws=100).to_arviz()


def pointwise(export):
    (values,) = export["log_likelihood"].data_vars.values()
    return values.values[0, 0]


@pytest.mark.long
def test_the_log_of_a_response_has_the_likelihood_of_the_lognormal_family():
    expected = pointwise(exported("count ~ cover", family="lognormal"))
    assert_allclose(pointwise(exported("log(count) ~ cover")), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("response", "unit"), [("I(count / -100)", 100), ("scale(count)", TABLE["count"].std())]
)
def test_a_change_of_unit_changes_no_comparison(response, unit):
    plain = exported("count ~ cover", nugget=5.0)
    other = exported(f"{response} ~ cover", nugget=5.0 / unit**2)
    assert_allclose(pointwise(other), pointwise(plain), atol=1e-7)


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("sqrt(count - min(count))", "no finite, nonzero slope"),
        ("I(count > 10)", "no finite, nonzero slope"),
        ("pmin(count, 12)", "no finite, nonzero slope"),
        ("log(count / size)", "that of 'count', given 'size'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is blank on")
def test_a_response_that_cannot_be_compared_freely_says_so(response, message):
    with pytest.warns(stb.StbayesWarning, match=message):
        exported(f"{response} ~ cover")


@pytest.mark.parametrize(
    ("response", "saved"),
    [("I(count/2)", "I(count_per_2)"), ("row", "row_"), ("draw", "draw_"), ("`%n`", "_%n")],
)
def test_any_response_saves(tmp_path, response, saved):
    table = TABLE.assign(**dict.fromkeys(["row", "draw", "%n"], TABLE["count"]))
    exported(f"{response} ~ I(cover / 3)", table).to_netcdf(str(tmp_path / "export.nc"))
    back = az.from_netcdf(str(tmp_path / "export.nc"))
    assert back["observed_data"][saved].size == back["log_likelihood"][saved].shape[-1] == 76
    assert list(back["posterior"]["term"].values) == ["Intercept", "I(cover / 3)"]


@pytest.mark.parametrize("column", ["north/south", 7])
def test_any_column_of_strata_saves(tmp_path, column):
    export = exported("count ~ 1", TABLE.rename(columns={"zone": column}), strata=column)
    export.to_netcdf(str(tmp_path / "export.nc"))
    assert list(export["posterior"][netcdf_name(column)].values) == ["east", "west"]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([1, "a"]),
        pd.CategoricalIndex([3, 4]),
        pd.interval_range(0, 2),
        pd.date_range("2020", periods=2, tz="UTC"),
    ],
)
def test_any_labels_save_and_names_stay_apart(tmp_path, labels):
    over = ("chain", "draw", "row")
    values = {"a/b": (over, np.zeros((1, 1, 2))), "a_per_b": (over, np.ones((1, 1, 2)))}
    to_arviz({"posterior": xr.Dataset(values, {"row": labels})}).to_netcdf(str(tmp_path / "e.nc"))
    back = az.from_netcdf(str(tmp_path / "e.nc"))["posterior"]
    assert [*map(str, back["row"].values)] == [*map(str, labels)]
    assert back["a_per_b"].all() and back["a_per_b_"].attrs["long_name"] == "a/b"
