"""Rows and classes that are labelled by periods, intervals and zoned times."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stbayes as stb
from stbayes.output.codec import Decoder, Encoder
from tests.surveys import fixed_fit, simulate

LABELS = [
    pd.period_range("2020-01", periods=3, freq="M"),
    pd.period_range("2020", periods=3, freq="Y-JUN"),
    pd.date_range("2020-01-01", periods=3, tz="America/Anchorage"),
    pd.IntervalIndex.from_breaks([-np.inf, 0.5, 2, np.inf]),
    pd.CategoricalIndex(pd.cut([1, 7, 4], [0, 3, 6, 9], right=False)),
    pd.to_timedelta([1, 2, 30], "h"),
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: str(labels.dtype))
def test_a_saved_table_keeps_its_labels(labels):
    table = pd.DataFrame({"label": labels.array.take([2, -1, 0], allow_fill=True)}, labels)
    encode = Encoder()
    text = json.dumps(encode(table, ""), allow_nan=False)
    copy = Decoder(encode.arrays, {})(json.loads(text))
    pd.testing.assert_frame_equal(copy, table, check_freq=False)


@pytest.mark.parametrize("labels", LABELS[:-1], ids=lambda labels: str(labels.dtype))
def test_results_keep_their_labels_and_write_them_as_text(labels, tmp_path):
    rows = labels.take(np.arange(12) % 3)
    counts = [3, 5, 2, 8, 4, 6, 1, 7, 5, np.nan, np.nan, np.nan]
    table = pd.DataFrame({"x": range(12), "y": 0, "band": rows, "count": counts}, rows)
    fit = stb.SpaceTimeModel("count ~ 1", table, x="x", y="y", covariance="independent").fit()
    assert list(fit.predict()["estimate"].to_series().index) == list(rows)
    for result in (fit.total(by="band"), fit.residuals(), fit.cross_validate(), fit.predict()):
        result.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert list(xr.load_dataset(tmp_path / "a.nc")["row"].values) == list(map(str, rows))


def test_every_total_over_zoned_times_saves(tmp_path):
    table = simulate()
    days = pd.to_timedelta(365 * table["t"], unit="D")
    table["t"] = pd.Timestamp("2015-11-01", tz="America/Anchorage") + days
    totals, design = fixed_fit(table).total(), stb.design_total(table, "count", time="t")
    for result in (totals, design, stb.compare_totals(model=totals, design=design)):
        assert str(result.indexes["t"].tz) == "America/Anchorage"
        result.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
        copy = xr.load_dataset(tmp_path / "a.nc")
        assert list(pd.to_datetime(copy["t"].values, utc=True)) == list(result.indexes["t"])
        np.testing.assert_array_equal(copy["estimate"], result["estimate"])


@pytest.mark.parametrize(("name", "saved"), [("a/b", "a_per_b"), ("#zone ", "_#zone")])
def test_a_grouping_that_netcdf_cannot_name_saves(tmp_path, name, saved):
    table = simulate().rename(columns={"zone": name})
    totals, path = fixed_fit(table).total(by=name), tmp_path / "a.nc"
    design = stb.design_total(table[table["t"] == 0], "count", by=name)
    for result in (design, totals.sel({name: "east"}), totals):
        result.to_netcdf(path, engine="h5netcdf")
        assert name in result.coords and xr.load_dataset(path)[saved].attrs["long_name"] == name
    np.testing.assert_array_equal(xr.load_dataset(path)["covariance"], totals["covariance"])
